"""Parts that many pictures share: labels, the view, colour maps and switching curves."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.output.result import Result

if TYPE_CHECKING:
    from fpdolfinx.meshing.mesh import Mesh

INK, ACCENT = "#1f4e79", "#c0392b"
SHADES = "Blues"


def plain(text: str) -> str:
    """The user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def label(result: Result, name: str) -> str:
    return plain(labelled(name, unit_of(result, name)))


def name_axes(axes: Axes, result: Result) -> None:
    state = result._model.state
    axes.set_xlabel(label(result, state[0]))
    if len(state) > 1:
        axes.set_ylabel(label(result, state[1]))
    axes.locator_params(nbins=5)


def panels(figure: Figure, count: int, size: tuple[float, float] = (3.6, 2.9), **options: Any) -> list[Axes]:
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = -(-count // columns)
    figure.set_size_inches(max(size[0] * columns, 5.5), max(size[1] * rows + 0.3, 3.8))
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def extent(marginals: Iterable[tuple[Array, Array]], left_out: float = 3e-4) -> Array:
    """The range of a coordinate that holds nearly all of each of some marginal densities."""
    ends = []
    for x, p in marginals:
        mass = np.cumsum(np.maximum(p, 0) * np.gradient(x))
        low, high = (
            x[np.searchsorted(mass, mass[-1] * np.array([left_out, 1 - left_out]))] if mass[-1] > 0 else x[[0, -1]]
        )
        ends.append([max(low - 0.08 * (high - low), x[0]), min(high + 0.08 * (high - low), x[-1])])
    low, high = np.min(ends), np.max(ends)
    return np.array([low, high if high > low else low + 1e-9 * (abs(low) + 1)])


def pixels(view: Array, shape: tuple[int, int] = (320, 240)) -> Array:
    """The centres of a view's pixels, by row and column."""
    centres = [
        low + (high - low) * (np.arange(count) + 0.5) / count for (low, high), count in zip(view, shape, strict=True)
    ]
    return np.swapaxes(grid_points(centres), 0, 1)


def raster(function: Callable[[Array], Array], view: Array, shape: tuple[int, int] = (320, 240)) -> Array:
    values = function(pixels(view, shape).reshape(-1, 2))
    return values.reshape(*values.shape[:-1], *shape[::-1])


def paint(axes: Axes, values: Array, view: Array, **options: Any) -> Any:
    return axes.imshow(values, extent=tuple(view.ravel()), origin="lower", aspect="auto", **{"cmap": SHADES, **options})


def switching_curves(axes: Axes, mesh: "Mesh", colour: str = ACCENT) -> None:
    """Draw the borders between pieces."""
    from fpdolfinx.meshing import reference

    cell, local = mesh.borders
    inner = mesh.facets.twin[cell, local] > cell * (mesh.dimension + 1) + local
    ends = reference.nodes(mesh.dimension, 1)[reference.FACET_CORNERS[mesh.dimension]]
    lines = [
        mesh.frame.physical(mesh.at(np.linspace(e[0], e[-1], 6), cell[inner & (local == i)]))
        for i, e in enumerate(ends)
    ]
    if mesh.dimension == 2:
        axes.add_collection(LineCollection(list(np.concatenate(lines)), colors=colour, linewidths=0.9), autolim=False)
    else:
        for place in np.concatenate(lines)[:, 0, 0]:
            axes.axvline(place, color=colour, linewidth=0.9)
