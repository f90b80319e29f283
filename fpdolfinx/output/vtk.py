"""Fields for ParaView, sampled on small linear cells."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fpdolfinx.output.result import Result
from fpdolfinx.output.results import Control, Evolution, Passage, Solved


def _write(path: Path, result: Solved, fields: dict[str, tuple[str, Any]]) -> None:
    """`fields` gives, for each name in the file, the result's array and an index into it."""
    import meshio

    values = {}
    for name, source in fields.items():
        points, cells, values[name] = result._field(*source).sampled()
    if "action" in values:
        values["action"] = values["action"].argmin(axis=0)
    region = np.repeat(result._arrays["region"], len(cells) // len(result._arrays["region"]))
    blocks = [("line" if points.shape[1] == 1 else "triangle", cells)]
    meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks, values, {"region": [region]}).write(path)


def write(result: Result, folder: Path) -> None:
    if isinstance(result, Evolution):
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        series = ElementTree.SubElement(root, "Collection")
        for index, time in enumerate(result.times):
            name = f"density-{index:04}.vtu"
            _write(folder / name, result, {"density": ("density", index)})
            ElementTree.SubElement(series, "DataSet", timestep=repr(time), file=name)
        ElementTree.ElementTree(root).write(folder / "density.pvd", xml_declaration=True)
    elif isinstance(result, Passage):
        _write(folder / "passage.vtu", result, {"mean_time": ("time", ...), "visits": ("visits", ...)})
    elif isinstance(result, Solved):
        extra = {"value": ("value", ...), "action": ("policy", ...)} if isinstance(result, Control) else {}
        _write(folder / "density.vtu", result, {"density": ("density", ...), **extra})
