"""The values of one parameter, or the pairs of values of two, that a sweep goes through."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model.parser import canonical
from fpdolfinx.wording import option, shorten

MAX_VALUES = 10_000
type Vary = str | Mapping[str, inputs.Numbers] | Iterable[str]


@dataclass(frozen=True)
class Grid:
    """Points are counted row by row, with a row for each value of the first parameter."""

    names: tuple[str, ...]
    values: tuple[Array, ...]

    @property
    def is_a_map(self) -> bool:
        return len(self.names) == 2

    @property
    def points(self) -> list[dict[str, float]]:
        combinations = product(*(each.tolist() for each in self.values))
        return [dict(zip(self.names, point, strict=True)) for point in combinations]

    def route(self) -> list[int]:
        """An order in which each point is next to the one before: up one row, and down the next."""
        index = np.arange(np.prod([len(each) for each in self.values])).reshape(-1, len(self.values[-1]))
        index = index[:, np.argsort(self.values[-1])]
        if self.is_a_map:
            index = index[np.argsort(self.values[0])]
            index[1::2] = index[1::2, ::-1].copy()
        return list(index.ravel().tolist())

    def shaped(self, figures: list[Any]) -> list[Any]:
        """A list with an entry for each point, or for a map a list of rows."""
        width = len(self.values[-1])
        return [figures[first : first + width] for first in range(0, len(figures), width)] if self.is_a_map else figures

    def keys(self) -> dict[str, Any]:
        if self.is_a_map:
            return {"vary": list(self.names), "values": [each.tolist() for each in self.values]}
        return {"vary": self.names[0], "values": self.values[0].tolist()}


def described(point: Mapping[str, float]) -> str:
    return ", ".join(f"{shorten(name)} = {value:g}" for name, value in point.items())


def grid_of(vary: Vary) -> Grid:
    wrong = BadInput(
        f"{option('vary')} needs one or two parameters, each as NAME=FROM:TO:COUNT or NAME=LIST, not '{shorten(vary)}'."
    )
    pairs: list[tuple[str, Any]]
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        texts = [vary] if isinstance(vary, str) or not isinstance(vary, Iterable) else list(vary)
        if not all(isinstance(text, str) and "=" in text for text in texts):
            raise wrong
        pairs = [(text.partition("=")[0].strip(), text.partition("=")[2]) for text in texts]
    if len(pairs) not in (1, 2) or not all(isinstance(name, str) for name, _ in pairs):
        raise wrong
    if len({canonical(name) for name, _ in pairs}) < len(pairs):
        raise BadInput(f"{option('vary')} names '{shorten(pairs[0][0])}' twice. Give all its values in one list.")
    grid = Grid(tuple(name for name, _ in pairs), tuple(_values(*pair) for pair in pairs))
    count = int(np.prod([len(each) for each in grid.values]))
    inputs.whole(f"the number of values in {option('vary')}", count, 1, MAX_VALUES)
    return grid


def _values(name: str, listed: Any) -> Array:
    if not isinstance(listed, str) or ":" not in listed:
        return inputs.numbers(option("vary"), listed)
    if len(parts := listed.split(":")) != 3:
        raise BadInput(f"{option('vary')} needs three parts in a range, as in {shorten(name)}=0:1:11.")
    first, last = (inputs.number(option("vary"), part) for part in parts[:2])
    count = inputs.whole(f"the count in {option('vary')}", parts[2].strip(), 1 if first == last else 2, MAX_VALUES)
    spaced = np.linspace(first, last, count)
    spaced[np.abs(spaced) <= 1e-14 * abs(last - first)] = 0
    return np.array([float(f"{value:.14g}") for value in spaced])
