"""Keeps the discretisation of the last mesh, for as long as solves go on with that mesh's cells.

Only one is kept, and results hold none. Each has MPI communicators of its own, and MPI runs out of those after a few
hundred, which a list of results may well be.
"""

from typing import NamedTuple

from fpdolfinx.adaptivity.meshes import Meshes
from fpdolfinx.fem.discretisation import Discretisation
from fpdolfinx.fem.space import LARGEST_KEPT
from fpdolfinx.runtime import parallel


class Discretisations(NamedTuple):
    """Those of a mesh that is solved on and of the one that checks it, which are mostly the same."""

    own: Discretisation
    check: Discretisation


_last: dict[int, Discretisations] = {}


def discretised(meshes: Meshes, dofs: int) -> Discretisations:
    """The last ones with their nodes moved, if those have the same cells and ranks. Otherwise they are built."""
    known = _last.get(meshes.identity)
    is_known = known is not None and known.own.distributed.comm is parallel.communicator()
    if all(parallel.from_all(lambda: is_known)) and known:
        own = known.own.moved(meshes.mesh)
        found = Discretisations(own, own if meshes.check is meshes.mesh else known.check.moved(meshes.check))
    else:
        own = Discretisation(meshes.mesh)
        found = Discretisations(own, own if meshes.check is meshes.mesh else Discretisation(meshes.check))
    _last.clear()
    if dofs <= LARGEST_KEPT:
        _last[meshes.identity] = found
    return found
