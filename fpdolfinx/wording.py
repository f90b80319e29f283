"""Parts of messages: options in the caller's own spelling, the user's text, and near matches."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Literal

_use_flags = False


def use_flags() -> None:
    """Name options as flags from now on. Only the command line calls this, and it owns its process."""
    global _use_flags
    _use_flags = True


def option(keyword: str, value: str | float | None = None) -> str:
    """An option, with a value if one is given: a flag on the command line, and a keyword in Python."""
    shown = f"{value:g}" if isinstance(value, int | float) else value
    if _use_flags:
        quoted = f'"{shown}"' if " " in str(shown) else shown
        return f"--{keyword.replace('_', '-')}" + ("" if value is None else f" {quoted}")
    if value is None:
        return f"`{keyword}`"
    return f'`{keyword}="{value}"`' if isinstance(value, str) else f"`{keyword}={shown}`"


def call(command: str, keyword: str, value: str | Literal[True] | None = None) -> str:
    """A command with one of its options."""
    if value is True:
        return f"`{command} {option(keyword)}`" if _use_flags else f"`{command}({keyword}=True)`"
    if _use_flags:
        return f"`{command} {option(keyword, value)}`"
    return f"`{command}({option(keyword, value).strip('`')}{('=...' if value is None else '')})`"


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
