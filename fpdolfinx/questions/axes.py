"""Gauss's rules for one draw that is made once for each path, in pieces between the kinks of what it feeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import deciding_value, is_switching
from fpdolfinx.model.draws import POSSIBLE, draws_in, gauss_rule, key_of
from fpdolfinx.model.expression import Expr

KINKS_WITHIN = 5.5  # A kink at a larger score has a probability of 2e-8 beyond it.
FINE = 8000  # The scores at which kinks are looked for, and on which a piece's rule is built. That gives seven digits.
HALVINGS = 40


def _at(expr: Expr, draw: Expr, scores: Array) -> Array:
    return ex.evaluate(expr, np.zeros((len(scores), 1)), 0.0, {key_of(draw): scores})


def orthonormal(x: Array, weights: Array, count: int) -> Array:
    """The first polynomials that are orthonormal on some points, by degree and point. The weights add up to 1."""
    found = [np.ones(len(x))]
    for _ in range(count - 1):
        basis = np.array(found)
        following = (x - weights @ x) * found[-1]
        for _ in range(2):
            following = following - (basis @ (weights * following)) @ basis
        found.append(following / (np.sqrt(weights @ following**2) + TINY))
    return np.array(found)


@dataclass(frozen=True)
class Axis:
    """`kinks` are the scores between the pieces."""

    draw: Expr
    kinks: tuple[float, ...] = ()

    @classmethod
    def of(cls, draw: Expr, formulas: Sequence[Expr], most: int) -> "Axis":
        """Split where a switch of the formulas turns with this draw alone, at the `most` likeliest such places."""
        scores = np.linspace(-KINKS_WITHIN, KINKS_WITHIN, FINE)
        kinks = set()
        for switch in {node for formula in formulas for node in ex.walk(formula) if is_switching(node)}:
            if list(draws_in(switch)) != [key_of(draw)] or ex.has(switch, "state") or ex.varies(switch):
                continue

            def side(scores: Array, switch: Expr = switch) -> Array:
                value = _at(deciding_value(switch), draw, scores)
                return np.floor(value) if switch.op in ex.STAIRS else np.sign(value)

            sides = side(scores)
            turns = np.flatnonzero(np.abs(np.diff(sides)) > 0)
            low = scores[turns]
            high = scores[turns + 1]
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                is_before = side(middle) == sides[turns]
                low = np.where(is_before, middle, low)
                high = np.where(is_before, high, middle)
            kinks.update(low.round(9).tolist())
        return cls(draw, tuple(sorted(sorted(sorted(kinks), key=abs)[:most])))

    def variable(self, scores: Array) -> Array:
        """That in whose polynomials the rules are exact."""
        return scores if self.draw.op in ("normal", "lognormal") else _at(self.draw, self.draw, scores)

    def rule(self, count: int) -> tuple[Array, Array]:
        """Scores and weights, with so many in each piece."""
        if not self.kinks:
            return gauss_rule(self.draw, count)
        pieces = [self._piece(low, high, count) for low, high in pairwise([-POSSIBLE, *self.kinks, POSSIBLE])]
        scores, weights = np.hstack(pieces)
        return scores, weights

    def _piece(self, low: float, high: float, count: int) -> Array:
        from scipy.special import ndtr

        edges = np.linspace(low, high, FINE + 1)
        scores = (edges[1:] + edges[:-1]) / 2
        chance = abs(np.diff(ndtr(-np.sign(low + high or 1) * np.array([low, high])))[0])
        weights = np.exp(-(scores**2) / 2)
        weights /= weights.sum()
        x = self.variable(scores)
        basis = orthonormal(x, weights, count)
        values, vectors = np.linalg.eigh((basis * weights * x) @ basis.T)
        return np.array([np.interp(values, x, scores), chance * vectors[0] ** 2])
