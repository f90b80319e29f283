"""A simulation's counts, read as densities."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array


@dataclass(frozen=True)
class Histograms:
    """Counts by coordinate, and jointly for the first two. The first and last bins have no outer edge."""

    edges: Array
    counts: Array
    joint_edges: Array
    joint: Array
    mass: float
    mode_counts: Array | None = None
    mode_joint: Array | None = None

    def in_mode(self, mode: int | None) -> "Histograms":
        if mode is None or self.mode_counts is None or self.mode_joint is None:
            return self
        share = self.mode_counts[mode, 0].sum() / max(self.counts[0].sum(), 1)
        return Histograms(
            self.edges, self.mode_counts[mode], self.joint_edges, self.mode_joint[mode], self.mass * share
        )

    def marginal(self, axis: int) -> tuple[Array, Array]:
        edges = self.edges[axis]
        counts = self.counts[axis]
        used = np.flatnonzero(counts[1:-1])
        shown = slice(max(used[0] - 1, 0), used[-1] + 2) if len(used) else slice(None)
        height = self.mass * counts[1:-1] / (max(counts.sum(), 1) * np.diff(edges))
        return ((edges[1:] + edges[:-1]) / 2)[shown], height[shown]

    def __call__(self, x: Array) -> Array:
        edges, counts = (self.edges, self.counts[0]) if x.shape[1] == 1 else (self.joint_edges, self.joint)
        bins = [np.searchsorted(each, column) for each, column in zip(edges, x.T, strict=True)]
        widths = [np.diff(each, prepend=-np.inf, append=np.inf)[at] for each, at in zip(edges, bins, strict=True)]
        return np.asarray(self.mass * counts[tuple(bins)] / (max(counts.sum(), 1) * np.prod(widths, axis=0)))
