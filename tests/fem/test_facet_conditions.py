import numpy as np
import pytest
from discrete import middles, operator_of
from helpers import line, plane

import fpdolfinx as fp

KINDS = ("continuous", "dirichlet", "outflow", "trap", "sheared")


def conditions(model, where, **more):
    """The conditions that hold on some side of a facet whose midpoint passes a test."""
    with operator_of(model, **more) as operator:
        borders = operator.borders
        chosen = where(*middles(operator.mesh, borders.cell, borders.local).T)
    assert chosen.any()
    return {kind for kind in KINDS if getattr(borders, kind)[chosen].any()}


def two_sides(left, right):
    return fp.Model(
        ["x"], [fp.Region("left", *([each] for each in left), "x < 0"), fp.Region("right", *([each] for each in right))]
    )


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ((1, 1), (-1, 2), {"continuous"}),
        ((1, 0), (2, 0), {"outflow"}),
        ((1, 0), (-1, 0), {"outflow", "trap"}),
        ((0, 1), (1, 0), {"continuous"}),
        ((0, 1), (-1, 0), {"dirichlet", "outflow", "trap"}),
    ],
)
def test_a_switch_on_a_line(left, right, expected):
    assert conditions(two_sides(left, right), lambda x: x == 0) == expected


def test_probability_flows_along_a_curve_only_under_itos_condition():
    model = fp.load("correlation-jump")
    assert conditions(model, lambda x, _: x == 0) == {"continuous", "sheared"}
    assert conditions(model, lambda x, _: x == 0, interface="continuous") == {"continuous"}


def test_a_curve_that_only_the_flow_crosses_is_continuous():
    assert conditions(fp.load("two-springs"), lambda x, _: x == 0) == {"continuous"}


def test_a_reset_acts_only_where_the_flow_leaves():
    assert conditions(fp.load("impact"), lambda x, v: (x == 0) & (v < 0)) == {"outflow"}
    assert conditions(fp.load("impact"), lambda x, v: (x == 0) & (v > 0)) == set()


def test_walls():
    assert conditions(fp.load("decision"), lambda x: np.abs(x) == 1) == {"dirichlet"}
    assert conditions(line(1, domain={"x": [0, 1]}), lambda x: x == 1) == set()
    closed = plane(["v", "-v"], [0, 1], domain={"x": [0, 1]})
    assert conditions(closed, lambda x, v: (x == 1) & (v > 0)) == {"outflow", "trap"}
