"""What every command does first and last: check the model and the options, and build the result."""

import copy
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NoDensity, NotConverged, place
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.model import expression as ex
from fpdolfinx.model.binding import mode_of
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.faults import refuse_poles, survey
from fpdolfinx.model.files import ModelLike, as_model
from fpdolfinx.model.ito import stretched, with_fixed_sides
from fpdolfinx.model.timeline import epochs
from fpdolfinx.model.timing import first_that_does_not_repeat, has_moving_curve, meeting_time, require_period
from fpdolfinx.model.walls import Kind
from fpdolfinx.output.on_mesh import Solved
from fpdolfinx.output.result import Result
from fpdolfinx.pilot.ends import choose_stretches
from fpdolfinx.quantities import WORST
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import call, option, shorten

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome

USEFUL = 0.1  # A larger tolerance than this is not worth suggesting.

type Expect = str | Iterable[str]


class Task:
    """A model that a command can take, with the expressions that the options name.

    `dynamics` and the expressions are in the solver's coordinates, and `original` is in the model's own.
    """

    def __init__(self, command: str, model: ModelLike, expect: Expect = (), *, takes: tuple[str, ...] = ()) -> None:
        """`takes` lists which of "paths", "absorption", "actions", "time" and "period" the command can deal with."""
        self.command, self.started = command, time.perf_counter()
        self.model = as_model(model)
        self.dynamics, self._scope = self.model._dynamics, self.model._scope()
        self.original = self.dynamics
        self.expect = self.expressions("expect", expect)
        with place(self.model.name):
            self._require_kind(takes)
            self._require_timing(takes)
            survey(self.dynamics)
        if (absorbing := self.dynamics.walls_of(Kind.ABSORB)) and "absorption" not in takes:
            raise NoDensity(
                f"probability leaks away through the absorbing side '{absorbing[0].name}', "
                "so no density is stationary. "
                f"Use `passage`, `evolve` or {call('simulate', 'times')}."
            )

    def _require_kind(self, takes: tuple[str, ...]) -> None:
        dynamics = self.dynamics
        if dynamics.controlled and "actions" not in takes:
            raise BadInput(
                f"the model has actions, not regions. Use `control`, `chain`, or {call('simulate', 'policy')}."
            )
        if (dynamics.lags or dynamics.dimension > 2) and "paths" not in takes:
            cause = (
                "uses past(...), so it has no density equation" if dynamics.lags else "has more than two coordinates"
            )
            raise BadInput(f"the model {cause}. Use `simulate`, or {call('sweep', 'method', 'simulate')}.")

    def _require_timing(self, takes: tuple[str, ...]) -> None:
        dynamics, expect = self.dynamics, list(self.expect.values())
        if timed := [text for text, expr in self.expect.items() if ex.varies(expr) and "time" not in takes]:
            if not (dynamics.period and "period" in takes):
                raise BadInput(
                    f"{option('expect')} '{shorten(timed[0])}' uses t. "
                    "In the long run that needs a `period`, and `stationary`."
                )
            if first_that_does_not_repeat(dynamics, expect) is not None:
                raise BadInput(
                    f"{option('expect')}: an expression with t does not repeat with the model's `period`. Change it."
                )
        if not dynamics.varies:
            return
        in_time = f"`evolve`, `passage` or {call('simulate', 'times')}"
        if "time" not in takes and "period" not in takes:
            raise BadInput(
                f"the model varies with t, which `{self.command}` cannot take. Use {in_time}; "
                "or with a `period`, `stationary`."
            )
        if "time" not in takes and not dynamics.period:
            raise BadInput(
                "the model varies with t, so it has no long-run state unless it repeats. "
                f"Give its `period`, or use {in_time}."
            )
        if dynamics.period:
            require_period(dynamics)
        if "time" not in takes:
            self.require_apart(dynamics.period or 0)
        if "paths" not in takes:
            self.require_still(dynamics.expressions, "a switching curve or guard")

    def require_still(self, expressions: list[Expr], what: str) -> None:
        """Refuse a curve that no mesh can follow. The expressions are in the model's own coordinates."""
        instead = f"Use `simulate`, or {call('sweep', 'method', 'simulate')}"
        if has_moving_curve(self.original, expressions):
            raise BadInput(
                f"{what} moves with t, so no mesh can follow it. {instead}; or make it a side of the [domain]."
            )
        moving = with_fixed_sides(self.original)
        end = min(meeting_time(self.original) * (1 - 1e-6), 1e3)
        if moving.motions and has_moving_curve(moving, [moving.rewritten(expr) for expr in expressions], end):
            raise BadInput(
                f"{what} does not keep its place between the moving sides, so no mesh can follow both. {instead}."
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
        return self.dynamics.rewritten(expr)

    def expressions(self, keyword: str, given: Expect, *, condition: bool = False) -> dict[str, Expr]:
        """Those of an option that may be repeated, keyed as typed."""
        texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        return {str(text): self.expression(option(keyword), text, condition=condition) for text in texts}

    def vector(self, label: str, values: Any, *, one_for_all: bool = False) -> Array:
        found, state = inputs.numbers(label, values), self.dynamics.state
        if len(found) != len(state) and not (one_for_all and len(found) == 1):
            raise BadInput(f"{label} needs one number for each of {', '.join(state)}, but has {len(found)}.")
        return np.array(np.broadcast_to(found, len(state)))

    def start(self, values: Any) -> Array:
        """A point of the domain: the given one, or else the one nearest the origin."""
        low, high = self.original.low, self.original.high
        if values is None:
            return self.dynamics.original(self.dynamics.home) if self.dynamics.stretches else self.original.home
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
        inner, (low, high) = self.dynamics.in_own_terms(point), self.dynamics.reach.T
        if self.dynamics.stretches and not ((inner >= low - 1e-12) & (inner <= high + 1e-12)).all():
            raise BadInput(
                f"{option('start')}: {self.original.describe(point)} is on a wall that paths cannot leave. "
                "Start further in."
            )
        return np.asarray(np.clip(inner, low, high))

    def solved(self, settings: Settings | None, dynamics: Dynamics | None = None) -> "Task":
        """The task in the coordinates that suit the solver. A mesh that is fixed stays in the model's own."""
        task = copy.copy(self)
        task.original = dynamics or self.dynamics
        task.dynamics = with_fixed_sides(task.original)
        if not (task.dynamics.motions or (settings and settings.fixed)):
            task.dynamics = stretched(task.original, choose_stretches(task.original))
        task.expect = {text: task.dynamics.rewritten(expr) for text, expr in self.expect.items()}
        return task

    def partition(self, *observed: Expr, until: Expr = ex.ZERO, end: float | None = None) -> Partition:
        """The model's pieces up to a time. They follow the kinks of these expressions and of those to be averaged."""
        observed = (*observed, *self.expect.values())
        expressions = [*self.dynamics.expressions, *observed]
        if not any(map(ex.varies, expressions)):
            return Partition(self.dynamics, observed, until)
        return Partition(self.dynamics, observed, until, epochs(expressions, end or self.dynamics.period or 1.0))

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

    def finish[R: Solved](
        self, kind: type[R], outcome: "Outcome", settings: Settings, arrays: dict[str, Any], **keys: Any
    ) -> R:
        """The result of a finite element run. Raises NotConverged, with it, if the error is past the limit."""
        solution, error = outcome.solution, min(float(np.nan_to_num(outcome.error, nan=WORST)), WORST)
        for group in ("expect", "current"):  # Tables need these to know which digits to print.
            scales = [figure.error_scale for key, figure in solution.figures.items() if key[0] == group]
            arrays = arrays | {f"{group}_scales": np.array(scales)}
        arrays |= {f"doubt/{name}": doubt for name, doubt in outcome.doubts.items() if name in arrays}
        result = kind(
            **self.header(), dofs=solution.dofs, error=error, _arrays=arrays, _neighbour=outcome.neighbour, **keys
        )
        if error > settings.limit:
            worst = f" The figure that does not settle is {outcome.worst}." if outcome.worst else ""
            missed = f"the estimated error is {error:.1e}, which is past the tolerance of {settings.limit:g}."
            within = f" With {option('tol', _rounded_up(error))} it counts as converged." * (error < USEFUL)
            raise not_converged(result, f"{missed}{worst} {outcome.advice}{within}".strip())
        if settings.density_tol and outcome.density_error > settings.density_tol:
            missed = f"the density's error is about {outcome.density_error:.1e}, past {option('density_tol')}."
            raise not_converged(result, f"{missed} {outcome.advice}")
        return result


def _rounded_up(error: float) -> float:
    """A tolerance with one digit, and some room above an error."""
    return float(f"{1.6 * error:.0e}")


def not_converged(result: Result, message: str) -> NotConverged:
    """The error for a run that has missed its mark. It carries the result, which says so too."""
    return NotConverged(message, replace(result, status=NotConverged.status, message=message))
