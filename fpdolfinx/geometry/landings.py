"""The curves that jumps land on, and those from which they just reach an exit or a guard.

The density has a kink or a step on the first kind, and a path's fate changes on the second, so the mesh follows both.
Only those that stand still and have a simple form are found here. Refinement finds any other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches, zero_levels
from fpdolfinx.model.draws import at_the_ends, draws_in
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import Edge
from fpdolfinx.model.transitions import Transition
from fpdolfinx.model.walls import Kind, Wall

MOST_EDGES = 16  # The edges in time whose curves are meshed, for each jump and each side that steps.


def landing_levels(dynamics: Dynamics, until: Expr, edges: Sequence[Edge], epochs: Sequence[float]) -> list[Expr]:
    resets = (replace(wall, jump=each) for wall in dynamics.walls if wall.jump for each in _outermost(wall.jump))
    found = [level for wall in resets for level in _from_wall(wall)]
    found += [_line(wall.axis, wall.position) for wall in dynamics.walls_of(Kind.STICK)]
    for index, jump in enumerate(dynamics.own_jumps):
        times = epochs
        if jump.times:
            times = [edge.after for edge in edges if jump.fires_between(edge.before, edge.after, dynamics.period)]
        elif any(map(ex.varies, jump.to)):
            continue
        for time in times[:MOST_EDGES]:
            frozen = dynamics.at_time(time)
            for each in _outermost(frozen.own_jumps[index]):
                found += _from_jump(frozen, each, until, ex.varies(jump.when))
    found += list(_from_steps(dynamics, edges))[: 2 * MOST_EDGES]
    return [level for level in dict.fromkeys(found) if ex.has(level, "state") and not ex.has(level, "score")]


def _outermost(jump: Transition) -> list[Transition]:
    """The jump itself, for the entries that have no draw, and the jump with its draws at each end of their range."""
    return [jump, *(replace(jump, to=to) for to in (at_the_ends(jump.to) if jump.draws else ()))]


def _line(axis: int, position: float) -> Expr:
    return ex.apply("-", ex.coordinate(axis), ex.number(position))


def _axes(expr: Expr) -> set[int]:
    return {node.value for node in ex.walk(expr) if node.op == "state"}


def _curves(*conditions: Expr) -> list[Expr]:
    return [level for switch in switches(list(conditions)) for level in zero_levels(switch)]


def _from_wall(wall: Wall) -> list[Expr]:
    assert wall.jump is not None
    to = wall.jump.to
    if any(map(ex.varies, to)):
        return []
    for axis, entry in enumerate(to):
        if _axes(entry) <= {wall.axis} and not draws_in(entry):
            return [_line(axis, float(ex.evaluate(entry, np.full(len(to), wall.position))))]
    if wall.jump.draws or max(map(ex.degree, to)) > 1:
        return []
    start, end = wall.image(np.array([[0.0, 0.0], [1.0, 1.0]]))
    normal = np.array([end[1] - start[1], start[0] - end[0]])
    terms = [ex.apply("*", ex.number(normal[axis]), ex.coordinate(axis)) for axis in range(2)]
    return [ex.total([*terms, ex.number(-normal @ start)])]


def _from_jump(dynamics: Dynamics, jump: Transition, until: Expr, is_timed: bool) -> list[Expr]:
    """A guard that `is_timed` also fires from within its condition, at the moment when that comes to hold."""
    found = []
    for axis, entry in enumerate(jump.to):
        if entry.op == "number":
            found.append(_line(axis, float(dynamics.wrapped(np.full(dynamics.dimension, entry.value))[axis])))
    if jump.when == ex.ZERO:
        return found
    fires_within = _curves(jump.when)
    if jump.to and (is_timed or not jump.is_guard):
        fires_within += [_line(wall.axis, wall.position) for wall in dynamics.walls]
    if jump.rate is None or jump.to:
        found += _images(jump, fires_within, dynamics.dimension)
    if jump.to and (is_timed or not jump.is_guard):
        found += _preimages(dynamics, jump, until)
    return found


def _images(jump: Transition, levels: list[Expr], dimension: int) -> list[Expr]:
    """The image of each curve whose coordinates the jump only scales and shifts."""
    back = {}
    for axis, entry in enumerate(jump.to or map(ex.coordinate, range(dimension))):
        if _axes(entry) == {axis} and not draws_in(entry) and ex.degree(entry) == 1:
            shift, at_one = ex.evaluate(entry, np.outer([0.0, 1.0], np.ones(dimension)))
            back[ex.coordinate(axis)] = ex.apply("/", _line(axis, shift), ex.number(at_one - shift))
    return [ex.substitute(level, back) for level in levels if all(ex.coordinate(axis) in back for axis in _axes(level))]


def _preimages(dynamics: Dynamics, jump: Transition, until: Expr) -> list[Expr]:
    """The curves from which a jump lands on an absorbing side, on a seam, or on the edge of a guard or of `until`."""
    targets = [_line(wall.axis, wall.position) for wall in dynamics.walls_of(Kind.ABSORB)]
    targets += [_line(axis, end) for axis in dynamics.periodic for end in dynamics.bounds[axis]]
    targets += _curves(until, *(other.when for other in dynamics.own_jumps if other.is_guard))
    image = {ex.coordinate(axis): entry for axis, entry in enumerate(jump.to)}
    images = (ex.substitute(target, image) for target in targets)
    return [level for each in images if not draws_in(each) for level in zero_levels(each)]


def _from_steps(dynamics: Dynamics, edges: Sequence[Edge]) -> Iterator[Expr]:
    """For a side that steps in, where it cuts the density off; for one that steps out, where the density then ends."""
    seen = set()
    for edge in edges[1:] if dynamics.chart.motions else ():
        for wall in dynamics.walls:
            if not dynamics.steps(wall, edge.before, edge.after):
                continue
            on_it = wall.foot(np.zeros(dynamics.dimension))
            for times in ((edge.before, edge.after), (edge.after, edge.before)):
                position = float(dynamics.chart.carried(on_it, *times)[wall.axis])
                key = wall.axis, f"{position:.8g}"
                if dynamics.low[wall.axis] < position < dynamics.high[wall.axis] and key not in seen:
                    seen.add(key)
                    yield _line(wall.axis, position)
