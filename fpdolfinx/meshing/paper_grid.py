"""The paper's grid: equal triangles on its box, each given to the region that holds its centre."""

import numpy as np

from fpdolfinx.arrays import grid_points
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.meshing.mesh import Mesh, untagged
from fpdolfinx.meshing.tagging import running_part, tag_by_position
from fpdolfinx.wording import option

HALF_WIDTHS = np.array([0.1, 0.02])
CELLS = (400, 200)


def paper_grid(partition: Partition, refinements: int = 0) -> Mesh:
    """A finer grid is laid afresh, so that its polygon comes closer to the switching line."""
    dynamics = partition.dynamics
    counts = [count * 2**refinements + 1 for count in CELLS]
    if (
        dynamics.dimension != 2
        or dynamics.periodic
        or any(wall.outward * wall.position < HALF_WIDTHS[wall.axis] for wall in dynamics.walls)
    ):
        raise BadInput(
            f"{option('paper_grid')} is the box of ±0.1 by ±0.02, so it needs a two-dimensional model whose domain "
            "holds that. "
            "Leave it out."
        )
    frame = Frame(np.zeros(2), HALF_WIDTHS / [10, 5])
    points = grid_points([np.linspace(-1, 1, count) for count in counts]).reshape(-1, 2) * [10, 5]
    index = np.arange(len(points)).reshape(counts)
    here, up, right, across = (
        corner.ravel() for corner in (index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:])
    )
    cells = np.stack([here, up, right, up, right, across], axis=1).reshape(-1, 3)
    return running_part(tag_by_position(untagged(frame, points, cells), partition), partition)
