"""The times at which a simulation cuts its steps, so that it passes over no edge and no brief change of the forcing."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.timeline import Timeline, timeline

FOLLOWING = 8  # The fewest steps between two knots of a forcing.


class Rows(NamedTuple):
    """Each row of `times` has: the cut's time; the whole periods that are taken off it for the coefficients; the
    latest time at which they may be taken before it; and if it is an edge, the time just after it, or else 0.

    `fires` says which jumps are set for each cut.
    """

    times: Array
    fires: Array


def _rows(dynamics: Dynamics, line: Timeline, dt: float) -> Rows:
    """Those after time 0, and up to the timeline's end."""
    knots = line.knots
    gaps = np.diff(knots)
    is_brief = (gaps < FOLLOWING * dt) & (len(knots) > len(line.edges) + 1)
    within = knots[:-1][is_brief, None] + gaps[is_brief, None] * np.arange(1, FOLLOWING) / FOLLOWING
    needed = knots[1:][is_brief | np.append(is_brief[1:], True)]
    cuts = np.union1d(np.append(within, needed), np.minimum(line.edge_times[1:], line.end))
    cuts = np.union1d(cuts, [line.end])
    times = np.column_stack([cuts, 0 * cuts, cuts, 0 * cuts])
    fires = np.zeros((len(cuts), len(dynamics.jumps)), bool)
    for edge in line.edges[1:]:
        row = np.searchsorted(cuts, min(edge.time, line.end))
        times[row, 2:] = edge.before, edge.after
        fires[row] = [jump.fires_between(edge.before, edge.after, dynamics.period) for jump in dynamics.jumps]
    return Rows(times, fires)


class Cuts:
    """All cuts in order, by index. With a period they go on for ever, and repeat from the last that is listed."""

    def __init__(self, dynamics: Dynamics, duration: float, dt: float) -> None:
        self._period = 0.0
        self._listed = Rows(np.empty((0, 4)), np.empty((0, len(dynamics.jumps)), bool))
        if not dynamics.varies:
            return
        end = duration
        if dynamics.period:
            latest = max((time for jump in dynamics.jumps for time in jump.times), default=0)
            self._period = dynamics.period
            end = self._period * (np.floor(latest / self._period) + 1 + bool(latest))
        line = timeline(dynamics, end)
        if not line.is_resolved:
            raise BadInput(f"the model changes with t too often to follow until {end:.3g}. Ask for a shorter time.")
        self._listed = _rows(dynamics, line, dt)
        self._repeating = int((self._listed.times[:, 0] > (end - self._period) * (1 + 1e-9)).sum())

    def up_to(self, first: int, end: float) -> Rows:
        """The cuts from an index until after a time. The last is never reached."""
        times, fires = self._listed
        if self._period:
            periods = max(np.ceil((end - times[-1, 0]) / self._period), 0) + 1
            index = np.arange(first, len(times) + int(periods) * self._repeating)
            repeats = np.maximum((index - len(times)) // self._repeating + 1, 0)
            rows = index - repeats * self._repeating
            return Rows(times[rows] + self._period * repeats[:, None] * [1, 1, 0, 0], fires[rows])
        last = np.searchsorted(times[:, 0], end * (1 + 1e-9)) + 1
        never = np.array([[np.inf, 0, np.inf, 0]])
        return Rows(
            np.vstack([times[first:last], never]), np.vstack([fires[first:last], np.zeros(fires.shape[1], bool)])
        )
