"""Finding and loading model files, shipped or the user's."""

import os
from pathlib import Path

from fpdolfinx.errors import BadInput, shorten, suggest
from fpdolfinx.model.model import Model, from_tables
from fpdolfinx.model.scope import Formula, place
from fpdolfinx.model.text import decode, tables_in

MAX_BYTES = 1_000_000
_SHIPPED = Path(__file__).parent / "shipped"
type ModelLike = Model | str | os.PathLike[str]


def models() -> dict[str, str]:
    """The shipped models' names, each with a line that describes it."""
    paths = sorted(_SHIPPED.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for path in paths}


def find(source: str | os.PathLike[str]) -> Path:
    """The file of a shipped model's name, or the path itself."""
    if not isinstance(source, str | os.PathLike):
        raise BadInput(f"expected a model, a shipped model's name or a path, not {shorten(repr(source))}.")
    if isinstance(source, str) and source in models():
        return _SHIPPED / f"{source}.toml"
    path = Path(source)
    if not os.path.exists(path):
        beside = [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
        hint = suggest(str(source), [*models(), *beside])
        raise BadInput(f"{shorten(source, 200)}: there is no such file or shipped model. {hint}")
    return path


def text_of(source: str | os.PathLike[str]) -> str:
    path = find(source)
    with place(str(source)):
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as problem:
            raise BadInput(f"the file cannot be read: {problem.strerror}.") from None
        if len(data) > MAX_BYTES:
            raise BadInput(f"the file is larger than the limit of {MAX_BYTES:,} bytes.")
        return decode(data, str(source))


def load(source: str | os.PathLike[str], /, **parameters: Formula) -> Model:
    """A shipped model by name, or a model file by path. Keywords replace parameters."""
    text = text_of(source)
    with place(str(source)):
        model = from_tables(tables_in(text), Path(source).stem)
    return model.with_parameters(**parameters) if parameters else model


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load(model)
