"""The density in motion."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from fpdolfinx.arrays import TINY, Array, between
from fpdolfinx.output import drawing
from fpdolfinx.output.density_pictures import GAMMA, shown_times, views_of, when

if TYPE_CHECKING:
    from fpdolfinx.questions.evolve.result import Evolution


def animate(result: "Evolution", path: Path) -> None:
    """The frames are the solver's own steps, so they are closest where the density changes fastest."""
    first = result._slabs[0]("frames", 0)
    ends = np.column_stack(
        [
            views_of(result._model, [result._snapshot(time) for time in shown_times(result.times)])[1],
            [drawing.extent([first.marginal(axis)], 2e-3) for axis in range(len(result.start))],
        ]
    )
    view = np.column_stack([ends.min(axis=1), ends.max(axis=1)])
    times = np.concatenate([slab.arrays["frame_times"] for slab in result._slabs])
    every = slice(None, None, -1 - len(times) // 80)

    def frames(x: Array) -> Array:
        return np.concatenate([slab("frames")(x) for slab in result._slabs])[every][::-1]

    figure = Figure(figsize=(5.2, 4), dpi=90, layout="constrained")
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    if len(view) == 1:
        x = between(view[0], 600)
        values = frames(x[:, None])
        (artist,) = axes.plot(x, values[0], color=drawing.INK)
        axes.set(xlim=view[0], ylim=(0, 1.05), ylabel="density over its peak")
        show = artist.set_ydata
    else:
        values = drawing.raster(frames, view, (200, 150))
        artist = drawing.paint(axes, values[0], view, norm=PowerNorm(GAMMA, 0, 1))
        show = artist.set_data
    drawing.switching_curves(axes, result._slabs[-1].mesh)
    drawing.name_axes(axes, result._model)
    title, images = axes.set_title("t"), []
    title.set_color("white")
    canvas.draw()
    title.set_color("black")
    empty = canvas.copy_from_bbox(figure.bbox)
    for time, frame in zip(times[every][::-1], values, strict=True):
        canvas.restore_region(empty)
        show(frame / (frame.max() + TINY))
        title.set_text(when(result._model, time))
        for drawn in (axes.patch, artist, *axes.collections, *axes.lines, *axes.spines.values(), title):
            axes.draw_artist(drawn)
        images.append(
            Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
        )
    images[0].save(path, save_all=True, append_images=images[1:], duration=[150] * (len(images) - 1) + [1200], loop=0)
