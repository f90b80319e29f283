import pickle

import pytest
from helpers import plane

import fpdolfinx as fp
from fpdolfinx.runtime import progress


def started_from(function, model, near, **options):
    """The result, and whether it did without the pilot."""
    lines = []
    with progress.listening(lines.append):
        result = function(model, near=near, **options)
    return result, not any("finding" in line for line in lines)


@pytest.fixture(scope="module")
def standing():
    return fp.stationary("postural")


@pytest.mark.parametrize("change", [{"a": -0.43}, {"sigma": 0.21}, {"P": 150}])
def test_a_neighbour_gives_the_figures_of_a_solve_from_nothing(standing, change):
    model = fp.load("postural", **change)
    (result, was_quick), exact = started_from(fp.stationary, model, standing), fp.stationary(model, tol=1e-6)
    assert was_quick
    assert result.std == pytest.approx(exact.std, rel=result.error + 1e-6)
    assert result.occupancy == pytest.approx(exact.occupancy, abs=result.error + 1e-6)


def test_a_distant_or_stored_neighbour_does_no_harm(standing):
    assert fp.stationary(fp.load("postural", sigma=20), near=standing).std["theta"] == pytest.approx(0.726207, rel=1e-4)
    assert fp.stationary("postural", near=pickle.loads(pickle.dumps(standing))).std == standing.std


@pytest.mark.parametrize("change", [{"c": -0.01}, {"soft": 0.01}], ids=["damping is lost", "a far leak opens"])
def test_stability_may_be_lost_between_neighbours(change):
    model = plane(["v", "-x + soft*x^3 - c*v"], [0, 0.3], parameters={"c": 0.1, "soft": 0})
    with pytest.raises(fp.NoDensity):
        fp.stationary(model.with_parameters(**change), near=fp.stationary(model))


def test_a_spectrum_and_a_passage_start_from_neighbours_too():
    louder = fp.load("oscillator", sigma=0.82)
    first = fp.spectrum("oscillator", frequencies=0, lags=1)
    result, was_quick = started_from(fp.spectrum, louder, first, frequencies=0, lags=1)
    assert was_quick
    assert result.psd[0] == pytest.approx(2 * 0.82**2, rel=1e-3)
    options = {"until": "x > 1", "times": 1}
    result = fp.passage(louder, near=fp.passage("oscillator", **options), **options)
    assert result.mean_time == pytest.approx(fp.passage(louder, **options).mean_time, rel=2e-3)


def test_what_is_no_neighbour_is_refused(standing):
    for near in ("sway", standing):
        with pytest.raises(fp.BadInput, match="`near`"):
            fp.stationary("oscillator", near=near)
