"""Puts a solution's derivatives into a result."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx.adaptivity.settings import FOR_DERIVATIVES
from fpdolfinx.arrays import Array
from fpdolfinx.quantities import WORST, Quantities, nested
from fpdolfinx.questions.sensitivity.result import leaves

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome


def sensitivity_keys(
    outcome: "Outcome", limit: float, left_out: Iterable[tuple[str, ...]] = (), constants: Quantities | None = None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The JSON keys and the stored arrays. `left_out` are the beginnings of figures' keys that are not reported.

    `constants` are figures that are 0 whatever the parameters, and that the solution may not have.
    """
    if (derivatives := outcome.solution.derivatives) is None:
        return {}, {}
    names = dict.fromkeys(key[0] for key in derivatives.figures)
    figures = {(name, *key): each for name in names for key, each in (constants or {}).items()} | derivatives.figures
    figures = {key: each for key, each in figures.items() if not any(key[1:][: len(out)] == out for out in left_out)}
    needed, others = (min(float(np.nan_to_num(error, nan=WORST)), WORST) for error in outcome.derivative_errors)
    keys: dict[str, Any] = {"sensitivity": nested(figures), "sensitivity_error": max(needed, others)}
    if others > max(needed, FOR_DERIVATIVES * limit):
        keys |= {"sensitivity_error": needed, "unsettled": {"sensitivity": others}}
    scales = [np.broadcast_to(figures[key].error_scale, len(values)) for key, values in leaves(keys["sensitivity"])]
    return keys, {"sensitivity_scales": np.concatenate(scales)}
