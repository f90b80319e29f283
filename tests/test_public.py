"""The public functions as `help` shows them."""

import doctest
import inspect
import re

import pytest

import fpdolfinx as fp

FUNCTIONS = [name for name in fp.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_every_keyword(name):
    function = getattr(fp, name)
    text, parameters = inspect.getdoc(function), inspect.signature(function).parameters
    assert set(re.findall(r"^\**(\w+) : ", text, re.MULTILINE)) == set(parameters)
    assert all(heading in text for heading in ("Returns", "Examples", *["Raises"] * bool(parameters)))
    assert name == "load" or all(each.kind is not each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize("name", [*FUNCTIONS, "Model"])
def test_its_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(fp, name)), {}, name, None, None)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


def test_messages_name_keywords():
    with pytest.raises(fp.BadInput, match=r"^`max_dofs` must be"):
        fp.stationary("neuron", max_dofs=0)
    with pytest.raises(fp.BadInput, match=re.escape('`sweep(method="simulate")`')):
        fp.stationary("postural-delayed")
    with pytest.raises(fp.BadInput, match="Did you mean 'degree'"):
        fp.stationary("neuron", degre=2)
