"""The cells of a column, kept as text until they are used."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.recordings.cells import text_of

BLOCK = 32_768  # The cells that exist as Python objects at one time.
JOINT = "\0"  # No text file holds it.


@dataclass(frozen=True)
class Texts:
    """Each of the `blocks` joins distinct cells into one string. `index` is each row's place among them all."""

    blocks: list[str]
    index: Array

    def __getitem__(self, rows: Array) -> "Texts":
        return replace(self, index=self.index[rows])

    def compact(self) -> "Texts":
        """With only the cells that some row still has."""
        sizes = [block.count(JOINT) + 1 for block in self.blocks]
        is_used = np.zeros(sum(sizes), bool)
        is_used[self.index] = True
        if is_used.all():
            return self
        parts = zip(self.blocks, np.split(is_used, np.cumsum(sizes)[:-1]), strict=True)
        blocks = [JOINT.join(compress(block.split(JOINT), used.tolist())) for block, used in parts if used.any()]
        return Texts(blocks, (np.cumsum(is_used, dtype=np.int32) - 1)[self.index])

    def cells(self) -> Iterator[str]:
        for block in self.blocks:
            yield from block.split(JOINT)

    def at(self, row: Any) -> str:
        return next(self[np.array([row])].compact().cells())


class Gatherer:
    """Packs a column's cells as they arrive."""

    def __init__(self) -> None:
        self._waiting: list[str] = []
        self._blocks: list[str] = []
        self._index = [np.zeros(0, np.int32)]
        self._count = 0

    def extend(self, cells: Any) -> None:
        self._waiting.extend(cells)
        if len(self._waiting) >= BLOCK:
            self._pack()

    def _pack(self) -> None:
        index, found = pd.factorize(np.fromiter(self._waiting, object, len(self._waiting)))
        self._blocks.append(JOINT.join(found.tolist()))
        self._index.append((index + self._count).astype(np.int32))
        self._count += len(found)
        self._waiting = []

    def texts(self) -> Texts:
        if self._waiting:
            self._pack()
        return Texts(self._blocks, np.concatenate(self._index))


def texts_of(values: Any) -> Texts:
    """Values of any type, as text."""
    gatherer = Gatherer()
    for start in range(0, len(values), BLOCK):
        gatherer.extend(text_of(cell).replace(JOINT, "") for cell in values[start : start + BLOCK])
    return gatherer.texts()


type Column = Texts | Array  # An array holds the numbers or times of a data frame, which never were text.
