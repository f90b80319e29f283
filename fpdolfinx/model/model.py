"""Models as users write them, checked when they are made."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

from fpdolfinx.errors import BadInput, place
from fpdolfinx.model.binding import symbolic_dynamics
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.parser import canonical
from fpdolfinx.model.scope import Formula, Scope
from fpdolfinx.model.symbolic import SymbolicDynamics
from fpdolfinx.wording import shorten, suggest

type Noise = Sequence[Formula] | Sequence[Sequence[Formula]]


@dataclass(frozen=True)
class Region:
    """dX = drift dt + noise dW wherever `where` holds and no earlier region does, in any `mode` that is named."""

    name: str
    drift: Sequence[Formula]
    noise: Noise
    where: str | None = None
    mode: str | Sequence[str] | None = None


@dataclass(frozen=True)
class Action:
    """A choice of dynamics for `control`, and its cost per unit time."""

    name: str
    drift: Sequence[Formula]
    noise: Noise
    cost: Formula


@dataclass(frozen=True)
class Boundary:
    """What happens at a finite side such as "x = 1": `reflect`, `absorb`, `stick`, or `reset` with `to`."""

    name: str
    at: str
    kind: str
    to: Sequence[Formula] | None = None


@dataclass(frozen=True)
class Jump:
    """A jump `to` a new state, `to_mode`, or both, from one `mode`, from several, or from any.

    With `when` alone it fires as soon as that condition holds. With `rate` it fires at random, so many times in unit
    time, and only while `when` holds if that is given too. With `times` it fires at each of those, and again in every
    period, for the paths for which any `when` then holds.
    """

    name: str
    mode: str | Sequence[str] | None = None
    when: str | None = None
    rate: Formula | None = None
    to: Sequence[Formula] | None = None
    to_mode: str | None = None
    times: Formula | Sequence[Formula] | None = None


Part = Region | Action | Boundary | Jump
KEYS = ("parameters", "units", "domain", "modes", "periodic", "period", "calculus")
TABLES: dict[str, tuple[str, type[Part]]] = {
    "region": ("regions", Region),
    "action": ("actions", Action),
    "boundary": ("boundaries", Boundary),
    "jump": ("jumps", Jump),
}


@dataclass(frozen=True)
class Model:
    """The Itô equation dX = f(X) dt + Σ(X) dW, region by region. The arguments are a model file's keys.

    Parameters
    ----------
    state : list of str
        The names of the coordinates.
    regions : list of Region
        The first whose condition holds wins.
    parameters : dict, optional
        Numbers, or expressions of other parameters. A random draw in one is made once for each path.
    units : dict, optional
        Text for tables and axes, by coordinate and for "time".
    domain : dict, optional
        [low, high] by coordinate. A side that is infinite or left out is open.
    boundaries : list of Boundary, optional
        A finite side that has none reflects.
    actions : list of Action, optional
        In place of regions, for `control`.
    modes : list of str, optional
        The names of discrete modes. A path stays in one until a jump.
    jumps : list of Jump, optional
        Changes of the state or the mode, on a condition, at random or at set times.
    periodic : list of str, optional
        Coordinates that wrap round. The domain of each is one turn.
    period : float or str, optional
        The time after which a model with `t` repeats.
    calculus : {"ito", "stratonovich"}, default "ito"
        How noise that depends on the state is read.
    name : str, default "model"
        For titles and messages.

    Raises
    ------
    BadInput
        If any part is not sound. The message names it.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> friction = fp.Model(["v"], [fp.Region("sliding", drift=["-sign(v)"], noise=["sqrt(2)"])])
    >>> round(fp.stationary(friction).std["v"], 3)
    1.414
    """

    state: Sequence[str]
    regions: Sequence[Region] = ()
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Formula] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    domain: Mapping[str, Sequence[Formula]] = field(default_factory=dict)
    boundaries: Sequence[Boundary] = ()
    actions: Sequence[Action] = ()
    modes: Sequence[str] = ()
    jumps: Sequence[Jump] = ()
    periodic: Sequence[str] = ()
    period: Formula | None = None
    calculus: str = "ito"
    name: str = "model"
    _symbolic: SymbolicDynamics = field(init=False, repr=False, compare=False)
    _dynamics: Dynamics = field(init=False, repr=False, compare=False)
    _values: dict[str, float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key, (attribute, kind) in TABLES.items():
            items = getattr(self, attribute)
            if not isinstance(items, Sequence) or not all(isinstance(item, kind) for item in items):
                raise BadInput(f"{key}: expected a list of {kind.__name__} objects.")
        for entry in dataclasses.fields(self):
            if entry.init:
                object.__setattr__(self, entry.name, _frozen(getattr(self, entry.name)))
        equations, scope = symbolic_dynamics(self)
        object.__setattr__(self, "_symbolic", equations)
        dynamics = equations.at(scope.values)
        if drawn := tuple(scope.drawn_parameters()):
            dynamics = dataclasses.replace(dynamics, drawn=drawn)
        object.__setattr__(self, "_dynamics", dynamics)
        object.__setattr__(self, "_values", scope.in_effect())

    def with_parameters(self, /, **parameters: Formula) -> "Model":
        """A copy with these parameters replaced. Those defined from them follow."""
        spelling = {canonical(name): name for name in self.parameters}
        changed = dict(self.parameters)
        for name, formula in parameters.items():
            if canonical(name) not in spelling:
                raise BadInput(f"{self.name} has no parameter '{shorten(name)}'. {suggest(name, self.parameters)}")
            changed[spelling[canonical(name)]] = formula
        with place(self.name):
            return dataclasses.replace(self, parameters=changed)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_tables, (to_tables(self, strict=False), self.name)

    def _scope(self) -> Scope:
        return self._unused_scope.afresh()

    @cached_property
    def _unused_scope(self) -> Scope:
        return Scope(self.state, self.parameters)

    def _repr_html_(self) -> str:
        def row(tag: str, *cells: object) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

        rows = [row("th", *(("action", "cost") if self.actions else ("region", "where")), "drift", "noise")]
        rows += [row("td", r.name, r.where or "elsewhere", _plain(r.drift), _plain(r.noise)) for r in self.regions]
        rows += [row("td", a.name, a.cost, _plain(a.drift), _plain(a.noise)) for a in self.actions]
        rows += [row("td", b.name, b.at, b.kind, _plain(b.to) or "") for b in self.boundaries]
        for jump in self.jumps:
            how = [f"{key} {_plain(value)}" for key in ("rate", "times") if (value := getattr(jump, key)) is not None]
            rows.append(row("td", jump.name, jump.when or "", *how or [""], _plain(jump.to) or "", jump.to_mode or ""))
        title = html.escape(f"{self.name}: {', '.join(self.state)}")
        values = html.escape(", ".join(f"{name} = {value:.6g}" for name, value in self._values.items()))
        return f"<table><caption>{title}</caption>{''.join(rows)}</table><p>{values}</p>"


def _frozen(value: Any) -> Any:
    """A copy that later changes to the caller's lists and dictionaries cannot reach."""
    if isinstance(value, Part):
        return type(value)(**{key: _frozen(item) for key, item in vars(value).items()})
    if isinstance(value, Mapping):
        return MappingProxyType({key: _frozen(item) for key, item in value.items()})
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(_frozen(item) for item in value) if isinstance(value, list | tuple) else value


def _plain(value: Any, strict: bool = True) -> Any:
    if isinstance(value, Part):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(item, strict) for key, item in value.items() if item is not None}
    if isinstance(value, tuple):
        return [_plain(item, strict) for item in value]
    return str(value) if strict and isinstance(value, float) and math.isinf(value) else value


def to_tables(model: Model, *, strict: bool = True) -> dict[str, Any]:
    """The model as the tables of a model file. For `strict` JSON, an infinity becomes text."""
    tables = {key: getattr(model, key) for key in ("state", *KEYS)}
    tables |= {key: getattr(model, attribute) for key, (attribute, _) in TABLES.items()}
    return {key: _plain(value, strict) for key, value in tables.items() if value and value != "ito"}


def from_tables(tables: Mapping[str, Any], name: str) -> Model:
    """The model that the tables of a model file describe."""
    _check_keys(tables, ["state"], [*KEYS, *TABLES])
    arguments = {key: value for key, value in tables.items() if key not in TABLES}
    for key, (attribute, kind) in TABLES.items():
        entries = tables.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise BadInput(f"{key}: start each one with [[{key}]], in double brackets.")
        required = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
        optional = [f.name for f in dataclasses.fields(kind) if f.name not in required]
        for number, entry in enumerate(entries, 1):
            with place(f"{key} '{shorten(entry['name'])}'" if "name" in entry else f"{key} {number}"):
                _check_keys(entry, required, optional)
        arguments[attribute] = [kind(**entry) for entry in entries]
    return Model(**arguments, name=name)


def _check_keys(table: Mapping[str, Any], required: list[str], optional: list[str]) -> None:
    for key in table:
        if key not in required + optional:
            raise BadInput(f"unknown key '{shorten(key)}'. {suggest(key, required + optional)}")
    for key in required:
        if key not in table:
            raise BadInput(f"the key '{key}' is missing. These are needed: {', '.join(required)}.")
