"""Replaces a folder's result as one step, and touches no file that a run did not write.

The new files are written to a draft folder. Renaming that folder commits them, and they are then moved
into place. If a run is killed after the commit, readers find the rest there and the next run finishes
the move. `manifest.json` lists the files that are ours, with their checksums. A file whose
checksum it does not have may hold the user's work, and is renamed where it would be replaced.
"""

import errno
import fcntl
import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from fpdolfinx.errors import BadInput, Error
from fpdolfinx.wording import option

MANIFEST = "manifest.json"
DRAFT = ".fpdolfinx-draft"
COMMITTED = ".fpdolfinx-committed"
PROGRESS = ".fpdolfinx-sweep"
INTERRUPTED = "interrupted"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def unused_name(path: Path) -> Path:
    """The path itself, or if that is taken, the first with a number after its stem that is not."""
    numbered = (path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1))
    return next(each for each in numbered if not os.path.lexists(each))


def place_for_interrupted(folder: Path) -> Path:
    """Where an interrupted run is saved: in the folder, or if that would replace a finished result, within it."""
    try:
        content = json.loads(current(folder, "result.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return folder
    is_finished = not (isinstance(content, dict) and content.get("interrupted"))
    return place_for_interrupted(folder / INTERRUPTED) if is_finished else folder


def _listed(manifest: Path) -> dict[str, str]:
    """The checksums in a manifest, by file name. Raises ValueError if it is not one of ours."""
    content = json.loads(manifest.read_bytes())
    files = content.get("fpdolfinx") if isinstance(content, dict) else None
    if not isinstance(files, dict) or any(
        name != Path(name).name or name.startswith(".") or not name for name in files
    ):
        raise ValueError("it does not list a result's files")
    return files


def _ours(folder: Path) -> dict[str, str]:
    try:
        return _listed(folder / MANIFEST) | {MANIFEST: ""}
    except (OSError, ValueError, RecursionError):
        return {}


def _lost_its_manifest(folder: Path) -> bool:
    """Whether the folder holds a result of ours, whose manifest is damaged or gone."""
    try:
        content = json.loads((folder / "result.json").read_bytes())
        return not _ours(folder) and {"format", "status", "command", "model", "parameters"} <= set(content)
    except (OSError, ValueError, TypeError, RecursionError):
        return False


def _require_free(folder: Path, names: list[str]) -> None:
    ours = names if _lost_its_manifest(folder) else _ours(folder) | _ours(folder / COMMITTED)
    for name in names:
        if os.path.lexists(folder / name) and (name not in ours or (folder / name).is_dir()):
            raise BadInput(
                f"{folder / name} is in the way, and {MANIFEST} does not list it as a file of an earlier result. "
                "Move it, or choose another folder."
            )


def require_writable(folder: Path) -> None:
    """Refuse, before any work, a folder that a result could not be saved in."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise BadInput(f"{option('out')}: {existing} is not a folder. Choose another place.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise BadInput(f"{option('out')}: the folder {existing} cannot be written. Choose another place.")
    _require_free(folder, ["result.json", "arrays.npz", MANIFEST])


@contextmanager
def locked(folder: Path, kind: int) -> Iterator[int]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(handle, kind)
        yield handle
    finally:
        os.close(handle)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn the system's complaints about a folder into ours."""
    try:
        yield
    except OSError as problem:
        kind = Error if problem.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, None) else BadInput
        raise kind(
            f"the result could not be saved in {folder}: {problem.strerror or problem}. "
            "Any earlier result there is whole. Free some space, or choose another folder."
        ) from None


def _finish(folder: Path, used: Collection[str] = ()) -> list[str]:
    """Move any committed files into place. Gives a sentence for each file that had to make way under another name."""
    committed = folder / COMMITTED
    kept = []
    if (committed / MANIFEST).exists():
        old = {name: "" if digest in used else digest for name, digest in _ours(folder).items()}
        new = _ours(committed)
        for name, digest in old.items():
            if name not in new and (folder / name).is_file() and checksum(folder / name) == digest:
                (folder / name).unlink()
        for name in new:  # The manifest comes last.
            path = folder / name
            if not (committed / name).exists():
                continue
            if path.is_file() and not (old if name == MANIFEST else checksum(path) in (old.get(name), new[name])):
                copy = path.rename(unused_name(path.with_stem(f"{path.stem}.kept")))
                cause = "has been changed since it was written" if name in old else "is in no manifest"
                cause = "is what the new result was made from" if checksum(copy) in used else cause
                kept.append(f"{path} {cause}, so it is kept as {copy.name}.")
            (committed / name).replace(path)
    shutil.rmtree(committed, ignore_errors=True)
    return kept


def replace_result(folder: Path, write: Callable[[Path], None], used: Collection[str] = ()) -> None:
    """Have `write` fill an empty folder, and make its files the result in `folder`.

    `used` has the checksums of the files that the result was made from. They are kept, even if they are ours.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder, fcntl.LOCK_EX) as handle:
            kept = _finish(folder)
            draft = folder / DRAFT
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            try:
                write(draft)
                files = {path.name: checksum(path) for path in sorted(draft.iterdir())}
                _require_free(folder, [*files, MANIFEST])
                (draft / MANIFEST).write_text(json.dumps({"fpdolfinx": files}, indent=1), encoding="ascii")
                for path in draft.iterdir():
                    with path.open("rb") as file:
                        os.fsync(file.fileno())
                draft.rename(folder / COMMITTED)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
                kept += _finish(folder, used)
            with suppress(OSError):
                os.fsync(handle)
    for sentence in kept:
        warnings.warn(sentence, stacklevel=2)


def current(folder: Path, name: str) -> Path:
    return folder / COMMITTED / name if (folder / COMMITTED / name).exists() else folder / name


def verified(folder: Path, name: str) -> Path:
    """A file of the folder's result. Raises ValueError if it is not as it was written."""
    path = current(folder, name)
    if _listed(current(folder, MANIFEST)).get(name) != checksum(path):
        raise ValueError(f"{name} has changed since it was written")
    return path
