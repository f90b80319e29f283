"""A table of numbers in a temporary file, so that memory does not grow with it."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import Error
from fpdolfinx.runtime import parallel

CHUNK = 2**17  # The numbers that are read at once.


@contextmanager
def _keeping() -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        raise Error(
            f"the simulated rows cannot be kept in a temporary file: {problem.strerror}. "
            "Ask for fewer, or set TMPDIR to a folder with more room."
        ) from None


class Spool:
    """Threads may write different rows at once. The file has no name, and goes with this object."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows = rows
        self.columns = columns
        with _keeping():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @classmethod
    def of(cls, values: Array) -> "Spool":
        spool = cls(*values.shape)
        spool.write(0, values)
        return spool

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool.of, (np.vstack([chunk for _, chunk in self.chunks()]),)

    def write(self, first: int, values: Array) -> None:
        content = np.ascontiguousarray(values, float).reshape(-1).data.cast("B")
        done = 0
        with _keeping():
            while done < len(content):
                done += os.pwrite(self._file.fileno(), content[done:], 8 * self.columns * first + done)

    def read(self, first: int, last: int) -> Array:
        content = os.pread(self._file.fileno(), 8 * self.columns * (last - first), 8 * self.columns * first)
        return np.frombuffer(content).reshape(-1, self.columns)

    def _spans(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        size = max(CHUNK // self.columns, 1)
        return ((start, min(start + size, last)) for start in range(first, last, size))

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """All rows in order, a few at a time, with the index of the first."""
        return ((first, self.read(first, last)) for first, last in self._spans(0, self.rows))

    def share(self, own: range) -> None:
        """Give every rank the rows that the others have written."""
        if parallel.size() == 1:
            return
        for rank, rows in enumerate(parallel.from_all(lambda: own)):
            for first, last in self._spans(rows.start, rows.stop):
                values = parallel.communicator().bcast(self.read(first, last) if rank == parallel.rank() else 0, rank)
                parallel.from_all(partial(self.write, first, values))

    def save(self, path: Path) -> None:
        """As a file for `numpy.load`."""
        header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": (self.rows, self.columns)}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for _, chunk in self.chunks():
                file.write(chunk.data)
