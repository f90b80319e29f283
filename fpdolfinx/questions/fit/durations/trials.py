"""The trials of some tables: how long each took, where it ended, and the parameters that its row sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array, members_of
from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model
from fpdolfinx.questions.fit.unknowns import pairs
from fpdolfinx.recordings.cells import label
from fpdolfinx.recordings.names import matches
from fpdolfinx.recordings.table import Table
from fpdolfinx.wording import option, shorten, suggest

RUNNING = -1  # In place of an exit's index, for a trial that had not ended.
LIKE_MILLISECONDS = 50.0  # Reaction times and spike intervals have a median above this only in milliseconds.


@dataclass(frozen=True)
class Trials:
    """`conditions` has a row for each distinct setting of the parameters `varied`, and `group` is each trial's row.

    If the exits were not recorded, every trial has the exit 0, which stands for any.
    """

    durations: Array
    exit: Array
    is_by_exit: bool
    varied: list[str]
    conditions: Array
    group: Array

    @cached_property
    def members(self) -> list[Array]:
        """The trials of each group."""
        return members_of(self.group)

    def setting(self, group: int) -> dict[str, float]:
        return dict(zip(self.varied, self.conditions[group].tolist(), strict=True))

    def hint(self, model: Model) -> str:
        if model.units.get("time", "s") != "s" or (typical := np.median(self.durations)) < LIKE_MILLISECONDS:
            return ""
        return (
            f"The median duration is {typical:.4g}, and the model's time is in seconds. "
            "If the durations are in milliseconds, divide them by 1000."
        )


def _meanings(codes: Any, names: list[str]) -> dict[str, int]:
    """The exit that each label stands for."""
    found = {label(name): index for index, name in enumerate(names)} | {"": RUNNING}
    listed = codes.split(",") if isinstance(codes, str) else codes or {}
    for code, name in pairs("codes", listed, "CODE=EXIT, as in 1=upper,0=lower"):
        if name not in names:
            raise BadInput(f"{option('codes')}: the model has no exit '{shorten(name)}'. {suggest(str(name), names)}")
        found[label(code)] = names.index(name)
    return found


def _exits(table: Table, column: str, meanings: Mapping[str, int], names: list[str]) -> Array:
    index, labels = table.labels(column)
    for place, text in enumerate(labels):
        if text not in meanings:
            known = ", ".join(f"'{each}'" for each in meanings if each)
            remedy = f"Give its exit with {option('codes', f'{shorten(text, 20)}={names[0]}')}."
            raise table.fault(np.argmax(index == place), column, f"'{shorten(text)}' is none of {known}. {remedy}")
    return np.asarray(np.array([meanings[text] for text in labels])[index])


def _durations(table: Table, column: str) -> Array:
    values = table.numbers(column, f"Fill it in, or leave such rows out with {option('rows')}.")
    if (values <= 0).any():
        cause = f"a duration must be positive, not {values[values <= 0][0]:g}. Leave it out with {option('rows')}."
        raise table.fault(np.argmax(values <= 0), column, cause)
    return values


def _parameter_columns(table: Table, model: Model, taken: list[str]) -> dict[str, str]:
    """The column that sets each parameter, of those that have one."""
    names = list(model.parameters)
    used = [table.column(name) for name in taken]
    found = {}
    for index, column in enumerate(table.names):
        if index not in used and len(meant := matches(column, names)) > 1:
            raise BadInput(f"{table.source}: the column '{shorten(column)}' fits two parameters. Spell it as one does.")
        if index not in used and meant:
            found[names[meant[0]]] = table.names[table.column(names[meant[0]])]
    return found


def trials_from(
    tables: list[Table], model: Model, durations: str, exits: str | None, codes: Any, names: list[str]
) -> Trials:
    """`names` are those of the model's exits."""
    if codes and exits is None:
        raise BadInput(f"{option('codes')} explains the column of {option('exits')}. Name that too.")
    times = np.concatenate([_durations(table, durations) for table in tables])
    meanings = _meanings(codes, names)
    taken = [np.zeros(len(times), int)] if exits is None else [_exits(each, exits, meanings, names) for each in tables]
    columns = [
        _parameter_columns(table, model, [durations, *([exits] if exits is not None else [])]) for table in tables
    ]
    varied = [name for name in model.parameters if any(name in own for own in columns)]
    values = np.zeros((len(times), len(varied)))
    for place, name in enumerate(varied):
        values[:, place] = np.concatenate(
            [t.numbers(own.get(name, name)) for t, own in zip(tables, columns, strict=True)]
        )
    conditions, group = (
        np.unique(values, axis=0, return_inverse=True) if varied else (values[:1], np.zeros(len(times), int))
    )
    return Trials(times, np.concatenate(taken), exits is not None, varied, conditions, group.ravel())
