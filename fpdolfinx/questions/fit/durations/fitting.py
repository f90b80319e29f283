"""The fit of durations, from the first look to the check of its numerical error."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fpdolfinx.errors import BadInput, Error
from fpdolfinx.questions.fit.durations import interval
from fpdolfinx.questions.fit.durations.experiment import Experiment
from fpdolfinx.questions.fit.durations.goodness import Comparison
from fpdolfinx.questions.fit.durations.likelihood import BEYOND, Likelihood
from fpdolfinx.questions.fit.durations.passages import Adaptive, OnAnInterval
from fpdolfinx.questions.fit.durations.time_grid import LOWEST
from fpdolfinx.questions.fit.durations.trials import Trials
from fpdolfinx.questions.fit.objective import Objective, Quadratic, corrected
from fpdolfinx.questions.fit.search import Search
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.questions.fit.unknowns import Unknowns
from fpdolfinx.runtime import choices, parallel, progress
from fpdolfinx.wording import option

# The differences of the descent, as a share of the box, and those of settling, in standard errors: for the method on
# an interval, which is smooth in the parameters, and for the adaptive one, which is not.
STEP = {True: 1e-6, False: 3e-3}
REACH = {True: 0.1, False: 0.5}
SETTLED = 0.4  # The share of the tolerance that the last step may take.
GAIN = 3.0  # A level's error is at most the change from the last over this, as it has at least order 2.
# A search that ends in more doubt than this is run a level finer.
CAUTION = 1.0
RESOLVED = 0.06
SEARCH_LEVELS = 3
# The log-likelihood itself is held to the tolerance, or with many trials to this share of its own spread, which is
# about the root of their number.
OF_ITS_SPREAD = 0.02


def _likelihood(experiment: Experiment, trials: Trials, unknowns: Unknowns, horizon: float | None) -> Likelihood:
    """The quick method is chosen if it suits the model at points all through the box."""
    typical = float(np.median(trials.durations))
    longest = float(trials.durations.max())
    verdicts = []
    points = [unknowns.point_of(experiment.model), *(np.full(len(unknowns.names), share) for share in (0.23, 0.71))]
    for index, point in enumerate(points):
        with suppress(BadInput):
            setting = experiment.at(unknowns.named(point) | trials.setting(-(index % 2)))[0]
            verdicts.append(interval.suits(setting, BEYOND * longest, typical))
    passages = (OnAnInterval if any(verdicts) and all(verdicts) else Adaptive)(experiment, typical)
    choices.note(horizon=horizon or longest)
    return Likelihood(experiment, trials, unknowns, horizon or longest, typical, longest, passages)


def _objective(likelihood: Likelihood, level: int, caution: float = 0.0) -> Objective:
    return Objective(partial(likelihood.by_trial, level, caution=caution), is_a_likelihood=True)


def _explore(likelihood: Likelihood, search: Search) -> tuple[Quadratic, int]:
    """The best place, and the first level that resolves the passages there."""
    for level in range(SEARCH_LEVELS):
        near = search.explore(_objective(likelihood, level, CAUTION), STEP[likelihood.passages.is_smooth])[0]
        if likelihood.doubt(level, near.point) < RESOLVED:
            break
    return near, level


def _polish(likelihood: Likelihood, search: Search, tol: float) -> tuple[Quadratic, int, float]:
    """Settle at one level after another. Gives the last expansion, its level, and the error."""
    near, first = _explore(likelihood, search)
    is_smooth = likelihood.passages.is_smooth
    before = None
    first += is_smooth
    for level in range(first, likelihood.levels):
        objective = _objective(likelihood, level)
        earlier = near.best()
        with progress.within(f"accuracy {level + 1}"):
            if is_smooth and level > first:
                objective = corrected(_objective(likelihood, first), objective, near.point, STEP[is_smooth])
            # The last level's point is tried at this one, which shows how far off that level was.
            drift = np.inf if before is None else abs(objective.cost(objective.at([near.point])[0]) - before)
            near, left = search.settle(objective, near, REACH[is_smooth], SETTLED * tol)
        drift /= GAIN * max(1, OF_ITS_SPREAD * len(likelihood.trials.durations) ** 0.5)
        error = max(near.in_standard_errors(near.best() - earlier) / GAIN, drift, left)
        before = objective.cost(near.terms)
        if error < tol:
            break
    return near, level, error


def fit_durations(
    experiment: Experiment, trials: Trials, horizon: float | None, search: Search, tol: float
) -> Estimate:
    likelihood = _likelihood(experiment, trials, search.unknowns, horizon)
    near, level, error = _polish(likelihood, search, tol)
    objective = _objective(likelihood, level)
    advice = f"Try a larger {option('tol')}."
    point = near.best()
    terms = objective.at([near.best()])[0]
    if isinstance(terms, Error) or objective.cost(terms) > objective.cost(near.terms) + tol:
        point = near.point
        terms = near.terms
    if impossible := int((terms < LOWEST + 1).sum()):
        error = max(error, 1.0)
        advice = (
            f"The model cannot give {impossible:,} of the trials, such as one of {trials.durations[terms.argmin()]:g}. "
            f"Allow for such with {option('lapse')}, widen the bounds, or leave them out with {option('rows')}."
        )
    search.report("comparing with the data")
    comparison = Comparison(likelihood, max(level - 1, 0))
    keys: dict[str, Any] = {"log_likelihood": float(terms.sum())}
    keys["exits"] = experiment.exits if trials.is_by_exit else []
    with parallel.alone():
        arrays = comparison.for_the_picture(point)
    return Estimate(point, near, error, comparison.p_value(point, near), keys, arrays, advice)
