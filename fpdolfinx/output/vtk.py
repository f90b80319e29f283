"""Fields for ParaView, sampled on small linear cells."""

from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from fpdolfinx.output.result import Result
from fpdolfinx.output.results import Control, Evolution, Passage, Steady

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field


def _write(path: Path, **fields: "Field") -> None:
    import meshio

    values = {}
    for name, field in fields.items():
        points, cells, values[name] = field.sampled()
    if "action" in values:
        values["action"] = values["action"].argmin(axis=0)
    region = np.repeat(field.mesh.region, len(cells) // len(field.mesh.cells))
    blocks = [("line" if points.shape[1] == 1 else "triangle", cells)]
    meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks, values, {"region": [region]}).write(path)


def write(result: Result, folder: Path) -> None:
    if isinstance(result, Evolution):
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        series = ElementTree.SubElement(root, "Collection")
        for index, time in enumerate(result.times):
            name = f"density-{index:04}.vtu"
            _write(folder / name, density=result._snapshot(time))
            ElementTree.SubElement(series, "DataSet", timestep=repr(time), file=name)
        ElementTree.ElementTree(root).write(folder / "density.pvd", xml_declaration=True)
    elif isinstance(result, Passage):
        _write(folder / "passage.vtu", mean_time=result._field("time"), visits=result._field("visits"))
    elif isinstance(result, Steady):
        extra = (
            {"value": result._field("value"), "action": result._field("policy")} if isinstance(result, Control) else {}
        )
        _write(folder / "density.vtu", density=result._field("density"), **extra)
