import numpy as np
import pytest
from helpers import MESHES
from scipy import sparse

import fpdolfinx as fp
from fpdolfinx.linalg.distributed import local_rows as csr


@pytest.fixture
def toy():
    with fp.matrices(MESHES / "toy.toml", mesh=MESHES / "toy.msh", degree=1) as matrices:
        yield matrices


def test_the_toy_has_the_matrices_worked_by_hand(toy):
    assert toy.points[:, 0] == pytest.approx([0, 1, 2, 3])
    assert csr(toy.M["A"]).toarray() == pytest.approx(np.array([[2, 1], [1, 2]]) / 6)
    assert csr(toy.K["A"]).toarray() == pytest.approx(
        np.array([[-1, 1], [-1, 1]]) / 4 + np.array([[1, -1], [-1, 1]]) / 2
    )
    assert csr(toy.Kd["A"]).toarray() == pytest.approx(np.diag([-0.5, 0]))
    assert csr(toy.Ks["B"]).toarray() == pytest.approx(np.diag([0.5, 0, 0]))
    assert np.array_equal(csr(toy.Z_elm).toarray(), np.eye(5)[[0, 1, 3, 4]])
    assert np.array_equal(csr(toy.Z_cmb).toarray(), np.eye(4)[[0, 1, 1, 2, 3]])


def test_psi_is_the_redundant_one_reduced_and_conserves_mass(toy):
    psi = toy.psi(0.05).toarray()
    assert psi == pytest.approx(csr(toy.Z_elm) @ toy.psi_redundant(0.05).toarray() @ csr(toy.Z_cmb))
    assert toy.weights @ psi == pytest.approx(toy.weights)
    assert np.linalg.matrix_power(psi, 2000)[:, 0] / toy.weights[0] == pytest.approx(toy.density())
    assert toy.psi(0.05).T @ np.arange(4.0) == pytest.approx(psi.T @ np.arange(4.0))


def test_the_step_that_a_refusal_names_is_stable(toy):
    with pytest.raises(fp.BadInput, match="unstable") as refusal:
        toy.psi(5)
    stable = float(str(refusal.value).split()[-1])
    assert np.abs(np.linalg.eigvals(toy.psi(stable).toarray())).max() < 1 + 1e-12
    with pytest.raises(fp.BadInput):
        toy.psi(1.5 * stable)


def test_the_papers_block_matrix_has_the_glued_null_vector(monkeypatch):
    with fp.matrices("postural", paper_grid=True) as m:
        on, off = (csr(m.K[name]) - csr(m.Kd[name]) - csr(m.Ks[name]) for name in ("on", "off"))
        places = csr(m.Z_cmb).indices
        _, line_on, line_off = np.intersect1d(places[m.copies["on"]], places[m.copies["off"]], return_indices=True)
        pick_on, pick_off = sparse.eye_array(on.shape[0], format="csr"), sparse.eye_array(off.shape[0], format="csr")
        block = sparse.block_array(
            [
                [on, pick_on[line_on].T @ off[line_off]],
                [None, off[np.setdiff1d(np.arange(off.shape[0]), line_off)]],
                [pick_on[line_on], -pick_off[line_off]],
            ],
            format="csr",
        )
        glued = csr(m.Z_cmb) @ m.density()
        ordered = glued[np.concatenate([m.copies["on"], m.copies["off"]])]
        assert len(m.points) == 80_601
        assert np.abs(block @ ordered).max() < 1e-10 * (abs(block) @ np.abs(ordered)).max()
        assert np.abs(csr(m.K_dagger) @ glued).max() < 1e-10 * (abs(csr(m.K_dagger)) @ np.abs(glued)).max()
        monkeypatch.setattr("fpdolfinx.runtime.machine.memory", lambda: 8e9)
        with pytest.raises(fp.BadInput, match="80,601 by 80,601 would need about 52"):
            m.psi(1e-4).toarray()


def test_the_fft_of_psis_autocorrelation_is_the_spectrum():
    dt, count = 5e-4, 2**16
    with fp.matrices("noise-jump", degree=2) as m:
        x, density, psi = m.points[:, 0], m.density(), m.psi(dt).toarray()
        copy = csr(m.Z_cmb)[np.concatenate(list(m.copies.values()))]
        mass = (copy != 0).T @ sparse.block_diag([csr(each) for each in m.M.values()]) @ copy
    centred = x - x @ mass @ density
    carried, covariance = centred * density, np.empty(count)
    for step in range(count):
        covariance[step], carried = centred @ mass @ carried, psi @ carried
    by_fft = 4 * dt * (np.fft.rfft(covariance).real - covariance[0] / 2)
    picked = [1, 5, 20]
    assert by_fft[picked] == pytest.approx(
        fp.spectrum("noise-jump", frequencies=np.array(picked) / (count * dt)).psd, rel=1e-2
    )


@pytest.mark.parametrize("name", ["postural", "neuron", "noise-jump"])
def test_slepcs_null_vector_of_k_dagger_is_the_density_on_all_copies(name):
    with fp.matrices(name, degree=3) as m:
        vector = m.null_vector()
        assert vector == pytest.approx(csr(m.Z_cmb) @ m.density(), abs=1e-8 * vector.max())
