"""The tables of `chain`."""

import math
from typing import TYPE_CHECKING

from fpdolfinx.output.labels import unit_of
from fpdolfinx.output.statistics import as_rows
from fpdolfinx.output.tables import Table, to_share

if TYPE_CHECKING:
    from fpdolfinx.questions.chain.result import Chain


SHOWN = 4  # Faster modes are less well resolved by the states.


def distinct_modes(result: "Chain") -> list[tuple[int, float, float | None]]:
    """The index, timescale and period of each slow mode. A complex pair counts once."""
    scales = result.timescales
    periods = result.periods or [None] * len(result.timescales)
    return [
        (index, scale, period)
        for index, (scale, period) in enumerate(zip(scales, periods, strict=True))
        if not (index and math.isclose(scale, scales[index - 1]) and (period or result.periods is None))
    ]


def tables(result: "Chain") -> list[Table]:
    (header, rows) = as_rows(result)
    time = unit_of(result._model, "time")
    for count, (_, scale, period) in enumerate(distinct_modes(result)[:SHOWN], 1):
        shown = to_share(scale, max(result.error, 1e-3))
        rows.append([f"timescale {count}", shown if period is None else f"{shown}, with period {period:.3g}", time])
    return [Table(header, [["states", str(result.states), ""], *rows])]
