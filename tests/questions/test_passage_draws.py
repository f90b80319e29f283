"""Passages that may never end, or that have an offset, a drawn start or drawn parameters."""

import numpy as np
import pytest
from scipy import integrate, stats

import fpdolfinx as fp

TIMES = np.array([0.2, 0.5, 1, 2, 5])
WALD = stats.invgauss(2, scale=1)  # The time from 1 to 0, with a drift of 1/2 either way and unit noise.
WALL = '[[boundary]]\nname = "wall"\nat = "x = 0"\nkind = "{}"\n'
JUMP = '[[jump]]\nname = "jump"\nrate = {}\nto = ["{}"]\n'


@pytest.fixture
def line(tmp_path):
    def make(drift, noise=1, parameters="", more="", kind="absorb"):
        path = tmp_path / "line.toml"
        path.write_text(
            f'state = ["x"]\n[parameters]\n{parameters}\n[domain]\nx = [0, inf]\n'
            f'[[region]]\nname = "all"\ndrift = ["{drift}"]\nnoise = ["{noise}"]\n{WALL.format(kind)}{more}'
        )
        return fp.load(path)

    return make


@pytest.mark.parametrize("start", [1, 30])
def test_a_chance_of_exit_is_relative_however_small(line, start):
    result = fp.passage(line(0.5), start=start, given_exit=True)
    assert result.probability["wall"] == pytest.approx(np.exp(-start), rel=1e-3, abs=0)
    assert (result.mean_time, result.std_time) == pytest.approx((2 * start, (8 * start) ** 0.5), rel=1e-3)
    assert result.survival[-1] == pytest.approx(result.never, abs=0.02)


def test_a_model_with_time_may_never_end(line):
    result = fp.passage(line("0.5 + 1e-9*t"), start=1, times=TIMES, given_exit=True)
    assert (result.never, result.mean_time) == pytest.approx((1 - 1 / np.e, 2), rel=1e-3)
    assert result.survival == pytest.approx(1 - WALD.cdf(TIMES) / np.e, abs=1e-3)


def test_ruin_follows_cramer_and_lundberg(line):
    result = fp.passage(line(1.5, 0, more=JUMP.format(1, "x - exponential(1)")), start=30, given_exit=True)
    assert result.probability["wall"] == pytest.approx(np.exp(-10) / 1.5, rel=1e-3)
    assert result.mean_time == pytest.approx((1.5 + 30) / (1.5 * 0.5), rel=1e-3)


def test_infinite_means_are_named(line):
    with pytest.raises(fp.NoDensity, match="given_exit"):
        fp.passage(line(0.5), start=1)
    with pytest.raises(fp.NoDensity, match="even among the paths that end"):
        fp.passage(line(0), start=1, given_exit=True)


def test_a_closed_mode_never_ends(tmp_path):
    path = tmp_path / "mortal.toml"
    path.write_text(
        'state = ["x"]\nmodes = ["live", "dead"]\n[domain]\nx = [0, 3]\n'
        '[[region]]\nname = "moving"\nmode = "live"\ndrift = [0]\nnoise = [1]\n'
        '[[region]]\nname = "resting"\nmode = "dead"\ndrift = ["2 - x"]\nnoise = [0]\n'
        f'[[jump]]\nname = "death"\nmode = "live"\nto_mode = "dead"\nrate = 0.5\n{WALL.format("absorb")}'
    )
    assert fp.passage(path, start=1, given_exit=True).never == pytest.approx(1 - np.cosh(2) / np.cosh(3), abs=1e-4)
    with pytest.raises(fp.NoDensity, match="given_exit"):
        fp.passage(path, start=1)


@pytest.mark.parametrize("drift", ["-0.5", "-0.5 + 1e-9*sin(t)"])
def test_a_drawn_offset_is_convolved(line, drift):
    result = fp.passage(line(drift), start=1, times=TIMES, offset="uniform(0.1, 0.6)")
    assert result.flux["wall"] == pytest.approx(2 * (WALD.cdf(TIMES - 0.1) - WALD.cdf(TIMES - 0.6)), abs=5e-4)
    assert (result.mean_time, result.std_time) == pytest.approx((2.35, (8 + 0.25 / 12) ** 0.5), rel=1e-3)


def test_derivatives_follow_the_offset_and_the_start(line):
    model = line(-0.5, parameters="t0 = 0.3\nx0 = 1")
    result = fp.passage(model, start="x0", times=TIMES, offset="t0", sensitivity=["t0", "x0"])
    assert result.sensitivity["t0"]["survival"] == pytest.approx(WALD.pdf(TIMES - 0.3), abs=1e-3)
    assert result.sensitivity["x0"]["mean_time"] == pytest.approx(2, rel=1e-3)


def test_a_negative_offset_is_refused(line):
    with pytest.raises(fp.BadInput, match=r"offset.*negative"):
        fp.passage(line(-0.5), start=1, offset="normal(0.1, 0.1)")


def test_drawn_drifts_are_weighted_by_their_exits(line):
    result = fp.passage(line("m", parameters='m = "uniform(0.5, 1)"'), start=1, times=[1], given_exit=True)
    chance = np.exp(-1) - np.exp(-2)
    mean = integrate.quad(lambda m: 2 * np.exp(-2 * m) / m, 0.5, 1)[0] / chance
    assert (result.probability["wall"], result.mean_time) == pytest.approx((chance, mean), rel=1e-3)


def test_a_draw_that_the_start_and_the_offset_share_is_made_once(line):
    result = fp.passage(line(-1, parameters='b = "uniform(1, 2)"'), start="b", offset="b", times=[4])
    assert (result.mean_time, result.std_time) == pytest.approx((3, (1.5 + 4 / 12) ** 0.5), rel=1e-3)


def test_a_busy_period_ends_at_the_wall_that_holds(line):
    queue = line(-1, 0, more=JUMP.format(0.5, "x + exponential(1)"), kind="stick")
    result = fp.passage(queue, start="exponential(1)", until="x <= 0", times=[1])
    assert (result.mean_time, result.std_time) == pytest.approx((2, 12**0.5), rel=1e-3)


def test_a_deadline_ends_what_is_left_of_every_drift():
    model = fp.Model(
        ["x"],
        [fp.Region("all", ["v"], [1])],
        parameters={"v": "uniform(0.5, 1.5)"},
        domain={"x": [-np.inf, 1]},
        boundaries=[fp.Boundary("up", "x = 1", "absorb")],
        jumps=[fp.Jump("deadline", times=[1], to=[2])],
    )
    (atom,) = fp.passage(model, start=[0], times=[0.5, 1.5]).atoms
    left = integrate.quad(lambda v: stats.invgauss(1 / v).sf(1), 0.5, 1.5)[0]
    assert (atom["time"], atom["probability"]) == pytest.approx((1, left), abs=1e-4)
