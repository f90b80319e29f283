"""The result of `simulate`."""

from functools import partial
from typing import Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.output.on_mesh import ByName, snapshot_index
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.simulate import table
from fpdolfinx.questions.simulate.histograms import Histograms
from fpdolfinx.wording import option


@result
class Simulation(Result):
    """Statistics of sample paths. With `times`, each figure is a list.

    Attributes
    ----------
    mean, std, occupancy, modes, expect, rate, current, stuck, cycle : dict
        As in `Stationary`.
    mass : float or list
        The share of paths that survive.
    cost : float or list or None
        The cost per unit time, under a policy.
    stderr : dict
        The standard error of each figure, in the same shape.
    bias : dict or None
        An estimate of the size of the step's bias in each, unless `dt` was given.
    escaped : int
        The number of paths that overflowed.
    paths, dt, duration, burn_in, seed, start, spread, times
        The options in effect, also those that were chosen for you.
    """

    paths: int
    dt: float
    duration: float
    burn_in: float
    seed: int
    start: list[float]
    spread: list[float]
    escaped: int
    mean: dict[str, Any]
    std: dict[str, Any]
    occupancy: dict[str, Any]
    expect: dict[str, Any]
    mass: Any
    stderr: dict[str, Any]
    bias: dict[str, Any] | None = None
    modes: dict[str, Any] | None = None
    stuck: dict[str, Any] | None = None
    current: ByName | None = None
    cycle: dict[str, Any] | None = None
    rate: ByName | None = None
    min_density: float | None = None
    cost: Any = None
    times: list[float] | None = None

    def _histograms(self, time: float | None) -> Histograms:
        index = snapshot_index(self.times, time)
        names = ("edges", "counts", "joint_edges", "joint", "mode_counts", "mode_joint")
        parts = {name: self._arrays[name][index] for name in names if name in self._arrays}
        return Histograms(**parts, mass=float(np.asarray(self.mass)[index]))

    def density(self, points: Any, time: float | None = None, *, mode: str | None = None) -> Array:
        """The histogram of the first two coordinates, as a density at points."""
        x, shape = inputs.points(points, min(len(self._model.state), 2))
        return self._histograms(time).in_mode(self._mode(mode))(x).reshape(shape)

    def marginal(self, name: str, time: float | None = None, *, mode: str | None = None) -> tuple[Array, Array]:
        """The middles of a coordinate's bins, and its density in each."""
        return self._histograms(time).in_mode(self._mode(mode)).marginal(self._axis(name))

    def spectrum(self, name: str) -> tuple[Array, Array]:
        """Frequencies, and Welch's estimate of a coordinate's one-sided spectral density."""
        if self._axis(name) >= len(self._arrays.get("psd", ())):
            raise BadInput(f"spectra are kept for the first eight coordinates of a run without {option('times')}.")
        return self._arrays["frequency"], self._arrays["psd"][self._axis(name)]

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _facts(self) -> list[str]:
        return [*table.facts(self), *super()._facts()]

    def _pictures(self) -> Pictures:
        from fpdolfinx.output.density_pictures import long_run_pictures, snapshots
        from fpdolfinx.questions.simulate.picture import welch

        if self.times is not None:
            stuck = self.stuck and [
                dict(zip(self.stuck, row, strict=True)) for row in zip(*self.stuck.values(), strict=True)
            ]
            return {"snapshots": partial(snapshots, self._model, self.times, self._histograms, stuck=stuck or None)}
        pictures = long_run_pictures(self._model, "simulated density", self._histograms(None), None, stuck=self.stuck)
        return pictures | {"spectrum": partial(welch, self)}
