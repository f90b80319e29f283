"""Decides the condition on each side of each wall and switching curve, from the noise and flow there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.forms import facet_degree
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.meshing.sides import INTERIOR, UNTIL, sides_of

type Coefficients = Callable[[Array, Array], tuple[Array, Array, Array]]
"""f, D and ∇·D at reference points of cells."""


def pack(b: Array, diffusion: Array) -> Array:
    """b and D in the order that the forms read them."""
    rows, columns = np.triu_indices(b.shape[-1])
    return np.concatenate([b, diffusion[..., rows, columns]], axis=-1)


@dataclass(frozen=True)
class Borders:
    """One entry for each side of each border facet; `twin` is the entry for the other side.

    tied     The two copies of each node are one unknown, with `conductance` times ρ continuous.
    pinned   Noise carries paths out, so ρ is 0.
    open     No noise crosses, and what the flow carries out is passed on, reset or lost.
    trap     Probability that arrives would collect here. It is let out, so that it can be measured.
    sheared  Probability may flow along the curve.
    """

    cell: Array
    local: Array
    side: Array
    twin: Array
    tied: Array
    pinned: Array
    open: Array
    trap: Array
    sheared: Array
    leaving: Array
    conductance: Array
    coefficients: Array


def classify(mesh: Mesh, partition: Partition, degree: int, coefficients: Coefficients, interface: str) -> Borders:
    cell, local = mesh.borders
    side = sides_of(mesh, partition)
    interior, twin = side == INTERIOR, mesh.border_twins

    # Just inside the cell, since a coefficient may be infinite on a wall.
    nodes = reference.nodes(mesh.dimension, facet_degree(degree))
    nodes = nodes + 1e-11 * (nodes.mean(axis=0) - nodes)
    drift, diffusion, divergence = (np.nan_to_num(a, posinf=0, neginf=0) for a in coefficients(nodes, cell))
    b = drift - divergence
    at = (np.arange(len(cell))[:, None], reference.facet_nodes(mesh.dimension, facet_degree(degree))[local])
    normal = mesh.normals(nodes, cell, local)[at]
    push = np.einsum("fpij,fpj->fpi", diffusion[at], normal)
    across = np.einsum("fpi,fpi->fp", push, normal)
    speed, true_speed = (np.einsum("fpi,fpi->fp", velocity[at], normal) for velocity in (b, drift))
    slow = 1e-7 * length(b).max(axis=1) + 1e-300
    loud = across > 1e-9 * np.einsum("fpii->fp", diffusion).max(axis=1, keepdims=True)

    noisy = loud.any(axis=1)
    leaving, entering = speed.mean(axis=1) > slow, speed.mean(axis=1) < -slow
    stays = ~noisy & (true_speed.mean(axis=1) > -slow)
    silent = interior & ~noisy & ~noisy[twin]
    same_flow = np.abs(speed + speed[twin]).max(axis=1) <= np.maximum(slow, slow[twin])
    crossed = (np.abs(speed).max(axis=1) > slow) | (np.abs(speed).max(axis=1) > slow)[twin]
    ito = interface == "ito"

    trap = silent & (leaving | leaving[twin]) & stays & stays[twin]
    trap |= interior & ~silent & (stays | stays[twin]) & ito
    tied = interior & ~trap & (~silent | (same_flow & crossed & ~mesh.is_landing))
    kind = np.array([wall.kind for wall in partition.dynamics.walls] + ["none"])[np.where(side >= 0, side, -1)]
    exit_ = (side == UNTIL) | (kind == "absorb") | (kind == "reset")
    trap |= (kind == "reflect") & leaving & stays
    is_open = ~noisy & ~entering & (exit_ | trap | (silent & ~tied))

    jumps = np.abs(push + push[twin]).max(axis=(1, 2)) > 1e-9 * np.abs(push).max(axis=(1, 2))
    slants = length(push - across[..., None] * normal).max(axis=1) > 1e-9 * across.max(axis=1)
    sheared = tied & ito & (jumps | jumps[twin]) & slants
    conductance = np.where((tied & ito & (jumps | jumps[twin]) & ~silent)[:, None], np.where(loud, across, 0.0), 1.0)
    pinned = noisy & (exit_ | trap)
    return Borders(
        cell, local, side, twin, tied, pinned, is_open, trap, sheared, leaving, conductance, pack(b, diffusion)
    )
