"""The library inside someone else's program."""

import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import command

import fpdolfinx as fp
from fpdolfinx.meshing import gmsh_process
from fpdolfinx.meshing.gmsh_process import GmshFailure, ask_gmsh
from fpdolfinx.runtime import process


def python(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("run", ["work()", "thread = threading.Thread(target=work); thread.start(); thread.join()"])
def test_the_process_is_left_as_it_was(run):
    python(f"""
import locale, os, re, resource, signal, subprocess, threading

seen = []
signal.signal(signal.SIGHUP, signal.SIG_IGN)
signal.signal(signal.SIGTERM, lambda *_: seen.append("term"))

def state():
    handlers = re.findall("Sig(?:Ign|Cgt):(.*)", open("/proc/self/status").read())
    inherited = sorted(subprocess.run("env", capture_output=True).stdout.splitlines())
    limits = resource.getrlimit(resource.RLIMIT_STACK)
    masks = [int(each, 16) % 2**31 for each in handlers]
    return masks, locale.setlocale(locale.LC_ALL), limits, os.getcwd(), *inherited

def work():
    import fpdolfinx as fp
    fp.stationary("ring").save("out")
    seen.append(fp.simulate("neuron", paths=64, duration=20).status)

before = state()
{run}
assert state() == before, [each for each in state() if each not in before]
for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM):
    signal.raise_signal(number)
assert seen == ["ok", "term"]
""")


def test_a_sweep_that_is_terminated_says_so():
    job = subprocess.Popen(
        command("sweep", "neuron", "--vary", "mu=0:1:5000", "--json", "--out", "out"), stdout=subprocess.PIPE
    )
    while job.poll() is None and not list(Path("out").glob(".fpdolfinx-sweep/*.npz")):
        time.sleep(0.05)
    job.send_signal(signal.SIGTERM)
    assert json.loads(job.communicate(timeout=60)[0])["status"] == "interrupted"


def test_threads_get_their_own_answers():
    def solve(sigma):
        result = fp.stationary(fp.load("oscillator", sigma=sigma))
        result.save(f"out-{sigma}")
        return result.std["x"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(1, 9))) == pytest.approx(range(1, 9), rel=1e-4)


def test_the_callers_gmsh_and_ours_do_not_meet():
    cells = python("""
import gmsh, fpdolfinx as fp

def theirs():
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    return len(gmsh.model.mesh.getElementsByType(2)[0])

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
for name, value in {"ScalingFactor": 1000, "SubdivisionAlgorithm": 3, "MaxNumThreads2D": 4}.items():
    gmsh.option.setNumber(f"Mesh.{name}", value)
before = theirs()
print(fp.mesh("postural").cells)
assert theirs() == before
""")
    assert int(cells) == fp.mesh("postural").cells


def test_gmsh_is_stopped_at_its_bound_and_starts_again():
    cells = 500_000
    with pytest.raises(GmshFailure, match="had not finished"):
        ask_gmsh("mesh_line", np.arange(cells + 1.0), np.ones(cells, int), np.zeros(cells + 1, int), seconds=0.001)
    assert fp.stationary("oscillator").std["x"] == pytest.approx(0.8, rel=1e-4)


def test_a_complex_petsc_is_named():
    script = """
from mpi4py import MPI
from petsc4py import PETSc
import numpy, fpdolfinx as fp
PETSc.ScalarType = numpy.complex128
try:
    fp.stationary("neuron")
except fp.Error as problem:
    print(problem)
"""
    assert "real, double-precision" in python(script)


def test_a_notebook_shows_a_picture_once():
    python("""
from IPython.core.interactiveshell import InteractiveShell

class Notebook(InteractiveShell):
    def enable_gui(self, gui=None): ...

shell = Notebook.instance()
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.run_cell("%matplotlib inline\\nimport fpdolfinx as fp\\nresult = fp.stationary('neuron')").raise_error()
for cell in ("result.plot()", "figure = result.plot()"):
    shown = []
    shell.displayhook.write_format_data = shell.display_pub.publish = lambda data, *_, **__: shown.append(data)
    shell.run_cell(cell).raise_error()
    assert sum("image/png" in each for each in shown) == 1, (cell, len(shown))
""")


def test_a_lost_gmsh_helper_is_started_again_in_the_middle_of_a_job():
    ask_gmsh("start")
    helper = gmsh_process._helpers[os.getpid()]
    helper.send_signal(signal.SIGSTOP)
    threading.Timer(0.3, helper.kill).start()
    points = ask_gmsh("mesh_line", np.arange(3.0), np.ones(2, int), np.zeros(3, int))[0]
    assert sorted(points.ravel()) == [0, 1, 2]


@pytest.mark.parametrize("executable", ["/bin/false", "", None])
def test_gmsh_runs_where_python_is_embedded(executable, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    gmsh_process._stop()
    assert len(ask_gmsh("mesh_line", np.arange(3.0), np.ones(2, int), np.zeros(3, int))[0]) == 3


def test_a_stack_limit_that_cannot_be_set_is_no_failure(monkeypatch):
    def refuse(*_):
        raise ValueError("current limit exceeds maximum limit")

    limits = iter([(1, 2), (2, 2)])
    monkeypatch.setattr(resource, "getrlimit", lambda _: next(limits))
    monkeypatch.setattr(resource, "setrlimit", refuse)
    with process.preserved({"FPDOLFINX_TRIAL": "1"}):
        assert os.environ["FPDOLFINX_TRIAL"] == "1"
    assert "FPDOLFINX_TRIAL" not in os.environ
