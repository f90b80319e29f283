"""Runs one command: loads the model, shows progress, saves the result and prints it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fpdolfinx
from fpdolfinx import inputs
from fpdolfinx.cli.imports import load_less
from fpdolfinx.errors import BadInput, Interrupted, NotConverged, Stopped, place
from fpdolfinx.model.model import Model
from fpdolfinx.output.files import as_json
from fpdolfinx.output.folder import require_writable
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import shorten

QUIET = 30.0  # Without a terminal, progress is reported at most once in so many seconds.
GRACE = 5.0  # The seconds that the first rank gets to save an interrupted run.


def _now_and_then() -> Callable[[str], None]:
    """A listener for a log, where a long run would otherwise look like one that hangs."""
    started = time.monotonic()
    quiet_until = started + QUIET

    def listen(line: str) -> None:
        nonlocal quiet_until
        if (now := time.monotonic()) > quiet_until:
            print(f"fpdolfinx: after {now - started:.0f} s: {line}", file=sys.stderr, flush=True)
            quiet_until = now + QUIET

    return listen


@contextmanager
def _showing_progress() -> Iterator[None]:
    if not (sys.stderr.isatty() and parallel.speaks()):
        with progress.listening(_now_and_then() if parallel.speaks() else None):
            yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting") as status, progress.listening(lambda line: status.update(Text(line))):
        yield


def load(source: str, changes: list[str]) -> Model:
    parameters = {}
    for change in changes:
        name, equals, formula = change.partition("=")
        if not equals:
            raise BadInput(f"--set needs NAME=EXPRESSION, not '{shorten(change)}'.")
        parameters[name.strip()] = formula
    model = parallel.from_root(lambda: fpdolfinx.load(source))
    with place("--set"):
        return model.with_parameters(**parameters) if parameters else model


def run(command: str, given: dict[str, Any]) -> int:
    """`given` holds the command's options by their Python names. Gives the exit code."""
    load_less()
    options = {name: value for name, value in given.items() if value is not None and value is not False}
    as_object = options.pop("json", False)
    changes = options.pop("set", [])
    pictures = not options.pop("no_pictures", False)
    models = [load(options.pop("model"), changes)] if "model" in options else []
    folder = Path(
        inputs.path("--out", options.pop("out", f"results/{models[0].name if models else 'postural'}-{command}"))
    )
    parallel.from_root(lambda: require_writable(folder))
    code = 0
    saves_itself = command == "sweep"
    options |= {"out": folder, "pictures": pictures} if saves_itself else {}
    try:
        with _showing_progress():
            result = getattr(fpdolfinx, command)(*models, **options)
    except NotConverged as problem:
        if problem.result is None:
            raise
        result = problem.result
        code = problem.exit_code
    except Interrupted as stop:
        _keep(stop.result, folder, as_object=as_object)
        raise Stopped(f"the best values so far are saved in {folder}.", fitted=stop.result.fitted) from None
    if parallel.speaks() and not as_object:
        print(repr(result), flush=True)
    if not saves_itself:
        with _showing_progress():
            result.save(folder, pictures=pictures)
    if parallel.speaks():
        print(as_json(result.to_dict()) if as_object else f"Saved in {folder}", flush=True)
        if code:
            print(f"fpdolfinx: {result.status}: {result.message}", file=sys.stderr)
    return code


def _keep(result: Any, folder: Path, *, as_object: bool) -> None:
    """Save an interrupted run. The other ranks may be anywhere, so the first acts alone while they wait."""
    if not parallel.speaks():
        time.sleep(GRACE)
        return
    with parallel.alone():
        result.save(folder)
    if not as_object:
        print(repr(result), flush=True)
