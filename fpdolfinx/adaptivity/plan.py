"""The recipe for a mesh, and how to revise it from a solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fpdolfinx.adaptivity.layer_widths import layer_widths
from fpdolfinx.arrays import TINY, Array, between, grid_points, length
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.geometry.frame import Box, Frame
from fpdolfinx.geometry.layout import Layout, lay_out
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import CUT, SEAM, is_inner
from fpdolfinx.meshing.boundary_layers import add_boundary_layers
from fpdolfinx.meshing.generate import generate
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.sizes import Sizes
from fpdolfinx.pilot.domain import DomainEstimate, boxed

SMALLEST = 2e-7  # In spreads. Gmsh and Qhull lose their footing below this.

MOST_CELLS = {1: 20_000, 2: 2_000_000}
MOST_EPOCHS = 8  # Layers are cut for the thinnest that any of the first so many epochs has.
BLUNT = 30.0
GRAZING = 2e-3  # The least size at a wall that paths graze, where layers are as thin as its cube.


@dataclass(frozen=True, eq=False)
class Plan:
    """Cell sizes are wanted at scaled points. The thinnest cell in a layer is `layer` widths thick."""

    layout: Layout
    points: Array
    sizes: Array
    layer: float = 2.0

    @property
    def box(self) -> Box:
        return self.layout.box

    @cached_property
    def base(self) -> Mesh:
        """The mesh before its layers are cut."""
        sizes = Sizes.graded(self.points, np.maximum(self.sizes, SMALLEST), self.box.scaled(self.layout.frame))
        dimension = self.points.shape[1]
        return generate(
            self.layout,
            Sizes(sizes.points, sizes.values * max(sizes.count() / MOST_CELLS[dimension], 1) ** (1 / dimension)),
        )

    def _with_layers(self, blunt: float) -> tuple[Mesh, Array]:
        partition = self.layout.partition
        epochs = partition.epochs[:MOST_EPOCHS]
        widths = np.fmin.reduce([layer_widths(Coefficients(self.base, partition, time), blunt) for time in epochs])
        return add_boundary_layers(self.base, self.layer * widths, 1 + self.layer / 2)

    @cached_property
    def _layered(self) -> tuple[Mesh, Array]:
        return self._with_layers(1.0)

    @property
    def mesh(self) -> Mesh:
        return self._layered[0]

    @cached_property
    def blunter(self) -> Mesh:
        """The mesh for the check by a lower degree.

        Where paths graze a wall, the density is so singular that degrees agree long before they are
        right. So the check also has thicker layers there.
        """
        if self.base.dimension == 1 or (is_inner(self.base.border_tags) | (self.base.border_tags == CUT)).all():
            return self.mesh
        mesh = self._with_layers(BLUNT)[0]
        return self.mesh if np.array_equal(mesh.points, self.mesh.points) else mesh

    def for_model(self, partition: Partition) -> "Plan":
        """The same cells, for a model with the same outline. The layers follow its own coefficients."""
        plan = replace(self, layout=replace(self.layout, partition=partition))
        plan.__dict__["base"] = self.base
        return plan

    def scaled_by(self, factor: float) -> "Plan":
        return replace(self, sizes=self.sizes * factor, layer=min(self.layer * max(factor, 1), 2.0))

    def _floor(self, xi: Array) -> Array:
        near = length(xi[:, None] - self.layout.junctions).min(axis=1) < 10 * GRAZING
        return np.where(near & (self.blunter is not self.mesh), GRAZING, SMALLEST)

    def refined(self, indicators: Array, reduction: float, order: float, most_growth: float = 1.05) -> "Plan":
        """Share the error equally among cells, so that its total falls by `reduction`."""
        base, dimension = self.base, self.base.dimension
        error = np.bincount(self._layered[1], indicators, len(base.cells))
        centres = base.points[base.cells].mean(axis=1)
        if base.pieces.modes.any():  # The modes' copies of a cell are refined as one.
            copy_of = np.unique(centres, axis=0, return_inverse=True)[1].ravel()
            error = (np.bincount(copy_of, error) / np.bincount(copy_of))[copy_of]
        error = error / (error.sum() + TINY) + TINY
        low, high = -700.0, np.log(max(reduction, 1))
        for _ in range(20):
            level = (low + high) / 2
            ratio = np.clip((np.exp(level) / error) ** (1 / (order + dimension)), 1 / 3, most_growth)
            low, high = (low, level) if (error * ratio**order).sum() > reduction else (level, high)
        # A junction may be singular, and then only a much smaller cell helps.
        junctions = self.layout.junctions
        touches = (length(base.points[:, None] - junctions) < 1e-12)[base.cells].any(axis=1)
        at_junctions = np.where(
            touches, (base.sizes * np.minimum(ratio, np.maximum(ratio**4, 0.02)))[:, None], np.inf
        ).min(axis=0)
        points = np.vstack([centres, junctions])
        sizes = np.maximum(np.concatenate([base.sizes * ratio, at_junctions]), self._floor(points))
        layered = error[np.bincount(self._layered[1]) > 1].sum()
        return Plan(
            self.layout, points, sizes, max(self.layer * (0.8 if layered > 0.7 and reduction < 0.1 else 1), 0.5)
        )

    def widened(self, growth: Array) -> "Plan":
        """Move each side away from the centre by a factor, with cells that grow on the way."""
        layout = self.layout
        bounds, frame = layout.box.bounds, layout.frame
        span = np.maximum(np.abs(bounds - frame.centre[:, None]), 0.3 * np.ptp(bounds, axis=1, keepdims=True))
        box = boxed(layout.partition.dynamics, bounds + (growth - 1) * span * [-1, 1])
        points, sizes = _filled(self.points, self.sizes, box.scaled(frame), beyond=layout.box.scaled(frame))
        return Plan(lay_out(layout.partition, frame, box), points, sizes, self.layer)

    def reframed(self, frame: Frame) -> "Plan":
        stretch = np.exp(np.log(self.layout.frame.scale / frame.scale).mean())
        points = frame.scaled(self.layout.frame.physical(self.points))
        return Plan(lay_out(self.layout.partition, frame, self.box), points, self.sizes * stretch, self.layer)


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
    layout = lay_out(partition, domain.frame, domain.box)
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
        at, wanted = (
            np.vstack([at, domain.frame.scaled(places)]),
            np.append(wanted, size * (lengths / domain.frame.scale).min(axis=1)),
        )
    return Plan(layout, np.vstack([marks, at]), np.concatenate([sizes, wanted]))
