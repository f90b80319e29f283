import numpy as np
import pytest
from helpers import line, oscillator_at

import fpdolfinx as fp


@pytest.mark.parametrize("spread", [0.2, 1e-3])
def test_the_oscillator_follows_its_gaussian(spread):
    result = fp.evolve("oscillator", start=[1, 0], spread=spread, times=[0, 0.05, 1, 4, 1e6])
    for index, time in enumerate(result.times):
        mean, std = oscillator_at(min(time, 200), [1, 0], spread)
        for axis, name in enumerate("xv"):
            assert abs(result.mean[name][index] - mean[axis]) < 3 * result.error * std[axis]
            assert abs(result.std[name][index] - std[axis]) < 3 * result.error * std[axis]
    assert result.mass == pytest.approx([1] * 5, abs=1e-10)
    assert result.density([[1, 0]], time=0) == pytest.approx(1 / (2 * np.pi * spread**2), rel=1e-2)


def test_nothing_grows_on_the_steep_line():
    result = fp.evolve(fp.load("postural", a=-1.3), start=[0.01, 0], spread=0.001, times=[300, 1e9])
    assert result.std["theta"] == pytest.approx([0.0092896] * 2, rel=1e-3)
    assert result.mass == pytest.approx([1, 1], abs=1e-10)


@pytest.mark.parametrize(("spread", "time"), [(0.1, 10), (0.3, 12), (0.02, 9), (2, 15)])
def test_a_model_with_no_density_can_be_evolved(spread, time):
    result = fp.evolve(line("x"), spread=spread, times=time)
    assert result.std["x"] == pytest.approx([np.sqrt((0.5 + spread**2) * np.exp(2 * time) - 0.5)], rel=result.error)
    assert result.error < 1e-3


def test_absorption_gives_the_falling_mass_and_the_survivors():
    result = fp.evolve("decision", start=0, spread=0.1, times=[3, 40])
    mass = 4 / np.pi * np.exp(-(np.pi**2) / 8 * (np.array([3, 40]) + 0.01))
    assert result.mass == pytest.approx(mass, rel=1e-3, abs=0)
    assert result.std["x"] == pytest.approx([np.sqrt(1 - 8 / np.pi**2)] * 2, rel=1e-3)


def test_it_starts_from_a_function_or_a_result():
    first = fp.evolve("oscillator", start=lambda x: 7 * np.exp(-((x - [1, 0]) ** 2).sum(axis=1) / 0.08), times=1)
    second = fp.evolve("oscillator", start=first, times=2)
    assert second.mean["x"] == pytest.approx([oscillator_at(3, [1, 0], 0.2)[0][0]], abs=1e-3)


def test_iterating_psi_is_first_order_in_the_step():
    options = {"start": 1, "spread": 0.5, "times": 1, "scheme": "euler", "refine": 0, "degree": 2}
    for dt in (1e-3, 5e-4):
        result = fp.evolve(line("-x"), dt=dt, **options)
        assert result.mean["x"] == pytest.approx([(1 - dt) ** (1 / dt)], abs=2e-5)
    with pytest.raises(fp.BadInput, match="A stable step is"):
        fp.evolve(line("-x"), dt=0.5, **options)
