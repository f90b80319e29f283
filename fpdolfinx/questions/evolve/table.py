"""The tables of `evolve`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.output.statistics import as_columns, as_spreadsheet
from fpdolfinx.output.tables import Column, Table, side_by_side, to_error

if TYPE_CHECKING:
    from fpdolfinx.questions.evolve.result import Evolution


def tables(result: "Evolution") -> list[Table]:
    time = labelled("time", unit_of(result._model, "time"))
    mass = [to_error(each, result.error) for each in result.mass]
    return [side_by_side([(time, result.times), *as_columns(result), ("mass", mass)], 40)]


def spreadsheets(result: "Evolution") -> dict[str, list[Column]]:
    return {"evolution": [("time", result.times), *as_spreadsheet(result.to_dict()), ("mass", result.mass)]}
