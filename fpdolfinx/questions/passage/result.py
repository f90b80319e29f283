"""The result of `passage`."""

from functools import partial
from pathlib import Path
from typing import Any

from fpdolfinx.geometry.partition import Partition
from fpdolfinx.model import expression as ex
from fpdolfinx.output.dolfinx_data import DolfinxData, dolfinx_data
from fpdolfinx.output.on_mesh import ByName, OnMesh, Solved
from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.output.vtk import write_fields
from fpdolfinx.questions.passage import table
from fpdolfinx.runtime.parallel import exclusively


@result
class Passage(Solved, OnMesh):
    """The time until paths end, and where they do.

    Attributes
    ----------
    start : list
        Where they start.
    until : str or None
        The condition that ends them, beside any absorbing sides.
    mean_time, std_time : float
        The mean and standard deviation of the time.
    probability : dict
        The chance of ending at each exit.
    times, survival : list
        The chance of still running at each time.
    dofs : int
        The number of unknowns.
    error : float
        An estimate of the largest error of any figure.
    """

    start: list[float]
    until: str | None = None
    mean_time: float
    std_time: float
    probability: ByName
    times: list[float]
    survival: list[float]

    @exclusively
    def to_dolfinx(self, *, comm: Any = None) -> DolfinxData:
        """The mesh, its tags and the mean time from each place in DOLFINx. Call it on every rank."""
        return dolfinx_data(self._field.mesh, self._model._dynamics, self._field("time"), "mean_time")

    def _partition(self) -> Partition:
        until = ex.ZERO if self.until is None else self._model._scope().expression(self.until, condition=True)
        return Partition(self._model._dynamics, until=until)

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.passage import picture

        return {"passage": partial(picture.passage, self)}

    def _write_fields(self, folder: Path) -> None:
        write_fields(folder / "passage.vtu", mean_time=self._field("time"), visits=self._field("visits"))
