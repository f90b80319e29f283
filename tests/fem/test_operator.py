import numpy as np
import pytest
from discrete import meshed
from helpers import line

import fpdolfinx as fp
from fpdolfinx.fem.coefficients import MeshDoesNotFit
from fpdolfinx.fem.distributed_mesh import DistributedMesh
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.linalg.distributed import local_rows
from fpdolfinx.model import expression as ex


def assembled(space, model):
    with Operator(space, Equation(Partition(model._dynamics), "ito", None)) as operator:
        return local_rows(operator.K).toarray()


def space_for(model):
    return Space(DistributedMesh(meshed(model)[1]), 2)


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (fp.load("postural"), {"sigma": 0.3, "P": 200}),
        (fp.load("ring"), {"pump": 2}),
        (line("-x + a*(x > 0) + b*(x <= 0)", parameters={"a": 1, "b": 1}), {"b": 2}),
    ],
)
def test_one_space_assembles_for_new_parameters(model, change):
    space, changed = space_for(model), model.with_parameters(**change)
    assert not np.allclose(assembled(space, model), assembled(space, changed))
    assert np.array_equal(assembled(space, changed), assembled(space_for(changed), changed))


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (fp.load("postural"), {"a": -0.4001}),
        (fp.load("neuron"), {"reset": 0.1}),
        (line("-x", domain={"x": [0, "b"]}, parameters={"b": 1}), {"b": 1.5}),
        (line("-x + k*abs(x)", parameters={"k": 0}), {"k": 0.5}),
    ],
)
def test_a_parameter_that_moves_a_curve_or_a_wall_is_refused(model, change):
    with pytest.raises(MeshDoesNotFit):
        assembled(space_for(model), model.with_parameters(**change))


def test_parameters_stay_live_in_a_models_equations():
    model = fp.load("oscillator")
    assert ex.parameter("gamma") in ex.walk(model._symbolic.laws[0].drift[1])
    assert (
        model._symbolic.at({"k": 2, "gamma": 3, "sigma": 4}) == fp.load("oscillator", k=2, gamma=3, sigma=4)._dynamics
    )
