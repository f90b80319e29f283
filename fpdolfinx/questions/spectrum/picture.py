"""The spectrum beside the autocorrelation."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from fpdolfinx.output import drawing
from fpdolfinx.output.labels import labelled, unit_of

if TYPE_CHECKING:
    from fpdolfinx.questions.spectrum.result import Spectrum


def spectrum(result: "Spectrum", figure: Figure) -> None:
    left, right = drawing.panels(figure, 2, (5, 3.8))
    drawing.power(left, result._model, result.of, np.array(result.frequency), np.array(result.psd))
    right.axhline(0, color="0.7", linewidth=0.8)
    right.plot(
        *np.array(sorted(zip(result.lag, result.autocorrelation, strict=True))).T,
        ".-" if len(result.lag) < 40 else "-",
        color=drawing.INK,
    )
    right.set(xlabel=drawing.plain(labelled("lag", unit_of(result._model, "time"))), ylabel="autocorrelation")
    figure.suptitle(drawing.plain(f"{result.model}: spectrum of {result.of}"))
