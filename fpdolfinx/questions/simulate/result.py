"""The result of `simulate`."""

from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.montecarlo.spool import Spool
from fpdolfinx.output.files import Stored
from fpdolfinx.output.on_mesh import ByName, snapshot_index
from fpdolfinx.output.result import PictureFormat, Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.simulate import table
from fpdolfinx.questions.simulate.histograms import Histograms
from fpdolfinx.questions.simulate.rows import PathRows, TrialRows
from fpdolfinx.runtime import progress
from fpdolfinx.wording import option

ROWS = "rows.npy"  # The paths or trials are read back from this, so that the user may edit their CSV file.


@result
class Simulation(Result):
    """Statistics of sample paths. With `times`, each figure is a list. With `trials`, only their own are given.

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
        The options in effect, also those that were chosen for you. For trials, `paths` is their number, and
        `duration` the time at which they are given up.
    sample_rate, record, until, offset, horizon
        Those options, if they were given.
    mean_time, std_time : float or None
        The mean and standard deviation of the durations of the trials that have ended.
    probability : dict or None
        The share of all trials that has ended at each exit.
    unfinished : float or None
        The share that has not.
    """

    paths: int
    dt: float
    duration: float
    burn_in: float
    seed: int
    start: list[float]
    spread: list[float]
    escaped: int
    mean: Any = None
    std: Any = None
    occupancy: Any = None
    expect: Any = None
    mass: Any = None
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
    sample_rate: float | None = None
    record: list[str] | None = None
    until: str | None = None
    offset: float | str | None = None
    horizon: float | None = None
    mean_time: float | None = None
    std_time: float | None = None
    probability: ByName | None = None
    unfinished: float | None = None
    _spool: Spool | None = None

    @cached_property
    def samples(self) -> Any:
        """With `sample_rate`, the table of paths.csv as a data frame, and otherwise None. It is read on first use."""
        return self._rows.frame() if isinstance(self._rows, PathRows) else None

    @cached_property
    def trials(self) -> Any:
        """With `trials`, the table of trials.csv as a data frame, and otherwise None. It is read when first used."""
        return self._rows.frame() if isinstance(self._rows, TrialRows) else None

    @property
    def _rows(self) -> PathRows | TrialRows | None:
        if self._spool is None:
            return None
        if self.sample_rate is None:
            return TrialRows(self._spool, list(self.probability or ()))
        model = self._model
        samples = range(*self._arrays["samples"].tolist())
        names = (model.state, [law.name for law in model._dynamics.laws], model.modes, self.record or ())
        return PathRows(self._spool, samples, self.sample_rate, *names)

    def _write(self, folder: Path, *, pictures: PictureFormat) -> None:
        """The stored files are held in memory, so the rows are only listed among them, and then streamed."""
        listed = self if self._spool is None else replace(self, _files={ROWS: b""})
        super(Simulation, listed)._write(folder, pictures=pictures)

    def _write_fields(self, folder: Path) -> None:
        if rows := self._rows:
            progress.report("writing the rows")
            rows.spool.save(folder / ROWS)
            rows.write(folder / ("paths.csv" if isinstance(rows, PathRows) else "trials.csv"))

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        found = super()._from_stored(stored)
        return replace(found, _files={}, _spool=Spool.of(stored.files[ROWS])) if ROWS in stored.files else found

    def _histograms(self, time: float | None) -> Histograms:
        if self.probability is not None:
            raise BadInput(f"a run with {option('trials')} keeps no density. Use {option('times')} for that.")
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
        from fpdolfinx.questions.simulate import picture

        rows = self._rows
        if isinstance(rows, TrialRows):
            return {"durations": partial(picture.trials, self, rows)}
        return ({"sample_paths": partial(picture.paths, self, rows)} if rows else {}) | self._density_pictures()

    def _density_pictures(self) -> Pictures:
        from fpdolfinx.output.density_pictures import long_run_pictures, snapshots
        from fpdolfinx.questions.simulate.picture import welch

        if self.times is not None:
            stuck = self.stuck and [
                dict(zip(self.stuck, row, strict=True)) for row in zip(*self.stuck.values(), strict=True)
            ]
            return {"snapshots": partial(snapshots, self._model, self.times, self._histograms, stuck=stuck or None)}
        pictures = long_run_pictures(self._model, "simulated density", self._histograms(None), None, stuck=self.stuck)
        return pictures | {"spectrum": partial(welch, self)}
