import numpy as np
import pytest
from discrete import operator_of
from helpers import plane

import fpdolfinx as fp
from fpdolfinx.fem.algebra import multiply
from fpdolfinx.meshing import reference


def at_copies(system):
    points = np.empty((system.space.size, system.mesh.dimension))
    points[system.space.copies] = system.mesh.at(reference.nodes(system.mesh.dimension, system.space.degree))
    return points


@pytest.mark.parametrize(("interface", "ratio"), [("ito", 0.25), ("continuous", 1)])
def test_the_density_jumps_by_the_ratio_of_the_diffusions(interface, ratio):
    with operator_of(fp.load("noise-jump"), interface=interface) as system:
        assert system.size == system.space.size - 1
        on_switch = np.flatnonzero(at_copies(system)[:, 0] == 0)
        loud, quiet = (system.glue.G @ np.ones(system.size))[on_switch]
        assert loud / quiet == pytest.approx(ratio)
        assert np.array_equal(system.glue.T @ np.ones(system.size), np.ones(system.space.size))


def test_four_pieces_share_one_unknown_at_their_junction():
    with operator_of(plane(["-sign(x)", "-sign(v)"], [1, 1])) as system:
        at_junction = np.flatnonzero(~at_copies(system).any(axis=1))
        assert len(at_junction) == 4
        assert len(set(system.glue.G[at_junction].indices)) == 1


def test_a_test_function_on_a_reset_wall_takes_its_value_at_the_image():
    with operator_of(fp.load("neuron", reset=-0.5)) as system:
        x, w = at_copies(system)[:, 0], system.glue.T @ np.sin(system.points[:, 0])
        assert w[x == 1] == pytest.approx(np.sin(-0.5))
        assert not (system.glue.G @ np.ones(system.size))[x == 1].any()


@pytest.mark.parametrize("name", ["postural", "ring", "neuron", "impact", "correlation-jump", "correlated-wall"])
def test_the_glued_operator_conserves_mass(name):
    with operator_of(fp.load(name), degree=3) as system:
        assert system.conserves
        leak = multiply(system.K, np.ones(system.size), transpose=True)
        assert np.abs(leak).max() < 1e-12 * system.K.norm()
