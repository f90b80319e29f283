"""The density in motion."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.output import drawing
from fpdolfinx.output.animation import write_animation
from fpdolfinx.output.density_pictures import shown_times, views_of

if TYPE_CHECKING:
    from fpdolfinx.questions.evolve.result import Evolution


def animate(result: "Evolution", path: Path) -> None:
    """The frames are the solver's own steps, so they are closest where the density changes fastest."""
    slabs = result._snapshots.slabs
    first = slabs[0]("frames", 0)
    ends = np.column_stack(
        [
            views_of(result._model, [result._snapshot(time) for time in shown_times(result.times)])[1],
            [drawing.extent([first.marginal(axis)], 2e-3) for axis in range(len(result.start))],
        ]
    )
    view = np.column_stack([ends.min(axis=1), ends.max(axis=1)])
    times = np.concatenate([slab.arrays["frame_times"] for slab in slabs])
    every = slice(None, None, -1 - len(times) // 80)

    def frames(x: Array) -> Array:
        return np.concatenate([slab.at("frames", x) for slab in slabs])[every][::-1]

    mesh = None if "placing/frames" in slabs[0].arrays else slabs[-1].mesh
    write_animation(path, result._model, times[every][::-1], frames, view, mesh)
