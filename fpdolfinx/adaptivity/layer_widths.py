"""How thin the density's boundary layers are, from the flow and the noise at each wall and switching curve."""

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.cusps import slow_arrivals, wall_powers
from fpdolfinx.geometry.crossing import noise_crosses, normal_diffusion, trace
from fpdolfinx.geometry.tags import CUT, UNTIL, exit_tags, wall_tag
from fpdolfinx.meshing import reference

THINNEST = 2e-9  # In spreads. Points closer to a wall than this could not be told from it.
FAINT_CHANGE = 0.02  # A relative jump in the coefficients below this makes a layer too faint to need cells of its own.
# Where the noise vanishes at a wall, solutions go as a power of the distance, and all degrees are wrong alike. So cells
# are graded down to these sizes, by dimension. At a wall that reflects, rounding in smaller ones would leak
# probability.
AT_AN_EXIT = {1: 1e-9, 2: 1e-5}
AT_A_CUSP = {1: 1e-5, 2: 1e-3}
NOISE_JUMP = 1e-3  # One in the noise above this makes the density jump, and the flow carries that along.


def layer_widths(coefficients: Coefficients, coarser: float = 1.0, *, grazing: bool = True) -> Array:
    """The width at each corner of each border, or infinity. `coarser` thickens the thinnest where paths graze.

    Where the flow runs at a border with speed u against diffusion D, and something changes there, the density
    has a layer of width D/u. Where no noise crosses a wall, a path with speed u turns round within u³/(D s²) of it,
    s being the rate at which u changes along the wall. At a time t, an exit has been felt only as far as √(Dt).
    """
    mesh = coefficients.mesh
    walls = coefficients.partition.dynamics.walls
    (cell, local) = mesh.borders
    opposite = mesh.border_opposites
    vertices = reference.nodes(mesh.dimension, 1)
    at = (np.arange(len(cell))[:, None], mesh.border_nodes(1))
    normal = mesh.normals(vertices, cell, local)[at]
    drift, diffusion, _ = (each[at] for each in coefficients(vertices, cell))
    in_a_wall = coefficients.is_wall_cell[cell]
    is_outer = ((opposite == np.arange(len(cell))) | (in_a_wall[opposite] & ~in_a_wall))[:, None]
    is_cut = (mesh.border_tags == CUT)[:, None]
    with np.errstate(all="ignore"):
        speed = np.einsum("fci,fci->fc", drift, normal)
        across = normal_diffusion(diffusion, normal)
        noisy = noise_crosses(diffusion, normal)
        noise_change = np.abs(across - across[opposite])
        changes = (np.abs(speed + speed[opposite]) > FAINT_CHANGE * speed) | (noise_change > FAINT_CHANGE * across)
        changes |= is_outer | coefficients.is_landing[:, None]
        width = np.where(changes & noisy & (speed > 0), across / speed, np.inf)
        if mesh.dimension == 2 and grazing:
            change = np.abs(np.diff(speed, axis=1))
            shear = change / length(np.diff(mesh.points[mesh.cells[cell][at]], axis=1))
            # Where u is 0 at a corner, the speed a third of the way along the facet stands in for it.
            turn = 0.1 * (np.abs(speed) + 0.3 * change) ** 3 / (trace(diffusion) * shear**2)
            density_jumps = (noisy & (noise_change > NOISE_JUMP * across)).any()
            grazed = (is_outer | density_jumps) & ~noisy & (shear > 0) & ~is_cut & ~in_a_wall[:, None]
            thinnest = max(turn[grazed].min(initial=np.inf), THINNEST)
            width = np.where(grazed, np.maximum(turn, thinnest * np.where(is_outer, coarser, 1)), width)
    is_exit = np.isin(mesh.border_tags, [wall_tag(index) for index, wall in enumerate(walls) if wall.is_exit])
    if (earliest := coefficients.partition.earliest) < np.inf:
        ends_paths = np.isin(mesh.border_tags, exit_tags(coefficients.dynamics)) & (
            is_exit | (mesh.border_tags == UNTIL)
        )
        spread = np.sqrt(np.abs(across) * earliest)
        width = np.where(ends_paths[:, None] & noisy, np.fmin(width, np.maximum(spread, AT_AN_EXIT[2])), width)
    if any(entry.op != "number" for laws in coefficients.laws for law in laws for entry in law.noise_entries):
        power = wall_powers(mesh, coefficients)
        graded = np.where(is_exit, AT_AN_EXIT[mesh.dimension], AT_A_CUSP[mesh.dimension] * coarser)
        width = np.where(((power < 0) & (is_exit | (power > -1)))[:, None], np.minimum(width, graded[:, None]), width)
    is_reached_slowly = slow_arrivals(mesh, coefficients, coefficients.is_wall_cell) != 0
    width[is_reached_slowly] = THINNEST * coarser
    return np.where(is_cut, np.inf, width)
