"""The shipped models with random draws, against their textbooks' formulas."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

import fpdolfinx as fp


def test_the_queue_follows_pollaczek_and_khinchine():
    result = fp.stationary("queue")
    assert result.stuck["idle"] == pytest.approx(0.4, abs=3 * result.error)
    assert result.mean["work"] == pytest.approx(1.5, abs=3 * result.error * result.std["work"])
    assert result.std["work"] == pytest.approx(np.sqrt(5.25), rel=3 * result.error)


def test_the_reservoir_balances_its_level_crossings():
    """The density is 0.8 exp(-0.2 level) times the probability of being empty."""
    result = fp.stationary("reservoir")
    empty = 1 / (5 - 4 / np.e)
    assert result.stuck["empty"] == pytest.approx(empty, abs=3 * result.error)
    assert result.mean["level"] == pytest.approx(
        20 * empty * (1 - 2 / np.e), abs=3 * result.error * result.std["level"]
    )
    assert result.density([[2.0]]) == pytest.approx(0.8 * empty * np.exp(-0.4), rel=1e-3)


def test_the_insurer_follows_cramer_and_lundberg():
    result = fp.passage("insurer", start=4, given_exit=True)
    assert result.probability["ruin"] == pytest.approx(2 / 3 * np.exp(-4 / 3), rel=3 * result.error)


def test_ratcliffs_choices_average_those_of_each_drift():
    result = fp.passage("ratcliff", start=0)
    upper = quad(lambda v: norm.pdf(v, 0.8) * expit(1.6 * v), -10, 10)[0]
    assert result.probability["upper"] == pytest.approx(upper, abs=3 * result.error)


def test_a_busy_period_that_has_lasted_ends_at_the_relaxation_rate():
    """For one server with exponential jobs, that is (1 - √load)²."""
    arrival = fp.Jump("arrival", rate=0.5, to=["work + exponential(1)"])
    idle = fp.Boundary("idle", "work = 0", "absorb")
    busy = fp.Model(
        ["work"], [fp.Region("all", [-1], [0])], domain={"work": [0, "inf"]}, boundaries=[idle], jumps=[arrival]
    )
    result = fp.stationary(busy, quasi=True)
    assert result.decay_rate == pytest.approx((1 - np.sqrt(0.5)) ** 2, rel=3 * result.error)
