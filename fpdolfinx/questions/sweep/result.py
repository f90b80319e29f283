"""The result of `sweep`."""

from functools import partial
from typing import Any

from fpdolfinx.output.on_mesh import SeriesByName
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.sweep import table


@result
class Sweep(Result):
    """Long-run statistics against a parameter, or over a plane of two.

    With two, each list of figures is a list of rows, with a row for each value of the first.

    Attributes
    ----------
    vary : str or list of str
        The parameter, or the two.
    values : list
        Its values, or a list of them for each.
    method : str
        "stationary" or "simulate".
    outcome, messages : list
        The status at each value, and what went wrong there if anything did.
    mean, std, occupancy, modes, stuck, expect, tail, rate, current, mass
        As in `Stationary`, with a list in place of each number. None stands where there is no density.
    errors : list or None
        The error at each value. `error` is the largest, and `dofs` the most unknowns.
    stderr : dict or None
        The standard errors, by simulation.
    resumed : int
        How many values were taken up from an interrupted run.
    """

    vary: str | list[str]
    method: str
    values: list[Any]
    resumed: int
    outcome: list[Any]
    messages: list[Any]
    mean: SeriesByName
    std: SeriesByName
    occupancy: SeriesByName
    expect: SeriesByName
    modes: SeriesByName | None = None
    stuck: SeriesByName | None = None
    current: SeriesByName | None = None
    rate: SeriesByName
    tail: SeriesByName | None = None
    mass: list[Any]
    dofs: int | None = None
    error: float | None = None
    errors: list[Any] | None = None
    stderr: dict[str, Any] | None = None

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.sweep import picture

        if not isinstance(self.vary, str):
            return {"map": partial(picture.maps, self)}
        return {"sweep": partial(picture.sweep, self), "bifurcation": partial(picture.bifurcation, self)}
