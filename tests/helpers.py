"""Small models, closed forms, and ways to run the command line."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

import fpdolfinx as fp

ROOT = Path(__file__).resolve().parent.parent
MESHES = ROOT / "meshes"
TWO_SPRINGS_STD = 0.8 * np.sqrt(0.75 - 0.5 / np.pi)


def line(drift, noise=1, **more):
    return fp.Model(["x"], [fp.Region("all", [drift], [noise])], **more)


def plane(drift, noise, **more):
    return fp.Model(["x", "v"], [fp.Region("all", drift, noise)], **more)


def oscillator_at(time, start, spread):
    """The mean and standard deviations of the shipped oscillator."""
    a = np.array([[0, 1], [-1, -0.5]])
    steady, flow = solve_continuous_lyapunov(a, -np.diag([0, 0.64])), expm(a * time)
    return flow @ start, np.sqrt(np.diag(steady + flow @ (spread**2 * np.eye(2) - steady) @ flow.T))


def launcher(ranks):
    """Ranks that wait for each other ignore every signal but KILL."""
    deadline = ["timeout", "-s", "KILL", "240"] if shutil.which("timeout") else []
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), *deadline]


def command(*arguments, ranks=1):
    return [*(launcher(ranks) if ranks > 1 else []), sys.executable, "-m", "fpdolfinx", *map(str, arguments)]


def run(*arguments, ranks=1, **options):
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=300, **options)


def run_json(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode, json.loads(done.stdout)
