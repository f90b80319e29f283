"""Random draws within expressions: finding them, checking them, and Gauss's rule for each."""

from itertools import product

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.distributions import DISTRIBUTIONS
from fpdolfinx.model.expression import DrawKey, Expr

# The work of a quadrature grows as a power of the number of draws.
MOST_IN_A_JUMP = 3
MOST_IN_A_PATH = 4
POSSIBLE = 7.5  # A draw is taken to be able to reach this score. Beyond it lies a probability of 3e-14.
END = 40.0  # At this score, a draw is on the end of its range, to rounding.


def key_of(node: Expr) -> DrawKey:
    key: DrawKey = node.args[-1].value
    return key


def draws_in(*expressions: Expr) -> dict[DrawKey, Expr]:
    """The draws of some expressions, by the key of each one's score. One that stands within another comes first."""
    nodes = [node for expr in expressions for node in reversed(list(ex.walk(expr))) if node.op in ex.DRAWS]
    return {key_of(node): node for node in nodes}


def negative_width(name: str) -> BadInput:
    distribution = DISTRIBUTIONS[name]
    return BadInput(
        f"a draw has a negative width. In {name}({', '.join(distribution.arguments)}), {distribution.rule}."
    )


def folded(name: str, arguments: list[Expr]) -> Expr:
    """A draw, or its value if it has no width. Raises BadInput if a width is negative."""
    distribution = DISTRIBUTIONS[name]
    known = [each.value if each.op == "number" else np.nan for each in arguments[:-1]]
    if distribution.is_negative(*known):
        raise negative_width(name)
    if 0 not in distribution.widths(*known):
        return ex.apply(name, *arguments)
    if name in ("normal", "uniform"):
        return arguments[0]
    if name == "lognormal":
        return ex.apply("exp", arguments[0])
    return ex.ONE if name == "beta" and known[0] != 0 else ex.ZERO


def extreme_scores(draws: dict[DrawKey, Expr]) -> list[dict[DrawKey, float]]:
    """The corners and the middles of the scores that some draws can have."""
    return [dict(zip(draws, each, strict=True)) for each in product((0.0, -POSSIBLE, POSSIBLE), repeat=len(draws))]


def require_widths(draws: dict[DrawKey, Expr], x: Array, t: float = ex.FIRST_INSTANT) -> None:
    """Refuse a width that is negative at any of some points, or for some value of another draw."""
    for node in draws.values():
        for scores in extreme_scores(draws_in(*node.args)):
            arguments = [ex.evaluate(each, x, t, scores) for each in node.args[:-1]]
            if DISTRIBUTIONS[node.op].is_negative(*arguments).any():
                raise negative_width(node.op)


def at_the_ends(expressions: tuple[Expr, ...]) -> list[tuple[Expr, ...]]:
    """The expressions with every draw at an end of its range. There are none if some draw's range has no end."""

    def ends(node: Expr) -> list[float]:
        return [score for score, is_end in zip((-END, END), DISTRIBUTIONS[node.op].is_bounded, strict=True) if is_end]

    def fixed(expr: Expr, scores: dict[DrawKey, float]) -> Expr:
        if expr.op not in ex.DRAWS:
            return ex.apply(expr.op, *(fixed(arg, scores) for arg in expr.args)) if expr.args else expr
        is_upper = scores[key_of(expr)] > 0
        return fixed(expr.args[is_upper], scores) if expr.op == "uniform" else ex.number(is_upper)

    draws = draws_in(*expressions)
    choices = (dict(zip(draws, each, strict=True)) for each in product(*map(ends, draws.values())))
    return [tuple(fixed(expr, scores) for expr in expressions) for scores in choices]


def gauss_rule(node: Expr, count: int) -> tuple[Array, Array]:
    """Scores and weights that give the mean of any polynomial in a draw, of a degree below twice their number.

    For a log-normal draw, or one whose shape is not a constant, that holds for polynomials in the score.
    """
    from scipy import special

    shapes = [each.value for each in node.args[:-1] if each.op == "number"]
    if node.op == "exponential" or (node.op == "gamma" and node.args[0].op == "number"):
        shape = 1.0 if node.op == "exponential" else shapes[0]
        values, weights = _from_recurrence(*_laguerre(shape, count))
        below = special.gammainc(shape, values)
        above = special.gammaincc(shape, values)
    elif node.op == "uniform" or (node.op == "beta" and len(shapes) == 2):
        a, b = (1.0, 1.0) if node.op == "uniform" else shapes
        values, weights = _from_recurrence(*_jacobi(a, b, count))
        below = special.betainc(a, b, values)
        above = special.betaincc(a, b, values)
    else:
        return _from_recurrence(np.zeros(count), np.arange(1.0, count))
    return np.where(below < above, special.ndtri(below + TINY), -special.ndtri(above + TINY)), weights


def _laguerre(shape: float, count: int) -> tuple[Array, Array]:
    n = np.arange(count)
    return 2 * n + shape, (n * (n + shape - 1))[1:]


def _jacobi(a: float, b: float, count: int) -> tuple[Array, Array]:
    """On the unit interval, from the coefficients of the beta distribution's continued fraction."""
    n = np.arange(1, count)
    odd = np.append(a / (a + b), (a + n) * (a + b + n - 1) / ((a + b + 2 * n - 1) * (a + b + 2 * n)))
    even = n * (b + n - 1) / ((a + b + 2 * n - 2) * (a + b + 2 * n - 1))
    return odd + np.append(0, even), odd[:-1] * even


def _from_recurrence(diagonal: Array, squares: Array) -> tuple[Array, Array]:
    """Golub and Welsch's nodes and weights. SciPy's own rules overflow for a narrow gamma or beta distribution."""
    beside = np.diag(np.sqrt(squares), 1)
    values, vectors = np.linalg.eigh(np.diag(diagonal) + beside + beside.T)
    return values, vectors[0] ** 2
