"""`simulate`."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.commands.task import Expect, Task, not_converged
from fpdolfinx.errors import BadInput
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.montecarlo.schedule import Request, make_schedule
from fpdolfinx.output.files import read
from fpdolfinx.output.policy import Policy
from fpdolfinx.output.results import Control, Simulation

type PolicyLike = Policy | Control | str | os.PathLike[str]


def check_request(task: Task, **given: Any) -> Request:
    """The options of a simulation, checked against each other."""
    checks: dict[str, Callable[[Any], Any]] = {
        "paths": lambda value: inputs.whole("--paths", value, 1, 10**10),
        "seed": lambda value: inputs.whole("--seed", value, 0, 2**64 - 1),
        "dt": lambda value: inputs.positive("--dt", value),
        "duration": lambda value: inputs.positive("--duration", value),
        "burn_in": lambda value: inputs.positive("--burn-in", value, zero=True),
        "times": lambda value: inputs.times("--times", value),
    }
    spread = task.vector("--spread", 0 if given.get("spread") is None else given["spread"], one_for_all=True)
    checked = {name: check(given[name]) for name, check in checks.items() if given.get(name) is not None}
    request = Request(task.start(given.get("start")), inputs.not_negative("--spread", spread), **checked)
    if request.times is not None and (request.burn_in or (request.duration or np.inf) < request.times[-1]):
        raise BadInput("--times runs from time 0 to the last of them. Leave out --burn-in and --duration.")
    if request.duration and request.burn_in is not None and request.burn_in >= request.duration:
        raise BadInput(
            f"--burn-in {request.burn_in:g} must be shorter than --duration {request.duration:g}, which includes it."
        )
    return request


def _policy_for(task: Task, policy: PolicyLike) -> Policy:
    found = read(policy) if isinstance(policy, str | os.PathLike) else policy
    if not isinstance(found, Policy | Control):
        raise BadInput("--policy must be a result of `control`.")
    if isinstance(found, Control) and tuple(found._model.state) != task.dynamics.state:
        raise BadInput(f"--policy is for the coordinates {', '.join(found._model.state)}, which are not this model's.")
    found = found.policy if isinstance(found, Control) else found
    if (
        not task.dynamics.controlled
        or found.actions != tuple(law.name for law in task.dynamics.laws)
        or found._trusted.shape[1] != task.dynamics.dimension
    ):
        raise BadInput(
            f"--policy chooses among {', '.join(found.actions)}, and the model must have those actions, in that order."
        )
    return found


def simulate(
    model: ModelLike,
    *,
    paths: int | None = None,
    duration: float | None = None,
    burn_in: float | None = None,
    dt: float | None = None,
    seed: int = 0,
    start: inputs.Numbers | None = None,
    spread: inputs.Numbers | None = None,
    times: inputs.Numbers | None = None,
    policy: PolicyLike | None = None,
    expect: Expect = (),
) -> Simulation:
    """Euler-Maruyama paths: their long-run statistics, or with `times` their statistics at each, with standard errors.

    `duration` includes `burn_in`. Sizes that are left out are chosen to suit the model.
    """
    takes = ("paths", *("absorption",) * (times is not None), *("actions",) * (policy is not None))
    task = Task("simulate", model, expect, takes=takes)
    request = check_request(
        task, paths=paths, duration=duration, burn_in=burn_in, dt=dt, seed=seed, start=start, spread=spread, times=times
    )
    rule = None if policy is None else _policy_for(task, policy)
    from fpdolfinx.montecarlo.estimates import long_run, snapshots
    from fpdolfinx.montecarlo.lookup import NO_POLICY, PolicyTable, law_under
    from fpdolfinx.montecarlo.paths import Simulator

    table = NO_POLICY if rule is None else PolicyTable(*rule._table())
    progress.report("finding the model's time scales")
    schedule = parallel.from_root(
        lambda: make_schedule(task.dynamics, request, None if rule is None else law_under(task.dynamics, table))
    )
    simulator = Simulator(task.dynamics, list(task.expect.values()), schedule, table)
    keys: dict[str, Any]
    if request.times is None:
        estimates, groups, keys = long_run(simulator, task.expect), ["expect", "rate"], {"min_density": 0.0}
    else:
        estimates, groups = snapshots(simulator, task.expect, request.times), ["expect"]
        keys = {"times": request.times.tolist()}
        if estimates.escaped:
            keys["message"] = f"{estimates.escaped:,} paths overflowed, and the figures are those of the rest."
    keys |= nested(estimates.values | {("start",): schedule.start, ("spread",): schedule.spread}, *groups)
    keys |= {name: getattr(schedule, name) for name in ("paths", "dt", "duration", "burn_in", "seed")}
    result = Simulation(
        **task.header(),
        **keys,
        stderr=nested(estimates.stderr, *groups),
        escaped=estimates.escaped,
        _arrays=estimates.arrays,
    )
    if estimates.unsettled:
        raise not_converged(result, estimates.unsettled)
    return result
