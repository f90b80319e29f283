"""How many unknowns a mesh has, and how many fit in memory."""

import sys

import numpy as np

from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.machine import memory, require_memory

# Either takes about 1.5 GB: where a jump can land anywhere, and in a plane where it can land only along a curve.
DENSE_DOFS = 5_000
BANDED_DOFS = 16_000
IN_TIME = 1_500  # On a line with `t`, a solve with so many already takes half a minute.


def count_dofs(mesh: Mesh, degree: int, refinements: int = 0) -> int:
    """The nodes of the mesh after some uniform refinements, with copies on switching curves counted once."""
    parts = degree * 2**refinements
    if mesh.dimension == 1:
        return len(mesh.points) + len(mesh.cells) * (parts - 1)
    return len(mesh.points) + len(mesh.facets.corners) * (parts - 1) + len(mesh.cells) * (parts - 1) * (parts - 2) // 2


def _bytes_per_dof(degree: int) -> float:
    """Measured at a million unknowns, with a tenth to spare. Most of it is the factorisation."""
    return 3000 + 150 * abs(degree - 3)


def dofs_that_fit(degree: int, check: int) -> int:
    return int(parallel.from_root(memory) * parallel.machines() / _bytes_per_dof(degree) / max(check / degree, 1) ** 2)


def dofs_with_draws(dynamics: Dynamics) -> int:
    """The most unknowns that are used unless more are asked for, since a jump with a draw fills the matrix in."""
    directions = max((min(len(jump.draws), sum(map(_is_drawn, jump.to))) for jump in dynamics.jumps), default=0)
    if not directions:
        return sys.maxsize
    most = DENSE_DOFS if directions >= dynamics.dimension else BANDED_DOFS
    return int((IN_TIME if dynamics.varies and dynamics.dimension == 1 else most) * np.sqrt(dynamics.mode_count))


def _is_drawn(entry: ex.Expr) -> bool:
    return ex.has(entry, "score")


def require_room(dofs: int, degree: int, remedy: str) -> None:
    needed = dofs * _bytes_per_dof(degree) / parallel.machines()
    parallel.from_root(lambda: require_memory(needed, f"a mesh with {dofs:,} unknowns", remedy))
