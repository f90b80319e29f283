"""Spectra and chains of a double well whose passages are far rarer than rounding."""

import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp

HEAT = 0.004
WELLS = line("x - x^3", (2 * HEAT) ** 0.5)


def variance_and_memory():
    """On a line, the integral of the autocovariance is ∫ (∫ x ρ)² / (D ρ)."""
    x, step = np.linspace(-1.5, 0, 200_001, retstep=True)
    density = np.exp(-((x**2 - 1) ** 2) / (4 * HEAT))
    density /= 2 * density.sum() * step
    moment = np.cumsum(x * density) * step
    variance = 2 * (x**2 * density).sum() * step
    return variance, 2 * np.trapezoid(moment**2 / (HEAT * density), x) / variance


def test_the_spectrum_has_both_the_passages_and_the_motion_within_a_well():
    variance, memory = variance_and_memory()
    result = fp.spectrum(WELLS, frequencies=[0, 0.3], lags=[memory])
    assert result.psd[0] == pytest.approx(4 * variance * memory, rel=1e-3)
    assert result.psd[1] == pytest.approx(4 * HEAT / (4 + (0.6 * np.pi) ** 2), rel=0.02)
    assert result.autocorrelation == pytest.approx([1 / np.e], abs=1e-3)


def test_the_chain_has_both_wells_and_the_rate_between_them():
    variance, memory = variance_and_memory()
    result = fp.chain(WELLS, lag=0.5)
    assert result.std["x"] == pytest.approx(variance**0.5, rel=1e-3)
    assert result.timescales[0] == pytest.approx(memory, rel=5e-3)
    left = result.points[:, 0] < 0
    assert result.transition[left][:, ~left].sum(axis=1) == pytest.approx(0.25 / memory, rel=5e-3)
    assert result.transition.sum(axis=1) == pytest.approx(1)


def test_a_rough_chain_says_so():
    assert fp.chain("neuron", lag=0.2).message is None
    assert "rough" in fp.chain("oscillator", lag=0.01, states=12).message


@pytest.mark.parametrize("pull", [1.8, 2.5])
def test_a_slow_power_tail_does_not_pass_for_a_well(pull):
    assert fp.stationary(line(f"-{pull}*x/(1 + x^2)")).std["x"] == pytest.approx((2 * pull - 3) ** -0.5, rel=1e-4)
