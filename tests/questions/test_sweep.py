import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp
from fpdolfinx.fem.discretisation import Discretisation
from fpdolfinx.questions.sweep import function as sweep

MODEL = line("-k*x", "s", parameters={"k": 1, "s": 1, "unused": 3})


def test_a_value_with_no_density_is_marked_and_the_rest_go_on():
    result = fp.sweep(MODEL, vary="k=-1:2:4", out="out")
    assert result.outcome == ["no density", "no density", "ok", "ok"]
    assert result.std["x"] == [None, None, pytest.approx(0.5**0.5, rel=1e-4), pytest.approx(0.5, rel=1e-4)]
    assert result.parameters == {"s": 1}
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert [row["std.x"] for row in rows] == ["", "", *map(str, result.std["x"][2:])]


def test_by_simulation():
    result = fp.sweep(MODEL, vary={"s": [1, 2]}, method="simulate", paths=256)
    assert result.std["x"] == pytest.approx(np.sqrt([0.5, 2]), rel=0.02)


@pytest.mark.parametrize(
    ("model", "options", "resumed"), [(MODEL, {}, 2), (MODEL, {"tol": 1e-5}, 0), (MODEL.with_parameters(s=2), {}, 0)]
)
def test_an_interrupted_sweep_resumes_only_its_own_values(model, options, resumed, monkeypatch):
    solved = []

    def counted(model, **more):
        solved.append(model.parameters["k"])
        if solved == [1, 2, 3]:
            raise KeyboardInterrupt
        return fp.stationary(model, **more)

    monkeypatch.setattr(sweep, "stationary", counted)
    with pytest.raises(KeyboardInterrupt):
        fp.sweep(MODEL, vary="k=1,2,3", out="out")
    result = fp.sweep(model, vary="k=1,2,3", out="out", **options)
    assert solved[3:] == [1, 2, 3][resumed:]
    assert result.std["x"] == pytest.approx(model.parameters["s"] / np.sqrt([2, 4, 6]), rel=1e-4)


@pytest.mark.parametrize("vary", ["k", "k=", "k=1:2", "k=1:2:0", "k=1:2:2.5", "k=a,b", "kk=1", "unused=1,2"])
def test_a_malformed_vary_is_refused(vary):
    with pytest.raises(fp.BadInput, match="`vary`"):
        fp.sweep(MODEL, vary=vary)


@pytest.mark.parametrize("vary", ["sigma=0.1:0.3:6", "a=-0.93:-0.9:4"])
def test_a_sweep_builds_one_discretisation(vary, monkeypatch):
    built = []
    build = Discretisation.__init__
    monkeypatch.setattr(Discretisation, "__init__", lambda self, mesh: (built.append(mesh), build(self, mesh))[1])
    result = fp.sweep("postural", vary=vary)
    assert len(built) == 1
    last = fp.stationary(fp.load("postural", **{result.vary: result.values[-1]}), tol=1e-6)
    assert result.std["omega"][-1] == pytest.approx(last.std["omega"], rel=3 * result.errors[-1])


def test_two_parameters_make_a_map():
    result = fp.sweep("oscillator", vary={"k": [4, -1, 1], "gamma": [2, 0.5]}, out="out")
    assert (result.vary, result.values) == (["k", "gamma"], [[4, -1, 1], [2, 0.5]])
    assert result.outcome == [["ok", "ok"], ["no density", "no density"], ["ok", "ok"]]
    assert np.allclose(
        np.array(result.std["x"], float), [[0.2, 0.4], [np.nan] * 2, [0.4, 0.8]], equal_nan=True, rtol=1e-4
    )
    assert fp.read("out") == result
    assert Path("out/map.png").exists()
    assert Path("out/sweep.csv").read_text().splitlines()[2].startswith("4.0,0.5,ok,")
    assert "no density" in repr(result)


def test_a_map_can_be_simulated():
    result = fp.sweep("oscillator", vary=["k=1,4", "sigma=0.4,0.8"], method="simulate", paths=64, duration=200)
    assert (
        np.abs(np.subtract(result.std["x"], [[0.4, 0.8], [0.2, 0.4]])) < 4 * np.array(result.stderr["std"]["x"])
    ).all()
    assert result.plot().axes


@pytest.mark.parametrize("vary", [["k=1,2", "k=3,4"], ["k=1", "gamma=1", "sigma=1"], ["k=1:2:101", "gamma=1:2:101"]])
def test_a_map_takes_two_parameters_and_a_bounded_number_of_values(vary):
    with pytest.raises(fp.BadInput, match="`vary`"):
        fp.sweep("oscillator", vary=vary)


def test_a_value_that_has_not_converged_does_not_set_the_axes():
    result = fp.sweep("neuron", vary="mu=0,0.5,1")
    spoilt = replace(result, outcome=["ok", "not converged", "ok"], std={"v": [0.3, 1e6, 0.4]}, mean={"v": [0, 0, 0]})
    assert spoilt.plot().axes[0].get_ylim()[1] < 0.5
