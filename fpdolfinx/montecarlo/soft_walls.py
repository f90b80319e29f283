"""Walls that hold paths back by the drift, and not by reflection."""

from collections.abc import Sequence

import numpy as np

from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.model.walls import Kind, Wall


def soft_walls(dynamics: Dynamics, samples: Sequence[Dynamics]) -> dict[Wall, bool]:
    """The walls at which the noise vanishes and no drift leads out, or the drift is infinite; and whether it is.

    Mirroring a path there would push it inward, by an amount that a shorter step hardly lessens. So it is let through,
    and keeps the wall's coefficients until it is back (the full truncation of Lord, Koekkoek and van Dijk, 2010).
    `samples` has the dynamics of a few paths, or just the one that all have.
    """
    found = {}
    surveys = [survey_points(sample, 10).reshape(-1, dynamics.dimension) for sample in samples]
    for index, wall in enumerate(dynamics.walls):
        if wall.kind is not Kind.REFLECT or any(sample.walls[index].track for sample in samples):
            continue
        cases = [
            case
            for sample, inside in zip(samples, surveys, strict=True)
            for case in sample.in_every_case(sample.walls[index].foot(inside))
        ]
        drift, noise = (np.concatenate(each) for each in zip(*cases, strict=True))
        is_infinite = bool(np.isinf(drift).any(axis=1).all())
        if is_infinite or not wall.is_reached(drift, noise).any():
            found[wall] = is_infinite
    return found
