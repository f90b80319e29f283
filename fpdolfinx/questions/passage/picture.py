"""The mean time from each place, and the survival curve."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from fpdolfinx.output import drawing
from fpdolfinx.output.labels import labelled, unit_of

if TYPE_CHECKING:
    from fpdolfinx.questions.passage.result import Passage


def passage(result: "Passage", figure: Figure) -> None:
    left, right = drawing.panels(figure, 2, (5.2, 4))
    view, bounds, time = (
        drawing.view_of(result._field("visits"), 1e-5),
        result._field.mesh.bounds,
        unit_of(result._model, "time"),
    )
    view = (
        np.where(np.abs(view - bounds) < 0.25 * np.ptp(view, axis=1, keepdims=True), bounds, view)
        if len(view) == 1
        else view
    )
    drawing.show(left, result._model, result._resolved("time"), view, drawing.plain(labelled("mean time", time)))
    drawing.switching_curves(left, result._field.mesh)
    left.plot(*[*result.start, result.mean_time][:2], "o", color="white", markeredgecolor="black", label="the start")
    left.legend(loc="best")
    left.set_title("mean time from each start (grey: ended or unresolved)")
    right.plot(result.times, result.survival, ".-", color=drawing.INK)
    right.set(
        xlabel=drawing.label(result._model, "time"), ylabel="share still running", ylim=(0, 1.02), title="survival"
    )
    figure.suptitle(drawing.plain(f"{result.model}: time until {result.until or 'absorption'}"))
