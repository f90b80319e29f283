"""The time stepper on ordinary equations with known solutions."""

import numpy as np
import pytest
from helpers import line

from fpdolfinx.linalg.stepping import Stage, Step, StepLimits, chosen_steps, given_steps
from fpdolfinx.model.timeline import timeline


class Decay:
    """dv/dt = -rate(t) v, and each edge halves v."""

    def __init__(self, rate):
        self.rate = rate
        self.times = []

    def during(self, _times):
        return self

    def advance(self, time, span, known, _guess):
        self.times.append(time)
        vector = known / (1 + span * self.rate(time))
        return Stage(time, span, vector, (vector - known) / span, {})

    def cross(self, _edge, vector):
        return vector / 2, {}

    def size_of(self, vector):
        return float(np.abs(vector).sum())


def course(stops, forcing="0*x"):
    return StepLimits(0.0, np.array(stops, float), timeline(line(forcing)._dynamics, stops[-1]))


def even_steps(system, count):
    times = np.append(1e-9, np.linspace(0, 2, count + 1)[1:])  # The first step's restart is of order 1, but very short.
    like = [Step(time, [], np.zeros((6, 1)), 0.0, np.ones(1), {}) for time in times]
    return list(given_steps(system, course([2]), np.ones(1), like))


def test_the_order_is_four_for_the_solution_and_for_its_integral():
    errors = []
    for count in (16, 32):
        steps = even_steps(Decay(lambda t: 2 * t / (1 + t**2)), count)
        integral = sum(stage.weight * stage.vector[0] for step in steps for stage in step.stages)
        errors.append([steps[-1].vector[0] - 1 / 5, integral - np.arctan(2)])
    assert np.log2(np.abs(np.divide(*errors))) == pytest.approx([4, 4], abs=0.3)


def test_the_estimate_of_a_step_has_order_four():
    coarse, fine = (even_steps(Decay(lambda t: 1 + t), count)[count // 2].error for count in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_stiff_modes_are_damped_in_one_step():
    assert abs(even_steps(Decay(lambda _: 1e8), 1)[-1].vector[0]) < 1e-6


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_chosen_steps_reach_their_tolerance(tol):
    *_, last = chosen_steps(Decay(lambda t: 1 + np.sin(3 * t)), course([2], "sin(3*t)"), np.ones(1), 1.0, tol)
    assert last.vector[0] == pytest.approx(np.exp(-2 - (1 - np.cos(6)) / 3), rel=100 * tol)


def test_a_stop_within_rounding_of_an_edge_is_that_edge():
    system = Decay(lambda t: 5.0 * (t > 0.3))
    steps = {step.time: step for step in chosen_steps(system, course([0.1 + 0.2, 1], "t > 0.3"), np.ones(1), 1.0, 1e-8)}
    assert steps[0.1 + 0.2].vector == pytest.approx([0.5])
    assert steps[1].vector == pytest.approx([0.5 * np.exp(-3.5)], rel=1e-5)
    assert 0.3 not in system.times


def test_a_rate_that_is_infinite_at_first_is_integrated():
    *_, last = chosen_steps(Decay(lambda t: t**-0.5), course([1], "1/sqrt(t)"), np.ones(1), 1.0, 1e-7)
    assert last.vector[0] == pytest.approx(np.exp(-2), rel=1e-5)
