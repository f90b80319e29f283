"""Running sums over samples: moments, histograms and Welch spectra, in memory that does not grow."""

import numpy as np
from scipy import fft

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.montecarlo.compiling import compiled

BINS = 512
COARSER = 4
SQUEEZE = 4.0


def bin_edges(frame: Frame, bins: int) -> Array:
    """Bins are even in u/(SQUEEZE + |u|), so they cover any spread. The outermost reach to infinity."""
    even = np.linspace(-1, 1, bins + 1)[1:-1]
    return frame.physical((SQUEEZE * even / (1 - np.abs(even)))[:, None]).T


@compiled
def accumulate(
    samples: Array, count: int, centre: Array, scale: Array, sticking: Array, sums: Array, singles: Array, joint: Array
) -> None:
    """Add samples of the first `count` paths to their sums and to the histograms.

    `sums` has rows for each scaled coordinate, its square, the cost and each observed value, then each law.
    `sticking` has a row for each wall that sticks: its axis, and the quantity that says if a path is stuck on it. Such
    a path goes in an outermost bin, which has no density.
    """
    dimension = len(centre)
    quantities = samples.shape[1]
    for sample in samples:
        for lane in range(count):
            first = second = mode = 0
            for index in range(1, len(singles)):  # The last quantities tell whether a path is in each mode.
                mode += index * int(sample[quantities - len(singles) + index, lane])
            for axis in range(dimension):
                u = (sample[axis, lane] - centre[axis]) / scale[axis]
                sums[axis, lane] += u
                sums[dimension + axis, lane] += u * u
                place = (u / (SQUEEZE + abs(u)) + 1) * (BINS / 2)
                index = int(place) if 0 <= place < BINS else BINS - 1
                for wall in range(len(sticking)):
                    if sticking[wall, 0] == axis and sample[sticking[wall, 1], lane] > 0:
                        index = 0
                singles[mode, axis, index] += 1
                first = index if axis == 0 else first
                second = index if axis == 1 else second
            joint[mode, first // COARSER, second // COARSER] += 1
            for other in range(dimension + 1, quantities):
                sums[dimension + other - 1, lane] += sample[other, lane]
            sums[dimension + quantities - 1 + int(sample[dimension, lane]), lane] += 1


def empty_histograms(dimension: int, modes: int) -> tuple[Array, Array]:
    return np.zeros((modes, dimension, BINS), np.int64), np.zeros((modes, BINS // COARSER, BINS // COARSER), np.int64)


class Welch:
    """Sums periodograms of half-overlapping Hann segments, fed a few samples at a time."""

    def __init__(self, length: int, dimension: int) -> None:
        self.length = length
        self._waiting: list[Array] = []
        self._window = np.hanning(length + 1)[:-1]
        self.sums = np.zeros((3, dimension, length // 2 + 1))
        """Of the transforms' squared sizes, of their real parts, and of ones."""

    def feed(self, samples: Array) -> None:
        """Samples by coordinates by paths."""
        self._waiting.append(np.moveaxis(samples, 0, -1))
        if sum(part.shape[-1] for part in self._waiting) < self.length:
            return
        series = np.concatenate(self._waiting, axis=-1)
        while series.shape[-1] >= self.length:
            transform = fft.rfft(series[..., : self.length] * self._window)
            self.sums[0] += (transform.real**2 + transform.imag**2).sum(axis=1)
            self.sums[1] += transform.real.sum(axis=1)
            self.sums[2] += transform.shape[1]
            series = series[..., self.length // 2 :]
        self._waiting = [series]

    def density(self, sums: Array, mean: Array, interval: float) -> tuple[Array, Array]:
        """Frequencies, and the one-sided density of each coordinate less its mean."""
        leak = mean[:, None] * fft.rfft(self._window).real
        power = (sums[0] - 2 * leak * sums[1]) / sums[2] + leak**2
        return fft.rfftfreq(self.length, interval), 2 * interval * power / (self._window**2).sum()
