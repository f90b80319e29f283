"""What a fit is asked to do, with its options checked and its data read."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fpdolfinx.errors import BadInput
from fpdolfinx.model.model import Model
from fpdolfinx.model.scope import Scope
from fpdolfinx.questions.fit.search import Search
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.recordings.reading import read_tables
from fpdolfinx.recordings.selection import selected
from fpdolfinx.recordings.table import Table
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import option, shorten


@dataclass(frozen=True)
class Study:
    """`scope` has seen the options' expressions. `keys` go into the result, and `hint` goes with any failure.

    `fixed` says why a parameter cannot be free.
    """

    estimate: Callable[[Search, float], Estimate]
    scope: Scope
    keys: dict[str, Any]
    fixed: dict[str, str]
    hint: str = ""

    def require_free(self, model: Model, names: tuple[str, ...]) -> None:
        used = model._values | self.scope.in_effect()
        for name in names:
            if cause := self.fixed.get(name, "" if name in used else "it feeds nothing that the data could show"):
                raise BadInput(f"{option('free')} {name}: {cause}. Leave it out.")


def read[T](
    data: Any, columns: list[str | None], rows: str | None, make: Callable[[list[tuple[Table, Table]]], T]
) -> tuple[T, dict[str, int]]:
    """What `make` finds in the tables, and the rows that were left out by reason. One rank reads for all.

    It gets each table as it was read, and with only the chosen rows.
    """

    def work() -> tuple[T, dict[str, int]]:
        progress.report("reading the data")
        whole = read_tables(data, [column for column in columns if column is not None])
        chosen = whole if rows is None else [selected(table, rows) for table in whole]
        if not (tables := [pair for pair in zip(whole, chosen, strict=True) if len(pair[1].rows)]):
            raise BadInput(f"{option('rows')}: '{shorten(rows)}' holds in no row.")
        return make(tables), dict(sum((table.left_out for table in chosen), Counter()))

    return parallel.from_root(work)
