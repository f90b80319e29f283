"""The meshes that are made from a plan, and that then follow a model as its parameters change."""

from dataclasses import dataclass, field, replace
from uuid import uuid4

import numpy as np

from fpdolfinx.adaptivity.layer_widths import THINNEST, layer_widths
from fpdolfinx.adaptivity.plan import SMALLEST, Plan, Site
from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import CUT, is_inner
from fpdolfinx.meshing.boundary_layers import add_boundary_layers
from fpdolfinx.meshing.generate import generate
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.motion import MeshMotion, volume_ratios
from fpdolfinx.meshing.sizes import Sizes
from fpdolfinx.model.walls import Kind

MOST_CELLS = {1: 20_000, 2: 2_000_000}
MOST_EPOCHS = 8  # Layers are cut for the thinnest that any of the first so many epochs has.
COARSER_LAYERS = 30.0  # The factor on the thinnest layers of the mesh that checks another.
GRAZING = 2e-3  # The least size at a wall that paths graze, where layers are as thin as its cube.
MOST_SHRINKING = 3.0  # A cell's size falls by at most this factor in one round.
# A moved mesh is kept until a cell's volume has changed by the first factor, or a layer is thinner by the second. Its
# error is then about what a fresh mesh with cells a quarter larger would have.
DISTORTION = 2.5
THINNING = 2.0


@dataclass(frozen=True, eq=False)
class Meshes:
    """`mesh` is solved on. It is Gmsh's `base` with boundary layers cut into it, and `parent` maps its cells to those.

    Where paths graze a wall, the density is so singular that degrees agree long before they are right. So the check by
    a lower degree is made on a mesh with coarser layers there. Otherwise `check` is `mesh` itself.
    `made` is the mesh as it was before any motion, and `widths` are those of the layers that it was cut for.
    The `identity` stays the same through any motion, and on every rank.
    """

    plan: Plan
    base: Mesh
    mesh: Mesh
    check: Mesh
    parent: Array
    made: Mesh
    widths: Array
    identity: int = field(default_factory=lambda: uuid4().int)

    def moved(self, site: Site) -> "Meshes | None":
        """The same cells on another site. None if they cannot get there, or no longer suit it."""
        partition = self.plan.site.partition
        mesh = MeshMotion(self.mesh, partition).moved(site.partition, site.frame)
        if mesh is None or (np.abs(np.log(volume_ratios(self.made, mesh))) > np.log(DISTORTION)).any():
            return None
        check: Mesh | None = mesh
        if self.check is not self.mesh:
            check = MeshMotion(self.check, partition).moved(site.partition, site.frame)
        # Only the corners of the base are needed. They come first among the points.
        base = self.base.changed(
            frame=mesh.frame, outline=mesh.outline, pieces=mesh.pieces, points=mesh.points[: len(self.base.points)]
        )
        if base.curved is not None:
            base = base.changed(curved=base.curved + base.linear(base.points - self.base.points))
        resolved = np.minimum(self.widths, base.sizes[base.borders[0], None])
        # Where paths graze, cells are only graded toward a singular point, and no one width matters.
        if check is None or (THINNING * _widths(base, site.partition, grazing=False) < resolved).any():
            return None
        return replace(self, plan=replace(self.plan, site=site), base=base, mesh=mesh, check=check)

    def refined(self, indicators: Array, reduction: float, order: float, most_growth: float) -> Plan:
        """The plan that shares the error equally among cells, so that its total falls by `reduction`."""
        base = self.base
        error = np.bincount(self.parent, indicators, len(base.cells))
        centres = base.points[base.cells].mean(axis=1)
        if base.pieces.modes.any():  # The modes' copies of a cell are refined as one.
            copy_of = np.unique(centres, axis=0, return_inverse=True)[1].ravel()
            error = (np.bincount(copy_of, error) / np.bincount(copy_of))[copy_of]
        error = error / (error.sum() + TINY) + TINY
        ratio = _equidistributed(error, reduction, order, base.dimension, most_growth)

        # A junction may be singular, and then only a much smaller cell helps.
        junctions = self.plan.site.layout.junctions
        touches = (length(base.points[:, None] - junctions) < 1e-9)[base.cells].any(axis=1)
        steeper = base.sizes * np.minimum(ratio, np.maximum(ratio**4, 0.02))
        at_junctions = np.where(touches, steeper[:, None], np.inf).min(axis=0)
        points = np.vstack([centres, junctions])
        sizes = np.maximum(np.concatenate([base.sizes * ratio, at_junctions]), SMALLEST)
        if self.check is not self.mesh and base.dimension == 2:
            is_near = length(points[:, None] - junctions).min(axis=1) < 10 * GRAZING
            sizes[is_near] = np.maximum(sizes[is_near], GRAZING)

        layer = self.plan.layer
        if error[np.bincount(self.parent) > 1].sum() > 0.7 and reduction < 0.1:  # The layers themselves are at fault.
            layer = max(0.8 * layer, 0.5)
        return Plan(self.plan.site, points, sizes, layer)


def _equidistributed(error: Array, reduction: float, order: float, dimension: int, most_growth: float) -> Array:
    """The factor on each cell's size. The level to which all their errors are brought is found by bisection."""
    low = np.log(TINY)
    high = np.log(max(reduction, 1))
    for _ in range(20):
        level = (low + high) / 2
        ratio = np.clip((np.exp(level) / error) ** (1 / (order + dimension)), 1 / MOST_SHRINKING, most_growth)
        if (error * ratio**order).sum() > reduction:
            high = level
        else:
            low = level
    return np.asarray(ratio)


def _widths(base: Mesh, partition: Partition, coarser: float = 1.0, *, grazing: bool = True) -> Array:
    coefficients = (Coefficients(base, partition, time) for time in partition.epochs[:MOST_EPOCHS])
    return np.asarray(np.fmin.reduce([layer_widths(each, coarser, grazing=grazing) for each in coefficients]))


def make_meshes(plan: Plan) -> Meshes:
    """Have Gmsh mesh a plan, and cut the boundary layers."""
    site = plan.site
    sizes = Sizes.graded(plan.points, np.maximum(plan.sizes, SMALLEST), site.layout.box.scaled(site.frame))
    dimension = plan.points.shape[1]
    if (excess := sizes.count() / MOST_CELLS[dimension]) > 1:
        sizes = Sizes(sizes.points, sizes.values * excess ** (1 / dimension))
    base = generate(site.layout, sizes)

    widths = _widths(base, site.partition)
    growth = 1 + plan.layer / 2
    mesh, parent = add_boundary_layers(base, plan.layer * widths, growth)
    check = mesh
    has_sides = not (is_inner(base.border_tags) | (base.border_tags == CUT)).all()
    has_sides |= bool(site.partition.dynamics.walls_of(Kind.STICK))
    if has_sides and (dimension == 2 or widths.min() <= THINNEST):
        coarser = add_boundary_layers(base, plan.layer * _widths(base, site.partition, COARSER_LAYERS), growth)[0]
        check = mesh if np.array_equal(coarser.points, mesh.points) else coarser
    return Meshes(plan, base, mesh, check, parent, mesh, widths)
