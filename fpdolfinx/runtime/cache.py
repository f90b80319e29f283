"""Folders for compiled code. Everything in them is checked before it is used, and made again if it is damaged."""

import os
import tempfile
from functools import cache
from pathlib import Path


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fpdolfinx-")


def scratch_folder(name: str) -> Path:
    """A folder that lasts as long as this process, for when the user's cache cannot be written or is full."""
    folder = Path(_scratch().name) / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cache_folder(name: str) -> Path:
    """A folder in the user's cache, or a temporary one if that cannot be written."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = base / "fpdolfinx" / name
    try:
        if base.is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    except OSError:
        pass
    return scratch_folder(name)
