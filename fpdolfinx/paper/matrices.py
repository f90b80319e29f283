"""`matrices`: the paper's matrices, for use in Python."""

from typing import TYPE_CHECKING, Any

from fpdolfinx.adaptivity.settings import File, Interface, settings_from
from fpdolfinx.model.files import ModelLike
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.mesh.function import first_hierarchy
from fpdolfinx.questions.task import Task

if TYPE_CHECKING:
    from fpdolfinx.paper.operators import Matrices


@public
def matrices(
    model: ModelLike,
    *,
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> "Matrices":
    """Assemble the paper's matrices M, K, Kᵈ, Kˢ, K†, Zᵉˡᵐ, Zᶜᵐᵇ and Ψ, on a fixed mesh or else the first.

    Parameters
    ----------
    {model}
    tol : float, optional
        Below 1e-7 it widens the box.
    {mesh}
    {comm}

    Returns
    -------
    Matrices

    Raises
    ------
    {bad input}
    NoDensity
        If the domain is open, and there is no density to size it by.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> with fp.matrices("noise-jump", degree=2) as m:
    ...     round(float(m.weights @ (m.psi(1e-4) @ m.density())), 9)
    1.0
    """
    settings = settings_from(1e-4, tol, interface, paper_grid, mesh, refine or 0, degree, max_dofs)
    hierarchy = first_hierarchy(Task(Use.MATRICES, model), settings)
    from fpdolfinx.paper.operators import Matrices

    return Matrices(hierarchy.mesh(), hierarchy.equation, settings.chosen_degree)
