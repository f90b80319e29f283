"""The states of a Markov chain: nodes of a graded grid, where the density is, each with a hat function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.meshing.field import Field

LEFT_OUT = 2e-4  # The share of the density's second moment that may lie off the states.
JUST_PAST = 1e-7  # The states on a stick wall stand this share of the way into its cells.


@dataclass(frozen=True, eq=False)
class States:
    """`axes` are the grid's lines in scaled coordinates, and `kept` its nodes that are states, in each mode.

    `turns` has the length of each periodic axis, and 0 for any other. A grid that ends on a stick wall has its last
    hats carried on across the wall cells, whose `depths` are by axis and side.
    """

    axes: list[Array]
    kept: Array
    turns: Array
    depths: Array

    def _of_each(self, lines: list[Array]) -> Array:
        return np.asarray(np.broadcast_to(grid_points(lines), (*self.kept.shape, len(lines)))[self.kept])

    @cached_property
    def xi(self) -> Array:
        return self._of_each(self.axes)

    @cached_property
    def mode(self) -> Array:
        return np.nonzero(self.kept)[0]

    @cached_property
    def spacing(self) -> Array:
        return self._of_each([np.gradient(axis) for axis in self.axes])

    def apart(self, xi: Array, centre: Array, axis: int) -> tuple[Array, Array]:
        """How far some places are from a centre along an axis, and its square. Round a circle, both are smooth."""
        if not (radius := self.turns[axis] / (2 * np.pi)):
            return xi - centre, (xi - centre) ** 2
        return radius * np.sin((xi - centre) / radius), 2 * radius**2 * (1 - np.cos((xi - centre) / radius))

    def quadrature(self) -> tuple[Array, Array, sparse.csr_array]:
        """Points, their modes, and a matrix of points by states that integrates against each hat."""
        nodes, weights = np.polynomial.legendre.leggauss(3 if self.kept.size > 2000 else 10)
        nodes = (nodes + 1) / 2
        places = [np.arange(len(self.kept))]
        matrix = sparse.eye_array(len(self.kept))
        for own, turn, depths in zip(self.axes, self.turns, self.depths, strict=True):
            axis = np.append(own, own[0] + turn) if turn else own
            at = (axis[:-1, None] + np.diff(axis)[:, None] * nodes).ravel()
            rows = np.arange(len(at))
            left = np.repeat(np.arange(len(axis) - 1), len(nodes))
            shares = (np.diff(axis)[:, None] * weights / 2 * np.array([1 - nodes, nodes])[:, None]).ravel()
            columns = np.concatenate([left, (left + 1) % len(own)])
            hats = sparse.csr_array((shares, (np.tile(rows, 2), columns)))
            for upper in np.flatnonzero(depths):
                end = upper * (len(own) - 1)
                at = np.append(at, own[end] + (upper - 0.5) * depths[upper])
                hats = sparse.vstack([hats, depths[upper] * sparse.eye_array(1, len(own), k=end)])
            matrix = sparse.kron(matrix, hats, "csr")
            places.append(at - turn * (at > own[0] + turn - (own[1] - own[0]) / 2))
        matrix = matrix[:, np.flatnonzero(self.kept)]
        used = np.diff(matrix.indptr) > 0
        points = grid_points(places).reshape(-1, len(places))[used]
        return points[:, 1:], points[:, 0].astype(int), sparse.csr_array(matrix[used])


def _line(density: Field, axis: int, left_out: float, stride: float, is_held: Array) -> tuple[Array, Array]:
    """Places along an axis that cover the density, and a measure in which states are to be evenly spaced."""
    frame = density.mesh.frame
    (x, p) = density.marginal(axis, 2001 if density.mesh.dimension == 1 else 501)
    xi = (x - frame.centre[axis]) / frame.scale[axis]
    p = np.maximum(p, 0)
    moment = np.cumsum(p * (1 + xi**2) * np.gradient(xi))
    first, last = np.searchsorted(moment, moment[-1] * np.array([left_out / 8, 1 - left_out / 8]))
    inner = slice(0 if is_held[0] else max(first - 1, 0), None if is_held[1] else last + 2)
    crowding = (p[inner] / p.max()) ** 0.2 + 0.1
    return xi[inner], np.concatenate([[0], np.cumsum(crowding[1:] * np.diff(xi[inner]))]) / max(stride, 0.02) ** 0.8


def choose_states(density: Field, most: int, stride: Array, periodic: tuple[int, ...], walls: Array) -> States:
    """At most so many states. `stride` is how far noise spreads a path in one lag, along each coordinate."""
    mesh = density.mesh
    frame = density.mesh.frame
    dimension = density.mesh.dimension
    left_out = max(LEFT_OUT, 1 / most) if dimension == 2 else min(LEFT_OUT, 1e3 / most**4) + 1 / most**2
    within = density.apart_from(walls)
    ends = np.column_stack([within.mesh.points.min(axis=0), within.mesh.points.max(axis=0)])
    depths = np.abs(np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]) - ends)
    lines = [_line(within, axis, left_out, stride[axis], depths[axis] > 0) for axis in range(dimension)]
    for axis, upper in np.argwhere(depths):
        lines[axis][0][-upper] = ends[axis, upper] + (2 * upper - 1) * JUST_PAST * depths[axis, upper]
    turns = np.ptp(mesh.points, axis=0) * np.isin(np.arange(dimension), periodic)

    def along(axis: int, count: int) -> Array:
        if turns[axis]:  # Evenly spaced, and with none on the seam.
            return np.asarray(mesh.points[:, axis].min() + turns[axis] * (np.arange(count) + 0.5) / count)
        xi, measure = lines[axis]
        return np.asarray(np.interp(np.linspace(0, measure[-1], count), measure, xi))

    def heights_on(axes: list[Array]) -> Array:
        nodes = frame.physical(grid_points(axes))
        found = [density.in_mode(mode)(nodes.reshape(-1, dimension), -np.inf) for mode in range(mesh.mode.max() + 1)]
        return np.reshape(found, (-1, *nodes.shape[:-1]))

    probe = [along(axis, 150 if dimension == 2 else 2000) for axis in range(dimension)]
    height = heights_on(probe)
    weight = (1 + (grid_points(probe) ** 2).sum(axis=-1)) * grid_points([np.gradient(a) for a in probe]).prod(axis=-1)
    moment = (np.maximum(height, 0) * weight).ravel()
    order = np.argsort(height, axis=None)
    faint = order[np.searchsorted(np.cumsum(moment[order]), left_out * moment.sum())]
    lowest = height.ravel()[faint] if dimension == 2 else -np.finfo(float).max  # A line with gaps would fall apart.
    extent = np.array([measure[-1] for _, measure in lines])
    scale = 1.03 * (most / ((height >= lowest).mean() * len(height)) / extent.prod()) ** (1 / dimension)
    while True:
        axes = [along(axis, max(int(scale * extent[axis]), 2)) for axis in range(dimension)]
        kept = heights_on(axes) >= lowest
        kept |= kept.sum() < 2**dimension
        if kept.sum() <= most:
            return States(axes, kept, turns, depths)
        scale *= min(0.995, (most / kept.sum()) ** (1 / dimension))
