"""Whether the fitted model could have given the durations, and the curves that show it.

Trials are counted by condition, exit and span of time. What a cell should hold is the hazard that its trials have
been exposed to, which stays right when some had not ended (Hjort, Annals of Statistics 18, 1990).
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import chdtrc, xlogy

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.questions.fit.durations.likelihood import Likelihood
from fpdolfinx.questions.fit.durations.trials import RUNNING, Trials
from fpdolfinx.questions.fit.objective import Objective, Quadratic, quadratic

MOST_CLASSES = 9  # More conditions than this are pooled with their neighbours.
# The limits on the spans of time in each class, and the trials that one is sized for.
SPANS = (3, 12)
PER_SPAN = 25
FEWEST = 8.0  # Cells are joined until they expect so many trials, below which χ² is a poor guide.
POINTS = 1200
BARS = 40
SHOWN = 0.995  # The picture ends at this quantile of the durations.


def _classes(trials: Trials) -> Array:
    """Each group's class. Groups are in the order of their conditions."""
    sizes = np.bincount(trials.group)
    if len(sizes) <= MOST_CLASSES:
        return np.arange(len(sizes))
    return np.unique((np.cumsum(sizes) - sizes / 2) * MOST_CLASSES // sizes.sum(), return_inverse=True)[1]


@dataclass(frozen=True)
class Comparison:
    likelihood: Likelihood
    level: int

    def _curves(self, point: Array, group: int) -> tuple[Array, Array]:
        """Times, and the logarithms of the densities and of the survival at them."""
        typical = self.likelihood.typical
        longest = self.likelihood.longest
        times = typical * np.sinh(np.linspace(0, np.arcsinh(longest / typical), POINTS))
        return times, self.likelihood.distribution(point, group, self.level)(times)

    def _cells(self, point: Array, edges: list[Array]) -> tuple[Array, Array]:
        """The observed and the expected counts, by class, exit and span. `edges` are those of each group's spans."""
        trials = self.likelihood.trials
        observed = dict[int, Array]()
        expected = dict[int, Array]()
        for group, (members, own) in enumerate(zip(trials.members, _classes(trials), strict=True)):
            times, logs = self._curves(point, group)
            hazards = cumulative_trapezoid(np.exp(np.minimum(logs[:-1] - logs[-1], 50)), times, initial=0)
            durations = trials.durations[members]
            taken = trials.exit[members]
            exposed = [
                [np.interp(np.minimum(durations, edge), times, each).sum() for edge in edges[group]] for each in hazards
            ]
            counts = [np.histogram(durations[taken == way], edges[group])[0] for way in range(len(hazards))]
            observed[own] = observed.get(own, 0) + np.array(counts)
            expected[own] = expected.get(own, 0) + np.diff(exposed)
        return tuple(np.concatenate([each.ravel() for each in part.values()]) for part in (observed, expected))  # type: ignore[return-value]

    def _edges(self, point: Array) -> list[Array]:
        """Spans that the model finds equally likely, up to each group's longest duration."""
        trials = self.likelihood.trials
        found = []
        classes = _classes(trials)
        counts = np.clip(np.bincount(classes[trials.group]) // PER_SPAN, *SPANS)
        for group, own in enumerate(classes):
            times, logs = self._curves(point, group)
            ended = np.maximum.accumulate(-np.expm1(logs[-1]))
            inner = np.interp(ended[-1] * np.arange(1, counts[own]) / counts[own], ended, times)
            found.append(np.concatenate([[0], inner, times[-1:] * (1 + 1e-12)]))
        return found

    def p_value(self, point: Array, near: Quadratic) -> float | None:
        """That of the χ² which is left when the parameters have done their best for these cells."""
        edges = self._edges(point)
        expected = self._cells(point, edges)[1]
        cell = np.zeros(len(expected), int)
        held = 0.0
        for index in range(1, len(cell)):
            held += expected[index - 1]
            is_full = held >= FEWEST and expected[index:].sum() >= FEWEST
            cell[index] = cell[index - 1] + is_full
            held = 0.0 if is_full else held

        def residuals(at: Array) -> Array:
            seen, due = (np.bincount(cell, each) for each in self._cells(at, edges))
            return np.asarray(np.sign(seen - due) * np.sqrt(2 * np.abs(xlogy(seen, seen / (due + TINY)) - seen + due)))

        local = quadratic(Objective(residuals, is_a_likelihood=False), point, near.information, 1.0)
        inner = local.slopes[:, (point > 0) & (point < 1)]
        shares, _, used, _ = np.linalg.lstsq(inner, local.terms, rcond=1e-4)
        freedom = len(local.terms) - used
        return float(chdtrc(freedom, np.sum((local.terms - inner @ shares) ** 2))) if freedom > 0 else None

    def for_the_picture(self, point: Array) -> dict[str, Array]:
        """By class and exit, as densities over all of the class's trials: the data's bars, and the model's curves."""
        trials = self.likelihood.trials
        classes = _classes(trials)
        last = np.quantile(trials.durations, SHOWN)
        sizes = np.bincount(classes[trials.group])
        edges = np.linspace(0, last, BARS + 1)
        times = np.linspace(0, last, 300)
        ways = len(self.likelihood.experiment.exits) if trials.is_by_exit else 1
        bars = np.zeros((len(sizes), ways, BARS))
        curves = np.zeros((len(sizes), ways, len(times)))
        for group, (members, own) in enumerate(zip(trials.members, classes, strict=True)):
            durations = trials.durations[members]
            taken = trials.exit[members]
            logs = self.likelihood.distribution(point, group, self.level)
            order = np.sort(durations[taken == RUNNING])
            # A trial that was given up can no longer end, so its share of the curve is taken off from then on.
            lost = np.append(0, np.cumsum(np.exp(np.minimum(-logs(order)[-1], 50))))[np.searchsorted(order, times)]
            curves[own] += np.exp(logs(times)[:-1]) * np.maximum(len(members) - lost, 0) / sizes[own]
            for way in range(ways):
                bars[own, way] += np.histogram(durations[taken == way], edges)[0] / (sizes[own] * edges[1])
        ranges = [
            [part(trials.conditions[classes == own], axis=0) for part in (np.min, np.max)] for own in range(len(sizes))
        ]
        return {
            "edges": edges,
            "bars": bars,
            "times": times,
            "curves": curves,
            "sizes": sizes,
            "ranges": np.array(ranges),
        }
