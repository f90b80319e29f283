"""Where jumps end: a jump may land where another fires at once."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model.dynamics import Dynamics

LONGEST_CHAIN = 100  # More instant jumps in a row than this count as a loop.


class Landing(NamedTuple):
    """The state and mode in the end; how often each jump has `fired`; and the `shift`, with no turn taken off."""

    x: Array
    mode: Array
    fired: Array
    shift: Array


def land(
    dynamics: Dynamics,
    x: Array,
    mode: Array | int,
    first: Array | int | None = None,
    t: float = 0.0,
    *,
    endless: bool = False,
) -> Landing:
    """Fire the jump with the index `first` from each point, or else any guard that holds, and then all that follow.

    A loop is refused, or if `endless` left where it has got to.
    """
    x, mode, shift = x.copy(), np.array(np.broadcast_to(mode, len(x))), np.zeros(x.shape)
    fired = np.zeros((len(x), len(dynamics.jumps)))
    due = dynamics.guard_at(x, mode, t) if first is None else np.broadcast_to(first, len(x))
    for _ in range(LONGEST_CHAIN):
        for index in np.unique(due[due >= 0]):
            jump, here = dynamics.jumps[index], due == index
            image = jump.image(x[here], t)
            shift[here] += image - x[here]
            x[here], fired[here, index] = dynamics.wrapped(image), fired[here, index] + 1
            mode[here] = mode[here] if jump.to_mode is None else jump.to_mode
        due = np.where(due >= 0, dynamics.guard_at(x, mode, t), -1)
        if (due < 0).all():
            break
    if (due >= 0).any() and not endless:
        stuck = int((due >= 0).argmax())
        raise endless_jumps(dynamics, np.flatnonzero(fired[stuck] > 1).tolist(), x[stuck])
    return Landing(x, mode, fired, shift)


def endless_jumps(dynamics: Dynamics, indices: list[int], point: Array) -> BadInput:
    names = " and ".join(f"'{dynamics.jumps[index].name}'" for index in indices)
    return BadInput(
        f"jump {names}: at {dynamics.describe(point)}, each lands where one fires at once, so time never passes. "
        "Leave a gap between where a jump lands and where the next fires."
    )
