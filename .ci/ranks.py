"""Asks each question once, and either writes down the figures or compares them with those written down."""

import json
import sys
from pathlib import Path

import numpy as np

import fpdolfinx as fp

figures = [
    fp.stationary("postural").std["theta"],
    fp.evolve("oscillator", start=[1, 0], spread=0.2, times=1).mean["x"][0],
    fp.spectrum("oscillator", frequencies=0.15, lags=1).psd[0],
    fp.chain("oscillator", lag=0.5, states=100).timescales[0],
    fp.passage("oscillator", until="x > 1").mean_time,
    fp.control("thruster").cost,
    fp.sweep("neuron", vary="mu=0,1").rate["spike"][1],
    fp.stationary("thermostat").modes["on"],
    fp.passage("collapsing", times=1).mean_time,
    fp.fit("decision", {"rt": [0.5, 0.9, 1.4]}, durations="rt").log_likelihood,
    fp.simulate("neuron", paths=128, duration=30).rate["spike"],
]
if sys.argv[1] == "write":
    Path("figures.json").write_text(json.dumps(figures))
else:
    np.testing.assert_allclose(figures, json.loads(Path("figures.json").read_text()), rtol=1e-3)
