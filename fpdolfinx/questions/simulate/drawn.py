"""What a simulation draws once for each path."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fpdolfinx.errors import place
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.scope import evaluated
from fpdolfinx.model.starts import Starts
from fpdolfinx.montecarlo.population import Population, Sample, own_dynamics, sample_scores, with_own_values
from fpdolfinx.questions.task import Task


def population_of(
    task: Task, starts: Starts, recorded: Iterable[str], until: str | None
) -> tuple[Task, Population | None]:
    """The task of a typical path, and the population if paths differ."""
    draws = {**task.draws, **starts.draws}
    if not draws:
        return task, None
    scope = task._scope
    values = scope.path_values

    def bind(live: Expr) -> Expr:
        return with_own_values(evaluated(live, values), draws)

    rows = sample_scores(draws)
    typical = task.at_scores(rows[0]) if task.draws else task
    with place(task.model.name):
        dynamics = own_dynamics(task.model._symbolic, typical.dynamics, bind)
    samples = []
    for scores in rows:
        own = task.at_scores(scores).dynamics if task.draws else task.dynamics
        samples.append(Sample(own, np.clip(starts.at(scores)[0], own.low, own.high)))

    def bound(texts: Iterable[str]) -> tuple[Expr, ...]:
        return tuple(bind(scope.live(text, time=True, delays=True)) for text in texts)

    start = tuple(starts.entries) if starts.draws else ()
    of_the_start = tuple(key for key in draws if key not in task.draws)
    names = tuple(task.header()["drawn"] or ())
    population = Population(dynamics, bound(task.expect), start, draws, of_the_start, tuple(samples), names)
    return typical, replace(population, recorded=bound(recorded), until=bound([until or "0"])[0])
