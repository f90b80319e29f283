"""A mesh as the named arrays that a result keeps."""

from dataclasses import replace
from typing import Any

import numpy as np

from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.partition import Partition, Pieces
from fpdolfinx.meshing.mesh import Mesh, Tagged, untagged
from fpdolfinx.meshing.tagging import tag_facets, tag_stopping_edges
from fpdolfinx.model.chart import PLAIN, Chart


def mesh_arrays(mesh: Mesh, degree: int, chart: Chart = PLAIN) -> dict[str, Any]:
    arrays = {"centre": mesh.frame.centre, "scale": mesh.frame.scale, "points": mesh.points, "cells": mesh.cells}
    arrays |= {"piece": mesh.piece, "region": mesh.region, "mode": mesh.mode, "degree": np.array(degree)}
    arrays |= {"facets": mesh.tagged.corners, "facet_tags": mesh.tagged.tags, "stretches": chart.as_array()}
    return arrays if mesh.curved is None else arrays | {"curved": mesh.curved}


def mesh_from(arrays: dict[str, Any], partition: Partition) -> Mesh:
    """The first release kept no facet tags, so its meshes are tagged from the `partition` as they are read."""
    chart = Chart.from_array(arrays["stretches"]) if "stretches" in arrays else PLAIN
    mesh = untagged(Frame(arrays["centre"], arrays["scale"], chart), arrays["points"], arrays["cells"])
    example = np.zeros(arrays["piece"].max() + 1, int)
    example[arrays["piece"]] = np.arange(len(mesh.cells))
    modes = arrays.get("mode", np.zeros(len(mesh.cells), int))
    pieces = Pieces(
        arrays["region"][example], mesh.frame.physical(mesh.points[mesh.cells[example]].mean(axis=1)), modes[example]
    )
    mesh = replace(mesh, piece=arrays["piece"], pieces=pieces, curved=arrays.get("curved"))
    if "facets" in arrays:
        return replace(mesh, tagged=Tagged(arrays["facets"], arrays["facet_tags"]))
    return tag_stopping_edges(tag_facets(mesh, partition), partition)
