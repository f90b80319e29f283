"""The values that a command chooses for options that were left out, so that its result can record them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_chosen: ContextVar[dict[str, Any] | None] = ContextVar("chosen", default=None)


def note(**values: Any) -> None:
    """Say what some options stand at. Giving these values must give the same figures. The first word counts."""
    if (chosen := _chosen.get()) is not None:
        for name, value in values.items():
            chosen.setdefault(name, value)


@contextmanager
def collected() -> Iterator[dict[str, Any]]:
    chosen: dict[str, Any] = {}
    token = _chosen.set(chosen)
    try:
        yield chosen
    finally:
        _chosen.reset(token)
