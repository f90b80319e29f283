import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp
from fpdolfinx.model.landing import RUNNING, cross, land
from fpdolfinx.model.timeline import timeline

POINTS = np.array([[-0.5], [0.5], [1.5]])


def crossed(model, time):
    dynamics = model._dynamics
    return cross(dynamics, POINTS, 0, timeline(dynamics, 2 * time).edge_at(time))


def test_a_jump_past_an_absorbing_side_ends_by_that_side():
    walls = [fp.Boundary("top", "x = 2", "absorb")]
    model = line(0, domain={"x": [-1, 2]}, boundaries=walls, jumps=[fp.Jump("hop", rate=1, to=["x + 1"])])
    assert land(model._dynamics, POINTS, 0, 0).ended.tolist() == [RUNNING, RUNNING, 0]


def test_a_jump_past_a_reflecting_side_is_refused():
    model = line(0, domain={"x": [-1, 2]}, jumps=[fp.Jump("hop", rate=1, to=["x + 1"])])
    with pytest.raises(fp.BadInput, match="lands outside"):
        land(model._dynamics, POINTS, 0, 0)


def test_jumps_at_one_time_are_each_decided_on_the_state_before():
    up = fp.Jump("up", times=[1], when="x < 0", to=["x + 10"])
    down = fp.Jump("down", times=[1], when="x > 1", to=["x - 10"])
    assert crossed(line(0, jumps=[up, down]), 1).x.ravel().tolist() == [9.5, 0.5, -8.5]


def test_a_guard_that_comes_to_hold_fires_before_a_jump_that_is_set_for_then():
    guard = fp.Jump("cap", when="x > 1 and t > 1", to=[0])
    landing = crossed(line(0, jumps=[fp.Jump("halve", times=[1], to=["x/2 - 1"]), guard]), 1)
    assert landing.x.ravel().tolist() == [-1.25, -0.75, -1]
    assert landing.fired.tolist() == [[1, 0], [1, 0], [1, 1]]
