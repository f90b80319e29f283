"""The files that a result is read back from."""

import fcntl
import json
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model, from_tables, to_tables
from fpdolfinx.output.folder import current, locked, verified
from fpdolfinx.wording import shorten

FORMAT = 3
OF_NUMBERS = (".npz", ".npy")
ORIGINAL = "original/"  # Files that are for the user to edit have a copy among the arrays, under this prefix.


class Stored(NamedTuple):
    """The JSON object; the model; the arrays that share one file; and by file name, what has a file of its own."""

    content: dict[str, Any]
    model: Model
    arrays: dict[str, Any]
    files: dict[str, Any]


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, allow_nan=False)


def write_stored(stored: Stored, folder: Path) -> None:
    from scipy import sparse

    (folder / "result.json").write_text(as_json(stored.content) + "\n", encoding="ascii")
    about = as_json({"model": to_tables(stored.model), "files": list(stored.files)})
    originals: dict[str, Any] = {
        ORIGINAL + name: np.frombuffer(content, np.uint8)
        for name, content in stored.files.items()
        if isinstance(content, bytes) and not name.endswith(OF_NUMBERS)
    }
    np.savez_compressed(folder / "arrays.npz", about=np.array(about), **stored.arrays | originals)
    for name, content in stored.files.items():
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        else:
            (sparse.save_npz if name.endswith(".npz") else np.save)(folder / name, content)


def _load(path: Path) -> Any:
    if path.suffix == ".npz":
        from scipy import sparse

        return sparse.csr_array(sparse.load_npz(path))
    return np.load(path) if path.suffix == ".npy" else path.read_bytes()


def _own_files(folder: Path, names: list[str], arrays: dict[str, Any]) -> dict[str, Any]:
    """The files as they were written. Only those of numbers are needed, so a change to any other is no damage."""
    files = {}
    for name in names:
        if ORIGINAL + name in arrays:
            files[name] = arrays.pop(ORIGINAL + name).tobytes()
        elif name.endswith(OF_NUMBERS):
            files[name] = _load(verified(folder, name))
        else:
            with suppress(OSError, ValueError):
                files[name] = _load(verified(folder, name))
    return files


def read_stored[R](folder: str | os.PathLike[str], build: Callable[[Stored], R]) -> R:
    """What `build` makes of a folder's files. Any sign of damage, also in that, raises BadInput."""
    path = Path(inputs.path("the folder", folder))
    path = path.parent if path.name == "result.json" else path
    if not os.path.isfile(current(path, "result.json")):
        raise BadInput(f"{path} holds no result: there is no result.json in it.")
    try:
        with locked(path, fcntl.LOCK_SH):
            content = json.loads(current(path, "result.json").read_bytes())
            if content["format"] > FORMAT:
                raise BadInput(
                    f"{path} has format {content['format']}, and this version reads up to {FORMAT}. Upgrade fpdolfinx."
                )
            verified(path, "result.json")
            with np.load(verified(path, "arrays.npz")) as stored:
                arrays = dict(stored)
            about = json.loads(str(arrays.pop("about")))
            files = _own_files(path, about["files"], arrays)
        return build(Stored(content, from_tables(about["model"], content["model"]), arrays, files))
    except (OSError, ValueError, KeyError, TypeError, RecursionError, zipfile.BadZipFile) as problem:
        raise BadInput(f"the result in {path} is damaged ({_cause(problem)}). Run the command again.") from None


def _cause(problem: Exception) -> str:
    if isinstance(problem, OSError) and problem.filename:
        return shorten(f"{Path(problem.filename).name}: {problem.strerror}", 150)
    if isinstance(problem, json.JSONDecodeError | KeyError):
        return shorten(f"result.json or its manifest is not valid: {problem}", 150)
    return shorten(problem, 150)
