"""Checks on the values of options, whether they come from Python or as text from the command line."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, place
from fpdolfinx.model.scope import Scope
from fpdolfinx.wording import shorten, suggest

MAX_ENTRIES = 100_000
MAX_SNAPSHOTS = 2000
type Numbers = float | str | Iterable[float]


def number(label: str, value: Any) -> float:
    """A finite number. Text may be a constant expression, such as 1/3."""
    with place(label):
        return Scope((), {}).constant(value.item() if isinstance(value, np.generic) else value)


def positive(label: str, value: Any, *, below: float = math.inf, zero: bool = False) -> float:
    found = number(label, value)
    if not (0 < found < below or (zero and found == 0)):
        wanted = "0 or more" if zero else "positive" if below == math.inf else f"between 0 and {below:g}"
        raise BadInput(f"{label} must be {wanted}, not {found:g}.")
    return found


def whole(label: str, value: Any, least: int, most: int) -> int:
    exact = isinstance(value, int | str) and str(value).isascii() and str(value).isdigit() and len(str(value)) < 30
    found = int(value) if exact else number(label, value)
    if found % 1 or not least <= found <= most:
        raise BadInput(f"{label} must be a whole number from {least} to {most:,}, not {found:g}.")
    return int(found)


def entries(values: Any) -> list[Any]:
    """The entries of a sequence, of one value, or of text with commas. Those within brackets belong to a function."""
    if not isinstance(values, str):
        is_list = isinstance(values, Iterable) and getattr(values, "shape", None) != ()
        return list(values) if is_list else [np.asarray(values).item()]
    found: list[str] = []
    depth = 0
    for part in values.strip().removeprefix("[").removesuffix("]").split(","):
        found.append(f"{found.pop()},{part}" if depth > 0 else part)
        depth += part.count("(") - part.count(")")
    return found


def numbers(label: str, values: Any) -> Array:
    """A list of numbers, from one number, a sequence, or text with commas."""
    listed = entries(values)
    if not 0 < len(listed) <= MAX_ENTRIES:
        raise BadInput(f"{label} needs from 1 to {MAX_ENTRIES:,} values, not {len(listed):,}.")
    if all(isinstance(value, float) and math.isfinite(value) for value in listed):
        return np.array(listed)
    return np.array([number(label, value) for value in listed])


def not_negative(label: str, values: Any) -> Array:
    found = numbers(label, values)
    if (found < 0).any():
        raise BadInput(f"{label} cannot be negative, as {found.min():g} is.")
    return found


def times(label: str, values: Any, *, most: int = MAX_ENTRIES) -> Array:
    if len(found := not_negative(label, values)) > most:
        raise BadInput(f"{label} has {len(found):,} values; the limit is {most:,}.")
    if (back := np.diff(found) <= 0).any():
        raise BadInput(f"{label} must increase, but {found[1:][back][0]:g} follows {found[:-1][back][0]:g}.")
    return found


def choice(label: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise BadInput(f"{label} cannot be '{shorten(value)}'. {suggest(str(value), choices)}")
    return value


def path(label: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise BadInput(f"{label} must be a path, not {shorten(repr(value))}.")
    return str(os.fspath(value))


def points(values: Any, dimension: int) -> tuple[Array, tuple[int, ...]]:
    """Rows of coordinates, and the shape that values at them should have. On a line, plain numbers will do."""
    try:
        x = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise BadInput("the points must be an array of numbers.") from None
    if dimension == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if not x.ndim or x.shape[-1] != dimension:
        raise BadInput(f"each point needs {dimension} coordinates, but the array has the shape {x.shape}.")
    if not np.isfinite(x).all():
        raise BadInput("the points must be finite.")
    return x.reshape(-1, dimension), x.shape[:-1]
