"""A Gmsh model of our own, which leaves a caller's use of Gmsh as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fpdolfinx.dependencies import needing


@contextmanager
def gmsh_model(options: dict[str, float]) -> Iterator[Any]:
    """The `gmsh` module, with an empty current model and these options set."""
    with needing("Gmsh"):
        import gmsh

        if not gmsh.isInitialized():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2, **options}
    before = {name: gmsh.option.getNumber(name) for name in options}
    previous, views = gmsh.model.getCurrent(), set(gmsh.view.getTags())
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("fpdolfinx")
    try:
        yield gmsh
    finally:
        for view in set(gmsh.view.getTags()) - views:
            gmsh.view.remove(view)
        gmsh.model.remove()
        gmsh.model.setCurrent(previous)
        for name, value in before.items():
            gmsh.option.setNumber(name, value)
