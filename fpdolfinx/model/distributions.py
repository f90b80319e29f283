"""The distributions that a draw can have. Each draw is an increasing function of a standard normal score.

One variable then serves sampling and quadrature alike, and both tails keep their relative accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array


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


def _gamma(shape: Any, scale: Any, score: Any) -> Any:
    standard = _by_tail(_special().gammaincinv, _special().gammainccinv, score, shape)
    return scale * np.where(shape == 0, 0.0, standard)


def _beta(a: Any, b: Any, score: Any) -> Any:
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
