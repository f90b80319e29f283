"""A simulation's paths or trials, as a data frame and as a CSV file."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.montecarlo.spool import Spool
from fpdolfinx.output.spreadsheets import as_text


class Field(NamedTuple):
    """Part of a column. With `names`, the values are indices among those, and -1 is an empty cell."""

    heading: str
    values: Array
    names: Sequence[str] | None = None


def _cell(text: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([as_text(text)])
    return line.getvalue().removesuffix("\r\n")


@dataclass(frozen=True)
class Rows:
    spool: Spool

    def fields(self, first: int, rows: Array) -> list[Field]:
        """The columns for some rows of the spool, from the index `first`."""
        raise NotImplementedError

    def _parts(self) -> Iterator[list[Field]]:
        return (self.fields(*chunk) for chunk in self.spool.chunks())

    def frame(self) -> Any:
        import pandas as pd

        columns = {}
        for parts in zip(*self._parts(), strict=True):
            heading, _, names = parts[0]
            values = np.concatenate([part.values for part in parts])
            columns[heading] = values if names is None else np.array([*names, None], object)[values.astype(int)]
        return pd.DataFrame(columns, copy=False)

    def write(self, path: Path) -> None:
        def texts(field: Field) -> list[str]:
            if field.names is None:
                return list(map(repr, field.values.tolist()))
            return list(np.array([*map(_cell, field.names), ""], object)[field.values.astype(int)])

        with path.open("w", newline="", encoding="utf-8") as file:
            for index, fields in enumerate(self._parts()):
                if index == 0:
                    file.write(",".join(_cell(field.heading) for field in fields) + "\r\n")
                if lines := list(map(",".join, zip(*map(texts, fields), strict=True))):
                    file.write("\r\n".join(lines) + "\r\n")


@dataclass(frozen=True)
class TrialRows(Rows):
    exits: Sequence[str]

    def fields(self, first: int, rows: Array) -> list[Field]:
        return [Field("duration", rows[:, 0]), Field("exit", rows[:, 1], self.exits)]


@dataclass(frozen=True)
class PathRows(Rows):
    """The spool is a `Tape`'s, and `samples` are the multiples of 1/rate that each path has a row for."""

    samples: range
    rate: float
    state: Sequence[str]
    regions: Sequence[str]
    modes: Sequence[str]
    recorded: Sequence[str]

    def fields(self, first: int, rows: Array) -> list[Field]:
        d = len(self.state)
        running = np.flatnonzero(rows[:, d] >= 0)
        path, sample = np.divmod(first + running, len(self.samples))
        columns = rows[running].T

        def own(name: str, values: Array) -> Field:
            return Field(f"({name})" if name in ("path", "time", "region", "mode") else name, values)

        return [
            Field("path", path),
            Field("time", (self.samples.start + sample) / self.rate),
            *map(own, self.state, columns),
            Field("region", columns[d], self.regions),
            Field("mode", columns[d + 1], self.modes),
            *map(own, self.recorded, columns[d + 2 :]),
        ]

    def beginning(self, path: int, most: int) -> list[Field]:
        """The first samples of one path."""
        first = path * len(self.samples)
        return self.fields(first, self.spool.read(first, first + min(most, len(self.samples))))
