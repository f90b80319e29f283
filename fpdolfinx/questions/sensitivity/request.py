"""Adds derivatives to a question, if any are asked for."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.questions.sensitivity.parameters import Names, Posed, parameters_of
from fpdolfinx.questions.task import Task

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Problem


def with_derivatives(posed: Posed, task: Task, names: Names, pose: Callable[[Task], Posed]) -> Posed:
    """`posed` is the task's own question, and `pose` gives the same question for a task with a parameter changed."""
    parameters = parameters_of(task, names, pose)

    def problem(settings: Settings) -> "Problem":
        from fpdolfinx.questions.sensitivity.equation import Differentiated

        return Differentiated(posed.problem(settings), parameters, settings)

    return Posed(posed.partition, problem) if parameters else posed
