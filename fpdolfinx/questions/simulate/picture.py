"""The spectra of simulated paths."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from fpdolfinx.output import drawing

if TYPE_CHECKING:
    from fpdolfinx.questions.simulate.result import Simulation


def welch(result: "Simulation", figure: Figure) -> None:
    names = result._model.state[: len(result._arrays["psd"])]
    for axes, name in zip(drawing.panels(figure, len(names), (4.6, 3.6)), names, strict=True):
        drawing.power(axes, result._model, name, *result.spectrum(name))
    figure.suptitle(drawing.plain(f"{result.model}: simulated spectra"))
