"""`stationary --verify`: the same figures from sample paths, and whether the two agree."""

from typing import Any

import numpy as np

from fpdolfinx.errors import NoDensity
from fpdolfinx.montecarlo.bias import most_bias
from fpdolfinx.montecarlo.estimates import Estimates, forgetful_run, long_run
from fpdolfinx.montecarlo.paths import Simulator
from fpdolfinx.montecarlo.schedule import Request, Schedule, make_schedule
from fpdolfinx.quantities import Quantities, nested
from fpdolfinx.questions.task import Task
from fpdolfinx.runtime import parallel, progress


def cross_check(task: Task, figures: Quantities, error: float) -> dict[str, Any]:
    """The keys `simulated` and `agrees`."""
    dynamics = task.dynamics
    observed = list(task.expect.values())
    request = Request(task.start(None), np.zeros(dynamics.dimension), may_move=True)
    schedule = parallel.from_root(lambda: make_schedule(dynamics, request))

    def run(schedule: Schedule) -> Estimates:
        return long_run(Simulator(dynamics, observed, schedule), task.expect)

    try:
        with progress.within("verifying"):
            schedule, fine = forgetful_run(run, schedule, request)
            bias = most_bias(run, schedule, fine)
    except NoDensity as problem:
        return {"simulated": {"status": problem.status, "message": str(problem)}, "agrees": False}
    gap = {key: value - figures[key].value for key, value in fine.values.items()}
    # An event too rare to be seen at all has no standard error to go by.
    unseen = 3 * schedule.interval / (schedule.paths * (schedule.duration - schedule.burn_in))
    slack = {key: error * figures[key].error_scale + (unseen if not fine.stderr[key] else 0) for key in gap}
    groups = ("expect", "rate")
    simulated = nested(fine.values, *groups) | {
        "stderr": nested(fine.stderr, *groups),
        "bias": nested(bias, *groups),
        "difference": nested(
            {
                key: gap[key] / fine.stderr[key] if fine.stderr[key] > 1e-14 * figures[key].error_scale else 0.0
                for key in gap
            },
            *groups,
        ),
        "paths": schedule.paths,
        "duration": schedule.duration,
        "dt": schedule.dt,
    }
    simulated |= {"message": fine.unsettled} if fine.unsettled else {}
    return {
        "simulated": simulated,
        "agrees": all(abs(gap[key]) <= 4 * fine.stderr[key] + bias[key] + slack[key] < np.inf for key in gap),
    }
