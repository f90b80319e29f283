"""Walls that hold probability, as the finite elements see them.

The mesh gets a layer of wall cells beyond each such wall. Every point of one stands for its foot on the wall, so the
probability in those cells is what is stuck. What the flow carries out of the domain enters them. Where the flow on the
wall leads back in, it is made so quick that it empties them at once.
"""

from dataclasses import replace

from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind, Wall

FLUSH = 1e8  # The factor on that flow. Leaving the wall then takes this small a share of the time to cross a cell.


def _onto(wall: Wall, expr: Expr) -> Expr:
    return ex.apply("min" if wall.upper else "max", expr, ex.number(wall.position))


def _beyond(wall: Wall) -> Expr:
    return ex.apply(">" if wall.upper else "<", ex.coordinate(wall.axis), ex.number(wall.position))


def _inward_part(wall: Wall, speed: Expr) -> Expr:
    """That of a speed on the wall, within the wall cells. A kink along the wall must not divide the domain itself."""
    inward = "min" if wall.upper else "max"
    if not ex.has(speed, "state"):
        return ex.apply("*", _beyond(wall), ex.apply(inward, speed, ex.ZERO))
    within = ex.apply("*", _beyond(wall), speed)
    if not ex.varies(speed):
        return ex.apply(inward, within, ex.ZERO)
    # No mesh can follow a kink that moves, so this one is written without a switching curve.
    size = ex.apply("sqrt", ex.apply("*", within, within))
    return ex.apply("*", ex.number(0.5), ex.apply("-" if wall.upper else "+", within, size))


def held(dynamics: Dynamics, expr: Expr) -> Expr:
    """An expression that has, beyond any stick wall, its value on the wall."""
    meaning: dict[Expr, Expr] = {}
    for wall in dynamics.walls_of(Kind.STICK):
        own = ex.coordinate(wall.axis)
        meaning[own] = _onto(wall, meaning.get(own, own))
    return ex.substitute(expr, meaning) if meaning else expr


def with_wall_cells(dynamics: Dynamics) -> Dynamics:
    """The dynamics carried on beyond the stick walls. Those must stand still, as in the solver's coordinates."""
    walls = dynamics.walls_of(Kind.STICK)
    if not walls:
        return dynamics
    extended = dynamics.mapped(lambda expr: held(dynamics, expr))

    def law(plain: Law, carried_on: Law) -> Law:
        drift = list(carried_on.drift)
        for wall in walls:
            on_wall = ex.substitute(plain.drift[wall.axis], {ex.coordinate(wall.axis): ex.number(wall.position)})
            inward = _inward_part(wall, held(dynamics, on_wall))
            inside = ex.apply("*", ex.apply("not", _beyond(wall)), drift[wall.axis])
            drift[wall.axis] = ex.apply("+", inside, ex.apply("*", ex.number(FLUSH), inward))
        return replace(carried_on, drift=tuple(drift))

    return replace(extended, laws=tuple(map(law, dynamics.laws, extended.laws)))
