"""The means, spreads, occupancies, expectations and rates of a result, as rows or columns of a table."""

from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.output.labels import GROUPS, labelled, unit_of
from fpdolfinx.output.result import Result
from fpdolfinx.output.tables import Column, Table, to_error


class Statistic(NamedTuple):
    """`shown` has one entry for each of the result's times or values, or just one."""

    group: str
    name: str
    shown: list[str]
    unit: str


def _absolute_errors(result: Result, content: dict[str, Any], group: str, name: str) -> Any:
    if stderr := content.get("stderr"):
        return stderr[group][name]
    error = np.array(content.get("errors", content["error"]), float)
    size = np.abs(np.array(content[group][name], float))
    if group == "mean":  # An error past a tenth of the spread would hide where the density is.
        return np.minimum(error, 0.1) * np.array(content["std"][name], float)
    if f"{group}_scales" in result._arrays:
        return np.minimum(error, 0.1) * result._arrays[f"{group}_scales"][list(content[group]).index(name)]
    return np.minimum(error, 0.1) * (1.0 if group in ("occupancy", "modes", "stuck") else size)


def _unit(result: Result, group: str, name: str) -> str:
    own = unit_of(result._model, name) if group in ("mean", "std", "current") else ""
    time = unit_of(result._model, "time")
    return f"{own or 1}/{time}" if group in ("rate", "current") and time else own


def statistics(result: Result) -> list[Statistic]:
    content = result.to_dict()
    found = []
    for group in GROUPS:
        for name, values in content.get(group, {}).items():
            values = values if isinstance(values, list) else [values]
            errors = np.nan_to_num(np.array(_absolute_errors(result, content, group, name), float))
            shown = list(map(to_error, values, np.broadcast_to(errors, len(values))))
            found.append(Statistic(group, name, shown, _unit(result, group, name)))
    return found


def as_rows(result: Result) -> Table:
    return Table(
        ["figure", "value", "unit"],
        [[f"{group} {name}", shown[0], unit] for group, name, shown, unit in statistics(result)],
    )


def as_columns(result: Result) -> list[Column]:
    found = statistics(result)
    implied = [each for each in found if each.group == "occupancy"][-1:]  # The last is what the others leave.
    return [(labelled(f"{each.group} {each.name}", each.unit), each.shown) for each in found if each not in implied]


def as_spreadsheet(content: dict[str, Any], prefix: str = "") -> list[Column]:
    return [(f"{prefix}{group}.{name}", series) for group in GROUPS for name, series in content.get(group, {}).items()]
