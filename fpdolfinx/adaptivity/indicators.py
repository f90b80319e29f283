"""Where the error comes from: which cells, and which sides of the box."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.stabilisation import BAND, filters
from fpdolfinx.linalg.distributed import add_up
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import inverse

SLOWEST_DECAY = 0.95  # Caps the geometric series of a tail that does not fall off, at 19 bands.
ONE_SIGNED = 0.9  # A band whose sum is less than this share of the sum of its absolute values holds only ripples.
SOFTENED = 0.3  # The share of the outermost band that the added diffusion may have moved.
ON_THE_WAY = 0.2  # A cut turns a path back within about this share of the characteristic time.
TAIL_MARGIN = 2.0  # A power tail falls off more slowly than the geometric series that is fitted to it.


@cache
def _surplus(dimension: int, degree: int) -> Array:
    """Takes nodal values to those of what interpolation at the degree below leaves out."""
    down = reference.values(degree, reference.nodes(dimension, degree - 1))
    up = reference.values(degree - 1, reference.nodes(dimension, degree))
    return np.asarray(np.eye(len(up)) - up @ down).T


def surplus(operator: Operator, copies: Array) -> Array:
    """The nodal values, in this rank's cells, of what the degree below cannot hold."""
    space = operator.space
    return np.asarray(copies[space.copies[space.mine]] @ _surplus(space.mesh.dimension, space.degree))


def dual_weighted_residual(
    operator: Operator, pairs: Iterable[tuple[Array, Iterable[Array]]], shift: float = 0.0
) -> Array:
    """Each cell's share of the largest error among some figures.

    A figure's error is ∫ ∇δz·j(δρ), with δρ the density's error and δz that of the figure's adjoint
    solution, plus what the stabilisation changes. Each pair is a density's unknowns and its adjoints, scaled
    to the unit of the error. The equation is that of K + shift M.
    """
    space = operator.space
    slopes = reference.slopes(space.degree, space.points)
    back = inverse(space.mesh.jacobian(space.points, space.mine))
    own, high = space.copies[space.mine], filters(space.mesh.dimension, space.degree, space.degree - 1)
    total = np.zeros(len(own))
    for density, adjoints in pairs:
        left = surplus(operator, operator.glue.G @ density)
        rise = sum(back[..., r, :] * (left @ slope.T)[..., None] for r, slope in enumerate(slopes))
        flux = (operator.diffusion * rise[..., None, :]).sum(axis=-1) - operator.b * (left @ space.basis.T)[..., None]  # type: ignore[index]
        pulled = [(back[..., r, :] * flux).sum(axis=-1) * space.weights for r in range(len(slopes))]
        stabilised = ((operator.glue.G @ density)[own] @ high * operator.stabilisation.T[..., None]).sum(axis=0)
        for adjoint in adjoints:
            right = surplus(operator, copies := operator.glue.T @ adjoint)
            local = sum(part * (right @ slope.T) for part, slope in zip(pulled, slopes, strict=True))
            if shift or operator.dynamics.is_hybrid:
                local = local + (shift * operator.clock + operator.jump_rate) * space.weights * (
                    left @ space.basis.T
                ) * (right @ space.basis.T)
            total = np.maximum(
                total, np.abs(local).sum(axis=1) + np.abs((stabilised * (copies[own] - copies[own[:, :1]])).sum(axis=1))
            )
    return space.distributed.everywhere(total)


def roughness(operator: Operator, copies: Array, weight: Array) -> Array:
    """∫ |what the degree below cannot hold| times a weight, in each of this rank's cells."""
    space = operator.space
    return np.asarray((np.abs(surplus(operator, copies) @ space.basis.T) * weight * space.weights).sum(axis=1))


def tails(operator: Operator, weighted: Array) -> Array:
    """How much of a density, times a weight, lies next to or beyond each cut.

    What lies beyond is extrapolated from the two outermost bands, as a geometric series.
    """
    box, space = operator.equation.box, operator.space
    sums = np.zeros((space.mesh.dimension, 2, 3))
    if box is None:
        return sums[..., 0]
    bounds, mass = box.scaled(space.mesh.frame), weighted * space.weights
    for axis, upper in np.argwhere(box.cut):
        depth = np.abs(space.xi[..., axis] - bounds[axis, upper]) / (BAND * np.ptp(bounds[axis]))
        outer = mass[depth < 1]
        sums[axis, upper] = outer.sum(), np.abs(outer).sum(), mass[(depth >= 1) & (depth < 2)].sum()
    outer, size, inner = np.moveaxis(add_up(sums), -1, 0)
    ratio = np.clip(outer / np.maximum(inner, np.abs(outer) + TINY), 0, SLOWEST_DECAY) * (outer > ONE_SIGNED * size)
    return np.asarray(np.abs(outer) * (SOFTENED + TAIL_MARGIN * ratio / (1 - ratio)))


def tails_on_the_way(operator: Operator, pairs: Iterable[tuple[Array, Iterable[Array]]], rate: float) -> Array:
    """What each cut changes of some rare passages, given as densities and adjoints, by turning their paths back."""
    found = np.zeros((operator.mesh.dimension, 2))
    for density, adjoints in pairs:
        weight = np.max([np.abs(operator.test_function(adjoint)) for adjoint in adjoints], axis=0)
        found += tails(operator, ON_THE_WAY * rate * weight * operator.density(density))
    return found
