import numpy as np
import pytest
from discrete import meshed
from helpers import line, plane

from fpdolfinx.adaptivity.layer_widths import layer_widths
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.meshing.boundary_layers import add_boundary_layers
from fpdolfinx.meshing.mesh import determinant


def layered(model):
    partition, base = meshed(model)
    return base, *add_boundary_layers(base, 2 * layer_widths(Coefficients(base, partition)), 2.0)


def areas(mesh):
    corners = mesh.points[mesh.cells]
    return np.abs(determinant(corners[:, 1:] - corners[:, :1]))


def test_the_first_layer_is_twice_the_diffusion_over_the_speed():
    _, mesh, _ = layered(line("-100*sign(x)", "sqrt(2)"))
    assert np.sort(np.abs(mesh.points[:, 0]))[:3] == pytest.approx([0, 0.02, 0.02])


def test_a_flow_that_leads_away_needs_no_layer():
    base, mesh, _ = layered(line("100*sign(x)"))
    assert len(mesh.cells) == len(base.cells)


def test_layers_tile_their_parents_and_leave_no_hanging_node():
    base, mesh, parent = layered(plane(["v", "-x - 100*sign(v)"], [0, 1]))
    assert len(mesh.cells) > 1.3 * len(base.cells)
    assert np.bincount(parent, areas(mesh)) == pytest.approx(areas(base))
    assert areas(mesh).min() > 0
    assert np.array_equal(mesh.piece, base.piece[parent])
    outer = mesh.points[mesh.facets.corners[mesh.facets.number[mesh.facets.opposite < 0]]]
    assert (np.abs(outer).max(axis=2) == 2).all()
    assert np.sort(np.unique(np.abs(mesh.points[:, 1])))[1] == pytest.approx(0.01, rel=0.05)
