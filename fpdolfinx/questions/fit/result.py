"""The result of `fit`."""

from functools import partial
from pathlib import Path

from fpdolfinx.model.model import Model, to_tables
from fpdolfinx.output.result import Pictures, Result, result
from fpdolfinx.output.tables import Column, Table
from fpdolfinx.questions.fit import table
from fpdolfinx.wording import shorten

UNLIKELY = 0.01  # Below this p-value, the misfit is put into words.


def model_file(model: Model) -> bytes:
    import tomli_w

    return tomli_w.dumps(to_tables(model, strict=False)).encode()


@result
class Fit(Result):
    """Fitted parameters, with how well the data pin them down and how well the model fits.

    Attributes
    ----------
    fitted, stderr, interval : dict
        By parameter. The interval is of 95%. A parameter in `at_bound` or `undetermined` has None as its `stderr`.
    correlation : dict
        That of the fitted values, by parameter and parameter.
    at_bound, undetermined : list
        The parameters that ended on a bound, and those that the data do not pin down.
    p_value : float or None
        The chance of a misfit this large if the model were true. There is none if the data are too few to test it.
    error : float
        How far numerical error could move a fitted value, in its standard errors.
    observations : int
        The trials or samples that were used.
    left_out : dict
        The rows that were not, counted by reason.
    unfinished : int or None
        For durations: the trials that had not ended.
    set_by_columns, nearly_matched : dict
        The column that set each parameter, and the parameter that each of the other columns nearly names.
    method : str
        "density" or "simulate".
    log_likelihood : float or None
        For durations.
    durations, exits, conditions
        For durations: their column, the model's exits if those were recorded, and the parameters that columns set.
    series, records
        For series: the expression that each column records, and the number of records.
    """

    fitted: dict[str, float]
    stderr: dict[str, float | None]
    interval: dict[str, list[float]]
    correlation: dict[str, dict[str, float]]
    at_bound: list[str]
    undetermined: list[str]
    p_value: float | None = None
    log_likelihood: float | None = None
    error: float
    observations: int
    left_out: dict[str, int]
    method: str
    durations: str | None = None
    exits: list[str] | None = None
    conditions: list[str] | None = None
    unfinished: int | None = None
    set_by_columns: dict[str, str] | None = None
    nearly_matched: dict[str, str] | None = None
    series: dict[str, str] | None = None
    records: int | None = None

    @property
    def fitted_model(self) -> Model:
        """The model with the fitted values, as in fitted.toml."""
        return self._model

    def _warnings(self) -> list[str]:
        found = []
        if self.p_value is not None and self.p_value < UNLIKELY:
            caveat = ", so the standard errors understate the doubt" if self.fitted else ""
            found.append(f"The model does not fit: the data differ from it by more than chance explains{caveat}.")
        if self.undetermined:
            found.append(f"The data do not pin down {', '.join(self.undetermined)}: fix one, or get more data.")
        if self.at_bound:
            found.append(f"On a bound: {', '.join(self.at_bound)}. The best value may lie beyond it.")
        for column, name in (self.nearly_matched or {}).items():
            found.append(f"The column '{shorten(column)}' does not set the parameter {name}; rename it if it should.")
        return found

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _facts(self) -> list[str]:
        return table.facts(self)

    def _spreadsheets(self) -> dict[str, list[Column]]:
        return table.spreadsheets(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.fit import picture

        draw = picture.nothing if not self._arrays else picture.series if self.series else picture.durations
        return {"fit": partial(draw, self)}

    def _write_pictures(self, folder: Path) -> None:
        if self._arrays:  # An interrupted fit has nothing to show, and must be saved quickly.
            super()._write_pictures(folder)
