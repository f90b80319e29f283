"""Pictures of densities: stationary, in snapshots, and moving."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from fpdolfinx.arrays import Array, between
from fpdolfinx.output.labels import unit_of
from fpdolfinx.output.pictures import parts
from fpdolfinx.output.results import Evolution, Simulation, Steady

MOST_SNAPSHOTS = 12
GAMMA = 0.65  # Brings out the tails.


def _curve(axes: Axes, x: Array, p: Array, view: Array) -> None:
    axes.fill_between(x, p, color=parts.INK, alpha=0.15, linewidth=0)
    axes.plot(x, p, color=parts.INK, linewidth=1.3)
    axes.set(xlim=view, ylim=(0, None), ylabel="density")


def joint(result: Steady | Simulation, figure: Figure) -> None:
    """The density with its switching curves and both marginals."""
    state = result._model.state[:2]
    marginals = [result.marginal(name) for name in state]
    view = np.array([parts.extent([each], 3e-4 if len(state) == 1 else 3e-3) for each in marginals])
    figure.suptitle(
        parts.plain(f"{result.model}: {'simulated' if isinstance(result, Simulation) else 'stationary'} density")
    )
    if len(state) == 1:
        main = parts.panels(figure, 1)[0]
        _curve(main, *marginals[0], view[0])
    else:
        figure.set_size_inches(7.2, 5.6)
        grid = figure.add_gridspec(2, 2, width_ratios=(5, 1), height_ratios=(1, 4))
        main = figure.add_subplot(grid[1, 0])
        top, side = figure.add_subplot(grid[0, 0], sharex=main), figure.add_subplot(grid[1, 1], sharey=main)
        image = parts.paint(main, parts.raster(result.density, view), view, norm=PowerNorm(GAMMA, 0))
        figure.colorbar(image, ax=side, label="density")
        _curve(top, *marginals[0], view[0])
        side.fill_betweenx(*marginals[1], color=parts.INK, alpha=0.15, linewidth=0)
        side.plot(*marginals[1][::-1], color=parts.INK, linewidth=1.3)
        side.set(ylim=view[1], xlim=(0, None), xlabel="density")
        top.tick_params(labelbottom=False)
        side.tick_params(labelleft=False)
    if isinstance(result, Steady):
        parts.switching_curves(main, result._field.mesh)
    parts.name_axes(main, result)


def _when(result: Evolution | Simulation, time: float) -> str:
    return parts.plain(f"t = {time:.4g} {unit_of(result, 'time')}")


def _shown(times: list[float]) -> list[float]:
    return [times[index] for index in np.unique(np.linspace(0, len(times) - 1, MOST_SNAPSHOTS).round().astype(int))]


def _views(result: Evolution | Simulation) -> tuple[Array, Array]:
    """The view of each snapshot that is shown, and one that holds them all."""
    state, times = result._model.state[:2], _shown(result.times or [])
    views = np.array([[parts.extent([result.marginal(name, time)], 2e-3) for name in state] for time in times])
    return views, np.column_stack([views[..., 0].min(axis=0), views[..., 1].max(axis=0)])


def snapshots(result: Evolution | Simulation, figure: Figure) -> None:
    """Each has its own colour scale. They share a view, but for any that would be lost in it."""
    times, (views, shared) = _shown(result.times or []), _views(result)
    for axes, time, own in zip(parts.panels(figure, len(times)), times, views, strict=True):
        view = own if (np.ptp(shared, axis=1) > 25 * np.ptp(own, axis=1)).any() else shared
        if len(view) == 1:
            _curve(axes, *result.marginal(result._model.state[0], time), view[0])
        else:
            parts.paint(
                axes, parts.raster(partial(result.density, time=time), view, (220, 170)), view, norm=PowerNorm(GAMMA, 0)
            )
        if isinstance(result, Evolution):
            parts.switching_curves(axes, result._snapshot(time).mesh)
        parts.name_axes(axes, result)
        axes.set_title(_when(result, time))
    figure.suptitle(parts.plain(f"{result.model}: density over time"))


def animate(result: Evolution, path: Path) -> None:
    """The frames are the solver's own steps, so they are closest where the density changes fastest."""
    first = result._stages[0]("frames", 0)
    ends = np.column_stack(
        [_views(result)[1], [parts.extent([first.marginal(axis)], 2e-3) for axis in range(len(result.start))]]
    )
    view = np.column_stack([ends.min(axis=1), ends.max(axis=1)])
    times = np.concatenate([stage.arrays["frame_times"] for stage in result._stages])
    every = slice(None, None, -1 - len(times) // 80)

    def frames(x: Array) -> Array:
        return np.concatenate([stage("frames")(x) for stage in result._stages])[every][::-1]

    figure = Figure(figsize=(5.2, 4), dpi=90, layout="constrained")
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    if len(view) == 1:
        x = between(view[0], 600)
        values = frames(x[:, None])
        (artist,) = axes.plot(x, values[0], color=parts.INK)
        axes.set(xlim=view[0], ylim=(0, 1.05), ylabel="density over its peak")
        show = artist.set_ydata
    else:
        values = parts.raster(frames, view, (200, 150))
        artist = parts.paint(axes, values[0], view, norm=PowerNorm(GAMMA, 0, 1))
        show = artist.set_data
    parts.switching_curves(axes, result._stages[-1].mesh)
    parts.name_axes(axes, result)
    title, images = axes.set_title("t"), []
    title.set_color("white")
    canvas.draw()
    title.set_color("black")
    empty = canvas.copy_from_bbox(figure.bbox)
    for time, frame in zip(times[every][::-1], values, strict=True):
        canvas.restore_region(empty)
        show(frame / (frame.max() + 1e-300))
        title.set_text(_when(result, time))
        for drawn in (axes.patch, artist, *axes.collections, *axes.lines, *axes.spines.values(), title):
            axes.draw_artist(drawn)
        images.append(
            Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
        )
    images[0].save(path, save_all=True, append_images=images[1:], duration=[150] * (len(images) - 1) + [1200], loop=0)
