"""Makes rough rows of transition weights into true probabilities with the right mean and covariance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.questions.chain.states import States

# By dimension: weights below this share of a row's largest are dropped, to keep the matrix sparse. A line can afford
# to keep the rare long steps, by which paths cross a barrier.
FAINT = {1: 1e-10, 2: 3e-4}
RIPPLES = {1: 30.0, 2: 6.0}  # The standard deviations beyond which a rough row holds little but ripples.
GAUSSIAN = 10.0  # A Gaussian with this many times that weight is mixed in, so that a ragged row can still be tilted.
MOST_STEPS = 25  # Of Newton's method. Only rows at the rim need over six.
SETTLED = 1e-6  # A row is left alone once its moments are this near those wanted, in its own spreads.


def _fitted(logarithm: Array, features: Array, ridge: Array) -> tuple[Array, Array]:
    """Weights whose features have a mean near 0, and their tilt, by Newton's method. `ridge` holds the tilt back.

    The features are by row, feature and column.
    """

    def weigh(rows: Array | slice, tilt: Array) -> tuple[Array, Array]:
        exponent = logarithm[rows] + (tilt[:, None] @ features[rows])[:, 0]
        peak = exponent.max(axis=1)
        weights = np.exp(exponent - peak[:, None])
        total = weights.sum(axis=1)
        return weights / total[:, None], peak + np.log(total) + tilt**2 @ ridge / 2

    tilt = np.zeros((len(features), len(ridge)))
    reach = np.ones((len(features), 1))
    weights, objective = weigh(slice(None), tilt)
    unsettled = np.arange(len(features))
    for _ in range(MOST_STEPS):
        own = features[unsettled]
        weighted = own * weights[unsettled, None]
        miss = weighted.sum(axis=2)
        slope = miss + ridge * tilt[unsettled]
        if not (is_off := np.abs(slope).max(axis=1) >= SETTLED).any():
            break
        curvature = weighted @ np.swapaxes(own, 1, 2) - miss[:, None] * miss[..., None] + np.diag(ridge)
        unsettled = unsettled[is_off]
        trial = tilt[unsettled] - reach[unsettled] * np.linalg.solve(curvature, slope[..., None])[is_off, :, 0]
        tried, value = weigh(unsettled, trial)
        is_better = value <= objective[unsettled] + 1e-12
        better = unsettled[is_better]
        tilt[better] = trial[is_better]
        weights[better] = tried[is_better]
        objective[better] = value[is_better]
        reach[unsettled] = np.where(is_better[:, None], np.minimum(3 * reach[unsettled], 1), reach[unsettled] / 5)
    return weights, tilt


class Wanted(NamedTuple):
    """By row: the mean and covariance; and for some modes, the chance of each and its part of the offset from the mean.

    Where paths `may_jump`, a row's far weights are no ripples.
    """

    mean: Array
    covariance: Array
    chances: Array
    shifts: Array
    may_jump: bool


def _features(states: States, columns: Array, wanted: Wanted, rows: slice, unit: Array) -> tuple[Array, Array]:
    """Functions of the next state whose means should be 0, and how loosely each is held."""
    mean = wanted.mean[rows]
    covariance = wanted.covariance[rows]
    dimension = unit.shape[1]
    apart = [states.apart(states.xi[columns, i], mean[:, i, None], i) for i in range(dimension)]
    offsets = [offset / unit[:, i, None] for i, (offset, _) in enumerate(apart)]
    features = [*offsets]
    for i, j in zip(*np.triu_indices(dimension), strict=True):
        product = apart[i][1] if i == j else apart[i][0] * apart[j][0]
        features.append((product - covariance[:, i, j, None]) / (unit[:, i] * unit[:, j])[:, None])
    ridge = [1e-5] * dimension + [1e-3] * (len(features) - dimension)
    for mode, chance in enumerate(wanted.chances[rows].T[..., None]):
        inside = states.mode[columns] == mode
        size = np.sqrt(chance * (1 - chance)) + 1e-3
        features.append((inside - chance) / size)
        features += [
            inside * offsets[i] - (wanted.shifts[rows, mode, i] / unit[:, i])[:, None] for i in range(dimension)
        ]
        ridge += [1e-5] + [1e-3] * dimension
    return np.stack(features, axis=1), np.array(ridge)


def tilted(rough: Array, states: States, rows: slice, wanted: Wanted) -> sparse.csr_array:
    """The nearest rows, in relative entropy, that have the wanted moments, or come as near as the grid allows.

    They are the clipped rows times the exponential of a quadratic.
    """
    mean = wanted.mean[rows]
    dimension = wanted.mean.shape[1]
    unit = np.sqrt(np.maximum(np.einsum("rii->ri", wanted.covariance[rows]), (0.5 * states.spacing[rows]) ** 2))
    xi, centre, size = (each.astype(np.float32) for each in (states.xi, mean, unit))  # Enough for a prior.
    distance = sum(states.apart(xi[:, i], centre[:, i, None], i)[1] / size[:, i, None] ** 2 for i in range(dimension))
    nearby = np.exp(np.maximum(np.min(distance, axis=1, keepdims=True) - distance, -150) / 3)
    prior = np.maximum(rough, 0) / (rough.max(axis=1, keepdims=True) + TINY)
    if not wanted.may_jump:
        prior /= 1 + np.square(np.square(np.minimum(distance / RIPPLES[dimension] ** 2, 1e9)))
    prior += GAUSSIAN * FAINT[dimension] * nearby
    prior[prior < FAINT[dimension] * prior.max(axis=1, keepdims=True)] = 0
    columns = np.argsort(prior == 0, axis=1, kind="stable")[:, : np.count_nonzero(prior, axis=1).max()]
    with np.errstate(divide="ignore"):
        logarithm = np.log(np.take_along_axis(prior, columns, axis=1))
    features, ridge = _features(states, columns, wanted, rows, unit)
    weights, tilt = _fitted(logarithm, features, ridge)
    # At the rim the mean may lie off the states. Forcing it would pin the row to one state, which then hoards.
    if (strained := np.abs(tilt[:, :dimension]).max(axis=1) > 20).any():
        weights[strained] = _fitted(logarithm[strained], features[strained], np.full(features.shape[1], 1.0))[0]
    weights[weights < 1e-6 * FAINT[dimension]] = 0
    pointers = np.arange(len(mean) + 1) * columns.shape[1]
    matrix = sparse.csr_array(
        ((weights / weights.sum(axis=1, keepdims=True)).ravel(), columns.ravel(), pointers), rough.shape
    )
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
