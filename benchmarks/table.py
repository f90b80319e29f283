"""The benchmark: fpdolfinx beside its peers, as ratios from one run. docs/performance.md holds its output.

usage: benchmarks/run [GROUP]...    The groups are listed in GROUPS; all run unless some are named.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fpdolfinx as fp
from fpdolfinx.arrays import grid_points
from fpdolfinx.meshing.msh import write_msh

HERE = Path(__file__).resolve().parent
CONTINUOUS, ITO = 0.00724108, 0.00726207  # std θ, converged.
MAIN = "fp.stationary('postural', interface='continuous')"
type Row = tuple[str, str, str, bool]


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    value: Any

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def _pinned(cores: int, *command: str) -> str:
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run(
        ["taskset", "-c", chosen, *command],
        env=environment | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout


@cache
def timed(expression: str, warm_up: str = "", repeats: int = 1, cores: int = 1, ranks: int = 1) -> Timing:
    """In a warm process: it has run `warm_up`, or else the expression itself, and reuses only compiled code."""
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    return Timing(
        **json.loads(
            _pinned(
                cores,
                *launcher,
                sys.executable,
                str(HERE / "measure.py"),
                warm_up or expression,
                expression,
                str(repeats),
            )
        )
    )


def on_one_and_two(expression: str, warm_up: str, ranks: int = 1) -> tuple[Timing, Timing]:
    """Of three pairs timed in turn, the one with the middle ratio, since a machine's speed drifts."""
    afresh = timed.__wrapped__
    pairs = [(afresh(expression, warm_up), afresh(expression, warm_up, cores=2, ranks=ranks)) for _ in range(3)]
    return sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[1]


def fipy(cells: int = 800) -> Timing:
    return timed(f"peers.fipy_std({cells})", "peers.fipy_std(20)")


def _share(task: str, timing: Timing, most: float, megabytes: float) -> Row:
    share = timing.seconds / fipy().seconds
    holds = share <= most and timing.megabytes < megabytes and timing.value["status"] == "ok"
    return task, f"{share:.3f} of FiPy's time ({timing})", f"{most:g}, {megabytes:,} MB", holds


def stationary() -> Iterator[Row]:
    ours, peer = timed(MAIN, repeats=7), fipy()
    errors = [abs(std / CONTINUOUS - 1) for std in (ours.value["std"]["theta"], peer.value)]
    yield "FiPy, std θ to 1e-4", f"error {errors[1]:.1e} ({peer})", "the unit", errors[1] < 1e-4
    ratio = peer.seconds / ours.seconds
    yield (
        "`stationary`, std θ to 1e-4",
        f"{ratio:.0f} times as fast, error {errors[0]:.1e} ({ours})",
        "25, 500 MB",
        ratio >= 25 and errors[0] < 1e-4 and ours.megabytes < 500,
    )
    tight, default = (
        timed("fp.stationary('postural', tol=1e-6)", repeats=3),
        timed("fp.stationary('postural')", repeats=7),
    )
    ratio = tight.seconds / default.seconds
    yield "`--tol 1e-6`", f"{ratio:.1f} times the default's time ({tight})", "10", ratio <= 10

    def seconds(*command: str) -> float:
        started = time.perf_counter()
        _pinned(1, *command)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as out:
        commands = [
            ("fpdolfinx", "stationary", "postural", "--out", out),
            (sys.executable, "-c", "import mpi4py.MPI, dolfinx, gmsh, matplotlib.pyplot"),
        ]
        whole, imports = np.median([[seconds(*command) for command in commands] for _ in range(5)], axis=0)
    yield (
        "the whole command",
        f"{whole / imports:.1f} times the imports alone ({whole:.2f} s)",
        "3",
        whole <= 3 * imports,
    )


def dynamics() -> Iterator[Row]:
    yield _share(
        "`spectrum`, 200 frequencies",
        timed("fp.spectrum('postural', frequencies=np.geomspace(0.003, 1, 200))", MAIN),
        0.5,
        2000,
    )
    yield _share(
        "`evolve`, six snapshots to 10 s",
        timed("fp.evolve('postural', start=[0.01, 0], spread=0.001, times=[0.5, 1, 2, 3, 5, 10])"),
        1.5,
        2000,
    )
    yield _share("`chain`, 5,000 states", timed("fp.chain('postural', lag=0.5, states=5000)", MAIN), 5, 2000)
    yield _share(
        "`control postural-control --tol 3e-3`", timed("fp.control('postural-control', tol=3e-3)", MAIN), 3, 2000
    )


def simulation() -> Iterator[Row]:
    run, short = "fp.simulate('postural', paths=4096, duration=500, burn_in=60, dt=1e-3)", "fp.simulate('postural')"
    loop = timed(
        "peers.plain_loop(np.random.default_rng(0), 400, 500_000, 1e-3)",
        "peers.plain_loop(np.random.default_rng(0), 1, 1, 1e-3)",
    )
    one, two = on_one_and_two(run, short)
    ours, plain = one.seconds / (4096 * 5e5) * 1e9, loop.seconds / (400 * 5e5) * 1e9
    yield (
        "`simulate` against a plain loop",
        f"{plain / ours:.1f} times as fast ({ours:.1f} and {plain:.1f} ns a step)",
        "2",
        plain >= 2 * ours,
    )
    sweep = "fp.sweep('postural', vary='a=-1.3:-0.3:64')"
    for task, (alone, shared) in {
        "`simulate`": (one, two),
        "`sweep` of 64 values": on_one_and_two(sweep, MAIN, ranks=2),
    }.items():
        ratio = alone.seconds / shared.seconds
        yield (
            f"{task} on two cores",
            f"{ratio:.2f} times as fast as on one ({shared})",
            "1.7, 1,000 MB",
            ratio >= 1.7 and shared.megabytes < 1000,
        )


def gallery() -> Iterator[Row]:
    for name in (name for name in fp.models() if not name.startswith("postural")):
        model = fp.load(name)
        command = (
            "control"
            if model.actions
            else "passage"
            if any(side.kind == "absorb" for side in model.boundaries)
            else "stationary"
        )
        yield _share(f"`{command} {name}`", timed(f"fp.{command}('{name}')", repeats=3), 0.25, 1000)


def _square(folder: str, cells: int) -> str:
    """A mesh of equal triangles for `two-springs`, with (4 cells + 1)² unknowns at degree 4."""
    points = grid_points([np.linspace(-6, 6, cells + 1)] * 2).reshape(-1, 2)
    index = np.arange(len(points)).reshape(cells + 1, -1)
    corners = [index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]]
    write_msh(path := Path(folder, f"{cells}.msh"), points, {"all": np.stack(corners, axis=-1).reshape(-1, 3)})
    return f"fp.stationary('two-springs', degree=4, mesh='{path}')"


def scale() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        first, small, large = (_square(folder, cells) for cells in (20, 80, 250))
        few, many = (timed(each, first, repeats=5) for each in (small, large))
        shared = timed(large, first, repeats=5, cores=2, ranks=2)
    yield f"{many.value['dofs']:,} unknowns at degree 4", str(many), "4,000 MB", many.megabytes <= 4000
    ratio = many.seconds / shared.seconds
    yield "the same on two ranks", f"{ratio:.2f} times as fast ({shared} a rank)", "1.3", ratio >= 1.3
    memory, seconds = many.megabytes / few.megabytes, many.seconds / few.seconds
    yield (
        f"from {few.value['dofs']:,} unknowns to that",
        f"{memory:.1f} times the memory, {seconds:.1f} times the time",
        "13, 20",
        memory <= 13 and seconds <= 20,
    )


def plot() -> Iterator[Row]:
    """Error against time, drawn in results/benchmark.png. Monte Carlo's error is its standard error."""
    ours = [timed(f"fp.stationary('postural', interface='continuous', tol={tol})") for tol in (1e-2, 1e-4, 1e-6)]
    grids = [timed("fp.converge('postural', paper_grid=True, levels=2)")]
    paths = [
        timed(
            f"fp.simulate('postural', paths={count}, duration=360, burn_in=60, dt=1e-3)",
            "fp.simulate('postural', paths=64)",
        )
        for count in (128, 1024, 8192)
    ]
    lines = {
        "fpdolfinx": [(each.seconds, max(abs(each.value["std"]["theta"] / CONTINUOUS - 1), 7e-7)) for each in ours],
        "the paper's grid, and halved": [
            (level["seconds"], abs(level["std"]["theta"] / CONTINUOUS - 1)) for level in grids[0].value["levels"]
        ],
        "FiPy": [(fipy(cells).seconds, abs(fipy(cells).value / CONTINUOUS - 1)) for cells in (200, 400, 800)],
        "Monte Carlo": [(each.seconds, each.value["stderr"]["std"]["theta"] / ITO) for each in paths],
    }
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, points in lines.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.set(xlabel="seconds on one core", ylabel="relative error of std θ", title="postural: error against time")
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/benchmark.png", dpi=110)
    yield from ()


GROUPS = {group.__name__: group for group in (stationary, dynamics, simulation, gallery, scale, plot)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no group {unknown.pop()}. Choose from: {', '.join(GROUPS)}.")
    print("| task | measured | target | met |\n|---|---|---|---|")
    for group in sys.argv[1:] or GROUPS:
        for *cells, holds in GROUPS[group]():
            print("|", " | ".join([*cells, "yes" if holds else "NO"]), "|", flush=True)
