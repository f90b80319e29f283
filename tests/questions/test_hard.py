"""Problems that once went wrong, beside the battery's families."""

import numpy as np
import pytest
from helpers import line, plane
from scipy import stats
from scipy.integrate import quad
from scipy.special import erfcx

import fpdolfinx as fp


def test_a_tail_is_relatively_accurate_in_a_plane():
    result = fp.stationary("oscillator", tail="x > 6.4", tol=1e-3)
    assert result.tail["x > 6.4"] == pytest.approx(stats.norm.sf(8), rel=1e-3, abs=0)


def test_a_rare_passage_has_its_closed_form():
    exact = np.sqrt(np.pi) * quad(lambda u: erfcx(-u), 0, 7)[0]
    assert fp.passage(line("-x"), start=0, until="x > 7").mean_time == pytest.approx(exact, rel=1e-3)


def test_the_density_is_held_to_its_own_tolerance():
    result, x = fp.stationary(line("-x^3"), density_tol=1e-7), np.linspace(-4, 4, 4001)
    exact = np.exp(-(x**4) / 2) / quad(lambda u: np.exp(-(u**4) / 2), -9, 9)[0]
    assert np.trapezoid(np.abs(result.density(x[:, None]) - exact), x) < result.density_error < 1e-7


def test_a_simulation_at_a_wall_without_noise_reports_a_small_bias():
    result = fp.simulate(line("0.04 - x", "0.5*sqrt(x)", domain={"x": [0, "inf"]}))
    assert abs(result.mean["x"] - 0.04) < 4 * result.stderr["mean"]["x"] + result.bias["mean"]["x"]


def test_a_small_target_is_meshed():
    model = plane(["-x", "-v"], [1, 1])
    exact = quad(lambda r: 1 / r, 0.01, 1)[0]  # The mean time solves T' = 1/r.
    assert fp.passage(model, start=[1, 0], until="x^2 + v^2 < 0.01^2").mean_time == pytest.approx(exact, rel=1e-3)


def test_paths_that_creep_along_a_line_are_not_taken_for_wells():
    result = fp.stationary(fp.load("postural", a=-0.1), verify=True)
    assert result.agrees


def test_the_spectrum_of_a_position_holds_to_high_frequencies():
    f = np.array([0, 0.15, 10, 1000])
    exact = 2 * 0.8**2 / np.abs(1 - (2 * np.pi * f) ** 2 + 1j * np.pi * f) ** 2
    assert fp.spectrum("oscillator", frequencies=f, lags=1).psd == pytest.approx(exact, rel=1e-3, abs=0)
