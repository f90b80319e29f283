"""A time that is added to each passage. If it is drawn, the passage's curves are convolved with its distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.expression import DrawKey, Expr
from fpdolfinx.questions.passage.exits import Atom, Curves
from fpdolfinx.wording import option

MOST_DRAWS = 3  # The rule over them is a tensor product.
REACH = 7.0  # Scores are taken out to this, beyond which lies 1e-12 of the probability.
RARE = 1e-6  # An offset may be negative with this probability, as a normal one is, and is then taken as 0.
USUAL_CELLS = 2000  # Of the histogram that checks that, and of the rule for the moments.
NARROW = 1e-8  # A bin that is narrower than this share of the offset's spread is taken as a point.
# A histogram errs as the square of its bins' width, and a spline's slope as the cube of its knots' spacing. For each
# degree there are so many bins and knots at a tolerance of 1, which leaves about a twentieth of any tolerance.
BINS = 3.0
KNOTS = 1.0
COARSE_MESH = 40  # With more cells than this along an axis, bins and knots are added as the mesh is refined.
BULK = 5.0  # Knots are evenly spaced within so many standard deviations of the mean, and graded over all times.


class Fineness(NamedTuple):
    """How finely a convolution is made. Two degrees differ in it, so the error estimate sees its error."""

    bins: int
    knots: int
    earliest: float
    """The first knot, as a share of the lesser of the two spreads."""

    @classmethod
    def of(cls, degree: int, cells_along: float, tol: float, *, denser: int = 1) -> "Fineness":
        level = degree * max(cells_along / COARSE_MESH, 1) ** 0.5
        return cls(int(BINS * level / tol**0.5) + 8, denser * int(KNOTS * level / tol ** (1 / 3)) + 8, tol / level)


class _Histogram(NamedTuple):
    """The continuous part's distribution function at some `edges`, and the `points` that have some `chances`."""

    edges: Array
    below: Array
    points: Array
    chances: Array

    def density(self, values: Array) -> Array:
        """The mean density over a bin's width round each value, which is good to the square of that width."""
        if len(self.edges) < 2:
            return np.zeros(len(values))
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        half = np.interp(values, middles, np.diff(self.edges)) / 2
        low, high = (np.interp(values + side * half, self.edges, self.below) for side in (-1, 1))
        return np.asarray((high - low) / (2 * half))


def _on_a_grid(expr: Expr, bins: int) -> tuple[Array, Array, Array]:
    """The values, in a row for each choice of all draws but the widest; the scores along a row; the rows' weights."""

    def at(scores: dict[DrawKey, Array]) -> Array:
        shape = np.broadcast_shapes(*(each.shape for each in scores.values()))
        flat = {key: np.broadcast_to(each, shape).ravel() for key, each in scores.items()}
        with np.errstate(all="ignore"):
            return np.asarray(ex.evaluate(expr, np.zeros((int(np.prod(shape)), 1)), 0.0, flat)).reshape(shape)

    *others, widest = sorted(draws_in(expr), key=lambda key: float(np.ptp(at({key: np.linspace(-2, 2, 5)}))))
    along = np.linspace(-REACH, REACH, bins + 1)
    across = np.linspace(-REACH, REACH, bins // 4 + 8 if len(others) == 1 else int(1.5 * bins**0.5) + 8)
    rows = [each.ravel() for each in np.meshgrid(*[across] * len(others))]
    weights = np.exp(-0.5 * sum((each**2 for each in rows), np.zeros(1)))
    scores = {key: each[:, None] for key, each in zip(others, rows, strict=True)}
    return at(scores | {widest: along[None]}), along, weights / weights.sum()


@lru_cache(maxsize=16)
def _histogram(expr: Expr, bins: int, spread: float) -> _Histogram:
    """The offset is taken as evenly spread between its values at neighbouring scores."""
    values, along, weights = _on_a_grid(expr, bins)
    values = np.maximum(values, 0)
    low = np.minimum(values[:, 1:], values[:, :-1]).ravel()
    high = np.maximum(values[:, 1:], values[:, :-1]).ravel()
    chances = np.outer(weights, np.diff(ndtr(along))).ravel()
    is_wide = high - low > NARROW * spread
    _, first, group = np.unique(
        np.round(low[~is_wide] / (100 * NARROW * spread)), return_index=True, return_inverse=True
    )
    density = chances[is_wide] / (high - low)[is_wide]
    edges, place = np.unique(np.append(low[is_wide], high[is_wide]), return_inverse=True)
    slopes = np.cumsum(np.bincount(place, np.append(density, -density)))[:-1]
    below = np.append(0, np.cumsum(slopes * np.diff(edges)))[: len(edges)]
    kept = np.unique(np.linspace(0, len(edges) - 1, min(len(edges), 2 * bins)).round().astype(int))
    return _Histogram(edges[kept], below[kept], low[~is_wide][first], np.bincount(group, chances[~is_wide]))


@lru_cache(maxsize=4)
def _sample(expr: Expr) -> tuple[Array, Array]:
    """Values and weights, by the trapezoidal rule in the scores."""
    if not (draws := draws_in(expr)):
        return np.atleast_1d(ex.evaluate(expr, np.zeros((1, 1)))), np.ones(1)
    values, along, weights = _on_a_grid(expr, USUAL_CELLS if len(draws) == 1 else USUAL_CELLS // 4)
    bell = np.exp(-0.5 * along**2)
    return values.ravel(), np.outer(weights, bell / bell.sum()).ravel()


@dataclass(frozen=True)
class Offset:
    """An expression of numbers and draws, which are independent of the passage."""

    expr: Expr = ex.ZERO

    def checked(self) -> "Offset":
        if (count := len(draws_in(self.expr))) > MOST_DRAWS:
            raise BadInput(f"{option('offset')} has {count} draws, and at most {MOST_DRAWS} are taken. Use `simulate`.")
        values, weights = _sample(self.expr)
        if not np.isfinite(values).all():
            raise BadInput(f"{option('offset')} is not always a finite number. Change it.")
        if (chance := weights[values < 0].sum()) > RARE:
            how = f"with probability {chance:.1g}" if len(values) > 1 else f"({values[0]:g})"
            raise BadInput(f"{option('offset')} is negative {how}, but it is a time. Keep it at 0 or more.")
        return self

    @cached_property
    def mean(self) -> float:
        values, weights = _sample(self.expr)
        return float(weights @ np.maximum(values, 0))

    @cached_property
    def std(self) -> float:
        values, weights = _sample(self.expr)
        values = np.maximum(values, 0)
        return float(np.sqrt(weights @ (values - self.mean) ** 2)) if np.ptp(values) else 0.0

    def added_to(
        self, read: Callable[[Array], Curves], times: Array, moments: tuple[float, float], fineness: Fineness
    ) -> Curves:
        """The curves at some times with the offset in them. `read` gives them without it, at increasing times.

        `moments` are the mean and standard deviation of the passage alone.
        """
        if not self.std:
            own, place = np.unique(np.maximum(times - self.mean, 0), return_inverse=True)
            left, flux, atoms = read(own)
            return Curves(left[place], (flux * (own[:, None] > 0))[place], _later(atoms, [self.mean], [1.0]))
        from scipy.interpolate import CubicSpline  # It is slow to load, and most passages do without.

        law = _histogram(self.expr, fineness.bins, self.std)
        knots = self._knots(times[-1] - np.append(law.edges, law.points).min(), *moments, fineness)
        found = read(knots)
        spline = CubicSpline(knots, found.left)
        at_edges = np.maximum(times[:, None] - law.edges, 0)
        density = np.diff(law.below) / np.diff(law.edges)
        # Before a passage begins, all of it is left.
        integral = (
            spline.antiderivative()(at_edges) + np.minimum(times[:, None] - law.edges, 0)[..., None] * found.left[0]
        )
        at_points = np.maximum(times[:, None] - law.points, 0)
        left = law.chances @ spline(at_points) - density @ np.diff(integral, axis=1)
        flux = density @ np.diff(spline(at_edges), axis=1) - law.chances @ (
            spline(at_points, 1) * (at_points > 0)[..., None]
        )
        for atom in found.atoms if len(law.edges) else ():
            left[:, atom.column] += atom.probability * (
                law.below[-1] - np.interp(times - atom.time, law.edges, law.below)
            )
            flux[:, atom.column] += atom.probability * law.density(times - atom.time)
        likely = law.chances > RARE
        return Curves(left, flux, _later(found.atoms, law.points[likely], law.chances[likely]))

    def _knots(self, last: float, mean: float, std: float, fineness: Fineness) -> Array:
        """Times from 0 to the `last`, in even steps of a measure that is part logarithmic and part linear."""
        std = std or self.std
        last = max(last, min(std, self.std))
        first = fineness.earliest * min(std, self.std)
        fine = np.geomspace(first, last, 4000)
        bulk = np.arctan((fine - mean) / (BULK * std / 2))
        measure = np.log(fine) / 10 + bulk / 2 + np.log1p(fine / min(std, self.std) * 10) / 10
        count = int(fineness.knots * max(np.ptp(measure) / 2, 1))
        return np.append(0, np.interp(np.linspace(measure[0], measure[-1], count), measure, fine))


def _later(atoms: Sequence[Atom], delays: Sequence[float] | Array, chances: Sequence[float] | Array) -> list[Atom]:
    return [
        atom._replace(time=atom.time + float(delay), probability=atom.probability * float(chance))
        for atom in atoms
        for delay, chance in zip(delays, chances, strict=True)
    ]
