"""Finding and loading model files, shipped or the user's."""

import os
import re
import warnings
from pathlib import Path

from fpdolfinx.encoding import Decoded, decode
from fpdolfinx.errors import BadInput, place
from fpdolfinx.model.model import Model, from_tables
from fpdolfinx.model.scope import Formula
from fpdolfinx.model.text import tables_in
from fpdolfinx.wording import shorten, suggest

MAX_BYTES = 1_000_000
_SHIPPED = Path(__file__).parent / "shipped"
_COMMENTS = re.compile(rb'"[^"\n]*"|#.*')  # Quoted text is matched too, so that a # in it starts no comment.
type ModelLike = Model | str | os.PathLike[str]


def models() -> dict[str, str]:
    """List the shipped models.

    Returns
    -------
    dict
        A line that describes each, by name.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> "postural" in fp.models()
    True
    """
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


def _decoded(source: str | os.PathLike[str]) -> Decoded:
    path = find(source)
    with place(str(source)):
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as problem:
            raise BadInput(f"the file cannot be read: {problem.strerror}.") from None
        if len(data) > MAX_BYTES:
            raise BadInput(f"the file is larger than the limit of {MAX_BYTES:,} bytes.")
        return decode(data, _COMMENTS)


def text_of(source: str | os.PathLike[str]) -> str:
    return _decoded(source).text


def load(source: str | os.PathLike[str], /, **parameters: Formula) -> Model:
    """Read a model.

    Parameters
    ----------
    source : str or path
        The name of a shipped model, or the path of a model file.
    **parameters : float or str
        New values or expressions for parameters. Those defined from them follow.

    Returns
    -------
    Model

    Raises
    ------
    BadInput
        If the file cannot be read or is not a sound model, or if it has no such parameter.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> fp.load("postural", a=-1.0).parameters["a"]
    -1.0
    """
    text, page = _decoded(source)
    guessed = f"The file is not UTF-8, and was read in the code page {page}."
    try:
        with place(str(source)):
            model = from_tables(tables_in(text), Path(source).stem)
    except BadInput as problem:
        if not page:
            raise
        raise BadInput(f"{problem} {guessed} Its encoding may be the cause: save it as UTF-8.") from None
    if page:
        warnings.warn(f"{source}: {guessed} If its names look wrong, save it as UTF-8.", stacklevel=2)
    return model.with_parameters(**parameters) if parameters else model


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load(model)
