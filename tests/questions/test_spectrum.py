import numpy as np
import pytest

import fpdolfinx as fp


def test_the_oscillator_has_its_closed_form():
    result = fp.spectrum("oscillator", frequencies=[1, 0, 0.01, 0.15, 20], lags=[0, 3, 1])
    omega, lag, ring = 2 * np.pi * np.array(result.frequency), np.array(result.lag), np.sqrt(15) / 4
    assert result.psd == pytest.approx(1.28 / ((1 - omega**2) ** 2 + omega**2 / 4), rel=3 * result.error, abs=0)
    assert result.autocorrelation == pytest.approx(
        np.exp(-lag / 4) * (np.cos(ring * lag) + np.sin(ring * lag) / (4 * ring)), abs=3 * result.error
    )


def test_it_integrates_to_the_variance():
    result = fp.spectrum("two-springs", of="abs(x)", frequencies=np.linspace(0, 3, 601), lags=0)
    assert np.trapezoid(result.psd, result.frequency) == pytest.approx(result.variance, rel=2e-3)


def test_a_position_and_its_velocity_differ_by_the_square_of_the_frequency():
    frequencies = np.array([0.03, 0.3, 1])
    theta, omega = (fp.spectrum("postural", of=name, frequencies=frequencies, lags=2) for name in ("theta", "omega"))
    assert theta.psd == pytest.approx(omega.psd / (2 * np.pi * frequencies) ** 2, rel=1e-3, abs=0)
    assert theta.autocorrelation == pytest.approx([0.77046], abs=1e-3)


def test_a_condition_has_the_arcsine_autocorrelation():
    result = fp.spectrum("correlated", of="x > 0", lags=[0.2, 1], frequencies=0.1)
    assert result.autocorrelation == pytest.approx(2 / np.pi * np.arcsin(np.exp(-np.array([0.2, 1]))), abs=1e-3)


def test_a_constant_has_no_spectrum():
    with pytest.raises(fp.BadInput, match="constant"):
        fp.spectrum("neuron", of="V < 5")
