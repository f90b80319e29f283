"""The tables of `spectrum`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.labels import frequency_unit, labelled, unit_of
from fpdolfinx.output.tables import Column, Table, side_by_side, to_error, to_share

if TYPE_CHECKING:
    from fpdolfinx.questions.spectrum.result import Spectrum


def tables(result: "Spectrum") -> list[Table]:
    frequency = labelled("frequency", frequency_unit(result._model))
    lag = labelled("lag", unit_of(result._model, "time"))
    psd = [to_share(value, result.error) for value in result.psd]
    autocorrelation = [to_error(value, result.error) for value in result.autocorrelation]
    return [
        side_by_side([(frequency, result.frequency), (f"psd of {result.of}", psd)]),
        side_by_side([(lag, result.lag), ("autocorrelation", autocorrelation)]),
    ]


def spreadsheets(result: "Spectrum") -> dict[str, list[Column]]:
    return {
        "spectrum": [("frequency", result.frequency), ("psd", result.psd)],
        "autocorrelation": [("lag", result.lag), ("autocorrelation", result.autocorrelation)],
    }
