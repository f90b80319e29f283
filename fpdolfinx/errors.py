"""The package's exceptions: one for each exit code."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class Error(Exception):
    """Base of every failure that the package reports. Raised itself when the machine is at fault."""

    status = "failed"
    exit_code = 1

    def __init__(self, message: str, **details: Any) -> None:
        super().__init__(message)
        self._details = details


class BadInput(Error):
    """A model, an option or a file cannot be used."""

    status = "bad input"
    exit_code = 2


class NoDensity(Error):
    """The model has no stationary density, or more than one."""

    status = "no density"
    exit_code = 3


class NotConverged(Error):
    """The tolerance was missed. `result` holds the best figures, or None if there are none."""

    status = "not converged"
    exit_code = 4

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to `word`, or else lists the choices."""
    names = list(choices)
    by_case = {name.lower(): name for name in names}
    near = get_close_matches(word[:80].lower(), by_case, n=1)
    if near:
        return f"Did you mean '{by_case[near[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def shorten(text: object, length: int = 70) -> str:
    """User text made fit to quote in a message: one line, printable, and not too long."""
    line = "".join(c if c.isprintable() else " " for c in str(text)[: length + 1])
    return line if len(line) <= length else line[: length - 3] + "..."
