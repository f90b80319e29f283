import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp


@pytest.mark.parametrize("lag", [0.02, 0.5, 3])
def test_a_relaxing_point_has_its_timescales(lag):
    chain = fp.chain(line("-x"), lag=lag)
    assert chain.timescales[:2] == pytest.approx([1, 0.5], rel=2e-2)
    assert abs(chain.std["x"] / np.sqrt(0.5) - 1) <= chain.error < 2e-3


def test_quiet_standing_is_a_true_chain_with_the_right_autocorrelation():
    chain = fp.chain("postural", lag=0.5, states=2000)
    matrix, theta = chain.transition, chain.points[:, 0]
    assert matrix.shape == (chain.states,) * 2
    assert chain.states <= 2000
    assert matrix.data.min() >= 0
    assert np.abs(matrix.sum(axis=1) - 1).max() < 1e-12
    weights = np.full(chain.states, 1 / chain.states)
    for _ in range(400):
        weights = weights @ matrix
    carried, found = theta, []
    for _ in range(40):
        carried = matrix @ carried
        found.append((weights * theta) @ carried / (weights @ theta**2))
    assert np.sqrt(weights @ theta**2) == pytest.approx(0.00726207, rel=5e-3)
    assert np.array(found)[[0, 1, 3, 9, 19, 39]] == pytest.approx(
        [0.97910, 0.92519, 0.77046, 0.41938, 0.19731, 0.04245], abs=0.01
    )


@pytest.mark.parametrize("states", [150, 230, 310])
def test_no_state_at_the_rim_hoards_probability(states):
    """The flow carries the rim's corners off the grid, where no row can follow."""
    chain = fp.chain("oscillator", lag=0.5, states=states)
    assert chain.transition.diagonal().max() < 0.5
    assert chain.timescales[0] == pytest.approx(4, rel=0.15)


def test_it_fails_only_past_a_tolerance_that_was_given():
    assert fp.chain("oscillator", lag=0.1, states=12).error > 0.01
    with pytest.raises(fp.NotConverged, match="`states`"):
        fp.chain("oscillator", lag=0.1, states=12, tol=0.01)


def test_value_iteration_on_the_actions_finds_the_best_cost():
    chain = fp.chain("thruster", lag=0.02, states=300)
    value = np.zeros(chain.states)
    for _ in range(3000):
        improved = (chain.costs + np.column_stack([matrix @ value for matrix in chain.transitions.values()])).min(
            axis=1
        )
        gain, value = improved.min(), improved - improved.min()
    assert gain / chain.lag == pytest.approx(1.1648264, rel=0.02)
