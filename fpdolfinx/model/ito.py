"""A model's dynamics in other coordinates, by Itô's formula."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.dynamics import ROUNDING, Dynamics, Law
from fpdolfinx.model.expression import Expr, apply
from fpdolfinx.model.forcing import in_time
from fpdolfinx.model.stretch import Motion, Shape, Stretches
from fpdolfinx.model.timeline import ENDLESS, first_stretch_of
from fpdolfinx.model.transitions import Transition


def stretched(dynamics: Dynamics, stretches: Stretches) -> Dynamics:
    """With x = φ(y): dy = (f/φ' - D φ''/φ'³) dt + Σ/φ' dW. A wall that moves off to infinity is dropped."""
    if not stretches:
        return dynamics
    bounds = dynamics.bounds
    for each in stretches:
        far = [each.shape in (Shape.ABOVE, Shape.BETWEEN), each.shape in (Shape.BELOW, Shape.BETWEEN)]
        bounds[each.axis] = np.where(far, [-math.inf, math.inf], stretches.stretched(dynamics.bounds.T)[:, each.axis])

    def changed(axis: int, push: Expr, row: tuple[Expr, ...]) -> tuple[Expr, tuple[Expr, ...]]:
        own = stretches.on(axis)
        row = tuple(apply("/", entry, own.slope) for entry in row)
        variance = ex.total([apply("*", entry, entry) for entry in row])
        return apply("-", apply("/", push, own.slope), apply("*", apply("*", ex.number(0.5), own.bend), variance)), row

    inverses = [stretches.on(axis).y for axis in range(dynamics.dimension)]
    return _changed(replace(dynamics, stretches=stretches), bounds, changed, inverses)


def moving(dynamics: Dynamics, motions: Sequence[Motion], speeds: Sequence[Expr]) -> Dynamics:
    """With x = c(t) + s(t) y: dy = (f - v)/s dt + Σ/s dW, where each of `speeds` is v = c' + s' y.

    Sides then stand still.
    """
    by_axis, bounds = {each.axis: (each, speed) for each, speed in zip(motions, speeds, strict=True)}, dynamics.bounds
    for each in motions:
        bounds[each.axis] = [ex.evaluate(each.y(ex.number(end)), np.zeros(1)) for end in bounds[each.axis]]

    def changed(axis: int, push: Expr, row: tuple[Expr, ...]) -> tuple[Expr, tuple[Expr, ...]]:
        if axis not in by_axis:
            return push, row
        own, speed = by_axis[axis]
        return apply("/", apply("-", push, speed), own.scale), tuple(apply("/", entry, own.scale) for entry in row)

    inverses = [by_axis[axis][0].y if axis in by_axis else (lambda x: x) for axis in range(dynamics.dimension)]
    return _changed(replace(dynamics, motions=tuple(motions)), bounds, changed, inverses)


def with_fixed_sides(dynamics: Dynamics) -> Dynamics:
    """The dynamics in coordinates that follow any moving sides: from -1 to 1 between two, or from 0 at one."""
    motions: list[Motion] = []
    for axis in sorted({wall.axis for wall in dynamics.walls if wall.track}):
        ends = {wall.upper: wall.track or ex.number(wall.position) for wall in dynamics.walls if wall.axis == axis}
        if len(ends) == 1:
            motions.append(Motion(axis, next(iter(ends.values())), ex.ONE))
            continue
        centre, half = (apply("/", apply(op, ends[True], ends[False]), ex.number(2)) for op in "+-")
        first = float(ex.evaluate(centre, np.zeros(1)))
        knots = first_stretch_of(list(ends.values()), ENDLESS).knots
        times = np.union1d(knots[1:], (knots[1:] + knots[:-1]) / 2)
        with np.errstate(invalid="ignore"):
            is_still = not (np.abs(in_time(centre, times) - first) > ROUNDING * np.abs(in_time(half, times))).any()
        motions.append(Motion(axis, ex.number(first) if is_still else centre, half))
    return moving(dynamics, motions, [differentiate(each.x, ex.TIME) for each in motions]) if motions else dynamics


def _changed(
    dynamics: Dynamics,
    bounds: Array,
    changed: Callable[[int, Expr, tuple[Expr, ...]], tuple[Expr, tuple[Expr, ...]]],
    inverses: Sequence[Callable[[Expr], Expr]],
) -> Dynamics:
    """`dynamics` already names the new coordinates. `changed` gives an axis's drift and noise, and `inverses` its y."""
    dynamics = dynamics.mapped(dynamics.rewritten)

    def law(old: Law) -> Law:
        drift, noise = zip(*map(changed, range(dynamics.dimension), old.drift, old.noise), strict=True)
        return replace(old, drift=drift, noise=noise)

    def jump(old: Transition) -> Transition:
        to = (
            ex.coordinate(axis) if entry == dynamics.coordinate(axis) else inverses[axis](entry)
            for axis, entry in enumerate(old.to)
        )
        return replace(old, to=tuple(to))

    walls = tuple(
        replace(
            wall, position=float(bounds[wall.axis, int(wall.upper)]), jump=wall.jump and jump(wall.jump), track=None
        )
        for wall in dynamics.walls
        if math.isfinite(bounds[wall.axis, int(wall.upper)])
    )
    low, high = map(tuple, bounds.T.tolist())
    laws, jumps = tuple(map(law, dynamics.laws)), tuple(map(jump, dynamics.own_jumps))
    return replace(dynamics, laws=laws, low=low, high=high, walls=walls, own_jumps=jumps)
