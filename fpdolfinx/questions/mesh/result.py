"""The result of `mesh`."""

from functools import partial
from typing import Any

from fpdolfinx.output.dolfinx_data import DolfinxData, dolfinx_data
from fpdolfinx.output.on_mesh import OnMesh
from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Table
from fpdolfinx.runtime.parallel import exclusively


@result
class Meshing(OnMesh):
    """A tagged mesh. Saving it writes mesh.msh.

    Attributes
    ----------
    cells, dofs : int
        The number of cells, and of unknowns.
    tags : dict
        The tag of each physical group, by name.
    """

    cells: int
    dofs: int
    tags: dict[str, int]

    @exclusively
    def to_dolfinx(self, *, comm: Any = None) -> DolfinxData:
        """The mesh and its tags in DOLFINx. Call it on every rank."""
        return dolfinx_data(self._field.mesh, self._model._dynamics, None, "")

    def _tables(self) -> list[Table]:
        return [Table(["group", "tag"], [[name, str(tag)] for name, tag in self.tags.items()])]

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.mesh import picture

        return {"mesh": partial(picture.mesh, self)}
