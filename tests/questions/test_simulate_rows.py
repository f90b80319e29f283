"""Simulated paths and trials, against closed forms and `passage`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fpdolfinx as fp

WALD = """
state = ["x"]
parameters = { v = 1.5, s = 1 }
domain = { x = ["-inf", 1] }
region = [{ name = "=all", drift = ["v"], noise = ["s"] }]
boundary = [{ name = "-top", at = "x = 1", kind = "absorb" }]
"""
RELAXING = """
state = ["x"]
parameters = { k = 1, s = 1 }
region = [
  { name = "=right", where = "x > 0", drift = ["-k*x"], noise = ["s"] },
  { name = "left, or 0", drift = ["-k*x"], noise = ["s"] },
]
"""


@pytest.fixture
def load(tmp_path):
    def from_text(text, **parameters):
        (tmp_path / "model.toml").write_text(text)
        return fp.load(tmp_path / "model.toml", **parameters)

    return from_text


def wald(distance, speed):
    return stats.invgauss(1 / (distance * speed), scale=distance**2).cdf


def test_a_coarse_step_gives_walds_distribution(load):
    at_a_side = fp.simulate(load(WALD), trials=50_000, dt=0.25)
    assert stats.kstest(at_a_side.trials.duration, wald(1, 1.5)).pvalue > 1e-3
    in_a_band = fp.simulate(load(WALD), trials=50_000, dt=0.1, until="abs(x - 0.5) < 0.001", start=-0.501)
    assert stats.kstest(in_a_band.trials.duration, wald(1, 1.5)).pvalue > 1e-3


def test_a_side_that_moves_steadily_is_a_change_of_drift(load):
    text = WALD.replace('"-inf", 1', '"-inf", "1 - t"').replace("x = 1", "x = 1 - t")
    assert stats.kstest(fp.simulate(load(text), trials=20_000, dt=0.1).trials.duration, wald(1, 2.5)).pvalue > 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_step_suits_any_unit_of_time(load, unit):
    result = fp.simulate(load(WALD, v=1 / unit, s=unit**-0.5), trials=2000)
    assert abs(result.mean_time - unit) < 4 * result.stderr["mean_time"] < unit / 5
    assert result.dt > 1e-5 * unit


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("decision", {"start": "uniform(-0.5, 0.5)", "offset": "uniform(0.1, 0.3)"}),
        ("neuron", {"until": "V >= 1"}),
        ("oscillator", {"until": "x > 0.6", "spread": 0.5}),
    ],
)
def test_trials_agree_with_passage(model, options):
    found = fp.simulate(model, trials=10_000, **options)
    wanted = fp.passage(model, tol=5e-3, **options)
    assert abs(found.mean_time - wanted.mean_time) < 4 * found.stderr["mean_time"]
    assert found.probability == pytest.approx(wanted.probability, abs=0.02)


def test_a_random_jump_ends_a_trial_when_it_is_due(load):
    text = WALD + 'jump = [{ name = "kill", rate = 2, to = [5] }]'
    result = fp.simulate(load(text, v=0, s=1e-3), trials=20_000, dt=0.1)
    assert stats.kstest(result.trials.duration, stats.expon(scale=0.5).cdf).pvalue > 1e-3


def test_trials_that_never_end_are_given_up(load):
    result = fp.simulate(load(WALD, v=-0.5), trials=2000)
    assert result.unfinished == pytest.approx(1 - np.exp(-1), abs=0.04)
    assert "given up" in result.message
    assert fp.simulate(load(WALD, v=-50), trials=10, horizon=1).mean_time is None


def test_trials_are_saved_read_and_fitted(load, tmp_path):
    model = load(WALD.replace("-top", "top"))
    result = fp.simulate(model, trials=2000, offset=0.2, horizon=1.2)
    assert result.unfinished == pytest.approx(1 - wald(1, 1.5)(1.0), abs=0.035)
    assert (result.trials.duration[result.trials.exit.isna()] == 1.2).all()
    result.save(tmp_path / "out")
    for again in (fp.read(tmp_path / "out"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(again.trials, result.trials)
    options = {"durations": "duration", "exits": "exit", "offset": 0.2, "free": {"v": (0.2, 4)}}
    fit = fp.fit(model, tmp_path / "out" / "trials.csv", **options)
    assert abs(fit.fitted["v"] - 1.5) < 4 * fit.stderr["v"] < 0.3


def test_paths_are_saved_read_and_fitted(load, tmp_path):
    model = load(RELAXING)
    record = ["x - past(x, 0.5)", "-t"]
    result = fp.simulate(model, paths=8, duration=210, burn_in=10, dt=0.03, sample_rate=10, record=record)
    samples = result.samples
    assert list(samples) == ["path", "time", "x", "region", "mode", *record]
    assert (samples.time == np.tile(np.arange(100, 2101) / 10, 8)).all()
    assert np.allclose(samples["-t"], -samples.time)
    assert ((samples.region == "=right") == (samples.x > 0)).all()
    assert (samples.groupby("path").x.diff(5) - samples[record[0]]).abs().max() < 1e-9
    result.save(tmp_path / "out")
    pd.testing.assert_frame_equal(fp.read(tmp_path / "out").samples, samples)
    written = pd.read_csv(tmp_path / "out" / "paths.csv", float_precision="round_trip")
    assert (written.x == samples.x).all()
    assert set(written.region) == {"'=right", "left, or 0"}
    options = {"series": {record[0]: record[0]}, "clock": "time", "records": "path", "free": {"s": (0.3, 3)}}
    fit = fp.fit(model, tmp_path / "out" / "paths.csv", tol=0.3, **options)
    assert fit.method == "simulate"
    assert abs(fit.fitted["s"] - 1) < 4 * fit.stderr["s"] < 0.1


def test_the_past_gives_the_autocovariance(load):
    result = fp.simulate(load(RELAXING), paths=256, duration=100, dt=0.005, expect="x*past(x, 1)")
    assert result.expect["x*past(x, 1)"] == pytest.approx(np.exp(-1) / 2, abs=0.02)
    with pytest.raises(fp.BadInput, match="past"):
        fp.stationary(load(RELAXING), expect="x*past(x, 1)")


@pytest.mark.parametrize("times", [[0.5, 1], [0.12345, 1]])
def test_a_path_has_no_rows_once_it_has_ended(load, times):
    model = load(WALD, v="normal(1.5, 0.01)")
    result = fp.simulate(model, paths=2000, times=times, dt=1e-3, sample_rate=4, record="v")
    left = result.samples.groupby("time").size() / 2000
    assert left.to_numpy() == pytest.approx(1 - wald(1, 1.5)(np.arange(5) / 4), abs=0.04)
    assert result.samples.groupby("path").v.first().std() == pytest.approx(0.01, rel=0.1)


def test_threads_do_not_change_the_rows(load, monkeypatch):
    found = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(fp.simulate(load(WALD), trials=300, dt=0.1, offset="exponential(1)").trials)
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"record": "x"}, "`record` needs `sample_rate`"),
        ({"horizon": 1}, "`horizon` needs `trials`"),
        ({"trials": 5, "paths": 5}, "`paths` does not go with `trials`"),
        ({"trials": 5}, "nothing ends them"),
        ({"trials": 5, "until": "x < 1"}, "already"),
        ({"trials": 5, "until": "x > 1", "offset": -1}, "negative"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(fp.BadInput, match=words):
        fp.simulate("oscillator", **options)
