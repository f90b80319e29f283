"""The paths of a passage on which no noise acts and no random jump fires. If they reach an exit, all do so at once.

That makes a step in the survival curve, which no mesh resolves, so their flow is followed by itself.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.tags import exit_tags
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import land
from fpdolfinx.model.walls import Kind

ACCURACY = 1e-10  # That of the flow, relative to the spread of the paths.
NEGLIGIBLE = 20.0  # Once so many jumps are expected, the paths that have had none no longer count.
MOST_EVALUATIONS = 50_000  # A flow that takes more slides along a curve, or goes round for ever.
LONGEST_MOVE = 0.2  # In spreads, at the speed with which a flight starts, so that no exit is stepped over.
OVERSHOOT = 1e-9  # A flight is carried on by this share of its time, so that it is past whatever has stopped it.


class Flight(NamedTuple):
    """So much `probability` leaves at one `time`, by the exit with the tag `way`."""

    time: float
    way: int
    probability: float


class _Endless(Exception):
    pass


class _Flow:
    """The state, followed by the expected number of random jumps so far."""

    def __init__(self, dynamics: Dynamics, until: Expr, mode: int) -> None:
        self.dynamics = dynamics
        self.until = until
        self.mode = mode
        self._evaluations = 0

    def velocity(self, _time: float, state: Array) -> Array:
        self._evaluations += 1
        if self._evaluations > MOST_EVALUATIONS:
            raise _Endless
        x = np.clip(self.dynamics.wrapped(state[None, :-1]), self.dynamics.low, self.dynamics.high)
        rate = sum(jump.intensity(x, self.mode)[0] for jump in self.dynamics.jumps if jump.rate is not None)
        drift = self.dynamics.coefficients(x, mode=self.mode)[0][0].copy()
        for wall in self.dynamics.walls_of(Kind.STICK):
            if wall.overshoot(x)[0] >= 0 and wall.outward * drift[wall.axis] > 0:
                drift[wall.axis] = 0
        return np.append(drift, rate)

    def is_over(self, state: Array) -> bool:
        """Whether noise has come to act, or hardly any path is left."""
        x = self.dynamics.held(self.dynamics.wrapped(state[None, :-1]))
        return bool(state[-1] > NEGLIGIBLE or self.dynamics.coefficients(x, mode=self.mode)[1].any())

    def is_stopped(self, state: Array) -> bool:
        x = self.dynamics.held(self.dynamics.wrapped(state[None, :-1]))
        landing = land(self.dynamics, x, self.mode, until=self.until, strict=False, chain=False)
        is_outside = any(wall.overshoot(x)[0] > 0 for wall in self.dynamics.walls)
        return bool(is_outside or landing.fired.any() or not landing.is_running[0] or self.is_over(state))


def first_flight(
    dynamics: Dynamics, until: Expr, start: Array, mode: int, frame: Frame, horizon: float
) -> Flight | None:
    """How the paths from a point end together, if any do so before the `horizon`."""
    flow = _Flow(dynamics, until, mode)

    def event(_time: float, state: Array) -> float:
        return -1.0 if flow.is_stopped(state) else 1.0

    event.terminal = True  # type: ignore[attr-defined]
    time = 0.0
    state = np.append(start, 0.0)
    accuracy = {"rtol": ACCURACY, "atol": ACCURACY * np.append(frame.scale, 1)}
    with suppress(_Endless):
        while True:
            x = dynamics.held(dynamics.wrapped(state[None, :-1]))
            due = None
            for wall in dynamics.walls_of(Kind.RESET, Kind.REFLECT):
                if wall.overshoot(x)[0] > 0:
                    x = wall.foot(x)
                    due = dynamics.jumps.index(wall.jump) if wall.jump else None
            landing = land(dynamics, x, flow.mode, due, until=until, strict=False)
            if any(jump.draws for jump, fired in zip(dynamics.jumps, landing.fired[0], strict=True) if fired):
                return None  # The draw has parted the paths.
            if not landing.is_running[0]:
                return Flight(time, exit_tags(dynamics)[landing.ended[0]], float(np.exp(-state[-1])))
            flow.mode = int(landing.mode[0])
            state = np.append(landing.x, state[-1])
            if flow.is_stopped(state):
                return None
            from scipy.integrate import solve_ivp  # It is slow to load, and most passages have noise.

            speed = np.abs(flow.velocity(time, state) / np.append(frame.scale, 1)).max() + 1 / horizon
            path = solve_ivp(
                flow.velocity, (time, horizon), state, events=event, max_step=LONGEST_MOVE / speed, **accuracy
            )
            if path.status != 1:
                return None
            time = float(path.t[-1])
            state = path.y[:, -1] + OVERSHOOT * time * flow.velocity(time, path.y[:, -1])
    return None
