"""Pictures of other things that live on the state space: meshes, modes, passage times and policies."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpdolfinx.arrays import Array, between
from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.output.pictures import parts
from fpdolfinx.output.results import Chain, Control, Meshing, OnMesh, Passage


def _colours(count: int) -> Array:
    return np.asarray(colormaps["Set3"]((np.array([4, 5, 6, 2, 3, 0, 7, 9, 1, 10, 11, 8]))[np.arange(count) % 12]))


def _legend(figure: Figure, names: list[str]) -> None:
    patches = [Patch(facecolor=colour) for colour in _colours(len(names))[:12]]
    figure.legend(patches, [parts.plain(name) for name in names[:12]], loc="outside right upper", frameon=False)


def _view(result: OnMesh, name: str, left_out: float = 3e-4) -> Array:
    field = result._field(name)
    return np.array([parts.extent([field.marginal(axis)], left_out) for axis in range(field.mesh.dimension)])


def _show(axes: Axes, result: OnMesh, name: str, view: Array, meaning: str) -> None:
    field = result._field(name)
    if len(view) == 1:
        x = between(view[0], 800)
        axes.plot(x, field(x[:, None], np.nan), color=parts.INK)
        axes.set_ylabel(meaning)
    else:
        image = parts.paint(axes, parts.raster(lambda x: field(x, np.nan), view), view, cmap="viridis")
        axes.figure.colorbar(image, ax=axes, label=meaning)
    parts.name_axes(axes, result)


def mesh(result: Meshing, figure: Figure) -> None:
    grid, regions = result._field.mesh, result._model.regions
    colours = _colours(len(regions))[result._arrays["region"]]
    outlines = grid.frame.physical(
        grid.geometry[:, :2] if grid.dimension == 1 else grid.at(_OUTLINE[:: 4 if grid.curved is None else 1])
    )
    if grid.dimension == 1:
        axes = parts.panels(figure, 1)[0]
        sizes = np.abs(np.diff(outlines[..., 0]))[:, 0]
        axes.bar(outlines.mean(axis=(1, 2)), sizes, sizes, color=colours, edgecolor="0.3", linewidth=0.5)
        axes.set_ylabel("cell size")
        both = [axes]
    else:
        both = parts.panels(figure, 2, (5.4, 4.6))
        middles = outlines.mean(axis=1)
        for axes, share, title in zip(
            both, (1, 0.25 if len(middles) < 20_000 else 0.05), ("the whole mesh", "its middle"), strict=True
        ):
            low, high = (
                grid.frame.centre + share * (end - grid.frame.centre)
                for end in (outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1)))
            )
            near = (np.abs(middles - (low + high) / 2) < high - low).all(axis=1)
            axes.add_collection(
                PolyCollection(
                    outlines[near], facecolors=colours[near], edgecolors="0.3", linewidths=0.3 * (near.sum() < 30_000)
                )
            )
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=title)
    for axes in both:
        parts.switching_curves(axes, result._field.mesh)
        parts.name_axes(axes, result)
    _legend(figure, [region.name for region in regions])
    figure.suptitle(parts.plain(f"{result.model}: {result.cells:,} cells"))


_OUTLINE = np.vstack(
    [np.linspace(a, b, 4, endpoint=False) for a, b in (([0, 0], [1, 0]), ([1, 0], [0, 1]), ([0, 1], [0, 0]))]
)


def modes(result: Chain, figure: Figure) -> None:
    """The stationary distribution, then the slowest right eigenvectors."""
    x, weights = result.points, result._arrays["distribution"]
    shown = [("stationary probability", weights)]
    shown += [
        (parts.plain(f"timescale {scale:.3g} {unit_of(result, 'time')}"), mode / np.sqrt(weights @ mode**2 + 1e-300))
        for scale, mode in zip(result.timescales[:5], result._arrays["modes"].T, strict=False)
    ]
    for axes, (title, values) in zip(parts.panels(figure, len(shown)), shown, strict=True):
        if x.shape[1] == 1:
            axes.plot(x[:, 0], values, ".-", color=parts.INK, markersize=3)
            axes.set_ylim(*np.clip(axes.get_ylim(), -4, 4))
        else:
            (first, column), (second, row) = (np.unique(each, return_inverse=True) for each in x.T)
            grid = np.full((len(second), len(first)), np.nan)
            grid[row, column] = values
            shades = {"cmap": parts.SHADES} if values is weights else {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
            axes.pcolormesh(first, second, grid, shading="nearest", **shades)
        parts.switching_curves(axes, result._field.mesh, "0.2")
        parts.name_axes(axes, result)
        axes.set_title(title)
    figure.suptitle(parts.plain(f"{result.model}: a chain of {result.states:,} states at lag {result.lag:g}"))


def passage(result: Passage, figure: Figure) -> None:
    left, right = parts.panels(figure, 2, (5.2, 4))
    view, bounds, time = _view(result, "visits", 1e-5), result._field.mesh.bounds, unit_of(result, "time")
    view = (
        np.where(np.abs(view - bounds) < 0.25 * np.ptp(view, axis=1, keepdims=True), bounds, view)
        if len(view) == 1
        else view
    )
    _show(left, result, "time", view, parts.plain(labelled("mean time", time)))
    parts.switching_curves(left, result._field.mesh)
    left.plot(*[*result.start, result.mean_time][:2], "o", color="white", markeredgecolor="black", label="the start")
    left.legend(loc="best")
    left.set_title("mean time from each starting point")
    right.plot(result.times, result.survival, ".-", color=parts.INK)
    right.set(xlabel=parts.label(result, "time"), ylabel="share still running", ylim=(0, 1.02), title="survival")
    figure.suptitle(parts.plain(f"{result.model}: time until {result.until or 'absorption'}"))


def policy(result: Control, figure: Figure) -> None:
    axes, view, names = parts.panels(figure, 1, (7, 4.6))[0], _view(result, "density"), list(result.policy.actions)
    shades = {
        "cmap": ListedColormap(_colours(len(names))),
        "vmin": -0.5,
        "vmax": len(names) - 0.5,
        "interpolation": "nearest",
    }
    if len(view) == 1:
        x = between(view[0], 1000)
        density = result.density(x)
        parts.paint(
            axes, result.policy._indices(x[:, None])[None], np.array([view[0], [0, 1.1 * density.max()]]), **shades
        )
        axes.plot(x, density, color=parts.INK)
        axes.set_ylabel("density")
    else:
        parts.paint(axes, parts.raster(result.policy._indices, view, (400, 300)), view, **shades)
        density = parts.raster(result.density, view, (160, 120))
        levels = density.max() * np.array([0.02, 0.1, 0.3, 0.7])
        axes.contour(density, levels, extent=view.ravel(), origin="lower", colors=parts.INK, linewidths=0.6)
    parts.name_axes(axes, result)
    _legend(figure, names)
    axes.set_title(parts.plain(f"{result.model}: the best action, and the density under it"))


def value(result: Control, figure: Figure) -> None:
    axes = parts.panels(figure, 1, (6.4, 4.6))[0]
    _show(
        axes,
        result,
        "value",
        _view(result, "density"),
        "discounted cost" if result.discount else "cost above the average",
    )
    axes.set_title(parts.plain(f"{result.model}: the value function"))
