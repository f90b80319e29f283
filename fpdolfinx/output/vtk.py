"""Fields for ParaView, sampled on small linear cells."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field


LAYER = 0.25  # Modes are drawn one above the other, this share of the width apart.


def write_fields(path: Path, **fields: "Field") -> None:
    """The first is the active scalar, which ParaView colours by.

    A field with several scores gives the index of the least.
    """
    import meshio

    values = {}
    for name, field in fields.items():
        points, cells, sampled = field.sampled()
        values[name] = sampled if sampled.ndim == 1 else sampled.argmin(axis=0)
    mesh = field.mesh
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    tags = {"region": mesh.region} | ({"mode": mesh.mode} if mesh.mode.any() else {})
    points[:, 2] = np.repeat(mesh.mode, len(points) // len(mesh.cells)) * LAYER * np.ptp(points, axis=0).max()
    blocks = [("line" if mesh.dimension == 1 else "triangle", cells)]
    by_cell = {name: [np.repeat(tag, len(cells) // len(mesh.cells))] for name, tag in tags.items()}
    meshio.Mesh(points, blocks, values, by_cell).write(path)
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
