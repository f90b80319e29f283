"""Repeated trials of the error estimates: the two batteries, and the coverage of `fit`'s intervals.

usage: benchmarks/run battery [DRAWS]       so many draws of each family, 10 unless given
       benchmarks/run crossed [DRAWS]       so many models that cross features, 500 unless given
       benchmarks/run coverage [STUDIES]    so many simulated studies of each kind, 100 unless given
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import battery
import crossed
import datasets as data
import numpy as np

import fpdolfinx as fp

RECORDS = {"series": "x=x", "clock": "time", "records": "record"}
KINDS: dict[str, tuple[Callable[[int], fp.Fit], dict[str, float]]] = {
    "300 choices": (
        lambda seed: fp.fit(
            data.CHOICE,
            data.choices(seed, 300),
            free={"k": (0, 20), "B": (0.3, 3), "t0": (0, 0.6)},
            seed=seed,
            **data.AS_CHOICES,
        ),
        {"k": 8, "B": 0.8, "t0": 0.3},
    ),
    "5 records of a spring, by the density": (
        lambda seed: fp.fit(
            data.SPRING,
            data.spring(seed, 5, 300),
            free={"k": (0.3, 10), "c": (0.1, 5), "sigma": (0.1, 3)},
            seed=seed,
            **RECORDS,
        ),
        {"k": 3, "c": 0.7, "sigma": 0.5},
    ),
    "3 records with a delay, by simulation": (
        lambda seed: fp.fit(
            data.DELAYED,
            data.delayed(seed, 3, 300),
            free={"k": (0.3, 2.5), "lag": (0.1, 1), "sigma": (0.1, 3)},
            seed=seed,
            **RECORDS,
        ),
        {"k": 1.5, "lag": 0.5, "sigma": 0.6},
    ),
}


def study(kind: str, seed: int) -> tuple[list[bool], float, bool]:
    """Whether each interval covers the truth, the p-value, and whether the fit has converged."""
    run, truth = KINDS[kind]
    try:
        result = run(seed)
    except fp.NotConverged as problem:
        result = problem.result
    covers = [result.interval[name][0] <= value <= result.interval[name][1] for name, value in truth.items()]
    return covers, result.p_value or 0.0, result.status == "ok"


def coverage(pool: ProcessPoolExecutor, count: int = 100) -> None:
    print(
        "| data | studies | converged | intervals that cover | by parameter | p below 0.05 |\n|---|---|---|---|---|---|"
    )
    for kind, (_, truth) in KINDS.items():
        covers, p_values, converged = map(np.array, zip(*pool.map(study, [kind] * count, range(count)), strict=True))
        each = ", ".join(f"{name} {share:.0%}" for name, share in zip(truth, covers.mean(axis=0), strict=True))
        cells = [kind, count, converged.sum(), f"{covers.mean():.1%}", each, f"{np.mean(p_values < 0.05):.0%}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def known_answers(pool: ProcessPoolExecutor, count: int = 10) -> None:
    draws = list(product(battery.FAMILIES, range(count)))
    ratios = []
    for (family, seed), verdict in zip(draws, pool.map(battery.judge, *zip(*draws, strict=True)), strict=True):
        if verdict.refusal or verdict.ratio > 1:
            print(
                f"{family}, draw {seed}: {verdict.refusal or f'the error is {verdict.ratio:.2g} times its estimate'}",
                flush=True,
            )
        ratios += [verdict.ratio] if not verdict.refusal else []
    print(f"{len(ratios)} of {len(draws)} draws of {len(battery.FAMILIES)} families are answered.")
    print(f"True error over estimate: {np.median(ratios):.2g} at the median, {np.max(ratios):.2g} at worst.")


def crossed_features(pool: ProcessPoolExecutor, count: int = 500) -> None:
    verdicts = []
    for index, verdict in enumerate(pool.map(crossed.judge, range(count))):
        verdicts.append(verdict)
        for finding in filter(None, [verdict.refusal, *verdict.faults, *verdict.unchecked]):
            print(f"draw {index}, {verdict.command} with {', '.join(verdict.features)}: {finding}", flush=True)
    seconds = [verdict.seconds for verdict in verdicts]
    print(f"{sum(not each.refusal for each in verdicts)} of {count} draws are answered.")
    print(f"{sum(bool(each.faults) for each in verdicts)} have a wrong figure or a false verdict.")
    print(f"An answer takes {np.median(seconds):.1f} s at the median, and {max(seconds):.0f} s at most.")


if __name__ == "__main__":
    with ProcessPoolExecutor() as workers:
        studies = {"battery": known_answers, "crossed": crossed_features, "coverage": coverage}
        studies[sys.argv[1]](workers, *map(int, sys.argv[2:]))
