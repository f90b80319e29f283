"""A result's mesh, tags and field as DOLFINx objects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.runtime import parallel

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field
    from fpdolfinx.meshing.mesh import Mesh


@dataclass(frozen=True)
class DolfinxData:
    """What `to_dolfinx` gives, in the model's own units.

    Attributes
    ----------
    mesh : dolfinx.mesh.Mesh
        It has ghost cells across shared facets, so integrals over switching curves work on several ranks.
    cell_tags, facet_tags : dolfinx.mesh.MeshTags
        The regions; and the walls, cuts and switching curves.
    names : dict
        The tag of each, by physical name.
    function : dolfinx.fem.Function or None
        The density, or the mean time of a passage. It is discontinuous, since a density may jump on a curve.
    """

    mesh: Any
    cell_tags: Any
    facet_tags: Any
    names: dict[str, int]
    function: Any


def dolfinx_data(mesh: "Mesh", dynamics: Dynamics, field: "Field | None", name: str) -> DolfinxData:
    from fpdolfinx.fem.backend import basix, dolfinx
    from fpdolfinx.fem.distributed_mesh import dolfinx_mesh, mesh_tags
    from fpdolfinx.meshing import reference
    from fpdolfinx.meshing.tagging import named_groups

    # File formats need this variant.
    cell = reference.CELL_TYPES[mesh.dimension]
    even = basix.LagrangeVariant.equispaced
    shape = basix.create_element(basix.ElementFamily.P, cell, mesh.geometry_degree, even)
    geometry = mesh.frame.original(mesh.at(shape.points))
    coordinates = basix.ufl.element("P", cell, mesh.geometry_degree, even, shape=(mesh.dimension,))
    ghosting = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    made = dolfinx_mesh(mesh, coordinates, geometry, ghosting if parallel.size() > 1 else None)

    names: dict[str, int] = {}
    tags = np.zeros(len(mesh.cells), int), np.zeros(len(mesh.facet_tags), int)
    for groups, table in zip(named_groups(mesh, dynamics), tags, strict=True):
        for group, members in groups.items():
            table[members] = names[group] = len(names) + 1

    function = None
    if field is not None:
        element = basix.ufl.element("P", cell, field.degree, basix.LagrangeVariant.gll_warped, discontinuous=True)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(made, element), name=name)
        values = field.values
        if mesh.frame.chart:  # The exported cells are polynomial in x, so their nodes lie elsewhere.
            nodes = reference.nodes(mesh.dimension, field.degree)
            x = shape.tabulate(0, nodes + 1e-9 * (nodes.mean(axis=0) - nodes))[0, :, :, 0] @ geometry
            values = field.nearest(x.reshape(-1, mesh.dimension)).reshape(values.shape)
        function.x.array[function.function_space.dofmap.list] = values[made.topology.original_cell_index]
    return DolfinxData(made, *mesh_tags(made, mesh, *tags), names, function)
