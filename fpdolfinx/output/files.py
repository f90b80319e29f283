"""The files of a result: writing them, and reading them back."""

import fcntl
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.model.model import from_tables, to_tables
from fpdolfinx.output.folder import current, locked, replace_result, verified
from fpdolfinx.output.result import FORMAT, Result
from fpdolfinx.output.results import BY_COMMAND


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, allow_nan=False)


def save(result: Result, folder: str | os.PathLike[str]) -> None:
    def write(draft: Path) -> None:
        from scipy import sparse

        from fpdolfinx.output import pictures, spreadsheets, vtk

        (draft / "result.json").write_text(as_json(result.to_dict()) + "\n", encoding="ascii")
        about = as_json({"model": to_tables(result._model), "files": list(result._files)})
        np.savez_compressed(draft / "arrays.npz", about=np.array(about), **result._arrays)
        for name, content in result._files.items():
            if isinstance(content, bytes):
                (draft / name).write_bytes(content)
            else:
                (sparse.save_npz if name.endswith(".npz") else np.save)(draft / name, content)
        spreadsheets.write(result, draft)
        vtk.write(result, draft)
        progress.report("drawing")
        pictures.write(result, draft)

    path = Path(inputs.path("the folder", folder))
    parallel.from_root(lambda: replace_result(path, write))


def _load(path: Path) -> Any:
    if path.suffix == ".npz":
        from scipy import sparse

        return sparse.csr_array(sparse.load_npz(path))
    return np.load(path) if path.suffix == ".npy" else path.read_bytes()


def read(folder: str | os.PathLike[str]) -> Result:
    """The result that was saved in a folder."""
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
            files = {name: _load(verified(path, name)) for name in about["files"]}
        return BY_COMMAND[content["command"]](
            **content, _model=from_tables(about["model"], content["model"]), _arrays=arrays, _files=files
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError, zipfile.BadZipFile) as problem:
        raise BadInput(f"the result in {path} is damaged ({_cause(problem)}). Run the command again.") from None


def _cause(problem: Exception) -> str:
    if isinstance(problem, OSError) and problem.filename:
        return shorten(f"{Path(problem.filename).name}: {problem.strerror}", 150)
    if isinstance(problem, json.JSONDecodeError | KeyError):
        return shorten(f"result.json or its manifest is not valid: {problem}", 150)
    return shorten(problem, 150)
