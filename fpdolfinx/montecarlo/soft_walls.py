"""Walls that hold paths back by the drift, and not by reflection."""

import numpy as np

from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.model.walls import Kind, Wall


def soft_walls(dynamics: Dynamics) -> dict[Wall, bool]:
    """The walls at which the noise vanishes and no drift leads out, or the drift is infinite; and whether it is.

    Mirroring a path there would push it inward, by an amount that a shorter step hardly lessens. So it is let through,
    and keeps the wall's coefficients until it is back (the full truncation of Lord, Koekkoek and van Dijk, 2010).
    """
    found = {}
    inside = survey_points(dynamics, 10).reshape(-1, dynamics.dimension)
    for wall in (wall for wall in dynamics.walls_of(Kind.REFLECT) if not wall.track):
        x = wall.foot(inside)
        drift, noise = (np.concatenate(each) for each in zip(*dynamics.in_every_case(x), strict=True))
        is_infinite = bool(np.isinf(drift).any(axis=1).all())
        if is_infinite or not wall.is_reached(drift, noise).any():
            found[wall] = is_infinite
    return found
