import numpy as np
import pytest
from scipy import integrate, stats

import fpdolfinx as fp

TIMES = np.array([0.5, 2.0])


def line(drift, noise=1, **rest):
    return fp.Model(["x"], [fp.Region("all", [drift], [noise])], **rest)


def mean_over(law, function):
    return integrate.quad_vec(lambda u: function(law.ppf(u)), 0, 1, epsabs=1e-6)[0]


@pytest.fixture(scope="module")
def drifting():
    model = line("v", parameters={"v": "normal(1, 0.8)"})
    return fp.evolve(model, start=0, spread=0.3, times=TIMES, expect=["v*x", "v > 0.5"])


def test_a_normal_drift_gives_a_wider_gaussian(drifting):
    std = np.sqrt(0.09 + TIMES + 0.64 * TIMES**2)
    assert drifting.mean["x"] == pytest.approx(TIMES, abs=1e-3)
    assert drifting.std["x"] == pytest.approx(std, rel=1e-3)
    assert drifting.expect["v*x"] == pytest.approx(1.64 * TIMES, abs=1e-3)
    assert drifting.expect["v > 0.5"] == pytest.approx([stats.norm.sf(0.5, 1, 0.8)] * 2, abs=1e-4)
    assert drifting.drawn == {"v": "normal(1, 0.8)"}
    x, density = drifting.marginal("x")
    assert density == pytest.approx(stats.norm.pdf(x, 2, std[1]), abs=2e-3)


def test_a_mixture_is_kept_as_any_evolution(drifting, tmp_path):
    drifting.save(tmp_path)
    again = fp.read(tmp_path)
    assert again.density([0.3], 0.5) == pytest.approx(drifting.density([0.3], 0.5))
    assert again.to_dolfinx().function.x.array.max() == pytest.approx(drifting.marginal("x")[1].max(), rel=1e-3)
    assert (tmp_path / "density.pvd").exists()


def test_with_a_drawn_wall_the_figures_are_the_survivors():
    model = line(
        0,
        parameters={"b": "uniform(1, 2)"},
        domain={"x": [-np.inf, "b"]},
        boundaries=[fp.Boundary("top", "x = b", "absorb")],
    )
    result = fp.evolve(model, start=0, spread=0.15, times=TIMES, expect="b")
    width = np.sqrt(TIMES + 0.15**2)
    law = stats.uniform(1, 1)
    mass = mean_over(law, lambda b: 1 - 2 * stats.norm.sf(b / width))
    assert result.mass == pytest.approx(mass, abs=1e-3)
    # By the method of images. The mean of x over all paths, ended or not, stays 0.
    ended_at = mean_over(law, lambda b: 2 * b * stats.norm.sf(b / width))
    assert result.mean["x"] == pytest.approx(-ended_at / mass, abs=1e-3)
    assert result.expect["b"] == pytest.approx((1.5 - ended_at) / mass, abs=3e-4)
    x, density = result.marginal("x")
    assert np.trapezoid(density, x) == pytest.approx(mass[-1], abs=2e-3)


def test_a_draw_that_spoils_the_model_is_named():
    model = line("-x", "sqrt(D)", parameters={"D": "normal(1, 1)"})
    with pytest.raises(fp.BadInput, match=r"normal\(\.\.\.\) in 'D' draws -.*clip it"):
        fp.evolve(model, start=0, spread=0.3, times=1)


def test_a_start_may_be_drawn_and_may_use_parameters():
    result = fp.evolve(line("-x", parameters={"w": 2}), start="uniform(1, 1 + w)", times=TIMES)
    decay = np.exp(-TIMES)
    assert result.spread == [0]
    assert result.mean["x"] == pytest.approx(2 * decay, abs=1e-3)
    assert result.std["x"] == pytest.approx(np.sqrt(decay**2 / 3 + (1 - decay**2) / 2), rel=1e-3)


def test_a_start_may_share_a_draw_with_the_model():
    result = fp.evolve(line("m - x", parameters={"m": "exponential(0.5)"}), start="m", spread=0.5**0.5, times=1)
    assert result.std["x"] == pytest.approx([0.75**0.5], rel=1e-3)


def test_what_is_stuck_is_reported_and_is_not_lost_by_a_later_start():
    model = line(-1, 0, domain={"x": [0, np.inf]}, boundaries=[fp.Boundary("floor", "x = 0", "stick")])
    result = fp.evolve(model, start=2, spread=0.3, times=[1.7, 2.2, 5])
    assert result.stuck["floor"] == pytest.approx(stats.norm.cdf([1.7, 2.2, 5], 2, 0.3), abs=1e-3)
    assert result.std["x"][-1] == 0
    halfway = fp.evolve(model, start=2, spread=0.3, times=1.9)
    later = fp.evolve(model, start=halfway, times=0.3)
    assert later.stuck["floor"] == pytest.approx([stats.norm.cdf(2.2, 2, 0.3)], abs=1e-3)
    assert later.start == pytest.approx(halfway.mean["x"], abs=1e-3)
    with pytest.raises(fp.BadInput, match="stuck on the wall 'floor'"):
        fp.evolve(line("-x"), start=halfway, times=1)


def test_a_stick_wall_may_be_drawn(tmp_path):
    floor = fp.Boundary("floor", "x = b", "stick")
    model = line(-1, 0, parameters={"b": "uniform(0, 0.3)"}, domain={"x": ["b", np.inf]}, boundaries=[floor])
    result = fp.evolve(model, start=2, spread=0.3, times=1.8)
    stuck = mean_over(stats.uniform(0, 0.3), lambda b: stats.norm.cdf(b, 0.2, 0.3))
    assert result.stuck["floor"] == pytest.approx([stuck], abs=1e-3)
    assert np.trapezoid(*result.marginal("x")[::-1]) == pytest.approx(1 - stuck, abs=2e-3)
    result.save(tmp_path)
    with pytest.raises(fp.BadInput, match="does not keep where"):
        fp.evolve(model, start=result, times=1)
