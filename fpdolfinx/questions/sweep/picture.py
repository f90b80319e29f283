"""The figures, and the marginal densities, against the parameter."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from fpdolfinx.output import drawing
from fpdolfinx.output.labels import GROUPS, labelled

if TYPE_CHECKING:
    from fpdolfinx.questions.sweep.result import Sweep


def sweep(result: "Sweep", figure: Figure) -> None:
    content, order = result.to_dict(), np.argsort(result.values)
    values, outcome = np.array(result.values)[order], np.array(result.outcome)[order]
    shown = [
        (group, name)
        for group in ("std", *(each for each in GROUPS if each != "std"))
        for name in content.get(group, ())
    ][:12]
    for axes, (group, name) in zip(drawing.panels(figure, len(shown), sharex=True), shown, strict=True):
        series = np.array(content[group][name], float)[order]
        errors = None if result.stderr is None else np.array(result.stderr[group][name], float)[order]
        axes.errorbar(values, series, errors, fmt=".-", color=drawing.INK)
        axes.plot(
            values[outcome == "not converged"],
            series[outcome == "not converged"],
            "o",
            color=drawing.ACCENT,
            fillstyle="none",
        )
        for value in values[np.isnan(series)]:
            axes.axvline(value, color="0.75", linewidth=3)
        if group == "mean" and np.isfinite(series).any():  # Or rounding errors would fill the panel.
            room = 0.1 * np.nanmax(np.array(result.std[name], float))
            axes.set_ylim(np.nanmin(series) - room, np.nanmax(series) + room)
        axes.set(
            xlabel=drawing.plain(result.vary),
            ylabel=f"{group} {drawing.label(result._model, name) if group in ('mean', 'std') else drawing.plain(name)}",
        )
        axes.tick_params(labelbottom=True)
    notes = [
        note
        for note, seen in (("grey: no density", "no density"), ("rings: not converged", "not converged"))
        if seen in outcome
    ]
    figure.suptitle(drawing.plain(labelled(f"{result.model} against {result.vary}", "; ".join(notes))))


def bifurcation(result: "Sweep", figure: Figure) -> None:
    names = result._model.state[: result._arrays["marginals"].shape[1]]
    unresolved = ~np.isin(result.outcome, ["ok", "no density"]) & ~(np.array(result.errors or np.nan, float) < 0.2)
    for index, axes in enumerate(drawing.panels(figure, len(names), (5, 4))):
        drawing.marginal_map(axes, np.array(result.values), result._arrays["marginals"][:, index], unresolved)
        axes.set(xlabel=drawing.plain(result.vary), ylabel=drawing.label(result._model, names[index]))
    figure.suptitle(drawing.plain(f"{result.model}: marginal density over its peak\n(black: none; grey: unresolved)"))
