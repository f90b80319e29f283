"""Why probability that reaches a trap has no density."""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import Error, NoDensity
from fpdolfinx.fem.operator import TRAP, Operator
from fpdolfinx.geometry.tags import is_inner, wall_tag


def trap_complaint(operator: Operator, density: Array) -> Error | None:
    """The error for the trap that holds most, if there is any."""
    if TRAP not in operator.exits:
        return None
    borders = operator.borders
    mesh = operator.mesh
    dynamics = operator.equation.partition.dynamics
    held = operator.space.distributed.everywhere(np.abs(density).mean(axis=1))
    worst = np.flatnonzero(borders.trap)[held[borders.cell[borders.trap]].argmax()]
    facet = mesh.facets.number[borders.cell[worst], borders.local[worst]]
    where = dynamics.describe(mesh.frame.physical(mesh.points[mesh.facets.corners[facet]].mean(axis=0).round(12)))
    if is_inner(borders.tag[worst]):
        return NoDensity(
            f"probability collapses onto a switching curve, near {where}: the flow leads there, "
            "and no noise carries it off. "
            "Add noise across the curve on both sides, or use `simulate`."
        )
    return dynamics.walls[borders.tag[worst] - wall_tag(0)].stuck(where)
