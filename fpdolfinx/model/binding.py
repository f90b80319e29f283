"""Checks each part of a model as it was written, and parses it into live equations."""

import math
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fpdolfinx.errors import BadInput, place
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Law
from fpdolfinx.model.equations import Equations, Side
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.parser import TYPOGRAPHY, canonical
from fpdolfinx.model.scope import Scope
from fpdolfinx.model.walls import Kind
from fpdolfinx.wording import shorten, suggest

if TYPE_CHECKING:
    from fpdolfinx.model.model import Action, Boundary, Model, Region

MAX_REGIONS = 200
MAX_COORDINATES = 100
MAX_PARAMETERS = 2000
MAX_LABEL = 100


def equations_of(model: "Model") -> tuple[Equations, Scope]:
    """The model's equations, and the scope that gives their names a meaning."""
    _check_outline(model)
    scope = Scope(model.state, model.parameters)
    for name, unit in model.units.items():
        with place(f"units, '{shorten(name)}'"):
            if name != "time":
                axis_of(model, name)
            if not isinstance(unit, str) or len(unit) > MAX_LABEL or not _is_one_line(unit):
                raise BadInput(f"a unit is one line of text in quotes, of at most {MAX_LABEL} characters.")
    domain = _domain(model, scope)
    parts: list[Region | Action] = [*model.regions, *model.actions]
    laws = tuple(_law(model, scope, part, last=part is parts[-1]) for part in parts)
    sides = tuple(_side(model, scope, boundary) for boundary in model.boundaries)
    return Equations(tuple(model.state), laws, domain, sides, bool(model.actions)), scope


def _is_one_line(text: str) -> bool:
    return not any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in text)


def _check_outline(model: "Model") -> None:
    if not isinstance(model.state, tuple) or not model.state:
        raise BadInput('state: give a list of names, such as ["x", "v"].')
    for key in ("parameters", "units", "domain"):
        if not isinstance(getattr(model, key), Mapping):
            raise BadInput(f"{key}: expected a table of NAME = VALUE lines under [{key}].")
    if model.regions and model.actions:
        raise BadInput("a model has [[region]] tables or [[action]] tables, not both. Remove one kind.")
    if not model.regions and not model.actions:
        raise BadInput("the model has no region. Add a [[region]] with a name, a drift and a noise.")
    sizes = [
        ("coordinates", len(model.state), MAX_COORDINATES),
        ("parameters", len(model.parameters), MAX_PARAMETERS),
        ("regions", len(model.regions), MAX_REGIONS),
        ("actions", len(model.actions), MAX_REGIONS),
    ]
    for what, count, limit in sizes:
        if count > limit:
            raise BadInput(f"the model has {count:,} {what}; the limit is {limit:,}.")
    for key, parts in (("region", model.regions), ("action", model.actions), ("boundary", model.boundaries)):
        for name in (part.name for part in parts):
            if not isinstance(name, str) or not 0 < len(name.strip()) <= MAX_LABEL or not _is_one_line(name):
                raise BadInput(
                    f"{key} '{shorten(name)}': a name is one line of 1 to {MAX_LABEL} characters, in quotes."
                )
        for name, count in Counter(part.name for part in parts).items():
            if count > 1:
                raise BadInput(f"{key} '{name}': the name is used twice. Give each its own.")


def axis_of(model: "Model", name: object) -> int:
    """The index of a coordinate, however its name is spelt."""
    keys = [canonical(each) for each in model.state]
    if canonical(str(name)) not in keys:
        raise BadInput(f"'{shorten(name)}' is not a coordinate. {suggest(str(name), model.state)}")
    return keys.index(canonical(str(name)))


def _end(scope: Scope, value: Any) -> Expr:
    word = str(value).translate(str.maketrans(TYPOGRAPHY)).replace(" ", "").lower()
    if word.lstrip("+-") in ("inf", "infinity", "\u221e"):
        return ex.number(-math.inf if word.startswith("-") else math.inf)
    return scope.live(value)


def _domain(model: "Model", scope: Scope) -> tuple[tuple[Expr, Expr], ...]:
    domain = [(ex.number(-math.inf), ex.number(math.inf))] * len(model.state)
    for name, ends in model.domain.items():
        with place(f"domain, '{shorten(name)}'"):
            axis = axis_of(model, name)
            if not isinstance(ends, tuple) or len(ends) != 2:
                raise BadInput("give [low, high], with decimal points rather than commas.")
            domain[axis] = _end(scope, ends[0]), _end(scope, ends[1])
    return tuple(domain)


def _one_each(model: "Model", values: Any) -> tuple[Any, ...]:
    count = len(model.state)
    if not isinstance(values, tuple):
        raise BadInput(f"give a list in square brackets, with an entry for each of {', '.join(model.state)}.")
    if len(values) != count:
        comma = " A decimal comma splits a number in two: write a point." if len(values) > count else ""
        raise BadInput(
            f"the list has length {len(values)}, but needs {count}: one for each of {', '.join(model.state)}.{comma}"
        )
    return values


def _noise(model: "Model", scope: Scope, values: Any, delays: bool) -> tuple[tuple[Expr, ...], ...]:
    rows = _one_each(model, values)
    if not any(isinstance(row, tuple) for row in rows):
        rows = tuple(tuple(entry if i == j else 0 for j in range(len(rows))) for i, entry in enumerate(rows))
    if not all(isinstance(row, tuple) and 0 < len(row) == len(rows[0]) <= MAX_COORDINATES for row in rows):
        raise BadInput(f"give a flat list, or rows that all have one length, of 1 to {MAX_COORDINATES}.")
    return tuple(tuple(scope.live(entry, delays=delays) for entry in row) for row in rows)


def _law(model: "Model", scope: Scope, part: Any, *, last: bool) -> Law:
    region = not model.actions
    label = f"{'region' if region else 'action'} '{part.name}'"
    with place(f"{label}, drift"):
        drift = tuple(scope.live(entry, delays=region) for entry in _one_each(model, part.drift))
    with place(f"{label}, noise"):
        noise = _noise(model, scope, part.noise, region)
    if not region:
        with place(f"{label}, cost"):
            return Law(part.name, drift, noise, cost=scope.live(part.cost))
    with place(f"{label}, where"):
        if part.where is None and not last:
            raise BadInput("only the last region may leave `where` out, since it takes all the rest.")
        return Law(
            part.name,
            drift,
            noise,
            ex.ONE if part.where is None else scope.live(part.where, condition=True, delays=True),
        )


def _side(model: "Model", scope: Scope, boundary: "Boundary") -> Side:
    with place(f"boundary '{boundary.name}', at"):
        name, equals, value = str(boundary.at).replace("==", "=").partition("=")
        if not equals:
            raise BadInput(f'name a finite side, as in "{model.state[0]} = 1".')
        axis, position = axis_of(model, name.strip()), scope.live(value)
    with place(f"boundary '{boundary.name}'"):
        if boundary.kind not in list(Kind):
            raise BadInput(f"unknown kind '{shorten(boundary.kind)}'. {suggest(str(boundary.kind), Kind)}")
        if (boundary.kind == Kind.RESET) != (boundary.to is not None):
            raise BadInput("a reset needs `to`, the new state, and no other kind takes it.")
    with place(f"boundary '{boundary.name}', to"):
        to = () if boundary.to is None else tuple(scope.live(entry) for entry in _one_each(model, boundary.to))
    return Side(boundary.name, boundary.at, axis, position, Kind(boundary.kind), to)
