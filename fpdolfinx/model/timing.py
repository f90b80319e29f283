"""What a model that varies in time must satisfy before its density is sought."""

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.forcing import early_changes, in_time
from fpdolfinx.model.survey import survey_points
from fpdolfinx.model.timeline import ENDLESS, SAME_TIME, first_stretch_of, timeline

UNDERFLOWN = 1e-100  # A gap that has shrunk to this share is only closed by underflow, and its sides never meet.
SHORT_OF_MEETING = 1e-7  # Sides that are this share of the time from meeting have let practically all paths out.
REPEATS = 1e-6  # A period may be off by so little that each coefficient comes back to within this share of its size.


def _moments(expr: Expr, end: float, most: int = 60) -> Array:
    """Times that see each forcing of an expression in all its phases."""
    marks = first_stretch_of([expr], end).knots
    times = (marks[:-1, None] + np.diff(marks)[:, None] * np.array([0.0137, 0.382, 0.854])).ravel()
    return np.asarray(times[np.linspace(0, len(times) - 1, min(most, len(times))).astype(int)])


def _some_points(dynamics: Dynamics, count: int) -> Array:
    return survey_points(dynamics, count).reshape(-1, dynamics.dimension)


def first_that_does_not_repeat(dynamics: Dynamics, expressions: list[Expr]) -> Expr | None:
    """Of some expressions, the first that differs one, two or many periods later."""
    period = dynamics.period or 0.0
    x = _some_points(dynamics, 6)
    x = x[np.argsort(np.abs(x - dynamics.home).max(axis=1))][: 3 * len(x) // 4 : max(len(x) // 40, 1)]
    for expr in filter(ex.varies, dict.fromkeys(expressions)):
        times = np.concatenate([_moments(expr, period), _moments(expr, 50 * period)])
        points = np.tile(x, (len(times), 1))
        t = np.repeat(times, len(x))
        now, later = (np.nan_to_num(ex.evaluate(expr, points, t + lag)).reshape(len(times), -1) for lag in (0, period))
        if (np.abs(later - now) > REPEATS * np.abs(now).max(axis=0) + TINY).any():
            return expr
    return None


def require_period(dynamics: Dynamics) -> None:
    if first_that_does_not_repeat(dynamics, dynamics.expressions) is not None:
        raise BadInput(
            f"period: the model does not repeat after {dynamics.period:.9g}. Give a time after which every formula "
            'with t comes back, exactly, as in period = "2*pi/Omega".'
        )


def has_moving_curve(dynamics: Dynamics, expressions: list[Expr], end: float = ENDLESS) -> bool:
    """Whether any switch of these expressions follows a curve that moves, in the coordinates of the dynamics."""
    suspects = [each for each in switches(expressions) if ex.varies(each) and ex.has(each, "state")]
    end = min(end, ENDLESS)
    x = _some_points(dynamics, 40) if suspects else np.empty((0, dynamics.dimension))
    for switch in suspects:
        times = np.concatenate([_moments(switch, span, 20) for span in {min(end, 1), min(end, 30), end}])
        values = np.array([ex.evaluate(switch, x, t) for t in times])
        seen = values[np.isfinite(values).all(axis=1) & values.any(axis=1)] > 0
        if len(seen) and not ((seen == seen[0]).all(axis=1) | (seen != seen[0]).all(axis=1)).all():
            return True
    return False


def placings(dynamics: Dynamics, **times: Array) -> dict[str, Array]:
    """For fields that are stored at some times: the centre and scale of the solver's coordinates just after each."""
    found = {}
    for name, moments in times.items() if dynamics.chart.motions else ():
        line = timeline(dynamics, float(moments.max(initial=0)))
        later = np.array([line.just_after(time) for time in moments])
        origin = np.zeros((len(later), dynamics.dimension))
        centre = dynamics.chart.to_model(origin, later)
        found[f"placing/{name}"] = np.stack([centre, dynamics.chart.to_model(origin + 1, later) - centre], axis=1)
    return found


def end_of_room(dynamics: Dynamics, meeting: float) -> float:
    """The last time to step to, for dynamics in coordinates that follow sides which meet.

    Sides that close by a step end the last paths at that edge. Others are left just short of meeting.
    """
    span = meeting * (1 - SAME_TIME), meeting * (1 + SAME_TIME)
    if meeting == np.inf or any(dynamics.steps(wall, *span) for wall in dynamics.walls):
        return meeting
    return meeting * (1 - SHORT_OF_MEETING)


def meeting_time(dynamics: Dynamics) -> float:
    """When two sides of the domain first meet, or infinity."""
    first = np.inf
    for axis in {wall.axis for wall in dynamics.walls if wall.track}:
        ends = {wall.upper: wall.track or ex.number(wall.position) for wall in dynamics.walls if wall.axis == axis}
        if len(ends) < 2:
            continue
        gap = ex.apply("-", ends[True], ends[False])
        meeting = float(early_changes(ex.apply(">", gap, ex.ZERO), ENDLESS).min(initial=np.inf))
        if meeting < np.inf:
            at_first, at_last = in_time(gap, np.array([0, meeting * (1 - 1e-6)]))
            if at_last > UNDERFLOWN * at_first:
                first = min(first, meeting)
    return first
