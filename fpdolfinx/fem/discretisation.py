"""A discretisation that lasts: one mesh in DOLFINx, its spaces, their gluing patterns and their bound forms.

None of those depends on a model's coefficients. So one discretisation serves every step of a policy iteration or of a
time stepper, and with its nodes moved it serves other values of the parameters too.
"""

import copy

from fpdolfinx.fem.distributed_mesh import DistributedMesh
from fpdolfinx.fem.space import Space
from fpdolfinx.meshing.mesh import Mesh


class Discretisation:
    """All ranks must make it, and ask for each space, together."""

    def __init__(self, mesh: Mesh) -> None:
        self.distributed = DistributedMesh(mesh)
        self._first: dict[int, Space] = {}
        self._spaces: dict[int, Space] = {}

    @property
    def mesh(self) -> Mesh:
        return self.distributed.mesh

    def space(self, degree: int) -> Space:
        if degree not in self._spaces:
            if degree not in self._first:
                self._first[degree] = Space(self.distributed, degree)
            self._spaces[degree] = self._first[degree].moved(self.distributed.mesh)
        return self._spaces[degree]

    def moved(self, mesh: Mesh) -> "Discretisation":
        """That of a mesh with the same cells and tags. It shares all but the places of the nodes with this one."""
        if mesh is self.mesh:
            return self
        other = copy.copy(self)
        other.distributed = self.distributed.moved(mesh)
        other._spaces = {}
        return other
