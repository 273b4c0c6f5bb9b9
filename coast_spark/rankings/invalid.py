"""Invalid rows: the error that lists them, and the table that quarantines them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from ..read.arrow_spark import spark_column
from ..read.table import Extend, PlacedBatch, Table
from ..runtime.errors import InvalidRowsError, counted
from .batches import evened
from .entries import ENTRIES
from .inventory import EXAMPLES
from .locating import examples_of, places_of
from .long import USER, back_to_rows, one_row_per_ranking
from .parse import parse
from .people import by_person
from .reading import Reading

PLACE, REASON = "invalid_place", "invalid_reason"


def invalid_rows_error(name: str, count: int, total: int | None, examples: Sequence[str]) -> InvalidRowsError:
    amount = (
        f"{counted(count, 'invalid row')} among {total:,}" if total else f"at least {counted(count, 'invalid row')}"
    )
    lines = [f"{name} has {amount}:", *(f"  {example}" for example in examples)]
    lines.append("Mend them, or set them aside with on_invalid='skip' (--on-invalid skip).")
    return InvalidRowsError("\n".join(lines))


def invalid_batch_error(
    name: str, placed: PlacedBatch, problems: Mapping[int, str], reading: Reading | None = None
) -> InvalidRowsError:
    examples = examples_of(placed, problems, reading, False, EXAMPLES)
    return invalid_rows_error(name, len(problems), None, examples)


def texts_by_row(texts: Mapping[int, str], n_rows: int) -> pa.Array:
    """A column that is null in the other rows."""
    return pa.array(map(texts.get, range(n_rows)), pa.string(), size=n_rows) if texts else pa.nulls(n_rows, pa.string())


def with_columns(
    table: Table, reading: Reading, added: pa.Schema, compute: Extend, by: Sequence[str] = (), row_cost: int = 0
) -> Table:
    """The table with columns computed from each ranking and its `by` columns.

    In a long table, every row of a user gets them. `row_cost` is about how many entries they add to a ranking.
    """
    table.check_free(added.names)
    rankings = one_row_per_ranking(table, reading, by)
    inputs = [USER, ENTRIES, *filter(None, [reading.user])] if reading.layout == "long" else reading.inputs
    arranged, order = by_person(rankings, reading, by)
    extended = arranged.extend([*inputs, *by], added, compute, partial(evened, reading=reading, row_cost=row_cost))
    if order is not None:
        data, restore = rankings.data, np.argsort(order)
        for name in added.names:
            data = data.append_column(name, extended.data[name].take(restore))
        extended = Table(data, table.name)
    return extended if rankings is table else back_to_rows(table, reading, extended, added.names, by)


def set_aside(table: Table, reading: Reading, wanted: pa.Array | None, fitting: bool, by: Sequence[str] = ()) -> Table:
    """The invalid rows as they came, with their place and the reason."""

    def compute(placed: PlacedBatch) -> list[pa.Array]:
        problems = parse(placed.batch, reading, wanted, fitting).problems
        places = places_of(placed, problems, reading, fitting)
        return [texts_by_row(places, len(placed.batch)), texts_by_row(problems, len(placed.batch))]

    taken = set(map(str.lower, table.all_columns))
    place, reason = ("coast_" * (name in taken) + name for name in (PLACE, REASON))
    data = with_columns(table, reading, pa.schema([(place, pa.string()), (reason, pa.string())]), compute, by).data
    return Table(
        data.where(spark_column(reason).isNotNull()) if table.on_spark else data.filter(data[reason].is_valid())
    )
