"""Where the error comes from: which cells, and which sides of the box."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.algebra import add_up
from fpdolfinx.fem.damping import filters
from fpdolfinx.fem.system import BAND, System
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import inverse


@cache
def _surplus(dimension: int, degree: int) -> Array:
    """Takes nodal values to those of what interpolation at the degree below leaves out."""
    down = reference.values(degree, reference.nodes(dimension, degree - 1))
    up = reference.values(degree - 1, reference.nodes(dimension, degree))
    return np.asarray(np.eye(len(up)) - up @ down).T


def surplus(system: System, copies: Array) -> Array:
    """The nodal values, in this rank's cells, of what the degree below cannot hold."""
    space = system.space
    return np.asarray(copies[space.copies[space.mine]] @ _surplus(space.mesh.dimension, space.degree))


def paired(system: System, pairs: Iterable[tuple[Array, Iterable[Array]]], shift: float = 0.0) -> Array:
    """Each cell's share of the largest error among some figures.

    A figure's error is ∫ ∇δz·j(δρ), with δρ the density's error and δz that of the figure's adjoint
    solution, plus what the damping changes. Each pair is a density's unknowns and its adjoints, scaled
    to the unit of the error. The equation is that of K + shift M.
    """
    space = system.space
    slopes = reference.slopes(space.degree, space.points)
    back = inverse(space.mesh.jacobian(space.points, space.mine))
    own, high = space.copies[space.mine], filters(space.mesh.dimension, space.degree, space.degree - 1)
    total = np.zeros(len(own))
    for density, adjoints in pairs:
        left = surplus(system, system.glue.G @ density)
        rise = sum(back[..., r, :] * (left @ slope.T)[..., None] for r, slope in enumerate(slopes))
        flux = (system.diffusion * rise[..., None, :]).sum(axis=-1) - system.b * (left @ space.basis.T)[..., None]  # type: ignore[index]
        pulled = [(back[..., r, :] * flux).sum(axis=-1) * space.weights for r in range(len(slopes))]
        damped = ((system.glue.G @ density)[own] @ high * system.damping.T[..., None]).sum(axis=0)
        for adjoint in adjoints:
            right = surplus(system, copies := system.glue.T @ adjoint)
            local = sum(part * (right @ slope.T) for part, slope in zip(pulled, slopes, strict=True))
            if shift:
                local = local + shift * space.weights * (left @ space.basis.T) * (right @ space.basis.T)
            total = np.maximum(
                total, np.abs(local).sum(axis=1) + np.abs((damped * (copies[own] - copies[own[:, :1]])).sum(axis=1))
            )
    return space.distributed.everywhere(total)


def roughness(system: System, copies: Array, weight: Array) -> Array:
    """∫ |what the degree below cannot hold| times a weight, in each of this rank's cells."""
    space = system.space
    return np.asarray((np.abs(surplus(system, copies) @ space.basis.T) * weight * space.weights).sum(axis=1))


def tails(system: System, weighted: Array) -> Array:
    """How much of a density, times a weight, lies next to or beyond each cut.

    What lies beyond is extrapolated from the two outermost bands, as a geometric series.
    """
    box, space = system.equation.soften, system.space
    sums = np.zeros((space.mesh.dimension, 2, 3))
    if box is None:
        return sums[..., 0]
    bounds, mass = box.scaled(space.mesh.frame), weighted * space.weights
    for axis, upper in np.argwhere(box.cut):
        depth = np.abs(space.xi[..., axis] - bounds[axis, upper]) / (BAND * np.ptp(bounds[axis]))
        outer = mass[depth < 1]
        sums[axis, upper] = outer.sum(), np.abs(outer).sum(), mass[(depth >= 1) & (depth < 2)].sum()
    outer, size, inner = np.moveaxis(add_up(sums), -1, 0)
    ratio = np.clip(outer / np.maximum(inner, np.abs(outer) + 1e-300), 0, 0.95) * (outer > 0.9 * size)
    return np.asarray(np.abs(outer) * (0.3 + 2 * ratio / (1 - ratio)))
