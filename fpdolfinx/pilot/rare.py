"""Extends a domain estimate to places that paths very seldom reach, but that a figure depends on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array, grid_points, length
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.survey import survey_points
from fpdolfinx.pilot.domain import DomainEstimate, Resolution, boxed
from fpdolfinx.pilot.potential import UNDERFLOW, Potential

USUAL = 3.5  # A place within this many spreads of the centre is resolved by any first mesh.
BEHIND = (
    20.0  # Paths do not come back to a start that is this many factors of e uphill, so the ground between is smooth.
)
FARTHEST = 12.0  # In a plane, no mesh within the limits follows a Gaussian tail further, to 1e-33.
RISE = 6.0  # The factors of e by which a Gaussian may fall across a cell of unit relative size.


def nearest_place(dynamics: Dynamics, frame: Frame, condition: Expr) -> list[Array]:
    """Roughly the point nearest the frame's centre at which a condition holds, if there is one."""
    random = np.random.default_rng(0)
    around = random.standard_normal((20000, dynamics.dimension)) * np.geomspace(0.3, 100, 20000)[:, None]
    x = np.vstack([frame.physical(around), survey_points(dynamics).reshape(-1, dynamics.dimension)])
    x = x[(ex.evaluate(condition, x) > 0) & ((x >= dynamics.reach[:, 0]) & (x <= dynamics.reach[:, 1])).all(axis=1)]
    return [x[length(frame.scaled(x)).argmin()]] if len(x) else []


def along_a_line(
    domain: DomainEstimate, dynamics: Dynamics, targets: Sequence[Array], start: Array | None = None
) -> DomainEstimate:
    """Follow the potential from the density to each target, unless the chance of getting there underflows."""
    potential = Potential.of(dynamics, domain.frame.centre[0])
    bounds = domain.box.bounds.copy()
    if start is not None and np.interp(start[0], potential.x, potential.phi) < -BEHIND:
        potential = Potential.of(dynamics, start[0])
    for target in targets:
        if np.interp(target[0], potential.x, potential.phi) > -UNDERFLOW:
            bounds[0] = min(bounds[0, 0], target[0]), max(bounds[0, 1], target[0])
    box = boxed(dynamics, bounds)
    return replace(domain, box=box, rare=(potential.resolution(box.bounds[0], uphill=True),))


def round_a_gaussian(
    domain: DomainEstimate, dynamics: Dynamics, targets: Sequence[Array], tol: float
) -> DomainEstimate:
    """Resolve the density's Gaussian fit out to the level of the targets, as paths may get there by any way round."""
    frame = domain.frame
    radius = max((float(length(frame.scaled(target))) for target in targets), default=0)
    if radius < USUAL:
        return domain
    level = np.sqrt(min(radius, FARTHEST) ** 2 + 2 * np.log(1 / tol))
    reach = frame.physical(1.15 * level * np.array([[-1.0], [1.0]]))
    ends = np.vstack([domain.box.bounds.T, reach, *(frame.physical(1.3 * frame.scaled(target)) for target in targets)])
    box = boxed(dynamics, np.column_stack([ends.min(axis=0), ends.max(axis=0)]))
    xi = grid_points([np.linspace(-level, level, 25)] * dynamics.dimension).reshape(-1, dynamics.dimension)
    xi = xi[length(xi) < level]
    xi = xi[((frame.physical(xi) >= box.bounds[:, 0]) & (frame.physical(xi) <= box.bounds[:, 1])).all(axis=1)]
    lengths = RISE / np.clip(length(xi), USUAL, radius)[:, None] * frame.scale
    return replace(domain, box=box, rare=(*domain.rare, Resolution(frame.physical(xi), lengths)))
