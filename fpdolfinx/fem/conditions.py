"""Decides the condition on each side of each wall and switching curve, from the noise and flow there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.coefficients import Coefficients, CoefficientsAt
from fpdolfinx.fem.cusps import slow_arrivals
from fpdolfinx.fem.forms import facet_degree
from fpdolfinx.geometry.crossing import SILENCE, noise_crosses, normal_diffusion, trace
from fpdolfinx.geometry.tags import UNTIL, is_guard, is_inner, wall_tag
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.wall_cells import beyond, stick_walls
from fpdolfinx.model.dynamics import Dynamics

INSET = 1e-11  # Coefficients are taken this far inside a cell, as a share of it, since they may be infinite on a wall.
STILL = 1e-7  # A normal speed below this share of the cell's largest speed is 0. The inset and rounding give less.


def pack(b: Array, diffusion: Array) -> Array:
    """b and D in the order that the forms read them."""
    axes = range(b.shape[-1])
    return np.stack([*(b[..., i] for i in axes), *(diffusion[..., i, j] for i in axes for j in axes[i:])], axis=-1)


@dataclass(frozen=True)
class Conditions:
    """One entry for each side of each tagged facet; `opposite` is the entry for the other side.

    continuous  The two copies of each node are one unknown, with `conductance` times ρ continuous.
    dirichlet   Noise carries paths out, so ρ is 0.
    outflow     No noise crosses, and what the flow carries out is passed on, reset or lost.
    trap        Probability that arrives would collect here. It is let out, so that it can be measured.
    sheared     Probability may flow along the curve.
    """

    cell: Array
    local: Array
    tag: Array
    opposite: Array
    continuous: Array
    dirichlet: Array
    outflow: Array
    trap: Array
    sheared: Array
    leaving: Array
    conductance: Array
    coefficients: Array


class _Flow:
    """The flow and the noise on each side of each tagged facet, by entry and node. Normals point out of the cell."""

    def __init__(self, mesh: Mesh, degree: int, coefficients: CoefficientsAt, slow: Array) -> None:
        """`slow` has a speed for each border at which the flow arrives just as its own vanishes."""
        cell, local = mesh.borders
        self.opposite = mesh.border_opposites
        nodes = reference.nodes(mesh.dimension, degree)
        nodes = nodes + INSET * (nodes.mean(axis=0) - nodes)
        drift, diffusion, divergence = (np.nan_to_num(each, posinf=0, neginf=0) for each in coefficients(nodes, cell))
        on_facet = (np.arange(len(cell))[:, None], mesh.border_nodes(degree))
        self.normal = mesh.normals(nodes, cell, local)[on_facet]
        drift[on_facet] += slow[:, None, None] * self.normal
        b = drift - divergence
        self.in_cells = pack(b, diffusion)

        self.conormal = np.einsum("fpij,fpj->fpi", diffusion[on_facet], self.normal)
        self.across = normal_diffusion(diffusion[on_facet], self.normal)
        self.trace_of_D = trace(diffusion).max(axis=1)
        self.crossed_at = noise_crosses(diffusion[on_facet], self.normal, self.trace_of_D[:, None])
        self.speed = np.einsum("fpi,fpi->fp", b[on_facet], self.normal)
        self.still = STILL * length(b).max(axis=1) + TINY

        self.noisy = self.crossed_at.any(axis=1)
        self.leaving = self.speed.mean(axis=1) > self.still
        self.entering = self.speed.mean(axis=1) < -self.still
        path_speed = np.einsum("fpi,fpi->fp", drift[on_facet], self.normal).mean(axis=1)
        self.holds = ~self.noisy & (path_speed > -self.still)
        """Neither the noise nor the drift takes a path off the facet into this side."""

    def either(self, flags: Array) -> Array:
        return np.asarray(flags | flags[self.opposite])

    def both(self, flags: Array) -> Array:
        return np.asarray(flags & flags[self.opposite])

    @property
    def passes_evenly(self) -> Array:
        """The flow crosses, and at the same speed on both sides."""
        mismatch = np.abs(self.speed + self.speed[self.opposite]).max(axis=1)
        crosses = self.either(np.abs(self.speed).max(axis=1) > self.still)
        return crosses & self.either(mismatch <= self.still)

    @cached_property
    def noise_jumps(self) -> Array:
        """Dn differs between the sides."""
        mismatch = np.abs(self.conormal + self.conormal[self.opposite]).max(axis=(1, 2))
        return self.either(mismatch > SILENCE * np.abs(self.conormal).max(axis=(1, 2)))

    @property
    def noise_slants(self) -> Array:
        """Dn has a part along the facet."""
        along = length(self.conormal - self.across[..., None] * self.normal)
        return np.asarray(along.max(axis=1) > SILENCE * self.trace_of_D)


def _is_a_stick_wall(mesh: Mesh, dynamics: Dynamics) -> Array:
    """Which borders have such a wall's cells on just one side."""
    sides = beyond(mesh, stick_walls(mesh, dynamics))[:, mesh.borders[0]]
    return np.asarray((sides != sides[:, mesh.border_opposites]).any(axis=0))


def facet_conditions(
    mesh: Mesh,
    dynamics: Dynamics,
    degree: int,
    coefficients: CoefficientsAt,
    own: Coefficients,
    interface: str,
    tag: Array | None = None,
) -> Conditions:
    """docs/method.md derives these rules, under "Interface conditions".

    `coefficients` may differ from the model's `own`, and `tag` replaces the borders' own.
    """
    flow = _Flow(mesh, facet_degree(degree), coefficients, np.zeros(len(mesh.borders[0])))
    if dynamics.walls and not flow.noisy.all() and (slow := slow_arrivals(mesh, coefficients, own.is_wall_cell)).any():
        flow = _Flow(mesh, facet_degree(degree), coefficients, slow)
    in_a_wall = own.is_wall_cell[mesh.borders[0]]
    tag = mesh.border_tags if tag is None else tag
    ito = interface == "ito"
    walls = {wall_tag(index): wall for index, wall in enumerate(dynamics.walls)}
    is_exit = np.isin(tag, [UNTIL, *(each for each, wall in walls.items() if wall.is_exit)]) | is_guard(tag)
    reflects = np.isin(tag, list(walls)) & ~is_exit
    silent_curve = is_inner(tag) & flow.both(~flow.noisy)
    noisy_curve = is_inner(tag) & ~silent_curve

    trap = silent_curve & flow.either(flow.leaving) & flow.both(flow.holds) & ~_is_a_stick_wall(mesh, dynamics)
    trap |= noisy_curve & flow.either(flow.holds) & ito
    trap |= reflects & flow.leaving & flow.holds

    # Without noise across a curve, the density jumps where the speed does, and where a reset adds to the flux.
    continuous = ~trap & (noisy_curve | (silent_curve & flow.passes_evenly & ~own.is_landing & ~in_a_wall))
    dirichlet = flow.noisy & (is_exit | trap)
    outflow = ~flow.noisy & ~flow.entering & (is_exit | trap | (silent_curve & ~continuous))

    # Itô's condition differs from plain continuity only where the noise jumps.
    weighted = continuous & ito & flow.noise_jumps
    sheared = weighted & flow.noise_slants
    conductance = np.where((weighted & noisy_curve)[:, None], flow.across * flow.crossed_at, 1.0)
    return Conditions(
        *mesh.borders,
        tag,
        flow.opposite,
        continuous,
        dirichlet,
        outflow,
        trap,
        sheared,
        flow.leaving,
        conductance,
        flow.in_cells,
    )
