"""`--set`: the parameters that it changes, and a warning for any change that has no effect."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model
from fpdolfinx.model.parser import NAME, canonical
from fpdolfinx.wording import shorten

NOT_FORMULAS = ("data", "mesh", "policy", "out", "pictures", "vary")


def parsed(changes: list[str]) -> dict[str, str]:
    formulas: dict[str, str] = {}
    for change in changes:
        name, equals, formula = change.partition("=")
        name = name.strip()
        if not equals:
            raise BadInput(f"--set needs NAME=EXPRESSION, not '{shorten(change)}'.")
        if name in formulas:
            _warn(name, formulas[name], "a later --set replaces it")
        formulas[name] = formula
    return formulas


def _warn(name: str, formula: str, reason: str) -> None:
    warnings.warn(f"--set {shorten(f'{name}={formula}')} changes nothing: {reason}.", stacklevel=2)


def _in_use(model: Model, options: Mapping[str, Any]) -> set[str]:
    """The parameters that feed the model, or any name in an option."""
    text = " ".join(str(value) for name, value in options.items() if name not in NOT_FORMULAS)
    scope = model._scope()
    for name in {canonical(word) for word in re.findall(NAME, text)} & scope.values.keys():
        scope.live(name)
    used = [*model._values, *model._dynamics.drawn, *scope.in_effect(), *scope.drawn_parameters()]
    return set(map(canonical, used))


def warn_of_unused(model: Model, changes: Mapping[str, str], options: Mapping[str, Any]) -> None:
    used = _in_use(model, options) if changes else set()
    for name, formula in changes.items():
        if canonical(name) not in used:
            _warn(name, formula, f"'{name}' feeds nothing in the model or the options")


def warn_of_overridden(
    model: Model, changes: Mapping[str, str], options: Mapping[str, Any], names: Collection[str], by: str
) -> None:
    """The parameters with these `names` get their values `by` other means."""
    if not (changes and names):
        return
    values = model._scope().values
    overridden = set(map(canonical, names))
    replaced = model.with_parameters(**{name: values[name] for name in overridden})
    lost = _in_use(model, options) - _in_use(replaced, options)
    for name, formula in changes.items():
        if canonical(name) in overridden:
            _warn(name, formula, f"{by} sets '{name}'")
        elif canonical(name) in lost:
            _warn(name, formula, f"'{name}' feeds only what {by} sets")
