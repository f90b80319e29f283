from pathlib import Path

import numpy as np
import pytest

import fpdolfinx as fp
from fpdolfinx.fem.backend import dolfinx, ufl


def integral(form):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))


def test_the_density_and_the_tags_give_the_figures_again():
    result = fp.stationary("postural")
    data = result.to_dolfinx()
    dx, theta = ufl.dx(domain=data.mesh, subdomain_data=data.cell_tags), ufl.SpatialCoordinate(data.mesh)[0]
    assert integral(data.function * dx(data.names["on"])) == pytest.approx(result.occupancy["on"])
    assert integral(data.function * theta**2 * dx) == pytest.approx(result.std["theta"] ** 2)
    assert data.names == fp.mesh("postural").tags == fp.mesh("postural").to_dolfinx().names


def test_snapshots_and_passage_times():
    result = fp.evolve("decision", start=0, spread=0.1, times=[1, 2])
    assert integral(result.to_dolfinx(time=1).function * ufl.dx) == pytest.approx(result.mass[0])
    data = fp.passage("decision", until="x > 0.5").to_dolfinx()
    assert set(data.names) == {"all", "lower", "until"}
    assert integral(data.function * ufl.dx) == pytest.approx(1.5**3 / 6)


def test_a_result_of_format_1_is_tagged_as_it_is_read():
    data = fp.read(Path(__file__).parent / "format-1/curved").to_dolfinx()
    circle = ufl.dS(data.names["switch 1"], domain=data.mesh, subdomain_data=data.facet_tags)
    assert integral(1 * circle) == pytest.approx(2 * np.pi)
