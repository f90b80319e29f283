"""Edges in time, and passages that meet jumps. The expected values are closed forms."""

import numpy as np
import pytest
from helpers import line, plane
from scipy.integrate import quad
from scipy.special import iv, ndtr

import fpdolfinx as fp

CEILING = {"domain": {"x": ["-inf", 1]}, "boundaries": [fp.Boundary("top", "x = 1", "absorb")]}


def two_speeds(up, down, **more):
    regions = [fp.Region("rising", [1], [0], mode="up"), fp.Region("falling", [-1], [0], mode="down")]
    jumps = [fp.Jump("fall", "up", rate=up, to_mode="down"), fp.Jump("rise", "down", rate=down, to_mode="up")]
    return fp.Model(["x"], regions, modes=["up", "down"], jumps=jumps, **more)


def within_error(result, found, expected, scale=1.0):
    return np.abs(np.subtract(found, expected) / scale).max() < 3 * result.error + 1e-8


def test_a_jump_whose_condition_is_a_time_fires():
    regions = [fp.Region("before", ["-x"], [1], mode="early"), fp.Region("after", ["5 - x"], [1], mode="late")]
    jumps = [fp.Jump("onset", "early", when="t > 2", to_mode="late")]
    result = fp.evolve(fp.Model(["x"], regions, modes=["early", "late"], jumps=jumps), times=[1, 3], spread=0.1)
    assert within_error(result, result.mean["x"], [0, 5 * (1 - np.exp(-1))], result.std["x"])
    assert result.modes["late"] == pytest.approx([0, 1], abs=1e-9)


def test_figures_at_a_set_time_are_those_just_after_it():
    model = line("-x", jumps=[fp.Jump("dose", times=[1, 2], to=["x + 3"])])
    result = fp.evolve(model, times=[1, 1.5, 2], spread=0.2)
    assert within_error(result, result.mean["x"], [3, 3 * np.exp(-0.5), 3 + 3 / np.e], result.std["x"])


def test_a_dose_in_every_period():
    result = fp.stationary(line("-x", period=2, jumps=[fp.Jump("dose", times=[0.5], to=["x + 1"])]))
    assert within_error(result, result.mean["x"], 0.5, result.std["x"])
    assert result.rate["dose"] == pytest.approx(0.5)


def test_a_jump_that_gathers_every_path_into_a_point():
    model = line(0, period=1, jumps=[fp.Jump("back", times=[1], to=[0])])
    assert fp.evolve(model, times=[1, 2.25], spread=0.1).std["x"] == pytest.approx([0, 0.5], abs=1e-4)
    assert fp.stationary(model).std["x"] == pytest.approx(0.5**0.5, rel=1e-3)


def test_a_guard_that_holds_only_until_a_time():
    regions = [fp.Region("free", [0], [1], mode="alive"), fp.Region("held", [0], [1], mode="out")]
    jumps = [fp.Jump("knock", "alive", when="x > 1 and t < 0.5", to_mode="out")]
    result = fp.evolve(fp.Model(["x"], regions, modes=["alive", "out"], jumps=jumps), times=[2], spread=0.05)
    assert within_error(result, result.modes["out"], 2 * ndtr(-1 / (0.5 + 0.05**2) ** 0.5))


def test_a_side_that_steps_in_absorbs_what_it_passes():
    side = "1 - 0.6*(t > 0.5)"
    model = line(1, domain={"x": ["-inf", side]}, boundaries=[fp.Boundary("top", f"x = {side}", "absorb")])
    result = fp.passage(model, times=[0.5])

    def below(level):  # By the method of images.
        return ndtr((level - 0.5) / 0.5**0.5) - np.exp(2) * ndtr((level - 2.5) / 0.5**0.5)

    assert within_error(result, result.survival, below(0.4))
    (atom,) = result.atoms
    assert (atom["time"], atom["exit"]) == (pytest.approx(0.5), "top")
    assert within_error(result, atom["probability"], below(1) - below(0.4))


def test_fifty_brief_pulses():
    result = fp.evolve(line("-x/10 + 1e3*(0.3137 < mod(t, 1) < 0.3138)"), times=[50], spread=0.5)
    expected = 0.1 * np.exp(-(50 - 0.31375 - np.arange(50)) / 10).sum()
    assert within_error(result, result.mean["x"], expected, result.std["x"])


def test_output_times_on_the_edges_of_a_pulse():
    result = fp.evolve(line("10*(0.1 + 0.1 < t < 0.1 + 0.2)"), times=[0.2, 0.3, 1], spread=0.3)
    assert within_error(result, result.mean["x"], [0, 1, 1], result.std["x"])


def test_a_drift_that_is_infinite_at_time_zero():
    result = fp.evolve(line("0.5/sqrt(t)"), times=[0.25, 4], spread=0.1)
    assert within_error(result, result.mean["x"], [0.5, 2], result.std["x"])


@pytest.mark.parametrize("ending", [CEILING, {}], ids=["an absorbing side", "until"])
def test_a_jump_past_the_end_counts_once(ending):
    model = line(0, jumps=[fp.Jump("leap", rate=2, when="x < 1", to=[5])], **ending)
    result = fp.passage(model, until=None if ending else "x > 1")
    assert sum(result.probability.values()) == pytest.approx(1, abs=1e-9)
    assert within_error(result, result.mean_time, (1 - np.exp(-2)) / 2, result.mean_time)


def test_a_step_in_the_exit_time_is_an_atom_and_does_not_fail_the_passage():
    walls = [fp.Boundary("low", "x = -1", "absorb"), fp.Boundary("high", "x = 1", "absorb")]
    result = fp.passage(two_speeds(1, 1, domain={"x": [-1, 1]}, boundaries=walls))
    assert (result.mean_time, result.probability["high"]) == pytest.approx((2, 2 / 3), rel=1e-5)
    assert result.atoms == [{"time": pytest.approx(1), "exit": "high", "probability": pytest.approx(1 / np.e)}]
    assert "flux" in result.unsettled
    assert "`flux`" in result.message


def test_the_flux_of_paths_that_start_as_one():
    model = two_speeds(2, 1, domain={"x": [0, "inf"]}, boundaries=[fp.Boundary("empty", "x = 0", "absorb")])
    times = np.array([1.0, 3.0])
    result = fp.passage(model, times=times)
    busy_period = 2**0.5 * iv(1, 2**0.5 * times) * np.exp(-1.5 * times) / times
    assert within_error(result, result.flux["empty"], busy_period, busy_period.max())


def test_a_start_on_an_entrance_wall():
    result = fp.passage(line("1/x", domain={"x": [0, "inf"]}), start=0, until="x > 3")
    assert within_error(result, result.mean_time, 3, 3)


def test_a_passage_that_lasts_thousands_of_periods():
    """The exit is a jump whose rate swings, so the survival is exp(-∫ rate)."""
    jumps = [fp.Jump("leave", rate="1e-3*(1 + sin(2*pi*t))", to=[20])]
    result = fp.passage(line("-x", period=1, jumps=jumps), until="x > 10", times=[0.5, 1000.5])

    def survival(t):
        return np.exp(-1e-3 * (t + (1 - np.cos(2 * np.pi * t)) / (2 * np.pi)))

    assert within_error(result, result.survival, survival(np.array(result.times)))
    assert within_error(result, result.mean_time, quad(survival, 0, 1)[0] / -np.expm1(-1e-3), 1000)


def test_a_staircase_of_the_state():
    """The drift is minus the whole part of x + 1/2, so the density is exponential on each step."""
    x = np.linspace(-8, 8, 160_001)
    steps = np.floor(np.abs(x) + 0.5)
    density = np.exp(-2 * (steps * np.abs(x) - steps**2 / 2))
    expected = np.sqrt(np.average(x**2, weights=density))
    assert fp.stationary(line("-floor(x + 0.5)")).std["x"] == pytest.approx(expected, rel=1e-4)
    assert fp.stationary(plane(["-floor(x + 0.5)", "-v"], [1, 1])).std["x"] == pytest.approx(expected, rel=1e-4)


def test_near_does_not_lend_another_models_exits():
    def ending_at(side):
        return plane(["0.4", "-v"], [1, 1], domain={"x": [-1, 1]}, boundaries=[fp.Boundary("out", side, "absorb")])

    other = fp.passage(ending_at("x = 1"))
    result = fp.passage(ending_at("x = -1"), near=other)
    assert within_error(result, result.mean_time, (np.exp(1.6) - np.exp(0.8)) / 0.32 - 2.5, result.mean_time)


def test_a_passage_between_moving_sides_is_handed_over_in_the_models_own_units():
    x = fp.passage("collapsing", times=[0.5]).to_dolfinx().mesh.geometry.x[:, 0]
    assert (x.min(), x.max()) == pytest.approx((-1.5, 1.5))


def test_a_run_that_does_not_conserve_probability_has_not_converged(monkeypatch):
    from fpdolfinx.fem.edges import EdgeMaps

    cross = EdgeMaps.cross

    def leaky(*arguments):
        vector, crossed = cross(*arguments)
        return vector * (0.99 if crossed else 1), crossed

    monkeypatch.setattr(EdgeMaps, "cross", leaky)
    with pytest.raises(fp.NotConverged, match="not conserved"):
        fp.passage(line(1, jumps=[fp.Jump("kick", times=[0.2], to=["x/2"])], **CEILING))


def test_a_lightly_damped_oscillator_is_given_time_to_forget_its_start():
    result = fp.simulate(plane(["v", "-0.02*v - x - x^3"], [0, 0.2]))
    assert abs(result.std["v"] - 1) < 4 * result.stderr["std"]["v"] < 0.1


def test_heuns_rule_has_order_two():
    model = plane(["v", "-x"], [0, 0])
    errors = [
        fp.simulate(model, start=[1, 0], times=[2], dt=dt, paths=2).mean["x"][0] - np.cos(2) for dt in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("level", [2.4, 3])
def test_a_tail_that_only_follows_a_dose_is_found_to_a_relative_error(level):
    doses = np.array([1, 1.7])
    model = line("-x", 0.3, period=2, jumps=[fp.Jump("dose", times=doses, to=["x + 1"])])

    def chance(t):
        mean = np.exp(-((t - doses) % 2)).sum() / (1 - np.exp(-2))
        return ndtr((mean - level) / (0.3 / 2**0.5))

    exact = quad(chance, 0, 2, points=doses, epsabs=0)[0] / 2
    result = fp.stationary(model, tail=f"x > {level}")
    assert within_error(result, result.tail[f"x > {level}"], exact, exact)
