"""The best policy and its value function."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from fpdolfinx.arrays import between
from fpdolfinx.output import drawing

if TYPE_CHECKING:
    from fpdolfinx.questions.control.result import Control


def policy(result: "Control", figure: Figure) -> None:
    axes = drawing.panels(figure, 1, (7, 4.6))[0]
    view = drawing.view_of(result._field("density"))
    names = list(result.policy.actions)
    shades = {
        "cmap": ListedColormap(drawing.colours(len(names))),
        "vmin": -0.5,
        "vmax": len(names) - 0.5,
        "interpolation": "nearest",
    }
    if len(view) == 1:
        x = between(view[0], 1000)
        density = result.density(x)
        drawing.paint(
            axes, result.policy._indices(x[:, None])[None], np.array([view[0], [0, 1.1 * density.max()]]), **shades
        )
        axes.plot(x, density, color=drawing.INK)
        axes.set_ylabel("density")
    else:
        drawing.paint(axes, drawing.raster(result.policy._indices, view, (400, 300)), view, **shades)
        density = drawing.raster(result.density, view, (160, 120))
        levels = density.max() * np.array([0.02, 0.1, 0.3, 0.7])
        axes.contour(density, levels, extent=view.ravel(), origin="lower", colors=drawing.INK, linewidths=0.6)
    drawing.name_axes(axes, result._model)
    drawing.legend(figure, names)
    axes.set_title(drawing.plain(f"{result.model}: the best action, and the density under it"))


def value(result: "Control", figure: Figure) -> None:
    axes = drawing.panels(figure, 1, (6.4, 4.6))[0]
    drawing.show(
        axes,
        result._model,
        result._resolved("value"),
        drawing.view_of(result._field("density")),
        "discounted cost" if result.discount else "cost above the average",
    )
    axes.set_title(drawing.plain(f"{result.model}: the value function"))
