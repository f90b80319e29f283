"""The distributions that a draw can have. Each draw is an increasing function of a standard normal score.

One variable then serves sampling and quadrature alike, and both tails keep their relative accuracy.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array

TABLE = np.linspace(-9, 9, 2401)  # The scores at which a slow quantile is tabulated, and in turn checked.
TABLE_ERROR = 1e-11


def _special() -> Any:
    from scipy import special  # It is slow to load, and few models need it.

    return special


def _normal(mean: Any, std: Any, score: Any) -> Any:
    return mean + std * score


def _uniform(low: Any, high: Any, score: Any) -> Any:
    from_an_end = (high - low) * _special().ndtr(-np.abs(score))
    return np.where(score < 0, low + from_an_end, high - from_an_end)


def _exponential(mean: Any, score: Any) -> Any:
    return -mean * _special().log_ndtr(-score)


def _lognormal(mu: Any, sigma: Any, score: Any) -> Any:
    return np.exp(mu + sigma * score)


def _by_tail(lower: Callable[..., Array], upper: Callable[..., Array], score: Any, *shapes: Any) -> Array:
    """A quantile, from whichever tail is nearer. Special functions are slow, so each is used only where needed."""
    score, *shapes_ = np.broadcast_arrays(np.asarray(score, float), *shapes)
    found = np.empty(score.shape)
    for function, here in ((lower, score < 0), (upper, ~(score < 0))):
        found[here] = function(*(shape[here] for shape in shapes_), _special().ndtr(-np.abs(score[here])))
    return found


@lru_cache(32)
def _spline(quantile: Callable[..., Any], shapes: tuple[float, ...]) -> Any:
    """The logarithm of a quantile as a function of the score, or None if no spline holds it closely enough."""
    from scipy.interpolate import PPoly, make_interp_spline

    with np.errstate(all="ignore"):
        logarithms = np.log(quantile(*shapes, TABLE))
    if not np.isfinite(logarithms).all():
        return None
    spline = PPoly.from_spline(make_interp_spline(TABLE[::2], logarithms[::2], k=5))
    return spline if np.abs(spline(TABLE[1::2]) - logarithms[1::2]).max() < TABLE_ERROR else None


def _from_a_table(quantile: Callable[..., Any], score: Any, *shapes: Any) -> Any:
    """A quantile with no closed form takes microseconds to invert, so one with fixed shapes is interpolated."""
    if np.size(score) == 1 or any(map(np.ndim, shapes)) or not (spline := _spline(quantile, tuple(map(float, shapes)))):
        return quantile(*shapes, score)
    found = np.exp(spline(np.clip(score, *TABLE[[0, -1]])))
    is_beyond = np.abs(score) > TABLE[-1]
    found[is_beyond] = quantile(*shapes, score[is_beyond])
    return found


def _standard_gamma(shape: Any, score: Any) -> Any:
    return np.where(shape == 0, 0.0, _by_tail(_special().gammaincinv, _special().gammainccinv, score, shape))


def _gamma(shape: Any, scale: Any, score: Any) -> Any:
    return scale * _from_a_table(_standard_gamma, score, shape)


def _beta(a: Any, b: Any, score: Any) -> Any:
    return np.minimum(_from_a_table(_inverted_beta, score, a, b), 1)


def _inverted_beta(a: Any, b: Any, score: Any) -> Any:
    found = _by_tail(_special().betaincinv, _special().betainccinv, score, a, b)
    found = np.where(np.isnan(found), 1.0 * (np.asarray(score) > 0), found)  # SciPy gives up very far out in a tail.
    return np.where(a == 0, 0.0, np.where(b == 0, 1.0, found))


class Distribution(NamedTuple):
    """`quantile` takes the `arguments` and then a score.

    `widths` takes the arguments. None of its values may be negative, and the draw is certain if one is 0.
    `rule` states that for users. `is_bounded` says so of the lower and of the upper end.
    """

    arguments: tuple[str, ...]
    quantile: Callable[..., Any]
    widths: Callable[..., tuple[Any, ...]]
    rule: str
    is_bounded: tuple[bool, bool]

    def value(self, *arguments: Any) -> Any:
        """The quantile, which is NaN where a width is negative."""
        return np.where(self.is_negative(*arguments[:-1]), np.nan, self.quantile(*arguments))

    def is_negative(self, *arguments: Any) -> Any:
        return np.any(np.broadcast_arrays(*(np.less(width, 0) for width in self.widths(*arguments))), axis=0)


DISTRIBUTIONS = {
    "normal": Distribution(("mean", "std"), _normal, lambda _, std: (std,), "std is 0 or more", (False, False)),
    "uniform": Distribution(
        ("low", "high"), _uniform, lambda low, high: (high - low,), "low is at most high", (True, True)
    ),
    "exponential": Distribution(("mean",), _exponential, lambda mean: (mean,), "mean is 0 or more", (True, False)),
    "lognormal": Distribution(
        ("mu", "sigma"), _lognormal, lambda _, sigma: (sigma,), "sigma is 0 or more", (False, False)
    ),
    "gamma": Distribution(("shape", "scale"), _gamma, lambda *both: both, "both are 0 or more", (True, False)),
    "beta": Distribution(("a", "b"), _beta, lambda *both: both, "both are 0 or more", (True, True)),
}
