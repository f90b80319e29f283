"""Every way that a run can end, as a message and an exit code, on any number of ranks."""

import json
import os
import signal
import sys
import warnings
from typing import Any, NoReturn

from fpdolfinx.errors import BadInput, Error, Stopped
from fpdolfinx.runtime import parallel

INTERRUPTED = Stopped.exit_code


def report_failure(status: str, message: str, details: dict[str, Any] | None = None) -> None:
    from fpdolfinx.output.files import FORMAT

    if "--json" in sys.argv[1:]:
        print(json.dumps({"format": FORMAT, "status": status, "message": message, **(details or {})}), flush=True)
    print(f"fpdolfinx: {status}: {message}", file=sys.stderr, flush=True)


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    if parallel.speaks():
        print(f"fpdolfinx: warning: {message}", file=sys.stderr)


def _run() -> int:
    from typer import Abort

    from fpdolfinx.cli.commands import app

    try:
        return int(app(standalone_mode=False, prog_name="fpdolfinx") or 0)
    except Abort as abort:
        if isinstance(abort.__context__, EOFError):  # Typer takes that for the end of a prompt, and we have none.
            raise abort.__context__ from None
        raise KeyboardInterrupt from None
    except Exception as problem:
        if not hasattr(problem, "format_message"):  # Typer's complaints about usage have no public class.
            raise
        raise BadInput(f"{problem.format_message()} See fpdolfinx --help.") from None


def run_to_exit() -> NoReturn:
    """The package's own errors are raised on every rank. Any other is one rank's alone, and it ends the rest."""
    warnings.showwarning = _warn
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        code = _run()
        if code == INTERRUPTED:
            raise KeyboardInterrupt
        sys.stdout.flush()
    except Error as problem:
        code = problem.exit_code
        if parallel.speaks():
            report_failure(problem.status, str(problem), problem._details)
        if code == INTERRUPTED:
            parallel.abort(code)
    except KeyboardInterrupt:
        code = INTERRUPTED
        if parallel.speaks():
            report_failure("interrupted", "the run was stopped. Earlier results are whole.")
        parallel.abort(code)
    except MemoryError:
        code = Error.exit_code
        report_failure(Error.status, "the memory ran out. Ask for a larger --tol, fewer refinements, or a --max-dofs.")
        parallel.abort(code)
    except BrokenPipeError:
        code = 0
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as problem:
        report_failure(
            Error.status, f"{type(problem).__name__}: {problem}. This is a fault in fpdolfinx or its libraries."
        )
        raise
    sys.exit(code)
