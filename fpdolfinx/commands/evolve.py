"""`evolve`."""

from collections.abc import Callable
from typing import Literal, Unpack

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.arrays import Array
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.starts import start_from
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.errors import BadInput
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Evolution, Steady
from fpdolfinx.scouting.travels import evolving_stages
from fpdolfinx.settings import Options, settings_from

MAX_STEPS = 1e8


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
    when = inputs.times("--times", times, most=inputs.MAX_SNAPSHOTS)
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
        outcome, arrays = evolve_in_stages(problem, task.partition(), stages, settings)
    keys = nested(
        outcome.solution.figures | {("times",): when, ("start",): first.centre, ("spread",): first.spread}, "expect"
    )
    return task.finish(Evolution, outcome, settings, arrays, **keys)
