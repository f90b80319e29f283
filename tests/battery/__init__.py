"""Families of models with known answers, drawn at random parameters and in random units.

The tests run one draw of each family, and `benchmarks/run battery` runs many.
"""

import time
from typing import NamedTuple

import numpy as np

import fpdolfinx as fp
from battery import dynamics, forced, hybrid, steady

FAMILIES = {family.__name__: family for module in (steady, dynamics, hybrid, forced) for family in module.FAMILIES}
KNOWN = 1e-8  # The answers come from quadrature and ODE solvers, and are good to about this.


class Verdict(NamedTuple):
    """`ratio` is the true error over the estimate. `refusal` is the message of a run that gave no answer."""

    error: float
    ratio: float
    seconds: float
    refusal: str = ""


def judge(family, seed):
    random = np.random.default_rng([seed, *family.encode()])
    run, truth = FAMILIES[family](random)
    started = time.perf_counter()
    try:
        result = run().to_dict()
    except fp.Error as problem:
        return Verdict(np.nan, np.nan, time.perf_counter() - started, f"{problem.status}: {problem}")
    errors, ratios = [], []
    for path, (value, scale) in truth.items():
        found, stderr = result, result.get("stderr")
        for key in path.split(".", 1):
            found, stderr = found[key], stderr and stderr[key]
        errors.append(np.max(np.abs(np.subtract(found, value)) / scale))
        estimate = result["error"] if stderr is None else 2 * np.max(stderr / np.asarray(scale))
        ratios.append(errors[-1] / (estimate + KNOWN))
    return Verdict(max(errors), max(ratios), time.perf_counter() - started)
