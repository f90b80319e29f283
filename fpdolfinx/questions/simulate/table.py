"""The tables of `simulate`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.output.statistics import as_columns, as_spreadsheet, statistics
from fpdolfinx.output.tables import Column, Table, number, side_by_side, to_error

if TYPE_CHECKING:
    from fpdolfinx.questions.simulate.result import Simulation


def _trials(result: "Simulation", probability: dict[str, float]) -> Table:
    unit = unit_of(result._model, "time")
    errors = result.stderr
    times = {"mean time": "mean_time", "std time": "std_time"} if result.mean_time is not None else {}
    figures = [(name, getattr(result, key), errors[key], unit) for name, key in times.items()]
    figures += [(f"probability {name}", share, errors["probability"][name], "") for name, share in probability.items()]
    figures += [("unfinished", result.unfinished, errors["unfinished"], "")] if result.unfinished else []
    rows = [[name, to_error(value, error), number(error, 2), unit] for name, value, error, unit in figures]
    return Table(["figure", "value", "std. error", "unit"], rows)


def tables(result: "Simulation") -> list[Table]:
    if result.probability is not None:
        return [_trials(result, result.probability)]
    if result.times is not None:
        time = labelled("time", unit_of(result._model, "time"))
        mass = list(map(to_error, result.mass, result.stderr["mass"]))
        return [side_by_side([(time, result.times), *as_columns(result), ("mass", mass)], 40)]
    rows = [
        [f"{group} {name}", shown[0], number(result.stderr[group][name], 2), unit]
        for group, name, shown, unit in statistics(result)
    ]
    if result.cost is not None:
        rows.insert(
            0, ["average cost", to_error(result.cost, result.stderr["cost"]), number(result.stderr["cost"], 2), ""]
        )
    return [Table(["figure", "value", "std. error", "unit"], rows)]


def facts(result: "Simulation") -> list[str]:
    if result.probability is not None:
        return [f"{result.paths:,} trials", f"step {result.dt:g}"]
    found = [
        f"{result.paths:,} paths of {result.duration:g} {unit_of(result._model, 'time')}".strip(),
        f"step {result.dt:g}",
    ]
    if result.times is None:
        found.append(f"burn-in {result.burn_in:g}")
    return found + ([f"{result.escaped:,} escaped"] if result.escaped else [])


def spreadsheets(result: "Simulation") -> dict[str, list[Column]]:
    if result.times is None:
        return {}
    figures = as_spreadsheet(result.to_dict())
    errors = as_spreadsheet(result.stderr, "stderr.")
    return {"evolution": [("time", result.times), *figures, ("mass", result.mass), *errors]}
