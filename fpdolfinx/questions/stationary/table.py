"""The tables of `stationary`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.statistics import as_rows, statistics
from fpdolfinx.output.tables import Table, number, to_error

if TYPE_CHECKING:
    from fpdolfinx.questions.stationary.result import Stationary


def tables(result: "Stationary") -> list[Table]:
    table = as_rows(result)
    other = result.simulated or {}
    if "stderr" not in other:
        return [table]
    rows = []
    for row, (group, name, *_) in zip(table.rows, statistics(result), strict=True):
        if group not in other:
            rows.append([*row, "-", "-", "-"])
            continue
        value, stderr, apart = (part[group][name] for part in (other, other["stderr"], other["difference"]))
        rows.append([*row, to_error(value, stderr), number(stderr, 2), number(apart, 2)])
    return [Table([*table.header, "simulated", "std. error", "apart, in std. errors"], rows)]


def verdict(result: "Stationary") -> list[str]:
    if not result.simulated:
        return []
    agrees = "agrees with" if result.agrees else "DOES NOT AGREE with"
    said = f"The simulation {agrees} the density, allowing four standard errors and its step's bias."
    return [said, *([result.simulated["message"]] if "message" in result.simulated else [])]
