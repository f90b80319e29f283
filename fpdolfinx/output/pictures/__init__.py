"""The pictures of each kind of result."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from fpdolfinx.output import results as kinds
from fpdolfinx.output.pictures import curves, densities, fields, paper
from fpdolfinx.output.result import Result

DPI = 130


def _pictures(result: Result) -> dict[str, Callable[[Figure], None]]:
    """Ways to draw a result, by file name. The first is the main one."""
    match result:
        case kinds.Spectrum():
            return {"spectrum": partial(curves.spectrum, result)}
        case kinds.Control():
            drawings = {"policy": fields.policy, "value": fields.value, "density": densities.joint}
            return {name: partial(draw, result) for name, draw in drawings.items()}
        case kinds.Chain():
            return {"modes": partial(fields.modes, result)}
        case kinds.Evolution() | kinds.Simulation(times=list()):
            return {"snapshots": partial(densities.snapshots, result)}
        case kinds.Simulation():
            return {"density": partial(densities.joint, result), "spectrum": partial(curves.welch, result)}
        case kinds.Stationary():
            return {"density": partial(densities.joint, result)}
        case kinds.Passage():
            return {"passage": partial(fields.passage, result)}
        case kinds.Meshing():
            return {"mesh": partial(fields.mesh, result)}
        case kinds.Sweep():
            return {"sweep": partial(curves.sweep, result), "bifurcation": partial(curves.bifurcation, result)}
        case kinds.Convergence():
            return {"convergence": partial(curves.convergence, result)}
    return {name: partial(draw, result._arrays) for name, draw in paper.FIGURES.items()}


def main_picture(result: Result) -> Figure:
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    next(iter(_pictures(result).values()))(figure)
    return figure


def write(result: Result, folder: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Such as a letter that the font lacks.
        for name, draw in _pictures(result).items():
            figure = Figure(layout="constrained")
            draw(figure)
            figure.savefig(folder / f"{name}.png", dpi=DPI)
        if isinstance(result, kinds.Evolution):
            densities.animate(result, folder / "evolution.gif")
