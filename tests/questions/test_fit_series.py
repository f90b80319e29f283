import numpy as np
import pytest
from datasets import DELAYED, RELAXING, SPRING, delayed, relaxing, spring
from scipy.linalg import toeplitz

import fpdolfinx as fp
from fpdolfinx.questions.fit.series.statistics import expected_periodogram, periodogram

RECORDS = {"series": "x=x", "clock": "time", "records": "record"}
TRUE = RELAXING.with_parameters(k=2, m=3, sigma=0.6)


def assert_found(result, **truth):
    for name, value in truth.items():
        assert abs(result.fitted[name] - value) < 3 * result.stderr[name]
    assert result.p_value > 0.002


def test_the_expected_periodogram_is_exact():
    covariance = 0.9 ** np.arange(40) * np.cos(0.4 * np.arange(40))
    roots = np.linalg.cholesky(toeplitz(covariance)).T
    assert expected_periodogram(covariance) == pytest.approx(periodogram(roots).sum(axis=0), abs=1e-12)


def test_both_methods_find_a_relaxation_about_as_well_as_its_likelihood_would():
    data, free = relaxing(0, 8, 400), {"k": (0.1, 20), "m": (-5, 5), "sigma": (0.05, 5)}
    by_density, by_paths = (
        fp.fit(RELAXING, data, free=free, method=each, tol=0.1, **RECORDS) for each in ("density", "simulate")
    )
    x = data["x"].reshape(8, -1)
    slope, intercept = np.polyfit(x[:, :-1].ravel(), x[:, 1:].ravel(), 1)  # The likelihood's own estimate.
    for name, value in {"k": -np.log(slope) / 0.1, "m": intercept / (1 - slope)}.items():
        assert abs(by_density.fitted[name] - value) < by_density.stderr[name]
    assert by_density.stderr["m"] == pytest.approx(0.6 / 2 / np.sqrt(320), rel=0.2)
    assert by_density.stderr["k"] == pytest.approx(np.sqrt((np.exp(0.4) - 1) / 3200) / 0.1, rel=0.25)
    for name in free:
        assert abs(by_paths.fitted[name] - by_density.fitted[name]) < 0.15 * by_density.stderr[name]


def test_two_series_of_a_spring():
    result = fp.fit(
        SPRING,
        spring(1, 6, 300),
        free={"k": (0.3, 10), "c": (0.1, 5), "sigma": (0.1, 3)},
        **RECORDS | {"series": ["x=x", "v=v"]},
    )
    assert_found(result, k=3, c=0.7, sigma=0.5)
    result.save("out")
    assert len(fp.read("out").plot().axes) == 4


def test_a_delay_is_fitted_by_simulation():
    result = fp.fit(
        DELAYED, delayed(2, 6, 300), free={"k": (0.3, 2.5), "lag": (0.1, 1), "sigma": (0.1, 3)}, tol=0.1, **RECORDS
    )
    assert result.method == "simulate"
    assert_found(result, k=1.5, lag=0.5, sigma=0.6)


def test_offsets_a_known_gain_and_a_hum_are_taken_out():
    data = relaxing(3, 8, 400)
    data["x"] = 5 * data["x"] + 10 * data["record"] + np.sin(2 * np.pi * 4 * data["time"])
    result = fp.fit(TRUE, data, free={"sigma": (0.05, 5)}, centre=True, filter="1/5", band=(0, 2), **RECORDS)
    assert_found(result, sigma=0.6)


def test_a_model_is_judged_as_it_stands_and_a_ridge_is_named():
    data = relaxing(4, 8, 400)
    assert fp.fit(TRUE, data, **RECORDS).p_value > 0.01
    assert fp.fit(TRUE.with_parameters(k=3), data, **RECORDS).p_value < 1e-4
    ratio = fp.Model(["x"], [fp.Region("all", ["2*(3 - x)"], ["force/mass"])], parameters={"force": 1, "mass": 1})
    assert fp.fit(ratio, data, free={"force": (0.2, 5), "mass": (0.5, 4)}, **RECORDS).undetermined == ["force", "mass"]


def changed(column, row, value):
    data = relaxing(0, 2, 50)
    data[column][row] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (changed("time", 20, 2.04), {}, "row 21.*uneven"),
        (changed("x", 70, np.nan), {}, "row 71.*gap"),
        (changed("x", slice(50, None), 1.0), {}, "row 51.*constant"),
        (relaxing(0, 2, 50), {"rows": "time < 1 or time > 2"}, "row 22.*gap"),
        (relaxing(0, 2, 50), {"records": None}, "row 51.*`records`"),
        (relaxing(0, 2, 50), {"clock": None}, "`sample_rate`"),
        (relaxing(0, 2, 50), {"series": "y=x"}, "no column 'y'"),
        (relaxing(0, 2, 50), {"band": "7:9"}, "`band` holds almost none"),
        (relaxing(0, 2, 50), {"filter": "k", "free": "k=1:3"}, "`filter` uses it"),
        (relaxing(0, 2, 5), {}, "at least 16"),
    ],
)
def test_bad_records_are_named_by_row(data, options, cause):
    with pytest.raises(fp.BadInput, match=cause):
        fp.fit(TRUE, data, **RECORDS | options)
