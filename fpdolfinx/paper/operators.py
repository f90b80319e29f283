"""The paper's matrices, as a view of the glued equation."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import Error, NoDensity
from fpdolfinx.fem import forms
from fpdolfinx.fem.conditions import pack
from fpdolfinx.fem.distributed_mesh import DistributedMesh
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SHIFT, steady_state
from fpdolfinx.geometry.tags import is_inner
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.linalg.distributed import Owner, distribute, multiply
from fpdolfinx.linalg.euler import require_stable
from fpdolfinx.linalg.solvers import Solver, dominant_mode
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, inverse
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.machine import require_memory
from fpdolfinx.runtime.parallel import exclusively
from fpdolfinx.wording import option


class Psi(LinearOperator):
    """I - δt M⁻¹K, applied with `@` and never formed unless `toarray` is called."""

    def __init__(self, mass_solver: Solver, stiffness: Any, dt: float) -> None:
        super().__init__(float, stiffness.getSize())
        self._solver = mass_solver
        self._stiffness = stiffness
        self._dt = dt
        self._comm = parallel.communicator()

    def _require_open(self) -> None:
        if not self._stiffness:
            raise Error("these matrices have been closed. Use Ψ inside their `with` block.")

    @exclusively
    def _matvec(self, vector: Array) -> Array:
        self._require_open()
        vector = np.ravel(vector)
        if np.iscomplexobj(vector):
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        return np.asarray(vector - self._dt * self._solver.solve(multiply(self._stiffness, vector)))

    @exclusively
    def _rmatvec(self, vector: Array) -> Array:
        self._require_open()
        vector = np.ravel(vector)
        return np.asarray(
            vector - self._dt * multiply(self._stiffness, self._solver.solve(vector, transpose=True), transpose=True)
        )

    @exclusively
    def toarray(self) -> Array:
        """Ψ as a dense array. One that would not fit in memory is refused."""
        size = self.shape[0]
        what = f"Ψ as an array of {size:,} by {size:,}"
        parallel.from_root(
            lambda: require_memory(8 * size**2 * parallel.size(), what, "Apply it with @, or use a coarser mesh.")
        )
        array = np.empty((size, size), order="F")
        for column in range(size):
            array[:, column] = self._matvec(np.eye(1, size, column)[0])
        return array


class Matrices:
    """The paper's matrices as distributed PETSc matrices, in the model's own units.

    Use it in a `with` block, or call `close`, on every rank.

    Attributes
    ----------
    M, K, Kd, Ks : dict of PETSc.Mat
        By region, on that region's own nodes.
    copies : dict of ndarray
        The places of each region's nodes among all the copies.
    K_dagger : PETSc.Mat
        On all the copies. Its null vector is the stationary density.
    Z_elm, Z_cmb : PETSc.Mat
        They drop the copies on switching curves, and restore them.
    points : ndarray
        The position of each unknown that `Z_elm` keeps.
    weights : ndarray
        Their product with a density's values at `points` is its mass, which Ψ conserves.
    """

    def __init__(self, mesh: Mesh, equation: Equation, degree: int) -> None:
        self._owner = owner = Owner()
        self._comm = parallel.communicator()
        space = Space(DistributedMesh(mesh), degree)
        self._operator = operator = owner.own(Operator(space, equation))
        glue = operator.glue
        volume = mesh.frame.volume
        rows = space.rows
        region = np.empty(space.size, int)
        region[space.copies] = mesh.region[:, None]
        self.points = operator.points
        self.weights = operator.mass * volume
        self.copies = {law.name: np.flatnonzero(region == i) for i, law in enumerate(equation.partition.dynamics.laws)}

        mass = owner.own(space.over_cells(forms.mass, scalar=operator.clock))
        self.M = self._by_region(mass)
        self.K = self._by_region(
            space.over_cells(
                forms.drift_diffusion, inside=pack(operator.b, operator.diffusion), scalar=_divergence(operator)
            )
        )
        self.Kd = self._by_region(operator.over_borders(forms.flux, ~is_inner(operator.borders.tag)))
        self.Ks = self._by_region(operator.over_borders(forms.flux, is_inner(operator.borders.tag)))

        drop = sparse.eye_array(space.size, format="csr")[glue.kept]
        self.Z_elm = owner.own(distribute(drop, glue.columns, rows))
        self.Z_cmb = owner.own(distribute(glue.G, rows, glue.columns))
        add_rows = owner.own(distribute(volume * drop.T @ glue.T.T, rows, rows))
        ties = owner.own(distribute(volume * (sparse.eye_array(space.size) - glue.G @ drop), rows, rows))
        self._balance = owner.own(add_rows.matMult(operator.unglued(owner).balance.matrix))
        self.K_dagger = owner.own(self._balance.copy())
        self._tied_mass = owner.own(add_rows.matMult(mass))
        for matrix in (self.K_dagger, self._tied_mass):
            matrix.axpy(1.0, ties)

    def _by_region(self, matrix: Any) -> dict[str, Any]:
        rows = self._owner.own(matrix).getOwnershipRange()
        blocks = {}
        for name, copies in self.copies.items():
            mine = copies[(copies >= rows[0]) & (copies < rows[1])].astype(PETSc.IntType)
            chosen = self._owner.own(PETSc.IS().createGeneral(mine, comm=parallel.communicator()))
            blocks[name] = self._owner.own(matrix.createSubMatrix(chosen, chosen))
            blocks[name].scale(self._operator.mesh.frame.volume)
        return blocks

    @exclusively
    def density(self) -> Array:
        """The stationary density at `points`, on this mesh and with no check of its error."""
        return steady_state(self._operator).unknowns / self._operator.mesh.frame.volume

    @exclusively
    def null_vector(self) -> Array:
        """SLEPc's null vector of `K_dagger` itself: the stationary density on all the copies, with mass 1."""
        operator = self._operator
        volume = self._operator.mesh.frame.volume
        if not operator.conserves:
            raise NoDensity("probability leaves through an absorbing side, so K† has no null vector.")
        with Owner() as owner:
            shifted = owner.own(self.K_dagger.copy())
            shifted.axpy(SHIFT * operator.rough_rate, self._tied_mass)
            vector = dominant_mode(owner.own(Solver(shifted)), self._tied_mass, np.ones(operator.space.size))[1]
        return np.asarray(vector / (volume * operator.space.load(1.0) @ vector))

    @exclusively
    def psi(self, dt: float) -> Psi:
        """The redundancy-free Ψ = Z_elm Ψʳᵈⁿ Z_cmb. An unstable step is refused."""
        dt = inputs.positive(option("dt"), dt)
        solver = self._owner.own(Solver(self._operator.M, pivoting=False))
        require_stable(self._operator, solver, dt)
        return Psi(solver, self._operator.K, dt)

    @exclusively
    def psi_redundant(self, dt: float) -> Psi:
        """Ψʳᵈⁿ, which acts on all copies and keeps them tied."""
        return Psi(self._owner.own(Solver(self._tied_mass)), self._balance, self.psi(dt)._dt)

    @exclusively
    def close(self) -> None:
        """Destroy the PETSc matrices."""
        self._owner.destroy()

    def __enter__(self) -> "Matrices":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._owner.__exit__(kind)


def _divergence(operator: Operator) -> Array:
    """∇·b at the quadrature points, from b's interpolant in each cell."""
    space = operator.space
    mesh = operator.mesh
    degree = operator.space.degree + 2
    nodes = reference.nodes(mesh.dimension, degree)
    drift, _, divergence = operator.own_coefficients(nodes, space.mine)
    slopes = np.einsum("rpn,cni->cpri", reference.slopes(degree, space.points), np.nan_to_num(drift - divergence))
    return np.asarray((slopes * inverse(mesh.jacobian(space.points, space.mine))).sum(axis=(-1, -2)))
