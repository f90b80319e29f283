"""The fit of durations, from the first look to the check of its numerical error."""

from contextlib import suppress
from functools import partial

import numpy as np

from fpdolfinx.errors import BadInput
from fpdolfinx.questions.fit.durations import interval
from fpdolfinx.questions.fit.durations.clock import LOWEST
from fpdolfinx.questions.fit.durations.experiment import Experiment
from fpdolfinx.questions.fit.durations.goodness import Comparison
from fpdolfinx.questions.fit.durations.likelihood import BEYOND, Likelihood
from fpdolfinx.questions.fit.durations.trials import Trials
from fpdolfinx.questions.fit.objective import Objective
from fpdolfinx.questions.fit.search import Search
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.questions.fit.unknowns import Unknowns
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import option
from typing import Any

# The differences of the descent, as a share of the box, and those of settling, in standard errors: for the method on
# an interval, which is smooth in the parameters, and for the adaptive one, which is not.
STEP, REACH = {True: 1e-6, False: 3e-3}, {True: 0.1, False: 0.5}
SETTLED = 0.2  # The share of the tolerance that the last step may take.
# The log-likelihood itself is held to the tolerance, or with many trials to this share of its own spread, which is
# about the root of their number.
OF_ITS_SPREAD = 0.02


def _likelihood(experiment: Experiment, trials: Trials, unknowns: Unknowns, horizon: float | None) -> Likelihood:
    """The quick method is chosen if it suits the model at points all through the box."""
    typical, longest, verdicts = float(np.median(trials.durations)), float(trials.durations.max()), []
    points = [unknowns.point_of(experiment.model), *(np.full(len(unknowns.names), share) for share in (0.23, 0.71))]
    for index, point in enumerate(points):
        with suppress(BadInput):
            setting = experiment.at(unknowns.named(point) | trials.setting(-(index % 2)))[0]
            verdicts.append(interval.suits(setting, BEYOND * longest, typical))
    return Likelihood(
        experiment, trials, unknowns, horizon or longest, typical, longest, any(verdicts) and all(verdicts)
    )


def fit_durations(
    experiment: Experiment, trials: Trials, horizon: float | None, search: Search, tol: float
) -> Estimate:
    likelihood = _likelihood(experiment, trials, search.unknowns, horizon)
    is_smooth = likelihood.on_an_interval

    def objective(level: int) -> Objective:
        return Objective(partial(likelihood.by_trial, level), is_a_likelihood=True)

    near, before = search.explore(objective(0), STEP[is_smooth])[0], None
    for level in range(likelihood.levels):
        with progress.within(f"accuracy {level + 1}"):
            # The last level's answer is tried at this one, which shows how far off that level was.
            drift = 0.0 if before is None else abs(objective(level).cost(objective(level).at([near.point])[0]) - before)
            earlier = near.best()
            near, left = search.settle(objective(level), near, REACH[is_smooth], SETTLED * tol)
        drift /= max(1, OF_ITS_SPREAD * len(trials.durations) ** 0.5)
        error = max(near.in_standard_errors(near.best() - earlier), drift, left) if level else np.inf
        before = objective(level).cost(near.terms)
        if error < tol:
            break
    point, advice = near.best() if left < tol else near.point, f"Try a larger {option('tol')}."
    terms = objective(level).at([point])[0]
    point, terms = (point, terms) if isinstance(terms, np.ndarray) else (near.point, near.terms)
    if impossible := int((terms < LOWEST + 1).sum()):
        error = max(error, 1.0)
        advice = (
            f"The model cannot give {impossible:,} of the trials, such as one of {trials.durations[terms.argmin()]:g}. "
            f"Allow for such with {option('lapse')}, widen the bounds, or leave them out with {option('rows')}."
        )
    search.report("comparing with the data")
    comparison = Comparison(likelihood, level - 1)
    keys: dict[str, Any] = {"log_likelihood": float(terms.sum())}
    keys["exits"] = experiment.exits if trials.is_by_exit else []
    with parallel.alone():
        arrays = comparison.for_the_picture(point)
    return Estimate(point, near, error, comparison.p_value(point, near), keys, arrays, advice)
