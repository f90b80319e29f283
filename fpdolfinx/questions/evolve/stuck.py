"""What an evolution must allow for as its probability gathers on stick walls."""

from dataclasses import replace

import numpy as np

from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.walls import Kind
from fpdolfinx.pilot.domain import DomainEstimate
from fpdolfinx.quantities import Quantities, Quantity

FEW_FREE = 0.2  # A cloud with a smaller share of its paths off the walls shows no shape.
NONE_FREE = 1e-6  # A smaller share of the probability cannot be told from a mesh's ripples.
POINT = 0.01  # Those ripples leave a spread that is below this share of the mesh's frame.


def without_the_stuck(dynamics: Dynamics, domain: DomainEstimate) -> DomainEstimate:
    """Paths on a stick wall need no small cells, however close together they are."""
    if not (walls := dynamics.walls_of(Kind.STICK)):
        return domain
    free = []
    for cloud in domain.clouds:
        part = cloud[~np.any([wall.overshoot(cloud) >= 0 for wall in walls], axis=0)]
        if len(part) > FEW_FREE * len(cloud):
            free.append(np.resize(part, cloud.shape))
    return replace(domain, clouds=free or domain.clouds)


def is_all_stuck(figures: Quantities) -> bool:
    return any(key[0] == "stuck" and value > 1 - NONE_FREE for key, (value, _) in figures.items())


def as_a_point(figures: Quantities, usual: Quantities) -> Quantities:
    """A figure that has no spread left is measured on the scale that it has for some `usual` density."""
    points = {
        key: Quantity(0.0 if key[0] == "std" else value, usual[key].error_scale)
        for key, (value, scale) in figures.items()
        if scale < POINT * usual[key].error_scale
    }
    return figures | points
