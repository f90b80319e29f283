import numpy as np
import pytest
from scipy import sparse

from fpdolfinx.linalg.anderson import Anderson, unchanged

SLOW = np.diag([0.999, -0.99, 0.95, *np.full(17, 0.1)])
SOURCE = np.random.default_rng(0).standard_normal(20)


def search(matrix, first, steps):
    anderson = Anderson(first, sparse.eye_array(20))
    vector = np.zeros(20)
    change = SOURCE
    for _ in range(steps):
        move = anderson(change)
        vector = vector + move
        later = matrix @ vector + SOURCE - vector
        anderson.learn(move, later - change)
        change = later
    return anderson, np.abs(vector - np.linalg.solve(np.eye(20) - matrix, SOURCE)).max()


def test_each_slow_mode_costs_about_one_step():
    assert search(SLOW, unchanged, 6)[1] == pytest.approx(0, abs=1e-6)


def test_what_was_learnt_of_one_map_speeds_up_the_search_for_a_nearby_one():
    nearby = np.eye(20) - 1.01 * (np.eye(20) - SLOW)
    learnt = search(SLOW, unchanged, 5)[0]
    assert search(nearby, learnt, 2)[1] < 1e-6 * search(nearby, unchanged, 2)[1]
