"""The curves of a small passage with fronts, by repeated squaring of one short time step.

With no noise the modes cancel too heavily to be summed, and Krylov spaces need very many segments to carry a front.
"""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.linalg.distributed import local_rows
from fpdolfinx.linalg.propagation import State
from fpdolfinx.runtime import parallel

# Dense products are the quicker way up to so many unknowns, for a smooth curve and for one with a step.
MOST_UNKNOWNS = 300
MOST_WITH_A_STEP = 1500
STEPS_TO_THE_FIRST = 1000  # The curve is interpolated between steps, to the square of this share of the first time.
MOST_DOUBLINGS = 22
FAINT = 1e-100  # Smaller entries are dropped, since their products would be subnormal numbers, which are very slow.
BOUNDED = 10.0  # A chance that grows by more than this factor has met a spurious mode, which Krylov spaces would damp.


def by_squaring(
    operator: Operator, loads: Array, probe: Array, times: Array, shown: Array, scale: Array, most: int
) -> tuple[Array, list[State]] | None:
    """The probe's value of a function at some increasing times, and the function near those that are `shown`.

    `scale` is the function's rough size at each unknown. None if this way does not serve.
    """
    if operator.size > most or parallel.size() > 1 or not times[-1]:
        return None
    doublings = int(np.ceil(np.log2(STEPS_TO_THE_FIRST * times[-1] / times[times > 0].min())))
    if doublings > MOST_DOUBLINGS:
        return None
    step = times[-1] / (2**doublings - 2)
    stiffness, mass = (local_rows(each).toarray().T * scale / scale[:, None] for each in (operator.K, operator.M))
    # The (1, 2) Padé approximant of the exponential, which damps stiff modes, is the real part of one fraction.
    power = ((-2 + 5j * 2**0.5) * np.linalg.solve((2 + 1j * 2**0.5) * mass + step * stiffness, mass)).real
    # The value after i + j·len(rows) steps is the product of row i and column j.
    rows = (probe * scale)[None]
    columns = (operator.project(loads, transpose=True) / scale)[None]
    with np.errstate(all="ignore"):
        for doubling in range(doublings):
            power[np.abs(power) < FAINT] = 0
            if doubling < doublings // 2:
                rows = np.vstack([rows, rows @ power])
            else:
                columns = np.vstack([columns, columns @ power.T])
            power = power @ power if doubling + 1 < doublings else power
    if not np.abs(columns).max() <= BOUNDED * np.abs(columns[0]).max():
        return None
    before, share = np.divmod(times / step, 1)
    ends = [np.divmod(before.astype(int) + later, len(rows)) for later in (0, 1)]
    low, high = (np.einsum("tn,tn->t", rows[i], columns[j]) for j, i in ends)
    long_step = step * len(rows)
    nearest = np.unique(np.clip(np.round(shown / long_step), 1, len(columns) - 1).astype(int))
    return low + share * (high - low), [State(j * long_step, columns[j] * scale, 0.0, 0.0) for j in nearest.tolist()]
