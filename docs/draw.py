"""Draws the pictures in docs/images, but for the benchmark's and the paper's: ./run python docs/draw.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fpdolfinx as fp

IMAGES = Path(__file__).parent / "images"


def gallery() -> None:
    fp.stationary("postural").plot().savefig(IMAGES / "postural.png", dpi=90)
    for name in (name for name in fp.models() if not name.startswith("postural")):
        solve = {"decision": fp.passage, "thruster": fp.control}.get(name, fp.stationary)
        solve(name).plot().savefig(IMAGES / f"{name}.png", dpi=55)


def refinement() -> None:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    studies = {"the paper's grid, degree 1": fp.converge("postural", paper_grid=True, levels=2)}
    for degree, levels in ((1, 5), (2, 4), (4, 3)):
        studies[f"our mesh, degree {degree}"] = fp.converge(
            "postural", interface="continuous", degree=degree, levels=levels
        )
    for name, study in studies.items():
        axes.loglog(*([level[key] for level in study.levels] for key in ("dofs", "error")), "o-", label=name)
    axes.set(xlabel="unknowns", ylabel="largest error of any figure", title="postural, continuous condition")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(IMAGES / "refinement.png", dpi=90)


def efforts() -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    theta, omega = np.meshgrid(np.linspace(-0.025, 0.025, 400), np.linspace(-0.012, 0.012, 300))
    for axes, effort in zip(figure.subplots(1, 3, sharey=True), (0.2, 1, 5), strict=True):
        best = fp.control(fp.load("postural-control", effort=effort), tol=5e-3)
        axes.contourf(theta, omega, best.policy(np.stack([theta, omega], axis=-1)) == "off", [0.5, 2], colors="#fdb462")
        axes.contour(
            theta, omega, theta * (omega + 0.4 * theta), [0], colors="black", linewidths=0.9, linestyles="dashed"
        )
        axes.set(xlabel="θ (rad)", title=f"effort {effort:g}: cost {best.cost:.3g}, on for {best.occupancy['on']:.0%}")
    figure.axes[0].set_ylabel("ω (rad/s)")
    figure.suptitle("Shaded: where control is best off. Dashed: the paper's wedge")
    figure.savefig(IMAGES / "efforts.png", dpi=85)


if __name__ == "__main__":
    gallery()
    refinement()
    efforts()
