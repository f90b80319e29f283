"""What all results share: their JSON keys as attributes, saving, and display."""

import dataclasses
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, dataclass_transform

import numpy as np

from fpdolfinx.model.binding import axis_of
from fpdolfinx.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
def result[T](cls: type[T]) -> type[T]:
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


@result
class Result:
    """The public fields are the JSON keys. One that is None is left out of the JSON object.

    `_arrays` go in one .npz file. `_files` holds, by file name, the arrays that get a file of their own.
    """

    format: int = FORMAT
    status: str = "ok"
    message: str | None = None
    command: str
    model: str
    parameters: dict[str, float]
    seconds: float
    _model: Model
    _arrays: dict[str, Any] = field(default_factory=dict)
    _files: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The JSON object."""
        names = (entry.name for entry in dataclasses.fields(self) if not entry.name.startswith("_"))
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result, its fields and its pictures. An earlier result there is replaced whole or not at all."""
        from fpdolfinx.output.files import save

        save(self, folder)

    def plot(self) -> "Figure":
        """The result's main picture."""
        from fpdolfinx.output.pictures import main_picture

        return main_picture(self)

    def _axis(self, name: str) -> int:
        return axis_of(self._model, name)

    def __eq__(self, other: object) -> bool:
        if (
            not isinstance(other, Result)
            or self.to_dict() != other.to_dict()
            or self._arrays.keys() != other._arrays.keys()
        ):
            return False
        return all(np.array_equal(array, other._arrays[name], equal_nan=True) for name, array in self._arrays.items())

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        from fpdolfinx.output.tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from fpdolfinx.output.tables import as_html

        return as_html(self)
