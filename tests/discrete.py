"""Small meshes and operators, for tests of the parts below the public functions."""

import numpy as np

from fpdolfinx.fem.distributed_mesh import DistributedMesh
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.frame import Box, Frame
from fpdolfinx.geometry.layout import lay_out
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.meshing.generate import generate
from fpdolfinx.meshing.sizes import Sizes


def meshed(model, size=0.5, reach=2.0, **more):
    """A model's partition, and an even mesh of it in its own units. Open sides are cut at ±reach."""
    partition, bounds = Partition(model._dynamics, **more), model._dynamics.bounds
    box = Box(np.clip(bounds, -reach, reach), np.isinf(bounds))
    frame = Frame(np.zeros(len(bounds)), np.ones(len(bounds)))
    sizes = Sizes.graded(box.bounds.mean(axis=1)[None], np.array([size]), box.bounds)
    return partition, generate(lay_out(partition, frame, box), Sizes(sizes.points, np.full(len(sizes.points), size)))


def operator_of(model, degree=2, interface="ito", **more):
    partition, mesh = meshed(model, **more)
    return Operator(Space(DistributedMesh(mesh), degree), Equation(partition, interface, None))


def middles(mesh, cell, local):
    """The midpoints of the chords of some facets."""
    return mesh.points[mesh.facets.corners[mesh.facets.number[cell, local]]].mean(axis=1)
