"""Coefficients and sides that vary. The battery has forced linear systems at random parameters."""

import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp


def test_a_brief_pulse_is_not_stepped_over_and_mass_is_kept():
    model = line("-x + 1000*(3 < t < 3.001)")
    result = fp.evolve(model, start=0, spread=0.5**0.5, times=[2.9, 4])
    assert result.mean["x"] == pytest.approx([0, 1000 * np.exp(-1) * np.expm1(1e-3)], abs=1e-3)
    assert result.mass == pytest.approx([1, 1], abs=1e-10)


def test_a_sweep_over_the_frequency_gives_gain_and_phase():
    model = line("-x + cos(w*t)", parameters={"w": 1}, period="2*pi/w")
    result, w = fp.sweep(model, vary="w=0.5,3", expect=["2*x*cos(w*t)", "2*x*sin(w*t)"]), np.array([0.5, 3])
    cosine, sine = np.array([*result.expect.values()])
    assert cosine - 1j * sine == pytest.approx(1 / (1 + 1j * w), abs=1e-3)


def test_a_wall_that_moves_steadily_is_a_drift():
    wall = fp.Boundary("wall", "x = 1 - t", "absorb")
    result = fp.passage(line(1, domain={"x": ["-inf", "1 - t"]}, boundaries=[wall]), start=0, times=[0.2, 0.5, 1])
    t = np.array(result.times)
    assert result.flux["wall"] == pytest.approx(
        np.exp(-((1 - 2 * t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3), abs=2e-3
    )
    assert result.mean_time == pytest.approx(0.5, rel=1e-3)


def test_a_side_that_breathes_agrees_with_its_simulation():
    assert fp.stationary(line("-x", domain={"x": [-1, "1 + 0.4*sin(pi*t)"]}, period=2), verify=True).agrees


def test_forcing_may_make_a_model_unstable():
    regions = [fp.Region("all", ["v", "-(1 + 0.8*cos(2*t))*x - 0.1*v"], [0, 1])]
    with pytest.raises(fp.NoDensity):
        fp.stationary(fp.Model(["x", "v"], regions, period="pi"))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: fp.stationary(line("-x + sin(t)")), "`period`"),
        (lambda: fp.stationary(line("-x + sin(t)", period=5)), "period"),
        (lambda: fp.evolve(line("-sign(x - t)"), times=1), "moves with t"),
        (lambda: fp.evolve(line(0, domain={"x": ["t", "-t"]}), times=1), "no path could start"),
        (lambda: fp.evolve(line(0, domain={"x": ["t - 1", "1 - t"]}), times=2), "meet at t = 1"),
        (lambda: fp.spectrum("resonance"), "varies with t"),
        (lambda: fp.chain("resonance", lag=1), "varies with t"),
    ],
)
def test_what_cannot_vary_is_refused(ask, cause):
    with pytest.raises(fp.BadInput, match=cause):
        ask()


def test_sides_and_a_flow_that_move_together_leave_the_density_even():
    sway = "0.2*sin(2*pi*t)"
    model = line("0.4*pi*cos(2*pi*t)", 0.5, domain={"x": [sway, f"1 + {sway}"]}, period=1)
    assert fp.stationary(model).std["x"] == pytest.approx(np.sqrt(1 / 12 + 0.02), rel=1e-3)
