"""The error against the unknowns and the time."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from fpdolfinx.output import drawing

if TYPE_CHECKING:
    from fpdolfinx.questions.converge.result import Convergence


def convergence(result: "Convergence", figure: Figure) -> None:
    errors = [level["error"] for level in result.levels]
    for axes, key, name in zip(
        drawing.panels(figure, 2, (4.6, 3.8), sharey=True), ("dofs", "seconds"), ("unknowns", "seconds"), strict=True
    ):
        axes.loglog([level[key] for level in result.levels], errors, "o-", color=drawing.INK)
        axes.set(xlabel=name, ylabel="estimated error")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    orders = ", ".join(f"{order:.1f} in {name}" for name, order in result.order.items() if order is not None)
    figure.suptitle(
        drawing.plain(f"{result.model}: degree {result.degree}" + (f", observed order {orders}" if orders else ""))
    )
