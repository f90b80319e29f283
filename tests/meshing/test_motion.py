import numpy as np
import pytest
from discrete import meshed
from helpers import plane

import fpdolfinx as fp
from fpdolfinx.fem.discretisation import Discretisation
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.meshing.motion import MeshMotion


def split_by(where, p, **more):
    regions = [fp.Region("in", ["-x", "-v"], [1, 1], where=where), fp.Region("out", ["-2*x", "-v"], [2, 1])]
    return fp.Model(["x", "v"], regions, parameters={"p": p}, **more)


def moved(model, p):
    partition, mesh = meshed(model)
    changed = Partition(model.with_parameters(p=p)._dynamics)
    return mesh, MeshMotion(mesh, partition).moved(changed), changed


@pytest.mark.parametrize(
    ("where", "more", "area"),
    [
        ("x^2 + v^2 < p^2", {}, np.pi * 1.1**2),
        ("v < p*x and x < 1", {}, (1 + 2 / 1.1) * (2 + 1.1) / 2),
        ("x < 0", {"domain": {"x": ["-p", 1]}}, 4 * 1.1),
        ("v < 0.3*sin(pi*x/p)", {"domain": {"x": ["-p", "p"]}, "periodic": ["x"]}, 4 * 1.1),
    ],
    ids=["circle", "junctions", "wall", "seam"],
)
def test_the_pieces_of_a_moved_mesh_have_their_new_areas(where, more, area):
    mesh, found, _ = moved(split_by(where, 1.05, **more), 1.1)
    assert np.array_equal(found.cells, mesh.cells)
    assert np.array_equal(found.border_opposites, mesh.border_opposites)
    space = Discretisation(found).space(2)
    assert space.integral(1.0 * (found.region[space.mine, None] == 0) + 0 * space.weights) == pytest.approx(
        area, rel=1e-5
    )


def test_a_turning_point_on_a_wall_stays_a_node():
    model = plane(["v - p", "-x - v"], [0, 1], domain={"x": [0, "inf"]}, parameters={"p": 0.3})
    found = moved(model, 0.35)[1]
    assert np.abs(found.points - [0, 0.35]).sum(axis=1).min() < 1e-7


def test_a_mesh_is_not_moved_across_a_change_of_its_pieces():
    assert moved(split_by("x > 0 and x < p", 0.5), -0.5)[1] is None
    assert moved(split_by("x > p", 3.0), 1.0)[1] is None


def test_a_moved_discretisation_assembles_what_a_new_one_does():
    model = split_by("x^2 + v^2 < p^2", 1.0)
    mesh, found, changed = moved(model, 1.1)
    first = Discretisation(mesh)
    with Operator(first.space(3), Equation(Partition(model._dynamics), "ito", None)) as operator:
        vector = np.random.default_rng(0).standard_normal(operator.size)
        before = multiply(operator.K, vector)
    products = []
    for space, matrix_free in (
        (Discretisation(found).space(3), False),
        *((first.moved(found).space(3), f) for f in (False, True)),
    ):
        with Operator(space, Equation(changed, "ito", None), matrix_free=matrix_free) as operator:
            products.append(operator.apply(vector))
    assert np.allclose(products[1:], products[0], atol=1e-11)
    with Operator(first.space(3), Equation(Partition(model._dynamics), "ito", None)) as operator:
        assert np.allclose(multiply(operator.K, vector), before, atol=1e-11)
