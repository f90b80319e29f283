"""Simulated random draws and walls that hold, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import fpdolfinx as fp
from fpdolfinx.montecarlo import samplers
from fpdolfinx.montecarlo.normals import generators
from fpdolfinx.montecarlo.paths import Simulator
from fpdolfinx.montecarlo.schedule import Request, make_schedule
from fpdolfinx.montecarlo.snapshots import snapshots


def line(drift, noise=0, **more):
    return fp.Model(state=["x"], regions=[fp.Region("all", drift=[drift], noise=[noise])], **more)


def queue(service="exponential(1)", **more):
    return line(
        -1,
        domain={"x": [0, "inf"]},
        boundaries=[fp.Boundary("idle", "x = 0", "stick")],
        jumps=[fp.Jump("arrival", rate=0.5, to=[f"x + {service}"])],
        **more,
    )


def assert_near(result, key, exact):
    group, _, name = key.partition(".")
    value, stderr = (each[group][name] if name else each[group] for each in (result.to_dict(), result.stderr))
    assert (np.abs(np.subtract(value, exact)) <= 4.5 * np.array(stderr) + 3e-3 * np.abs(exact)).all(), (key, value)


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("normal", (1.0, 2.0), stats.norm(1, 2)),
        ("uniform", (-1.0, 2.0), stats.uniform(-1, 3)),
        ("exponential", (3.0,), stats.expon(scale=3)),
        ("lognormal", (1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("gamma", (0.1, 2.0), stats.gamma(0.1, scale=2)),
        ("gamma", (1.3, 2.0), stats.gamma(1.3, scale=2)),
        ("gamma", (1e8, 2.0), stats.gamma(1e8, scale=2)),
        ("beta", (0.4, 3.0), stats.beta(0.4, 3)),
    ],
)
def test_samplers_have_their_distributions(name, arguments, law):
    state = generators(1, 0)
    values = [getattr(samplers, name)(state, 3, *arguments) for _ in range(30_000)]
    assert stats.kstest(values, law.cdf).pvalue > 1e-3


def test_a_queue_follows_pollaczek_and_khinchine_and_its_density_leaves_the_wall_out():
    result = fp.simulate(queue(), paths=4096, expect="x <= 0")
    assert_near(result, "mean.x", 1.0)
    assert_near(result, "stuck.idle", 0.5)
    assert result.stuck["idle"] == pytest.approx(result.expect["x <= 0"])
    assert "idle" in result.bias["stuck"]
    assert result.density([0.1, 1.0]) == pytest.approx(0.25 * np.exp([-0.05, -0.5]), rel=0.05)


def test_a_wall_that_moves_holds_paths_until_it_outruns_them():
    model = line(-0.5, domain={"x": ["sin(t)", "inf"]}, boundaries=[fp.Boundary("floor", "x = sin(t)", "stick")])
    result = fp.simulate(model, start=0.5, times=[0.1, 1, 2, 3], paths=64, dt=1e-3)
    leaves = 2 * np.pi / 3
    assert result.stuck["floor"] == [0, 1, 1, 0]
    assert result.mean["x"] == pytest.approx([0.45, np.sin(1), np.sin(2), np.sin(leaves) - (3 - leaves) / 2], abs=1e-5)


def test_a_path_slides_along_a_wall_beyond_which_the_drift_is_not_defined():
    model = fp.Model(
        state=["a", "y"],
        regions=[fp.Region("all", drift=["-sqrt(a)", "-y"], noise=[0, 1])],
        domain={"a": [0, 1]},
        boundaries=[fp.Boundary("limit", "a = 0", "stick")],
    )
    result = fp.simulate(model, start=[1, 0], times=[1, 3], paths=2048, dt=5e-3)
    assert result.stuck["limit"] == [0, 1]
    assert_near(result, "std.y", np.sqrt((1 - np.exp([-2, -6])) / 2))
    assert integrate.trapezoid(*result.marginal("y", 3)[::-1]) == pytest.approx(1, abs=0.02)
    assert not result.marginal("a", 3)[1].any()


def test_draws_at_time_0_and_at_set_times_and_in_a_chain_are_independent():
    jumps = [
        fp.Jump("kick", times=[0, 1], to=["x + normal(0, 1) - normal(0, 1)"], to_mode="on"),
        fp.Jump("echo", mode="on", when="x > -100", to=["x + gamma(2, 0.5)"], to_mode="off"),
    ]
    result = fp.simulate(line(0, modes=["off", "on"], jumps=jumps), times=[0, 1], paths=8192, dt=0.1)
    assert_near(result, "mean.x", [1, 2])
    assert_near(result, "std.x", np.sqrt([2.5, 5]))


def test_a_reset_to_a_random_place():
    model = line(1, domain={"x": [0, 1]}, boundaries=[fp.Boundary("top", "x = 1", "reset", to=["beta(1, 3)"])])
    assert_near(fp.simulate(model, paths=64, duration=100, dt=1e-3), "rate.top", 4 / 3)


def test_a_drawn_parameter_is_never_forgotten_and_its_median_may_be_0():
    model = line("m - x", "s", parameters={"m": "normal(0, 2)", "s": "uniform(1, 2)"})
    result = fp.simulate(model, expect="(x - m)^2", paths=1024)
    assert result.message is None
    assert_near(result, "std.x", np.sqrt(4 + 7 / 6))
    assert_near(result, "expect.(x - m)^2", 7 / 6)


def test_a_start_and_a_wall_and_a_set_time_share_a_path_s_parameters():
    model = line(
        1,
        parameters={"b": "uniform(1, 2)"},
        domain={"x": [0, "b"]},
        boundaries=[fp.Boundary("top", "x = b", "stick")],
        jumps=[fp.Jump("half", times=[0], to=["x/2"]), fp.Jump("late", times=["b + 1"], to=[0])],
    )
    result = fp.simulate(model, start="b", times=[0, 0.75, 2.25], expect="2*x - b", paths=4096, dt=1e-3)
    assert result.expect["2*x - b"][0] == pytest.approx(0, abs=1e-12)
    assert_near(result, "stuck.top", [0, 0.5, 0.75])


def test_a_drawn_start_is_cut_off_at_an_absorbing_side():
    model = line(0, domain={"x": [0, "inf"]}, boundaries=[fp.Boundary("end", "x = 0", "absorb")])
    result = fp.simulate(model, start="normal(1, 2)", times=[0], paths=4096, dt=0.1)
    assert result.mass == [1]
    assert_near(result, "mean.x", stats.truncnorm(-0.5, np.inf, 1, 2).mean())


def test_paths_start_from_a_weighted_cloud():
    dynamics = line("-x", 1)._dynamics
    cloud = (np.array([[0.0], [1.0]]), 0, np.array([1.0, 3.0]))
    request = Request(np.zeros(1), np.zeros(1), times=np.array([0, 1.0]), cloud=cloud)
    found = snapshots(Simulator(dynamics, [], make_schedule(dynamics, request)), {}, request.times)
    assert found.values["mean", "x"] == pytest.approx(0.75 * np.exp([0, -1]), abs=0.025)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (line("-past(x, d)", 1, parameters={"d": "uniform(0, 1)"}), "lag"),
        (line(1, 1, parameters={"p": "uniform(1, 2)"}, domain={"x": [0, "p"]}, periodic=["x"]), "periodic"),
        (line("m - x", 1, parameters={"m": "normal(0, normal(2, 1))"}), "negative width"),
        (line("-x", 1, parameters={"r": "normal(2, 1)"}, jumps=[fp.Jump("j", rate="r", to=[0])]), "negative"),
        (queue("d", parameters={"d": "normal(2, 1)"}), "outside"),
        (line("-x", 1, jumps=[fp.Jump("j", rate=1, to=["normal(0, 1 - t)"])]), "negative width"),
    ],
)
def test_bad_draws_are_refused(model, words):
    with pytest.raises(fp.BadInput, match=words):
        fp.simulate(model, times=[3], paths=1024, dt=0.01)
