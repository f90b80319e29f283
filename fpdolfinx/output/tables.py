"""A result as short tables, for a terminal or a notebook."""

import html
import io
import math
import shutil
from typing import Any, NamedTuple

from fpdolfinx.output import results as kinds
from fpdolfinx.output.labels import GROUPS, frequency_unit, labelled, unit_of
from fpdolfinx.output.result import Result

MOST_ROWS = 12


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def _number(value: Any, digits: int = 6) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _unit(result: Result, group: str, name: str) -> str:
    time = unit_of(result, "time")
    return unit_of(result, name) if group in ("mean", "std") else f"1/{time}" if group == "rate" and time else ""


def _entries(result: Result) -> list[tuple[str, str, Any]]:
    """Each figure's group, name and value. A mean that is zero within its error is shown as 0."""
    content = result.to_dict()
    found = [(group, name, value) for group in GROUPS for name, value in content.get(group, {}).items()]
    if isinstance(result, kinds.Steady):
        found = [
            (g, n, 0 if g == "mean" and abs(v) < min(3 * result.error, 1e-3) * result.std[n] else v)
            for g, n, v in found
        ]
    return found


def _digits(result: Result) -> int:
    error = getattr(result, "error", None)
    return min(max(2 - math.floor(math.log10(error)), 4), 12) - 1 if error else 5


def _figures(result: Result) -> Table:
    digits, entries = _digits(result), _entries(result)
    columns = {
        "figure": [f"{group} {name}" for group, name, _ in entries],
        "value": [_number(value, digits) for *_, value in entries],
    }

    def beside(figures: dict[str, Any], digits: int) -> list[str]:
        return [_number(figures[group][name], digits) for group, name, _ in entries]

    if isinstance(result, kinds.Simulation):
        columns["std. error"] = beside(result.stderr, 2)
    columns["unit"] = [_unit(result, group, name) for group, name, _ in entries]
    if isinstance(result, kinds.Stationary) and (other := result.simulated) and "stderr" in other:
        columns["simulated"], columns["std. error"] = beside(other, 5), beside(other["stderr"], 2)
        columns["apart, in std. errors"] = beside(other["difference"], 2)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    if (cost := getattr(result, "cost", None)) is not None:
        kind = "discounted" if getattr(result, "discount", None) else "average"
        errors = [_number(result.stderr["cost"], 2)] if isinstance(result, kinds.Simulation) else []
        rows.insert(0, [f"{kind} cost", _number(cost, digits), *errors, ""])
    return Table(list(columns), rows)


def _columns(columns: list[tuple[str, list[Any]]], digits: int, most: int = MOST_ROWS) -> Table:
    """Lists side by side. Long ones are thinned, as the files have them whole."""
    rows = [
        [cell if isinstance(cell, str) else _number(cell, digits) for cell in row]
        for row in zip(*(c for _, c in columns), strict=True)
    ]
    shown = rows if len(rows) <= most else [*rows[: -1 : -(-len(rows) // (most - 1))], rows[-1]]
    return Table([heading for heading, _ in columns], shown)


def _series(result: Result) -> list[tuple[str, list[Any]]]:
    entries = _entries(result)
    occupancies = [entry for entry in entries if entry[0] == "occupancy"]
    kept = [entry for entry in entries if entry not in occupancies[-1:]]  # The last is what the others leave.
    return [(labelled(f"{group} {name}", _unit(result, group, name)), values) for group, name, values in kept]


def _passage(result: kinds.Passage) -> Table:
    time, digits = unit_of(result, "time"), _digits(result)
    rows = [("mean time", result.mean_time, time), ("std of time", result.std_time, time)]
    rows += [(f"probability {name}", value, "") for name, value in result.probability.items()]
    return Table(["figure", "value", "unit"], [[name, _number(value, digits), unit] for name, value, unit in rows])


def _chain(result: kinds.Chain) -> Table:
    (header, rows), time = _figures(result), unit_of(result, "time")
    scales = [[f"timescale {index}", _number(value, 4), time] for index, value in enumerate(result.timescales[:4], 1)]
    return Table(header, [["states", str(result.states), ""], *rows, *scales])


def _levels(result: kinds.Convergence) -> Table:
    def row(name: str, values: dict[str, Any], digits: int, error: str = "", seconds: str = "") -> list[str]:
        return [name, *(_number(value, digits) for value in values.values()), error, seconds]

    rows = [row(f"{n['dofs']:,}", n["std"], 9, f"{n['error']:.1e}", f"{n['seconds']:.2f}") for n in result.levels]
    rows += [row("extrapolated", result.extrapolated, 9), row("order", result.order, 3)]
    return Table(["unknowns", *(f"std {name}" for name in result.order), "error", "seconds"], rows)


def _tables(result: Result) -> list[Table]:
    time, lag = (labelled(name, unit_of(result, "time")) for name in ("time", "lag"))
    digits = _digits(result)
    match result:
        case kinds.Spectrum():
            frequency = labelled("frequency", frequency_unit(result))
            return [
                _columns([(frequency, result.frequency), (f"psd of {result.of}", result.psd)], digits),
                _columns([(lag, result.lag), ("autocorrelation", result.autocorrelation)], 4),
            ]
        case kinds.Evolution() | kinds.Simulation(times=list()):
            return [_columns([(time, result.times or []), *_series(result), ("mass", result.mass)], min(digits, 6), 40)]
        case kinds.Sweep():
            columns: list[tuple[str, list[Any]]]
            columns = [(result.vary, result.values), ("outcome", result.outcome), *_series(result)]
            return [_columns(columns, min(digits, 5), 100)]
        case kinds.Chain():
            return [_chain(result)]
        case kinds.Passage():
            return [_passage(result), _columns([(time, result.times), ("survival", result.survival)], 4)]
        case kinds.Meshing():
            return [_columns([("group", list(result.tags)), ("tag", list(result.tags.values()))], 9, 1000)]
        case kinds.Convergence():
            return [_levels(result)]
        case kinds.Reproduction():
            rows = [[c["figure"], c["claim"], c["ours"], "yes" if c["holds"] else "no"] for c in result.comparison]
            return [Table(["figure", "the paper's claim", "what we find", "holds"], rows)]
    return [_figures(result)]


def _notes(result: Result) -> list[str]:
    facts = []
    if isinstance(result, kinds.Simulation):
        facts.append(f"{result.paths:,} paths of {result.duration:g} {unit_of(result, 'time')}".strip())
        facts.append(f"step {result.dt:g}")
        if result.times is None:
            facts.append(f"burn-in {result.burn_in:g}")
        if result.escaped:
            facts.append(f"{result.escaped:,} escaped")
    if isinstance(result, kinds.Evolution):
        start, spread = (",".join(f"{x:.4g}" for x in values) for values in (result.start, result.spread))
        facts.append(f"start {start} with spread {spread}")
    forms = {"cells": "{:,} cells", "error": "estimated error {:.1e}", "dofs": "{:,} unknowns", "seconds": "{:.1f} s"}
    facts += [form.format(value) for key, form in forms.items() if (value := getattr(result, key, None)) is not None]
    notes = [", ".join(facts)]
    if isinstance(result, kinds.Stationary) and result.simulated:
        verdict = "agrees with the density" if result.agrees else "DOES NOT AGREE with the density"
        notes.append(f"The simulation {verdict}, allowing four standard errors and its step's bias.")
        notes += [result.simulated["message"]] if "message" in result.simulated else []
    return notes + ([result.message] if result.message and result.status == "ok" else [])


def _title(result: Result) -> str:
    return f"{result.model}: {result.command}" + ("" if result.status == "ok" else f" ({result.status})")


def as_text(result: Result) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable

    text = io.StringIO()
    for header, rows in _tables(result):
        width = max(shutil.get_terminal_size((110, 24)).columns, 13 * len(header))
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_lines=False)
        for heading in header:
            table.add_column(heading, overflow="fold")
        for row in rows:
            table.add_row(*row)
        console = Console(file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False)
        console.print(table, "")
    return "\n".join([_title(result), "", *(line.rstrip() for line in text.getvalue().splitlines()), *_notes(result)])


def as_html(result: Result) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    tables = (
        f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
        for header, rows in _tables(result)
    )
    notes = (f"<p>{html.escape(note)}</p>" for note in _notes(result))
    return f"<p><b>{html.escape(_title(result))}</b></p>{''.join(tables)}{''.join(notes)}"
