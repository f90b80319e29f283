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
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.files import ModelLike, as_model
from fpdolfinx.model.ito import stretched
from fpdolfinx.model.stretch import PLAIN
from fpdolfinx.model.survey import refuse_poles, survey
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
        """`takes` lists which of "paths", "absorption" and "actions" the command can deal with."""
        self.command, self.started = command, time.perf_counter()
        self.model = as_model(model)
        self.dynamics, self._scope = self.model._dynamics, self.model._scope()
        self.original = self.dynamics
        self.expect = self.expressions("expect", expect)
        with place(self.model.name):
            self._require_kind(takes)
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

    def expression(self, label: str, text: object, *, condition: bool = False) -> Expr:
        with place(f"{label} '{shorten(text)}'"):
            expr = self._scope.expression(text, condition=condition)
        refuse_poles(self.original, f"{label} '{shorten(text)}'", expr)
        return self.dynamics.stretches.rewritten(expr)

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
        point = (
            self.dynamics.stretches.original(self.dynamics.home)
            if values is None
            else self.vector(option("start"), values)
        )
        if (outside := (point < low) | (point > high)).any():
            axis = int(outside.argmax())
            raise BadInput(
                f"{option('start')} is outside the domain: keep {self.dynamics.state[axis]} within [{low[axis]:g}, "
                f"{high[axis]:g}]."
            )
        return point

    def placed(self, point: Array) -> Array:
        """A start in the solver's coordinates."""
        inner, (low, high) = self.dynamics.stretches.stretched(point), self.dynamics.reach.T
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
        stretches = PLAIN if settings and settings.fixed else choose_stretches(task.original)
        task.dynamics = stretched(task.original, stretches)
        task.expect = {text: stretches.rewritten(expr) for text, expr in self.expect.items()}
        return task

    def partition(self, *observed: Expr) -> Partition:
        """The model's pieces, which also follow the kinks of these expressions and of those to be averaged."""
        return Partition(self.dynamics, (*observed, *self.expect.values()))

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
        arrays = arrays | {
            "expect_scales": np.array([solution.figures["expect", text].error_scale for text in self.expect])
        }
        arrays |= {f"doubt/{name}": doubt for name, doubt in outcome.doubts.items() if name in arrays}
        result = kind(**self.header(), dofs=solution.dofs, error=error, _arrays=arrays, **keys)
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
