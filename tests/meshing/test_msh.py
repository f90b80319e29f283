import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import MESHES, TWO_SPRINGS_STD

import fpdolfinx as fp


def test_the_switching_lines_are_tagged_interior_facets():
    result = fp.mesh("postural")
    result.save("out")
    mesh = meshio.read("out/mesh.msh")
    assert {name: int(tag) for name, (tag, _) in mesh.field_data.items()} == result.tags
    lines, tags = mesh.cells_dict["line"], mesh.cell_data_dict["gmsh:physical"]["line"]
    theta, omega, _ = mesh.points[lines[tags == result.tags["switch 1"]]].T
    assert np.abs(theta).max() < 1e-12 < np.ptp(omega)
    theta, omega, _ = mesh.points[lines[tags == result.tags["switch 2"]]].T
    assert np.abs(omega + 0.4 * theta).max() < 1e-12 < np.ptp(theta)
    assert len(mesh.cells_dict["triangle"]) == result.cells


SAVE = """
import gmsh
gmsh.initialize()
gmsh.option.setNumber("Mesh.MshFileVersion", {version})
gmsh.option.setNumber("Mesh.Binary", {binary})
gmsh.merge({geometry!r})
gmsh.model.mesh.generate(2)
{change}
gmsh.write("own.msh")
"""


def rewritten(version=4.1, binary=0, change="", geometry=MESHES / "two-springs.geo"):
    script = SAVE.format(version=version, binary=binary, geometry=str(geometry), change=change)
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    return "own.msh"


@pytest.mark.parametrize(("version", "binary", "order"), [(2.2, 0, 1), (2.2, 1, 2), (4.1, 0, 2), (4.1, 1, 1)])
def test_every_format_gives_the_known_answer(version, binary, order):
    result = fp.stationary("two-springs", mesh=rewritten(version, binary, f"gmsh.model.mesh.setOrder({order})"))
    assert abs(result.std["x"] / TWO_SPRINGS_STD - 1) < result.error < 1e-2


@pytest.mark.parametrize(("name", "std"), [("postural", 0.00726207), ("ring", 0.6749647)])
def test_the_sample_meshes_give_the_known_answers(name, std):
    assert next(iter(fp.stationary(name, mesh=MESHES / f"{name}.msh").std.values())) == pytest.approx(std, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "cause"),
    [("ring", "does not follow"), ("noise-jump", "dimension 2"), ("impact", "outside the model's domain")],
)
def test_a_mesh_for_another_model_is_refused(model, cause):
    with pytest.raises(fp.BadInput, match=cause):
        fp.stationary(model, mesh=MESHES / "two-springs.msh")


def test_other_cells_and_other_files_are_refused(tmp_path):
    with pytest.raises(fp.BadInput, match="Quadrilateral"):
        fp.stationary("two-springs", mesh=rewritten(change="gmsh.model.mesh.recombine()"))
    with pytest.raises(fp.BadInput, match="not a Gmsh mesh"):
        fp.stationary("two-springs", mesh=MESHES / "two-springs.geo")
    (tmp_path / "cut.msh").write_bytes((MESHES / "two-springs.msh").read_bytes()[:2000])
    with pytest.raises(fp.BadInput, match="cut short"):
        fp.stationary("two-springs", mesh="cut.msh")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dimension", [1, 2])
def test_cells_that_gmsh_dropped_are_named_as_the_cause(version, dimension):
    halves = "Rectangle(1) = {-5, -5, 0, 5, 10}; Rectangle(2) = {0, -5, 0, 3, 10}; Coherence;"
    Path("halves.geo").write_text(f'SetFactory("OpenCASCADE"); {halves}\n')
    change = f"gmsh.model.addPhysicalGroup({dimension}, [1])"
    with pytest.raises(fp.BadInput, match="Gmsh drops the cells"):
        fp.stationary("two-springs", mesh=rewritten(version, change=change, geometry="halves.geo"))
