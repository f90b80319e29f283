import numpy as np
import pytest
from scipy import integrate, stats

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.scope import Scope
from fpdolfinx.quantities import Quantity
from fpdolfinx.questions.mixture import Node, Varied, mix


def averaged(formula, function, tol, *, is_split=True, slope=None, error=0.0):
    """The mean of a function of a drawn parameter, with an absolute error."""
    expr = Scope(["x"], {"p": formula}).drawn["p"]

    def solve(scores, tol):
        p = float(ex.value_of(expr, None, 0.0, scores))
        derivatives = {("a", "f"): Quantity(slope(p))} if slope else {}
        return Node({("f",): Quantity(function(p) + error * tol)}, error * tol, None, derivatives)

    def combine(parts):
        return {("f",): Quantity(sum(weight * node.figures["f",].value for weight, node in parts))}

    varied = [Varied("a", 1.0)] if slope else []
    return mix(draws_in(expr), solve, combine, tol, varied, formulas=[expr] if is_split else [])


LAWS = {
    "normal(0.5, 1)": stats.norm(0.5, 1),
    "uniform(-1, 2)": stats.uniform(-1, 3),
    "exponential(0.7)": stats.expon(scale=0.7),
    "lognormal(0, 0.4)": stats.lognorm(0.4),
    "gamma(3, 0.3)": stats.gamma(3, scale=0.3),
    "beta(2, 3)": stats.beta(2, 3),
}
FUNCTIONS = {
    "bell": lambda p: np.exp(-(p**2)),
    "wave": lambda p: np.cos(3 * p),
    "logistic": lambda p: np.tanh(1.5 * p - 1),
    "kink": lambda p: abs(p - 0.61),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_covers_the_quadrature(law, name):
    function = FUNCTIONS[name]
    exact = integrate.quad(lambda u: function(LAWS[law].ppf(u)), 0, 1, limit=200, epsabs=1e-6)[0]
    mixture = averaged(law, function, 1e-3, error=0.5)
    assert abs(mixture.figures["f",].value - exact) <= 3 * mixture.error + 1e-6
    assert mixture.error <= 1e-3 or (name == "kink" and "has not settled" in mixture.advice)


def test_a_clipped_draw_is_split_at_its_kink():
    mixture = averaged("max(normal(0.5, 1), 0)", lambda p: p, 1e-5)
    assert mixture.figures["f",].value == pytest.approx(0.5 * stats.norm.cdf(0.5) + stats.norm.pdf(0.5), abs=1e-5)
    assert mixture.solves < 40


def test_light_nodes_that_count_for_much_are_solved():
    mixture = averaged("normal(0, 1)", lambda p: np.exp(3 * p - 4.5), 1e-3)
    assert mixture.figures["f",].value == pytest.approx(1, abs=1e-3)


def test_derivatives_are_averaged_too():
    mixture = averaged("normal(0, 1)", np.cos, 1e-4, slope=lambda p: -p * np.sin(p))
    assert mixture.derivatives["a", "f"].value == pytest.approx(-np.exp(-0.5), abs=1e-3)


def test_four_draws_are_the_limit():
    four = "normal(0, 0.1) + uniform(0, 0.2) + exponential(0.1) + beta(1, 9)"
    assert averaged(four, lambda p: p, 1e-3).figures["f",].value == pytest.approx(0.3, abs=1e-3)
    with pytest.raises(fp.BadInput, match="limit is 4"):
        averaged(f"{four} + normal(0, 1)", lambda p: p, 1e-3)
