"""Everything that Gmsh is asked to do. This file is the helper process's script, and imports nothing of the package.

Physical groups are given and returned as {tag: corners of its cells or facets}, with points counted from 0.
"""

import os
import pickle
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Groups = dict[int, Array]

gmsh: Any = None
_ELEMENT_TYPES = (15, 1, 2)  # Gmsh's numbers for a point, a line and a triangle.
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "General.AbortOnError": 2,  # Raise, rather than go on.
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,  # Frontal Delaunay.
    "Mesh.MeshSizeFromPoints": 0,  # Sizes come from the background field alone.
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.LcIntegrationPrecision": 1e-2,  # Curves arrive already divided.
    "Mesh.RandomFactor": 1e-12,  # The default jitter is larger than our smallest cells.
    "Mesh.MshFileVersion": 4.1,
}


def start() -> None:
    global gmsh
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)


def _draw(points: Array, segments: Array) -> None:
    """Entities are numbered from 1 in the order given. Each segment stays one edge of the mesh."""
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(points.tolist(), 1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (a, b) in enumerate((segments + 1).tolist(), 1):
        geo.addLine(a, b, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)


def _group(dimension: int, tags: Array) -> None:
    """Put the entities of a dimension in physical groups, given a tag for each. 0 leaves one out."""
    for tag in np.unique(tags[tags > 0]).tolist():
        gmsh.model.addPhysicalGroup(dimension, (np.flatnonzero(tags == tag) + 1).tolist(), tag)


def _read_back(dimension: int) -> tuple[Array, Groups, Groups]:
    """The points, and the physical groups of cells and of facets."""
    nodes, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(nodes)

    def groups(own: int) -> Groups:
        found = {}
        for _, tag in gmsh.model.getPhysicalGroups(own):
            entities = gmsh.model.getEntitiesForPhysicalGroup(own, tag)
            corners = [gmsh.model.mesh.getElementsByType(_ELEMENT_TYPES[own], entity)[1] for entity in entities]
            found[tag] = np.searchsorted(nodes[order], np.concatenate(corners)).reshape(-1, own + 1)
        return found

    return coordinates.reshape(-1, 3)[order, :dimension], groups(dimension), groups(dimension - 1)


def mesh_line(points: Array, cell_tags: Array, point_tags: Array) -> tuple[Array, Groups, Groups]:
    _draw(np.column_stack([points, 0 * points]), np.arange(len(points) - 1)[:, None] + [0, 1])
    gmsh.model.geo.synchronize()
    _group(1, cell_tags)
    _group(0, point_tags)
    gmsh.model.mesh.generate(1)
    return _read_back(1)


def mesh_plane(
    points: Array,
    segments: Array,
    segment_tags: Array,
    faces: Sequence[list[list[int]]],
    face_tags: Array,
    sizes: Array,
) -> tuple[Array, Groups, Groups]:
    """A face is its outline and then its holes, each a loop of segments counted from 1, and negative if reversed.

    Each row of `sizes` is a triangle: its three x, y and z, then the cell sizes wanted at its corners.
    """
    _draw(points, segments)
    geo = gmsh.model.geo
    field = gmsh.model.mesh.field
    for tag, loops in enumerate(faces, 1):
        geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops], tag)
    geo.synchronize()
    _group(2, face_tags)
    _group(1, segment_tags)
    view = gmsh.view.add("sizes")
    background = field.add("PostView")
    gmsh.view.addListData(view, "ST", len(sizes), sizes.ravel())
    field.setNumber(background, "ViewTag", view)
    field.setAsBackgroundMesh(background)
    gmsh.model.mesh.generate(2)
    if bare := [tag for tag in range(1, len(faces) + 1) if not gmsh.model.mesh.getElementTypes(2, tag).size]:
        raise ValueError(f"{len(bare)} of its faces got no cells")
    return _read_back(2)


def write(path: str, points: Array, groups: dict[str, Array]) -> None:
    """Format 4.1 as text. The physical tags count from 1 in the order of the groups."""
    model = gmsh.model
    count = 0
    placed = np.zeros(len(points), bool)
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
        numbers = count + 1 + np.arange(len(members))
        model.mesh.addElementsByType(tag, _ELEMENT_TYPES[dimension], numbers, members.ravel() + 1)
        count += len(members)
    gmsh.write(path)


def read(path: str) -> tuple[Array, list[tuple[str, int, Array]], bool]:
    """A file's points; the name, dimension and corners of each type of element; and whether it has physical groups."""
    gmsh.merge(path)
    nodes, xyz, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(nodes)
    elements = []
    for kind in gmsh.model.mesh.getElementTypes():
        name, dimension, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        members = gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, count)[:, :corners]
        elements.append((name, dimension, np.searchsorted(nodes[order], members)))
    return xyz.reshape(-1, 3)[order], elements, bool(gmsh.model.getPhysicalGroups())


def _end_with_parent(parent: int) -> None:
    """The closed pipe ends an idle helper, but not one that Gmsh keeps busy."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(0)


def _serve() -> None:
    requests = os.fdopen(0, "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever Gmsh prints must not mix with the replies.
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    while requests.peek(1):
        job, arguments = pickle.load(requests)
        try:
            reply = True, globals()[job](*arguments)
        except Exception as problem:  # Gmsh raises nothing more specific.
            reply = False, str(problem)
        if gmsh is not None:
            gmsh.clear()
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
