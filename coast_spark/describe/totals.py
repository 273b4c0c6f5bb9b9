"""What each segment is worth: the sums of some columns over its people's rows.

Spark first adds up each person's rows of an item, as it does to score them. One pass then places the people, and each
batch gives a row for each segment.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.attributes import as_text
from ..data.values import NUMBER, find_decimal, flat, is_number, is_text
from ..formats.arrow_spark import spark_column
from ..formats.table import LocatedBatch, SparkTable, Table
from ..ingest.cells import Wording
from ..ingest.long_tables import within_window
from ..ingest.new_columns import NewColumns
from ..ingest.people import grouped_by_person, rebatched, starts_of_runs
from ..ingest.spark_sums import summed
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice
from ..runtime.results import Of
from .who import segment_columns

NO_SEGMENT = "no segment"  # the name of the row for guests, people with no ranking, and invalid rows
_HEAD_ROWS = 2000  # which show a column's decimal mark
_UNREAD = "_coast_unread"  # how many cells of a row are no number
_POSITION = "position"  # of a segment, in a batch's sums; the last is for no segment
_PEOPLE = "people"


@dataclass(frozen=True, eq=False)
class SegmentTotals:
    """The sums of some columns by segment. The last entry of each array is for the rows of no segment."""

    of: Of
    ids: list[int]
    people: Array
    sums: dict[str, Array]  # by column

    def of_families(self, families: Sequence[int]) -> SegmentTotals:
        """The totals of groups, added up by each one's family."""
        ids = sorted(set(families))
        positions = np.append(np.searchsorted(ids, families), len(ids))
        sums = {column: np.bincount(positions, totals) for column, totals in self.sums.items()}
        return SegmentTotals("family", ids, np.bincount(positions, self.people), sums)

    def rows(self, names: Mapping[int, str]) -> list[dict[str, Any]]:
        """A row for each column and segment, and one for no segment if its rows add anything."""
        rows = []
        for column, totals in self.sums.items():
            whole = math.fsum(totals)
            for key, total, people in zip([*self.ids, None], totals.tolist(), self.people.tolist()):
                if key is not None or total:
                    name = NO_SEGMENT if key is None else names[key]
                    ratios = {
                        "share": total / whole if whole else None,
                        "per_person": total / people if people else None,
                    }
                    rows.append({self.of: key, "name": name, "column": column, "total": total, **ratios})
        return rows

    def table(self, names: Mapping[int, str]) -> pa.Table:
        texts = [(name, pa.string()) for name in ("name", "column")]
        numbers = [(name, pa.float64()) for name in ("total", "share", "per_person")]
        return pa.Table.from_pylist(self.rows(names), pa.schema([(self.of, pa.int64()), *texts, *numbers]))


def amount_columns(spec: InputSpec) -> list[str]:
    """The column that is totalled unasked: a log's amount, if it adds up. Those of several events do not."""
    adds_up = spec.rules.combine in (None, "sum") if spec.layout.is_log else spec.is_long and spec.are_amounts
    return [spec.value_column] if adds_up and spec.value_column and not spec.rules.event else []


# Each row's amounts


def _factors(table: Table, column: str) -> list[str]:
    """The columns that a total multiplies: 'Quantity*UnitPrice' has two, unless a column has that very name."""
    factors = [column] if column in table.columns else [name.strip() for name in column.split("*")]
    table.check_has(factors)
    for name in factors:
        kind = table.column_type(name)
        if pa.types.is_nested(kind) or (pa.types.is_temporal(kind) and not pa.types.is_duration(kind)):
            raise CoastError(f"The column {name!r} holds {kind}, and a total needs numbers.")
    return factors


def _wording(table: Table, names: Sequence[str], spec: InputSpec) -> Wording:
    """How amounts are written. A number that `missing` names is an id or a rating, and so still counts here."""
    texts = [name for name in names if is_text(table.column_type(name))]
    head = table.select(texts).head(_HEAD_ROWS) if texts and not spec.decimal else None
    decimal = find_decimal(cell for name in texts for cell in as_text(head[name]).to_pylist()) if head else spec.decimal
    return Wording(decimal, tuple(word for word in spec.missing if not re.match(NUMBER, word)))


def _amounts(
    wording: Wording, names: Sequence[str], products: Sequence[list[str]], skip: bool, located: LocatedBatch
) -> list[pa.Array]:
    """Each product, which is 0 where a factor is empty; and the number of cells that could not be read."""
    values, unread = {}, np.zeros(located.batch.num_rows)
    for name in names:
        cells = flat(located.batch.column(name))
        values[name], causes = wording.numbers(cells.cast(pa.int8()) if pa.types.is_boolean(cells.type) else cells)
        if causes and not skip and not is_number(cells.type):
            row = min(causes)
            cell = cells[row].as_py()
            cause = causes[row] if re.search(r"\d", str(cell)) else f"{cell!r} is no amount"
            place = f"{name!r} at {located.row_name(row)}"
            raise CoastError(f"A total cannot read {place}: {cause}. With on_invalid='skip' it adds nothing.")
        unread[list(causes)] += 1
    amounts = (np.prod([values[name] for name in factors], axis=0, dtype=float) for factors in products)
    return [*(pa.array(np.where(np.isfinite(each), each, 0.0)) for each in amounts), pa.array(unread)]


def _with_amounts(table: Table, spec: InputSpec, products: Mapping[str, list[str]], skip: bool) -> Table:
    """The spec's inputs, with a column for each product and `_UNREAD`. Spark multiplies typed numbers itself."""
    names = list(dict.fromkeys(name for factors in products.values() for name in factors))
    table = table.select(list(dict.fromkeys([*spec.inputs, *names])))
    if isinstance(table, SparkTable) and all(is_number(table.column_type(name)) for name in names):
        from pyspark.sql import functions as f

        cells = {name: spark_column(name).cast("double") for name in names}
        finite = {name: f.when(f.abs(cell) < math.inf, cell).otherwise(0.0) for name, cell in cells.items()}
        amounts = {helper: math.prod(finite[name] for name in factors) for helper, factors in products.items()}
        unread = sum(f.when(f.abs(cell) == math.inf, 1.0).otherwise(0.0) for cell in cells.values())
        extended = table.with_data(table.data.withColumns({**amounts, _UNREAD: unread}))
    else:
        added = pa.schema([(name, pa.float64()) for name in (*products, _UNREAD)])
        compute = partial(_amounts, _wording(table, names, spec), names, list(products.values()), skip)
        extended = table.with_data(table.extend(names, added, compute, iter).data)
    return extended.select([*spec.inputs, *products, _UNREAD])


# Their sums


def _batch_sums(
    placing: NewColumns, ids: list[int], helpers: Sequence[str], located: LocatedBatch
) -> Iterator[pa.RecordBatch]:
    """The people and the sums of each segment, in a batch of whole people."""
    batch, keys = located.batch, placing.spec.person_columns
    positions = pc.index_in(placing.for_rows(located)[0], pa.array(ids, pa.int32()))
    positions = positions.fill_null(len(ids)).to_numpy()
    starts = starts_of_runs(batch, keys) if keys else np.arange(len(batch))
    person_of_row = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(batch)))
    count = len(ids) + 1
    people = np.bincount(np.unique(person_of_row * count + positions) % count, minlength=count)
    sums = {name: np.bincount(positions, batch.column(name).to_numpy(), count) for name in helpers}
    yield pa.RecordBatch.from_pydict({_POSITION: np.arange(count), _PEOPLE: people.astype(float), **sums})


def totals_of(
    fitted: Fitted, table: Table, spec: InputSpec, of: Of, columns: Sequence[str], skip: bool
) -> SegmentTotals:
    """The totals of the rows inside the spec's dates. With `skip`, an invalid row is of no segment."""
    helpers = {column: f"_coast_total_{number}" for number, column in enumerate(dict.fromkeys(columns))}
    products = {helper: _factors(table, column) for column, helper in helpers.items()}
    added_up, ids = [*products, _UNREAD], list(fitted.ids_of(of))
    amounts = summed(_with_amounts(within_window(table, spec), spec, products, skip), spec, added_up=added_up)
    placing = segment_columns(fitted, table, spec, of, skip).new_in(amounts, "_coast_")
    schema = pa.schema([(_POSITION, pa.int64()), *((name, pa.float64()) for name in (_PEOPLE, *added_up))])
    arranged = grouped_by_person(amounts, spec)[0]
    parts = arranged.map_rows([], schema, partial(_batch_sums, placing, ids, added_up), partial(rebatched, spec=spec))
    if isinstance(parts, SparkTable):
        parts = replace(parts, data=parts.data.groupBy(_POSITION).sum(*schema.names[1:]).toDF(*schema.names))
    collected = parts.collect()
    people, *sums, unread = (
        np.bincount(collected[_POSITION].to_numpy(), collected[name].to_numpy(), len(ids) + 1).astype(float)
        for name in schema.names[1:]
    )
    if unread.any():
        notice(f"The totals leave out {counted(int(unread.sum()), 'cell')} that could not be read as a number.")
    people[-1] = 0  # guests cannot be counted
    return SegmentTotals(of, ids, people, dict(zip(helpers, sums)))
