import numpy as np
import pytest
from helpers import TWO_SPRINGS_STD, line, plane
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erfcx, softmax
from scipy.stats import norm

import fpdolfinx as fp

SIEGERT = 1 / (np.sqrt(np.pi) * quad(lambda u: erfcx(-u), 0, 1)[0])
HALF_NORMAL = np.sqrt(2 / np.pi)


@pytest.mark.parametrize(
    ("model", "options", "group", "name", "expected"),
    [
        ("two-springs", {}, "std", "x", TWO_SPRINGS_STD),
        ("two-springs", {"tol": 1e-8}, "std", "x", TWO_SPRINGS_STD),
        ("two-springs", {"degree": 2}, "occupancy", "stiff", 1 / 3),
        ("noise-jump", {}, "occupancy", "loud", 1 / 3),
        ("noise-jump", {"interface": "continuous"}, "occupancy", "loud", 2 / 3),
        ("multiplicative", {}, "std", "x", np.sqrt(4 / np.pi - 1)),
        ("correlation-jump", {"expect": "x^2*y"}, "expect", "x^2*y", 2 * HALF_NORMAL / 3),
        ("correlated-wall", {}, "mean", "y", 0.9 * HALF_NORMAL),
        ("dry-friction", {}, "std", "v", np.sqrt(2)),
        ("neuron", {}, "rate", "spike", SIEGERT),
        (fp.load("impact", r=1), {}, "rate", "wall", 1 / np.pi),
        ("oscillator", {"expect": "x > 0.8"}, "expect", "x > 0.8", 0.15865525393145707),
        (line("1e6 - x", 0.01), {}, "std", "x", 0.01 / np.sqrt(2)),
        (line(-1000, domain={"x": [0, "inf"]}), {}, "mean", "x", 5e-4),
        (line("-x", domain={"x": [1e3, 2e3]}), {}, "std", "x", 5e-4 * (1 - 1.5e-6)),
        (line("1 - x", "sqrt(x)", domain={"x": [0, "inf"]}), {}, "std", "x", np.sqrt(0.5)),
        (line("-3*x/(1 + x^2)"), {}, "std", "x", np.sqrt(1 / 3)),
        (plane(["-1e-2*x", "-1e2*v"], [1e-6, 1e5]), {}, "std", "x", 1e-5 / np.sqrt(2)),
        (plane(["v", "x - x^3 - v"], [0, 0.4]), {}, "std", "v", 0.4 / np.sqrt(2)),
    ],
)
def test_closed_forms_are_within_the_reported_error(model, options, group, name, expected):
    result = fp.stationary(model, **options)
    assert result.error <= options.get("tol", 1e-4)
    assert abs(getattr(result, group)[name] - expected) <= 3 * result.error * (1 if group == "occupancy" else expected)
    assert result.mass == pytest.approx(1, abs=1e-12)


def test_curves_that_touch():
    regions = [
        fp.Region(name, ["-x", "-y"], ["sqrt(2)"] * 2, where)
        for name, where in (("cup", "y > x^2"), ("gap", "y > 0"), ("rest", None))
    ]
    result = fp.stationary(fp.Model(["x", "y"], regions))
    cup = quad(lambda x: norm.pdf(x) * norm.sf(x**2), -9, 9)[0]
    assert result.occupancy == pytest.approx({"cup": cup, "gap": 0.5 - cup, "rest": 0.5}, abs=3 * result.error)


def test_noise_on_one_side_with_the_flow_leading_away():
    """From the reset, a path takes 1 to reach 0 and then 1 more to reach the wall."""
    regions = [fp.Region("quiet", [1], [0], "x > 0"), fp.Region("noisy", [1], [1])]
    model = fp.Model(["x"], regions, domain={"x": ["-inf", 1]}, boundaries=[fp.Boundary("end", "x = 1", "reset", [-1])])
    assert fp.stationary(model).rate["end"] == pytest.approx(0.5, rel=1e-4)


def test_the_ring_has_its_gibbs_density():
    def density(r2):
        return np.exp((0.5 * np.minimum(r2, 1) - np.maximum(r2 - 1, 0)) / 0.36)

    total = np.pi * (quad(density, 0, 1)[0] + quad(density, 1, 50)[0])
    result, points = fp.stationary("ring", tol=1e-6), np.array([[0, 0], [0.7, 0.7], [0.72, 0.72], [-1.3, 0.2]])
    assert result.occupancy["inside"] == pytest.approx(np.pi * quad(density, 0, 1)[0] / total, abs=1e-6)
    assert result.density(points) == pytest.approx(density((points**2).sum(axis=1)) / total, rel=1e-4)
    x, p = result.marginal("x")
    assert np.trapezoid(p * x**2, x) == pytest.approx(result.std["x"] ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("parameters", "options", "std", "on"),
    [
        ({}, {}, 0.00726207, 0.765578),
        ({}, {"tol": 1e-6}, 0.00726207, 0.765578),
        ({}, {"interface": "continuous"}, 0.00724108, 0.774989),
        ({"sigma": 2e-5}, {}, 0.00726207e-4, 0.765578),
        ({"a": -1.3}, {}, 0.00928960, 0.799575),
    ],
)
def test_quiet_standing(parameters, options, std, on):
    """The figures are from degree-4 elements refined until they stood still, and are good to 2e-6."""
    result = fp.stationary(fp.load("postural", **parameters), **options)
    assert abs(result.std["theta"] / std - 1) < 3 * result.error + 2e-6
    assert abs(result.occupancy["on"] - on) < 3 * result.error + 2e-6


def test_a_pendulum_close_to_falling_still_has_a_density():
    assert fp.stationary(fp.load("postural", a=-1.7), tol=1e-3).std["theta"] == pytest.approx(0.014628, rel=1e-3)


@settings(max_examples=12)
@given(st.lists(st.floats(-1.5, 1.5), min_size=2, max_size=2), st.floats(-1, 1), st.floats(0.1, 1.5), st.booleans())
def test_random_piecewise_potentials_give_their_gibbs_density(slopes, kink, gap, inertia):
    kinks = [round(kink, 2), round(kink + gap, 2)]
    force = "-x" + "".join(f" - ({s:.3f})*sign(x - ({k}))" for s, k in zip(slopes, kinks, strict=True))
    result = fp.stationary(plane(["v", f"{force} - v"], [0, "sqrt(2)"]) if inertia else line(force, "sqrt(2)"))

    def moment(power):
        def integrand(x):
            return x**power * np.exp(-(x**2) / 2 - np.round(slopes, 3) @ np.abs(x - np.array(kinks)))

        return quad(integrand, -15, 15, points=kinks, epsabs=1e-12)[0]

    mean = moment(1) / moment(0)
    std = np.sqrt(moment(2) / moment(0) - mean**2)
    assert max(abs(result.mean["x"] - mean), abs(result.std["x"] - std)) <= 3 * result.error * std


def gibbs_error(result, potential, noise, low, high):
    x = np.linspace(low, high, 2_000_001)
    weights = softmax(-2 * potential(x) / noise**2)
    mean = weights @ x
    std = np.sqrt(weights @ (x - mean) ** 2)
    return max(abs(result.mean["x"] - mean), abs(result.std["x"] - std)) / std


@pytest.mark.parametrize(
    ("drift", "potential", "noise"),
    [
        ("x - x^3 + 0.001", lambda x: x**4 / 4 - x**2 / 2 - 0.001 * x, 0.06),
        ("x - x^3 + 0.3", lambda x: x**4 / 4 - x**2 / 2 - 0.3 * x, 0.03),
        ("sign(x) - x + 0.002", lambda x: x**2 / 2 - np.abs(x) - 0.002 * x, 0.1),
        ("0.002 - sin(x)", lambda x: -np.cos(x) - 0.002 * x, 0.3),
    ],
)
def test_deep_wells_get_their_gibbs_shares(drift, potential, noise):
    """Every barrier is crossed less often than once in 10^18 of the model's time scales."""
    result = fp.stationary(line(drift, noise, domain={"x": [-16, 16]}))
    assert gibbs_error(result, potential, noise, -16, 16) <= result.error


def pit(centre, width, depth):
    """The force and the potential of a spring with a Gaussian pit in it."""
    force = f"-x - {depth / width**2}*(x - {centre})*exp(-(x - {centre})^2/{2 * width**2})"
    return force, lambda x: x**2 / 2 - depth * np.exp(-((x - centre) ** 2) / (2 * width**2))


@pytest.mark.parametrize(
    ("force", "potential", "noise", "inertia"),
    [
        (*pit(3.7, 0.25, 6.9), 0.6, False),
        (*pit(2.18, 0.05, 2.2), 0.6, False),
        (*pit(2.2, 0.3, 2.3), 0.6, True),
        (
            "-x + 85*(2*sign(4 - x) + sign(x - 3.95) + sign(x - 4.05))",
            lambda x: x**2 / 2 - 170 * np.maximum(0.05 - np.abs(x - 4), 0),
            0.5,
            False,
        ),
        ("-0.02*x - sin(x)", lambda x: 0.01 * x**2 - np.cos(x), 0.7, False),
    ],
)
def test_wells_that_no_rough_path_reaches_are_found(force, potential, noise, inertia):
    result = fp.stationary(plane(["v", f"{force} - v"], [0, noise]) if inertia else line(force, noise), tol=1e-3)
    assert gibbs_error(result, potential, noise, -30, 30) <= result.error + 1e-4


def test_a_far_wall_that_the_flow_runs_into_is_a_well():
    result = fp.stationary(line("-x + 0.1*x^3", 0.4, domain={"x": [-4.5, 4.55]}))
    assert gibbs_error(result, lambda x: x**2 / 2 - x**4 / 40, 0.4, -4.5, 4.55) <= 1e-4


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (fp.load("postural", a=-2.5), "leaks"),
        (fp.load("postural", a=0.01), "leaks"),
        (fp.load("postural", sigma=0), "no noise"),
        (line("-x + x^3", 0.1), "leaks"),
        (line("-x + x^3"), "leaks"),
        (line(0), "spreads"),
        (line(1), "spreads"),
        (line("-x*exp(-x^2)", 0.2), "spreads"),
        (plane(["v", "-sin(x) - v"], [0, 0.3]), "spreads"),
        (line("-x", "x"), "collapses"),
        (plane(["-x", "-v"], [0, 1]), "collapses"),
        (fp.Model(["x"], [fp.Region("still", [-1], [0], "x > 0"), fp.Region("noisy", ["-x"], [1])]), "collapses"),
        (plane([0, "-v"], [0, 1], domain={"x": [0, 1]}), "many densities"),
        (line("x - x^3", "0.5*x"), "many densities"),
        ("decision", "passage"),
    ],
)
def test_no_density_says_why(model, cause):
    with pytest.raises(fp.NoDensity, match=cause):
        fp.stationary(model)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("postural", {"tol": 1e-9, "max_dofs": 5000}, "`max_dofs`"),
        (fp.load("impact", r=0.1), {}, "`rate`"),
        (line("-x/(1 + x^2)"), {}, "tails are heavy"),
        (line("x - x^3", 0.01), {}, "too slowly"),
        ("two-springs", {"refine": 0, "degree": 1, "tol": 1e-4}, "mesh is fixed"),
    ],
)
def test_a_missed_tolerance_carries_the_best_figures(model, options, cause):
    with pytest.raises(fp.NotConverged, match=cause) as failure:
        fp.stationary(model, **options)
    best = failure.value.result
    assert best.status == "not converged"
    assert best.error > options.get("tol", 1e-4)
    assert best.dofs <= options.get("max_dofs", np.inf)


def test_the_error_of_a_singular_impact_rate_is_honest():
    """Degrees agree on the rate long before it is right."""
    rough, fine = (fp.stationary("impact", tol=tol) for tol in (3e-3, 1e-4))
    assert abs(rough.rate["wall"] / fine.rate["wall"] - 1) < rough.error


def test_an_infinite_expectation_is_not_reported():
    with pytest.raises(fp.BadInput, match="not finite"):
        fp.stationary(line("-x"), expect="exp(x^2)")


def test_a_reflecting_wall_is_not_a_bounce():
    for solve in (fp.stationary, fp.simulate):
        with pytest.raises(fp.BadInput, match="reset"):
            solve(plane(["v", "-x - v"], [0, 1], domain={"x": [-1, 1]}))


def test_a_mesh_that_cannot_fit_is_refused_before_it_is_made():
    with pytest.raises(fp.BadInput, match="GB of memory"):
        fp.stationary("postural", refine=14)
