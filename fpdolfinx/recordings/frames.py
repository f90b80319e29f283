"""A data frame or a mapping of columns as a table. Only the columns that are used are converted."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.columns import Column, Texts, texts_of
from fpdolfinx.recordings.gathering import Wanted
from fpdolfinx.recordings.table import Table, require_few


def _column(values: Any) -> Column:
    if isinstance(values, np.ma.MaskedArray):
        return _column(pd.Series(values.data.ravel()).mask(np.ma.getmaskarray(values).ravel()))
    if isinstance(values, list | tuple):  # NumPy would round long whole numbers that stand beside a blank.
        kinds = set(map(type, values))
        is_uniform = len(kinds) == 1 and issubclass(kinds.pop(), int | float | np.number)
        values = np.array(values) if is_uniform else np.fromiter(values, object)
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    if pd.api.types.is_extension_array_dtype(values):
        index, found = pd.factorize(values, use_na_sentinel=False)
        return texts_of(np.asarray(found.astype(object)))[index]
    values = np.asarray(values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.dtype == object and pd.api.types.infer_dtype(values) == "timedelta":
        values = np.asarray(pd.to_timedelta(values))
    return values if values.dtype.kind in "biufmM" and values.ndim == 1 else texts_of(values)


def _is_blank(column: Column) -> Array:
    if isinstance(column, Texts):
        return np.asarray(np.fromiter((not cell.strip() for cell in column.cells()), bool)[column.index])
    return np.asarray(pd.isna(column))


def _name(key: Any) -> str:
    return " ".join(map(_name, key)).strip() if isinstance(key, tuple) else cells.plain(str(key))


def from_columns(data: Any, source: str, wanted: Wanted) -> Table:
    if isinstance(data, pd.DataFrame):
        pairs = list(data.items())
        pairs += [(key, data.index.get_level_values(key)) for key in data.index.names if key and key not in data]
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        pairs = [(key, data[key]) for key in (data if isinstance(data, Mapping) else data.columns)]
    else:
        raise BadInput(f"{source} must be a path, a mapping of columns or a data frame, not {type(data).__name__}.")
    names = [_name(key) for key, _ in pairs]
    misshapen = BadInput(f"{source}: each column must be a flat list, and all must have one length.")
    try:
        if len(lengths := {len(values) for _, values in pairs}) > 1 or any(isinstance(v, str) for _, v in pairs):
            raise misshapen
        require_few(count := max(lengths, default=0))
        columns = {at: _column(pairs[at][1]) for at in wanted.among(names, ())}
        is_empty = np.ones(count, bool)
        for at in sorted(range(len(pairs)), key=lambda at: at not in columns):
            if is_empty.any():
                is_empty &= _is_blank(columns[at] if at in columns else _column(pairs[at][1]))
    except (ValueError, TypeError):
        raise misshapen from None
    rows = np.arange(1, count + 1, dtype=np.intc)
    table = Table(source, names, [], columns, rows, rows[:0], Counter())
    return replace(table.keeping(~is_empty, "empty"), breaks=rows[is_empty])
