"""Gmsh's file format: writing our meshes with named groups, and reading and checking the user's."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import BadInput, place
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.gmsh_process import GmshFailure, ask_gmsh
from fpdolfinx.meshing.isoparametric import curve_cells, is_tangled
from fpdolfinx.meshing.mesh import Mesh, untagged
from fpdolfinx.meshing.tagging import named_groups, running_part, tag_by_position, tag_stopping_edges
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.wording import option, shorten

ROUNDING = 1e-9  # How far a point may be out of place, as a share of the mesh's extent.
DROPPED = (
    " The file has physical groups, and Gmsh drops the cells that are in none as it saves: "
    "put every cell in a group, or set Mesh.SaveAll = 1."
)


def groups_of(mesh: Mesh, dynamics: Dynamics) -> dict[str, Array]:
    """By physical name: the corners of the cells of each region, and of the facets of each wall and switching curve."""
    cells, facets = named_groups(mesh, dynamics)
    groups = {name: mesh.cells[members] for name, members in cells.items()}
    return groups | {name: mesh.facets.corners[members] for name, members in facets.items()}


def write_msh(path: Path, points: Array, groups: dict[str, Array]) -> None:
    """Format 4.1 as text. The physical tags count from 1 in the order of the groups."""
    try:
        ask_gmsh("write", str(path.absolute()), points, groups)
    except GmshFailure as problem:
        raise OSError(str(problem)) from None
    if not path.read_bytes().rstrip().endswith(b"$EndElements"):  # Gmsh does not notice a full disk.
        raise OSError("the mesh file was cut short")


def _elements(path: str) -> tuple[Array, list[tuple[str, int, Array]], bool]:
    """Gmsh runs any other kind of file as a script, and any .opt file beside it, so it is given a checked copy."""
    try:
        data = Path(path).read_bytes()
    except OSError as problem:
        raise BadInput(f"the file cannot be read: {problem.strerror}.") from None
    if not re.match(rb"\$MeshFormat\s+(2\.\d|4\.1)\s", data[:100]):
        raise BadInput("this is not a Gmsh mesh in format 2.2 or 4.1. Save it as one.")
    if b"$EndElements" not in data:
        raise BadInput("the file has no cells, or is cut short.")
    with tempfile.TemporaryDirectory() as folder:
        try:
            points, elements, has_groups = ask_gmsh("read", shutil.copyfile(path, f"{folder}/copy.msh"))
        except GmshFailure as problem:
            raise BadInput(f"the file is damaged ({shorten(str(problem).replace(folder, ''))}).") from None
    return points, elements, has_groups


def _load(path: str, dimension: int) -> tuple[Array, Array, str]:
    """Points, cells, and a hint to add to any complaint that cells are missing."""
    xyz, elements, has_groups = _elements(path)
    hint = DROPPED * has_groups
    if (found := max((own for _, own, _ in elements), default=0)) != dimension:
        mismatch = f"the mesh has dimension {found}, but the model has dimension {dimension}."
        raise BadInput(mismatch + hint * (found < dimension))
    for name, own, corners in elements:
        if own == dimension and corners.shape[1] != dimension + 1:
            raise BadInput(f"the mesh has cells of the type '{name}'. Only triangles and line segments can be used.")
    used, cells = np.unique(
        np.vstack([corners for _, own, corners in elements if own == dimension]), return_inverse=True
    )
    xyz, extent = xyz[used], np.ptp(xyz[used], axis=0)
    if not np.isfinite(xyz).all() or extent[dimension:].max() > ROUNDING * extent[:dimension].min():
        raise BadInput(f"the mesh does not lie {'on the x axis' if dimension == 1 else 'in the x-y plane'}.")
    return xyz[:, :dimension], np.unique(np.sort(cells.reshape(-1, dimension + 1), axis=1), axis=0), hint


def read_msh(path: str, partition: Partition, frame: Frame) -> tuple[Mesh, str]:
    """The user's mesh, tagged by position whatever its own tags, and a hint for the case that it is too small."""
    with place(f"{option('mesh')} {path}"):
        x, cells, hint = _load(path, partition.dynamics.dimension)
        low = partition.dynamics.low
        high = partition.dynamics.high
        if (outside := (np.abs(x - np.clip(x, low, high)) > ROUNDING * np.ptp(x, axis=0)).any(axis=1)).any():
            raise BadInput(
                f"the mesh reaches outside the model's domain, to {partition.dynamics.describe(x[outside][0])}."
            )
        bare = untagged(frame, frame.scaled(np.clip(x, low, high)), cells)
        _require_sound(bare, hint)
        mesh = tag_stopping_edges(running_part(_followed(bare, partition), partition), partition)
        return mesh, hint


def _require_sound(mesh: Mesh, hint: str) -> None:
    corners = mesh.points[mesh.cells]
    if (mesh.sizes <= 1e-7 * length(corners[:, 1] - corners[:, 0])).any():
        raise BadInput("the mesh has a cell with no area.")
    if mesh.patches().any() or np.bincount(mesh.facets.number.ravel()).max() > 2:
        raise BadInput(
            "the mesh is in parts that do not share their nodes, or that overlap. Join them, as with Fragment in Gmsh."
            + hint
        )


def _followed(bare: Mesh, partition: Partition) -> Mesh:
    """The mesh with its pieces, bent onto the curves. Every cell must then lie in one piece."""
    frame = bare.frame
    dimension = bare.dimension
    mesh = curve_cells(tag_by_position(bare, partition), partition)
    corners = reference.nodes(dimension, 1)
    probes = np.vstack([corners + 0.01 * (corners.mean(axis=0) - corners), reference.quadrature(dimension, 4)[0]])
    x = frame.physical(mesh.at(probes))
    piece = partition.classify(x.reshape(-1, dimension))[0].reshape(x.shape[:2])
    if (mixed := (piece != piece[:, :1]).any(axis=1) | is_tangled(mesh)).any():
        raise BadInput(
            f"the mesh does not follow the switching curves: {mixed.sum():,} cells straddle one, such as the cell at "
            f"{partition.dynamics.describe(x[mixed][0].mean(axis=0))}. Embed the curves, "
            "or start from the file that `mesh` writes."
        )
    return mesh
