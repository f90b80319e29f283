"""What a model that varies in time must satisfy before its density is sought."""

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.survey import bisect, survey_points
from fpdolfinx.model.timeline import ENDLESS, forcings, in_time, knots

REPEATS = 1e-6  # A period may be off by so little that each coefficient comes back to within this share of its size.


def _moments(expressions: list[Expr], end: float, most: int = 60) -> Array:
    """Times that see each forcing in all its phases."""
    marks = knots(expressions, end)
    times = (marks[:-1, None] + np.diff(marks)[:, None] * np.array([0.0137, 0.382, 0.854])).ravel()
    return np.asarray(times[np.linspace(0, len(times) - 1, min(most, len(times))).astype(int)])


def _some_points(dynamics: Dynamics, count: int) -> Array:
    return survey_points(dynamics, count).reshape(-1, dynamics.dimension)


def first_that_does_not_repeat(dynamics: Dynamics, expressions: list[Expr]) -> Expr | None:
    """Of some expressions, the first that differs one, two or many periods later."""
    period, x = dynamics.period or 0.0, _some_points(dynamics, 6)
    x = x[np.argsort(np.abs(x - dynamics.home).max(axis=1))][: 3 * len(x) // 4 : max(len(x) // 40, 1)]
    for expr in filter(ex.varies, dict.fromkeys(expressions)):
        times = np.concatenate([_moments([expr], period), _moments([expr], 50 * period)])
        points, t = np.tile(x, (len(times), 1)), np.repeat(times, len(x))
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
    x = _some_points(dynamics, 40) if suspects else np.empty((0, dynamics.dimension))
    for switch in suspects:
        times = np.concatenate([_moments([switch], span, 20) for span in {min(end, 1), min(end, 30), end}])
        values = np.array([ex.evaluate(switch, x, t) for t in times])
        seen = values[np.isfinite(values).all(axis=1) & values.any(axis=1)] > 0
        if len(seen) and not ((seen == seen[0]).all(axis=1) | (seen != seen[0]).all(axis=1)).all():
            return True
    return False


def meeting_time(dynamics: Dynamics) -> float:
    """When two sides of the domain first meet, or infinity."""
    first = np.inf
    for axis in {wall.axis for wall in dynamics.walls if wall.track}:
        ends = {wall.upper: wall.track or ex.number(wall.position) for wall in dynamics.walls if wall.axis == axis}
        if len(ends) < 2:
            continue
        gap = ex.apply("-", ends[True], ends[False])
        times = np.unique(np.concatenate([knots(forcings([gap]), span) for span in (1, 100, ENDLESS)]))
        times = np.union1d(times, np.geomspace(1e-9, ENDLESS, 4000))
        gaps = in_time(gap, times)
        closed = np.flatnonzero(~(gaps > 0))
        if len(closed) and closed[0] and not 0 < gaps[closed[0] - 1] < 1e-30 * gaps[0]:  # Underflow is no meeting.
            level = ex.substitute(gap, {ex.TIME: ex.coordinate(0)})
            first = min(
                first, float(bisect(level, times[closed[0] - 1, None, None], times[closed[0], None, None])[0, 0])
            )
    return first
