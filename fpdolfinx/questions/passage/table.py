"""The tables of `passage`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.labels import labelled, unit_of
from fpdolfinx.output.tables import Column, Table, number, side_by_side, to_error, to_share

if TYPE_CHECKING:
    from fpdolfinx.questions.passage.result import Passage


def tables(result: "Passage") -> list[Table]:
    time = unit_of(result._model, "time")
    error = result.error
    given, rounded = ("", to_error) if result.never is None else (", given an exit", to_share)
    rows = [
        [f"mean time{given}", to_share(result.mean_time, error), time],
        [f"std of time{given}", to_share(result.std_time, error), time],
    ]
    if result.offset is not None:
        shown = result.offset if isinstance(result.offset, str) else number(result.offset)
        rows.append(["offset, included in all times", shown, time])
    rows += [[f"probability {name}", rounded(value, error), ""] for name, value in result.probability.items()]
    if result.never is not None:
        rows.append(["never", to_error(result.never, error * max(1 - result.never, 1e-9)), ""])
    for atom in result.atoms or ():
        rows.append(
            [f"probability {atom['exit']} at exactly {atom['time']:.6g}", rounded(atom["probability"], error), ""]
        )
    survival = [to_error(value, error) for value in result.survival]
    peak = max((max(flux) for flux in (result.flux or {}).values()), default=0)
    fluxes = [
        (f"flux {name}", [to_error(value, error * peak) for value in flux])
        for name, flux in (result.flux or {}).items()
    ]
    return [
        Table(["figure", "value", "unit"], rows),
        side_by_side([(labelled("time", time), result.times), ("survival", survival), *fluxes]),
    ]


def spreadsheets(result: "Passage") -> dict[str, list[Column]]:
    fluxes = [(f"flux.{name}", flux) for name, flux in (result.flux or {}).items()]
    return {"survival": [("time", result.times), ("survival", result.survival), *fluxes]}
