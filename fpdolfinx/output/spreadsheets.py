"""CSV tables of the results that are lists."""

import csv
from pathlib import Path
from typing import Any

from fpdolfinx.output.labels import GROUPS
from fpdolfinx.output.result import Result
from fpdolfinx.output.results import (
    Convergence,
    Evolution,
    Passage,
    Reproduction,
    Simulation,
    Spectrum,
    Sweep,
)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _grouped(content: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    return [(f"{prefix}{group}.{name}", series) for group in GROUPS for name, series in content.get(group, {}).items()]


def _columns(result: Result) -> dict[str, list[tuple[str, Any]]]:
    """By file name: headings, each with its column."""
    content = result.to_dict()
    match result:
        case Sweep():
            errors = [("error", result.errors)] if result.errors else _grouped(result.stderr or {}, "stderr.")
            return {
                "sweep.csv": [(result.vary, result.values), ("outcome", result.outcome), *_grouped(content), *errors]
            }
        case Evolution() | Simulation(times=list()):
            errors = _grouped(content.get("stderr", {}), "stderr.")
            return {"evolution.csv": [("time", result.times), *_grouped(content), ("mass", result.mass), *errors]}
        case Spectrum():
            return {
                "spectrum.csv": [("frequency", result.frequency), ("psd", result.psd)],
                "autocorrelation.csv": [("lag", result.lag), ("autocorrelation", result.autocorrelation)],
            }
        case Passage():
            return {"survival.csv": [("time", result.times), ("survival", result.survival)]}
        case Convergence():
            spreads = [(f"std.{name}", [level["std"][name] for level in result.levels]) for name in result.order]
            return {
                "levels.csv": [(key, [level[key] for level in result.levels]) for key in ("dofs", "error", "seconds")]
                + spreads
            }
        case Reproduction():
            return {"comparison.csv": [(key, [row[key] for row in result.comparison]) for key in result.comparison[0]]}
    return {}


def write(result: Result, folder: Path) -> None:
    for name, columns in _columns(result).items():
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            rows = zip(*([heading, *column] for heading, column in columns), strict=True)
            csv.writer(file).writerows([_as_text(cell) for cell in row] for row in rows)
