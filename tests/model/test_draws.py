"""Quadrature over draws, and the draws and stick walls that are refused."""

import numpy as np
import pytest
from helpers import line, plane
from scipy import stats

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.distributions import DISTRIBUTIONS
from fpdolfinx.model.draw_rules import Kinks, split_rule
from fpdolfinx.model.draws import gauss_rule

HALF_LINE = {"x": [0, np.inf]}


def size_of(text):
    return line("-x", jumps=[fp.Jump("kick", rate=1, to=[text])])._dynamics.jumps[0].to[0]


def mean_of(text, x=0.0, function=lambda value: value, thresholds=None, **options):
    expr = size_of(text)

    def evaluate(part):
        return lambda rows, scores: ex.evaluate(part, np.full((len(rows), 1), x), 0.0, scores)

    kinks = [] if thresholds is None else [Kinks(evaluate(expr), np.array(thresholds))]
    nodes = split_rule(1, [expr], evaluate, kinks, points=6, **options)
    assert nodes.weights.sum() == pytest.approx(1, abs=1e-13)
    return nodes.weights @ function(evaluate(expr)(nodes.owner, nodes.scores))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("min(x + exponential(2), 1)", 0.3 + 2 * (1 - np.exp(-0.35))),
        ("abs(normal(0, 1))", np.sqrt(2 / np.pi)),
        ("floor(exponential(1))", 1 / (np.e - 1)),
        ("uniform(0, 1) < x", 0.3),
        ("max(uniform(0, 1), uniform(0, 1))", 2 / 3),
    ],
)
def test_a_rule_is_split_at_the_kinks_and_steps_of_its_expression(text, exact):
    assert mean_of(text, 0.3) == pytest.approx(exact, rel=1e-7)


def test_a_far_tail_past_a_threshold_has_its_relative_accuracy():
    assert mean_of("gamma(3, 1)", 0, lambda value: value > 200, [200]) == pytest.approx(
        stats.gamma(3).sf(200), rel=1e-9
    )


@pytest.mark.parametrize(
    ("text", "exact"), [("gamma(0.3, 2)", stats.gamma(0.3, scale=2)), ("beta(2, 0.5)", stats.beta(2, 0.5))]
)
def test_gausss_rule_gives_the_moments_below_twice_its_nodes(text, exact):
    scores, weights = gauss_rule(node := size_of(text), 4)
    values = ex.evaluate(node, np.zeros((4, 1)), 0.0, {node.args[-1].value: scores})
    assert weights @ values**7 == pytest.approx(exact.moment(7), rel=1e-9)


@pytest.mark.parametrize("shape", [0.01, 0.5, 3, 1e4])
def test_tabulated_quantiles_are_those_of_scipy(shape):
    scores = np.linspace(-3, 11, 57)
    exact = stats.gamma(shape).isf(stats.norm.sf(scores))
    assert DISTRIBUTIONS["gamma"].value(shape, 1.0, scores) == pytest.approx(exact, rel=1e-9, abs=1e-300)


def kicked(to, **more):
    return line("-x", jumps=[fp.Jump("kick", rate=1, to=[to])], **more)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: line("-x + normal(0, 1)"), "drift.*normal"),
        (lambda: line("-x", jumps=[fp.Jump("kick", rate="exponential(1)", to=[0])]), "rate.*exponential"),
        (lambda: kicked("x + normal(0, -1)"), "kick.*negative width"),
        (lambda: kicked("x + exponential(x)"), "kick.*negative width"),
        (lambda: kicked("x + normal(0, 1)", domain=HALF_LINE), "kick.*can land outside"),
        (lambda: kicked(" + ".join(["normal(0, 1)"] * 4)), "kick.*limit"),
        (lambda: line("-k*x", parameters={"k": "lognormal(0, 1)"}), "draws the parameter 'k'"),
        (lambda: line(-1, 0, domain=HALF_LINE, jumps=[fp.Jump("job", rate=0.5, to=["x + exponential(1)"])]), "stick"),
        (lambda: line(-1, domain=HALF_LINE, boundaries=[fp.Boundary("low", "x = 0", "stick")]), "low.*noise"),
        (lambda: plane(["v - 1", "-v"], [0, 1], domain=HALF_LINE), "stick"),
    ],
)
def test_bad_input_names_the_entry(make, words):
    with pytest.raises(fp.BadInput, match=words):
        fp.stationary(make())
