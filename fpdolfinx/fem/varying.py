"""The equation M(t) dρ/dt = -K(t) ρ of a model that varies in time, on one mesh at one degree.

Densities are held on the copies, as the unknowns themselves may change with the conditions on the curves.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.interpolation import interpolation
from fpdolfinx.fem.operator import Equation, Exit, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.stabilisation import Safeguards, safeguards_for
from fpdolfinx.linalg.distributed import Owner, multiply
from fpdolfinx.linalg.drifting import DriftingSolver
from fpdolfinx.linalg.stepping import Course, Stage
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import breaks, knots

LINEAR = 1e-8  # A sum stands in for K if it is this close to it, at times that it was not made from.
SOLVES = 1e-2  # The share of a step's tolerance that each of its linear solves may take.
# The tolerances of one step, over that of the run: for the solve that is reported, and for its check. They differ, so
# that the gap between the two shows the error of time stepping too. Each new mesh tightens both.
FINE, CRUDE, TIGHTER, TIGHTEST = 0.04, 0.25, 0.3, 1e-4

type Reading = tuple[str, int]
"""("exit", a tag), ("rate", a jump's index) or ("current", an axis)."""


def step_tolerance(tol: float, earlier: Mapping[str, Array] | None, *, is_fine: bool) -> tuple[float, dict[str, float]]:
    """The tolerance of a step, and what a solution must keep for the next one to find its own."""
    share = max(float(earlier["step_share"]) * (TIGHTER if is_fine else 1), TIGHTEST) if earlier else 1.0
    return tol * share * (FINE if is_fine else CRUDE), {"step_share": share}


def course_of(equation: Equation, begin: float, stops: Array, observed: Iterable[Expr] = ()) -> Course:
    """Steps follow the model's forcing, and that of any expressions which are averaged over time."""
    expressions, end = [*equation.partition.dynamics.expressions, *observed], float(stops[-1])
    marks = knots(expressions, end)
    return Course(begin, stops, breaks(expressions, end), np.union1d(marks[marks > begin], [begin, end]))


def _readings(operator: Operator) -> dict[Reading, Exit]:
    groups = {"exit": operator.exits, "rate": dict(enumerate(operator.firings)), "current": operator.currents}
    return {(name, key): each for name, group in groups.items() for key, each in group.items()}


def _same_glue(first: Operator, second: Operator) -> bool:
    a, b = first.glue, second.glue
    if not (np.array_equal(a.kept, b.kept) and first.exits.keys() == second.exits.keys()):
        return False
    return bool(abs(a.G - b.G).max() < LINEAR and abs(a.T - b.T).max() < LINEAR)


class Varying(Owner):
    """K(t) is a short sum of matrices that are assembled once, or failing that is assembled at each time.

    `operator` is that of one time, for whatever does not vary.
    """

    def __init__(self, space: Space, equation: Equation, course: Course, tol: float) -> None:
        """`tol` is that of one time step."""
        super().__init__()
        self.space, self.equation, self.course, self.solve_tol = space, equation, course, SOLVES * tol
        self._spread_out = course.begin + (course.knots[-1] - course.begin) * (np.arange(7) + 0.382) / 7
        self._far = 1 + length(space.xi) ** 2  # A spread weighs an error by the square of its distance.
        self._sum = interpolation(equation.partition.dynamics, space.mesh, course.knots)
        times = self._sum.times if self._sum else self._spread_out[:1]
        self._parts = [self.own(self._assembled(time)) for time in times]
        self.operator = self._parts[0]
        if not (self._sum and self._is_linear()):
            self._sum, self._parts = None, self._parts[:1]
        self._passing, self._time = Owner(), np.nan
        self.own(self._passing)
        self._adopt(self._parts, self)

    @cached_property
    def _safeguards(self) -> Safeguards:
        """Those that the flow needs on average, and the same at all times."""
        space, found = self.space, []
        for time in self._spread_out:
            drift, diffusion, divergence = Coefficients(space.mesh, self.equation.partition, time)(
                space.points, space.mine
            )
            found.append(safeguards_for(space, self.equation.box, np.nan_to_num(drift - divergence), diffusion))
        return Safeguards(*(np.mean(each, axis=0) for each in zip(*found, strict=True)))

    def _assembled(self, time: float) -> Operator:
        return Operator(self.space, self.equation, time=float(time), safeguards=self._safeguards)

    def _is_linear(self) -> bool:
        """Whether the sum is K. It is not if the conditions on a curve change, or the flow through one turns round."""
        assert self._sum is not None
        first, vector = self.operator, np.random.default_rng(0).standard_normal(self.operator.size)
        if not all(_same_glue(first, part) for part in self._parts[1:]):
            return False
        products = np.array([multiply(part.K, vector) for part in self._parts])
        is_delicate = first.borders.outflow.any() or (first.borders.conductance != 1).any()
        for time in self._spread_out if is_delicate else self._spread_out[3:4]:
            with self._assembled(time) as other:
                weights = self._sum.weights(time)
                if not _same_glue(first, other):
                    return False
                missed = np.abs(weights @ products - multiply(other.K, vector)).sum()
                if missed > LINEAR * np.abs(weights[:, None] * products).sum():
                    return False
        return True

    def _adopt(self, parts: list[Operator], owner: Owner) -> None:
        self._parts, first = parts, parts[0]
        is_narrow = self.space.mesh.dimension == 1 or self._sum is None
        self._solver = owner.own(DriftingSolver(first.M, [part.K for part in parts], is_narrow=is_narrow))
        self._gather = first.glue.T.T.tocsr()
        self.__dict__.pop("_gauges", None)

    def _weights(self, time: float) -> Array:
        if self._sum:
            return self._sum.weights(time)
        if time != self._time:
            self._passing.destroy()
            self._adopt([self._passing.own(self._assembled(time))], self._passing)
            self._time = time
        return np.ones(1)

    def advance(self, time: float, span: float, known: Array, guess: Array) -> Array:
        weights, own = self._weights(time), self._parts[0]
        loads = self.space.load(self.space.sample(known))
        unknowns = self._solver.solve(span, weights, self._gather @ loads, guess[own.glue.kept], self.solve_tol)
        if own.conserves:  # An iterative solve gains or loses a trace of probability.
            shape = np.abs(unknowns)
            unknowns += (loads.sum() - own.mass @ unknowns) / (own.mass @ shape + TINY) * shape
        return np.asarray(own.glue.G @ unknowns)

    def size_of(self, vector: Array) -> float:
        return self.space.integral(np.abs(self.space.sample(vector)) * self._far)

    def start(self, loads: Array) -> Array:
        """The density with these integrals against the copies' functions."""
        self._weights(self.course.begin + 1e-9 * (self.course.knots[1] - self.course.begin))
        own = self._parts[0]
        return np.asarray(own.glue.G @ own.project(self._gather @ loads))

    @cached_property
    def _gauges(self) -> tuple[list[Reading], Array, Array]:
        found, space = [_readings(part) for part in self._parts], self.space
        fluxes = np.array([[part[key].flux for key in found[0]] for part in found]).reshape(
            len(found), -1, self._parts[0].size
        )
        held = np.array([space.load(space.sample(each.lifted)) for each in found[0].values()]).reshape(-1, space.size)
        return list(found[0]), fluxes, held

    def readings(self, stage: Stage) -> dict[Reading, float]:
        """The probability per unit time through each exit and jump, and the currents.

        The flux through a side where ρ is 0 is what the equation leaves over there, less what piles up beside it.
        """
        if not _readings(self._parts[0]):
            return {}
        weights = self._weights(stage.time)
        keys, fluxes, held = self._gauges
        values = weights @ (fluxes @ stage.vector[self._parts[0].glue.kept]) - held @ stage.slope
        return dict(zip(keys, values.tolist(), strict=True))

    def averaged(self) -> Operator:
        """An operator with K averaged over time, or failing that with K at one time. The caller destroys it."""
        mean = self._assembled(self._spread_out[0])
        if self._sum:
            marks = self.course.knots
            times = (marks[:-1, None] + np.diff(marks)[:, None] * np.array([0.2113, 0.7887])).ravel()  # Gauss's rule.
            weights = np.average(
                [self._sum.weights(time) for time in times], axis=0, weights=np.repeat(np.diff(marks), 2)
            )
            mean.K.zeroEntries()
            for weight, part in zip(weights, self._parts, strict=True):
                mean.K.axpy(weight, part.K)
        return mean
