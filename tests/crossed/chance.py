"""Random draws for the systems, as formulas, and other ways to write the same draw."""

import re

import numpy as np

_OTHER_WAYS = {
    "normal": "({0} - {1}*normal(0, 1))",
    "uniform": "({1} - ({1} - {0})*beta(1, 1))",
    "exponential": "gamma(1, {0})",
    "lognormal": "exp(normal({0}, {1}))",
    "gamma": "({1}*gamma({0}, 1))",
    "beta": "(1 - beta({1}, {0}))",
}


def _one_of(random, formulas):
    return formulas[random.integers(len(formulas))]


def positive(random):
    """A draw with a mean of about a half, and no upper end."""
    mean = round(random.uniform(0.35, 0.6), 2)
    shape = int(random.integers(2, 5))
    return _one_of(
        random,
        [f"exponential({mean})", f"gamma({shape}, {mean / shape:.3f})", f"lognormal({np.log(mean):.2f}, 0.4)"],
    )


def share(random, *, may_clip=True):
    """A draw between 0 and 1. One that is clipped to that range has an atom."""
    a, b = random.uniform(1, 4, 2).round(1)
    formulas = ["uniform(0, 1)", f"beta({a}, {b})"]
    if may_clip:
        formulas += [f"min({positive(random)}, 1)", "min(max(normal(0.5, 0.3), 0), 1)"]
    return _one_of(random, formulas)


def delay(random):
    """A draw of a time, and 64 equally likely values of it."""
    levels = (np.arange(64) + 0.5) / 64
    size = round(random.uniform(0.1, 0.3), 2)
    return _one_of(
        random,
        [(f"uniform({size}, {2 * size})", size * (1 + levels)), (f"exponential({size})", -size * np.log(levels))],
    )


def written_otherwise(formula):
    """The same distributions, by other draws. Their arguments must be numbers."""
    pattern = rf"\b({'|'.join(_OTHER_WAYS)})\(([^()]*)\)"
    return re.sub(pattern, lambda match: _OTHER_WAYS[match[1]].format(*match[2].split(", ")), formula)
