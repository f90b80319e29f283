"""Walls at which the noise or the flow vanishes, so that the density may be infinite there."""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.coefficients import CoefficientsAt
from fpdolfinx.geometry.crossing import noise_crosses, normal_diffusion
from fpdolfinx.geometry.tags import CUT, is_inner
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh

DEPTHS = np.array([1e-3, 1e-2])  # Where a wall's cell is probed, in shares of the way to its far corner.
SLOWING = np.array([1e-5, 1e-3, 1e-2])  # Likewise for the flow. Its power is taken between the first two.
POWERS = (0.02, 0.98)  # A speed that goes as a lower power of the distance is steady, and a higher one never arrives.


def wall_powers(mesh: Mesh, coefficients: CoefficientsAt) -> Array:
    """For each border on a wall where D falls in proportion to the distance d: the power q in ρ ~ d^q. Else NaN.

    With no flux, ρ'/ρ = b/D, so q is d b/D in the limit.
    """
    cell, local = mesh.borders
    powers = np.full(len(cell), np.nan)
    vertices = reference.nodes(mesh.dimension, 1)
    on_wall = ~is_inner(mesh.border_tags) & (mesh.border_tags != CUT)
    for facet, corners in enumerate(reference.FACET_CORNERS[mesh.dimension]):
        if not len(chosen := np.flatnonzero(on_wall & (local == facet))):
            continue
        middle = vertices[corners].mean(axis=0)
        far = np.delete(vertices, corners, axis=0)[0]
        points = middle + np.append(0, DEPTHS)[:, None] * (far - middle)
        inward = -mesh.normals(points, cell[chosen], local[chosen])
        xi = mesh.at(points, cell[chosen])
        with np.errstate(all="ignore"):
            drift, diffusion, divergence = coefficients(points[1:], cell[chosen])
            distance = ((xi - xi[:, :1]) * inward).sum(axis=-1)[:, 1:]
            across = normal_diffusion(diffusion, inward[:, 1:])
            vanishes = np.abs(np.log(across[:, 1] / across[:, 0]) / np.log(DEPTHS[1] / DEPTHS[0]) - 1) < 0.05
            near, further = (distance * ((drift - divergence) * inward[:, 1:]).sum(axis=-1) / across).T
            powers[chosen] = np.where(vanishes, near + (near - further) * DEPTHS[0] / np.ptp(DEPTHS), np.nan)
    return powers


def is_singular(powers: Array, lets_out: Array) -> Array:
    """Which borders the density is infinite on. It is finite where paths are let out."""
    return np.asarray((powers < -1e-6) & (powers > -1) & ~lets_out)


def slow_arrivals(mesh: Mesh, coefficients: CoefficientsAt, is_wall_cell: Array) -> Array:
    """For each border on a wall that the flow reaches just as its speed vanishes: its speed a little way in. Else 0.

    Under dx/dt = -√x, say, the density is infinite on the wall, and the flux is finite. A polynomial is finite, so it
    needs a speed there to carry that flux. The cells are graded until little probability is left in the last.
    """
    cell, local = mesh.borders
    speeds = np.zeros(len(cell))
    vertices = reference.nodes(mesh.dimension, 1)
    on_wall = (~is_inner(mesh.border_tags) & (mesh.border_tags != CUT)) | is_wall_cell[cell[mesh.border_opposites]]
    for facet, corners in enumerate(reference.FACET_CORNERS[mesh.dimension]):
        if not len(chosen := np.flatnonzero(on_wall & ~is_wall_cell[cell] & (local == facet))):
            continue
        middle = vertices[corners].mean(axis=0)
        points = middle + SLOWING[:, None] * (np.delete(vertices, corners, axis=0)[0] - middle)
        outward = mesh.normals(points, cell[chosen], local[chosen])
        with np.errstate(all="ignore"):
            drift, diffusion, _ = coefficients(points, cell[chosen])
            speed = (drift * outward).sum(axis=-1)
            power = np.log(speed[:, 1] / speed[:, 0]) / np.log(SLOWING[1] / SLOWING[0])
            further = np.log(speed[:, 2] / speed[:, 1]) / np.log(SLOWING[2] / SLOWING[1])
        is_slow = (power > POWERS[0]) & (power < POWERS[1]) & (np.abs(further - power) < 0.1) & (speed[:, 0] > 0)
        speeds[chosen] = np.where(is_slow & ~noise_crosses(diffusion, outward).any(axis=1), speed[:, -1], 0)
    return speeds
