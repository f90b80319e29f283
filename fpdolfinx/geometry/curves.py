"""Switching curves as the zeros of smooth functions: tracing them, and moving points onto them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import contourpy
import numpy as np

from fpdolfinx.arrays import Array, between, grid_points, length
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.survey import bisect

FEW_POINTS = 24  # A loop with fewer has not been traced well.
SHARPEST = 0.1  # The most that a traced curve turns between two points, in radians.
MOST_HALVINGS = 8  # A true corner never gets smoother.


@dataclass(frozen=True, eq=False)
class Level:
    """A smooth function of the state, seen in a frame's coordinates. `tag` is for the facets along its zeros."""

    expr: Expr
    frame: Frame
    tag: int = 0

    @cached_property
    def straight(self) -> bool:
        return ex.degree(self.expr) <= 1

    def value(self, xi: Array) -> Array:
        return ex.evaluate(self.expr, self.frame.physical(xi))

    def gradient(self, xi: Array) -> Array:
        if self.straight:
            return np.broadcast_to(self._slope, xi.shape)
        return ex.gradient(self.expr, self.frame.physical(xi)) * self.frame.scale

    @cached_property
    def _slope(self) -> Array:
        return ex.gradient(self.expr, self.frame.centre) * self.frame.scale

    @cached_property
    def _steepness(self) -> float:
        return float(length(self._slope))

    def distance(self, xi: Array) -> Array:
        """The distance to the curve, to first order."""
        if self.straight and 0 < self._steepness < np.inf:
            return np.asarray(np.abs(ex.value_of(self.expr, self.frame.physical(xi))) / self._steepness)
        with np.errstate(all="ignore"):
            value = np.abs(self.value(xi))
            return np.where(
                value == 0, 0.0, np.nan_to_num(value / length(self.gradient(xi)), nan=np.inf, posinf=np.inf)
            )

    def project(self, xi: Array) -> Array:
        with np.errstate(all="ignore"):
            for _ in range(1 if self.straight else 8):
                slope = self.gradient(xi)
                step = (self.value(xi) / length(slope) ** 2)[..., None] * slope
                xi = xi - np.where(np.isfinite(step), step, 0.0)
        return xi

    def trace(self, bounds: Array) -> list[Array]:
        """Polylines along the zeros within a box, or in one dimension the zeros, each as a list of one."""
        if self.straight:
            return self._line(bounds)
        axes = self._grid(bounds)
        if len(bounds) == 1:
            values = self.value(points := grid_points(axes))
            change = np.flatnonzero((values[1:] > 0) != (values[:-1] > 0))
            x = self.frame.physical(points)
            return list(self.frame.scaled(bisect(self.expr, x[change], x[change + 1]))[:, None])
        lines = []
        for rough in self._contours(axes):
            line = self.project(rough)
            line = line[np.concatenate([[True], length(np.diff(line, axis=0)) > 1e-9])]
            if len(line) < 2 or np.median(self.distance(line)) > 1e-6:
                continue  # A pole changes the sign too.
            line = self._smoothed(line)
            if not np.array_equal(rough[0], rough[-1]):
                line = np.vstack([_past(line[::-1]), line, _past(line)])
            lines.append(line)
        return lines

    def _contours(self, axes: list[Array]) -> list[Array]:
        """Rough polylines. A loop round only a few nodes may have any shape, so the grid is made finer there."""
        for _ in range(3):
            values = np.ma.masked_invalid(self.value(grid_points(axes)).T)
            found = list(
                map(np.asarray, contourpy.contour_generator(axes[0], axes[1], values, line_type="Separate").lines(0.0))
            )
            if not (small := [line for line in found if len(line) < FEW_POINTS and np.array_equal(line[0], line[-1])]):
                break
            for line in small[:8]:
                for index, (axis, column) in enumerate(zip(axes, line.T, strict=True)):
                    around = np.clip(
                        np.searchsorted(axis, [column.min(), column.max()]) + np.array([-2, 1]), 0, len(axis) - 1
                    )
                    axes = [*axes[:index], np.union1d(axis, between(axis[around], 47)[1:-1]), *axes[index + 1 :]]
        return found

    def _smoothed(self, line: Array) -> Array:
        """A polyline with more points wherever it turns sharply, as a loop that spans few lines of the grid does."""
        for _ in range(MOST_HALVINGS):
            with np.errstate(all="ignore"):
                normal = self.gradient(line)
                alike = (normal[1:] * normal[:-1]).sum(axis=1) / (length(normal[1:]) * length(normal[:-1]))
            sharp = np.flatnonzero(alike < np.cos(SHARPEST))
            middles = self.project((line[sharp] + line[sharp + 1]) / 2)
            is_sound = (self.distance(middles) < 1e-9) & (
                length(middles - line[sharp]) < length(line[sharp + 1] - line[sharp])
            )
            if not is_sound.any():
                break
            line = np.insert(line, sharp[is_sound] + 1, middles[is_sound], axis=0)
        return line

    def _line(self, bounds: Array) -> list[Array]:
        middle = bounds.mean(axis=1)
        slope = self.gradient(middle)
        if not slope.any():
            return []
        foot = self.project(middle)
        if len(bounds) == 1:
            return [foot[None]]
        along = np.array([-slope[1], slope[0]]) / length(slope) * length(np.ptp(bounds, axis=1))
        return [np.array([foot - along, foot + along])]

    def _grid(self, bounds: Array) -> list[Array]:
        """Grid lines that crowd the frame's centre, and any loop too small for them to catch otherwise."""
        count = 4001 if len(bounds) == 1 else 201
        axes = [np.sinh(between(np.arcsinh(ends / 2), count)) * 2 for ends in bounds]
        for axis in axes:
            axis[1:-1] += 0.0137 * np.diff(axis)[1:]  # Off round numbers, where curves tend to lie.
        points = grid_points(axes)
        values = self.value(points)
        inner = (slice(1, -1),) * len(axes)
        shifts = product((slice(0, -2), slice(1, -1), slice(2, None)), repeat=len(axes))
        around = np.stack([values[shift] for shift in shifts]) * np.sign(values[inner])
        size = np.abs(values[inner])
        dips = np.argwhere((around.min(axis=0) >= size) & (around.max(axis=0) > 2 * size))
        for dip in dips[:8]:
            at = points[tuple(dip + 1)]
            sign = np.sign(values[tuple(dip + 1)])
            reach = np.abs(points[tuple(dip + 2)] - at)
            for zoom in 4.0 ** -np.arange(10):
                near = at + zoom * reach * grid_points([np.linspace(-1, 1, 9)] * len(axes)).reshape(-1, len(axes))
                at = near[np.argmin(sign * self.value(near))]
                if sign * self.value(at) < 0:
                    steps = np.geomspace(zoom / 30, 2, 60)
                    extra = at + reach * np.concatenate([-steps, [0], steps])[:, None]
                    axes = [np.union1d(a, e[(e > a[0]) & (e < a[-1])]) for a, e in zip(axes, extra.T, strict=True)]
                    break
        return axes


def _past(line: Array) -> Array:
    """A point a little past the end of a polyline, so that it is sure to cross the box's side."""
    beyond: Array = line[-1] + 0.5 * (line[-1] - line[max(-4, -len(line))])
    return beyond


def meet(first: Level, second: Level, xi: Array) -> Array:
    """The crossing of two curves near a point, or the point itself where they only touch."""
    guess = xi
    for _ in range(1 if first.straight and second.straight else 5):
        slopes = np.array([first.gradient(guess), second.gradient(guess)])
        if not abs(np.linalg.det(slopes)) > 1e-7 * length(slopes).prod():
            return xi
        guess = guess - np.linalg.solve(slopes, [first.value(guess), second.value(guess)])
    return guess if length(guess - xi) < 0.05 else xi
