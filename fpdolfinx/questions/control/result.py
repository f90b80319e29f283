"""The result of `control`."""

from functools import cached_property, partial
from pathlib import Path

from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Table
from fpdolfinx.output.vtk import write_fields
from fpdolfinx.questions.control import table
from fpdolfinx.questions.control.policy import Policy
from fpdolfinx.questions.stationary.result import Stationary


@result
class Control(Stationary):
    """The best policy, beside all that `Stationary` has for the density under it. `occupancy` is by action.

    Attributes
    ----------
    cost : float
        The long-run average cost, or the discounted cost from `start`.
    discount : float or None
        The rate of discount.
    start : list or None
        Where the discounted cost is counted from.
    """

    cost: float
    discount: float | None = None
    start: list[float] | None = None

    @cached_property
    def policy(self) -> Policy:
        """The best policy. Call it on points to get the name of the action at each."""
        return Policy(self._field("policy"), self._arrays["trusted"], list(self.occupancy))

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.control import picture

        return {"policy": partial(picture.policy, self), "value": partial(picture.value, self)} | super()._pictures()

    def _write_fields(self, folder: Path) -> None:
        write_fields(
            folder / "density.vtu",
            density=self._field("density"),
            value=self._field("value"),
            action=self._field("policy"),
        )
