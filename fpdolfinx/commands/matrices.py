"""`matrices`: the paper's matrices, for use in Python."""

from typing import TYPE_CHECKING, Unpack

from fpdolfinx.commands.mesh import first_meshes
from fpdolfinx.commands.task import Task
from fpdolfinx.model.files import ModelLike
from fpdolfinx.settings import Options, settings_from

if TYPE_CHECKING:
    from fpdolfinx.analysis.matrices import Matrices


def matrices(model: ModelLike, **options: Unpack[Options]) -> "Matrices":
    """The paper's matrices M, K, Kᵈ, Kˢ, K†, Zᵉˡᵐ, Zᶜᵐᵇ and Ψ, on the mesh that the options fix, or else the first."""
    options["refine"] = options.get("refine") or 0
    settings = settings_from(options, 1e-4)
    family = first_meshes(Task("matrices", model, takes=("absorption",)), settings)
    from fpdolfinx.analysis.matrices import Matrices

    return Matrices(family.mesh(), family.equation, settings.chosen_degree)
