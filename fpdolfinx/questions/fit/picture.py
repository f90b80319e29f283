"""The data against the fitted model."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from fpdolfinx.output import drawing
from fpdolfinx.output.labels import frequency_unit, labelled, unit_of
from fpdolfinx.questions.fit.table import chance
from fpdolfinx.wording import shorten

if TYPE_CHECKING:
    from fpdolfinx.questions.fit.result import Fit


def _title(result: "Fit", figure: Figure) -> None:
    verdict = "" if result.p_value is None else f" ({chance(result.p_value)})"
    figure.suptitle(drawing.plain(f"{result.model}: data against the fitted model{verdict}"))


def nothing(result: "Fit", figure: Figure) -> None:
    figure.text(0.5, 0.5, f"The fit of {drawing.plain(result.model)} was interrupted.", ha="center")


def durations(result: "Fit", figure: Figure) -> None:
    """A panel for each condition. Of two exits, the second is drawn downward."""
    arrays = result._arrays
    names = result.exits or ["any exit"]
    panels = drawing.panels(figure, len(arrays["sizes"]), sharex=True)
    for index, axes in enumerate(panels):
        for way, name in enumerate(names):
            sign = -1 if len(names) == 2 and way else 1
            colour = (drawing.INK, drawing.ACCENT, "C2", "C1")[way % 4]
            name = drawing.plain(name)
            bars = sign * arrays["bars"][index, way]
            curve = sign * arrays["curves"][index, way]
            axes.stairs(bars, arrays["edges"], fill=True, color=colour, alpha=0.3, label=f"{name}: data")
            axes.plot(arrays["times"], curve, color=colour, label=f"{name}: model")
        spans = [f"{low:g}" if low == high else f"{low:.3g} to {high:.3g}" for low, high in arrays["ranges"][index].T]
        settings = [f"{name} = {span}" for name, span in zip(result.conditions or [], spans, strict=True)]
        axes.set_title(
            drawing.plain(shorten(", ".join([*settings, f"{arrays['sizes'][index]:,} trials"]), 45)), size=10
        )
        label = labelled(shorten(result.durations, 30), unit_of(result._model, "time"))
        axes.set(xlabel=drawing.plain(label), ylabel="density")
        axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    pairs = zip(panels[0].patches, panels[0].lines, strict=True)
    figure.legend(
        *drawing.entries([drawn for pair in pairs for drawn in pair]),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    _title(result, figure)


def series(result: "Fit", figure: Figure) -> None:
    """For each series, its spectrum and its histogram."""
    arrays = result._arrays
    note = ", filtered" if (result.options or {}).get("filter") is not None else ""
    columns = [drawing.plain(shorten(name, 30)) + note for name in result.series or {}]
    figure.set_size_inches(10, 0.6 + 3.6 * len(columns))
    for index, (left, right) in enumerate(figure.subplots(len(columns), 2, squeeze=False)):
        for axes, x, key in ((left, arrays["frequency"], "psd"), (right, arrays["values"][index], "histogram")):
            data, model, low, high = arrays[key][:, index]
            axes.fill_between(x, low, high, color=drawing.INK, alpha=0.2, linewidth=0, label="95% by chance")
            axes.plot(x, model, color=drawing.INK, label="model")
            axes.plot(x, data, "o", color=drawing.ACCENT, markersize=3.5, label="data")
        frequency = drawing.plain(labelled("frequency", frequency_unit(result._model)))
        left.set(xscale="log", yscale="log", xlabel=frequency, ylabel=f"psd of {columns[index]}")
        right.set(xlabel=columns[index], ylabel="density")
        right.locator_params(nbins=5)
        left.legend(frameon=False)
    _title(result, figure)
