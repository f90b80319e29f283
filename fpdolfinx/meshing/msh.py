"""Gmsh's file format: writing our meshes with named groups, and reading and checking the user's."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.bending import bend, is_tangled
from fpdolfinx.meshing.frame import Frame
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.meshing.session import gmsh_model
from fpdolfinx.meshing.sides import CUT, INTERIOR, UNTIL, sides_of
from fpdolfinx.model.scope import place

_GMSH_TYPES = {1: 15, 2: 1, 3: 2}  # By number of corners.


def groups_of(mesh: Mesh, partition: Partition) -> dict[str, Array]:
    """The corners of the cells of each region, and of the facets of each wall and switching curve."""
    dynamics = partition.dynamics
    groups = {law.name: mesh.cells[mesh.region == index] for index, law in enumerate(dynamics.laws)}
    cell, local = mesh.borders
    side, facet = sides_of(mesh, partition), mesh.facets.number[cell, local]
    corners = mesh.facets.corners[facet]
    labels = {index: wall.name for index, wall in enumerate(dynamics.walls)} | {CUT: "cut", UNTIL: "until"}
    found = {name: corners[side == index] for index, name in labels.items()}
    curves = corners[side == INTERIOR][np.unique(facet[side == INTERIOR], return_index=True)[1]]
    level = partition.nearest_level(mesh.frame, mesh.points[curves])
    found |= {f"switch {count}": curves[level == each] for count, each in enumerate(np.unique(level), 1)}
    for name, members in found.items():
        groups[f"{name} (side)" if name in groups else name] = members
    return {name: members for name, members in groups.items() if len(members)}


def write_msh(path: Path, points: Array, groups: dict[str, Array]) -> None:
    """Format 4.1 as text. The physical tags count from 1 in the order of the groups."""
    with gmsh_model({"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 0, "Mesh.SaveAll": 0}) as gmsh:
        model, count, placed = gmsh.model, 0, np.zeros(len(points), bool)
        xyz = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        entities = []
        for tag, (name, members) in sorted(enumerate(groups.items(), 1), key=lambda group: group[1][1].shape[1]):
            dimension = members.shape[1] - 1
            parts = [members] if dimension else list(members[:, None])
            tags = [model.addDiscreteEntity(dimension) for _ in parts]
            model.addPhysicalGroup(dimension, tags, tag, name.replace('"', "'"))
            entities += [(dimension, each, part) for each, part in zip(tags, parts, strict=True)]
        for dimension, tag, members in entities:
            fresh = np.unique(members[~placed[members]])
            placed[fresh] = True
            model.mesh.addNodes(dimension, tag, fresh + 1, xyz[fresh].ravel())
        for dimension, tag, members in entities:
            model.mesh.addElementsByType(
                tag, _GMSH_TYPES[dimension + 1], count + 1 + np.arange(len(members)), members.ravel() + 1
            )
            count += len(members)
        try:
            gmsh.write(str(path))
        except Exception as problem:  # Gmsh raises nothing more specific.
            raise OSError(str(problem)) from None
    if not path.read_bytes().rstrip().endswith(b"$EndElements"):  # Gmsh does not notice a full disk.
        raise OSError("the mesh file was cut short")


def _load(path: str, dimension: int) -> tuple[Array, Array]:
    """Gmsh runs any other kind of file as a script, and any .opt file beside it, so it is given a checked copy."""
    try:
        data = Path(path).read_bytes()
    except OSError as problem:
        raise BadInput(f"the file cannot be read: {problem.strerror}.") from None
    if not re.match(rb"\$MeshFormat\s+(2\.\d|4\.1)\s", data[:100]):
        raise BadInput("this is not a Gmsh mesh in format 2.2 or 4.1. Save it as one.")
    if b"$EndElements" not in data:
        raise BadInput("the file has no cells, or is cut short.")
    with tempfile.TemporaryDirectory() as folder, gmsh_model({}) as gmsh:
        try:
            gmsh.merge(shutil.copyfile(path, f"{folder}/copy.msh"))
        except Exception as problem:  # Gmsh raises nothing more specific.
            raise BadInput(f"the file is damaged ({shorten(str(problem).replace(folder, ''))}).") from None
        kinds = {kind: gmsh.model.mesh.getElementProperties(kind) for kind in gmsh.model.mesh.getElementTypes()}
        if (found := max((kind[1] for kind in kinds.values()), default=0)) != dimension:
            raise BadInput(f"the mesh has dimension {found}, but the model has dimension {dimension}.")
        cells = []
        for kind, (name, own, _, nodes, _, corners) in kinds.items():
            if own == dimension and corners != dimension + 1:
                raise BadInput(
                    f"the mesh has cells of the type '{name}'. Only triangles and line segments can be used."
                )
            if own == dimension:
                cells.append(gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, nodes)[:, :corners])
        tags, xyz, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    used, numbered = np.unique(np.searchsorted(tags[order], np.vstack(cells)), return_inverse=True)
    xyz = xyz.reshape(-1, 3)[order][used]
    if (
        not np.isfinite(xyz).all()
        or np.ptp(xyz[:, dimension:], axis=0).max() > 1e-9 * np.ptp(xyz[:, :dimension], axis=0).min()
    ):
        raise BadInput(f"the mesh does not lie {'on the x axis' if dimension == 1 else 'in the x-y plane'}.")
    return xyz[:, :dimension], np.unique(np.sort(numbered.reshape(-1, dimension + 1), axis=1), axis=0)


def read_msh(path: str, partition: Partition, frame: Frame) -> Mesh:
    """The user's mesh, in the model's own units. Cells are given to regions by position, not by tag."""
    with place(f"--mesh {path}"):
        x, cells = _load(path, partition.dynamics.dimension)
        low, high = partition.dynamics.low, partition.dynamics.high
        if (outside := (np.abs(x - np.clip(x, low, high)) > 1e-9 * np.ptp(x, axis=0)).any(axis=1)).any():
            raise BadInput(
                f"the mesh reaches outside the model's domain, to {partition.dynamics.describe(x[outside][0])}."
            )
        bare = Mesh(frame, frame.scaled(np.clip(x, low, high)), cells, np.zeros(len(cells), int))
        _require_sound(bare)
        return _followed(bare, partition).trimmed()


def _require_sound(mesh: Mesh) -> None:
    corners = mesh.points[mesh.cells]
    if (mesh.sizes <= 1e-7 * length(corners[:, 1] - corners[:, 0])).any():
        raise BadInput("the mesh has a cell with no area.")
    if mesh.patches().any() or np.bincount(mesh.facets.number.ravel()).max() > 2:
        raise BadInput(
            "the mesh is in parts that do not share their nodes, or that overlap. Join them, as with Fragment in Gmsh."
        )


def _followed(bare: Mesh, partition: Partition) -> Mesh:
    """The mesh with its pieces, bent onto the curves. Every cell must then lie in one piece."""
    frame, dimension = bare.frame, bare.dimension
    piece, pieces = partition.classify(frame.physical(bare.points[bare.cells].mean(axis=1)))
    mesh = bend(bare.with_pieces(piece, pieces), partition)
    corners = reference.nodes(dimension, 1)
    probes = np.vstack([corners + 0.01 * (corners.mean(axis=0) - corners), reference.quadrature(dimension, 4)[0]])
    x = frame.physical(mesh.at(probes))
    piece = partition.classify(x.reshape(-1, dimension))[0].reshape(x.shape[:2])
    if (mixed := (piece != piece[:, :1]).any(axis=1) | is_tangled(mesh)).any():
        raise BadInput(
            f"the mesh does not follow the switching curves: {mixed.sum():,} cells straddle one, such as the cell at "
            f"{partition.dynamics.describe(x[mixed][0].mean(axis=0))}. Embed the curves, "
            "or start from `fpdolfinx mesh`."
        )
    return mesh
