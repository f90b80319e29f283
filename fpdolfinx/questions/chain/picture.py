"""The chain's distribution and slowest modes."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from fpdolfinx.arrays import TINY
from fpdolfinx.output import drawing
from fpdolfinx.output.labels import unit_of
from fpdolfinx.questions.chain.table import distinct_modes

if TYPE_CHECKING:
    from fpdolfinx.questions.chain.result import Chain


def modes(result: "Chain", figure: Figure) -> None:
    """The stationary distribution, then the slowest right eigenvectors."""
    x = result.points
    weights = result._arrays["distribution"]
    own = result.point_modes
    likeliest = np.bincount(own, weights).argmax()
    shown = [("stationary probability", weights)]
    time = unit_of(result._model, "time")
    for index, scale, period in distinct_modes(result)[:5]:
        mode = result._arrays["modes"][:, index]
        title = f"timescale {scale:.3g} {time}" + (f", period {period:.3g} {time}" if period else "")
        shown.append((drawing.plain(title), mode / np.sqrt(weights @ mode**2 + TINY)))
    for axes, (title, values) in zip(drawing.panels(figure, len(shown)), shown, strict=True):
        if x.shape[1] == 1:
            for index in np.unique(own):
                colour = drawing.mode_colour(index) if result.modes else drawing.INK
                label = drawing.unlisted(list(result.modes)[index]) if result.modes else None
                axes.plot(x[own == index, 0], values[own == index], ".-", color=colour, markersize=3, label=label)
            axes.set_ylim(*np.clip(axes.get_ylim(), -4, 4))
        else:
            (first, column), (second, row) = (np.unique(each, return_inverse=True) for each in x.T)
            grid = np.full((len(second), len(first)), np.nan)
            grid[row[own == likeliest], column[own == likeliest]] = values[own == likeliest]
            shades = {"cmap": drawing.SHADES} if values is weights else {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
            axes.pcolormesh(first, second, grid, shading="nearest", **shades)
        drawing.switching_curves(axes, result._field.mesh, "0.2")
        drawing.name_axes(axes, result._model)
        axes.set_title(title)
    names = list(result.modes or ())
    if names and x.shape[1] == 1:
        drawing.mode_legend(figure, names)
    within = f", in the mode {names[likeliest]}" if names and x.shape[1] == 2 else ""
    figure.suptitle(drawing.plain(f"{result.model}: a chain of {result.states:,} states at lag {result.lag:g}{within}"))
