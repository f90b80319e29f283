"""Quadrature over random draws, for many integrals at once.

Gauss's rule is poor where the integrand has a kink, at a wall, a `min` or a vertex of the mesh. So the range of the
score is cut into panels at those places. Each panel gets Gauss's rule, scaled to its exact probability.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import deciding_value, is_switching
from fpdolfinx.model.draws import draws_in, gauss_rule
from fpdolfinx.model.expression import DrawKey, Expr

# The first panels, on each side of the median. Beyond the last, a probability underflows.
EDGES = np.array([1, 2, 3, 4, 5, 6, 7.5, 9, 12, 16, 22, 29, 37])
INSET = 1e-9  # A panel's ends are tried this far in, so that they are on its own side of any step.
ROOT_STEPS = 100  # Every fourth is a bisection, so these find even a step to eight digits.
MOST_STAIRS = 200  # The steps of a `floor` or a `mod` that are followed, on each side of 0.
HUGE = 1e100

type Scores = dict[DrawKey, Array]
type Function = Callable[[Array, Scores], Array]
"""Values for a list of integrals, given their indices and the scores of their draws."""


class Kinks(NamedTuple):
    """The integrand may have a kink or a step wherever a `function` passes one of some sorted `thresholds`."""

    function: Function
    thresholds: Array


class Nodes(NamedTuple):
    """For each: the index of its integral, the score of each draw, and its weight. An integral's weights sum to 1."""

    owner: Array
    scores: Scores
    weights: Array

    def take(self, rows: Array) -> "Nodes":
        return Nodes(self.owner[rows], {key: each[rows] for key, each in self.scores.items()}, self.weights[rows])


def kinks_of(expressions: Sequence[Expr], evaluate: Callable[[Expr], Function]) -> list[Kinks]:
    """Those of the switching functions that act on a draw, the innermost first."""
    nodes = [node for expr in expressions for node in reversed(list(ex.walk(expr))) if is_switching(node)]
    stairs = np.arange(-MOST_STAIRS, MOST_STAIRS + 1.0)
    return [
        Kinks(evaluate(deciding_value(node)), stairs if node.op in ex.STAIRS else np.zeros(1))
        for node in dict.fromkeys(nodes)
        if ex.has(node, "score")
    ]


def _bounded(values: Array) -> Array:
    return np.asarray(np.clip(np.nan_to_num(values), -HUGE, HUGE))


def _roots(miss: Callable[[Array, Array], Array], a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """The zeros of many functions, each between two scores, by Anderson and Björck's false position."""
    found = np.empty(len(a))
    rows: Array = np.arange(len(a))
    enough = 1e-13 * np.minimum(np.abs(at_a), np.abs(at_b))
    for step in range(1, ROOT_STEPS + 1):
        c = (a + b) / 2 if step % 4 == 0 else b - at_b * ((b - a) / (at_b - at_a))
        at_c = miss(rows, c)
        found[rows] = c
        has_crossed = (at_c > 0) != (at_b > 0)
        shrink = 1 - at_c / at_b
        at_a = np.where(has_crossed, at_b, at_a * np.where(shrink > 0, shrink, 0.5))
        a = np.where(has_crossed, b, a)
        is_open = (np.abs(at_c) > enough) & (np.abs(c - a) > 1e-13) & (np.abs(c - b) * np.abs(c - a) > 1e-28)
        is_open |= (np.abs(at_c) > 1e6 * enough) & (np.abs(c - a) > 1e-13)
        if not is_open.any():
            break
        rows, a, b, at_a, at_b, enough = (each[is_open] for each in (rows, a, c, at_a, at_c, enough))
    return found


class _Panels:
    """Spans of one draw's score, in order, for each of some nodes at which the earlier draws are fixed."""

    def __init__(self, nodes: Nodes, key: DrawKey, reach: float) -> None:
        self._nodes = nodes
        self._key = key
        side = EDGES[reach >= EDGES]
        edges = np.concatenate([-side[::-1], [0], side])
        self.row = np.repeat(np.arange(len(nodes.owner)), len(edges) - 1)
        self.low = np.tile(edges[:-1], len(nodes.owner))
        self.high = np.tile(edges[1:], len(nodes.owner))
        self.is_flat = np.full(len(self.row), False)

    def _at(self, function: Function, panels: Array, score: Array) -> Array:
        nodes = self._nodes.take(self.row[panels])
        return _bounded(function(nodes.owner, nodes.scores | {self._key: score}))

    def _inner_ends(self, panels: Array) -> tuple[Array, Array]:
        inset = np.minimum(INSET, (self.high[panels] - self.low[panels]) / 2)
        return self.low[panels] + inset, self.high[panels] - inset

    def split(self, kinks: Kinks) -> None:
        """Within a panel, the function is taken to pass each threshold at most once."""
        panels = np.flatnonzero(~self.is_flat)
        ends = self._inner_ends(panels)
        first, last = (self._at(kinks.function, panels, end) for end in ends)
        lowest = np.searchsorted(kinks.thresholds, np.minimum(first, last), "right")
        counts = np.maximum(np.searchsorted(kinks.thresholds, np.maximum(first, last)) - lowest, 0)
        if not counts.any():
            return
        cut = np.repeat(np.arange(len(panels)), counts)
        threshold = kinks.thresholds[lowest[cut] + np.arange(len(cut)) - np.repeat(np.cumsum(counts) - counts, counts)]

        def miss(rows: Array, score: Array) -> Array:
            return np.asarray(self._at(kinks.function, panels[cut[rows]], score) - threshold[rows])

        with np.errstate(all="ignore"):
            roots = _roots(miss, ends[0][cut], ends[1][cut], first[cut] - threshold, last[cut] - threshold)
        parent = np.concatenate([np.arange(len(self.row)), panels[cut]])
        lows = np.concatenate([self.low, roots])
        order = np.lexsort((lows, parent))
        parent = parent[order]
        self.low = lows[order]
        self.high = np.where(np.diff(parent, append=-1) == 0, np.roll(self.low, -1), self.high[parent])
        self.row = self.row[parent]
        self.is_flat = self.is_flat[parent]

    def merge(self, outcome: Function) -> None:
        """Join the neighbouring panels over which the outcome stays as it is. One node then serves them all."""
        panels = np.arange(len(self.row))
        first, last = (self._at(outcome, panels, end) for end in self._inner_ends(panels))
        is_flat = (np.abs(last - first) < 1).all(axis=1)
        is_joined = is_flat[1:] & is_flat[:-1] & (self.row[1:] == self.row[:-1])
        is_joined &= (np.abs(first[1:] - last[:-1]) < 1).all(axis=1)
        starts = np.flatnonzero(np.append(True, ~is_joined))
        self.high = self.high[np.append(starts[1:], len(panels)) - 1]
        self.low = self.low[starts]
        self.row = self.row[starts]
        self.is_flat = is_flat[starts]

    def nodes(self, points: int) -> Nodes:
        from scipy.special import ndtr

        side = np.where(self.low > 0, -1, 1)
        chance = np.abs(ndtr(side * self.high) - ndtr(side * self.low))
        shares, weights = _legendre(points)
        score = self.low[:, None] + (self.high - self.low)[:, None] * shares
        weights = weights * np.exp(((score**2).min(axis=1, keepdims=True) - score**2) / 2)
        weights[self.is_flat] = np.arange(points) == points // 2
        weights *= (chance / (weights.sum(axis=1) + TINY))[:, None]
        panel, point = np.nonzero(weights)
        nodes = self._nodes.take(self.row[panel])
        return Nodes(
            nodes.owner, nodes.scores | {self._key: score[panel, point]}, nodes.weights * weights[panel, point]
        )


@cache
def _legendre(points: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def split_rule(
    count: int,
    expressions: Sequence[Expr],
    evaluate: Callable[[Expr], Function],
    kinks: Sequence[Kinks] = (),
    *,
    points: int,
    reach: float = EDGES[-1],
    outcome: Function | None = None,
    unsplit: int = 0,
) -> Nodes:
    """Nodes for `count` integrals over the draws of some expressions, in the order of their integrals.

    Parameters
    ----------
    evaluate
        Makes a function of any part of the expressions. Their own kinks are then found, before the other `kinks`.
    points, reach
        The number of nodes in each panel, and the largest score.
    outcome
        A row of numbers that decide the integrand, in units of the least change that matters.
    unsplit
        If this is given, all draws but the last get Gauss's rule with so many nodes, which is far cheaper.
    """
    draws = draws_in(*expressions)
    nodes = Nodes(np.arange(count), {}, np.ones(count))
    own = kinks_of(expressions, evaluate)
    for number, (key, node) in enumerate(draws.items(), 1):
        is_last = number == len(draws)
        if unsplit and not is_last and not _is_switched(expressions, key):
            scores, weights = gauss_rule(node, unsplit)
            nodes = nodes.take(np.repeat(np.arange(len(nodes.owner)), unsplit))
            repeats = len(nodes.owner) // unsplit
            nodes = Nodes(
                nodes.owner, nodes.scores | {key: np.tile(scores, repeats)}, nodes.weights * np.tile(weights, repeats)
            )
            continue
        panels = _Panels(nodes, key, reach)
        for each in own:
            panels.split(each)
        if outcome is not None and is_last:
            panels.merge(outcome)
        for each in kinks if is_last or not unsplit else ():
            panels.split(each)
        nodes = panels.nodes(points)
    return nodes


def _is_switched(expressions: Sequence[Expr], key: DrawKey) -> bool:
    """Whether a draw is the last of those that decide some switch, so that no later one smooths its kink out."""
    order = list(draws_in(*expressions))
    nodes = (node for expr in expressions for node in ex.walk(expr) if is_switching(node))
    return any(max(draws_in(node), key=order.index, default=None) == key for node in nodes)
