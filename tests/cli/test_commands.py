import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import run, run_json

import fpdolfinx as fp


def test_the_main_job_prints_a_table_with_units_and_saves():
    done = run("stationary", "postural")
    assert (done.returncode, done.stderr) == (0, "")
    assert any(row.split()[:2] == ["std", "theta"] and row.endswith("rad") for row in done.stdout.splitlines())
    assert fp.read("results/postural-stationary").std["theta"] == pytest.approx(0.00726207, rel=1e-4)
    assert {"density.png", "density.vtu"} < set(os.listdir("results/postural-stationary"))


def test_a_printed_model_can_be_loaded():
    Path("mine.toml").write_text(run("models", "neuron").stdout)
    assert fp.load("mine.toml")._dynamics == fp.load("neuron")._dynamics


def test_not_converged_is_saved_and_no_density_is_not():
    code, content = run_json("stationary", "neuron", "--tol", "1e-14", "--out", "out")
    assert (code, content) == (4, fp.read("out").to_dict())
    code, failure = run_json("stationary", "neuron", "--set", "sigma=0", "--out", "out")
    assert (code, failure["status"]) == (3, "no density")
    assert fp.read("out").to_dict() == content


WITHOUT_THE_SOLVER = """
import sys
from fpdolfinx.cli import main
try:
    main()
finally:
    assert not {"dolfinx", "petsc4py", "gmsh", "numba"} & set(sys.modules)
"""


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("--help", ""),
        ("models", ""),
        ("stationery postural", "stationary"),
        ("stationary", "MODEL"),
        ("stationary postural --set sigam=1", "'sigma'"),
        ("stationary postural --tol -1", "--tol"),
        ("stationary postural --tol nan", "--tol"),
        ("stationary postural --degre 2", "--degree"),
        ("stationary postural --mesh none.msh", "none.msh"),
        ("stationary postural --expect 1/theta", "not finite"),
        ("stationary postural-delayed", "simulate"),
        ("stationary thruster", "control"),
        ("evolve postural --times 2,1", "increase"),
        ("evolve neuron --times 1 --start 5", "outside"),
        ("evolve postural --times 1 --start -1", "each of"),
        ("spectrum postural --of thetta", "'theta'"),
        ("spectrum postural --frequencies -1,2", "negative"),
        ("chain postural --lag 0", "--lag"),
        ("simulate postural --paths 0", "--paths"),
        ("simulate postural --duration 5 --burn-in 6", "--burn-in"),
        ("simulate postural-delayed --set delay=-1", "negative"),
        ("sweep postural --vary a=1:2", "--vary"),
        ("passage postural", "--until"),
        ("control postural", "no actions"),
        ("control thruster --discount 0", "--discount"),
    ],
)
def test_help_and_bad_input_need_no_solver(arguments, word):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_THE_SOLVER, *arguments.split(), *["--json"] * bool(word)],
        capture_output=True,
        text=True,
    )
    assert "Traceback" not in done.stderr
    assert done.returncode == (2 if word else 0)
    assert not word or word in json.loads(done.stdout)["message"]
    assert not os.listdir()
