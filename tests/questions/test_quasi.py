import numpy as np
import pytest
from helpers import line, plane, run_json
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

import fpdolfinx as fp

SINE_RATE = np.pi**2 / 8
SINE_STD = np.sqrt(1 - 8 / np.pi**2)


def absorbing(low, high):
    ends = [fp.Boundary(name, f"x = {x}", "absorb") for name, x in (("low", low), ("high", high)) if np.isfinite(x)]
    return {"domain": {"x": [low, high]}, "boundaries": ends}


HALF_LINE = absorbing(0, np.inf)
INTERVAL = absorbing(-1, 1)
TELEGRAPH = fp.Model(
    ["x"],
    [fp.Region("out", [1], [0], mode="out"), fp.Region("back", [-1], [0], mode="back")],
    modes=["out", "back"],
    jumps=[fp.Jump("turn", "out", rate=3, to_mode="back"), fp.Jump("return", "back", rate=1, to_mode="out")],
    **HALF_LINE,
)
CATASTROPHES = line("-x", jumps=[fp.Jump("end", rate="x^2", to=[60])], **absorbing(-np.inf, 50))


@pytest.mark.parametrize(
    ("model", "rate", "std"),
    [
        ("decision", SINE_RATE, SINE_STD),
        (line(50, **INTERVAL), SINE_RATE + 1250, None),
        (line("-x", **HALF_LINE), 1, np.sqrt(1 - np.pi / 4)),
        (line("-x", "sqrt(x)", **HALF_LINE), 1, 0.5),
        (line(0, "sqrt(x*(1 - x))", **absorbing(0, 1)), 1, 12**-0.5),
        (line(-1, **HALF_LINE), 0.5, np.sqrt(2)),
        (line(-1e3, 1e-2, **HALF_LINE), 5e9, np.sqrt(2) * 1e-7),
        (TELEGRAPH, 2 - np.sqrt(3), None),
        (CATASTROPHES, (np.sqrt(3) - 1) / 2, (1 + np.sqrt(3)) ** -0.5),
        (plane([0, "-v"], [1, 1], **INTERVAL), SINE_RATE, SINE_STD),
        (line(0, "sqrt(1 + 0.5*sin(2*pi*t))", period=1, **INTERVAL), SINE_RATE, SINE_STD),
    ],
)
def test_closed_forms(model, rate, std):
    result = fp.stationary(model, quasi=True)
    assert result.decay_rate == pytest.approx(rate, rel=3 * result.error)
    assert std is None or result.std["x"] == pytest.approx(std, rel=3 * result.error)
    assert result.mass == pytest.approx(1)


def escape_rate(potential, noise, low, start, end):
    """One over the mean time, which it is to within its own ratio to the rate of mixing."""

    def behind(y):
        return quad(lambda z: np.exp(2 * (potential(y) - potential(z)) / noise**2), low, y, points=[start])[0]

    return noise**2 / 2 / quad(behind, start, end)[0]


def test_a_deep_well_keeps_its_relative_error():
    result = fp.stationary(line("-x", 0.1, **absorbing(-np.inf, 1)), quasi=True)
    assert result.decay_rate / escape_rate(lambda x: x**2 / 2, 0.1, -2, 0, 1) == pytest.approx(1, abs=3 * result.error)


def test_two_deep_wells_share_the_survivors():
    result = fp.stationary(line("x - x^3", 0.1, **absorbing(-1.6, 1.6)), quasi=True)
    expected = escape_rate(lambda x: x**4 / 4 - x**2 / 2, 0.1, 0, 1, 1.6)
    assert result.decay_rate / expected == pytest.approx(1, abs=3 * result.error)
    assert result.mean["x"] == pytest.approx(0, abs=3 * result.error)


def test_the_rate_of_a_reset_is_that_among_survivors():
    """With φ = sin(kx), the reset at 1 back to 1/2 needs sin k = sin(k/2)."""
    walls = [fp.Boundary("end", "x = 0", "absorb"), fp.Boundary("back", "x = 1", "reset", [0.5])]
    result = fp.stationary(line(0, domain={"x": [0, 1]}, boundaries=walls), quasi=True)
    k = brentq(lambda k: np.sin(k) - np.sin(k / 2), 1, 3)
    assert result.decay_rate == pytest.approx(k**2 / 2, rel=3 * result.error)
    assert result.rate["back"] == pytest.approx(result.decay_rate, rel=3 * result.error)


def test_a_cull_at_set_times_gives_the_floquet_multiplier():
    """A mode that is culled once in a period: the state plays no part, so a matrix of order two has the answer."""
    jumps = [
        fp.Jump("fall", "well", rate=1, to_mode="ill"),
        fp.Jump("mend", "ill", rate=2, to_mode="well"),
        fp.Jump("cull", "ill", times=[0.4], to=[9]),
    ]
    model = line("-x", 0.3, modes=["well", "ill"], jumps=jumps, period=1, **absorbing(-np.inf, 8))
    result = fp.stationary(model, quasi=True)
    expected = -np.log(expm(np.array([[-1, 1], [2, -2]]))[0, 0])
    assert result.decay_rate == pytest.approx(expected, rel=3 * result.error)


@pytest.mark.parametrize(
    "model",
    [
        line(0, **HALF_LINE),
        line(0.5, **HALF_LINE),
        line(-1, 0.1, jumps=[fp.Jump("up", rate=1.1, to=["x + 1"])], **HALF_LINE),
        line("-3/(1 + x)", **HALF_LINE),
        plane([1, "-v"], [1, 1], **HALF_LINE),
    ],
)
def test_survivors_that_spread_have_no_density(model):
    with pytest.raises(fp.NoDensity, match=r"spread|leak"):
        fp.stationary(model, quasi=True)


def test_a_cut_that_survivors_feel_is_in_the_error():
    with pytest.raises(fp.NotConverged, match="cut-off") as caught:
        fp.stationary(plane([-1, "-v"], [1, 1], **HALF_LINE), quasi=True, tol=1e-2, max_dofs=3000)
    assert abs(caught.value.result.mean["x"] - 2) < caught.value.result.error


@pytest.mark.parametrize("model", [line("1 - x"), line("x*(1.125 - x)", "0.5*x", **HALF_LINE)])
def test_where_no_path_is_lost_it_is_the_stationary_density(model):
    result = fp.stationary(model, quasi=True)
    assert result.decay_rate == 0
    assert result.mean["x"] == pytest.approx(1, abs=1e-4)


def test_derivatives_and_a_start_nearby():
    model = plane(["mu", "-v"], [1, 1], parameters={"mu": 0.5}, **INTERVAL)
    first = fp.stationary(model, quasi=True, sensitivity="mu")
    assert first.sensitivity["mu"]["decay_rate"] == pytest.approx(0.5, rel=1e-3)
    second = fp.stationary(model.with_parameters(mu=0.6), quasi=True, near=first)
    assert second.decay_rate == pytest.approx(SINE_RATE + 0.18, rel=1e-4)


@pytest.mark.parametrize("model", [line(1, **INTERVAL), line("sin(2*pi*t)", period=1, **INTERVAL)])
def test_simulated_survivors_agree(model):
    result = fp.stationary(model, quasi=True, verify=True)
    assert result.agrees, result.simulated
    assert "decay rate" in str(result)


def test_on_two_ranks_and_read_back():
    code, found = run_json("stationary", "decision", "--quasi", "--out", "left", "--no-pictures", ranks=2)
    assert code == 0
    assert found["decay_rate"] == fp.read("left").decay_rate == pytest.approx(SINE_RATE, rel=1e-4)


def test_the_plain_refusal_points_here():
    with pytest.raises(fp.NoDensity, match="quasi"):
        fp.stationary("decision")
