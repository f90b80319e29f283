"""Keeps the host program's process as it was, whatever native libraries do to it as they load."""

import ctypes
import locale
import os
import resource
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

exclusive = threading.RLock()
"""Held during each public call, since neither PETSc nor Matplotlib may be used by two threads at once."""

unwanted: set[str] = set()
"""Optional modules that a library is not to load for itself. Only the command line adds any, as it owns its process."""

_SIGACTION_BYTES = 512  # Room for a `struct sigaction` on any platform. Its fields are never read here.


@contextmanager
def hiding_unwanted() -> Iterator[None]:
    """Meanwhile the `unwanted` modules seem not to be installed, unless they are loaded already."""
    hidden = unwanted - sys.modules.keys()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]


@contextmanager
def preserved(environment: Mapping[str, str] | None = None) -> Iterator[None]:
    """Put back the signal handlers, locale, stack limit and environment. `environment` holds only meanwhile.

    Handlers are saved through the C library, which works on any thread and also sees those set outside Python.
    """
    libc = ctypes.CDLL(None)
    handlers = {number: ctypes.create_string_buffer(_SIGACTION_BYTES) for number in signal.Signals}
    for number, handler in handlers.items():
        libc.sigaction(number, None, handler)
    language = locale.setlocale(locale.LC_ALL)
    stack = resource.getrlimit(resource.RLIMIT_STACK)
    variables = dict(os.environ)
    os.environ.update(environment or {})
    try:
        yield
    finally:
        for number, handler in handlers.items():
            libc.sigaction(number, handler, None)
        locale.setlocale(locale.LC_ALL, language)
        if resource.getrlimit(resource.RLIMIT_STACK) != stack:
            with suppress(ValueError, OSError):  # macOS refuses some of the limits that it reports.
                resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in variables.items() if os.environ.get(name) != value})
