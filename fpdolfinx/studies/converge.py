"""`converge`: the stationary figures on a mesh and its uniform refinements."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.stationary import scout
from fpdolfinx.commands.task import Expect, Task, not_converged
from fpdolfinx.figures import Figures, difference, nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Convergence
from fpdolfinx.settings import Options, Settings, settings_from

NOISE = 1e-11  # A relative change below this is rounding.


class Trend(NamedTuple):
    order: float | None
    limit: float
    asymptotic: bool


def _since(moment: float) -> float:
    return time.perf_counter() - moment


def trend(values: list[float], degree: int) -> Trend:
    """The observed order in the cell size, and Richardson's limit, from the last levels that still change.

    They are asymptotic if the order agrees with that of the levels before, or with twice the degree.
    """
    changes = np.diff(values)
    moving = np.abs(changes) > NOISE * abs(values[-1])
    if not moving[-1]:
        changes = changes[: moving.argmin()]
    if len(changes) < 2:
        return Trend(None, values[-1], not moving[-1])
    ratios = changes[:-1] / changes[1:]
    orders = np.log2(np.abs(ratios))
    expected = [2 * degree, *orders[-2:-1]]
    steady = bool(ratios[-1] > 1.2 and any(abs(orders[-1] - each) < 0.15 * each + 0.1 for each in expected))
    limit = values[-1] + (changes[-1] / (ratios[-1] - 1) if ratios[-1] > 1.5 and moving[-1] else 0.0)
    return Trend(float(orders[-1]), float(limit), steady or not moving[-1])


def converge(
    model: ModelLike, *, levels: int | None = None, expect: Expect = (), **options: Unpack[Options]
) -> Convergence:
    """A refinement study: by default 4 levels at degree 2, or 3 on the paper's grid. Each halves the cell size.

    A level's error is its distance from an adaptive solution, plus that solution's own error.
    """
    options["refine"] = options.get("refine") or 0
    settings, task = settings_from(options, 1e-4), Task("converge", model, expect)
    settings = replace(settings, degree=settings.degree or (1 if settings.paper_grid else 2))
    count = (3 if settings.paper_grid else 4) if levels is None else inputs.whole("--levels", levels, 2, 40)
    terrain, degree = scout(task, settings), settings.chosen_degree
    with solving():
        from fpdolfinx.analysis.adapt import adapt
        from fpdolfinx.analysis.family import Family
        from fpdolfinx.analysis.stationary import StationaryProblem
        from fpdolfinx.fem.space import Distributed, Space

        partition, problem = task.partition(), StationaryProblem(task.expect)
        family = Family(partition, terrain, settings)
        found: list[tuple[Figures, int, float]] = []
        family.require_room(count - 1, degree)
        for level in (0, *range(count)):  # The first solve also loads the forms, and is not timed.
            progress.report(f"level {level + 1} of {count}")
            started = time.perf_counter()
            solution = problem(Space(Distributed(family.mesh(level)), degree), family.equation, False)
            found[level:] = [(solution.figures, solution.dofs, parallel.from_root(partial(_since, started)))]
        aim = float(np.clip(difference(found[-1][0], found[-2][0])[0] / 4**degree / 10, 1e-9, 1e-4))
        with progress.within("finding a reference for the error"):
            reference = adapt(problem, partition, terrain, Settings(aim, aim, settings.interface, max_dofs=100_000))
    rows = [
        {
            "dofs": dofs,
            "std": nested(figures)["std"],
            "error": difference(reference.solution.figures, figures)[0] + reference.error,
            "seconds": seconds,
        }
        for figures, dofs, seconds in found
    ]
    trends = {name: trend([row["std"][name] for row in rows], degree) for name in task.dynamics.state}
    early = [name for name, each in trends.items() if not each.asymptotic]
    note = (
        f"The levels are not yet in the asymptotic range for {' and '.join(early)}, "
        "so the order and the extrapolation are rough. Add --levels."
    )
    result = Convergence(
        **task.header(),
        message=note if early else None,
        degree=degree,
        dofs=rows[-1]["dofs"],
        error=rows[-1]["error"],
        levels=rows,
        order={name: each.order for name, each in trends.items()},
        extrapolated={name: each.limit for name, each in trends.items()},
        asymptotic=not early,
    )
    if result.error > settings.limit:
        missed = f"the finest level's error is {result.error:.1e}, which is past {settings.limit:g}."
        raise not_converged(result, f"{missed} Add --levels, or raise --degree.")
    return result
