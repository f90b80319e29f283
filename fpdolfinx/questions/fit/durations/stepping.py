"""The compiled time stepping of a density on an interval."""

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.montecarlo.compiling import compiled

GAMMA = 1 - 0.5**0.5  # Alexander's two-stage method, which has order 2 and damps stiff modes fully.


@compiled
def drain(mass: Array, speed: Array, diffusion: Array, width: Array, times: Array, absorbs: Array) -> Array:
    """For each step, the logarithms of the mean flux out of the low end, of that out of the high end, and of the mass.

    `mass` is by node. The coefficients are by step and cell, with one row if they do not vary. The unknown is Dρ, and
    the flux across a cell is central, and turns smoothly to upwind where the cell's Péclet number passes 2.
    """
    last = len(mass) - 1
    out = np.empty((3, len(times) - 1))
    right = np.empty(last)
    left = np.empty(last)
    capacity = np.empty(last + 1)
    pivot = np.empty(last + 1)
    u = np.empty(last + 1)
    source = np.empty(last + 1)
    low = int(absorbs[0])
    high = last - int(absorbs[1])
    mass = mass.copy()
    u[:] = 0.0
    before = mass[low : high + 1].sum()
    for step in range(len(times) - 1):
        if step < len(speed):
            capacity[:] = 0.0
            for j in range(last):
                h = width[step, j]
                d = diffusion[step, j]
                half = speed[step, j] * h / (2 * d)
                spreading = np.sqrt(np.sqrt(1 + half**4))
                left[j] = max(spreading - half, 0.0) / h
                right[j] = max(spreading + half, 0.0) / h
                capacity[j] += h / (2 * d)
                capacity[j + 1] += h / (2 * d)
        span = GAMMA * (times[step + 1] - times[step])
        for j in range(low, high + 1):
            diagonal = capacity[j] + span * ((right[j] if j < last else 0.0) + (left[j - 1] if j else 0.0))
            pivot[j] = 1 / (diagonal - (span**2 * right[j - 1] * left[j - 1] * pivot[j - 1] if j > low else 0.0))
        source[:] = mass
        below = above = 0.0
        for weight in (1 - GAMMA, GAMMA):
            carried = 0.0
            for j in range(low, high + 1):
                u[j] = (source[j] + carried) * pivot[j]
                carried = span * right[j] * u[j] if j < last else 0.0
            for j in range(high - 1, low - 1, -1):
                u[j] += span * left[j] * pivot[j] * u[j + 1]
            below = below + weight * left[0] * u[1]
            above = above + weight * right[last - 1] * u[last - 1]
            for j in range(low, high + 1):
                source[j] = mass[j] + (1 - GAMMA) / GAMMA * (capacity[j] * u[j] - mass[j])
        after = 0.0
        for j in range(low, high + 1):
            mass[j] = capacity[j] * u[j] * (before > 1e-150)  # Numbers near underflow are very slow.
            after += mass[j]
        out[0, step] = np.log(abs(below) + TINY)
        out[1, step] = np.log(abs(above) + TINY)
        out[2, step] = (np.log(abs(before) + TINY) + np.log(abs(after) + TINY)) / 2
        before = abs(after)
    return out
