import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from helpers import command, run_json
from mpi4py import MPI

import fpdolfinx as fp
from fpdolfinx.output.folder import require_writable

ENDLESS = ("simulate", "neuron", "--duration", "1e9", "--dt", "1e-3", "--json", "--out", "out")


@pytest.fixture
def earlier():
    result = fp.stationary("neuron")
    result.save("out")
    yield
    assert fp.read("out") == result


def at_work(ranks):
    """An endless run, and its workers once they are past starting up."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A suite that runs in the background ignores it.
    job = subprocess.Popen(command(*ENDLESS, ranks=ranks), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while job.poll() is None:
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        if len(workers := [each for each in family if each.cpu_times().user > 4]) == ranks:
            return job, workers
        time.sleep(0.1)
    raise AssertionError(job.communicate())


@pytest.mark.usefixtures("earlier")
def test_ctrl_c():
    job, _ = at_work(1)
    job.send_signal(signal.SIGINT)
    output, log = job.communicate(timeout=60)
    assert (job.returncode, json.loads(output)["status"]) == (130, "interrupted")
    assert "Traceback" not in log


@pytest.mark.usefixtures("earlier")
def test_a_killed_rank_ends_the_others():
    job, workers = at_work(2)
    workers[1].kill()
    job.communicate(timeout=60)
    assert job.returncode != 0
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(workers, timeout=20)[1])


def test_a_folder_that_cannot_be_written_is_refused_before_the_work(monkeypatch):
    Path("file").write_text("mine")
    code, content = run_json(*ENDLESS[:-3], "--out", "file/out")
    assert (code, "not a folder" in content["message"]) == (2, True)
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write anywhere.
    with pytest.raises(fp.BadInput, match="cannot be written"):
        require_writable(Path("out"))


def test_two_runs_fill_one_cache_without_locks_and_a_third_mends_it(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    script = [
        sys.executable,
        "-c",
        "import fcntl; fcntl.flock = None; import fpdolfinx as fp; print(fp.stationary('neuron').rate['spike'])",
    ]
    jobs = [subprocess.Popen(script, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    assert [float(job.communicate(timeout=200)[0]) for job in jobs] == pytest.approx([0.247664] * 2)
    libraries = list(tmp_path.glob("cache/fpdolfinx/forms/balance*/*.so"))
    assert libraries
    for library in libraries:
        os.truncate(library, library.stat().st_size // 2)
    assert float(subprocess.run(script, env=environment, capture_output=True, timeout=200).stdout) == pytest.approx(
        0.247664
    )


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.py"])
def test_a_simulation_mends_its_cache(pattern, tmp_path):
    def simulate():
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        return run_json("simulate", "multiplicative", "--paths=64", "--times=1", "--no-pictures", env=environment)

    first = simulate()[1]
    damaged = {file: file.stat().st_size // 2 for file in (tmp_path / "cache").rglob(pattern)}
    assert damaged
    for file, size in damaged.items():
        os.truncate(file, size)
    assert simulate()[1]["mean"] == first["mean"]
    assert all(file.stat().st_size > size for file, size in damaged.items())


def test_a_launcher_of_another_mpi_is_named():
    variables = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    if MPI.get_vendor()[0] == "Open MPI":
        variables = {"MPI_LOCALNRANKS": "2", "PMI_SIZE": "2", "PMI_RANK": "0"}
    code, content = run_json("stationary", "neuron", env=os.environ | variables)
    assert (code, "does not match the MPI" in content["message"]) == (1, True)


@pytest.mark.parametrize(
    ("sabotage", "remedy"),
    [
        ("sys.modules['dolfinx'] = None", "dolfinx-solver-real"),
        ("sys.modules['gmsh'] = None", "libglu1-mesa"),
        ("os.environ |= {'CC': 'no-such-compiler', 'XDG_CACHE_HOME': os.getcwd()}", "gcc"),
    ],
)
def test_a_missing_dependency_gets_its_remedy(sabotage, remedy):
    script = f"import os, sys; {sabotage}; from fpdolfinx.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "stationary", "neuron"], capture_output=True, text=True)
    assert done.returncode == 1
    assert remedy in done.stderr
    assert "Traceback" not in done.stderr


def test_petsc_options_reach_the_solver():
    code, content = run_json(
        "stationary", "neuron", env=os.environ | {"PETSC_OPTIONS": "-fpdolfinx_pc_factor_mat_solver_type nosuch"}
    )
    assert (code, "PETSc options" in content["message"]) == (4, True)


@pytest.mark.parametrize(
    "options", ["-fpdolfinx_ksp_type gmres", "-fpdolfinx_pc_type bjacobi -fpdolfinx_sub_pc_type lu"]
)
def test_an_iterative_solver_gives_the_same_answer(options):
    code, content = run_json("stationary", "neuron", env=os.environ | {"PETSC_OPTIONS": options})
    assert code == 0
    assert content["rate"]["spike"] == pytest.approx(0.247664, rel=1e-5)
