"""Random draws for one path, from its own generator. Each has the name and the arguments that it has in a model."""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.montecarlo import normals
from fpdolfinx.montecarlo.compiling import compiled


@compiled
def uniform(state: Array, lane: int, low: float, high: float) -> float:
    return float(min(low + (high - low) * normals.uniform(state, lane), high))


@compiled
def exponential(state: Array, lane: int, mean: float) -> float:
    return float(-mean * np.log(normals.uniform(state, lane)))


@compiled
def normal(state: Array, lane: int, mean: float, std: float) -> float:
    """By the Box-Muller transform."""
    radius = np.sqrt(exponential(state, lane, 2.0))
    return float(mean + std * radius * np.cos(2 * np.pi * normals.uniform(state, lane)))


@compiled
def lognormal(state: Array, lane: int, mu: float, sigma: float) -> float:
    return float(np.exp(normal(state, lane, mu, sigma)))


@compiled
def _log_of_gamma(state: Array, lane: int, shape: float) -> float:
    """By the method of Marsaglia and Tsang (2000). For a small shape the number itself would often underflow."""
    if not 0 < shape < np.inf:
        return float(np.log(shape))
    d = shape + (shape < 1) - 1 / 3
    while True:
        z = normal(state, lane, 0.0, 1.0)
        step = z / np.sqrt(9 * d)
        if step <= -1:
            continue
        log_cube = 3 * np.log1p(step)
        if np.log(normals.uniform(state, lane)) < z * z / 2 + d * (log_cube - np.expm1(log_cube)):
            return float(np.log(d) + log_cube - (exponential(state, lane, 1 / shape) if shape < 1 else 0.0))


@compiled
def gamma(state: Array, lane: int, shape: float, scale: float) -> float:
    return float(scale * np.exp(_log_of_gamma(state, lane, shape)))


@compiled
def beta(state: Array, lane: int, a: float, b: float) -> float:
    if a == 0:
        return 0.0
    return float(1 / (1 + np.exp(_log_of_gamma(state, lane, b) - _log_of_gamma(state, lane, a))))


@compiled
def touching(state: Array, lane: int, start: float, end: float, variance: float) -> float:
    """The share s of its time at which a Brownian bridge first touches 0, given that it does. No model names this.

    s/(1 - s) is inverse Gaussian, with the mean start/|end| and the shape start²/variance. It is drawn by the method of
    Michael, Schucany and Haas (1976), written so that it also holds with no variance, or an end at 0.
    """
    if not start > 0:
        return 0.0
    end = abs(end)
    blur = normal(state, lane, 0.0, 1.0) ** 2 * variance / (2 * start) if variance > 0 else 0.0
    root = end + blur + np.sqrt(blur * (blur + 2 * end))
    if normals.uniform(state, lane) * (root + end) > root:
        root = end * end / root
    return float(start / (start + root))
