"""Simulated paths, their spectra, and the durations of trials."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.model import Model
from fpdolfinx.output import drawing
from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.questions.simulate.rows import Field, PathRows, TrialRows

if TYPE_CHECKING:
    from fpdolfinx.questions.simulate.result import Simulation

MOST_PATHS = 3
MOST_SAMPLES = 3000
MOST_LABELS = 12
BORDER_POINTS = 600
SHOWN = 0.995  # The share of the trials that the histogram spans.


def welch(result: "Simulation", figure: Figure) -> None:
    names = result._model.state[: len(result._arrays["psd"])]
    for axes, name in zip(drawing.panels(figure, len(names), (4.6, 3.6)), names, strict=True):
        drawing.power(axes, result._model, name, *result.spectrum(name))
    figure.suptitle(drawing.plain(f"{result.model}: simulated spectra"))


def _borders(axes: Axes, model: Model, across: Array, up: Array, *, is_in_time: bool) -> None:
    """The switching curves in view, unless they depend on something that is not on the axes."""
    dynamics = model._dynamics
    conditions = [law.where for law in dynamics.laws]
    if dynamics.drawn or any(ex.has(each, "past") or (ex.varies(each) and not is_in_time) for each in conditions):
        return
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    curves = []
    for mode in range(dynamics.mode_count):
        region = dynamics.region_at(grid[..., 1:], mode, grid[..., 0]) if is_in_time else dynamics.region_at(grid, mode)
        for index in np.unique(region)[1:]:
            for line in contour_generator(across, up, 1.0 * (region == index)).lines(0.5):
                curves += [np.asarray(line), np.full((1, 2), np.nan)]
    if curves:
        axes.plot(*np.vstack(curves).T, color=drawing.GUARD, linewidth=0.9, label="switching curves")


def _by_region(axes: Axes, shown: list[list[Field]], across: int, up: int, model: Model) -> None:
    """A line for each region, with gaps. `across` and `up` are columns of the table."""
    dynamics = model._dynamics
    turns = {2 + axis: dynamics.widths[axis] for axis in dynamics.periodic}
    lines: dict[int, list[Array]] = {}
    for fields in shown:
        points = np.column_stack([fields[across].values, fields[up].values])
        region = fields[2 + dynamics.dimension].values[:-1].astype(int)
        is_whole = (np.abs(np.diff(points, axis=0)) < [turns.get(k, np.inf) / 2 for k in (across, up)]).all(axis=1)
        region = np.where(is_whole, region, -1)
        firsts = np.flatnonzero(np.diff(region, prepend=-2))
        for first, last in pairwise([*firsts, len(region)]):
            lines.setdefault(int(region[first]), []).extend([points[first : last + 1], np.full((1, 2), np.nan)])
    for index in sorted(lines.keys() - {-1}):
        name = drawing.plain(dynamics.laws[index].name)
        axes.plot(*np.vstack(lines[index]).T, color=f"C{index % 10}", linewidth=0.8, label=name)


def paths(result: "Simulation", rows: PathRows, figure: Figure) -> None:
    """The start of a few paths against time, and in the plane of the first two coordinates."""
    model = result._model
    shown = [rows.beginning(path, MOST_SAMPLES) for path in range(min(result.paths, MOST_PATHS))]
    names = ["time", *model.state]
    views = [(1, 2), (2, 3)][: len(model.state)]
    panels = drawing.panels(figure, len(views), (5.4, 3.8))
    for axes, (across, up) in zip(panels, views, strict=True):
        _by_region(axes, shown, across, up, model)
        axes.locator_params(nbins=5)
        axes.set(xlabel=drawing.label(model, names[across - 1]), ylabel=drawing.label(model, names[up - 1]))
        if len(model.state) == up - 1 and not model._dynamics.controlled:
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
            grid = (np.linspace(*ends, BORDER_POINTS) for ends in (axes.get_xlim(), axes.get_ylim()))
            _borders(axes, model, *grid, is_in_time=across == 1)
    lines = panels[-1].get_lines()[-MOST_LABELS:]
    figure.legend(lines, [str(line.get_label()) for line in lines], loc="outside right upper", frameon=False)
    figure.suptitle(drawing.plain(f"{result.model}: simulated paths"))


def trials(result: "Simulation", rows: TrialRows, figure: Figure) -> None:
    """A histogram for each exit, whose area is that exit's probability."""
    durations, exits = next(rows.spool.chunks())[1].T
    longest = np.quantile(durations[exits >= 0] if (exits >= 0).any() else durations, SHOWN)
    edges = np.linspace(0, 1.05 * longest or 1, int(np.clip(result.paths**0.5, 10, 100)) + 1)
    counts = np.zeros((len(rows.exits), len(edges) - 1))
    for _, chunk in rows.spool.chunks():
        counts += [np.histogram(chunk[chunk[:, 1] == index, 0], edges)[0] for index in range(len(counts))]
    axes = drawing.panels(figure, 1)[0]
    for name, heights in zip(rows.exits, counts / (result.paths * edges[1]), strict=True):
        axes.plot((edges[1:] + edges[:-1]) / 2, heights, drawstyle="steps-mid", label=drawing.plain(name))
    axes.set(xlabel=drawing.plain(labelled("duration", unit_of(result._model, "time"))), ylabel="density")
    axes.set_ylim(bottom=0)
    axes.legend(axes.get_lines(), [drawing.plain(name) for name in rows.exits], title="exit", frameon=False)
    figure.suptitle(drawing.plain(f"{result.model}: simulated trials"))
