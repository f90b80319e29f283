"""Derivatives of the figures: against closed forms, and by Taylor tests."""

from pathlib import Path

import numpy as np
import pytest
from helpers import line, plane, run_json
from scipy.special import ndtr

import fpdolfinx as fp

CHOICE = line(
    "v",
    parameters={"v": 0.5, "B": 1.0},
    domain={"x": ["-B", "B"]},
    boundaries=[fp.Boundary("up", "x = B", "absorb"), fp.Boundary("down", "x = -B", "absorb")],
)
RING = fp.Model(
    ["x", "v"],
    [fp.Region("in", ["-x", "-v"], [1, 1], where="x^2 + v^2 < r^2"), fp.Region("out", ["-3*x", "-3*v"], [1, 1])],
    parameters={"r": 0.8},
)
DOSES = line(
    "-x", 0.3, period=2, parameters={"size": 1.0, "w": 0.4}, jumps=[fp.Jump("dose", times=[0, "w"], to=["x + size"])]
)
PRICE = line("k*(1 - x)", "s*(x - floor)", domain={"x": ["floor", "inf"]}, parameters={"k": 2, "s": 0.5, "floor": 0.2})
WELLS = line("x - x^3 + tilt", 0.12, parameters={"tilt": 0.002})
SWITCH = fp.Model(
    ["x"],
    [fp.Region("low", ["-x"], [1], mode="a"), fp.Region("high", ["2 - x"], [1], mode="b")],
    modes=["a", "b"],
    parameters={"on": 0.0},
    jumps=[fp.Jump("rise", "a", rate="on", to_mode="b"), fp.Jump("fall", "b", rate=2, to_mode="a")],
)


def figure(content, key):
    for part in key.split("."):
        content = content[part]
    return np.array(content)


@pytest.mark.parametrize(
    ("command", "model", "name", "key", "options"),
    [
        ("stationary", fp.load("postural"), "a", "std.omega", {"tol": 1e-5}),
        ("stationary", RING, "r", "occupancy.in", {"tol": 1e-6}),
        ("stationary", fp.load("neuron", reset=0.5), "reset", "rate.spike", {"tol": 1e-7}),
        ("stationary", PRICE, "floor", "expect.1/x", {"expect": "1/x", "tol": 1e-7}),
        ("stationary", WELLS, "tilt", "mean.x", {"tol": 1e-6}),
        ("stationary", DOSES, "w", "std.x", {"tol": 1e-5}),
        ("spectrum", fp.load("oscillator"), "k", "psd", {"frequencies": 0.25, "lags": 1, "tol": 1e-5}),
        ("passage", CHOICE, "B", "survival", {"times": 0.7, "tol": 1e-6}),
        ("passage", fp.load("collapsing"), "B", "mean_time", {"times": 0.7, "tol": 3e-5}),
    ],
    ids=["line", "circle", "reset", "stretched", "wells", "set time", "spectrum", "walls", "moving walls"],
)
def test_the_remainder_of_a_first_order_expansion_is_of_second_order(command, model, name, key, options):
    solve = getattr(fp, command)
    result = solve(model, sensitivity=name, **options)
    value = result.parameters[name]
    remainders = []
    for step in value * np.array([0.1, 0.05]):
        expected = figure(result.to_dict(), key) + step * figure(result.sensitivity[name], key)
        remainders.append(
            figure(solve(model.with_parameters(**{name: value + step}), **options).to_dict(), key) - expected
        )
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_the_derivatives_of_an_oscillator_are_within_their_error(tol):
    result = fp.stationary("oscillator", sensitivity=["k", "gamma, sigma"], tail="x > 3", tol=tol)
    std = result.std["x"]
    z = 3 / std
    in_std = z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-z)
    for name, power in {"k": -0.5, "gamma": -0.5, "sigma": 1}.items():
        found = result.sensitivity[name]
        value = result.parameters[name]
        assert value * found["std"]["x"] / std == pytest.approx(power, abs=3 * result.sensitivity_error)
        elasticity = value * found["tail"]["x > 3"] / result.tail["x > 3"]
        assert elasticity == pytest.approx(power * in_std, abs=3 * result.sensitivity_error)


def test_a_parameter_that_cannot_fall_gets_a_one_sided_derivative():
    assert fp.stationary(SWITCH, sensitivity="on", tol=1e-6).sensitivity["on"]["modes"]["b"] == pytest.approx(
        0.5, rel=1e-5
    )


def test_parameters_that_are_defined_from_it_follow():
    model = line("-k*x", parameters={"k": "2*q", "q": 1, "unused": 3})
    found = fp.stationary(model, sensitivity="q,k,unused").sensitivity
    assert [found[name]["std"]["x"] for name in found] == pytest.approx([-0.25, -0.125, 0], abs=1e-4)


def test_a_neighbour_and_a_fixed_mesh_give_them_too():
    near = fp.stationary(fp.load("oscillator", sigma=0.82))
    for options in ({"near": near}, {"refine": 0}):
        result = fp.stationary("oscillator", sensitivity="sigma", **options)
        assert result.sensitivity["sigma"]["std"]["v"] == pytest.approx(1, abs=3 * result.sensitivity_error + 1e-8)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (fp.load("oscillator"), "gama", "Did you mean 'gamma'"),
        (line("-x - mu*sign(x - 1)", parameters={"mu": 0}), "mu", "adds a curve"),
        (plane(["-x - sign(x) - sign(x - gap)", "-v"], [1, 1], parameters={"gap": 0}), "gap", "parts two curves"),
        (line("-x + push*cos(t)", period="2*pi", parameters={"push": 0}), "push", "dependence on t"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(model, name, message):
    with pytest.raises(fp.BadInput, match=message):
        fp.stationary(model, sensitivity=name)


def test_the_table_ranks_elasticities_and_the_folder_has_them():
    code, content = run_json("stationary", "oscillator", "--sensitivity", "k,sigma", "--out", "out", ranks=2)
    result = fp.read("out")
    assert code == 0
    assert result.sensitivity == content["sensitivity"]
    assert result.sensitivity["k"]["std"]["x"] == pytest.approx(-0.4, rel=1e-3)
    rows = result._all_tables()[-1].rows
    assert [(row[1], round(float(row[3]), 2)) for row in rows] == [("sigma", 1), ("sigma", 1), ("k", -0.5)]
    assert {"sensitivity.png", "sensitivity.csv"} <= {path.name for path in Path("out").iterdir()}
