import numpy as np
import pytest
from scipy import stats

from fpdolfinx.montecarlo.normals import fill, generators


@pytest.fixture(scope="module")
def normals():
    out = np.empty((300_000, 64), np.float32)
    fill(generators(1, 0), out)
    return out.astype(float)


def test_moments(normals):
    power = np.ones(normals.shape)
    for order in range(1, 7):
        power *= normals
        variance = stats.norm.moment(2 * order) - stats.norm.moment(order) ** 2
        assert abs(power.mean() - stats.norm.moment(order)) < 4 * np.sqrt(variance / normals.size)


@pytest.mark.parametrize("level", [-4.5, -3, -1, 0.3, 2, 3.5, 4.5])
def test_tails(normals, level):
    expected = normals.size * stats.norm.sf(abs(level))
    assert abs(np.count_nonzero(normals / level > 1) - expected) < 4 * np.sqrt(expected)


def test_steps_paths_and_the_two_of_a_pair_are_independent(normals):
    for a, b in ((normals[1:], normals[:-1]), (normals[:, 1:], normals[:, :-1]), np.split(normals, 2)):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)
        assert abs(np.mean((a**2 - 1) * (b**2 - 1))) < 8 / np.sqrt(a.size)
