"""The options of a fit to series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, place
from fpdolfinx.model import expression as ex
from fpdolfinx.model.model import Model
from fpdolfinx.model.parser import canonical
from fpdolfinx.model.scope import Scope, evaluated, tree_of
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.fit.search import Search
from fpdolfinx.questions.fit.series.design import design_for
from fpdolfinx.questions.fit.series.fitting import SeriesFit
from fpdolfinx.questions.fit.series.records import records_from
from fpdolfinx.questions.fit.series.simulated_moments import Observer
from fpdolfinx.questions.fit.series.statistics import View, with_gain
from fpdolfinx.questions.fit.study import Study, read
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.questions.fit.unknowns import ends_of, pairs
from fpdolfinx.questions.task import Task
from fpdolfinx.wording import option, shorten


def _gain(model: Model, text: Any, view: View) -> tuple[Callable[[Array], Array], list[str]]:
    """The filter as a function of frequency, and the parameters that it uses. `f` hides any parameter of that name."""
    with place(option("filter")):
        own = model._scope()
        scope = Scope(["f"], {name: own.values[canonical(name)] for name in model.parameters if name != "f"})
        expr = scope.expression(text)
        for name in ex.names(tree_of(text)):
            own.live(name if name != "f" else 0)

    def gain(frequency: Array) -> Array:
        found = ex.evaluate(expr, frequency[:, None])
        is_used = (frequency >= view.band[0]) & (frequency <= view.band[1]) & ((frequency > 0) | view.has_mean)
        if (broken := is_used & ~np.isfinite(found)).any():
            remedy = f"Change it, or leave that out with {option('band')} or {option('centre')}."
            raise BadInput(f"{option('filter')} is not finite at f = {frequency[broken][0]:g}. {remedy}")
        return np.where(np.isfinite(found), found, 0)

    return gain, list(own.in_effect())


def study_of_series(model: Model, data: Any, rows: str | None, method: str | None, given: dict[str, Any]) -> Study:
    """`given` holds the options that are for series."""
    Task(Use.SERIES if method == "density" else Use.SIMULATED_SERIES, model)
    method = "simulate" if model._dynamics.lags or model._dynamics.dimension > 2 else method
    named = pairs("series", given["series"], "COLUMN=EXPRESSION")
    scope = model._scope()
    series = []
    for column, text in named:
        with place(f"{option('series')} {shorten(column)}"):
            series.append(scope.live(text, delays=True))
            if not ex.has(series[-1], "state"):
                raise BadInput(f"'{shorten(text)}' does not depend on the state ({', '.join(model.state)}).")
            evaluated(series[-1], scope.values)
            if ex.has(series[-1], "past"):
                if method == "density":
                    raise BadInput(f"it uses past(...), which no density gives. Use {option('method', 'simulate')}.")
                method = "simulate"
    if not named or len(dict(named)) < len(named):
        raise BadInput(f"{option('series')} must name at least one column, and none twice.")
    clock, apart = (None if given[name] is None else str(given[name]) for name in ("clock", "records"))
    if (clock is None) == (given["sample_rate"] is None):
        raise BadInput(f"give the spacing of the samples with either {option('clock')} or {option('sample_rate')}.")
    rate = None if clock is not None else inputs.positive(option("sample_rate"), given["sample_rate"])
    band = (0.0, np.inf) if given["band"] is None else ends_of(option("band"), given["band"])
    inputs.positive(option("band"), band[0], zero=True)

    columns = [column for column, _ in named]
    (records, spacing), left_out = read(
        data, [*columns, clock, apart], rows, lambda tables: records_from(tables, columns, clock, rate, apart)
    )
    view = View(spacing, band, bool(given["centre"]))
    fixed = dict.fromkeys(data.values, "a column of the data sets it")
    if data.values:
        model = model.with_parameters(**data.values)
        scope = model._scope()
        series = [scope.live(text, delays=True) for _, text in named]
    if given["filter"] is not None:
        gain, used = _gain(model, given["filter"], view)
        records = [with_gain(record, spacing, gain) for record in records]
        fixed |= dict.fromkeys(used, f"{option('filter')} uses it, and is applied to the data only once")
    design = design_for(records, view, shapes=method == "simulate" or (view.has_mean and not view.is_cut))
    observer = Observer(model, scope, [str(text) for _, text in named], series)

    def estimate(search: Search, tol: float) -> Estimate:
        return SeriesFit(observer, design, search, tol).estimate(method)

    keys = {"method": method or "density", "observations": design.samples, "left_out": left_out}
    keys |= {"series": dict(zip(columns, observer.texts, strict=True)), "records": len(records)}
    return Study(estimate, scope, keys, fixed, values=data.values)
