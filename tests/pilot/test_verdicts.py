"""The tests for a density and for a finite mean time, by themselves, with no mesh."""

import numpy as np
import pytest
from helpers import line, plane

import fpdolfinx as fp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.ito import with_fixed_sides
from fpdolfinx.pilot.degeneracy import require_mixing, require_noise
from fpdolfinx.pilot.ensemble import Ensemble, scattered
from fpdolfinx.pilot.hybrid import require_one_class
from fpdolfinx.pilot.long_run import stationary_domain
from fpdolfinx.pilot.receding import require_exits_in_reach
from fpdolfinx.pilot.verdicts import decide_on_a_line, infinite_moment

HALF_LINE = {"domain": {"x": [0, "inf"]}}


def telegraph(rate, jumps=2):
    regions = [fp.Region("up", ["1 - x"], [0], mode="a"), fp.Region("down", ["-1 - x"], [0], mode="b")]
    switches = [fp.Jump("ab", "a", rate=rate, to_mode="b"), fp.Jump("ba", "b", rate=rate, to_mode="a")]
    return fp.Model(["x"], regions, modes=["a", "b"], jumps=switches[:jumps])


def spread_found(model):
    return stationary_domain(model._dynamics, model._dynamics, 1e-4).frame.scale


@pytest.mark.parametrize(
    ("model", "verdict"),
    [
        (line("x"), "leaks away"),
        (line(0), "spreads for ever"),
        (line("-0.4*x/(1 + x^2)"), "spreads for ever"),
        (line("0.1*x - x^2", "x", **HALF_LINE), "collapses"),
    ],
)
def test_fellers_tests_refuse(model, verdict):
    with pytest.raises(fp.NoDensity, match=verdict):
        decide_on_a_line(model._dynamics)


@pytest.mark.parametrize("model", [line("-0.6*x/(1 + x^2)"), line("0.6*x - x^2", "x", **HALF_LINE)])
def test_fellers_tests_accept_just_past_the_threshold(model):
    assert decide_on_a_line(model._dynamics)


@pytest.mark.parametrize(("pull", "lacking"), [(0.9, "`mean` and `std`"), (1.4, "so `std` is"), (1.6, None)])
def test_the_moments_that_a_power_tail_lacks(pull, lacking):
    sentence = infinite_moment(line(f"-{pull}*x/(1 + x^2)")._dynamics)
    assert lacking in sentence if lacking else not sentence


def test_noise_that_cannot_reach_a_combination_of_coordinates():
    require_mixing(plane(["v", "-x - v"], [0, 1])._dynamics)
    with pytest.raises(fp.NoDensity, match="no noise reaches"):
        require_mixing(plane(["-x", "-v"], [[1], [1]])._dynamics)


def test_modes_that_never_meet():
    require_one_class(telegraph(1, jumps=1)._dynamics)
    with pytest.raises(fp.NoDensity, match="many densities"):
        require_one_class(telegraph(1, jumps=0)._dynamics)


def test_without_noise_a_verdict_is_given_only_where_it_can_be_told():
    with pytest.raises(fp.NoDensity):
        require_noise(line("-x", 0)._dynamics, may_cycle=True)
    turning = plane([1, "2^0.5"], [0, 0], periodic=["x", "v"], domain={"x": [0, 1], "v": [0, 1]})
    with pytest.raises(fp.NotConverged, match="cannot be told"):
        require_noise(turning._dynamics, may_cycle=True)


@pytest.mark.parametrize(
    ("model", "spread"),
    [
        (telegraph(1e5), (1 + 2e5) ** -0.5),
        (line(0, period=1, jumps=[fp.Jump("back", times=[0], to=[0])]), 0.5**0.5),
        (line(1, 0, jumps=[fp.Jump("back", when="x > 1", to=[0])]), 12**-0.5),
    ],
    ids=["very quick switching", "a jump that gathers all paths", "paths that move as one"],
)
def test_no_false_verdict_and_about_the_right_spread(model, spread):
    assert spread_found(model) == pytest.approx([spread], rel=0.35)


def test_the_ensemble_does_not_step_over_a_brief_pulse():
    dynamics = line("1e6*(1 < t < 1 + 1e-5)", 0.1)._dynamics
    ensemble = Ensemble(dynamics, scattered(dynamics, np.zeros(1)))
    ensemble.run(2000, 2.0)
    assert ensemble.x.mean() == pytest.approx(10, abs=0.1)


def reach(side):
    walls = [fp.Boundary("up", f"x = {side}", "absorb"), fp.Boundary("down", f"x = -({side})", "absorb")]
    model = line(0, domain={"x": [f"-({side})", side]}, boundaries=walls)._dynamics
    moving = with_fixed_sides(model)
    return require_exits_in_reach(model, moving, scattered(moving, np.zeros(1)), ex.ZERO, 0)


def test_sides_that_outrun_the_paths_are_told_from_ones_that_do_not():
    assert reach("2 - exp(-t)") is None
    with pytest.raises(fp.NoDensity, match="move away faster"):
        reach("1 + t")
