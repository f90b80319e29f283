import numpy as np
import pytest
from scipy import sparse

import fpdolfinx as fp
from fpdolfinx.linalg import solvers
from fpdolfinx.linalg.distributed import Owner, distribute

SIZE = 3000


@pytest.fixture
def owner():
    with Owner() as owner:
        yield owner


def needs_pivoting():
    """With a diagonal this small, MUMPS must delay most pivots, and so outgrows its estimate of the workspace."""
    random = np.random.default_rng(0)
    rows = np.arange(SIZE)
    off = sparse.coo_array((random.normal(size=3 * SIZE), (np.tile(rows, 3), random.integers(SIZE, size=3 * SIZE))))
    off.resize(SIZE, SIZE)
    return sparse.csr_array(
        off + 1e-9 * sparse.eye_array(SIZE) + sparse.eye_array(SIZE, format="csr")[random.permutation(SIZE)]
    )


def test_mumps_gets_more_workspace_when_it_runs_short(owner, monkeypatch):
    statuses = []
    factorise = solvers.Solver._factorise
    monkeypatch.setattr(solvers.Solver, "_factorise", lambda *given: statuses.append(factorise(*given)) or statuses[-1])
    monkeypatch.setitem(solvers._MUMPS, "mat_mumps_icntl_14", 1)
    matrix = needs_pivoting()
    solver = owner.own(solvers.Solver(owner.own(distribute(matrix, slice(0, SIZE), slice(0, SIZE)))))
    assert statuses[0] == -9
    assert matrix @ solver.solve(np.ones(SIZE)) == pytest.approx(1, abs=1e-6)


def test_true_lack_of_memory_is_named(owner, monkeypatch):
    monkeypatch.setitem(solvers._MUMPS, "mat_mumps_icntl_23", 1)  # MUMPS may take one megabyte in all.
    with pytest.raises(fp.Error, match="memory ran out") as caught:
        solvers.Solver(owner.own(distribute(needs_pivoting(), slice(0, SIZE), slice(0, SIZE))))
    assert not isinstance(caught.value, fp.NotConverged)


@pytest.mark.parametrize("problem", [KeyboardInterrupt, MemoryError, fp.BadInput("ours")])
def test_what_python_raises_in_an_eigensolve_is_raised_as_itself(problem, owner):
    def apply(_vector):
        raise problem

    like = owner.own(distribute(sparse.eye_array(50), slice(0, 50), slice(0, 50)))
    with pytest.raises(problem if isinstance(problem, type) else type(problem)):
        solvers.leading_eigenvalues(apply, like, np.ones(50), 2)
