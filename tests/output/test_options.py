import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import line, run_json

import fpdolfinx as fp

CALLS = [
    ("stationary", "thermostat", {"expect": iter(["1"])}),
    ("stationary", "neuron", {"refine": 1}),
    ("evolve", "neuron", {"times": np.array([0.1, 1])}),
    ("spectrum", "neuron", {"frequencies": [0.1, 1]}),
    ("passage", "decision", {}),
    ("chain", "neuron", {"lag": 0.2, "states": 30}),
    ("control", "thruster", {}),
    ("converge", "neuron", {"levels": 2}),
    ("mesh", "neuron", {}),
    ("simulate", "neuron", {"paths": 64}),
    ("simulate", "decision", {"paths": 64, "times": [0.5, 1]}),
    ("simulate", "decision", {"trials": 50}),
    ("simulate", "neuron", {"paths": 4, "duration": 5, "sample_rate": 10}),
    ("sweep", "neuron", {"vary": {"mu": (0, 1)}}),
    ("fit", "decision", {"data": Path("trials.csv"), "durations": "rt", "free": {"mu": (0, 3)}}),
]


def again(command, options):
    options = json.loads(json.dumps(options, allow_nan=False))
    model = fp.load(options.pop("model"), **options.pop("set"))
    del options["files"], options["version"]
    return getattr(fp, command)(model, **options).to_dict()


@pytest.mark.parametrize(("command", "model", "options"), CALLS, ids=[call[0] for call in CALLS])
def test_a_command_runs_again_from_its_options(command, model, options):
    Path("trials.csv").write_text("rt\n0.5\n0.9\n1.4\n0.3\n")
    first = getattr(fp, command)(model, **options).to_dict()
    second = again(command, first["options"])
    for key in first.keys() - {"seconds", "options", "bias", "levels"}:
        assert second[key] == first[key], key


def test_the_command_line_records_formulas_and_defaults():
    _, content = run_json("evolve", "neuron", "--set", "mu=2*sigma", "--times", "1", "--no-pictures")
    options = content["options"]
    assert (options["set"], options["tol"], options["version"]) == ({"mu": "2*sigma"}, 1e-3, fp.__version__)
    assert (options["spread"], options["times"]) == (content["spread"], [1])
    assert again("evolve", options)["std"] == content["std"]


def test_data_are_known_by_their_checksums():
    Path("trials.csv").write_text("rt\n0.5\n0.9\n")
    data = ["trials.csv", {"rt": [0.5, 0.9]}, {"rt": np.array([0.5, 0.9])}, {"rt": [0.5, 0.8]}]
    sums = [file["sha256"] for file in fp.fit("decision", data, durations="rt").options["files"][1:]]
    assert sums[0] == hashlib.sha256(b"rt\n0.5\n0.9\n").hexdigest()
    assert sums[1] == sums[2] != sums[3]


def test_results_that_fall_short_or_save_themselves_have_options():
    with pytest.raises(fp.NotConverged) as caught:
        fp.stationary("neuron", refine=0, degree=1, tol=1e-9)
    assert caught.value.result.options["tol"] == 1e-9
    result = fp.sweep(line("-k*x", parameters={"k": 1}), vary="k=1,2", out="out", pictures=False)
    assert fp.read("out").options == result.options
    assert result.options["model"]["parameters"] == {"k": 1}


def test_older_results_have_none():
    assert fp.read(Path(__file__).parent / "format-1/stationary").options is None
