"""The glued Fokker-Planck equation M dρ/dt = -K ρ, on one mesh at one degree."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import BadInput
from fpdolfinx.fem import forms
from fpdolfinx.fem.coefficients import Coefficients, CoefficientsAt, enveloped
from fpdolfinx.fem.conditions import facet_conditions, pack
from fpdolfinx.fem.cusps import is_singular, wall_powers
from fpdolfinx.fem.glue import glue
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.stabilisation import add_stabilisation, strengths
from fpdolfinx.geometry.crossing import trace
from fpdolfinx.geometry.envelope import Envelope
from fpdolfinx.geometry.frame import Box, Frame
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import wall_tag
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.linalg.distributed import Owner, add_up, distribute, multiply, sandwich
from fpdolfinx.linalg.pencil import Pencil
from fpdolfinx.linalg.solvers import Solver
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.field import Cusp
from fpdolfinx.model import expression as ex
from fpdolfinx.model.walls import Kind
from fpdolfinx.runtime import parallel

TRAP = 0  # Stands in for a tag, for the facets where probability would collect.
BAND = 0.08  # The share of the box's width, next to a cut, that holds only the far tail.


@dataclass(frozen=True)
class Equation:
    """The cuts of the `box` are softened. With neither that nor stabilisation the method is the paper's.

    `wells` are the places that hold paths for long, but that paths seldom reach.
    With an `envelope`, the unknowns are those of the density over it.
    """

    partition: Partition
    interface: str
    box: Box | None
    stabilised: bool = True
    wells: tuple[Frame, ...] = ()
    envelope: Envelope | None = None


class Operator(Pencil):
    """K and M in PETSc. A vector of unknowns is a density ρ through G, or a test function through T."""

    def __init__(
        self, space: Space, equation: Equation, coefficients: CoefficientsAt | None = None, clock: Array | None = None
    ) -> None:
        """`coefficients` replaces the model's own, and `clock` weights the mass matrix."""
        super().__init__()
        self.space, self.mesh, self.equation = space, space.mesh, equation
        self.clock = np.ones(space.weights.shape) if clock is None else clock
        self.own_coefficients = Coefficients(self.mesh, equation.partition)
        coefficients = coefficients or self.own_coefficients
        if equation.envelope:
            coefficients = partial(enveloped, coefficients, equation.envelope, self.mesh)
            self.clock = self.clock * equation.envelope.at(self.mesh.frame, space.xi)[0]
        drift, self.diffusion, divergence = coefficients(space.points, space.mine)
        self.b = drift - divergence
        parallel.from_all(self._check_finite)
        if equation.box:
            self._soften_cuts(equation.box)
        self.stabilisation = strengths(space, self.b, self.diffusion)
        self.borders = facet_conditions(
            self.mesh,
            equation.partition.dynamics,
            space.degree,
            coefficients,
            self.own_coefficients.is_landing,
            equation.interface,
        )
        self.glue = glue(space, self.borders, equation.partition)
        self.size = len(self.glue.kept)
        with Owner() as parts:
            balance, outflow = self.unglued(parts)
            self.exits = self._exits(balance, outflow)
            self.K = self._glued(balance)

    def unglued(self, owner: Owner) -> tuple[Any, Any]:
        """K on the copies, and its part for what flows out through outflow facets, if there are any."""
        space, borders = self.space, self.borders
        balance = owner.own(space.over_cells(forms.balance, inside=pack(self.b, self.diffusion)))
        if self.equation.stabilised and space.degree > 1:
            add_stabilisation(balance, space, self.stabilisation)
        if borders.sheared.any():
            along = owner.own(self.over_borders(forms.along_curve, borders.sheared))
            balance.axpy(1.0, along, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if not borders.outflow.any():
            return balance, None
        outflow = owner.own(self.over_borders(forms.outflow, borders.outflow))
        passed = owner.own(distribute((sparse.eye_array(space.size) - self.glue.onward).T, space.rows, space.rows))
        balance.axpy(1.0, owner.own(passed.matMult(outflow)))
        return balance, outflow

    @cached_property
    def conserves(self) -> bool:
        """Whether every way out leads back in."""
        return all(way in self.resets for way in self.exits) and not (
            self.exits and self.equation.partition.until != ex.ZERO
        )

    @property
    def resets(self) -> list[int]:
        """The tags of the exits that lead back in."""
        return [
            wall_tag(index)
            for index, wall in enumerate(self.equation.partition.dynamics.walls)
            if wall.kind is Kind.RESET
        ]

    def _check_finite(self) -> None:
        finite = np.isfinite(self.b).all(axis=-1) & np.isfinite(self.diffusion).all(axis=(-1, -2))
        if not finite.all():
            cell, point = np.argwhere(~finite)[0]
            dynamics = self.equation.partition.dynamics
            raise BadInput(
                f"the drift or noise of '{dynamics.laws[self.mesh.region[self.space.mine[cell]]].name}' "
                "is not finite at "
                f"{dynamics.describe(self.mesh.frame.physical(self.space.xi[cell, point]))}. "
                "Change it, or keep the state away with a [domain]."
            )

    def _soften_cuts(self, box: Box) -> None:
        """Add diffusion across a cut where the flow runs into it, within the band next to it.

        Without it probability would pile up on the cut in a layer that no mesh resolves, and feed
        growing modes. Whatever lies in the band is counted as error.
        """
        bounds = box.scaled(self.mesh.frame)
        for axis, upper in np.argwhere(box.cut):
            band = BAND * np.ptp(bounds[axis])
            nearness = np.maximum(1 - np.abs(self.space.xi[..., axis] - bounds[axis, upper]) / band, 0)
            outward = np.maximum(self.b[..., axis] * (1 if upper else -1), 0)
            self.diffusion[..., axis, axis] += band * nearness**2 * outward

    @cached_property
    def _powers(self) -> Array:
        varies = any(
            entry.op != "number" for law in self.equation.partition.dynamics.laws for entry in law.noise_entries
        )
        if not (varies and self.equation.partition.dynamics.walls):
            return np.full(len(self.borders.cell), np.nan)
        powers = wall_powers(self.mesh, self.own_coefficients)
        return np.where(is_singular(powers, self.borders), powers, np.nan)

    @cached_property
    def cusps(self) -> tuple[Cusp, ...]:
        """On a line, the walls at which the density is infinite."""
        found = np.flatnonzero(np.isfinite(self._powers) & (self.mesh.dimension == 1))
        return tuple(Cusp(self.borders.cell[each], self.borders.local[each], self._powers[each]) for each in found)

    @cached_property
    def is_regular(self) -> Array:
        """Which of this rank's cells do not touch a wall at which the density is infinite."""
        singular = np.isfinite(self._powers)
        corners = self.mesh.facets.corners[
            self.mesh.facets.number[self.borders.cell[singular], self.borders.local[singular]]
        ]
        return ~np.isin(self.mesh.cells[self.space.mine], corners).any(axis=1)

    def flux_through(self, way: int) -> Array:
        """The functional of ρ for the probability that leaves in unit time through the facets with a tag."""
        return self.exits[way][0] if way in self.exits else np.zeros(self.size)

    def over_borders(self, form: Any, chosen: Array) -> Any:
        return self.space.over_facets(form, chosen, self.borders.coefficients)

    def _glued(self, matrix: Any) -> Any:
        return self.own(sandwich(self.glue.T, matrix, self.glue.G, self.glue.columns))

    def _exits(self, balance: Any, outflow: Any) -> dict[int, tuple[Array, Array]]:
        """For each way out, by facet tag or TRAP: the functional of ρ for its flux, and its share of each node."""
        borders, on_border = self.borders, self.glue.on_border
        ways: dict[int, Array] = {TRAP: borders.trap} if borders.trap.any() else {}
        leaves = (
            (borders.dirichlet | borders.outflow) & ~borders.trap & (borders.opposite == np.arange(len(borders.cell)))
        )
        ways |= {int(tag): leaves & (borders.tag == tag) for tag in np.unique(borders.tag[leaves])}
        marks = {way: np.isin(np.arange(self.space.size), on_border[chosen]) for way, chosen in ways.items()}
        exits = {}
        for way, mark in marks.items():
            share = mark / np.maximum(sum(marks.values()), 1)
            flux = -multiply(balance, share * self.glue.dirichlet, transpose=True)
            if outflow is not None:
                flux += multiply(outflow, share, transpose=True)
            exits[way] = (self.glue.G.T @ flux, share * self.glue.dirichlet)
        return exits

    @cached_property
    def M(self) -> Any:
        with Owner() as parts:
            return self._glued(parts.own(self.space.over_cells(forms.mass, scalar=self.clock)))

    @cached_property
    def mass(self) -> Array:
        """The functional that gives a density's total probability."""
        return self.functional(1.0)

    @cached_property
    def points(self) -> Array:
        """The position of each unknown, in the model's own units."""
        points = np.empty((self.space.size, self.mesh.dimension))
        points[self.space.copies] = self.mesh.at(reference.nodes(self.mesh.dimension, self.space.degree))
        return self.mesh.frame.physical(points[self.glue.kept])

    def barely_shifted(self, shift: float) -> tuple[Solver, Any]:
        """K + shift L, factorised, and the diagonal L. For a shift near 0 that serves as M, at far less cost."""
        lumped = distribute(sparse.diags_array(np.abs(self.mass)), self.glue.columns, self.glue.columns)
        return self.own(self.plus_diagonal(shift * np.abs(self.mass))), self.own(lumped)

    def density(self, unknowns: Array) -> Array:
        """ρ at this rank's quadrature points."""
        return self.space.sample(self.glue.G @ unknowns) * self.clock

    def nodal(self, unknowns: Array, *, test: bool = False) -> Array:
        """A density's values, or a `test` function's, by cell and node of the whole mesh."""
        values = np.asarray(((self.glue.T if test else self.glue.G) @ unknowns)[self.space.copies])
        if test or not self.equation.envelope:
            return values
        nodes = self.mesh.at(reference.nodes(self.mesh.dimension, self.space.degree))
        return np.asarray(values * self.equation.envelope.at(self.mesh.frame, nodes)[0])

    def functional(self, values: Array | float) -> Array:
        """The vector whose product with a density's unknowns is ∫ g ρ."""
        return np.asarray(self.glue.G.T @ self.space.load(values * self.clock))

    def source(self, values: Array) -> Array:
        """∫ w g for each test function w."""
        return np.asarray(self.glue.T.T @ self.space.load(values))

    def test_function(self, unknowns: Array) -> Array:
        """w at this rank's quadrature points."""
        return self.space.sample(self.glue.T @ unknowns)

    def characteristic_rate(self, density: Array) -> float:
        """The rate at which a density, given at quadrature points, moves by one unit of the frame.

        It is a geometric mean, so that a steep far tail does not set it.
        """
        rate = (length(self.b) + trace(self.diffusion)) / self.clock
        weight = self.space.weights * np.abs(density) * (rate > 0)
        moved, held = add_up([np.vdot(weight, np.log(rate + TINY)), weight.sum()])
        return float(np.exp(moved / held)) if held else 1.0

    @cached_property
    def rough_rate(self) -> float:
        """The characteristic rate before any density is known, from one that falls off round the frame's centre."""
        return self.characteristic_rate(np.exp(-np.minimum(length(self.space.xi), 30)))
