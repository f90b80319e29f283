"""Walls that hold probability, against the closed forms of queues and dams."""

import numpy as np
import pytest
from helpers import line, plane, run_json
from scipy import integrate, special, stats

import fpdolfinx as fp

IDLE = {"domain": {"x": [0, np.inf]}, "boundaries": [fp.Boundary("idle", at="x = 0", kind="stick")]}


def queue(service="exponential(1)", load=0.6, drift=-1, **more):
    jumps = [fp.Jump("arrival", rate="load", to=[f"x + {service}"])]
    return line(drift, 0, parameters={"load": load}, jumps=jumps, **IDLE | more)


@pytest.mark.parametrize(
    ("service", "second", "third"),
    [("exponential(1)", 2, 6), ("1", 1, 1), ("uniform(0.5, 1.5)", 13 / 12, 1.25), ("gamma(0.5, 2)", 3, 15)],
)
@pytest.mark.parametrize("load", [0.01, 0.8])
def test_a_queue_has_the_moments_of_pollaczek_and_khinchine(service, second, third, load):
    result = fp.stationary(queue(service, load))
    mean = load * second / (2 * (1 - load))
    std = np.sqrt(mean**2 + load * third / (3 * (1 - load)))
    misses = [result.stuck["idle"] - (1 - load), (result.mean["x"] - mean) / std, result.std["x"] / std - 1]
    assert np.abs(misses).max() < min(1e-4, 3 * result.error)


@pytest.mark.parametrize("load", [1, 1.001, 3])
def test_an_overloaded_queue_has_no_density(load):
    with pytest.raises(fp.NoDensity, match="overloaded"):
        fp.stationary(queue(load=load))


def test_the_density_leaves_out_what_is_stuck_and_all_else_includes_it(tmp_path):
    result = fp.stationary(queue(), expect=["x == 0", "exp(-x)"], tail=["x > 30", "x <= 0"])
    assert list(result.expect.values()) == pytest.approx([0.4, 0.4 + 0.24 / 1.4], abs=1e-4)
    assert list(result.tail.values()) == pytest.approx([0.6 * np.exp(-12), 0.4], rel=1e-4)
    result.save(tmp_path / "queue")
    for each in (result, fp.read(tmp_path / "queue")):
        assert each.density([[-0.01], [0.0], [2.0]]) == pytest.approx([0, 0.24, 0.24 * np.exp(-0.8)], rel=1e-3)
        assert np.trapezoid(*each.marginal("x")[::-1]) == pytest.approx(0.6, abs=1e-3)
        assert (each.mass, each.stuck) == (pytest.approx(1), result.stuck)


def test_a_dam_that_empties_in_a_finite_time_has_harrison_and_resnicks_atom():
    wet = integrate.quad(lambda root: 2 * 0.6 * np.exp(2 * 0.6 * root - root**2), 0, np.inf)[0]
    result = fp.stationary(queue(drift="-sqrt(x)"))
    assert abs(result.stuck["idle"] - 1 / (1 + wet)) < min(1e-4, 3 * result.error)


def test_a_wall_that_the_flow_never_reaches_holds_nothing():
    assert fp.stationary(queue(load=3, drift="-x")).stuck["idle"] == pytest.approx(0, abs=1e-6)


def test_a_buffer_with_an_on_off_source_is_empty_or_full_as_in_closed_form():
    regions = [fp.Region("off", [-1], [0], mode="off"), fp.Region("on", [1], [0], mode="on")]
    jumps = [fp.Jump("up", mode="off", rate=1, to_mode="on"), fp.Jump("down", mode="on", rate=2, to_mode="off")]
    walls = [fp.Boundary("empty", at="x = 0", kind="stick"), fp.Boundary("full", at="x = 1", kind="stick")]
    model = fp.Model(["x"], regions, modes=["off", "on"], jumps=jumps, domain={"x": [0, 1]}, boundaries=walls)
    total = 1 + 2 * (1 - np.exp(-1)) + np.exp(-1) / 2
    assert fp.stationary(model).stuck == pytest.approx({"empty": 1 / total, "full": np.exp(-1) / 2 / total}, abs=1e-5)


def idle_at(time, load):
    """For a queue that starts empty, by Takács's ballot formula: E (1 - work that has arrived/time)⁺."""
    n = np.arange(1, 80)
    short = special.gammainc(n, time) - n / time * special.gammainc(n + 1, time)
    return np.exp(-load * time) + stats.poisson(load * time).pmf(n) @ short


def test_an_empty_queue_fills_as_takacs_found_also_when_it_goes_on_from_a_result():
    first = fp.evolve(queue(), start=[0], times=[0.5, 2])
    assert first.stuck["idle"] == pytest.approx([idle_at(0.5, 0.6), idle_at(2, 0.6)], abs=1e-3)
    assert fp.evolve(queue(), start=first, times=[3]).stuck["idle"] == pytest.approx([idle_at(5, 0.6)], abs=1e-3)


def test_paths_leave_the_wall_when_the_flow_turns():
    result = fp.evolve(line("t - 2", 0, **IDLE), start=[2], spread=0.3, times=[1, 1.9, 3])
    assert result.stuck["idle"] == pytest.approx(
        [stats.norm(2, 0.3).cdf(1.5), stats.norm(2, 0.3).cdf(1.995), 0], abs=2e-3
    )
    assert result.mean["x"][-1] == pytest.approx(0.5 + 0.3 * stats.norm.pdf(0), abs=1e-3)


def test_a_periodic_load_leaves_the_server_idle_for_the_rest():
    result = fp.stationary(queue(load=0.4, drift="-1 - 0.5*sin(2*pi*t)", period=1), expect="(x == 0)*sin(2*pi*t)")
    assert result.stuck["idle"] + 0.5 * next(iter(result.expect.values())) == pytest.approx(0.6, abs=1e-3)


def test_a_queue_has_its_spectrum_chain_derivatives_and_sweep():
    """The integral of the autocovariance is ρ(3 - ρ)/(1 - ρ)⁴ (Abate and Whitt, Operations Research 42, 1994)."""
    assert fp.spectrum(queue(), frequencies=[0]).psd == pytest.approx([4 * 0.6 * 2.4 / 0.4**4], rel=1e-3)
    chain = fp.chain(queue(), lag=1, states=300)
    assert (chain.points.min(), chain.mean["x"]) == (0, pytest.approx(1.5, rel=1e-2))
    change = fp.stationary(queue(), sensitivity="load").sensitivity["load"]
    assert (change["stuck"]["idle"], change["mean"]["x"]) == pytest.approx((-1, 1 / 0.16), rel=2e-3)
    assert fp.sweep(queue(), vary={"load": [0.5, 0.52, 0.7]}).stuck["idle"] == pytest.approx([0.5, 0.48, 0.3], abs=1e-4)


def test_paths_diffuse_along_a_wall_that_holds_them():
    jumps = [fp.Jump("arrival", rate=0.5, to=["x + exponential(1)", "v"])]
    result = fp.stationary(plane([-1, "-v"], [0, np.sqrt(2)], jumps=jumps, **IDLE), tol=1e-3)
    assert (result.stuck["idle"], result.mean["x"], result.std["v"]) == pytest.approx((0.5, 1, 1), abs=1e-3)
    assert np.interp(0, *result.marginal("v")) == pytest.approx(stats.norm.pdf(0), rel=1e-2)


def test_a_store_with_a_noisy_inflow_loses_its_shortfall_on_the_wall():
    model = plane(["v - 0.7", "-v"], [0, np.sqrt(2)], **IDLE)
    result = fp.stationary(model, expect="(x == 0)*(0.7 - v)", tol=1e-3, verify=True)
    assert list(result.expect.values()) == pytest.approx([0.7], abs=1e-3)
    assert result.agrees


def test_meshes_end_at_the_wall(tmp_path):
    made = fp.mesh(queue())
    assert "idle" in made.tags
    made.save(tmp_path / "mesh")
    with pytest.raises(fp.BadInput, match="stick"):
        fp.stationary(queue(), mesh=tmp_path / "mesh" / "mesh.msh")


def test_ranks_agree():
    status, found = run_json("stationary", "queue", ranks=3)
    assert (status, found["stuck"]) == (0, pytest.approx(fp.stationary("queue").stuck, abs=1e-5))


def test_a_wall_can_be_moved_for_a_derivative():
    def empty(capacity):
        return 0.2 / (1 - 0.8 * np.exp(-0.2 * capacity))

    jumps = [fp.Jump("flood", rate=0.8, to=["min(x + exponential(1), K)"])]
    model = line(-1, 0, parameters={"K": 5}, jumps=jumps, **IDLE | {"domain": {"x": [0, "K"]}})
    found = fp.stationary(model, sensitivity="K").sensitivity["K"]["stuck"]["idle"]
    assert found == pytest.approx((empty(5.001) - empty(4.999)) / 0.002, rel=1e-3)
