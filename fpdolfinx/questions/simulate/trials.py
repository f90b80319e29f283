"""`simulate` with `trials`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind
from fpdolfinx.montecarlo.bias import with_small_bias
from fpdolfinx.montecarlo.paths import Simulator
from fpdolfinx.montecarlo.schedule import Request, Schedule
from fpdolfinx.montecarlo.trials import Experiment
from fpdolfinx.quantities import nested
from fpdolfinx.questions.passage.offset import MOST_DRAWS, RARE, Offset
from fpdolfinx.questions.passage.question import require_running
from fpdolfinx.questions.simulate.result import Simulation
from fpdolfinx.questions.task import Task
from fpdolfinx.wording import option

CHECKED_OFFSETS = 200_000  # An offset with too many draws for a grid is checked on a sample.


def _exits(task: Task, until: str | None) -> dict[int, str]:
    walls = task.dynamics.walls
    exits = {index: wall.name for index, wall in enumerate(walls) if wall.kind is Kind.ABSORB}
    if until is not None and "until" in exits.values():
        raise BadInput(f"boundary 'until': that name is kept for the probability of {option('until')}. Choose another.")
    if until is None and not exits:
        raise BadInput(
            f"{option('trials')}: nothing ends them. Give {option('until')}, or the model an absorbing side."
        )
    return exits if until is None else exits | {len(walls): "until"}


def _offset(task: Task, formula: Any) -> Expr:
    expr = task.per_path(option("offset"), 0 if formula is None else formula)
    if len(draws := draws_in(expr)) <= MOST_DRAWS:
        return Offset(expr).checked().expr
    random = np.random.default_rng(0)
    scores = {key: random.standard_normal(CHECKED_OFFSETS) for key in draws}
    values = ex.evaluate(expr, np.zeros((CHECKED_OFFSETS, 1)), 0.0, scores)
    if not np.isfinite(values).all() or (values < 0).mean() > RARE:
        raise BadInput(f"{option('offset')} is a time, but it is not always a finite number of 0 or more. Change it.")
    return expr


def run_trials(
    task: Task,
    request: Request,
    planner: Callable[[Request], Schedule],
    simulator: Callable[[Schedule], Simulator],
    until: str | None,
    offset: Any,
    horizon: float | None,
) -> Simulation:
    experiment = Experiment(simulator, _exits(task, until), _offset(task, offset), horizon)
    if not (request.spread.any() or request.drawn_start or task.draws or task.dynamics.has_drawn_jumps):
        condition = ex.ZERO if until is None else task.expression(option("until"), until, condition=True)
        require_running(task.dynamics, request.start, request.mode, condition, until)
    schedule = experiment.schedule(lambda time: planner(replace(request, times=np.array([time]), unit_of_time=time)))
    estimates = experiment.run(schedule)
    keys: dict[str, Any] = {}
    notes = []
    if request.dt is None:
        typical = float(estimates.values["mean_time",])
        unfinished = float(estimates.values["unfinished",])
        # The work of a shorter step goes by how long trials last, and not by how long they may.
        usual = replace(schedule, duration=min(typical + unfinished * schedule.duration, schedule.duration))
        limit = schedule.duration
        usual, estimates, bias, too_large = with_small_bias(
            lambda each: experiment.run(replace(each, duration=limit)), usual, request, estimates
        )
        schedule = replace(usual, duration=limit)
        keys["bias"] = nested(bias)
        notes.append(too_large)
    keys |= nested(estimates.values | {("start",): schedule.start, ("spread",): schedule.spread})
    stderr = nested(estimates.stderr)
    if keys["unfinished"] == 1:
        for figures in (keys, stderr, keys.get("bias", {})):
            figures.pop("mean_time", None)
            figures.pop("std_time", None)
    if keys["unfinished"] and horizon is None:
        notes.append(
            f"{round(keys['unfinished'] * schedule.paths):,} trials were given up at time {schedule.duration:g}, and "
            f"the mean and spread are those of the rest. Choose that time with {option('horizon')}."
        )
    if estimates.escaped:
        notes.append(f"{estimates.escaped:,} trials overflowed, and count as unfinished.")
    keys |= {name: getattr(schedule, name) for name in ("paths", "dt", "duration", "burn_in", "seed")}
    if offset is not None:
        keys["offset"] = experiment.offset.value if experiment.offset.op == "number" else str(offset)
    return Simulation(
        **task.header(),
        **keys,
        message=" ".join(notes).strip() or None,
        until=until,
        horizon=horizon,
        stderr=stderr,
        escaped=estimates.escaped,
        _spool=estimates.spool,
    )
