"""A policy on a mesh, and the coefficients of the equation that it gives.

Time is rescaled by each action's relative trace d of D, so that noises which differ only in size become one. The
best action is then the least of q = (cost - λ + f·∇V)/d, with no second derivative. Only the part E of
an action's D/d that differs from the mean of the actions' D brings in E:∇∇V.
"""

from functools import cached_property

import numpy as np

from fpdolfinx.arrays import TINY, Array, by_component, length
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.operator import Equation
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.crossing import trace
from fpdolfinx.geometry.partition import scaled_coefficients
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Cells, inverse
from fpdolfinx.model import expression as ex

SOFTNESS = 0.12  # The width of a switch, in units of the distance between nodes.


class Actions:
    """Every action's coefficients at some reference points of some cells. The first axis is the action."""

    def __init__(self, coefficients: Coefficients, points: Array, cells: Cells, nudge: Array | float = 0.0) -> None:
        mesh = coefficients.mesh
        xi = mesh.at(points, cells) + nudge
        piece = mesh.piece[cells]
        shape = (len(coefficients.laws[0]), *xi.shape)
        self.drift = by_component(shape)
        divergence = by_component(shape)
        self.cost = np.empty(shape[:-1])
        diffusion = by_component((*shape, mesh.dimension), 2)
        for index in np.unique(piece):
            here = piece == index
            for a, law in enumerate(coefficients.laws[index]):
                self.drift[a, here], diffusion[a, here], divergence[a, here] = scaled_coefficients(
                    law, mesh.frame, xi[here]
                )
                self.cost[a, here] = ex.evaluate(law.cost, mesh.frame.physical(xi[here]))
        self.diffusion = diffusion.mean(axis=0)
        self.divergence = divergence.mean(axis=0)
        traces = trace(diffusion) + TINY
        self.relative_trace = np.maximum(traces / traces.mean(axis=0), 0.05)
        self.excess = diffusion / self.relative_trace[..., None, None] - self.diffusion

    @cached_property
    def proportional(self) -> bool:
        return bool(np.abs(self.excess).max(initial=0) <= 1e-10 * np.abs(self.diffusion).max(initial=0))


def gradient(space: Space, nodal: Array, points: Array, cells: Cells = slice(None)) -> Array:
    """The gradient at reference points, of functions given by their values at these cells' nodes."""
    rises = [nodal @ slope.T for slope in reference.slopes(space.degree, points)]
    back = inverse(space.mesh.jacobian(points, cells))
    axes = range(space.mesh.dimension)
    return np.moveaxis(np.array([sum(rises[r] * back[..., r, i] for r in axes) for i in axes]), 0, -1)


class Policies:
    """Makes policies on one space. A policy is its q, by action, cell and node.

    `peclet` is the most that the distance between nodes may be, in widths of the layer at a switch.
    """

    def __init__(self, space: Space, equation: Equation, peclet: float) -> None:
        self.space = space
        self.peclet = peclet
        self._own = Coefficients(space.mesh, equation.partition)
        nodes = reference.nodes(space.mesh.dimension, space.degree)
        self.nodes = nodes + 1e-9 * (nodes.mean(axis=0) - nodes)
        self.at_nodes = Actions(self._own, self.nodes, slice(None))
        self.inside = Actions(self._own, space.points, space.mine)
        jump = length(np.ptp(self.inside.drift, axis=0)) * space.mesh.sizes[space.mine, None] / space.degree
        noise = trace(self.inside.diffusion)
        self.boost = np.maximum(jump / (peclet * np.where(noise > 0, noise, np.inf)), 1)
        """The factor on D that lets a cell hold the layer at a switch, wherever that falls. Refinement makes it 1."""

    def greedy(self, value: Array, level: Array | float) -> Array:
        """The policy that is best against a value function. `level` is λ, or βV with a discount."""
        actions = self.at_nodes
        slope = gradient(self.space, value, self.nodes)
        q = (actions.cost - level + (actions.drift * slope).sum(axis=-1)) / actions.relative_trace
        if not actions.proportional:
            curvature = gradient(self.space, np.moveaxis(slope, -1, 0), self.nodes)
            q += np.einsum("acnij,icnj->acn", actions.excess, curvature)
        return np.asarray(q - q.mean(axis=0))

    def _soft(self, q: Array, basis: Array, softness: float) -> Array:
        """Each action's weight. A switch inside a cell is spread just enough for quadrature to place it."""
        two = np.take_along_axis(q, np.argsort(q.mean(axis=2), axis=0)[:2, :, None], axis=0)
        heat = softness / self.space.degree * np.ptp(two[-1] - two[0], axis=1, keepdims=True) + TINY
        values = q @ basis.T
        with np.errstate(over="ignore"):
            weights = np.exp((values.min(axis=0) - values) / heat)
        return np.asarray(weights / weights.sum(axis=0))

    def _continuous(self, q: Array) -> Array:
        """The weights as continuous functions, which a D that is mixed from them must be."""
        copies = self.space.copies
        weights = self._soft(q, np.eye(q.shape[-1]), 2.5 * SOFTNESS)
        averaged = np.array([np.bincount(copies.ravel(), each.ravel()) for each in weights]) / np.bincount(
            copies.ravel()
        )
        return np.asarray(averaged[:, copies])

    def weights(self, q: Array, points: Array, cells: Array) -> Array:
        basis = reference.values(self.space.degree, points)
        if self.at_nodes.proportional:
            return self._soft(q[:, cells], basis, SOFTNESS)
        return np.asarray(self._continuous(q)[:, cells] @ basis.T)

    def coefficients(self, q: Array, points: Array, cells: Array) -> tuple[Array, Array, Array]:
        """f, D and ∇·D in rescaled time."""
        space = self.space
        weights = self.weights(q, points, cells)
        actions = self.inside if points is space.points else Actions(self._own, points, cells)
        drift = ((weights / actions.relative_trace)[..., None] * actions.drift).sum(axis=0)
        boost = self.boost[..., None, None] if actions is self.inside else 1.0
        if self.at_nodes.proportional:
            return drift, boost * actions.diffusion, actions.divergence
        slope = gradient(space, self._continuous(q)[:, cells], points, cells)
        divergence = actions.divergence + np.einsum("acpij,acpj->cpi", actions.excess, slope)
        for axis, step in enumerate(1e-7 * np.eye(space.mesh.dimension)):
            change = (Actions(self._own, points, cells, step).excess - actions.excess)[..., axis] / 1e-7
            divergence += (weights[..., None] * np.nan_to_num(change)).sum(axis=0)
        return drift, boost * (actions.diffusion + (weights[..., None, None] * actions.excess).sum(axis=0)), divergence
