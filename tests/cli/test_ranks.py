import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import launcher, run_json

import fpdolfinx as fp


def numbers(content):
    if isinstance(content, dict):
        return [
            each
            for key, value in content.items()
            if key not in ("seconds", "error", "errors", "dofs", "options")
            for each in numbers(value)
        ]
    return (
        [each for value in content for each in numbers(value)]
        if isinstance(content, list)
        else [content] * isinstance(content, float)
    )


@pytest.mark.parametrize(
    ("name", "model", "options", "ranks", "tol"),
    [
        ("stationary", "postural", {}, 2, 1e-8),
        ("stationary", "postural", {}, 3, 1e-8),
        ("stationary", "neuron", {}, 3, 1e-8),
        ("stationary", "ring", {"refine": 1, "degree": 2}, 2, 1e-8),
        ("evolve", "impact", {"times": "1,3", "start": "1,0"}, 2, 1e-5),
        (
            "evolve",
            "neuron",
            {"times": 0.01, "spread": 0.3, "scheme": "euler", "dt": 1e-5, "refine": 0, "degree": 2},
            2,
            1e-8,
        ),
        ("spectrum", "correlation-jump", {"frequencies": "0.1,1", "lags": 1}, 2, 1e-5),
        ("chain", "oscillator", {"lag": 0.5, "states": 300}, 2, 1e-4),
        ("passage", "oscillator", {"until": "x > 1"}, 2, 1e-4),
        ("stationary", "thermostat", {}, 2, 1e-6),
        ("stationary", "pendulum", {}, 3, 1e-6),
        ("stationary", "resonance", {}, 2, 1e-3),
        ("passage", "collapsing", {"times": "0.3,1"}, 2, 1e-3),
        ("control", "thruster", {}, 2, 1e-3),
        ("converge", "neuron", {"levels": 2}, 2, 1e-8),
        ("simulate", "postural-delayed", {"paths": 100, "duration": 200, "seed": 3}, 3, 0),
        ("sweep", "neuron", {"vary": "mu=0:1:3"}, 2, 1e-10),
    ],
)
def test_several_ranks_give_one_ranks_figures(name, model, options, ranks, tol):
    code, content = run_json(
        name, model, *(f"--{key}={value}" for key, value in options.items()), "--out", "out", ranks=ranks
    )
    assert code == 0
    alone = getattr(fp, name)(model, **options)
    assert np.allclose(numbers(content), numbers(alone.to_dict()), rtol=tol, atol=tol)
    assert all(content["options"].get(key) == alone.options.get(key) for key in ("tol", "dt", "degree", "files"))
    assert fp.read("out").to_dict() == content


def test_deep_wells_get_the_same_shares_on_two_ranks():
    Path("wells.toml").write_text('state = ["x"]\n[[region]]\nname = "all"\ndrift = ["x - x^3 + 0.002"]\nnoise = [0.1]')
    code, content = run_json("stationary", "wells.toml", ranks=2)
    assert code == 0
    assert content["mean"]["x"] == pytest.approx(fp.stationary("wells.toml").mean["x"], abs=1e-4)


def test_a_refusal_appears_once():
    assert run_json("stationary", "neuron", "--set", "sigma=0", ranks=2)[0] == 3


def on_two_ranks(script):
    return subprocess.run([*launcher(2), sys.executable, "-c", script], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("vary", "ranks", "outcome"), [("mu=0,1", 3, ["ok", "ok"]), ("sigma=0,1", 2, ["no density", "ok"])]
)
def test_a_rank_that_never_solves_holds_nobody_up(vary, ranks, outcome):
    code, content = run_json("sweep", "neuron", "--vary", vary, ranks=ranks)
    assert (code, content["outcome"]) == (0, outcome)


def test_one_rank_works_alone_and_then_all_together():
    script = """
from mpi4py import MPI
import pytest

world = MPI.COMM_WORLD
if world.rank == 1:
    import fpdolfinx as fp
    assert fp.stationary("oscillator", comm=MPI.COMM_SELF).std["x"] == pytest.approx(0.8, rel=1e-4)
world.Barrier()
import fpdolfinx as fp
assert fp.stationary("oscillator").std["x"] == pytest.approx(0.8, rel=1e-4)

from petsc4py import PETSc
vector = PETSc.Vec().createMPI(10)
assert (PETSc.COMM_WORLD.size, vector.getLocalSize()) == (2, 5)
vector.destroy()
"""
    done = on_two_ranks(script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("comm", ["MPI.COMM_WORLD", "MPI.COMM_WORLD.Split(0)"])
def test_the_callers_messages_are_left_for_the_caller(comm):
    script = f"""
from mpi4py import MPI
import fpdolfinx as fp, pytest

comm = {comm}
other = 1 - comm.rank
under_way = [comm.isend("theirs" * 50, other, tag) for tag in (0, 1, 1200, 1201, 1202, 1203)]
assert fp.stationary("two-springs", comm=comm).status == "ok"
assert [comm.recv(source=other) for _ in under_way] == ["theirs" * 50] * 6
MPI.Request.waitall(under_way)
if comm != MPI.COMM_WORLD:
    comm.Free()
"""
    done = on_two_ranks(script)
    assert done.returncode == 0, done.stderr


def test_a_free_rank_takes_the_next_job_and_an_error_reaches_all():
    script = """
import os, time
from fpdolfinx import BadInput
from fpdolfinx.runtime import parallel

def work(job):
    assert parallel.size() == 1
    open(f"job-{job}", "x").close()
    while job == 0 and not os.path.exists("job-5"):
        time.sleep(0.01)
    return os.getpid()

done = parallel.share_out(work, list(range(6)))
assert sorted(done) == list(range(6)) and list(done.values()).count(done[0]) == 1

def refuse(job):
    if job == 1:
        raise BadInput("no")

try:
    parallel.share_out(refuse, [0, 1, 2])
except BadInput:
    print("refused", flush=True)
"""
    done = on_two_ranks(script)
    assert (done.returncode, done.stdout.count("refused")) == (0, 2)


def test_the_matrices_are_distributed():
    script = """
import fpdolfinx as fp, numpy as np
with fp.matrices("two-springs", degree=2) as m:
    assert 0.3 < m.K_dagger.getLocalSize()[0] / m.K_dagger.getSize()[0] < 0.7
    assert np.allclose(m.psi(1e-5) @ m.density(), m.density())
"""
    done = on_two_ranks(script)
    assert done.returncode == 0, done.stderr


def test_an_error_on_one_rank_ends_the_job():
    script = """
import fpdolfinx as fp
from fpdolfinx.runtime import parallel
from fpdolfinx.fem import operator
if parallel.rank() == 1:
    operator.glue = lambda *_: 1 / 0
fp.stationary("neuron")
"""
    done = on_two_ranks(script)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


def test_ranks_must_agree_unless_each_has_its_own_communicator():
    script = """
from mpi4py import MPI
import fpdolfinx as fp, numpy as np, pytest

rank = MPI.COMM_WORLD.rank
own = fp.load("oscillator", sigma=1 + rank)
for refused, cause in [
    (lambda: fp.stationary(own), "other parameters"),
    (lambda: fp.simulate(own), "other parameters"),
    (lambda: fp.simulate("neuron", seed=rank), "`seed`"),
    (lambda: fp.evolve("neuron", times=np.array([1, 2 + rank])), "`times`"),
    (lambda: fp.evolve("neuron", times=1, start=lambda x: np.exp(-(x[:, 0] + rank) ** 2)), "`start`"),
    (lambda: (fp.stationary, fp.spectrum)[rank]("neuron"), "another function"),
    (lambda: fp.stationary(["neuron", "nosuch"][rank]), "no such file"),
]:
    with pytest.raises(fp.BadInput, match=cause):
        refused()
assert fp.evolve("neuron", times=(each for each in [0.5, [1, 1.0][rank]])).times == [0.5, 1]

result = fp.stationary(own, comm=MPI.COMM_SELF)
result.save(f"own-{rank}")
assert fp.read(f"own-{rank}").std["x"] == pytest.approx(1 + rank, rel=1e-4)
assert result.to_dolfinx().mesh.comm.size == 1
assert fp.simulate(own, paths=256, comm=MPI.COMM_SELF).std["x"] == pytest.approx(1 + rank, rel=0.02)
with fp.matrices("noise-jump", degree=2 + rank, comm=MPI.COMM_SELF) as m:
    assert np.allclose(m.psi(1e-5) @ m.density(), m.density())

backward = MPI.COMM_WORLD.Split(0, -rank)
assert fp.sweep("oscillator", vary="sigma=1,2", comm=backward).std["x"] == pytest.approx([1, 2], rel=1e-4)
"""
    done = on_two_ranks(script)
    assert done.returncode == 0, done.stderr


def test_dolfinx_integrates_over_a_switching_curve_on_two_ranks():
    script = """
import fpdolfinx as fp, numpy as np, mpi4py.MPI, dolfinx, ufl
data = fp.stationary("ring").to_dolfinx()
dS = ufl.dS(data.names["switch 1"], domain=data.mesh, subdomain_data=data.facet_tags)
for form, exact in ((1 * dS, 2 * np.pi), (data.function * ufl.dx, 1)):
    assert abs(data.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))) - exact) < 1e-6
"""
    done = on_two_ranks(script)
    assert done.returncode == 0, done.stderr
