import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp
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
