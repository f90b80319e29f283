"""Makes rough rows of transition weights into true probabilities with the right mean and covariance."""

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.questions.chain.states import States

# By dimension: weights below this share of a row's largest are dropped, to keep the matrix sparse. A line can afford
# to keep the rare long steps, by which paths cross a barrier.
FAINT = {1: 1e-10, 2: 3e-4}
RIPPLES = {1: 30.0, 2: 6.0}  # The standard deviations beyond which a rough row holds little but ripples.
GAUSSIAN = 10.0  # A Gaussian with this many times that weight is mixed in, so that a ragged row can still be tilted.


def _fitted(logarithm: Array, features: Array, ridge: Array) -> tuple[Array, Array]:
    """Weights whose features have a mean near 0, and their tilt, by Newton's method. `ridge` holds the tilt back."""

    def weigh(tilt: Array) -> tuple[Array, Array]:
        exponent = logarithm + (features @ tilt[..., None])[..., 0]
        peak = exponent.max(axis=1)
        weights = np.exp(exponent - peak[:, None])
        return weights / weights.sum(axis=1, keepdims=True), peak + np.log(weights.sum(axis=1)) + tilt**2 @ ridge / 2

    tilt, reach = np.zeros((len(features), len(ridge))), np.ones((len(features), 1))
    weights, objective = weigh(tilt)
    for _ in range(25):
        miss = (weights[:, None] @ features)[:, 0]
        if np.abs(miss + ridge * tilt).max() < 1e-6:
            break
        curvature = np.swapaxes(features * weights[..., None], 1, 2) @ features - miss[:, None] * miss[..., None]
        trial = tilt - reach * np.linalg.solve(curvature + np.diag(ridge), (miss + ridge * tilt)[..., None])[..., 0]
        tried, value = weigh(trial)
        better = value <= objective + 1e-12
        tilt[better], weights[better], objective[better] = trial[better], tried[better], value[better]
        reach = np.where(better[:, None], np.minimum(3 * reach, 1), reach / 5)
    return weights, tilt


def tilted(rough: Array, states: States, rows: slice, mean: Array, covariance: Array) -> sparse.csr_array:
    """The nearest rows, in relative entropy, that have these moments, or come as near as the grid allows.

    They are the clipped rows times the exponential of a quadratic.
    """
    dimension = mean.shape[1]
    first, second = np.triu_indices(dimension)
    unit = np.sqrt(np.maximum(np.einsum("rii->ri", covariance), (0.5 * states.spacing[rows]) ** 2))
    distance = sum(((states.xi[:, i] - mean[:, i, None]) / unit[:, i, None]) ** 2 for i in range(dimension))
    nearby = np.exp(-(distance - np.min(distance, axis=1, keepdims=True)) / 3)
    prior = (
        np.maximum(rough, 0)
        / (rough.max(axis=1, keepdims=True) + TINY)
        / (1 + (distance / RIPPLES[dimension] ** 2) ** 4)
        + GAUSSIAN * FAINT[dimension] * nearby
    )
    prior[prior < FAINT[dimension] * prior.max(axis=1, keepdims=True)] = 0
    columns = np.argsort(prior == 0, axis=1, kind="stable")[:, : np.count_nonzero(prior, axis=1).max()]
    with np.errstate(divide="ignore"):
        logarithm = np.log(np.take_along_axis(prior, columns, axis=1))
    offset = (states.xi[columns] - mean[:, None]) / unit[:, None]
    wanted = covariance[:, first, second] / (unit[:, first] * unit[:, second])
    features = np.concatenate([offset, offset[..., first] * offset[..., second] - wanted[:, None]], axis=2)
    weights, tilt = _fitted(logarithm, features, np.repeat([1e-5, 1e-3], [dimension, len(first)]))
    # At the rim the mean may lie off the states. Forcing it would pin the row to one state, which then hoards.
    if (strained := np.abs(tilt[:, :dimension]).max(axis=1) > 20).any():
        weights[strained] = _fitted(logarithm[strained], features[strained], np.full(features.shape[2], 1.0))[0]
    weights[weights < 1e-6 * FAINT[dimension]] = 0
    pointers = np.arange(len(mean) + 1) * columns.shape[1]
    matrix = sparse.csr_array(
        ((weights / weights.sum(axis=1, keepdims=True)).ravel(), columns.ravel(), pointers), rough.shape
    )
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
