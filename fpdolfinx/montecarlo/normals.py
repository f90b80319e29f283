"""Normal numbers for many paths at once, in a loop with no branch or call.

Each path has its own xoshiro256++ generator (Blackman and Vigna). One draw gives two numbers by the
Box-Muller transform, with series for the logarithm and the sine that are exact to single precision.
The radius has 40 bits, so the tails are right out to 7.5 standard deviations.
"""

from typing import Any

import numba
import numpy as np
from numpy import float32 as f4
from numpy import int32 as i4
from numpy import uint64 as u8

from fpdolfinx.arrays import Array
from fpdolfinx.montecarlo.compiling import LANES, compiled


def generators(seed: int, block: int) -> Array:
    """The states of one block's generators. They depend on nothing else, such as the thread or rank."""
    return np.random.SeedSequence(seed, spawn_key=(block, 0)).generate_state(4 * LANES, np.uint64).reshape(4, LANES)


@numba.njit(inline="always")
def _next(state: Array, lane: int) -> Any:
    a = state[0, lane]
    b = state[1, lane]
    c = state[2, lane]
    d = state[3, lane]
    bits = ((a + d) << u8(23) | (a + d) >> u8(41)) + a
    c = c ^ a
    d = d ^ b
    state[0, lane] = a ^ d
    state[1, lane] = b ^ c
    state[2, lane] = c ^ b << u8(17)
    state[3, lane] = d << u8(45) | d >> u8(19)
    return bits


@compiled
def fill(state: Array, out: Array) -> None:
    """Fill an even number of rows of `out`, which has a column for each path."""
    half = len(out) // 2  # Interleaved rows would look as though they overlap, and the loop would not vectorise.
    for row in range(half):
        for lane in range(LANES):
            bits = _next(state, lane)
            high = i4(bits >> u8(33))
            low = i4(bits)
            share = (f4(high) + (f4(i4(bits >> u8(24) & u8(511))) + f4(0.5)) * f4(2.0**-9)) * f4(2.0**-31)
            pattern = f4(share).view(i4)
            exponent = i4(i4(pattern - i4(0x3F3504F3)) >> i4(23))  # Leaves a mantissa between 1/√2 and √2.
            mantissa = i4(pattern - i4(exponent << i4(23))).view(f4)
            s = (mantissa - f4(1)) / (mantissa + f4(1))
            q = s * s
            series = f4(2) + q * (f4(2 / 3) + q * (f4(2 / 5) + q * (f4(2 / 7) + q * f4(2 / 9))))
            radius = np.sqrt(f4(-2) * (f4(exponent) * f4(0.6931471805599453) + s * series))

            angle = (f4(i4(low & i4(0x7FFFFF))) - f4(4194303.5)) * f4(np.pi / 2**23)
            q = angle * angle
            sine = f4(1 / 120) - q * (f4(1 / 5040) - q * (f4(1 / 362880) - q * f4(1 / 39916800)))
            cosine = f4(1 / 720) - q * (f4(1 / 40320) - q * (f4(1 / 3628800) - q * f4(1 / 479001600)))
            side = f4(i4(low >> i4(22) & i4(2))) - f4(1)
            out[row, lane] = radius * angle * (f4(1) - q * (f4(1 / 6) - q * sine))
            out[half + row, lane] = radius * side * (f4(1) - q * (f4(1 / 2) - q * (f4(1 / 24) - q * cosine)))


@compiled
def uniform(state: Array, lane: int) -> float:
    """One number in (0, 1] from a path's generator."""
    return (float(_next(state, lane) >> u8(11)) + 1.0) * 2.0**-53
