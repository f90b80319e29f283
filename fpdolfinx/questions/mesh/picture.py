"""The mesh, coloured by region."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fpdolfinx.output import drawing

if TYPE_CHECKING:
    from fpdolfinx.questions.mesh.result import Meshing


_OUTLINE = np.vstack(
    [np.linspace(a, b, 4, endpoint=False) for a, b in (([0, 0], [1, 0]), ([1, 0], [0, 1]), ([0, 1], [0, 0]))]
)


def mesh(result: "Meshing", figure: Figure) -> None:
    grid = result._field.mesh
    regions = result._model.regions
    colours = drawing.colours(len(regions))[result._arrays["region"]]
    outlines = grid.frame.physical(
        grid.geometry[:, :2] if grid.dimension == 1 else grid.at(_OUTLINE[:: 4 if grid.curved is None else 1])
    )
    if grid.dimension == 1:
        axes = drawing.panels(figure, 1)[0]
        sizes = np.abs(np.diff(outlines[..., 0]))[:, 0]
        axes.bar(outlines.mean(axis=(1, 2)), sizes, sizes, color=colours, edgecolor="0.3", linewidth=0.5)
        axes.set_ylabel("cell size")
        both = [axes]
    else:
        both = drawing.panels(figure, 2, (5.4, 4.6))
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
                    list(outlines[near]),
                    facecolors=colours[near],
                    edgecolors="0.3",
                    linewidths=0.3 * (near.sum() < 30_000),
                )
            )
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=title)
    for axes in both:
        drawing.switching_curves(axes, result._field.mesh)
        drawing.name_axes(axes, result._model)
    drawing.legend(figure, [region.name for region in regions])
    figure.suptitle(drawing.plain(f"{result.model}: {result.cells:,} cells"))
