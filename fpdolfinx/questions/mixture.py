"""Quadrature over the draws that are made once for each path.

With those draws fixed, a question is an ordinary one: a *node*. The answer is a mixture of the nodes of a product of
Gauss rules, which grow one axis at a time. Every weight is positive, so a mixture of densities is a density.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpdolfinx.adaptivity.settings import FOR_DERIVATIVES
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput, NoDensity, NotConverged
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import MOST_IN_A_PATH, key_of
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Quantities, Quantity, difference
from fpdolfinx.questions.axes import Axis, orthonormal
from fpdolfinx.runtime import progress
from fpdolfinx.wording import option

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome
    from fpdolfinx.questions.task import Task

MOST_SOLVES = 700  # The bound on the work. It has room for five nodes along each of four draws.
SIZES = (1, 3, 5, 9, 17, 33, 65)  # They are odd, so that the rules of a symmetric draw share their middle node.
# The shares of the tolerance for the nodes' own errors, and for the nodes that are left out.
FOR_NODES = 0.5
FOR_SKIPPED = 0.05
LOOSEST = 0.02  # Past this tolerance a node is no quicker, and its estimate is less sure.
TIGHTEST = 1e-9
BEYOND = 4.0  # A node that is left out may move the figures so many times more, for its weight, than the lightest one.
SAFETY = 2.0  # On the factor by which a rule is taken to be better than the one before it.
ROUGH_FROM = 17  # What needs so many nodes may have a kink, and then the change that is expected gets that margin too.
BEST_GAIN = 0.02  # The first factor is never taken to be smaller.
MOST_KINKS = {1: 6, 2: 2, 3: 1, 4: 0}  # Along each draw, by their number. Each piece gets a whole rule.
TILT = 0.1  # The largest relative change of a weight with which a coefficient is found.
NUDGE = 1e-4  # The relative step with which the combined figures are differentiated.

type Scores = dict[Any, float]


@dataclass(frozen=True)
class Node[T]:
    """The answer with the draws fixed. `kept` is whatever else the caller needs of it.

    `figures` must hold all that the combined figures are made from, each with the scale that `error` is measured on.
    `derivatives` are keyed by the parameter and then as the figures are, and one that is missing is 0.
    """

    figures: Quantities
    error: float
    kept: T
    derivatives: Quantities = field(default_factory=dict)
    derivative_error: float = 0.0
    advice: str = ""


type Parts[T] = list[tuple[float, Node[T]]]
type Combine[T] = Callable[[Parts[T]], Quantities]
"""Gives the figures of nodes with weights that add up to 1. It is called often, with slightly changed figures too."""


class Varied[T](NamedTuple):
    """A parameter to differentiate in. Errors are those of `unit` times the derivative.

    If the parameter also enters the combination itself, `combine_at` gives that for a step in it.
    """

    name: str
    unit: float
    combine_at: Callable[[float], Combine[T]] | None = None


@dataclass(frozen=True)
class Mixture[T]:
    """The combined figures. `error` covers the nodes, the quadrature, and the weight that was `skipped`."""

    parts: Parts[T]
    figures: Quantities
    error: float
    derivatives: Quantities
    derivative_error: float
    worst: str
    advice: str
    solves: int
    skipped: float

    @property
    def heaviest(self) -> Node[T]:
        return max(self.parts, key=lambda part: part[0])[1]

    def outcome(self, example: "Outcome") -> "Outcome":
        """One node's outcome, with the mixture's figures and errors in place of its own."""
        from fpdolfinx.adaptivity.solution import Derivatives, Outcome

        derivatives = Derivatives(self.derivatives, {}) if self.derivatives else None
        solution = replace(example.solution, figures=self.figures, derivatives=derivatives)
        return Outcome(solution, self.error, self.worst, self.advice, derivative_errors=(self.derivative_error, 0.0))


class _Grid(NamedTuple):
    """The nodes of a product rule that have been solved: their scores, weights and answers."""

    scores: Array
    weights: Array
    nodes: list[Node[Any]]
    skipped: float


class _OutOfSolves(Exception):
    pass


def _shifted[T](node: Node[T], changes: Mapping[tuple[str, ...], Any]) -> Node[T]:
    figures = {
        key: Quantity(value + changes[key], scale) if key in changes else Quantity(value, scale)
        for key, (value, scale) in node.figures.items()
    }
    return replace(node, figures=figures)


class _Quadrature[T]:
    """Errors come in pairs: that of the figures, and that of their derivatives over `FOR_DERIVATIVES`."""

    def __init__(
        self,
        axes: list[Axis],
        solve: Callable[[Scores, float], Node[T]],
        combine: Combine[T],
        tol: float,
        varied: list[Varied[T]],
        most: int,
    ) -> None:
        self._axes = axes
        self._draws = {key_of(axis.draw): axis.draw for axis in axes}
        self._solve = solve
        self._combine = combine
        self._tol = tol
        self._varied = varied
        self._most = most
        self._known: dict[tuple[float, ...], tuple[float, Node[T]]] = {}
        self._negligible = FOR_SKIPPED * tol / BEYOND
        self.solves = 0
        self.worst = ""

    def _solved(self, point: Array, tol: float) -> Node[T]:
        self.solves += 1
        scores = dict(zip(self._draws, point.tolist(), strict=True))
        drawn = [(key[0], draw, ex.value_of(draw, None, 0.0, scores)) for key, draw in self._draws.items()]
        where = " and ".join(f"{draw.op}(...) in '{name}' draws {value:.4g}" for name, draw, value in drawn)
        try:
            with progress.within(f"node {self.solves}"):
                node = self._solve(scores, tol)
        except BadInput as problem:
            raise BadInput(
                f"for the paths on which {where}: {problem} "
                "To keep a draw from such values, narrow it, choose a bounded one, or clip it with min and max."
            ) from None
        except (NoDensity, NotConverged) as failure:
            raise type(failure)(f"for the paths on which {where}: {failure}") from None
        self._known[tuple(point.round(10))] = tol, node
        return node

    def grid(self, levels: list[int]) -> _Grid:
        """Solve any new nodes, the heaviest first. The lightest are left out, and light ones get looser tolerances."""
        rules = [axis.rule(SIZES[level]) for axis, level in zip(self._axes, levels, strict=True)]
        scores = np.array(list(product(*(rule[0] for rule in rules))))
        weights = np.prod(list(product(*(rule[1] for rule in rules))), axis=1)
        order = np.argsort(-weights, kind="stable")
        wanted = order[np.cumsum(weights[order][::-1])[::-1] > self._negligible]
        new = sum(tuple(point.round(10)) not in self._known for point in scores[wanted])
        if new and self.solves + new > self._most:
            raise _OutOfSolves
        roots = np.sqrt(weights[wanted]).sum()
        nodes = {}
        invalid = 0.0
        for index in wanted:
            tol = min(FOR_NODES * self._tol / (np.sqrt(weights[index]) * roots), max(LOOSEST, self._tol))
            known = self._known.get(tuple(scores[index].round(10)))
            try:
                nodes[index] = known[1] if known else self._solved(scores[index], float(tol))
            except BadInput:  # The far tail of a normal may hold a negative noise or rate, and count for nothing.
                invalid += weights[index]
                if invalid > FOR_SKIPPED * self._tol:
                    raise
        kept = weights[list(nodes)]
        return _Grid(
            scores[list(nodes)], kept / kept.sum(), list(nodes.values()), float(np.delete(weights, list(nodes)).sum())
        )

    def combined(self, weights: Array, nodes: list[Node[T]]) -> tuple[Quantities, Quantities]:
        """The figures and their derivatives. The scores do not change with a parameter, and so nor do the weights."""
        shares = (weights / weights.sum()).tolist()
        figures = self._combine(list(zip(shares, nodes, strict=True)))
        derivatives = {}
        for name, unit, combine_at in self._varied:
            slopes = [{key[1:]: each for key, each in node.derivatives.items() if key[0] == name} for node in nodes]
            sizes = [np.abs(value / scale).max(initial=0) for own in slopes for value, scale in own.values()]
            step = NUDGE * unit / max(1.0, float(np.nan_to_num(sizes, posinf=0).max(initial=0)))
            ends = []
            for change in (step, -step):
                changes = [{key: change * np.asarray(each.value) for key, each in own.items()} for own in slopes]
                parts = list(zip(shares, map(_shifted, nodes, changes), strict=True))
                ends.append((combine_at(change) if combine_at else self._combine)(parts))
            for key, (_, scale) in figures.items():
                slope = np.subtract(ends[0][key].value, ends[1][key].value) / (2 * step)
                derivatives[name, *key] = Quantity(slope, np.divide(scale, unit))
        return figures, derivatives

    def _gap(self, answer: tuple[Quantities, Quantities], weights: Array, nodes: list[Node[T]]) -> Array:
        other = self.combined(weights, nodes)
        return np.array([difference(answer[0], other[0])[0], difference(answer[1], other[1])[0] / FOR_DERIVATIVES])

    def _coefficient(self, answer: tuple[Quantities, Quantities], grid: _Grid, polynomials: Array) -> Array:
        """The largest of the figures' coefficients in some polynomials, since a symmetry or a kink makes some 0."""
        found = np.zeros(2)
        for polynomial in polynomials:
            step = TILT / np.abs(polynomial).max()
            found = np.maximum(found, self._gap(answer, grid.weights * (1 + step * polynomial), grid.nodes) / step)
        return found

    def error_along(self, axis: int, grid: _Grid, before: _Grid, level: int) -> Array:
        """The error of a rule along an axis, from the change since the rule before it.

        That change is the error of the smaller rule. The coefficients of the figures in the draw's orthogonal
        polynomials show whether it is small only by chance, and how much the larger rule has gained. They fall by
        about the root of that gain between the two sizes.
        """
        answer = self.combined(grid.weights, grid.nodes)
        self.worst = difference(answer[0], self.combined(before.weights, before.nodes)[0])[1]
        change = self._gap(answer, before.weights, before.nodes)
        scores = grid.scores[:, axis]
        pieces = np.searchsorted(self._axes[axis].kinks, scores)
        last = np.zeros(2)
        middle = np.zeros(2)
        for piece in np.unique(pieces):
            own = pieces == piece
            count = len(np.unique(scores[own]))
            polynomials = np.zeros((count, len(scores)))
            shares = grid.weights[own] / grid.weights[own].sum()
            polynomials[:, own] = orthonormal(self._axes[axis].variable(scores[own]), shares, count)
            window = max(2, count // 4)
            last += self._coefficient(answer, grid, polynomials[1:][-window:])
            middle += self._coefficient(answer, grid, polynomials[1 : (count + 1) // 2][-2:])
        if level == 1:
            # Three nodes say too little, and are trusted only where five along each draw would be too many.
            return np.maximum(change, last**2) if len(self._draws) > 2 else np.array([np.inf, 0.0])
        gain = np.minimum(SAFETY * last / (middle + TINY), 1)
        expected = last * gain / (1 if SIZES[level] >= ROUGH_FROM else SAFETY)
        return np.asarray(np.maximum(change, expected) * np.maximum(gain, BEST_GAIN))

    def _carried(self, grid: _Grid, errors: Array) -> float:
        """What errors of the nodes do to the combined figures. Those of one kind may all lean one way, or spread."""
        figures = self._combine(list(zip(grid.weights.tolist(), grid.nodes, strict=True)))
        effects = []
        for group in dict.fromkeys(key[0] for node in grid.nodes for key in node.figures):
            gaps = []
            for spreading in (False, True):
                nodes = list(grid.nodes)
                for index in np.flatnonzero(errors):
                    changes = {}
                    for key, (value, scale) in nodes[index].figures.items():
                        if key[0] == group:
                            size = NUDGE * errors[index] / errors.max() * np.nan_to_num(scale, posinf=0)
                            is_alike = spreading and key in figures and np.shape(figures[key].value) == np.shape(value)
                            changes[key] = size * np.sign(value - figures[key].value) if is_alike else size
                    nodes[index] = _shifted(nodes[index], changes)
                gaps.append(difference(figures, self._combine(list(zip(grid.weights.tolist(), nodes, strict=True))))[0])
            effects.append(max(gaps))
        return float(np.linalg.norm(effects) * errors.max() / NUDGE)

    def error_of_nodes(self, grid: _Grid) -> Array:
        errors = np.array([node.error for node in grid.nodes])
        plain = grid.weights @ errors
        carried = max(plain, self._carried(grid, errors))
        of_derivatives = (
            grid.weights @ [node.derivative_error for node in grid.nodes] * max(carried / (plain + TINY), 1)
        )
        return np.array([carried, of_derivatives / FOR_DERIVATIVES])

    def error_of_skipping(self, grid: _Grid) -> Array:
        """A light node may count for much, as one that is slow to end does in a mean time."""
        if not grid.skipped:
            return np.zeros(2)
        answer = self.combined(grid.weights, grid.nodes)
        leverage = np.array([1.0, 0.0])
        for index in {*grid.scores.argmin(axis=0), *grid.scores.argmax(axis=0), len(grid.nodes) - 1}:
            weights = grid.weights.copy()
            weights[index] *= 2
            leverage = np.maximum(leverage, self._gap(answer, weights, grid.nodes) / grid.weights[index])
        return BEYOND * grid.skipped * leverage

    def skip_less(self, grid: _Grid, error: float, levels: list[int]) -> bool:
        self._negligible = min(self._negligible, grid.skipped * FOR_SKIPPED * self._tol / error)
        return len(self.grid(levels).nodes) > len(grid.nodes)

    def tighten(self, grid: _Grid, error: float) -> bool:
        """Solve again the nodes whose errors count for most. False if none of them can do better."""
        errors = np.array([node.error for node in grid.nodes])
        plain = grid.weights @ errors
        shares = grid.weights * errors
        if error > 2 * plain:
            shares = np.array([self._carried(grid, errors * (np.arange(len(errors)) == i)) for i in range(len(errors))])
        shares *= error / (shares.sum() + TINY)
        allowed = FOR_NODES * self._tol / len(shares)
        has_changed = False
        for index in np.flatnonzero(shares > allowed):
            asked, node = self._known[tuple(grid.scores[index].round(10))]
            if node.error <= asked and asked > TIGHTEST and self.solves < self._most:
                self._solved(grid.scores[index], max(0.8 * node.error * allowed / shares[index], TIGHTEST))
                has_changed = True
        return has_changed


def formulas_of(task: "Task") -> list[Expr]:
    """The expressions through which a task's draws act. Their kinks are where the rules are split."""
    scope = task._scope
    return [*scope.drawn.values(), *(scope.per_path(scope.live(text, time=True)) for text in task.expect)]


def mix[T](
    draws: Mapping[Any, Expr],
    solve: Callable[[Scores, float], Node[T]],
    combine: Combine[T],
    tol: float,
    varied: list[Varied[T]] | None = None,
    most: int = MOST_SOLVES,
    formulas: Sequence[Expr] = (),
) -> Mixture[T]:
    """The best mixture that `most` solves can find. Whether it is good enough is for the caller to say.

    `solve` takes the draws' scores and a tolerance. If it misses that, it should return its best with the error.
    Pass the `formulas_of` the task, or a draw that is clipped will converge slowly.
    Every rank must call this, and must get the same figures from `solve`.
    """
    if len(draws) > MOST_IN_A_PATH:
        raise BadInput(
            f"the parameters have {len(draws)} random draws, and the limit is {MOST_IN_A_PATH}, since each one "
            "multiplies the work. Fix some of them, or use `simulate`."
        )
    axes = [Axis.of(draw, formulas, MOST_KINKS[len(draws)]) for draw in draws.values()]
    # The first estimate of the error is always reached.
    least = 2 * int(np.prod([SIZES[1 if len(axes) > 2 else 2] * (len(axis.kinks) + 1) for axis in axes]))
    quadrature = _Quadrature(axes, solve, combine, tol, varied or [], max(most, least))
    levels = [1] * len(draws)
    grid = quadrature.grid(levels)
    along = np.tile([np.inf, 0.0], (len(draws), 1))
    if len(draws) > 2:
        for axis in range(len(draws)):
            before = quadrature.grid([*levels[:axis], 0, *levels[axis + 1 :]])
            along[axis] = quadrature.error_along(axis, grid, before, 1)
    advice = ""
    while True:
        of_nodes = quadrature.error_of_nodes(grid)
        of_skipping = quadrature.error_of_skipping(grid)
        error = along.sum(axis=0) + of_nodes + of_skipping
        if error.max() <= tol:
            break
        axis = int(along.max(axis=1).argmax())
        is_rough = along.sum(axis=0).max() > max(of_nodes[0], (1 - FOR_NODES - 2 * FOR_SKIPPED) * tol)
        try:
            if of_skipping.max() > 2 * FOR_SKIPPED * tol and quadrature.skip_less(grid, of_skipping.max(), levels):
                grid = quadrature.grid(levels)
                continue
            if not is_rough and of_nodes[0] > FOR_NODES * tol and quadrature.tighten(grid, of_nodes[0]):
                grid = quadrature.grid(levels)
                continue
            fixed = (of_nodes + of_skipping).max()
            if not is_rough and fixed > tol:
                advice = max(zip(grid.weights, grid.nodes, strict=True), key=lambda p: p[0] * p[1].error)[1].advice
                break
            if levels[axis] + 1 == len(SIZES):
                raise _OutOfSolves
            finer = [*levels[:axis], levels[axis] + 1, *levels[axis + 1 :]]
            before = grid
            grid = quadrature.grid(finer)
        except _OutOfSolves:
            advice = (
                f"The average over the parameters' draws has not settled after {quadrature.solves} solves, as happens "
                f"if a figure changes abruptly with a draw, or has no finite mean. Narrow the draws, loosen "
                f"{option('tol')}, or use `simulate`."
            )
            break
        levels = finer
        along[axis] = quadrature.error_along(axis, grid, before, levels[axis])
    figures, derivatives = quadrature.combined(grid.weights, grid.nodes)
    return Mixture(
        list(zip(grid.weights.tolist(), grid.nodes, strict=True)),
        figures,
        float(error[0]),
        derivatives,
        float(FOR_DERIVATIVES * error[1]),
        quadrature.worst,
        advice,
        quadrature.solves,
        grid.skipped,
    )
