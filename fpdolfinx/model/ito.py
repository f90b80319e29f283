"""A model's dynamics in the solver's coordinates, by Itô's formula."""

import math
from dataclasses import replace

import numpy as np

from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.chart import Chart, Motion
from fpdolfinx.model.dynamics import ROUNDING, Dynamics, Law
from fpdolfinx.model.expression import Expr, apply
from fpdolfinx.model.forcing import in_time
from fpdolfinx.model.stretch import Shape
from fpdolfinx.model.timeline import ENDLESS, first_stretch_of
from fpdolfinx.model.transitions import Transition


def in_chart(dynamics: Dynamics, chart: Chart) -> Dynamics:
    """With x = φ(y, t) on an axis: dy = ((f - ∂φ/∂t)/φ' - D φ''/φ'³) dt + Σ/φ' dW.

    Sides then stand still, and a wall that has gone off to infinity is dropped.
    """
    if not chart:
        return dynamics
    bounds = chart.to_solver(dynamics.bounds.T).T
    for each in chart.stretches:
        is_far = [each.shape in (Shape.ABOVE, Shape.BETWEEN), each.shape in (Shape.BELOW, Shape.BETWEEN)]
        bounds[each.axis] = np.where(is_far, [-math.inf, math.inf], bounds[each.axis])
    dynamics = dynamics.mapped(chart.rewritten)

    def along(axis: int, push: Expr, row: tuple[Expr, ...]) -> tuple[Expr, tuple[Expr, ...]]:
        own = chart.on(axis)
        row = tuple(apply("/", entry, own.slope) for entry in row)
        variance = ex.total([apply("*", entry, entry) for entry in row])
        carried = apply("/", apply("-", push, differentiate(own.x, ex.TIME)), own.slope)
        return apply("-", carried, apply("*", apply("*", ex.number(0.5), own.bend), variance)), row

    def law(old: Law) -> Law:
        drift, noise = zip(*map(along, range(dynamics.dimension), old.drift, old.noise), strict=True)
        return replace(old, drift=drift, noise=noise)

    def jump(old: Transition) -> Transition:
        maps = map(chart.on, range(dynamics.dimension))
        to = (ex.coordinate(m.axis) if entry == m.x else m.y(entry) for m, entry in zip(maps, old.to, strict=False))
        return replace(old, to=tuple(to))

    walls = []
    for wall in dynamics.walls:
        if math.isfinite(position := float(bounds[wall.axis, int(wall.upper)])):
            walls.append(replace(wall, position=position, jump=wall.jump and jump(wall.jump), track=None))
    low, high = map(tuple, bounds.T.tolist())
    laws = tuple(map(law, dynamics.laws))
    jumps = tuple(map(jump, dynamics.own_jumps))
    return replace(dynamics, laws=laws, low=low, high=high, walls=tuple(walls), own_jumps=jumps, chart=chart)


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
    return in_chart(dynamics, Chart(motions))
