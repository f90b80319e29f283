import numpy as np
import pytest
from helpers import line, plane
from scipy.stats import invgauss

import fpdolfinx as fp


def test_a_biased_decision():
    result = fp.passage(fp.load("decision", mu=0.8), start=-0.3)
    upper = np.expm1(-1.6 * 0.7) / np.expm1(-1.6 * 2)
    assert result.probability == pytest.approx({"upper": upper, "lower": 1 - upper}, abs=1e-5)
    assert result.mean_time == pytest.approx((2 * upper - 0.7) / 0.8, rel=1e-5)


@pytest.mark.parametrize("noise", [1, 0.15])
def test_a_drifting_point_has_the_inverse_gaussian(noise):
    result = fp.passage(line(1, noise), until="x > 4", times=[0, 1, 3.7, 4.2, 100])
    law = invgauss(noise**2 / 4, scale=16 / noise**2)
    assert [result.mean_time, result.std_time] == pytest.approx([law.mean(), law.std()], rel=1e-3)
    assert result.survival == pytest.approx(law.sf(result.times), abs=1e-3)


def test_leaving_a_disc():
    assert fp.passage(plane([0, 0], [1, 1]), until="x^2 + v^2 > 1", start=[0.3, 0]).mean_time == pytest.approx(
        0.455, rel=1e-6
    )


def test_the_wait_for_a_spike_is_one_over_the_rate():
    assert fp.passage("neuron", until="V > 0.999999").mean_time == pytest.approx(1 / 0.2476640, rel=1e-4)


def test_the_time_to_a_lean_is_that_of_monte_carlo():
    assert fp.passage("postural", start=[0.005, 0], until="abs(theta) > 0.02").mean_time == pytest.approx(
        113.0, rel=0.015
    )


def test_an_infinite_time_is_not_reported():
    with pytest.raises(fp.NoDensity, match="infinite"):
        fp.passage(line(-1), until="x > 4")


@pytest.mark.parametrize("until", ["V >= 1", "V > 1"])
def test_the_time_to_a_reset_is_the_inverse_of_its_rate(until):
    result = fp.passage("neuron", start=0, until=until)
    assert result.mean_time == pytest.approx(1 / 0.247664, rel=1e-3)
    assert result.probability == pytest.approx({"until": 1})
    assert result.plot().axes
