"""Matplotlib figures for a result's pictures: one to hand to the user, or all of them as files."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

DPI = 130
COMPRESSION = 3  # The usual 6 takes twice as long, for a tenth fewer bytes.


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


def write_pictures(drawings: dict[str, Callable[[Figure], None]], folder: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Such as a letter that the font lacks.
        for name, draw in drawings.items():
            figure = Figure(layout="constrained")
            draw(figure)
            figure.savefig(folder / f"{name}.png", dpi=DPI, pil_kwargs={"compress_level": COMPRESSION})
