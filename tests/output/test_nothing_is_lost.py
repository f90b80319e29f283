from pathlib import Path

import pytest

import fpdolfinx as fp
from fpdolfinx.cli.running import run
from fpdolfinx.errors import Stopped
from fpdolfinx.questions.fit.search import Search


@pytest.fixture(scope="module")
def fit():
    return fp.fit("decision", {"rt": [0.5, 0.9, 1.4]}, durations="rt")


def test_an_edited_file_is_no_damage_and_is_kept(fit):
    fit.save("out", pictures=False)
    original = Path("out/fitted.toml").read_text()
    for text, kept in (("mine", "fitted.kept.toml"), ("mine too", "fitted.kept-2.toml")):
        Path("out/fitted.toml").write_text(text)
        with pytest.warns(UserWarning, match=f"kept as {kept}"):
            fp.read("out").save("out", pictures=False)
        assert Path("out", kept).read_text() == text
        assert Path("out/fitted.toml").read_text() == original
    assert fp.read("out") == fit


def test_with_no_manifest_no_file_is_overwritten(fit):
    fp.stationary("neuron").save("out", pictures=False)
    Path("out/manifest.json").unlink()
    Path("out/fitted.toml").write_text("mine")
    with pytest.warns(UserWarning, match="in no manifest"):
        fit.save("out", pictures=False)
    assert Path("out/fitted.kept.toml").read_text() == "mine"
    assert fp.read("out") == fit


def test_an_interrupted_fit_leaves_a_finished_one(fit, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "_descend", stop)
    monkeypatch.setattr("fpdolfinx.cli.running.load_less", lambda: None)
    fit.save("out", pictures=False)
    Path("trials.csv").write_text("rt\n0.5\n0.9\n1.4\n")
    given = {"model": "decision", "data": ["trials.csv"], "durations": "rt", "free": ["mu=0:3"], "out": "out"}
    with pytest.raises(Stopped, match="saved in out/interrupted"):
        run("fit", given)
    stopped = fp.read("out/interrupted")
    assert stopped.interrupted
    assert stopped.options["free"] == ["mu=0:3"]
    with pytest.warns(UserWarning, match=r"saved in out/interrupted\.$"):
        stopped.save("out")
    assert fp.read("out") == fit
