"""Fields for ParaView, sampled on small linear cells."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field


def write_fields(path: Path, **fields: "Field") -> None:
    """The first is the active scalar, which ParaView colours by.

    A field with several scores gives the index of the least.
    """
    import meshio

    values = {}
    for name, field in fields.items():
        points, cells, sampled = field.sampled()
        values[name] = sampled if sampled.ndim == 1 else sampled.argmin(axis=0)
    region = np.repeat(field.mesh.region, len(cells) // len(field.mesh.cells))
    blocks = [("line" if points.shape[1] == 1 else "triangle", cells)]
    meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks, values, {"region": [region]}).write(path)
    active = f'<PointData Scalars="{next(iter(fields))}">'  # meshio has no way to say this.
    path.write_bytes(path.read_bytes().replace(b"<PointData>", active.encode(), 1))


def write_series(folder: Path, densities: Iterable[tuple[float, "Field"]]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    series = ElementTree.SubElement(root, "Collection")
    for index, (time, density) in enumerate(densities):
        name = f"density-{index:04}.vtu"
        write_fields(folder / name, density=density)
        ElementTree.SubElement(series, "DataSet", timestep=repr(time), file=name)
    ElementTree.ElementTree(root).write(folder / "density.pvd", xml_declaration=True)
