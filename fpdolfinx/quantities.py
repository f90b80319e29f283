"""The quantities of interest: reported figures, each with the scale that its error is measured on."""

from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array

UNREPORTED = "flux near these times"  # The group of figures that are found only to be compared between degrees.
WORST = 1e9  # The error of a figure that is not finite. JSON has no infinity.


class Quantity(NamedTuple):
    """A number or a list. An infinite scale leaves it outside the error."""

    value: Any
    error_scale: Any = 1.0

    def at_least(self, least: float) -> "Quantity":
        return self._replace(value=np.maximum(self.value, least))


type Key = tuple[str, ...]
type Quantities = dict[Key, Quantity]


def label(key: Key) -> str:
    return f"`{key[0]}`" + (f" of {' '.join(key[1:])}" if len(key) > 1 else "")


def difference(figures: Quantities, others: Quantities) -> tuple[float, str]:
    """The largest difference on the scale of `error`, and the figure that has it."""
    largest = 0.0
    name = ""
    for key, (value, scale) in figures.items():
        with np.errstate(all="ignore"):
            gap = np.abs(np.subtract(value, others[key].value))
            gap = np.where((gap == 0) | np.isinf(scale), 0, gap / scale)
        if (found := float(np.nan_to_num(gap, nan=WORST, posinf=WORST).max(initial=0))) > largest:
            largest = found
            name = label(key)
    return largest, name


def stacked(series: list[Quantities]) -> Quantities:
    """One set of figures with a list in place of each number."""
    return {
        key: Quantity(*(np.array(part) for part in zip(*(each[key] for each in series), strict=True)))
        for key in series[0]
    }


def nested(values: dict[Key, Any], *groups: str) -> dict[str, Any]:
    """Plain numbers and lists in the shape of the JSON object. `groups` are there even if empty."""
    tree: dict[str, Any] = {group: {} for group in groups}
    for key, value in values.items():
        plain: Array = np.asarray(value.value if isinstance(value, Quantity) else value)
        branch = tree
        for part in key[:-1]:
            branch = branch.setdefault(part, {})
        branch[key[-1]] = (
            plain.tolist() if np.isfinite(plain).all() else np.where(np.isfinite(plain), plain, np.array(None)).tolist()
        )
    return tree
