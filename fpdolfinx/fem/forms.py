"""The weak forms, in the paper's symbols.

Coefficients enter as values at quadrature points, so a form is compiled once for each dimension and
degree, and a new model or parameter compiles nothing. With b = f - ∇·D, the flux is j = bρ - D∇ρ.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

from fpdolfinx.fem.backend import basix, ufl
from fpdolfinx.meshing import reference


def quadrature_order(degree: int) -> int:
    return 2 * degree + 2


def facet_degree(degree: int) -> int:
    """The degree to which coefficients are interpolated for integrals over facets."""
    return max(degree, 2)


@dataclass(frozen=True)
class Symbols:
    """`inside` and `on_facets` list b, then D's upper triangle. `scalar` is a weight, or ∇·b.

    `given` is a function of the space itself, for a form to act on.
    """

    domain: Any
    element: Any
    degree: int
    inside: Any
    on_facets: Any
    scalar: Any
    given: Any

    @property
    def arguments(self) -> tuple[Any, Any]:
        space = ufl.FunctionSpace(self.domain, self.element)
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    @property
    def dx(self) -> Any:
        return ufl.dx(domain=self.domain, degree=quadrature_order(self.degree))

    @property
    def ds(self) -> Any:
        """One side of each of a list of facets, which may be interior."""
        return ufl.ds(1, domain=self.domain, degree=quadrature_order(self.degree) + facet_degree(self.degree) - 2)

    @property
    def n(self) -> Any:
        return ufl.FacetNormal(self.domain)


@cache
def symbols(dimension: int, degree: int, geometry_degree: int) -> Symbols:
    cell = reference.CELL_TYPES[dimension]
    variant = basix.LagrangeVariant.gll_warped
    domain = ufl.Mesh(basix.ufl.element("P", cell, geometry_degree, variant, shape=(dimension,)))
    shape = (2 if dimension == 1 else 5,)
    elements = [
        basix.ufl.quadrature_element(cell, shape, degree=quadrature_order(degree)),
        basix.ufl.element("P", cell, facet_degree(degree), variant, discontinuous=True, shape=shape),
        basix.ufl.quadrature_element(cell, (), degree=quadrature_order(degree)),
        basix.ufl.element("P", cell, degree, variant),
    ]
    coefficients = [ufl.Coefficient(ufl.FunctionSpace(domain, element)) for element in elements]
    return Symbols(domain, elements[-1], degree, *coefficients)


def _b_and_D(c: Any) -> tuple[Any, Any]:
    if len(c) == 2:
        return ufl.as_vector([c[0]]), ufl.as_matrix([[c[1]]])
    return ufl.as_vector([c[0], c[1]]), ufl.as_matrix([[c[2], c[3]], [c[3], c[4]]])


def mass(s: Symbols) -> Any:
    """M = ∫ w ρ. The weight is 1 unless time has been rescaled."""
    rho, w = s.arguments
    return s.scalar * w * rho * s.dx


def drift_diffusion(s: Symbols) -> Any:
    """K = ∫ w ∇·(bρ) + ∇w·D∇ρ."""
    (rho, w) = s.arguments
    (b, D) = _b_and_D(s.inside)
    return (w * (s.scalar * rho + ufl.dot(b, ufl.grad(rho))) + ufl.dot(ufl.grad(w), D * ufl.grad(rho))) * s.dx


def flux(s: Symbols) -> Any:
    """Kᵈ on the walls and Kˢ on the switching curves: ∫ w (n·b) ρ."""
    (rho, w) = s.arguments
    (b, _) = _b_and_D(s.on_facets)
    return w * ufl.dot(s.n, b) * rho * s.ds


def balance(s: Symbols) -> Any:
    """K - Kᵈ - Kˢ = -∫ ∇w·j, by the divergence theorem. In this form it conserves mass to rounding."""
    (rho, w) = s.arguments
    (b, D) = _b_and_D(s.inside)
    return ufl.dot(ufl.grad(w), D * ufl.grad(rho) - b * rho) * s.dx


def balance_of_density(s: Symbols) -> Any:
    """That matrix times a given ρ."""
    return ufl.action(balance(s), s.given)


def balance_of_test(s: Symbols) -> Any:
    """Its transpose times a given w."""
    return ufl.action(ufl.adjoint(balance(s)), s.given)


def outflow(s: Symbols) -> Any:
    """∫ w max(n·b, 0) ρ: what the flow carries out through facets that no noise crosses."""
    (rho, w) = s.arguments
    (b, _) = _b_and_D(s.on_facets)
    return w * ufl.max_value(ufl.dot(s.n, b), 0) * rho * s.ds


def along_curve(s: Symbols) -> Any:
    """-∫ (tᵀDn) ρ t·∇w: under Itô's condition, what flows along a curve where D jumps."""
    (rho, w) = s.arguments
    (_, D) = _b_and_D(s.on_facets)
    t = ufl.perp(s.n)
    return -ufl.dot(t, D * s.n) * rho * ufl.dot(t, ufl.grad(w)) * s.ds
