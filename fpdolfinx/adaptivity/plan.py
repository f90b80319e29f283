"""The recipe for a mesh: where it lies, and how large its cells are to be."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fpdolfinx.arrays import Array, between, grid_points
from fpdolfinx.geometry.frame import Box, Frame
from fpdolfinx.geometry.layout import Layout, lay_out
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import CUT, SEAM
from fpdolfinx.pilot.domain import DomainEstimate, boxed

SMALLEST = 2e-7  # In spreads. Gmsh and Qhull lose their footing below this.
THICKEST_LAYER = 2.0  # The first cell of a boundary layer, in widths of the layer. Degree 5 resolves so much of it.


@dataclass(frozen=True, eq=False)
class Site:
    """Where a mesh lies: the pieces that it follows, its scaled coordinates and its box."""

    partition: Partition
    frame: Frame
    box: Box

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.partition, self.frame, self.box)


@dataclass(frozen=True, eq=False)
class Plan:
    """Cell sizes are wanted at scaled points. The thinnest cell in a layer is `layer` widths thick."""

    site: Site
    points: Array
    sizes: Array
    layer: float = THICKEST_LAYER

    def scaled_by(self, factor: float) -> "Plan":
        return replace(self, sizes=self.sizes * factor, layer=min(self.layer * max(factor, 1), THICKEST_LAYER))

    def widened(self, growth: Array) -> "Plan":
        """Move each side away from the centre by a factor, with cells that grow on the way."""
        site = self.site
        bounds = site.box.bounds
        span = np.maximum(np.abs(bounds - site.frame.centre[:, None]), 0.3 * np.ptp(bounds, axis=1, keepdims=True))
        box = boxed(site.partition.dynamics, bounds + (growth - 1) * span * [-1, 1])
        points, sizes = _filled(self.points, self.sizes, box.scaled(site.frame), beyond=site.box.scaled(site.frame))
        return Plan(replace(site, box=box), points, sizes, self.layer)

    def reframed(self, frame: Frame) -> "Plan":
        stretch = np.exp(np.log(self.site.frame.scale / frame.scale).mean())
        points = frame.scaled(self.site.frame.physical(self.points))
        return Plan(replace(self.site, frame=frame), points, self.sizes * stretch, self.layer)


def _filled(points: Array, sizes: Array, bounds: Array, beyond: Array | None = None) -> tuple[Array, Array]:
    """Add points over a box, or over its part `beyond` a smaller one, with sizes that grow gently outward."""
    axes = [np.sinh(between(np.arcsinh(ends / 3), 17 if len(bounds) == 2 else 101)) * 3 for ends in bounds]
    grid = grid_points(axes).reshape(-1, len(bounds))
    if beyond is not None:
        grid = grid[((grid < beyond[:, 0]) | (grid > beyond[:, 1])).any(axis=1)]
    known = np.isfinite(sizes)
    distance, nearest = KDTree(points[known]).query(grid, k=[1, 2, 3])
    far = (np.append(sizes[known], np.inf)[nearest] + np.minimum(0.07 + 0.05 * distance, 0.45) * distance).min(
        axis=1, initial=np.inf
    )
    return np.vstack([points, grid]), np.concatenate([sizes, far])


def _thickness(cloud: Array, some: Array, layout: Layout) -> Array:
    """How thick a cloud is near some of its points, such that a Gaussian gives its standard deviation.

    Thinness across a switching curve or a wall does not count, as the layers that are cut there take care of it.
    """
    neighbours = cloud[KDTree(cloud).query(some, k=max(24, len(cloud) // 24))[1]]
    offsets = neighbours - neighbours.mean(axis=1, keepdims=True)
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(np.swapaxes(offsets, 1, 2) @ offsets)) / offsets.shape[1])
    thickness = spreads[:, 0] / (0.7 * (offsets.shape[1] / len(cloud)) ** (1 / cloud.shape[1]))
    if cloud.shape[1] == 1:
        return np.asarray(np.clip(thickness, max(0.7 * np.median(thickness), 1e-2 * cloud.std()), 1.5 * cloud.std()))
    thickness = np.clip(thickness, 0.7 * np.median(thickness), 1.5 * np.median(thickness))
    arcs = [arc for arc in layout.arcs if arc.level.tag not in (CUT, SEAM)]
    distance = np.min([arc.level.distance(some) for arc in arcs] or [np.array(np.inf)], axis=0)
    on_curve = np.mean(distance < 3 * spreads[:, 0]) > 0.3
    return np.asarray(np.maximum(thickness, (0.3 if on_curve else 0.015) * cloud.std(axis=0).max()))


def first_plan(partition: Partition, domain: DomainEstimate, size: float) -> Plan:
    """Cells of `size` times a cloud's thickness within it, smaller at junctions, and growing slowest along curves."""
    site = Site(partition, domain.frame, domain.box)
    layout = site.layout
    clouds = [domain.frame.scaled(cloud) for cloud in domain.clouds]
    points = [cloud[: max(12, 120 // len(clouds))] for cloud in clouds]
    at = np.vstack(points)
    wanted = size * np.concatenate(
        [_thickness(cloud, some, layout) for cloud, some in zip(clouds, points, strict=True)]
    )
    along = [between(arc.line, 12) for arc in layout.arcs if not arc.outer and arc.level.straight]
    marks = np.vstack([layout.junctions, *along])
    distance, nearest = KDTree(at).query(marks)
    close = (np.arange(len(marks)) < len(layout.junctions)) & (distance < 2 * wanted[nearest])
    sizes = np.where(close, 0.4 * wanted[nearest], wanted[nearest] + 0.3 * distance)
    at, wanted = _filled(at, wanted, domain.box.scaled(domain.frame))
    for places, lengths in domain.rare:
        at = np.vstack([at, domain.frame.scaled(places)])
        wanted = np.append(wanted, size * (lengths / domain.frame.scale).min(axis=1))
    return Plan(site, np.vstack([marks, at]), np.concatenate([sizes, wanted]))
