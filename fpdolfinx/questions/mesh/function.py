"""`mesh`."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpdolfinx.adaptivity.settings import File, Interface, Settings, settings_from
from fpdolfinx.errors import Error
from fpdolfinx.model.files import ModelLike
from fpdolfinx.pilot.transient import any_domain
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.loading import solving
from fpdolfinx.questions.mesh.result import Meshing
from fpdolfinx.questions.task import Expect, Task
from fpdolfinx.runtime import parallel

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.hierarchy import Hierarchy


def first_hierarchy(task: Task, settings: Settings) -> "Hierarchy":
    given = settings.paper_grid or settings.mesh is not None
    domain = parallel.from_root(lambda: any_domain(task.dynamics, settings.box_tol, needed=not given))
    with solving():
        from fpdolfinx.adaptivity.hierarchy import Hierarchy

        return Hierarchy(task.partition(), domain, settings)


@public
def mesh(
    model: ModelLike,
    *,
    expect: Expect = (),
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> Meshing:
    """Make the first mesh, from which `refine` counts, with its regions, walls and switching curves tagged.

    Parameters
    ----------
    {model}
    expect : str or list of str, optional
        Expressions whose kinks the mesh must follow too.
    tol : float, optional
        Below 1e-7 it widens the box.
    {mesh}
    {comm}

    Returns
    -------
    Meshing

    Raises
    ------
    {bad input}
    NoDensity
        If the domain is open, and there is no density to size it by.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> fp.mesh("two-springs").tags
    {'stiff': 1, 'soft': 2, 'cut': 3, 'switch 1': 4}
    """
    settings = settings_from(1e-4, tol, interface, paper_grid, mesh, refine or 0, degree, max_dofs)
    task = Task(Use.MESH, model, expect)
    task = task.solved(settings)
    hierarchy = first_hierarchy(task, settings)
    from fpdolfinx.adaptivity.sizing import count_dofs
    from fpdolfinx.meshing.msh import groups_of, write_msh
    from fpdolfinx.meshing.storage import mesh_arrays
    from fpdolfinx.meshing.wall_cells import stick_walls, without_wall_cells

    made = hierarchy.mesh()
    made = without_wall_cells(made, stick_walls(made, task.dynamics))
    degree = settings.chosen_degree
    groups = groups_of(made, task.dynamics)

    def as_bytes() -> bytes:
        try:
            with tempfile.TemporaryDirectory() as folder:
                write_msh(
                    Path(folder, "mesh.msh"), task.dynamics.chart.to_model(made.frame.physical(made.points)), groups
                )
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
