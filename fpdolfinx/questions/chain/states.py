"""The states of a Markov chain: nodes of a graded grid, where the density is, each with a hat function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.meshing.field import Field

LEFT_OUT = 2e-4  # The share of the density's second moment that may lie off the states.


@dataclass(frozen=True, eq=False)
class States:
    """`axes` are the grid's lines in scaled coordinates, and `kept` its nodes that are states."""

    axes: list[Array]
    kept: Array

    @cached_property
    def xi(self) -> Array:
        return np.asarray(grid_points(self.axes)[self.kept])

    @cached_property
    def spacing(self) -> Array:
        return np.asarray(grid_points([np.gradient(axis) for axis in self.axes])[self.kept])

    def quadrature(self) -> tuple[Array, sparse.csr_array]:
        """Points, and a matrix of points by states that integrates against each hat."""
        nodes, weights = np.polynomial.legendre.leggauss(3 if self.kept.size > 2000 else 10)
        nodes, places, matrix = (nodes + 1) / 2, [], sparse.csr_array(np.ones((1, 1)))
        for axis in self.axes:
            at = (axis[:-1, None] + np.diff(axis)[:, None] * nodes).ravel()
            rows, left = np.arange(len(at)), np.repeat(np.arange(len(axis) - 1), len(nodes))
            shares = (np.diff(axis)[:, None] * weights / 2 * np.array([1 - nodes, nodes])[:, None]).ravel()
            matrix = sparse.kron(
                matrix, sparse.csr_array((shares, (np.tile(rows, 2), np.concatenate([left, left + 1])))), "csr"
            )
            places.append(at)
        matrix = matrix[:, np.flatnonzero(self.kept)]
        used = np.diff(matrix.indptr) > 0
        return grid_points(places).reshape(-1, len(self.axes))[used], sparse.csr_array(matrix[used])


def choose_states(density: Field, most: int, stride: Array) -> States:
    """At most so many states. `stride` is how far noise spreads a path in one lag, along each coordinate."""
    frame, dimension = density.mesh.frame, density.mesh.dimension
    left_out = max(LEFT_OUT, 1 / most) if dimension == 2 else min(LEFT_OUT, 1e3 / most**4) + 1 / most**2
    lines, warps = [], []
    for axis in range(dimension):
        x, p = density.marginal(axis)
        xi, p = (x - frame.centre[axis]) / frame.scale[axis], np.maximum(p, 0)
        moment = np.cumsum(p * (1 + xi**2) * np.gradient(xi))
        first, last = np.searchsorted(moment, moment[-1] * np.array([left_out / 8, 1 - left_out / 8]))
        inner = slice(max(first - 1, 0), last + 2)
        lines.append(xi[inner])
        crowding = (p[inner] / p.max()) ** 0.2 + 0.1
        warps.append(
            np.concatenate([[0], np.cumsum(crowding[1:] * np.diff(xi[inner]))]) / max(stride[axis], 0.02) ** 0.8
        )

    def grid(counts: Array) -> list[Array]:
        return [np.interp(np.linspace(0, w[-1], n), w, line) for line, w, n in zip(lines, warps, counts, strict=True)]

    probe = grid(np.full(dimension, 150 if dimension == 2 else 2000))
    xi = grid_points(probe)
    height = np.maximum(density(frame.physical(xi.reshape(-1, dimension))), 0).reshape(xi.shape[:-1])
    moment = (height * (1 + (xi**2).sum(axis=-1)) * grid_points([np.gradient(a) for a in probe]).prod(axis=-1)).ravel()
    order = np.argsort(height, axis=None)
    faint = order[np.searchsorted(np.cumsum(moment[order]), left_out * moment.sum())]
    lowest = height.ravel()[faint] if dimension == 2 else 0.0  # A line with gaps would fall apart.
    extent = np.array([warp[-1] for warp in warps])
    scale = 1.03 * (most / (height >= lowest).mean() / extent.prod()) ** (1 / dimension)
    while True:
        axes = grid(np.maximum((scale * extent).astype(int), 2))
        nodes = grid_points(axes)
        heights = density(frame.physical(nodes.reshape(-1, dimension)), -np.inf).reshape(nodes.shape[:-1])
        kept = heights >= lowest if lowest else heights > -np.inf
        kept |= kept.sum() < 2**dimension
        if kept.sum() <= most:
            return States(axes, kept)
        scale *= min(0.995, (most / kept.sum()) ** (1 / dimension))
