"""The parameters that derivatives are asked for in, and the question as it is posed at other values of each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.model.parser import canonical
from fpdolfinx.questions.task import Task
from fpdolfinx.wording import option, shorten, suggest

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Problem

type Names = str | Iterable[str]


class Posed(NamedTuple):
    """A question: its pieces, and a maker of its equation for some settings. Making that loads the solver."""

    partition: Partition
    problem: Callable[[Settings], "Problem"]


@dataclass
class Parameter:
    """`pose` gives the question for a task that has not yet been put in the solver's coordinates."""

    name: str
    value: float
    task: Task
    pose: Callable[[Task], Posed]
    _known: dict[float, Posed] = field(default_factory=dict)

    @property
    def unit(self) -> float:
        """Errors are those of p ∂/∂p, or of ∂/∂p where p is 0."""
        return abs(self.value) or 1.0

    def changed_by(self, step: float) -> Posed:
        """Raises BadInput if the model makes no sense there."""
        if step not in self._known:
            self._known[step] = self.pose(self.task.varied(self.name, self.value + step))
        return self._known[step]


def parameters_of(task: Task, names: Names, pose: Callable[[Task], Posed]) -> list[Parameter]:
    """Those that an option names, each once. Names may also be separated by commas."""
    texts = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    spelling = {canonical(name): name for name in task.model.parameters}
    found = {}
    for name in (part.strip() for text in texts for part in str(text).split(",")):
        if (key := canonical(name)) not in spelling:
            raise BadInput(
                f"{option('sensitivity')}: {task.model.name} has no parameter '{shorten(name)}'. "
                f"{suggest(name, task.model.parameters)}"
            )
        if key in task.model._scope().drawn:
            raise BadInput(
                f"{option('sensitivity')}: '{name}' is drawn at random, so it has no one value. "
                "Name the parameters of its distribution."
            )
        found[key] = Parameter(spelling[key], task.value_of(key), task, pose)
    return list(found.values())
