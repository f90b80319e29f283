"""The parameters, ranked by their effect on each figure."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from fpdolfinx.output import drawing

if TYPE_CHECKING:
    from fpdolfinx.questions.sensitivity.result import Differentiable, Slope

MOST_PANELS = 12


def elasticities(result: "Differentiable", figure: Figure) -> None:
    """A panel for each figure that moves at all: bars for a number, and a line for each parameter for a list."""
    by_figure: dict[tuple[str, ...], list[Slope]] = {}
    for slope in result._slopes:
        by_figure.setdefault(slope.figure, []).append(slope)
    sizes = {
        name: float(np.nan_to_num(abs(first.elasticity[first.largest]))) for name, (first, *_) in by_figure.items()
    }
    shown = [name for name in by_figure if sizes[name] > (result.sensitivity_error or 0)][:MOST_PANELS]
    shown = shown or [*by_figure][:1]
    reach = 1.1 * max((sizes[name] for name in shown if not result._abscissa(name)), default=0) or 1.0
    colours = {name: f"C{index}" for index, name in enumerate(result.sensitivity or {})}
    for axes, name in zip(drawing.panels(figure, len(shown)), shown, strict=True):
        slopes = by_figure[name]
        axes.set_title(drawing.plain(" ".join(name)), fontsize="medium")
        labels = [drawing.plain(slope.parameter) for slope in slopes]
        against = result._abscissa(name)
        if against and len(against[1]) > 1:
            order = np.argsort(against[1])
            x = np.array(against[1])[order]
            style = ".-" if len(x) < 30 else "-"
            lines = [
                axes.plot(x, slope.elasticity[order], style, color=colours[slope.parameter], label=label)[0]
                for slope, label in zip(slopes, labels, strict=True)
            ]
            axes.axhline(0, color="black", linewidth=0.6)
            axes.set(xlabel=against[0], ylabel="elasticity")
            axes.set_xscale("log" if against[0] == "frequency" and x[0] > 0 else "linear")
            axes.legend(lines, labels, frameon=False, fontsize="small")
        else:
            values = [slope.elasticity[0] for slope in slopes]
            axes.barh(range(len(slopes)), values, color=[colours[slope.parameter] for slope in slopes])
            axes.set_yticks(range(len(slopes)), labels)
            axes.axvline(0, color="black", linewidth=0.6)
            limit = max(reach, 1.1 * sizes[name])
            axes.set(xlabel="elasticity", xlim=(-limit, limit))
            axes.invert_yaxis()
    figure.suptitle(drawing.plain(f"{result.model}: how much each parameter moves each figure"))
