"""The tables of `fit`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.tables import Column, Table, number, to_error
from fpdolfinx.wording import shorten

if TYPE_CHECKING:
    from fpdolfinx.questions.fit.result import Fit


def _row(result: "Fit", name: str) -> list[str]:
    stderr = result.stderr[name]
    ends = result.interval[name]
    unit = (ends[1] - ends[0]) / 40  # A tenth of a standard error.
    value, low, high = (to_error(each, min(unit, abs(each) / 10)) for each in (result.fitted[name], *ends))
    why = "undetermined" if name in result.undetermined else "on a bound" if name in result.at_bound else "-"
    return [name, value, why if stderr is None else number(stderr, 2), f"{low} to {high}"]


def tables(result: "Fit") -> list[Table]:
    if not result.fitted:
        return [
            Table(["parameter", "as it stands"], [[name, number(each)] for name, each in result.parameters.items()])
        ]
    return [
        Table(["parameter", "fitted", "standard error", "95% interval"], [_row(result, name) for name in result.fitted])
    ]


def chance(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-4 else "p < 0.0001"


def facts(result: "Fit") -> list[str]:
    found = [f"{result.observations:,} {'samples' if result.series else 'trials'}"]
    if result.unfinished:
        found.append(f"{result.unfinished:,} of them unfinished")
    if result.set_by_columns is not None:
        settings = [f"column '{shorten(column)}' sets {name}" for name, column in result.set_by_columns.items()]
        found += settings or ["no column sets a parameter"]
    found += [f"{count:,} rows left out ({reason})" for reason, count in result.left_out.items()]
    if result.log_likelihood is not None:
        found.append(f"log-likelihood {result.log_likelihood:.2f}")
    if result.p_value is not None:
        found.append(chance(result.p_value))
    return [*found, f"numerical error {result.error:.2g} standard errors", f"{result.seconds:.1f} s"]


def spreadsheets(result: "Fit") -> dict[str, list[Column]]:
    columns: list[Column] = [("parameter", list(result.fitted)), ("fitted", list(result.fitted.values()))]
    columns.append(("stderr", list(result.stderr.values())))
    columns += [(side, [ends[at] for ends in result.interval.values()]) for at, side in enumerate(("low", "high"))]
    return {"parameters": columns}
