"""What a result gains with `sensitivity`."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.output.on_mesh import ByName, FiniteElementResult
from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Column, Table, to_error

MOST_ROWS = 30
ELASTICITY = (
    "An elasticity is p ∂/∂p, or ∂/∂p where p is 0. It is over the std for a mean, absolute for a probability, and "
    "otherwise over the figure."
)


class Slope(NamedTuple):
    """The derivative of a figure, or of a list of them, in one parameter, and the same as an elasticity."""

    figure: tuple[str, ...]
    parameter: str
    derivative: Array
    elasticity: Array
    scale: Array

    @property
    def largest(self) -> int:
        return int(np.abs(np.nan_to_num(self.elasticity)).argmax())


def leaves(tree: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], Array]]:
    """Each number or list in nested dictionaries, with the keys that lead to it."""
    for name, branch in tree.items():
        if isinstance(branch, dict):
            yield from (((name, *key), values) for key, values in leaves(branch))
        else:
            yield (name,), np.atleast_1d(np.array(branch, float))


@result
class Differentiable(FiniteElementResult):
    """A result that may have derivatives.

    Attributes
    ----------
    sensitivity : dict or None
        The derivative of each figure, keyed by parameter and then as the figure is.
    sensitivity_error : float or None
        An estimate of the largest error of p ∂/∂p, or of ∂/∂p where p is 0, on each figure's own scale.
    unsettled : dict or None
        The error of any figures at times that the solver has chosen, where that is past the tolerance.
    """

    sensitivity: dict[str, Any] | None = None
    sensitivity_error: float | None = None
    unsettled: ByName | None = None

    @property
    def _slopes(self) -> list[Slope]:
        """The largest first. The mass, which is always 1, is left out, and so is the variance, which `std` shows."""
        found = []
        first = 0
        for (parameter, *figure), values in leaves(self.sensitivity or {}):
            scale = self._arrays["sensitivity_scales"][first : first + len(values)]
            first += len(values)
            sign = -1 if self.parameters.get(parameter, 0) < 0 else 1
            if figure not in (["mass"], ["cycle", "mass"], ["variance"]):
                found.append(Slope(tuple(figure), parameter, values, sign * values / scale, scale))
        return sorted(found, key=lambda slope: -abs(np.nan_to_num(slope.elasticity[slope.largest])))

    def _abscissa(self, figure: tuple[str, ...]) -> tuple[str, list[Any]] | None:
        """For a figure that is a list: the name and the values of what it is against."""
        content = self.to_dict()
        if figure[0] == "cycle":
            return "time", content["cycle"]["times"]
        name = {"psd": "frequency", "autocorrelation": "lag", "survival": "times", "flux": "times"}.get(figure[0])
        return None if name is None else (name.removesuffix("s"), content[name])

    def _all_tables(self) -> list[Table]:
        rows = []
        error = self.sensitivity_error or 0.0
        for slope in self._slopes[:MOST_ROWS]:
            at = slope.largest
            name = " ".join(slope.figure)
            if against := self._abscissa(slope.figure):
                name += f" at {against[0]} {against[1][at]:.4g}"
            if abs(slope.elasticity[at]) > error:
                shown = to_error(slope.derivative[at], error * slope.scale[at]), to_error(slope.elasticity[at], error)
                rows.append([name, slope.parameter, *shown])
        table = Table(["figure", "parameter", "derivative", "elasticity"], rows)
        return [*self._tables(), table] if self.sensitivity else self._tables()

    def _all_spreadsheets(self) -> dict[str, list[Column]]:
        rows = [
            (".".join(slope.figure), at, slope.parameter, derivative, elasticity)
            for slope in self._slopes
            for at, derivative, elasticity in zip(
                (self._abscissa(slope.figure) or ("", [None]))[1], slope.derivative, slope.elasticity, strict=True
            )
        ]
        headings = "figure", "at", "parameter", "derivative", "elasticity"
        sheets = self._spreadsheets()
        if rows:
            sheets["sensitivity"] = list(zip(headings, zip(*rows, strict=True), strict=True))
        return sheets

    def _all_pictures(self) -> Pictures:
        from fpdolfinx.questions.sensitivity.picture import elasticities

        pictures = self._pictures()
        if self.sensitivity:
            pictures["sensitivity"] = partial(elasticities, self)
        return pictures

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.sensitivity:
            notes.append(
                f"{ELASTICITY} Their estimated error is {self.sensitivity_error:.1e}; smaller ones are left out."
            )
        return notes
