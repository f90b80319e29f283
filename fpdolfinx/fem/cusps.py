"""Walls at which the noise vanishes, so that the density may be infinite there."""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.coefficients import CoefficientsAt
from fpdolfinx.fem.conditions import Conditions
from fpdolfinx.geometry.crossing import normal_diffusion
from fpdolfinx.geometry.tags import CUT, is_inner
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh

DEPTHS = np.array([1e-3, 1e-2])  # Where a wall's cell is probed, in shares of the way to its far corner.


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


def is_singular(powers: Array, conditions: Conditions) -> Array:
    """Which borders the density is infinite on. It is finite where paths are let out."""
    return np.asarray((powers < -1e-6) & (powers > -1) & ~conditions.outflow & ~conditions.dirichlet)
