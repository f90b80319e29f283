"""`fit`."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, Interrupted, NoDensity, NotConverged
from fpdolfinx.model.files import ModelLike, as_model
from fpdolfinx.model.model import Model
from fpdolfinx.model.parser import canonical
from fpdolfinx.quantities import WORST
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.fit.result import Fit, model_file
from fpdolfinx.questions.fit.unknowns import Free, Unknowns, unknowns_from
from fpdolfinx.questions.loading import blas_on_one_thread
from fpdolfinx.questions.task import not_converged
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option, shorten

if TYPE_CHECKING:
    from fpdolfinx.questions.fit.study import Study

type Formulas = str | float | Iterable[str | float]


def _study(model: Model, data: Any, rows: str | None, method: str | None, *kinds: dict[str, Any]) -> "Study":
    """`kinds` holds the options for durations and those for series. The first of each chooses it."""
    given = [[name for name, value in kind.items() if value is not None and value is not False] for kind in kinds]
    if ("durations" in given[0]) == ("series" in given[1]):
        raise BadInput(f"say what the data are, with either {option('durations')} or {option('series')}.")
    chosen, stray = ("durations", given[1]) if "durations" in given[0] else ("series", given[0])
    if stray:
        raise BadInput(f"{option(stray[0])} has no meaning with {option(chosen)}. Leave it out.")
    from fpdolfinx.questions.fit.study import Data

    sources = Data(data, model, are_series=chosen == "series")
    if chosen == "durations":
        from fpdolfinx.questions.fit.durations.study import study_of_durations

        study = study_of_durations(model, sources, rows, method, kinds[0])
    else:
        from fpdolfinx.questions.fit.series.study import study_of_series

        study = study_of_series(model, sources, rows, method, kinds[1])
    keys = {"set_by_columns": sources.set_by, "nearly_matched": sources.nearly}
    fixed = {name: f"a column of the data sets it, '{shorten(column)}'" for name, column in sources.set_by.items()}
    return replace(study, keys=study.keys | keys, fixed=study.fixed | fixed)


def _result(model: Model, study: "Study", unknowns: Unknowns, point: Array, started: float, **keys: Any) -> Fit:
    fitted = unknowns.named(point)
    model = model.with_parameters(**fitted)
    used = (model._values | study.scope.in_effect()).keys()
    values = model._scope().values
    by_row = set(study.keys.get("conditions", ()))
    return Fit(
        command="fit",
        model=model.name,
        parameters={name: values[canonical(name)] for name in model.parameters if name in used - by_row},
        seconds=round(time.perf_counter() - started, 4),
        fitted=fitted,
        **study.keys | keys,
        _model=model,
        _files={"fitted.toml": model_file(model)},
        _comm=parallel.chosen_communicator(),
    )


@public
def fit(
    model: ModelLike,
    data: Any,
    *,
    free: Free = (),
    rows: str | None = None,
    method: Literal["density", "simulate"] | None = None,
    seed: int = 0,
    tol: float = 0.05,
    durations: str | None = None,
    exits: str | None = None,
    codes: str | Mapping[Any, str] | None = None,
    start: Formulas | None = None,
    spread: Formulas | None = None,
    start_mode: str | None = None,
    until: str | None = None,
    offset: str | float | None = None,
    lapse: str | float | None = None,
    horizon: float | None = None,
    series: str | Iterable[str] | Mapping[str, str] | None = None,
    clock: str | None = None,
    sample_rate: float | None = None,
    records: str | None = None,
    centre: bool = False,
    filter: str | None = None,
    band: str | tuple[float, float] | None = None,
    comm: Any = None,
) -> Fit:
    """Find the parameters that make a model match recorded durations or series, with their errors.

    Parameters
    ----------
    {model}
    data : path, mapping of columns, data frame, or a list of those
        A file may be CSV, TSV, text in columns, or xlsx, and may be gzipped. A column may be given by its number.
    free : dict or list of str, optional
        The bounds of each parameter to fit, as ``{"k": (0, 20)}`` or ``"k=0:20"``. With none, the model is only judged.
    rows : str, optional
        A condition on the columns. Only the rows where it holds are used. A name may have dots, or stand
        between backticks.
    method : {"density", "simulate"}, optional
        For series: "density" wherever the model allows it.
    seed : int, default 0
        One seed gives one answer.
    tol : float, default 0.05
        How far numerical error may move a fitted value, in its standard errors.
    durations : str, optional
        The column of durations, one row a trial. A column that is named like a parameter sets it for its row.
    exits : str, optional
        The column of the exits that were taken. An empty cell, NA or NaN is a trial that had not ended.
    codes : dict or str, optional
        The exit that each code stands for, as ``{1: "upper", 0: "lower"}``.
    start : list of float or str, optional
        As in `passage`, but each entry may be an expression of the parameters.
    spread : float, str or list, optional
        Likewise.
    start_mode : str, optional
        The mode that trials start in: the first unless given.
    until : str, optional
        A condition that ends a trial, besides the model's absorbing sides.
    offset : str or float, optional
        A time that is added to each passage.
    lapse : str or float, optional
        The share of trials that fall evenly over the exits, and over the time up to `horizon`.
    horizon : float, optional
        The longest duration unless given.
    series : dict or list of str, optional
        The expression of the state that each column records, as ``{"angle": "theta"}`` or ``"angle=theta"``.
    clock : str, optional
        The column of the samples' times.
    sample_rate : float, optional
        Samples per unit time, in place of a clock.
    records : str, optional
        The column that tells separate records apart. Each table is separate too.
    centre : bool, default False
        Leave each record's mean out.
    filter : str, optional
        A gain, in the frequency ``f``, that is applied to the records first.
    band : pair of float, optional
        Only these frequencies of the records are trusted.
    {comm}

    Returns
    -------
    Fit

    Raises
    ------
    {bad input}
    NoDensity
        If the model has no stationary density at any values that were tried.
    {not converged}
    KeyboardInterrupt
        On Ctrl-C. Its ``result`` holds the best values so far, if the search had begun.

    Examples
    --------
    >>> import numpy as np
    >>> import fpdolfinx as fp
    >>> model = fp.Model(["x"], [fp.Region("all", ["v"], [1])], parameters={"v": 1})
    >>> times = np.random.default_rng(0).wald(0.5, 1, 500)
    >>> result = fp.fit(model, {"t": times}, durations="t", until="x > 1", free={"v": (0, 5)})
    >>> abs(result.fitted["v"] - 2) < 3 * result.stderr["v"]
    True
    """
    started = time.perf_counter()
    model = as_model(model)
    unknowns = unknowns_from(model, free or ())
    tol = inputs.positive(option("tol"), tol)
    seed = inputs.whole(option("seed"), seed, 0, 2**64 - 1)
    if method is not None:
        inputs.choice(option("method"), method, "density", "simulate")
    of_durations = {"durations": durations, "exits": exits, "codes": codes, "start": start, "spread": spread}
    of_durations |= {"start_mode": start_mode, "until": until, "offset": offset, "lapse": lapse, "horizon": horizon}
    of_series: dict[str, Any] = {"series": series, "clock": clock, "sample_rate": sample_rate, "records": records}
    of_series |= {"centre": centre, "filter": filter, "band": band}
    from fpdolfinx.questions.fit.search import Search
    from fpdolfinx.questions.fit.uncertainty import uncertainty, without_uncertainty

    # A free parameter no longer follows its formula, so what only that used now feeds nothing.
    values = model._scope().values
    model = model.with_parameters(**{name: values[canonical(name)] for name in unknowns.names})
    study = _study(model, data, rows, method, of_durations, of_series)
    model = model.with_parameters(**study.values) if study.values else model
    study.require_free(model, unknowns.names)
    search = Search(unknowns, unknowns.point_of(model), seed)
    try:
        with blas_on_one_thread():
            estimate = study.estimate(search, tol)
    except KeyboardInterrupt:
        if search.point is None:
            raise
        best = _result(model, study, unknowns, search.point, started, error=WORST, **without_uncertainty(unknowns))
        message = "The fit was interrupted. These are the best values so far, and they have no standard errors."
        raise Interrupted(replace(best, status=NotConverged.status, message=message)) from None
    except (BadInput, NoDensity, NotConverged) as problem:
        raise type(problem)(f"{problem} {study.hint}".strip()) from None

    keys = estimate.keys | uncertainty(unknowns, estimate) | {"p_value": estimate.p_value, "_arrays": estimate.arrays}
    error = min(float(np.nan_to_num(estimate.error, nan=WORST)), WORST)
    result = _result(model, study, unknowns, estimate.point, started, error=error, **keys)
    result = replace(result, message=" ".join([*result._warnings(), estimate.note, study.hint]).strip() or None)
    if error > tol:
        missed = f"numerical error could move a value by {error:.2g} standard errors, past the tolerance of {tol:g}."
        raise not_converged(result, f"{missed} {estimate.advice} {result.message or ''}".strip())
    return result
