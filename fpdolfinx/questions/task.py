"""What every command does first and last: check the model and the options, and build the result."""

import copy
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import FOR_DERIVATIVES, Settings
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NotConverged, place
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.model import expression as ex
from fpdolfinx.model.binding import mode_of
from fpdolfinx.model.chart import Chart
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.faults import refuse_poles, survey
from fpdolfinx.model.files import ModelLike, as_model
from fpdolfinx.model.ito import in_chart, with_fixed_sides
from fpdolfinx.model.timeline import early_edges, epochs
from fpdolfinx.model.timing import first_that_does_not_repeat, has_moving_curve, meeting_time, require_period
from fpdolfinx.output.on_mesh import FiniteElementResult
from fpdolfinx.output.result import Result
from fpdolfinx.pilot.ends import choose_stretches
from fpdolfinx.quantities import WORST
from fpdolfinx.questions.features import IN_TIME, LONG_RUN, Use, require_taken
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option, shorten

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome

USEFUL = 0.1  # A larger tolerance than this is not worth suggesting.

type Expect = str | Iterable[str]


class Task:
    """A model that a command can take, with the expressions that the options name.

    `dynamics` and the expressions are in the solver's coordinates, and `original` is in the model's own.
    """

    def __init__(self, use: Use, model: ModelLike, expect: Expect = ()) -> None:
        self.command = use.command
        self.started = time.perf_counter()
        self.model = as_model(model)
        self._scope = self.model._scope()
        self._is_in_time = use in IN_TIME
        self._chart: Chart | None = None
        self.dynamics = self.model._dynamics if self._is_in_time else self.model._dynamics.in_the_long_run()
        self.original = self.dynamics
        self.expect = self.expressions("expect", expect)
        with place(self.model.name):
            require_taken(use, self.dynamics)
            self._require_timing(use)
            survey(self.dynamics)

    def value_of(self, parameter: str) -> float:
        return self._scope.values[parameter]

    def varied(self, parameter: str, value: float) -> "Task":
        """The task with a parameter slightly changed, and not checked again. Any coordinates that it has are kept."""
        task = copy.copy(self)
        task._scope = self._scope.changed({parameter: value})
        dynamics = self.model._symbolic.at(task._scope.values)
        task.dynamics = task.original = dynamics if self._is_in_time else dynamics.in_the_long_run()
        task.expect = {text: task._scope.expression(text, time=True) for text in self.expect}
        task._chart = self.dynamics.chart
        return task

    def _require_timing(self, use: Use) -> None:
        dynamics = self.dynamics
        timed = {text: expr for text, expr in self.expect.items() if ex.varies(expr)}
        if timed and use not in (*IN_TIME, Use.EULER):
            if not (dynamics.period and use in LONG_RUN):
                raise BadInput(
                    f"{option('expect')} '{shorten(next(iter(timed)))}' uses t. "
                    "In the long run that needs a `period`, and `stationary`."
                )
            if first_that_does_not_repeat(dynamics, list(timed.values())) is not None:
                raise BadInput(
                    f"{option('expect')}: an expression with t does not repeat with the model's `period`. Change it."
                )
        if dynamics.varies and dynamics.period:
            require_period(dynamics)
            if use in LONG_RUN:
                self.require_apart(dynamics.period)

    def require_still(self, label: str, expr: Expr) -> None:
        """Refuse an option's curve that no mesh can follow. The expression is in the model's own coordinates."""
        moving = with_fixed_sides(self.original)
        end = meeting_time(self.original) * (1 - 1e-6)
        if moving.chart.motions and has_moving_curve(moving, [moving.chart.rewritten(expr)], end):
            raise BadInput(
                f"{label} does not keep its place between the moving sides, so no mesh can follow both. "
                "Make it a side of the [domain], or use `simulate`."
            )

    def require_apart(self, end: float) -> None:
        """Refuse a time by which two sides have met."""
        if (meeting := meeting_time(self.original)) <= end * (1 + 1e-12):
            raise BadInput(
                f"two sides of the [domain] meet at t = {meeting:.6g}, and leave no room for paths. "
                "Ask for earlier times, or use `passage`."
            )

    @property
    def period(self) -> float | None:
        """The model's period, if anything varies with it."""
        return self.dynamics.period if self.dynamics.varies or any(map(ex.varies, self.expect.values())) else None

    def expression(self, label: str, text: object, *, condition: bool = False) -> Expr:
        with place(f"{label} '{shorten(text)}'"):
            expr = self._scope.expression(text, condition=condition, time=True)
        refuse_poles(self.original, f"{label} '{shorten(text)}'", expr)
        if ex.varies(expr) and not label.startswith(option("expect")):
            raise BadInput(f"{label} '{shorten(text)}' uses t, which only the model and {option('expect')} may do.")
        return self.dynamics.chart.rewritten(expr)

    def expressions(self, keyword: str, given: Expect, *, condition: bool = False) -> dict[str, Expr]:
        """Those of an option that may be repeated, keyed as typed."""
        texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        return {str(text): self.expression(option(keyword), text, condition=condition) for text in texts}

    def vector(self, label: str, values: Any, *, one_for_all: bool = False) -> Array:
        found = inputs.numbers(label, values)
        state = self.dynamics.state
        if len(found) != len(state) and not (one_for_all and len(found) == 1):
            raise BadInput(f"{label} needs one number for each of {', '.join(state)}, but has {len(found)}.")
        return np.array(np.broadcast_to(found, len(state)))

    def start(self, values: Any) -> Array:
        """A point of the domain: the given one, or else the one nearest the origin."""
        low = self.original.low
        high = self.original.high
        if values is None:
            return (
                self.dynamics.chart.to_model(self.dynamics.home)
                if self.dynamics.chart.stretches
                else self.original.home
            )
        point = self.original.wrapped(self.vector(option("start"), values))
        if (outside := (point < low) | (point > high)).any():
            axis = int(outside.argmax())
            raise BadInput(
                f"{option('start')} is outside the domain: keep {self.dynamics.state[axis]} within [{low[axis]:g}, "
                f"{high[axis]:g}]."
            )
        return point

    def mode(self, name: str | None) -> int:
        """The index of the mode to start in."""
        with place(option("start_mode")):
            return 0 if name is None else mode_of(self.model, name)

    def placed(self, point: Array) -> Array:
        """A start in the solver's coordinates."""
        inner = self.dynamics.chart.to_solver(point)
        (low, high) = self.dynamics.reach.T
        if self.dynamics.chart.stretches and not ((inner >= low - 1e-12) & (inner <= high + 1e-12)).all():
            raise BadInput(
                f"{option('start')}: {self.original.describe(point)} is on a wall that paths cannot leave. "
                "Start further in."
            )
        return np.asarray(np.clip(inner, low, high))

    def solved(self, settings: Settings | None, dynamics: Dynamics | None = None, start: Array | None = None) -> "Task":
        """The task in the coordinates that suit the solver. A mesh that is fixed stays in the model's own."""
        task = copy.copy(self)
        task.original = dynamics or self.dynamics
        task.dynamics = with_fixed_sides(task.original)
        if not (task.dynamics.chart.motions or (settings and settings.fixed)):
            known = self._chart
            chart = choose_stretches(task.original, start) if known is None else known.within(task.original.bounds)
            task.dynamics = in_chart(task.original, chart)
        task.expect = {text: task.dynamics.chart.rewritten(expr) for text, expr in self.expect.items()}
        return task

    def partition(self, *observed: Expr, until: Expr = ex.ZERO, end: float | None = None) -> Partition:
        """The model's pieces up to a time. They follow the kinks of these expressions and of those to be averaged."""
        observed = (*observed, *self.expect.values())
        expressions = [*self.dynamics.expressions, *observed]
        if not (self.dynamics.varies or any(map(ex.varies, observed))):
            return Partition(self.dynamics, observed, until)
        end = end or self.dynamics.period or 1.0
        edges = early_edges(self.dynamics, end, observed)
        meeting = meeting_time(self.original) * (1 - 1e-9)
        times = epochs([edge for edge in edges if edge.time < meeting], expressions, min(end, meeting))
        return Partition(self.dynamics, observed, until, times, tuple(edges))

    def header(self) -> dict[str, Any]:
        """The keys that every result has."""
        values = self.model._values | self._scope.in_effect()
        parameters = {name: values[name] for name in self.model.parameters if name in values}
        seconds = round(time.perf_counter() - self.started, 4)
        return {
            "command": self.command,
            "model": self.model.name,
            "parameters": parameters,
            "seconds": seconds,
            "_model": self.model,
            "_comm": parallel.chosen_communicator(),
        }

    def finish[R: FiniteElementResult](
        self, kind: type[R], outcome: "Outcome", settings: Settings, arrays: dict[str, Any], **keys: Any
    ) -> R:
        """The result of a finite element run. Raises NotConverged, with it, if the error is past the limit."""
        solution = outcome.solution
        error = min(float(np.nan_to_num(outcome.error, nan=WORST)), WORST)
        for group in ("expect", "current"):  # Tables need these to know which digits to print.
            scales = [figure.error_scale for key, figure in solution.figures.items() if key[0] == group]
            arrays = arrays | {f"{group}_scales": np.array(scales)}
        arrays |= {f"doubt/{name}": doubt for name, doubt in outcome.doubts.items() if name in arrays}
        if unsettled := outcome.unsettled | keys.get("unsettled", {}):
            names = {"sensitivity": "the derivatives at times that the solver has chosen"}
            groups = " and ".join(names.get(group, f"`{group}`") for group in unsettled)
            keys["unsettled"] = unsettled
            keys["message"] = (
                f"The error leaves out {groups}, which did not settle and may be off by "
                f"{max(unsettled.values()):.1g}. The curves may have a step or a spike."
            )
        result = kind(
            **self.header(), dofs=solution.dofs, error=error, _arrays=arrays, _neighbour=outcome.neighbour, **keys
        )
        if error > settings.limit:
            worst = f" The figure that does not settle is {outcome.worst}." if outcome.worst else ""
            missed = f"the estimated error is {error:.1e}, which is past the tolerance of {settings.limit:g}."
            within = f" With {option('tol', _rounded_up(error))} it counts as converged." if error < USEFUL else ""
            raise not_converged(result, f"{missed}{worst} {outcome.advice}{within}".strip())
        if settings.density_tol and outcome.density_error > settings.density_tol:
            missed = f"the density's error is about {outcome.density_error:.1e}, past {option('density_tol')}."
            raise not_converged(result, f"{missed} {outcome.advice}")
        if (of_derivatives := keys.get("sensitivity_error", 0)) > FOR_DERIVATIVES * settings.limit:
            missed = (
                f"the figures have converged, but the error of their derivatives is about {of_derivatives:.1e}, which "
                f"is past {FOR_DERIVATIVES:g} times the tolerance."
            )
            raise not_converged(result, f"{missed} {outcome.advice}".strip())
        return result


def _rounded_up(error: float) -> float:
    """A tolerance with one digit, and some room above an error."""
    return float(f"{1.6 * error:.0e}")


def not_converged(result: Result, message: str) -> NotConverged:
    """The error for a run that has missed its mark. It carries the result, which says so too."""
    return NotConverged(message, replace(result, status=NotConverged.status, message=message))
