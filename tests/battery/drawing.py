"""Random parameters and units, and the answers' shape: each figure's path, its value and the scale of its error."""

import numpy as np

import fpdolfinx as fp


def between(random, low, high):
    """Evenly in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def units(random):
    """A length L and a rate k."""
    return between(random, 1e-4, 1e4), between(random, 1e-3, 1e3)


def line(drift, noise, parameters, **more):
    return fp.Model(["x"], [fp.Region("all", [drift], [noise])], parameters=parameters, **more)


def plane(drift, noise, parameters, **more):
    return fp.Model(["x", "v"], [fp.Region("all", drift, noise)], parameters=parameters, **more)


def moments(mean, std, name="x"):
    return {f"mean.{name}": (mean, std), f"std.{name}": (std, std)}


def relative(value):
    return value, np.abs(value)


def weighed(logarithm, x):
    """The mean and the standard deviation of a density, from its logarithm on a fine even grid."""
    weights = np.exp(logarithm - logarithm.max())
    mean = np.average(x, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))
