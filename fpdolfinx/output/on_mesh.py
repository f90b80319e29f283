"""The bases of results that keep fields on a mesh."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.output.dolfinx_data import DolfinxData, dolfinx_data
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.vtk import write_fields
from fpdolfinx.runtime.parallel import exclusively
from fpdolfinx.wording import option

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field

DOUBTFUL = 0.1  # A picture leaves out any cell in which two degrees differ by more than this share of the field's size.
SOFTENED = 0.15  # And for times and costs, this share of the box next to a cut, which turns paths back early.
DRAWN_LINES = 600  # Across a plane, for the marginals in a picture. That is about one for each pixel.
DENSITIES = ("density", "frames", "visits")

type ByName = dict[str, float]
type SeriesByName = dict[str, list[Any]]


class Fields:
    """Stored arrays, read as fields on their mesh. That leaves out any wall cells, and `is_kept` marks the others."""

    def __init__(self, partition: Partition, arrays: dict[str, Any], prefix: str = "") -> None:
        from fpdolfinx.meshing.storage import mesh_from
        from fpdolfinx.meshing.wall_cells import beyond, without_wall_cells

        self.arrays = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        self._whole = mesh_from(self.arrays, partition)
        self._walls = self.arrays.get("stick_walls", np.empty((0, 4)))
        self.is_kept = ~beyond(self._whole, self._walls).any(axis=0)
        self.mesh = without_wall_cells(self._whole, self._walls)
        dynamics = partition.dynamics
        self._turns = tuple((axis, dynamics.low[axis], dynamics.high[axis]) for axis in dynamics.periodic)

    def __call__(self, name: str, index: Any = ...) -> "Field":
        from fpdolfinx.meshing.field import Cusp, Field

        is_density = name in DENSITIES
        cusps = tuple(Cusp(int(cell), int(corner), power) for cell, corner, power in self.arrays.get("cusps", ()))
        values = self.arrays[name][index]
        degree = int(self.arrays["degree"])
        field = Field(self._whole, degree, values, is_density, (cusps if is_density else ()), turns=self._turns)
        field = field.apart_from(self._walls, self.mesh)
        return field.moved(*self.arrays[f"placing/{name}"][index]) if f"placing/{name}" in self.arrays else field

    def at(self, name: str, x: Array) -> Array:
        """The values at points of all the fields in a series."""
        if f"placing/{name}" not in self.arrays:
            return self(name)(x)
        return np.array([self(name, index)(x) for index in range(len(self.arrays[name]))])


@result
class OnMesh(Result):
    """A result that keeps one mesh."""

    def _partition(self) -> Partition:
        return Partition(self._model._dynamics)

    def _resolved(self, name: str) -> "Field":
        """A field for a picture, with NaN in the cells where its error, or the box, spoils it."""
        field = self._field(name)
        is_kept = self._field.is_kept
        hidden = self._arrays.get(f"doubt/{name}", np.zeros(len(is_kept)))[is_kept] > DOUBTFUL
        hidden[[cusp.cell for cusp in field.cusps]] = False
        if not field.is_density:
            hidden |= field.mesh.near_cuts(SOFTENED) | (
                (field.values.min(axis=1) < -DOUBTFUL * field.values.max(axis=1)) & (name == "time")
            )
        values = np.maximum(field.values, 0) if name == "time" else field.values
        return replace(field, values=np.where(hidden[:, None], np.nan, values))

    @cached_property
    def _field(self) -> Fields:
        return Fields(self._partition(), self._arrays)


@result
class FiniteElementResult(Result):
    """A finite element result."""

    dofs: int
    error: float
    _neighbour: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_neighbour": None}


@result
class Steady(FiniteElementResult, OnMesh):
    """A result with a stationary density."""

    mean: ByName
    std: ByName

    @property
    def _density(self) -> "Field":
        return self._field("density")

    def density(self, points: Any, *, mode: str | None = None) -> Array:
        """The density at points, one row of coordinates each: one mode's part, or else their sum.

        It is 0 off the mesh.
        """
        x, shape = inputs.points(points, len(self._model.state))
        return self._density.in_mode(self._mode(mode))(x).reshape(shape)

    def marginal(self, name: str, *, mode: str | None = None) -> tuple[Array, Array]:
        """Values of a coordinate, and its density there: one mode's part, or else their sum."""
        return self._density.in_mode(self._mode(mode)).marginal(self._axis(name))

    @exclusively
    def to_dolfinx(self, *, comm: Any = None) -> DolfinxData:
        """The mesh, its tags and the density in DOLFINx. Call it on every rank."""
        return dolfinx_data(self._density.mesh, self._model._dynamics, self._density, "density")

    def _pictures(self) -> Pictures:
        from fpdolfinx.output.density_pictures import long_run_pictures

        density = self._density if len(self._model.state) == 1 else replace(self._density, lines=DRAWN_LINES)
        shown = self._resolved("density")
        stuck = getattr(self, "stuck", None)
        title = "stationary density" if getattr(self, "decay_rate", None) is None else "quasi-stationary density"
        return long_run_pictures(self._model, title, density, density.mesh, shown, stuck)

    def _write_fields(self, folder: Path) -> None:
        write_fields(folder / "density.vtu", density=self._density)


def snapshot_index(times: list[float] | None, time: float | None) -> Any:
    """The index of a snapshot."""
    if times is None:
        if time is not None:
            raise BadInput("this result has no snapshots, so leave the time out.")
        return ...
    found = (
        [-1]
        if time is None
        else np.flatnonzero(np.isclose(times, inputs.number(option("time"), time), rtol=1e-9, atol=0))
    )
    if not len(found):
        raise BadInput(f"there is no snapshot at time {time}. The times are {', '.join(f'{t:g}' for t in times[:20])}.")
    return found[0]
