import numpy as np
import pytest
from helpers import TWO_SPRINGS_STD, line

import fpdolfinx as fp
from fpdolfinx.questions.converge.function import trend


@pytest.mark.parametrize(
    ("model", "exact", "degree", "levels"),
    [
        ("two-springs", TWO_SPRINGS_STD, 1, 5),
        ("two-springs", TWO_SPRINGS_STD, 2, 4),
        (line("-0.7*sign(x)", 1.3), 1.69 / (0.7 * np.sqrt(2)), 1, 5),
        ("multiplicative", np.sqrt(4 / np.pi - 1), 2, 3),
    ],
)
def test_the_error_falls_at_twice_the_degree(model, exact, degree, levels):
    result = fp.converge(model, degree=degree, levels=levels)
    errors = np.array([abs(level["std"]["x"] / exact - 1) for level in result.levels])
    assert 2 * degree - 0.5 < np.log2(errors[-2] / errors[-1]) < 2 * degree + 0.7
    assert abs(result.extrapolated["x"] / exact - 1) < errors[-1]
    assert all(level["error"] > error / 3 for level, error in zip(result.levels, errors, strict=True))


def test_a_curved_boundary_keeps_the_order():
    assert 3.3 < fp.converge("ring", degree=2, levels=4).order["x"] < 4.8


def test_erratic_levels_are_not_called_asymptotic():
    assert trend([1.16, 1.04, 1.01], 1) == (pytest.approx(2), pytest.approx(1), True)
    assert not trend([1.2, 0.9, 1.05, 1.04], 1).asymptotic
    assert not trend([1.2, 1.1], 1).asymptotic
