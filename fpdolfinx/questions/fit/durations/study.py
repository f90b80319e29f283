"""The options of a fit to durations."""

from functools import partial
from typing import Any

from fpdolfinx import inputs
from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.fit.durations.experiment import experiment_from
from fpdolfinx.questions.fit.durations.fitting import fit_durations
from fpdolfinx.questions.fit.durations.trials import RUNNING, trials_from
from fpdolfinx.questions.fit.study import Data, Study, read
from fpdolfinx.questions.task import Task
from fpdolfinx.wording import option


def study_of_durations(model: Model, data: Data, rows: str | None, method: str | None, given: dict[str, Any]) -> Study:
    """`given` holds the options that are for durations."""
    if method == "simulate":
        raise BadInput(
            f"{option('durations')} needs the density's flux, so it cannot take {option('method', 'simulate')}."
        )
    Task(Use.DURATIONS, model)
    horizon = None if given["horizon"] is None else inputs.positive(option("horizon"), given["horizon"])
    passage = (given[name] for name in ("start", "spread", "start_mode", "until", "offset", "lapse"))
    experiment = experiment_from(model, *passage)
    column = str(given["durations"])
    exits = None if given["exits"] is None else str(given["exits"])
    trials, left_out = read(
        data,
        [column, exits],
        rows,
        lambda tables: trials_from([each for _, each in tables], data, column, exits, given["codes"], experiment.exits),
    )
    keys = {"method": "density", "observations": len(trials.durations), "left_out": left_out, "durations": column}
    keys["conditions"] = trials.varied
    keys["unfinished"] = int((trials.exit == RUNNING).sum())
    estimate = partial(fit_durations, experiment, trials, horizon)
    return Study(estimate, experiment.scope, keys, {}, trials.hint(model))
