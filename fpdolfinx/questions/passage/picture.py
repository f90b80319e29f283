"""The mean time from each place, the survival curve and the fluxes."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpdolfinx.output import drawing
from fpdolfinx.output.labels import labelled, unit_of

if TYPE_CHECKING:
    from fpdolfinx.questions.passage.result import Passage


def _mean_time(axes: Axes, result: "Passage") -> None:
    view = drawing.view_of(result._field("visits"), 1e-5)
    bounds = result._field.mesh.bounds
    if len(view) == 1:
        view = np.where(np.abs(view - bounds) < 0.25 * np.ptp(view, axis=1, keepdims=True), bounds, view)
    mode = result._mode(result.start_mode) or 0
    meaning = labelled("mean time", unit_of(result._model, "time"))
    drawing.show(axes, result._model, result._resolved("time").in_mode(mode), view, drawing.plain(meaning))
    drawing.switching_curves(axes, result._field.mesh, mode=mode)
    is_typical = "at_medians" in result._arrays
    label = "all paths" if len(view) == 1 and (is_typical or result.drawn_start) else "the start"
    axes.plot(*[*result.start, result.mean_time][:2], "o", color="white", markeredgecolor="black", label=label)
    axes.legend(loc="best")
    notes = {
        "given an exit": result.never is not None,
        "for the median draws": is_typical,
        "grey: ended or unresolved": len(view) == 2,
    }
    shown = "; ".join(note for note, holds in notes.items() if holds)
    axes.set_title("mean time from each start" + (f"\n({shown})" if shown else ""), fontsize="medium")


def passage(result: "Passage", figure: Figure) -> None:
    has_map = "time" in result._arrays
    time = drawing.label(result._model, "time")
    panels = drawing.panels(figure, 1 + has_map + bool(result.flux), (4.8, 4))
    if has_map:
        _mean_time(panels.pop(0), result)
    style = ".-" if len(result.times) < 60 else "-"
    panels[0].plot(result.times, result.survival, style, color=drawing.INK)
    panels[0].set(xlabel=time, ylabel="share still running", ylim=(0, 1.02), title="survival")
    if result.never is not None:
        panels[0].axhline(result.never, color="grey", linestyle="--", linewidth=1, label="paths that never end")
        panels[0].legend(loc="best")
    for index, atom in enumerate(each for each in result.atoms or () if each["time"] <= result.times[-1]):
        label = None if index else "paths end at one instant"
        panels[0].axvline(atom["time"], color="grey", linestyle=":", linewidth=1, label=label)
        panels[0].legend(loc="upper right")
    if result.flux:
        for name, flux in result.flux.items():
            panels[1].plot(result.times, flux, style, label=drawing.plain(name))
        panels[1].set(xlabel=time, ylabel="probability per unit time", ylim=(0, None), title="flux by exit")
        if "flux" in (result.unsettled or ()):
            panels[1].set_title("flux by exit (not settled)")
        panels[1].legend(*drawing.entries(list(panels[1].lines)))
    offset = f", plus {result.offset}" if result.offset else ""
    figure.suptitle(drawing.plain(f"{result.model}: time until {result.until or 'absorption'}{offset}"))
