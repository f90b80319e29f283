"""The result of `spectrum`."""

from functools import partial

from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.spectrum import table
from fpdolfinx.questions.stationary.result import Stationary


@result
class Spectrum(Stationary):
    """A power spectrum and an autocorrelation, beside all that `Stationary` has.

    Attributes
    ----------
    of : str
        The variable.
    variance : float
        Its variance.
    frequency, psd : list
        The one-sided density per unit frequency, which integrates to the variance.
    lag, autocorrelation : list
        It is 1 at lag 0.
    """

    of: str
    variance: float
    frequency: list[float]
    psd: list[float]
    lag: list[float]
    autocorrelation: list[float]

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.spectrum import picture

        return {"spectrum": partial(picture.spectrum, self)}
