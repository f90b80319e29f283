"""`spectrum`."""

import dataclasses
from typing import Unpack

from fpdolfinx import inputs
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.stationary import scout
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Spectrum
from fpdolfinx.settings import Options, settings_from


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
        from fpdolfinx.analysis.solve import solve
        from fpdolfinx.analysis.spectrum import SpectrumProblem

        problem = SpectrumProblem(text, variable, task.expect, asked[0], asked[1], settings.aim)
        outcome = solve(problem, task.partition(variable), terrain, settings)
    arrays, keys = outcome.solution.kept("density"), nested(outcome.solution.figures, "expect", "rate")
    keys |= nested({("frequency",): problem.frequencies, ("lag",): problem.lags})
    return task.finish(Spectrum, outcome, settings, arrays, of=text, **keys)
