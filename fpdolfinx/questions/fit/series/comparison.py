"""The spectrum and histogram of the data, with the range that chance allows under the model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.questions.fit.series.covariance import drawn_sums
from fpdolfinx.questions.fit.series.simulated_moments import SimulatedMoments

BANDS = 36
BARS = 32
# The histogram spans these quantiles of the data, and this share more each way.
SHOWN = (0.002, 0.998)
MARGIN = 0.15


def for_the_picture(moments: SimulatedMoments, parameters: Mapping[str, float]) -> dict[str, Array]:
    """`psd` and `histogram` have the data, the model's mean and the ends of its 95% range, each by series."""
    design = moments.design.with_bands(BANDS)
    statistics = replace(design.statistics, levels=[])
    view = design.statistics.view
    data = np.hstack([np.hstack(list(view.trusted(each))) for each in design.pieces.values()])
    low, high = np.quantile(data, SHOWN, axis=1)
    span = np.where(high > low, high - low, statistics.scale)
    low = low - MARGIN * span
    width = (1 + 2 * MARGIN) * span / BARS

    def measure(x: Array) -> Array:
        bar = np.clip((view.trusted(x) - low[:, None]) / width[:, None] + 1, 0, BARS + 1).astype(int)
        bar += (BARS + 2) * np.arange(len(x) * len(low)).reshape(len(x), -1, 1)
        counts = np.bincount(bar.ravel(), minlength=len(x) * len(low) * (BARS + 2)).reshape(len(x), -1, BARS + 2)
        return np.column_stack([statistics.of(x), counts[..., 1:-1].reshape(len(x), -1)])

    sums, mean = drawn_sums(moments.pool(parameters, measure), design.counts.values(), moments.seed)
    seen = sum(measure(each).sum(axis=0) for each in design.pieces.values())
    rows = np.array([seen, mean, *np.maximum(np.quantile(sums, [0.025, 0.975], axis=0), 0)])
    power, counts = (part.reshape(4, len(low), -1) for part in np.split(rows, [statistics.powers], axis=1))
    frequency = sum(count * statistics.in_bands(view.frequencies(n), n) for n, count in design.counts.items())
    return {
        "frequency": frequency / design.bins,
        "psd": 2 * view.spacing * power / design.bins,
        "values": low[:, None] + width[:, None] * (np.arange(BARS) + 0.5),
        "histogram": counts / (design.samples * width[:, None]),
    }
