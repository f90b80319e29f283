import contextlib
import math
import operator
import pickle
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.scope import Scope


def value(text, x=0.7):
    return float(ex.evaluate(Scope(["x"], {}).expression(text), np.array([x])))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/2/2", 2),
        ("0 < x < 1", 1),
        ("0 < x < 0.5", 0),
        ("not x > 1 and x > 0 or x > 5", 1),
        ("min(3, x, 2) + max(x, 1)", 1.7),
        ("−x² × 2", -0.98),
        ("sign(-x)*abs(-2)*cos(pi)", 2),
        ("mod(-x, 2) + floor(-x)", 0.3),
        ("erf(x)", math.erf(0.7)),
    ],
)
def test_precedence_and_spelling(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "operator is missing"),
        ("0,5*x", "decimal comma"),
        ("__import__('os')", "not a function"),
        ("x.real", "not expected"),
        ("1/(1 - 1)", "division by zero"),
        ("t*x", "kept for time"),
        ("x^1e9", "limit"),
        ("9^999^999", "not a finite"),
        ("(" * 500 + "x" + ")" * 500, "limit"),
        ("x+" * 9000 + "x", "limit"),
        ("", "empty"),
    ],
    ids=lambda each: each[:15],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(fp.BadInput, match=cause):
        value(text)


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "-", "*"]), parts).map(" ".join)
    return (
        pairs
        | parts.map("({})".format)
        | parts.map("-{}".format)
        | parts.map("sin({})".format)
        | parts.map("abs({})**2".format)
        | parts.map("erf({})".format)
        | parts.map("floor({} + 0.123)".format)
        | parts.map("mod({}, 0.377)".format)
    )


@given(st.recursive(st.sampled_from(["x", "2", "0.5", "1e-1", "pi"]), _joined, max_leaves=10))
def test_arithmetic_agrees_with_python(text):
    names = {"x": 0.7, "pi": math.pi, "sin": math.sin, "erf": math.erf, "floor": math.floor, "mod": operator.mod}
    assert value(text) == pytest.approx(eval(text, names), abs=1e-9)


@pytest.mark.parametrize("name", ["mod", "floor", "erf", "sin", *sorted(ex.DRAWS)])
def test_a_name_is_a_function_only_before_a_bracket(name):
    expr = Scope(["x"], {name: 3}).expression(f"{name}*x + floor(2.5)")
    assert ex.evaluate(expr, np.array([2.0])) == 8


TOKENS = [
    *"x12.e+-*/^(),<>=! θ−²",
    "**",
    "and",
    "or",
    "not",
    "min",
    "past",
    "mod",
    "floor",
    "normal",
    "uniform",
    "gamma",
    "beta",
    "sqrt",
    "log",
    "1e308",
    "0",
]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_is_an_expression_or_is_refused(text):
    with contextlib.suppress(fp.BadInput):
        tree = Scope(["x"], {}).expression(text)
        assert all(math.isfinite(node.value) for node in ex.walk(tree) if node.op == "number")


WIDTHS = st.sampled_from([0.25, 1, 3.5])
DRAWN = st.one_of(
    st.tuples(WIDTHS, WIDTHS).map(lambda p: (f"normal({p[0]}, {p[1]})", stats.norm(*p))),
    st.tuples(WIDTHS, WIDTHS).map(lambda p: (f"uniform({p[0]}, {p[0]} + {p[1]})", stats.uniform(*p))),
    WIDTHS.map(lambda mean: (f"exponential({mean})", stats.expon(scale=mean))),
    st.tuples(WIDTHS, WIDTHS).map(lambda p: (f"lognormal({p[0]}, {p[1]})", stats.lognorm(p[1], scale=math.exp(p[0])))),
    st.tuples(WIDTHS, WIDTHS).map(lambda p: (f"gamma({p[0]}, {p[1]})", stats.gamma(p[0], scale=p[1]))),
    st.tuples(WIDTHS, WIDTHS).map(lambda p: (f"beta({p[0]}, {p[1]})", stats.beta(*p))),
)


def drawn(text, parameters=None):
    scope = Scope(["x"], parameters or {})
    return scope.per_path(scope.live(text, draws="to"))


@given(st.lists(DRAWN, min_size=1, max_size=3), st.floats(-4, 4))
def test_each_written_draw_is_its_own_and_has_the_quantiles_of_scipy(terms, score):
    tree = drawn(" + ".join(text for text, _ in terms))
    keys = draws_in(tree)
    assert len(keys) == len(terms)
    expected = sum(law.ppf(stats.norm.cdf(score)) for _, law in terms)
    found = ex.evaluate(tree, np.zeros(1), 0.0, dict.fromkeys(keys, score))
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_a_draw_and_a_parameter_may_share_a_name():
    tree = drawn("gamma(gamma, beta)", {"gamma": 2, "beta": 3})
    assert ex.evaluate(tree, np.zeros(1)) == pytest.approx(stats.gamma(2, scale=3).median())


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(ex.DRAWS)),
    st.lists(st.sampled_from(["0", "1", "-1", "x", "t", "1e308", "x > 1", "normal(0, 1)", ""]), max_size=3),
    st.sampled_from(["to", "rate", "parameter"]),
)
def test_a_draw_with_any_arguments_in_any_place_loads_or_is_refused(name, arguments, where):
    text = f"{name}({', '.join(arguments)})"
    with contextlib.suppress(fp.BadInput):
        jump = fp.Jump("kick", rate=text if where == "rate" else 1, to=[text if where == "to" else "p"])
        parameters = {"p": text if where == "parameter" else 0}
        model = fp.Model(["x"], [fp.Region("all", ["-x"], [1])], parameters=parameters, jumps=[jump])
        assert where != "rate"
        assert pickle.loads(pickle.dumps(model)) == model


ODD = st.sampled_from(
    ["a", "b", "x", "x > 1", "-x", "", "t", "1/0", 0, -1, 2.5, True, [], ["a"], ["x"], [0], [[1]], {}]
)


@settings(max_examples=300)
@given(
    st.fixed_dictionaries({}, optional=dict.fromkeys(["modes", "periodic", "period", "calculus"], ODD)),
    st.fixed_dictionaries(
        {"name": ODD}, optional=dict.fromkeys(["mode", "when", "rate", "times", "to", "to_mode"], ODD)
    ),
    st.booleans(),
)
def test_any_values_of_the_keys_for_hybrid_models_load_or_are_refused(keys, jump, jumps):
    tables = {"state": ["x"], "region": [{"name": "all", "drift": ["-x"], "noise": [1]}], "jump": [jump] * jumps}
    Path("odd.toml").write_text(tomli_w.dumps(tables | keys))
    with contextlib.suppress(fp.BadInput):
        model = fp.load("odd.toml")
        assert pickle.loads(pickle.dumps(model)) == model
