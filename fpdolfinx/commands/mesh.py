"""`mesh`."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from fpdolfinx import parallel
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.errors import Error
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Meshing
from fpdolfinx.scouting.travels import any_terrain
from fpdolfinx.settings import Options, Settings, settings_from

if TYPE_CHECKING:
    from fpdolfinx.analysis.family import Family


def first_meshes(task: Task, settings: Settings) -> "Family":
    given = settings.paper_grid or settings.mesh is not None
    terrain = parallel.from_root(lambda: any_terrain(task.dynamics, settings.box_tol, needed=not given))
    with solving():
        from fpdolfinx.analysis.family import Family

        return Family(task.partition(), terrain, settings)


def mesh(model: ModelLike, *, expect: Expect = (), **options: Unpack[Options]) -> Meshing:
    """The first mesh, from which `refine` counts, with its regions, walls and switching curves as named groups.

    It also follows the kinks of any `expect`. Saving the result writes mesh.msh.
    """
    options["refine"] = options.get("refine") or 0
    settings, task = settings_from(options, 1e-4), Task("mesh", model, expect, takes=("absorption",))
    family = first_meshes(task, settings)
    from fpdolfinx.analysis.sizing import count_dofs
    from fpdolfinx.meshing.field import mesh_arrays
    from fpdolfinx.meshing.msh import groups_of, write_msh

    made, degree = family.mesh(), settings.chosen_degree
    groups = groups_of(made, family.equation.partition)

    def as_bytes() -> bytes:
        try:
            with tempfile.TemporaryDirectory() as folder:
                write_msh(Path(folder, "mesh.msh"), made.frame.physical(made.points), groups)
                return Path(folder, "mesh.msh").read_bytes()
        except OSError as problem:
            raise Error(f"the mesh could not be written ({problem}). Is the temporary folder full?") from None

    return Meshing(
        _files={"mesh.msh": parallel.from_root(as_bytes)},
        _arrays=mesh_arrays(made, degree),
        cells=len(made.cells),
        dofs=count_dofs(made, degree),
        tags={name: tag for tag, name in enumerate(groups, 1)},
        **task.header(),
    )
