"""The curves that jumps land on. The density has a kink or a step there, so the mesh follows them."""

import numpy as np

from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches, zero_levels
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.transitions import Transition
from fpdolfinx.model.walls import Kind, Wall


def landing_levels(dynamics: Dynamics) -> list[Expr]:
    """Those that stand still and have a simple form. Refinement finds any other."""
    found = [level for wall in dynamics.walls_of(Kind.RESET) for level in _from_wall(wall)]
    for jump in dynamics.own_jumps:
        found += [_line(axis, entry.value, dynamics) for axis, entry in enumerate(jump.to) if entry.op == "number"]
        if jump.is_guard and not any(map(ex.varies, jump.expressions)):
            found += _from_guard(jump, dynamics.dimension)
    return list(dict.fromkeys(found))


def _line(axis: int, position: float, dynamics: Dynamics | None = None) -> Expr:
    if dynamics is not None:
        position = float(dynamics.wrapped(np.full(dynamics.dimension, position))[axis])
    return ex.apply("-", ex.coordinate(axis), ex.number(position))


def _axes(expr: Expr) -> set[int]:
    return {node.value for node in ex.walk(expr) if node.op == "state"}


def _from_wall(wall: Wall) -> list[Expr]:
    assert wall.jump is not None
    to = wall.jump.to
    if any(map(ex.varies, to)):
        return []
    for axis, entry in enumerate(to):
        if _axes(entry) <= {wall.axis}:
            return [_line(axis, float(ex.evaluate(entry, np.full(len(to), wall.position))))]
    if max(map(ex.degree, to)) > 1:
        return []
    start, end = wall.image(np.array([[0.0, 0.0], [1.0, 1.0]]))
    normal = np.array([end[1] - start[1], start[0] - end[0]])
    terms = [ex.apply("*", ex.number(normal[axis]), ex.coordinate(axis)) for axis in range(2)]
    return [ex.total([*terms, ex.number(-normal @ start)])]


def _from_guard(jump: Transition, dimension: int) -> list[Expr]:
    """The image of each of a guard's curves, if the coordinates that it involves are only scaled and shifted."""
    back = {}
    for axis, entry in enumerate(jump.to or map(ex.coordinate, range(dimension))):
        if _axes(entry) == {axis} and ex.degree(entry) == 1:
            shift, at_one = ex.evaluate(entry, np.outer([0.0, 1.0], np.ones(dimension)))
            back[ex.coordinate(axis)] = ex.apply("/", _line(axis, shift), ex.number(at_one - shift))
    levels = [level for switch in switches([jump.when]) for level in zero_levels(switch)]
    return [ex.substitute(level, back) for level in levels if all(ex.coordinate(axis) in back for axis in _axes(level))]
