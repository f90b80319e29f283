"""`evolve` and `passage`."""

from collections.abc import Callable
from typing import Literal, Unpack

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.arrays import Array
from fpdolfinx.commands.starts import start_from
from fpdolfinx.commands.task import Expect, Task, solving
from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.figures import nested
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.model import expression as ex
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Evolution, Passage, Steady
from fpdolfinx.scouting.travels import evolving_stages, passage_terrain
from fpdolfinx.settings import Options, settings_from

MAX_SNAPSHOTS = 2000
MAX_STEPS = 1e8


def _times(values: inputs.Numbers) -> Array:
    if len(found := inputs.times("--times", values)) > MAX_SNAPSHOTS:
        raise BadInput(f"--times has {len(found):,} values; the limit is {MAX_SNAPSHOTS:,}.")
    return found


def _euler_step(scheme: str, dt: float | None, end: float) -> float | None:
    if (inputs.choice("--scheme", scheme, "krylov", "euler") == "euler") != (dt is not None):
        raise BadInput("--scheme euler needs --dt, and no other scheme takes it: the default chooses its own steps.")
    step = None if dt is None else inputs.positive("--dt", dt)
    if step and end / step > MAX_STEPS:
        raise BadInput(
            f"--dt {step:g} would take {end / step:.0e} steps; the limit is {MAX_STEPS:.0e}. Leave out --scheme euler."
        )
    return step


def evolve(
    model: ModelLike,
    *,
    times: inputs.Numbers,
    start: inputs.Numbers | Callable[[Array], Array] | Steady | Evolution | None = None,
    spread: inputs.Numbers | None = None,
    scheme: Literal["krylov", "euler"] = "krylov",
    dt: float | None = None,
    expect: Expect = (),
    **options: Unpack[Options],
) -> Evolution:
    """The density at increasing times, to a tolerance of 1e-3.

    `start` is the mean of a Gaussian with standard deviations `spread`; or a function that takes rows of
    coordinates and gives a density up to a factor; or an earlier result. The scheme "euler" iterates the
    paper's Ψ with the step `dt`.
    """
    settings, task = settings_from(options, 1e-3), Task("evolve", model, expect, takes=("absorption",))
    when = _times(times)
    step = _euler_step(scheme, dt, when[-1])
    first = start_from(task, start, spread, when[-1])
    progress.report("finding where the density goes")
    whole = settings.fixed or step is not None
    stages = parallel.from_root(
        lambda: evolving_stages(task.dynamics, first.sample, when[-1], settings.box_tol, whole=whole)
    )
    with solving():
        from fpdolfinx.analysis.evolution import EvolutionProblem
        from fpdolfinx.analysis.stages import evolve_in_stages

        problem = EvolutionProblem(first.density, when, task.expect, settings.aim, step)
        outcome, arrays = evolve_in_stages(
            problem, Partition(task.dynamics, tuple(task.expect.values())), stages, settings
        )
    keys = nested(
        outcome.solution.figures | {("times",): when, ("start",): first.centre, ("spread",): first.spread}, "expect"
    )
    return task.finish(Evolution, outcome, settings, arrays, **keys)


def passage(
    model: ModelLike,
    *,
    start: inputs.Numbers | None = None,
    until: str | None = None,
    times: inputs.Numbers | None = None,
    **options: Unpack[Options],
) -> Passage:
    """The time from `start` to an absorbing side or the condition `until`, to a tolerance of 1e-3."""
    settings, task = settings_from(options, 1e-3), Task("passage", model, takes=("absorption",))
    dynamics, point = task.dynamics, task.start(start)
    condition = ex.ZERO if until is None else task.expression("--until", until, condition=True)
    if condition == ex.ZERO and not dynamics.walls_of("absorb"):
        raise BadInput(
            'nothing ends the paths. Give a condition that can hold, as in --until "x > 1", '
            "or an absorbing [[boundary]]."
        )
    if until is not None and any(wall.name == "until" for wall in dynamics.walls_of("absorb")):
        raise BadInput("boundary 'until': that name is kept for the probability of --until. Choose another.")
    drift, noise = dynamics.coefficients(point[None])
    leaves = [
        w
        for w in dynamics.walls_of("absorb")
        if point[w.axis] == w.position and (noise[0, w.axis].any() or w.outward * drift[0, w.axis] > 0)
    ]
    if leaves or ex.evaluate(condition, point + np.abs(point) * 1e-12 * np.array([[0], [1], [-1]])).any():
        what = f"on the absorbing side '{leaves[0].name}'" if leaves else f"where '{shorten(until)}' holds"
        raise BadInput(f"--start: {dynamics.describe(point)} is already {what}. Start further in.")
    when = None if times is None else _times(times)
    progress.report("finding where paths go")
    terrain = parallel.from_root(lambda: passage_terrain(dynamics, point, condition, settings.box_tol))
    with solving():
        from fpdolfinx.analysis.fixed import solve
        from fpdolfinx.analysis.passage import PassageProblem

        problem = PassageProblem(point, when, settings.aim)
        outcome = solve(problem, Partition(dynamics, until=condition), terrain, settings)
    solution = outcome.solution
    keys = nested(solution.figures | {("times",): problem.times, ("start",): point})
    arrays = solution.kept("visits", others=("time",))
    return task.finish(Passage, outcome, settings, arrays, until=until, **keys)
