"""Long tables and logs: the adjacent rows of one key become one row, which lists them as its entries.

In a long table, a bad row makes its whole ranking invalid. In a log it is only itself that is invalid, so it becomes a
ranking of its own, which is then named, counted and set aside like any other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..data.times import is_typed_time
from ..data.values import flat, is_text
from ..formats.table import BOOKKEEPING, PROBLEM, LocatedBatch, SparkTable, Table
from ..runtime.arrays import Array, offsets_of
from .cells import Lists
from .entries import ENTRIES
from .events import LeftOut, events_of, moments_in_window
from .people import grouped_by_person, starts_of_runs, with_ids_only
from .spark_sums import near_window
from .spec import InputSpec

_FIRST_ROWS = 100_000
_INSIDE = "_coast_inside"


@dataclass(frozen=True, eq=False)
class Grouped:
    """The rankings of a batch of rows."""

    rankings: pa.RecordBatch
    ranking_of_row: Array | None = None  # -1 for none. None where each row is a ranking
    lone_rows: int = 0  # how many rankings, at the end, are a log's invalid rows
    left_out: LeftOut = field(default_factory=LeftOut)


def attribute_field(number: int) -> str:
    return f"attribute_{number}"


def texts_by_row(texts: Mapping[int, str], n_rows: int) -> pa.Array:
    """A column that is null in the other rows."""
    return pa.array(map(texts.get, range(n_rows)), pa.string(), size=n_rows) if texts else pa.nulls(n_rows, pa.string())


def _cells(batch: pa.RecordBatch, spec: InputSpec) -> dict[str, pa.Array]:
    """The fields of an entry that are columns of the table. The item and its value come first."""
    names = {"item": spec.item_column, "value": spec.value_column, "worst": spec.worst_flag, "weight": spec.weight}
    names |= {attribute_field(index): name for index, name in enumerate(spec.attribute_names)}
    names |= {name: name for name in BOOKKEEPING.names if name in batch.schema.names}
    return {field: flat(batch.column(name)) for field, name in names.items() if name}


def _rankings(
    batch: pa.RecordBatch, names: Sequence[str], entries: pa.Array, offsets: Array, first_rows: Array
) -> pa.RecordBatch:
    keys = {name: batch.column(name).take(first_rows) for name in names}
    return pa.RecordBatch.from_pydict({ENTRIES: pa.LargeListArray.from_arrays(offsets, entries), **keys})


def as_rankings(batch: pa.RecordBatch, spec: InputSpec, by: Sequence[str] = ()) -> Grouped:
    """The batch itself, unless the table is long. A key has a ranking for each value of the `by` columns."""
    if not spec.is_long:
        return Grouped(batch)
    starts, cells, names = starts_of_runs(batch, spec.id_columns, by), _cells(batch, spec), [*by, *spec.id_columns]
    run_of_row = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(batch)))
    if not spec.has_row_rules:
        entries = pa.StructArray.from_arrays(list(cells.values()), list(cells))
        return Grouped(_rankings(batch, names, entries, np.append(starts, len(batch)), starts), run_of_row)

    events, lone = events_of(batch, spec), np.zeros(0, np.intp)
    fields = {name: pa.array(values) for name, values in events.fields.items()}
    if spec.layout.is_log:
        lone, written = np.array(sorted(events.problems), np.intp), cells.pop("value", None)
        cells = {"item": cells["item"], "value": fields.pop("amount"), **cells}
        cells |= {"written": written} if written is not None and is_text(written.type) else {}  # shows decimal marks
    cells |= fields | ({PROBLEM: texts_by_row(events.problems, len(batch))} if events.problems else {})

    is_together = events.counts.copy()
    is_together[lone] = False
    rows = np.append(np.flatnonzero(is_together), lone)
    lengths = np.bincount(run_of_row[is_together], minlength=len(starts))
    ranking_of_row = np.where(lengths > 0, np.cumsum(lengths > 0) - 1, -1)[run_of_row]
    ranking_of_row[lone] = np.count_nonzero(lengths) + np.arange(len(lone))
    offsets = offsets_of(np.append(lengths[lengths > 0], np.ones(len(lone), np.int64)))
    entries = pa.StructArray.from_arrays(list(cells.values()), list(cells))
    entries = entries if is_together.all() else entries.take(rows)
    rankings = _rankings(batch, names, entries, offsets, rows[offsets[:-1]])
    return Grouped(rankings, ranking_of_row, len(lone), events.left_out)


def rows_of_entries(entries: pa.StructArray) -> Array:
    """How many rows of the input each stands for: several, where Spark has combined them."""
    has_rows = entries.type.get_field_index("rows") >= 0
    return entries.field("rows").to_numpy() if has_rows else np.ones(len(entries), np.int64)


def source_rows(rankings: pa.RecordBatch) -> Array:
    """How many rows of the input each ranking stands for."""
    if ENTRIES not in rankings.schema.names:
        return np.ones(len(rankings), np.int64)
    entries = Lists.of(rankings.column(ENTRIES))
    return np.diff(offsets_of(rows_of_entries(entries.inner))[offsets_of(entries.lengths)])


def first_rankings(table: Table, spec: InputSpec, most: int) -> pa.RecordBatch:
    """Some whole rankings, for detection to look at. A key's rows may be anywhere in the table, and of any day."""
    spec = spec.without_dates()
    rows = grouped_by_person(with_ids_only(table.select(spec.inputs), spec), spec)[0].head(_FIRST_ROWS)
    if not len(rows):  # so that the error says what is wrong with them
        rows = table.select(spec.inputs).head(most)
    rankings = as_rankings(rows.combine_chunks().to_batches()[0], spec).rankings
    is_cut_short = len(rows) == _FIRST_ROWS and len(rankings) > 1
    whole = rankings[:-1] if is_cut_short else rankings
    return whole[:most]


def within_window(table: Table, spec: InputSpec) -> Table:
    """The table with just the rows that a pass counts, for work that must count them too."""
    rules = spec.rules
    if not rules.has_window:
        return table
    if isinstance(table, SparkTable) and is_typed_time(table.column_type(rules.time or "")):  # Spark reads them all
        return near_window(table, rules)

    def mark(located: LocatedBatch) -> list[pa.Array]:
        batch, is_outside = located.batch, moments_in_window(located.batch, rules)[1]
        if PROBLEM in batch.schema.names:
            is_outside &= batch.column(PROBLEM).is_null().to_numpy(zero_copy_only=False)
        return [pa.array(~is_outside, mask=is_outside)]

    marked = near_window(table, rules).extend([rules.time or ""], pa.schema([(_INSIDE, pa.bool_())]), mark, iter)
    return table.with_data(marked.where_not_null(_INSIDE).drop(_INSIDE).data)
