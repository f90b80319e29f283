"""The package's exceptions: one for each exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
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


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best `result` so far."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class Stopped(Error):
    """The same on the command line, once that is saved. Typer would swallow a KeyboardInterrupt."""

    status = "interrupted"
    exit_code = 130


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put the place in front of any complaint about the input."""
    try:
        yield
    except BadInput as problem:
        raise BadInput(f"{where}: {problem}") from None


class OutOfWork(NotConverged):
    """A stage has reached the bound on its work, which a finer mesh would only reach sooner."""
