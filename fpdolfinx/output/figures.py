"""Matplotlib figures for a result's pictures: one to hand to the user, or all of them as files."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from fpdolfinx.output.curves import write_curves
from fpdolfinx.output.folder import unused_name
from fpdolfinx.wording import option

DPI = 130
COMPRESSION = 3  # The usual 6 takes twice as long, for a tenth fewer bytes.
PRINT_DPI = 300  # For the colour maps within a vector picture, as journals ask.
MOST_SHAPES = 20_000  # More than this in one collection would make a vector picture slow to open.
TEXT_AS_TEXT = {"svg.fonttype": "none", "pdf.fonttype": 42, "text.usetex": False, "text.parse_math": True}
SAVING: dict[str, dict[str, Any]] = {
    "png": {"dpi": DPI, "pil_kwargs": {"compress_level": COMPRESSION}},
    "svg": {"dpi": PRINT_DPI, "metadata": {"Date": None}},
    "pdf": {"dpi": PRINT_DPI, "metadata": {"CreationDate": None}},
}


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every open figure. So this one closes as it is shown."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        from matplotlib import pyplot

        if "inline" in matplotlib.get_backend():
            pyplot.close(self)
        return {}


def open_figure(draw: Callable[[Figure], None]) -> Figure:
    """A figure that pyplot knows of, so that `pyplot.show` shows it."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained", FigureClass=_ShownOnce)
    draw(figure)
    return figure


@contextmanager
def drawing_as(ending: str) -> Iterator[None]:
    """Meanwhile pictures are written in this format. Letters that the font lacks get one warning at the end."""
    settings: Any = TEXT_AS_TEXT | {"savefig.format": ending, "svg.hashsalt": "fpdolfinx"}
    with matplotlib.rc_context(settings), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    missing = set()
    for each in caught:
        if glyph := re.match(r"Glyph (\d+) ", str(each.message)):  # Matplotlib tells of them in no other way.
            missing.add(chr(int(glyph[1])))
        elif not issubclass(each.category, UserWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if missing:
        letters = ", ".join(f"{letter} (U+{ord(letter):04X})" for letter in sorted(missing))
        effect = (
            "An SVG viewer will take them from its own fonts."
            if ending == "svg"
            else f"They are drawn as boxes. Use {option('pictures', 'svg')}, or set font.family in matplotlibrc."
        )
        warnings.warn(f"the pictures' font has no glyph for {letters}. {effect}", stacklevel=3)


def write_pictures(drawings: dict[str, Callable[[Figure], None]], folder: Path) -> None:
    """Each picture, in the format of `drawing_as`, and a table of its curves."""
    ending = matplotlib.rcParams["savefig.format"]
    for name, draw in drawings.items():
        figure = Figure(layout="constrained")
        draw(figure)
        for axes in figure.axes if ending != "png" else ():
            for shapes in axes.collections:
                if isinstance(shapes, QuadMesh) or len(shapes.get_paths()) > MOST_SHAPES:
                    shapes.set_rasterized(True)
        figure.savefig(folder / f"{name}.{ending}", **SAVING[ending])
        write_curves(figure, unused_name(folder / f"{name}-curves.csv"))
