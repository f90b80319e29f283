"""`stationary` and `spectrum`."""

import dataclasses
from typing import Unpack

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.commands.task import Expect, Task, solving
from fpdolfinx.figures import nested
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Spectrum, Stationary
from fpdolfinx.scouting.settling import stationary_terrain
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Options, Settings, settings_from


def scout(task: Task, settings: Settings) -> Terrain:
    progress.report("finding the density's scale")
    return parallel.from_root(lambda: stationary_terrain(task.dynamics, settings.box_tol))


def stationary(
    model: ModelLike, *, expect: Expect = (), verify: bool = False, **options: Unpack[Options]
) -> Stationary:
    """The stationary density and its statistics, to a tolerance of 1e-4 unless `tol` is given.

    `expect` names expressions to average too. With `verify` the model is also simulated, as a check.
    """
    settings, task = settings_from(options, 1e-4), Task("stationary", model, expect)
    terrain = scout(task, settings)
    with solving():
        from fpdolfinx.analysis.fixed import solve
        from fpdolfinx.analysis.stationary import StationaryProblem

        outcome = solve(
            StationaryProblem(task.expect), Partition(task.dynamics, tuple(task.expect.values())), terrain, settings
        )
    arrays, keys = outcome.solution.kept("density"), nested(outcome.solution.figures, "expect", "rate")
    if verify:
        from fpdolfinx.commands.verify import cross_check

        keys |= cross_check(task, outcome.solution.figures, min(outcome.error, settings.limit))
    return task.finish(Stationary, outcome, settings, arrays, **keys)


def spectrum(
    model: ModelLike,
    *,
    of: str | None = None,
    frequencies: inputs.Numbers | None = None,
    lags: inputs.Numbers | None = None,
    expect: Expect = (),
    **options: Unpack[Options],
) -> Spectrum:
    """The one-sided power spectral density and the autocorrelation of an expression, to a tolerance of 1e-3.

    `of` is the first coordinate unless given. Frequencies and lags that are left out are chosen to suit the model.
    """
    settings, task = settings_from(options, 1e-3), Task("spectrum", model, expect)
    text = task.dynamics.state[0] if of is None else str(of)
    variable = task.expression("--of", text)
    asked = [
        None if values is None else inputs.not_negative(name, values)
        for name, values in (("--frequencies", frequencies), ("--lags", lags))
    ]
    settings = dataclasses.replace(settings, caution=100)
    terrain = scout(task, settings)
    with solving():
        from fpdolfinx.analysis.fixed import solve
        from fpdolfinx.analysis.spectrum import SpectrumProblem

        problem = SpectrumProblem(text, variable, task.expect, asked[0], asked[1], settings.aim)
        outcome = solve(problem, Partition(task.dynamics, (variable, *task.expect.values())), terrain, settings)
    arrays, keys = outcome.solution.kept("density"), nested(outcome.solution.figures, "expect", "rate")
    keys |= nested({("frequency",): problem.frequencies, ("lag",): problem.lags})
    return task.finish(Spectrum, outcome, settings, arrays, of=text, **keys)
