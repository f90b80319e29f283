"""The numbers behind a picture: a CSV file of its lines, steps, bars, bands and error bars."""

import csv
import re
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import FillBetweenPolyCollection, LineCollection, PathCollection
from matplotlib.container import BarContainer, ErrorbarContainer
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch

from fpdolfinx.arrays import Array
from fpdolfinx.output.drawing import UNLISTED
from fpdolfinx.output.spreadsheets import as_text

HEADER = ("panel", "curve", "kind", "piece", "x", "y", "low", "high", "x_label", "y_label")
_AUTOMATIC = re.compile(r"_(child\d+|container\d+|nolegend_)")  # Matplotlib's labels for what has none.


class Curve(NamedTuple):
    """Each of the `pieces` has rows of x and y, and for a band or an error bar also of its low and high ends."""

    kind: str
    label: Any
    pieces: list[Any]


def _joined(segments: list[Array]) -> list[Array]:
    """Segments, with each that starts where the last one ended made part of it."""
    runs: list[list[Array]] = []
    for segment in filter(len, segments):
        if runs and runs[-1][-1][-1].tolist() == segment[0].tolist() and len(segment) > 1:
            runs[-1].append(segment[1:])
        else:
            runs.append([segment])
    return [np.concatenate(run) for run in runs]


def _lines(axes: Axes) -> Iterator[Curve]:
    for line in axes.lines:
        points = np.array(line.get_xydata(), float)
        if line.get_transform() is axes.get_xaxis_transform():
            yield Curve("mark", line.get_label(), [[[points[0, 0], np.nan]]])
        elif line.get_transform() is axes.get_yaxis_transform():
            yield Curve("mark", line.get_label(), [[[np.nan, points[0, 1]]]])
        else:
            yield Curve("points" if line.get_linestyle() == "None" else "line", line.get_label(), [points])
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            values, edges, _ = patch.get_data()
            yield Curve("steps", patch.get_label(), [np.column_stack([edges.repeat(2)[1:-1], values.repeat(2)])])


def _bands(band: FillBetweenPolyCollection) -> Iterator[Array]:
    """An outline goes out along one edge and back along the other. The shading under a line is not a band."""
    for path in band.get_paths():
        outline = np.asarray(path.vertices)
        count = (len(outline) - 3) // 2
        low = outline[1 : count + 1]
        high = outline[count + 2 : -1][::-1]
        if high.any(axis=0).all():
            yield np.column_stack([low[:, 0], np.full(count, np.nan), low[:, 1], high[:, 1]])


def _collections(axes: Axes) -> Iterator[Curve]:
    error_bars = [bars for each in axes.containers if isinstance(each, ErrorbarContainer) for bars in each.lines[2]]
    for drawn in axes.collections:
        if isinstance(drawn, LineCollection) and drawn in error_bars:
            ends = [bar for bar in drawn.get_segments() if len(bar) == 2]
            yield Curve("error bars", drawn.get_label(), [[[*bar.mean(axis=0), *bar[:, 1]] for bar in ends]])
        elif isinstance(drawn, LineCollection):
            yield Curve("line", drawn.get_label(), _joined(drawn.get_segments()))
        elif isinstance(drawn, FillBetweenPolyCollection):
            yield Curve("band", drawn.get_label(), list(_bands(drawn)))
        elif isinstance(drawn, ContourSet):
            for level, segments in zip(np.asarray(drawn.levels), drawn.allsegs, strict=False):
                yield Curve("contour", f"level {level:.6g}", segments)
        elif isinstance(drawn, PathCollection):
            yield Curve("points", drawn.get_label(), [drawn.get_offsets()])


def _bars(axes: Axes) -> Iterator[Curve]:
    """Upright bars make one curve. Each that lies flat is named by its tick."""
    for bars in axes.containers:
        if isinstance(bars, BarContainer) and bars.orientation == "horizontal":
            for bar, tick in zip(bars, axes.get_yticklabels(), strict=False):
                yield Curve("bar", tick.get_text(), [[[bar.get_width(), bar.get_center()[1]]]])
        elif isinstance(bars, BarContainer):
            yield Curve("bars", bars.get_label(), [[[bar.get_center()[0], bar.get_height()] for bar in bars]])


def _cell(text: str) -> str:
    return str(as_text(text.replace(r"\$", "$").replace("\n", " ")))


def _axis_labels(axes: Axes) -> list[str]:
    """An axis that is shared may be named in another panel."""
    across = [each.get_xlabel() for each in (axes, *axes.get_shared_x_axes().get_siblings(axes))]
    up = [each.get_ylabel() for each in (axes, *axes.get_shared_y_axes().get_siblings(axes))]
    return [_cell(next(filter(None, labels), "")) for labels in (across, up)]


def _rows(figure: Figure) -> Iterator[tuple[Any, ...]]:
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    for number, axes in enumerate(panels, 1):
        panel = _cell(f"{number}: {axes.get_title()}" if axes.get_title() else str(number))
        labels = _axis_labels(axes)
        for index, (kind, label, pieces) in enumerate([*_lines(axes), *_collections(axes), *_bars(axes)], 1):
            is_named = label and not _AUTOMATIC.fullmatch(label)
            name = _cell(label.removeprefix(UNLISTED)) if is_named else f"curve {index}"
            for piece, points in enumerate(filter(len, pieces), 1):
                numbers = np.asarray(points, float).T
                columns = np.where(np.isfinite(numbers), numbers.astype(object), "").tolist()
                blanks = [repeat("")] * (4 - len(columns))
                yield from zip(*map(repeat, (panel, name, kind, piece)), *columns, *blanks, *map(repeat, labels))  # noqa: B905


def write_curves(figure: Figure, path: Path) -> None:
    """A picture that has no curves gets no file."""
    rows = _rows(figure)
    if first := next(rows, None):
        with path.open("x", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerows([HEADER, first])
            writer.writerows(rows)
