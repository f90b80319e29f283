import numpy as np
import pytest
from helpers import line
from hypothesis import given
from hypothesis import strategies as st

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.forcing import bounds_between, in_time
from fpdolfinx.model.scope import Scope
from fpdolfinx.model.timeline import timeline


def edges(forcing, end, **more):
    return timeline(line(forcing, **more)._dynamics, end).edge_times[1:]


@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-10])
def test_every_edge_of_a_train_of_brief_pulses_is_found(width):
    found = edges(f"0.3 < mod(t, 1) < 0.3 + {width}", 50)
    begins = np.arange(50) + 0.3
    assert np.abs(found[:, None] - begins).min(axis=0).max() < 1e-13
    assert np.abs(found[:, None] - (begins + width)).min(axis=0).max() < 1e-13


def test_a_pulse_that_is_the_crest_of_a_wave_is_found():
    half = np.arccos(1 - 1e-8)
    expected = np.sort(np.add.outer(np.pi / 2 + 2 * np.pi * np.arange(3), [-half, half]).ravel())
    assert edges("sin(t) > 1 - 1e-8", 18) == pytest.approx(expected, abs=1e-10)


def test_edges_within_rounding_of_each_other_are_one():
    assert edges("(t > 0.3) + (t > 0.1 + 0.2) + (3*t > 0.9)", 1) == pytest.approx([0.3])


def test_set_times_repeat_in_every_period():
    jumps = [fp.Jump("dose", times=[0.5, 2.25], to=["x + 1"])]
    assert edges("-x", 5, period=2, jumps=jumps) == pytest.approx([0.5, 2.25, 2.5, 4.25, 4.5])


def test_coefficients_are_taken_on_each_side_of_an_edge():
    found = timeline(line("t >= 0.3")._dynamics, 1)
    assert found.just_before(0.1 + 0.2) < 0.3 < found.just_after(0.1 + 0.2)
    assert found.just_before(0.7) == 0.7 == found.just_after(0.7)


def test_knots_follow_a_brief_smooth_pulse():
    knots = timeline(line("exp(-((t - 7.123)/1e-5)^2)")._dynamics, 100).knots
    assert (np.abs(knots - 7.123) < 3e-5).sum() >= 6


def test_knots_close_in_on_a_coefficient_that_is_infinite():
    assert timeline(line("1/sqrt(t)")._dynamics, 1).knots[1] < 1e-12


def test_a_pulse_that_rounding_would_hide_is_refused():
    with pytest.raises(fp.BadInput, match="briefer than rounding"):
        edges("1e13*(1 < t < 1 + 1e-13)", 2)


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "-", "*"]), parts).map("({0[0]} {0[1]} {0[2]})".format)
    calls = st.tuples(st.sampled_from(["sin", "cos", "tanh", "atan", "erf"]), parts).map("{0[0]}({0[1]})".format)
    return pairs | calls | parts.map("({})^2".format) | parts.map("exp(-({})^2)".format)


@given(st.recursive(st.sampled_from(["t", "3*t", "0.7"]), _joined, max_leaves=6), st.floats(0, 5), st.floats(1e-6, 3))
def test_interval_bounds_hold_every_value(text, start, length):
    expr = Scope(["x"], {}).expression(f"{text} + 0.1*t", time=True)
    assert ex.varies(expr)
    low, high = bounds_between(expr, np.array([start]), np.array([start + length]))
    values = in_time(expr, np.linspace(start, start + length, 200))
    slack = 1e-12 * (1 + np.abs(values).max())
    assert low - slack <= values.min()
    assert values.max() <= high + slack
