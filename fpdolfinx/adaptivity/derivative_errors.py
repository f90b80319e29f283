"""How far apart the derivatives of two solutions are."""

from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.quantities import difference


def may_stay_unsettled(solution: Solution) -> tuple[str, ...]:
    """The groups of figures whose derivatives need not settle, as they are at times that the solver has chosen.

    A parameter may move a step in such a curve across one of those times.
    """
    return "cycle", *(solution.extras.groups if solution.extras else ())


def derivative_gaps(solution: Solution, other: Solution) -> tuple[float, float]:
    """The largest difference among the derivatives that must settle, and among the rest."""
    if solution.derivatives is None or other.derivatives is None:
        return 0.0, 0.0
    figures = solution.derivatives.figures
    loose = {key: each for key, each in figures.items() if key[1] in may_stay_unsettled(solution)}
    needed = {key: each for key, each in figures.items() if key not in loose}
    return difference(needed, other.derivatives.figures)[0], difference(loose, other.derivatives.figures)[0]
