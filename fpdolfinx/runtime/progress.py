"""A line of progress, for whoever is listening. The command line does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_last: ContextVar[str] = ContextVar("last", default="")


def report(text: str) -> None:
    _last.set(text)
    if listener := _listener.get():
        listener(text)


def repeat() -> None:
    """Say the last line again, from within a long loop."""
    report(_last.get())


@contextmanager
def listening(listener: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def within(stage: str) -> Iterator[None]:
    """Put the name of a larger stage in front of the reports made inside it."""
    outer = _listener.get()
    report(stage)
    with listening(outer and (lambda text: outer(f"{stage}: {text}"))):
        yield
