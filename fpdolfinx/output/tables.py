"""A result as short tables, for a terminal or a notebook."""

import html
import io
import math
import shutil
from typing import Any, NamedTuple

from fpdolfinx.output import results as kinds
from fpdolfinx.output.result import Result
from fpdolfinx.output.spreadsheets import GROUPS

MOST_ROWS = 12


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def unit_of(result: Result, name: str) -> str:
    return result._model.units.get(name, "s" if name == "time" else "")


def frequency_unit(result: Result) -> str:
    time = unit_of(result, "time")
    return "Hz" if time == "s" else f"1/{time}" if time else ""


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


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
    digits = _digits(result)
    rows = [
        [f"{group} {name}", _number(value, digits), _unit(result, group, name)]
        for group, name, value in _entries(result)
    ]
    header, entries = ["figure", "value", "unit"], _entries(result)
    if isinstance(result, kinds.Simulation):
        header.insert(2, "std. error")
        rows = [
            [*row[:2], _number(result.stderr[g][n], 2), row[2]] for row, (g, n, _) in zip(rows, entries, strict=True)
        ]
    elif isinstance(result, kinds.Stationary) and (other := result.simulated) and "stderr" in other:
        header += ["simulated", "std. error", "apart, in std. errors"]
        for row, (g, n, _) in zip(rows, entries, strict=True):
            row += [_number(other[g][n], 5), _number(other["stderr"][g][n], 2), _number(other["difference"][g][n], 2)]
    if (cost := getattr(result, "cost", None)) is not None:
        errors = [_number(result.stderr["cost"], 2)] if isinstance(result, kinds.Simulation) else []
        rows.insert(
            0,
            [
                "discounted cost" if getattr(result, "discount", None) else "average cost",
                _number(cost, digits),
                *errors,
                "",
            ],
        )
    return Table(header, rows)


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


def tables_of(result: Result) -> list[Table]:
    time, digits = unit_of(result, "time"), _digits(result)
    match result:
        case kinds.Spectrum():
            spectrum = [
                (labelled("frequency", frequency_unit(result)), result.frequency),
                (f"psd of {result.of}", result.psd),
            ]
            return [
                _columns(spectrum, digits),
                _columns([(labelled("lag", time), result.lag), ("autocorrelation", result.autocorrelation)], 4),
            ]
        case kinds.Evolution() | kinds.Simulation(times=list()):
            return [
                _columns(
                    [(labelled("time", time), result.times or []), *_series(result), ("mass", result.mass)],
                    min(digits, 6),
                    40,
                )
            ]
        case kinds.Sweep():
            return [
                _columns(
                    [(result.vary, result.values), ("outcome", result.outcome), *_series(result)], min(digits, 5), 100
                )
            ]
        case kinds.Chain():
            scales = [
                [f"timescale {index}", _number(value, 4), time] for index, value in enumerate(result.timescales[:4], 1)
            ]
            return [
                Table(_figures(result).header, [["states", str(result.states), ""], *_figures(result).rows, *scales])
            ]
        case kinds.Passage():
            rows = [
                ["mean time", _number(result.mean_time, digits), time],
                ["std of time", _number(result.std_time, digits), time],
            ]
            rows += [[f"probability {name}", _number(value, digits), ""] for name, value in result.probability.items()]
            return [
                Table(["figure", "value", "unit"], rows),
                _columns([(labelled("time", time), result.times), ("survival", result.survival)], 4),
            ]
        case kinds.Meshing():
            return [_columns([("group", list(result.tags)), ("tag", list(result.tags.values()))], 9, 1000)]
        case kinds.Convergence():
            rows = [
                [
                    f"{level['dofs']:,}",
                    *(_number(std, 9) for std in level["std"].values()),
                    f"{level['error']:.1e}",
                    f"{level['seconds']:.2f}",
                ]
                for level in result.levels
            ]
            rows += [
                [name, *(_number(v, n) for v in getattr(result, name).values()), "", ""]
                for name, n in (("extrapolated", 9), ("order", 3))
            ]
            return [Table(["unknowns", *(f"std {name}" for name in result.order), "error", "seconds"], rows)]
        case kinds.Reproduction():
            rows = [
                [row["figure"], row["claim"], row["ours"], "yes" if row["holds"] else "no"] for row in result.comparison
            ]
            return [Table(["figure", "the paper's claim", "what we find", "holds"], rows)]
    return [_figures(result)]


def _notes(result: Result) -> list[str]:
    facts = []
    if isinstance(result, kinds.Simulation):
        facts += [
            f"{result.paths:,} paths of {result.duration:g} {unit_of(result, 'time')}".strip(),
            f"step {result.dt:g}",
        ]
        facts += [f"burn-in {result.burn_in:g}"] * (result.times is None) + [f"{result.escaped:,} escaped"] * bool(
            result.escaped
        )
    if isinstance(result, kinds.Evolution):
        facts.append(
            f"start {','.join(f'{x:.4g}' for x in result.start)} with "
            f"spread {','.join(f'{x:.4g}' for x in result.spread)}"
        )
    for key, form in (
        ("cells", "{:,} cells"),
        ("error", "estimated error {:.1e}"),
        ("dofs", "{:,} unknowns"),
        ("seconds", "{:.1f} s"),
    ):
        facts += [form.format(value)] if (value := getattr(result, key, None)) is not None else []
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
    for header, rows in tables_of(result):
        width = max(shutil.get_terminal_size((110, 24)).columns, 13 * len(header))
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_lines=False)
        for heading in header:
            table.add_column(heading, overflow="fold")
        for row in rows:
            table.add_row(*row)
        Console(file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False).print(
            table, ""
        )
    return "\n".join([_title(result), "", *(line.rstrip() for line in text.getvalue().splitlines()), *_notes(result)])


def as_html(result: Result) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    tables = (
        f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
        for header, rows in tables_of(result)
    )
    return f"<p><b>{html.escape(_title(result))}</b></p>{''.join(tables)}" + "".join(
        f"<p>{html.escape(note)}</p>" for note in _notes(result)
    )
