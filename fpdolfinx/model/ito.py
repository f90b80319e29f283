"""A model's dynamics in other coordinates, by Itô's formula."""

import math
from dataclasses import replace

import numpy as np

from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.stretch import Shape, Stretches


def stretched(dynamics: Dynamics, stretches: Stretches) -> Dynamics:
    """With x = φ(y): dy = (f/φ' - D φ''/φ'³) dt + Σ/φ' dW. A wall that moves off to infinity is dropped."""
    if not stretches:
        return dynamics
    bounds = dynamics.bounds.copy()
    for each in stretches:
        ends = stretches.stretched(dynamics.bounds.T)[:, each.axis]
        far = [each.shape in (Shape.ABOVE, Shape.BETWEEN), each.shape in (Shape.BELOW, Shape.BETWEEN)]
        bounds[each.axis] = np.where(far, [-math.inf, math.inf], ends)
    walls = tuple(
        replace(
            wall,
            position=float(bounds[wall.axis, int(wall.upper)]),
            to=tuple(stretches.on(axis).y(stretches.rewritten(entry)) for axis, entry in enumerate(wall.to)),
        )
        for wall in dynamics.walls
        if math.isfinite(bounds[wall.axis, int(wall.upper)])
    )
    laws, (low, high) = tuple(_law(law, stretches) for law in dynamics.laws), map(tuple, bounds.T.tolist())
    return replace(dynamics, laws=laws, low=low, high=high, walls=walls, stretches=stretches)


def _law(law: Law, stretches: Stretches) -> Law:
    drift, noise = [], []
    for axis, (push, row) in enumerate(zip(law.drift, law.noise, strict=True)):
        own = stretches.on(axis)
        noise.append(tuple(ex.apply("/", stretches.rewritten(entry), own.slope) for entry in row))
        variance = ex.total([ex.apply("*", entry, entry) for entry in noise[-1]])
        correction = ex.apply("*", ex.apply("*", ex.number(0.5), own.bend), variance)
        drift.append(ex.apply("-", ex.apply("/", stretches.rewritten(push), own.slope), correction))
    where, cost = stretches.rewritten(law.where), stretches.rewritten(law.cost)
    return replace(law, drift=tuple(drift), noise=tuple(noise), where=where, cost=cost)
