import csv
import errno
import json
import os
import pickle
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import line

import fpdolfinx as fp

STORED = sorted(Path(__file__).parent.glob("format-*/*"))
SWEEP_OUT = fp.Jump("sweep", times=[2], to=[3])
MAKERS = {
    "stationary": lambda: fp.stationary("noise-jump"),
    "curved": lambda: fp.stationary("ring", tol=1e-2, degree=3),
    "evolve": lambda: fp.evolve("neuron", times=[0.01, 1], spread=1e-3),
    "spectrum": lambda: fp.spectrum("neuron", frequencies=[0.1, 1], lags=1),
    "chain": lambda: fp.chain("thruster", lag=0.5, states=20),
    "passage": lambda: fp.passage("decision", times=1),
    "control": lambda: fp.control("thruster"),
    "mesh": lambda: fp.mesh("noise-jump"),
    "simulate": lambda: fp.simulate("neuron", paths=64, duration=20),
    "snapshots": lambda: fp.simulate("decision", paths=64, times=[0, 1, 50]),
    "trials": lambda: fp.simulate("decision", trials=50),
    "paths": lambda: fp.simulate("neuron", paths=2, duration=12, burn_in=10, sample_rate=10),
    "stuck": lambda: fp.stationary("queue"),
    "drawn": lambda: fp.passage("ratcliff", start="uniform(-sz/2, sz/2)", times=[0.3, 1], tol=1e-2),
    "sweep": lambda: fp.sweep("neuron", vary="mu=0,1"),
    "converge": lambda: fp.converge("neuron", levels=3),
    "modes": lambda: fp.stationary("thermostat"),
    "stretched": lambda: fp.stationary(line("1 - x", "x/2", domain={"x": [0, "inf"]}), tail="x > 5"),
    "cycle": lambda: fp.stationary(line("-x + cos(t)", period="2*pi")),
    "moving": lambda: fp.passage("collapsing", times=[0.3, 1]),
    "atoms": lambda: fp.passage(
        line(0, domain={"x": ["-inf", 1]}, boundaries=[fp.Boundary("out", "x = 1", "absorb")], jumps=[SWEEP_OUT]),
        times=[0.3, 1],
    ),
    "sensitivity": lambda: fp.passage("collapsing", times=[0.3, 1], sensitivity="B"),
    "map": lambda: fp.sweep("neuron", vary=["mu=0,1", "sigma=0.5,1"]),
    "fit": lambda: fp.fit("decision", {"rt": [0.5, 0.9, 1.4]}, durations="rt"),
}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(scope="module")
def two():
    return fp.stationary("neuron"), fp.passage("decision")


@pytest.mark.parametrize("kind", MAKERS)
def test_a_result_comes_back_whole(kind):
    result = MAKERS[kind]()
    result.save("out")
    again = fp.read("out")
    assert again == result
    assert json.loads(Path("out/result.json").read_text()) == result.to_dict()
    assert again.plot().axes
    assert "<table>" in again._repr_html_()
    assert all(meshio.read(path).point_data for path in Path("out").glob("*.vtu"))


def test_simulated_snapshots_are_written_as_a_table():
    result = MAKERS["snapshots"]()
    result.save("out")
    rows = list(csv.DictReader(Path("out/evolution.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == [0, 1, 50]
    assert [float(row["mass"]) for row in rows] == list(result.mass)
    assert float(rows[1]["mean.x"]) == result.mean["x"][1]
    assert float(rows[1]["stderr.mean.x"]) == result.stderr["mean"]["x"][1]


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_results_stored_by_any_release_open_whole(folder):
    """Each was written, less its pictures, by the first release that had its format. Never write them again."""
    result, stored = fp.read(folder), json.loads((folder / "result.json").read_text())
    assert {key: getattr(result, key) for key in stored} == stored
    assert result.plot().axes
    if folder.name in ("stationary", "curved", "control", "stretched"):
        x, p = result.marginal("x")
        assert np.trapezoid(p * (x - result.mean["x"]) ** 2, x) == pytest.approx(result.std["x"] ** 2, rel=5e-3)


def test_a_result_leaves_the_files_that_it_was_made_from():
    MAKERS["trials"]().save("out", pictures=False)
    trials = Path("out/trials.csv").read_bytes()
    fp.fit("decision", "out/trials.csv", durations="duration", exits="exit").save("out", pictures=False)
    fp.passage("out/fitted.toml").save("out", pictures=False)
    assert Path("out/trials.csv").read_bytes() == trials
    assert fp.load("out/fitted.toml").state == ("x",)


def test_a_new_result_replaces_only_our_own_files(two):
    two[0].save("out")
    Path("out/notes.txt").write_text("mine")
    two[1].save("out")
    assert not Path("out/density.png").exists()
    Path("out/density.png").write_text("mine")
    with pytest.raises(fp.BadInput, match="in the way"):
        two[0].save("out")
    assert Path("out/notes.txt").read_text() == Path("out/density.png").read_text() == "mine"
    assert fp.read("out") == two[1]


def test_a_full_disk_leaves_the_earlier_result(two, monkeypatch):
    two[0].save("out")
    before = contents("out")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full)
    with pytest.raises(fp.Error, match="No space left"):
        two[1].save("out")
    assert contents("out") == before


def test_a_run_killed_while_moving_its_files_leaves_a_whole_result(two):
    two[0].save("out")
    two[1].save("out/.fpdolfinx-committed")
    Path("out/.fpdolfinx-committed/arrays.npz").replace("out/arrays.npz")
    assert fp.read("out") == two[1]
    two[0].save("out")
    assert fp.read("out") == two[0]
    assert not Path("out/survival.csv").exists()


@pytest.mark.parametrize("name", ["result.json", "arrays.npz", "manifest.json"])
def test_a_damaged_result_is_named_and_can_be_replaced(two, name):
    two[0].save("out")
    Path("out", name).write_bytes(Path("out", name).read_bytes()[:100])
    with pytest.raises(fp.BadInput, match="damaged"):
        fp.read("out")
    two[0].save("out")
    assert fp.read("out") == two[0]


def test_a_later_format_asks_for_an_upgrade(two):
    two[0].save("out")
    Path("out/result.json").write_text(json.dumps(two[0].to_dict() | {"format": 99}))
    with pytest.raises(fp.BadInput, match="Upgrade"):
        fp.read("out")


def test_names_and_units_stay_text():
    nasty = r"=$\nosuch{$ [/b] <i> ../x"
    model = fp.Model(
        ["x"],
        actions=[fp.Action(nasty, ["-x"], [1], "x^2"), fp.Action("b", [0], [1], 99)],
        units={"x": nasty},
        name=nasty,
    )
    for result in (fp.control(model), fp.chain(model, lag=1, states=20)):
        result.save("out")
        assert nasty in repr(result)
        assert "<i>" not in result._repr_html_()
    assert os.listdir() == ["out"]
    fp.sweep(line("-k*x", parameters={"k": 1}, units={"x": nasty, "time": nasty}), vary="k=1", expect="-x", out="swept")
    assert ",expect.-x," in Path("swept/sweep.csv").read_text()


def test_paraview_gets_anticlockwise_triangles_and_an_active_scalar():
    fp.stationary("postural").save("out")
    grid = meshio.read("out/density.vtu")
    corners = grid.points[grid.cells_dict["triangle"]]
    assert (np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] > 0).all()
    assert ElementTree.parse("out/density.vtu").find(".//PointData").get("Scalars") == "density"


def test_a_result_survives_pickling(two):
    two[0].density([0.5])
    assert pickle.loads(pickle.dumps(two)) == two
