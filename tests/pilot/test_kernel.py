import numpy as np
import pytest
from helpers import line, plane

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.pilot.kernel import OPERATIONS, Program, Stepper

FORMULAS = [
    *(f"{name}(x)" for name in (*ex.SMOOTH_FUNCTIONS, "abs", "sign", "floor")),
    *(f"(x {sign} 0.5)" for sign in (*ex.COMPARISONS, "+", "-", "*", "/")),
    *("x^2", "x^3", "x^1.5", "2^x", "-x", "min(x, t)", "max(x, t)", "mod(x, 0.7)", "past(x, 1)"),
    *("(x > 0 and x < 1)", "(x > 1 or x < 0)", "(not x > 1)"),
]


def test_every_operation_has_an_instruction():
    assert {*ex.FUNCTIONS, *ex.COMPARISONS, *ex.LOGIC} - {*OPERATIONS} == {"past", *ex.DRAWS}


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_program_gives_what_numpy_does(formula):
    dynamics = line(formula)._dynamics
    x = np.linspace(-2, 2, 17)[:, None]
    assert np.allclose(Program(dynamics, 17)(x, 0, 0.3)[0], dynamics.coefficients(x, t=0.3)[0], equal_nan=True)


@pytest.mark.parametrize("name", ["postural", "thermostat", "correlation-jump", "regimes"])
def test_it_chooses_regions_and_modes_alike(name):
    dynamics = fp.load(name)._dynamics
    random = np.random.default_rng(0)
    x = random.standard_normal((50, dynamics.dimension))
    mode = random.integers(dynamics.mode_count, size=50)
    for found, expected in zip(Program(dynamics, 50)(x, mode), dynamics.coefficients(x, mode=mode), strict=True):
        assert np.allclose(found, expected)


def test_a_step_of_a_linear_model_is_the_trapezoidal_rule():
    dynamics = plane(["v", "-4*x - v"], [0, 0])._dynamics
    x = np.random.default_rng(0).standard_normal((64, 2)) * [1, 100]
    stepper = Stepper(64, dynamics.channels, dynamics.bounds)
    stepper.fit(x, *dynamics.coefficients(x))
    stepper.propose(0.5, np.random.default_rng(0))
    assert stepper.correct(0.5, *dynamics.coefficients(stepper.inside)) < 1e-5
    half = 0.25 * np.array([[0, 1], [-4, -1]])
    assert np.allclose(stepper.end, np.linalg.solve(np.eye(2) - half, (np.eye(2) + half) @ x.T).T, atol=1e-4)
