"""The result of `stationary`."""

from typing import Any

from fpdolfinx.output.on_mesh import ByName, Steady
from fpdolfinx.output.result import result
from fpdolfinx.output.tables import Table
from fpdolfinx.questions.stationary import table


@result
class Stationary(Steady):
    """A stationary density and its statistics.

    Attributes
    ----------
    mean, std : dict
        By coordinate.
    occupancy : dict
        The probability of each region.
    expect : dict
        The mean of each expression that was asked for, keyed as typed.
    rate : dict
        Events per unit time, by reset.
    tail : dict
        The probability of each `tail` condition, keyed as typed.
    density_error : float
        An estimate of the integral of the density's absolute error.
    mass : float
        The density's integral.
    min_density : float
        Its least value over its greatest, which is a little below 0 where the far tail ripples.
    simulated : dict or None
        With `verify`, the figures from sample paths.
    agrees : bool or None
        Whether those agree with the density's.
    dofs : int
        The number of unknowns.
    error : float
        An estimate of the largest error of any figure.
    """

    occupancy: ByName
    expect: ByName
    rate: ByName
    mass: float
    min_density: float
    tail: ByName | None = None
    density_error: float | None = None
    simulated: dict[str, Any] | None = None
    agrees: bool | None = None

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _notes(self) -> list[str]:
        return [*super()._notes(), *table.verdict(self)]
