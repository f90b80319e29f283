"""What fpdolfinx is timed against: FiPy and a plain Numba loop for `postural`, and PyDDM for choices."""

import logging
import os
from typing import Any

import numba
import numpy as np
import problems

INERTIA = 60.0
GRAVITY = 60 * 9.81
DELAY = 0.2
SIGMA = 0.2
SLOPE = -0.4
ON_INERTIA = INERTIA - 10 * DELAY
ON = (-0.05 * GRAVITY / ON_INERTIA, (0.25 * GRAVITY * DELAY - 14) / ON_INERTIA, SIGMA / ON_INERTIA)
OFF = (0.2 * GRAVITY / INERTIA, -4 / INERTIA, SIGMA / INERTIA)
"""The factors of θ and ω in the acceleration, and the noise."""


def fipy_std(cells: int) -> float:
    """std θ under the continuous condition, by central differences and a direct solve on ±0.07 by ±0.028."""
    os.environ["FIPY_SOLVERS"] = "scipy"
    import fipy

    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=0.14 / cells, dy=0.056 / cells) + np.array([[-0.07], [-0.028]])
    theta, omega = np.array(mesh.faceCenters)
    stiffness, damping, noise = np.where(theta * (omega - SLOPE * theta) > 0, *np.array([ON, OFF])[..., None])
    drift = np.array([omega, stiffness * theta + damping * omega]) * ~np.array(mesh.exteriorFaces)
    diffusion = noise**2 / 2 * np.abs(np.array(mesh.faceNormals)[1])
    pin = fipy.CellVariable(mesh, value=1.0 * (np.arange(cells**2) == cells * (cells + 1) // 2))
    density = fipy.CellVariable(mesh, value=0.0)
    equation = (
        fipy.DiffusionTerm(fipy.FaceVariable(mesh, value=diffusion))
        - fipy.CentralDifferenceConvectionTerm(fipy.FaceVariable(mesh, rank=1, value=drift))
        - fipy.ImplicitSourceTerm(pin)
        + pin
    )
    equation.solve(density, solver=fipy.LinearLUSolver())
    weights = np.array(density) / np.sum(np.array(density))
    position = np.array(mesh.cellCenters)[0]
    return float(np.sqrt(weights @ position**2 - (weights @ position) ** 2))


@numba.njit
def plain_loop(random: np.random.Generator, paths: int, steps: int, dt: float) -> float:
    """std θ by Euler-Maruyama, one path at a time."""
    total = 0.0
    root = np.sqrt(dt)
    for _ in range(paths):
        theta = omega = 0.0
        for _ in range(steps):
            stiffness, damping, noise = ON if theta * (omega - SLOPE * theta) > 0 else OFF
            kick = (stiffness * theta + damping * omega) * dt + noise * root * random.standard_normal()
            theta = theta + omega * dt
            omega = omega + kick
            total += theta * theta
    return float(np.sqrt(total / (paths * steps)))


def pyddm_flux(step: float) -> list[float]:
    """That of `collapsing` through its upper bound, at 200 times up to 2."""
    import pyddm

    model = pyddm.gddm(
        drift=lambda x: 1.2 - 0.25 * x, bound=lambda t: 1.5 * np.exp(-t), mixture_coef=0, T_dur=2, dx=step, dt=step
    )
    return np.interp(np.linspace(0.01, 2, 200), model.t_domain(), model.solve().pdf("correct")).tolist()


def pyddm_fit(trials: dict[str, Any], kind: str) -> dict[str, float]:
    """With PyDDM's default grid, optimiser, 2% of lapses and horizon of 2."""
    import pandas as pd
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    np.random.seed(0)
    if kind == "fixed":
        parts = {"drift": lambda k, coh: k * coh, "bound": "B"}
    else:
        parts = {"drift": lambda k, coh, leak, x: k * coh - leak * x, "bound": lambda B, r, t: B * np.exp(-r * t)}
    model = pyddm.gddm(**parts, nondecision="t0", parameters=problems.FREE[kind], conditions=["coh"])
    model.fit(pyddm.Sample.from_pandas_dataframe(pd.DataFrame(trials), "rt", "correct"), verbose=False)
    names = [{"nondectime": "t0"}.get(name, name) for name in model.get_model_parameter_names()]
    return dict(zip(names, map(float, model.get_model_parameters()), strict=True))
