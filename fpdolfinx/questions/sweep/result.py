"""The result of `sweep`."""

from functools import partial
from typing import Any

from fpdolfinx.output.on_mesh import SeriesByName
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.sweep import table


@result
class Sweep(Result):
    """Long-run statistics against a parameter.

    Attributes
    ----------
    vary : str
        The parameter.
    values : list
        Its values.
    method : str
        "stationary" or "simulate".
    outcome, messages : list
        The status at each value, and what went wrong there if anything did.
    mean, std, occupancy, modes, expect, tail, rate, current, mass
        As in `Stationary`, with a list in place of each number. None stands where there is no density.
    errors : list or None
        The error at each value. `error` is the largest, and `dofs` the most unknowns.
    stderr : dict or None
        The standard errors, by simulation.
    resumed : int
        How many values were taken up from an interrupted run.
    """

    vary: str
    method: str
    values: list[float]
    resumed: int
    outcome: list[str]
    messages: list[str | None]
    mean: SeriesByName
    std: SeriesByName
    occupancy: SeriesByName
    expect: SeriesByName
    modes: SeriesByName | None = None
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

        return {"sweep": partial(picture.sweep, self), "bifurcation": partial(picture.bifurcation, self)}
