"""The tolerance of time steps, and how it changes from one solve to the next.

The solve that is reported takes finer steps than its check, so that the gap between them shows the error of time
stepping too. If that gap is too large, the check is made again with the finer steps, which tells the two errors apart.
"""

from typing import NamedTuple

import numpy as np

# The tolerances of one step over that of the run, for a solve and for its check.
FINE = 0.04
CRUDE = 0.25
# What the change from crude steps to fine ones leaves in the fine: FINE/(CRUDE - FINE), and as much again to be safe.
LEFT_IN_FINE = 0.4
BUDGET = 0.1  # The share of the tolerance that the steps are tightened to reach.
# Each new mesh tightens them by at most the first factor, and all together by at most the second.
MOST_AT_ONCE = 0.03
TIGHTEST = 1e-4


class Stepping(NamedTuple):
    """What a solve in time hands to the next. `share` is the factor on both tolerances."""

    share: float = 1.0
    is_fine: bool = False
    is_to_be_fine: bool = False

    def tolerance(self, tol: float) -> float:
        return tol * self.share * (FINE if self.is_fine else CRUDE)

    def tightened(self, error: float, tol: float) -> "Stepping":
        """For the next mesh, given the error that the fine steps have left on this one."""
        factor = float(np.clip(BUDGET * tol / max(error, BUDGET * tol), MOST_AT_ONCE, 1))
        return self._replace(share=max(self.share * factor, TIGHTEST))


def stepping_after(earlier: Stepping | None, *, is_fine: bool) -> Stepping:
    earlier = earlier or Stepping()
    return Stepping(earlier.share, is_fine or earlier.is_to_be_fine)
