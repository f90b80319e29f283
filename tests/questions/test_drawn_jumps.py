"""Jumps and resets with random draws, against closed forms."""

import numpy as np
import pytest
from helpers import line, plane
from scipy import stats
from scipy.linalg import solve_continuous_lyapunov

import fpdolfinx as fp

POSITIVE = {"x": [0, np.inf]}


def kicked(to, noise=0.5, rate=1, **more):
    return line("-x", noise, jumps=[fp.Jump("kick", rate=rate, to=[to])], **more)


def assert_moments(result, mean, variance, name="x", tol=1e-4):
    """They are right to the tolerance, and within three error estimates."""
    std = np.sqrt(variance)
    miss = np.abs([(np.array(result.mean[name]) - mean) / std, np.array(result.std[name]) / std - 1]).max()
    assert miss < min(tol, 3 * result.error)


@pytest.mark.parametrize(
    ("size", "first", "second"),
    [
        ("normal(0.3, 0.7)", 0.3, 0.58),
        ("uniform(-1, 2)", 0.5, 1.0),
        ("exponential(2)", 2, 8),
        ("lognormal(0, 0.5)", np.exp(0.125), np.exp(0.5)),
        ("gamma(0.4, 2)", 0.8, 2.24),
        ("beta(2, 3)", 0.4, 0.2),
        ("exponential(1) - exponential(0.5)", 0.5, 1.5),
        ("normal(0, exponential(0.5))", 0, 0.5),
        ("uniform(0, 1)*uniform(0, 2) + normal(0, 0.1)", 0.5, 4 / 9 + 0.01),
        ("2*(uniform(0, 1) < 0.3) - 1", -0.4, 1),
        ("normal(1, 0.001)", 1, 1 + 1e-6),
    ],
)
def test_shot_noise_has_campbells_moments(size, first, second):
    assert_moments(fp.stationary(kicked(f"x + {size}")), first, (0.25 + second) / 2)


def test_rare_and_large_jumps_are_not_missed():
    assert_moments(fp.stationary(kicked("x + normal(0, 100)", rate=1e-4)), 0, (0.25 + 1) / 2)


def test_storms_give_a_gamma_density_with_its_far_tail():
    result = fp.stationary(kicked("x + exponential(1)", 0, 3, domain=POSITIVE), tail="x > 40")
    assert result.tail["x > 40"] == pytest.approx(stats.gamma(3).sf(40), rel=1e-4)
    assert result.density([[1.0], [4.0]]) == pytest.approx(stats.gamma(3).pdf([1, 4]), rel=2e-3)


def test_a_density_that_is_infinite_at_a_wall_has_its_moments():
    assert_moments(fp.stationary(kicked("x + exponential(1)", 0, 0.4, domain=POSITIVE)), 0.4, 0.4)


def test_growth_with_random_collapses_has_a_gamma_density():
    model = line(1, 0, domain=POSITIVE, jumps=[fp.Jump("collapse", rate=1, to=["x*uniform(0, 1)"])])
    assert_moments(fp.stationary(model), 2, 2)


def test_jumps_with_a_power_tail_leave_the_moments_unsettled():
    with pytest.raises(fp.NotConverged, match="infinite"):
        fp.stationary(kicked("x + exp(exponential(0.6))"))


def test_a_reset_to_a_random_place_fires_at_the_rate_of_its_renewal_process():
    wall = fp.Boundary("spike", at="x = 1", kind="reset", to=["uniform(-0.5, 0.9)"])
    for noise in (0, 0.7):
        result = fp.stationary(line(2, noise, domain={"x": [-np.inf, 1]}, boundaries=[wall]))
        assert result.rate["spike"] == pytest.approx(2 / 0.8, rel=1e-4)


def test_a_guard_that_can_land_within_itself_fires_again():
    result = fp.stationary(line(1, 0.5, jumps=[fp.Jump("spike", when="x > 1", to=["normal(0, 1)"])]))
    assert result.rate["spike"] == pytest.approx(1 / (stats.norm.cdf(1) + stats.norm.pdf(1)), rel=1e-4)


def test_a_random_jump_can_set_off_a_guard():
    """Each spike takes 1 off, so the spikes carry away all that the drift and the inputs bring."""
    jumps = [fp.Jump("input", rate=2, to=["x + exponential(0.3)"]), fp.Jump("spike", when="x > 1", to=["x - 1"])]
    assert fp.stationary(line(0.5, 0.3, jumps=jumps)).rate["spike"] == pytest.approx(1.1, rel=1e-4)


def test_random_turns_add_to_the_current_of_an_angle():
    jumps = [fp.Jump("turn", rate=2, to=["x + normal(0.4, 3)"])]
    result = fp.stationary(line(0.5, 0.3, domain={"x": [0, 2]}, periodic=["x"], jumps=jumps))
    assert result.current["x"] == pytest.approx(1.3, rel=1e-4)


def test_random_doses_at_set_times_add_their_variance():
    model = line("-x", 0.5, jumps=[fp.Jump("dose", times=[1], to=["x + gamma(4, 0.25)"])])
    result = fp.evolve(model, start=[0], spread=np.sqrt(0.125), times=[1, 2])
    assert_moments(result, np.exp([0, -1]), 0.125 + 0.25 * np.exp([0, -2]), tol=1e-3)


def test_random_doses_in_every_period_settle_into_a_cycle():
    model = line("-x", 0.5, period=1, jumps=[fp.Jump("dose", times=[0.5], to=["x + gamma(4, 0.25)"])])
    within = (1 + np.exp(-1)) / (2 * (1 - np.exp(-1))) - 1
    assert_moments(fp.stationary(model), 1, 0.125 + 0.125 + within, tol=1e-3)


def test_jumps_whose_size_and_rate_vary_in_time_are_followed():
    model = kicked("x + exponential(1 + t)", rate="1/(1 + t)")
    result = fp.evolve(model, start=[0], spread=np.sqrt(0.125), times=[1])
    assert_moments(result, 1 - np.exp(-1), 0.125 + 1.5 - 0.5 * np.exp(-2), tol=1e-3)


def test_shot_noise_has_a_lorentzian_spectrum_and_a_chain():
    model = kicked("x + exponential(1)")
    f = np.array([0.0, 0.1, 1])
    assert fp.spectrum(model, frequencies=f).psd == pytest.approx(4.5 / (1 + (2 * np.pi * f) ** 2), rel=1e-3)
    assert fp.chain(model, lag=0.3, states=200).timescales[:2] == pytest.approx([1, 0.5], rel=1e-2)


def test_derivatives_follow_the_shape_of_a_draw():
    model = kicked("x + gamma(shape, 0.5)", parameters={"shape": 2})
    assert fp.stationary(model, sensitivity="shape").sensitivity["shape"]["mean"]["x"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("to", "kicks"),
    [(["x", "v + uniform(-1, 1)"], [0, 1 / 3]), (["x + normal(0, 0.5)", "v + normal(0, 0.7)"], [0.25, 0.49])],
)
def test_knocks_in_a_plane_give_lyapunovs_covariance(to, kicks):
    result = fp.stationary(plane(["v", "-x - v"], [0, 0.5], jumps=[fp.Jump("knock", rate=1, to=to)]), tol=1e-3)
    covariance = solve_continuous_lyapunov([[0, 1], [-1, -1]], -np.diag(np.add(kicks, [0, 0.25])))
    assert_moments(result, 0, covariance[0, 0], tol=1e-3)


def test_a_wall_that_gives_paths_a_thermal_speed_keeps_gibbs_density():
    wall = fp.Boundary("wall", at="x = 0", kind="reset", to=["x", "sqrt(2*exponential(1))"])
    result = fp.stationary(plane(["v", "-x - v"], [0, np.sqrt(2)], domain=POSITIVE, boundaries=[wall]), tol=1e-3)
    assert_moments(result, np.sqrt(2 / np.pi), 1 - 2 / np.pi, tol=1e-3)
    assert result.rate["wall"] == pytest.approx(1 / np.pi, rel=1e-3)


def test_a_start_that_lies_partly_within_a_guard_keeps_the_share_of_each_part():
    model = line(0, 0.01, jumps=[fp.Jump("back", when="x > 100", to=["uniform(20, 40)"])])
    result = fp.evolve(model, start=[100], spread=10, times=[1e-3])
    assert result.mean["x"] == pytest.approx([(100 - 10 * np.sqrt(2 / np.pi) + 30) / 2], abs=0.05)
