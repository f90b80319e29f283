"""Finds the cells of very many points, by a table of first guesses and a walk from cell to cell."""

from collections.abc import Callable

import numpy as np

from fpdolfinx.arrays import Array, grid_points

LINES_PER_CELL = 3.0  # Of the table, for each cell along one side of the mesh.
MOST_STEPS = 12  # A point that is not reached by then is left to a search.
WELL_INSIDE = 1e-13  # A barycentric coordinate below this may be rounding, and the point then goes to a search too.


def walk(
    points: Array, cells: Array, opposite: Array, xi: Array, search: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The straight cell that holds each of the points `xi`, or -1 if in doubt, and the reference coordinates there.

    `opposite` is as in `Facets`, and `search` gives the cells of a few points, or -1.
    """
    dimension = points.shape[1]
    shares = np.linspace(0, 1, int(LINES_PER_CELL * len(cells) ** (1 / dimension)) + 2)
    lines = [np.unique(np.quantile(places, shares)) for places in points.T]
    table = search(grid_points([(each[1:] + each[:-1]) / 2 for each in lines]).reshape(-1, dimension))
    boxes = [np.searchsorted(each[1:-1], places) for each, places in zip(lines, xi.T, strict=True)]
    found = table[np.ravel_multi_index(boxes, [len(each) - 1 for each in lines])]

    origins = points[cells[:, 0]]
    back = np.linalg.inv(points[cells[:, 1:]] - origins[:, None])
    if dimension == 1:  # There a facet has the number of its own corner, and in a plane that of the opposite one.
        opposite = opposite[:, ::-1]
    axes = range(dimension)
    local = np.zeros(xi.shape)
    rows = np.flatnonzero(found >= 0)
    for _ in range(MOST_STEPS):
        cell = found[rows]
        offsets = [xi[:, i].take(rows) - origins[:, i].take(cell) for i in axes]
        here = [sum(offsets[i] * back[:, i, j].take(cell) for i in axes) for j in axes]
        for j in axes:
            local[rows, j] = here[j]
        barycentric = np.array([1 - sum(here), *here])
        left = np.flatnonzero(~(barycentric.min(axis=0) > WELL_INSIDE))
        rows = rows[left]
        found[rows] = opposite[cell[left], barycentric[:, left].argmin(axis=0)] // (dimension + 1)
        rows = rows[found[rows] >= 0]
    found[rows] = -1
    return found, local
