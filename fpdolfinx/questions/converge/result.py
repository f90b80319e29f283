"""The result of `converge`."""

from functools import partial
from typing import Any

from fpdolfinx.output.on_mesh import ByName
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.converge import table


@result
class Convergence(Result):
    """A mesh refinement study.

    Attributes
    ----------
    degree : int
        That of the elements.
    levels : list of dict
        Each mesh's `dofs`, `std`, `error` and `seconds`.
    order, extrapolated : dict
        The observed order of each `std` in the cell size, and Richardson's limit.
    asymptotic : bool
        Whether the levels are fine enough for those two to be trusted.
    dofs, error
        Those of the finest level.
    """

    degree: int
    dofs: int
    error: float
    levels: list[dict[str, Any]]
    order: dict[str, Any]
    extrapolated: ByName
    asymptotic: bool

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.converge import picture

        return {"convergence": partial(picture.convergence, self)}
