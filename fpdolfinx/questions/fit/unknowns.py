"""The free parameters, and the unit box in which the search moves them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model
from fpdolfinx.model.parser import canonical
from fpdolfinx.wording import option, shorten, suggest

MAX_FREE = 20
DECADE = 10.0  # Positive bounds that are this far apart are searched evenly in the logarithm.

type Free = str | Iterable[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Unknowns:
    """A point of the box has a coordinate for each, from 0 at its low bound to 1 at its high one."""

    names: tuple[str, ...]
    low: Array
    high: Array

    @property
    def _is_logarithmic(self) -> Array:
        return np.asarray((self.low > 0) & (self.high >= DECADE * self.low))

    @property
    def _logarithms(self) -> Array:
        return np.log(np.where(self._is_logarithmic, self.high, 1) / np.where(self._is_logarithmic, self.low, 1))

    def values(self, point: Array) -> Array:
        even = self.low + point * (self.high - self.low)
        return np.where(
            point == 1, self.high, np.where(self._is_logarithmic, self.low * np.exp(point * self._logarithms), even)
        )

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def slopes(self, point: Array) -> Array:
        """The change of each value for a unit change of its coordinate."""
        return np.where(self._is_logarithmic, self.values(point) * self._logarithms, self.high - self.low)

    def point_of(self, model: Model) -> Array:
        """The point that is nearest the model's own values."""
        own = model._scope().values
        values = np.clip([own[canonical(name)] for name in self.names], self.low, self.high)
        with np.errstate(all="ignore"):
            logarithmic = np.log(values / self.low) / self._logarithms
        return np.where(self._is_logarithmic, logarithmic, (values - self.low) / (self.high - self.low))


def pairs(keyword: str, given: Any, form: str) -> list[tuple[str, Any]]:
    """The entries of a mapping, or of texts such as NAME=VALUE."""
    if isinstance(given, Mapping):
        return [(str(name), value) for name, value in given.items()]
    found = []
    for text in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        name, equals, value = str(text).partition("=")
        if not (equals and name.strip()):
            raise BadInput(f"{option(keyword)} needs {form}, not '{shorten(text)}'.")
        found.append((name.strip(), value.strip()))
    return found


def ends_of(label: str, given: Any) -> tuple[float, float]:
    """Two increasing numbers, from a pair or from LOW:HIGH."""
    parts = given.split(":") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else []
    if len(parts) != 2:
        raise BadInput(f"{label} needs two bounds, as LOW:HIGH, not '{shorten(given)}'.")
    low, high = (inputs.number(label, part) for part in parts)
    if not low < high:
        raise BadInput(f"{label}: the low bound ({low:g}) must be below the high one ({high:g}).")
    return low, high


def unknowns_from(model: Model, free: Free) -> Unknowns:
    spelling = {canonical(name): name for name in model.parameters}
    bounds = {}
    for name, ends in pairs("free", free, "NAME=LOW:HIGH"):
        if canonical(name) not in spelling:
            hint = suggest(name, model.parameters)
            raise BadInput(f"{option('free')}: {model.name} has no parameter '{shorten(name)}'. {hint}")
        if spelling[canonical(name)] in bounds:
            raise BadInput(f"{option('free')} names '{name}' twice. Give it once.")
        bounds[spelling[canonical(name)]] = ends_of(f"{option('free')} {name}", ends)
    if len(bounds) > MAX_FREE:
        raise BadInput(f"{option('free')} names {len(bounds)} parameters; the limit is {MAX_FREE}.")
    return Unknowns(tuple(bounds), *np.array(list(bounds.values())).reshape(-1, 2).T)
