"""Keeps the pilot's steps short enough for a model's forcing, however far in time they get."""

from functools import cached_property

import numpy as np

from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.timeline import ENDLESS, SAME_TIME, Edge, Timeline, first_stretch, timeline

FURTHER = 16.0  # Once the paths reach the end of a timeline, the next goes this many times as far.
FIRST_PERIODS = 8.0
BETWEEN_EDGES = 2.9  # Three steps, with no sliver left by rounding.


class Pacing:
    """For a model that does not vary, this sets no limits."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._line: Timeline | None = None
        if dynamics.varies:
            self._line = first_stretch(dynamics, FIRST_PERIODS * dynamics.period if dynamics.period else 1.0)

    @cached_property
    def quiet_from(self) -> float:
        """The time after which the forcing no longer changes by much, or infinity."""
        if self._line is None:
            return 0.0
        line = first_stretch(self._dynamics, ENDLESS)
        return float(line.knots[-2]) if line.end == ENDLESS else np.inf

    def next_stop(self, now: float) -> float:
        """The next time at which the forcing changes its course."""
        if self._line is None:
            return np.inf
        later = self._line.just_after(now) * (1 + SAME_TIME)
        if later >= self._line.end:
            self._line = timeline(self._dynamics, FURTHER * self._line.end)
        knots = self._line.knots
        return float(knots[np.searchsorted(knots, later, "right")])

    def longest(self, now: float) -> float:
        """The longest step that still shows what paths do between two edges, at which they may jump."""
        edge = self._line.next_edge(now) if self._line is not None and self._dynamics.own_jumps else None
        if self._line is None or edge is None:
            return np.inf
        return float(edge.time - self._line.edge_times[self._line.edge_times < edge.time].max()) / BETWEEN_EDGES

    def within(self, now: float, ahead: float) -> float:
        """The time that is so far ahead, but kept clear of an edge at either end of the step."""
        if self._line is None:
            return now + ahead
        earliest = self._line.just_after(now)
        return max(self._line.just_before(now + ahead), earliest) if ahead else earliest

    def edge_reached(self, begin: float, end: float) -> Edge | None:
        edge = None if self._line is None else self._line.edge_at(end)
        return edge if edge and edge.before > begin else None
