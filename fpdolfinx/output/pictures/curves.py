"""Pictures whose axes are not the state: spectra, sweeps and refinement studies."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from fpdolfinx.arrays import Array, between
from fpdolfinx.output.labels import GROUPS, frequency_unit, labelled, unit_of
from fpdolfinx.output.pictures import parts
from fpdolfinx.output.result import Result
from fpdolfinx.output.results import Convergence, Simulation, Spectrum, Sweep


def _power(axes: Axes, result: Result, name: str, frequency: Array, psd: Array) -> None:
    order = np.argsort(frequency)
    order = order[((frequency > 0) & (psd > 0))[order]]
    if len(order):
        axes.loglog(frequency[order], psd[order], ".-" if len(order) < 40 else "-", color=parts.INK)
    unit, per = unit_of(result, name), frequency_unit(result)
    unit = unit and f"{unit if unit.isalnum() else f'[{unit}]'}² per {per}"
    axes.set(xlabel=parts.plain(labelled("frequency", per)), ylabel=parts.plain(labelled(f"psd of {name}", unit)))
    axes.grid(alpha=0.3)


def spectrum(result: Spectrum, figure: Figure) -> None:
    left, right = parts.panels(figure, 2, (5, 3.8))
    _power(left, result, result.of, np.array(result.frequency), np.array(result.psd))
    right.axhline(0, color="0.7", linewidth=0.8)
    right.plot(
        *np.array(sorted(zip(result.lag, result.autocorrelation, strict=True))).T,
        ".-" if len(result.lag) < 40 else "-",
        color=parts.INK,
    )
    right.set(xlabel=parts.plain(labelled("lag", unit_of(result, "time"))), ylabel="autocorrelation")
    figure.suptitle(parts.plain(f"{result.model}: spectrum of {result.of}"))


def welch(result: Simulation, figure: Figure) -> None:
    names = result._model.state[: len(result._arrays["psd"])]
    for axes, name in zip(parts.panels(figure, len(names), (4.6, 3.6)), names, strict=True):
        _power(axes, result, name, *result.spectrum(name))
    figure.suptitle(parts.plain(f"{result.model}: simulated spectra"))


def sweep(result: Sweep, figure: Figure) -> None:
    content, order = result.to_dict(), np.argsort(result.values)
    values, outcome = np.array(result.values)[order], np.array(result.outcome)[order]
    shown = [
        (group, name) for group in ("std", *(each for each in GROUPS if each != "std")) for name in content[group]
    ][:12]
    for axes, (group, name) in zip(parts.panels(figure, len(shown), sharex=True), shown, strict=True):
        series = np.array(content[group][name], float)[order]
        errors = None if result.stderr is None else np.array(result.stderr[group][name], float)[order]
        axes.errorbar(values, series, errors, fmt=".-", color=parts.INK)
        axes.plot(
            values[outcome == "not converged"],
            series[outcome == "not converged"],
            "o",
            color=parts.ACCENT,
            fillstyle="none",
        )
        for value in values[np.isnan(series)]:
            axes.axvline(value, color="0.75", linewidth=3)
        if group == "mean" and np.isfinite(series).any():  # Or rounding errors would fill the panel.
            room = 0.1 * np.nanmax(np.array(result.std[name], float))
            axes.set_ylim(np.nanmin(series) - room, np.nanmax(series) + room)
        axes.set(
            xlabel=parts.plain(result.vary),
            ylabel=f"{group} {parts.label(result, name) if group in ('mean', 'std') else parts.plain(name)}",
        )
        axes.tick_params(labelbottom=True)
    notes = [
        note
        for note, seen in (("grey: no density", "no density"), ("rings: not converged", "not converged"))
        if seen in outcome
    ]
    figure.suptitle(parts.plain(labelled(f"{result.model} against {result.vary}", "; ".join(notes))))


def marginal_map(axes: Axes, values: Array, marginals: Array, unresolved: Array, view: Array | None = None) -> None:
    """A column for each value, scaled to its own peak, black where there is no density and grey if `unresolved`.

    `marginals` is by value, then position or density, then point.
    """
    order = np.argsort(values)
    known = np.isfinite(marginals).all(axis=(1, 2))
    if view is None:
        ends = np.array([parts.extent([each], 2e-3) for each in marginals[known]] or [np.array([-1.0, 1.0])])
        view = np.array([np.quantile(ends[:, 0], 0.1), np.quantile(ends[:, 1], 0.9)])
    x = between(view, 400)
    columns = np.array(
        [
            np.interp(x, each[0], each[1], 0, 0) / (each[1].max() + 1e-300) if ok else x * np.nan
            for each, ok in zip(marginals, known, strict=True)
        ]
    )
    shades: Colormap = colormaps[parts.SHADES].with_extremes(bad="black")
    axes.pcolormesh(values[order], x, columns[order].T, cmap=shades, vmin=0, vmax=1, shading="nearest")
    grey = np.where(unresolved[order], 0.4, np.nan) * np.ones((len(x), 1))
    axes.pcolormesh(values[order], x, grey, cmap="Greys", vmin=0, vmax=1, shading="nearest")


def bifurcation(result: Sweep, figure: Figure) -> None:
    names = result._model.state[: result._arrays["marginals"].shape[1]]
    unresolved = ~np.isin(result.outcome, ["ok", "no density"]) & ~(np.array(result.errors or np.nan, float) < 0.2)
    for index, axes in enumerate(parts.panels(figure, len(names), (5, 4))):
        marginal_map(axes, np.array(result.values), result._arrays["marginals"][:, index], unresolved)
        axes.set(xlabel=parts.plain(result.vary), ylabel=parts.label(result, names[index]))
    figure.suptitle(parts.plain(f"{result.model}: marginal density over its peak (black: none; grey: unresolved)"))


def convergence(result: Convergence, figure: Figure) -> None:
    errors = [level["error"] for level in result.levels]
    for axes, key, name in zip(
        parts.panels(figure, 2, (4.6, 3.8), sharey=True), ("dofs", "seconds"), ("unknowns", "seconds"), strict=True
    ):
        axes.loglog([level[key] for level in result.levels], errors, "o-", color=parts.INK)
        axes.set(xlabel=name, ylabel="estimated error")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    orders = ", ".join(f"{order:.1f} in {name}" for name, order in result.order.items() if order is not None)
    figure.suptitle(
        parts.plain(f"{result.model}: degree {result.degree}" + (f", observed order {orders}" if orders else ""))
    )
