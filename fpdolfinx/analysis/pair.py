"""Estimates an error by solving twice.

The error is the difference between two neighbouring degrees on one mesh, plus what the cut-off tails
could add. The cells' indicators set a floor, in case the two degrees agree by chance.
"""

from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.analysis.plan import GRAZING
from fpdolfinx.analysis.solution import Problem, Solution
from fpdolfinx.arrays import Array
from fpdolfinx.fem.space import Distributed, Space
from fpdolfinx.fem.system import Equation
from fpdolfinx.figures import difference
from fpdolfinx.meshing.mesh import Mesh

FLOOR = 0.01  # The share of the indicators' sum below which no difference is believed.
ROUNDING = 1e-10  # Both degrees can share rounding of nearly this size, so no error is claimed below it.


@dataclass(frozen=True)
class Pair:
    """The solution that is reported, and the one that checks it."""

    solution: Solution
    partner: Solution
    mesh_error: float
    worst: str
    equation: Equation

    @property
    def indicators(self) -> Array:
        found = self.solution.indicators if self.solution.degree > self.partner.degree else self.partner.indicators
        assert found is not None
        return found

    @property
    def tail(self) -> Array:
        """The tails that both degrees see, and so are not noise."""
        low, high = np.sort([self.solution.tail, self.partner.tail], axis=0)
        return np.where((low > 0.5 * high) | (low > 10 * self.mesh_error), low, 0.0)

    @property
    def error(self) -> float:
        own = self.solution
        return float(self.mesh_error + own.tail.sum() + own.error + own.loss + bool(own.hopeless) + ROUNDING)


def partner_degree(degree: int) -> int:
    """The degree below overstates the error of a low degree far too much, so there the one above is used."""
    return degree + 1 if degree <= 2 else degree - 1


def solve_pair(problem: Problem, mesh: Mesh, blunter: Mesh, equation: Equation, degree: int, tol: float) -> Pair:
    distributed, other = Distributed(mesh), partner_degree(degree)
    first = problem(Space(distributed, degree), equation, degree > other)
    if blunter is not mesh and other < degree:
        distributed = Distributed(blunter)
        assert first.indicators is not None
        # No cell resolves the point that paths graze. The blunter mesh measures its error.
        first.indicators[mesh.sizes < GRAZING / 10] = 0
    second = problem(Space(distributed, other), equation, degree < other)
    if first.complaint and min(first.loss, second.loss) > max(min(tol, 1e-3) / 4, 0.5 * first.loss, 0.5 * second.loss):
        raise first.complaint
    gap, worst = difference(first.figures, second.figures)
    pair = Pair(first, second, gap * (1.5 if other > degree else 1) + first.bias, worst, equation)
    return replace(pair, mesh_error=max(pair.mesh_error, FLOOR * pair.indicators.sum()))
