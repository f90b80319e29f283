"""How many unknowns a mesh has, and how many fit in memory."""

from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.machine import memory, require_memory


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


def require_room(dofs: int, degree: int, remedy: str) -> None:
    needed = dofs * _bytes_per_dof(degree) / parallel.machines()
    parallel.from_root(lambda: require_memory(needed, f"a mesh with {dofs:,} unknowns", remedy))
