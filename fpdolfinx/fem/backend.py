"""Loads DOLFINx, and holds every use of its private names, which may change with any of its releases."""

from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.linalg import backend  # noqa: F401  Starts MPI, and checks PETSc's numbers.
from fpdolfinx.runtime.dependencies import missing, needing
from fpdolfinx.runtime.process import hiding_unwanted

with needing("DOLFINx"), hiding_unwanted():
    import basix.ufl
    import dolfinx
    import dolfinx.fem.petsc
    import ffcx
    import ufl

_SERIES = "0.11"  # The private names below are those of this release.
if not dolfinx.__version__.startswith(f"{_SERIES}."):
    raise missing("DOLFINx", f"this is version {dolfinx.__version__}, and fpdolfinx is written for {_SERIES}")

__all__ = ["adjacency", "basix", "dolfinx", "ffcx", "numbered_space", "ufl"]


def adjacency(table: Array) -> Any:
    """A table of indices, as the adjacency list that partitioners and dofmaps take."""
    return dolfinx.cpp.graph.AdjacencyList_int32(np.ascontiguousarray(table, dtype=np.int32))


def numbered_space(mesh: Any, element: Any, index_map: Any, dofs: Array) -> Any:
    """A function space whose degrees of freedom, by cell and node, are numbered by us."""
    finite = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    layout = dolfinx.cpp.fem.create_element_dof_layout(finite, [])
    dofmap = dolfinx.cpp.fem.DofMap(layout, index_map, element.block_size, adjacency(dofs), element.block_size)
    return dolfinx.fem.FunctionSpace(
        mesh, element, dolfinx.cpp.fem.FunctionSpace_float64(mesh._cpp_object, finite, dofmap)
    )
