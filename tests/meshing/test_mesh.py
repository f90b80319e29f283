import numpy as np
import pytest
from discrete import meshed

import fpdolfinx as fp
from fpdolfinx.adaptivity.layer_widths import layer_widths
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.boundary_layers import add_boundary_layers
from fpdolfinx.meshing.mesh import WALKING, determinant
from fpdolfinx.meshing.splitting import refine
from fpdolfinx.meshing.tagging import tag_facets


def volumes(mesh):
    points, weights = reference.quadrature(mesh.dimension, 8)
    return (np.abs(determinant(mesh.jacobian(points))) * weights).sum(axis=1)


@pytest.mark.parametrize("name", ["noise-jump", "postural", "ring"])
def test_a_point_is_found_in_its_cell(name):
    mesh = meshed(fp.load(name))[1]
    inside = reference.quadrature(mesh.dimension, 8)[0]
    cell, local = mesh.locate(mesh.at(inside).reshape(-1, mesh.dimension))
    assert np.array_equal(cell, np.repeat(np.arange(len(mesh.cells)), len(inside)))
    assert local == pytest.approx(np.tile(inside, (len(mesh.cells), 1)), abs=1e-9)
    assert (mesh.locate(mesh.points)[0] >= 0).all()
    assert mesh.locate(np.full((1, mesh.dimension), 2.001))[0].tolist() == [-1]


def test_a_point_between_a_chord_and_its_arc_is_inside_the_circle():
    mesh, angles = meshed(fp.load("ring"))[1], np.linspace(0, 6.28, 200)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert set(mesh.region[mesh.locate(0.9999 * circle)[0]]) == {0}
    assert set(mesh.region[mesh.locate(1.0001 * circle)[0]]) == {1}


@pytest.mark.parametrize("times", [0, 2])
def test_curved_cells_fill_the_circle(times):
    mesh = refine(meshed(fp.load("ring"))[1], times)
    assert volumes(mesh)[mesh.region == 0].sum() == pytest.approx(np.pi, rel=1e-7)
    assert volumes(mesh).sum() == pytest.approx(16)


@pytest.mark.parametrize("name", ["neuron", "postural", "ring", "impact"])
def test_gmshs_tags_are_carried_through_layers_and_refinement(name):
    partition, base = meshed(fp.load(name))
    mesh = refine(add_boundary_layers(base, layer_widths(Coefficients(base, partition)), 2.0)[0])
    assert np.array_equal(mesh.facet_tags, tag_facets(mesh, partition).facet_tags)
    centres = mesh.at(reference.quadrature(mesh.dimension, 1)[0])[:, 0]
    assert np.array_equal(mesh.region, partition.dynamics.region_at(centres))


@pytest.mark.parametrize("name", ["gene", "postural"])
def test_a_walk_finds_the_cells_that_a_search_does(name):
    mesh = fp.stationary(name, tol=1e-2)._density.mesh
    random = np.random.default_rng(0)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    xi = random.uniform(low - 0.1, high + 0.1, (WALKING * len(mesh.cells), mesh.dimension))
    mode = random.choice(mesh.mode, len(xi))
    for walked, searched in zip(mesh.locate(xi, mode), mesh._searched(xi, mode), strict=True):
        assert walked == pytest.approx(searched, abs=1e-9)
