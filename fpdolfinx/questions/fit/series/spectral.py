"""The statistics' expected values from the density and the spectrum, with no sampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.arrays import Array
from fpdolfinx.errors import NotConverged
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.fit.objective import USABLE
from fpdolfinx.questions.fit.series.design import Design
from fpdolfinx.questions.fit.series.simulated_moments import Observer
from fpdolfinx.questions.fit.series.statistics import expected_periodogram
from fpdolfinx.questions.spectrum.function import solve_spectrum
from fpdolfinx.questions.task import Task


@dataclass(frozen=True)
class _Formula:
    """Text that `Statistics.shapes` can do arithmetic on."""

    text: str

    def _with(self, sign: str, other: "_Formula | float") -> "_Formula":
        return _Formula(f"({self.text}) {sign} ({other.text if isinstance(other, _Formula) else other})")

    def __radd__(self, other: float) -> "_Formula":
        return self._with("+", other)

    def __sub__(self, other: float) -> "_Formula":
        return self._with("-", other)

    def __mul__(self, other: "_Formula") -> "_Formula":
        return self._with("*", other)

    def __truediv__(self, other: "_Formula | float") -> "_Formula":
        return self._with("/", other)

    def __pow__(self, other: float) -> "_Formula":
        return self._with("^", other)


def expected_sums(
    observer: Observer, design: Design, parameters: Mapping[str, float], tol: float, neighbours: dict[str, Any]
) -> Array:
    """Each series is solved from its last mesh, which is kept among the `neighbours`."""
    statistics = design.statistics
    model = observer.model.with_parameters(**parameters)
    shapes = [each.text for each in statistics.shapes([_Formula(text) for text in observer.texts])]
    lags = np.arange(max(design.counts)) * statistics.view.spacing
    settings = Settings(tol, tol)
    powers = []
    means = list[float]()
    for text in observer.texts:
        task = Task(Use.SERIES, model, [] if means else shapes).solved(settings)
        outcome = solve_spectrum(task, settings, text, statistics.edges, lags[:2], neighbours.get(text))
        neighbours[text] = outcome.neighbour
        if not outcome.error < USABLE:
            raise NotConverged(f"the spectrum of {text} has an error of {outcome.error:.1e}. {outcome.advice}")
        covariance = outcome.solution.arrays["poles"].correlation(lags)
        figures = outcome.solution.figures
        means = means or [float(figures["expect", shape].value) for shape in shapes]
        by_length = (n * statistics.in_bands(expected_periodogram(covariance[:m]), m) for m, n in design.counts.items())
        powers.append(np.sum(list(by_length), axis=0))
    return np.append(powers, design.samples * np.array(means))
