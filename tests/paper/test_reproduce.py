from pathlib import Path

import fpdolfinx as fp
from fpdolfinx.paper import reproduce


def test_a_small_reproduction_draws_every_figure_and_tests_the_claims(monkeypatch):
    monkeypatch.setattr(reproduce, "QUICK", reproduce.Sizes(2e-3, 4000, 64, 200))
    monkeypatch.setattr(reproduce, "RANGES", {"delay": "0,0.2", "sigma": "0.1,0.2", "ratio": "0.62,0.7"})
    monkeypatch.setattr(reproduce, "SLOPES", (-0.4, -0.6, -0.8))
    result = fp.reproduce()
    result.save("out")
    assert [Path("out", name).exists() for name in result.figures] == [True] * 5
    holds = {row["claim"]: row["holds"] for row in result.comparison}
    assert holds["The stationary density has two peaks."]
    assert holds["The grid of 80,601 nodes resolves the density."]
    assert holds["The finite element density is unreliable for σ below 0.05."]
    assert not holds["The density is continuous across the switching line."]
    assert fp.read("out") == result
