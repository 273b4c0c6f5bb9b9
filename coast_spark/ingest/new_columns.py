"""Columns that are computed for each ranking, given back on every row or on one row for each person.

Either way Spark evaluates the input once, and joins nothing to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.values import flat, is_text
from ..formats.spark_udf import arrive_intact, extended
from ..formats.table import ArrowTable, Extend, LocatedBatch, Rebatch, SparkTable, Table, located_batches
from ..runtime.arrays import Array
from ..runtime.executors import partition_id
from .long_tables import as_rankings
from .people import grouped_by_person, is_nobody, rebatched, starts_of_runs
from .spark_sums import summed
from .spec import InputSpec


def _first_spellings(column: pa.Array, starts: Array) -> pa.Array:
    """A cell of each run. Where a person's id is written in several ways, the order of the rows must not choose."""
    if not is_text(flat(column).type):
        return column.take(starts)
    encoded = flat(column).cast(pa.string()).dictionary_encode(null_encoding="encode")
    places = np.argsort(pc.sort_indices(encoded.dictionary).to_numpy())[encoded.indices.to_numpy()]
    return column.take(np.minimum.reduceat(places * len(column) + np.arange(len(column)), starts) % len(column))


@dataclass(frozen=True, eq=False)
class NewColumns:
    """Columns that are computed from each ranking and its `by` columns.

    All of them are null for a ranking that is nobody's.
    """

    spec: InputSpec
    added: pa.Schema
    compute: Extend
    by: Sequence[str] = ()
    row_cost: int = 0  # about how many entries they add to a ranking

    @property
    def _inputs(self) -> list[str]:
        return [*self.spec.inputs, *self.by]

    @property
    def _rebatch(self) -> Rebatch:
        return partial(rebatched, spec=self.spec, row_cost=self.row_cost)

    def _of_rankings(self, located: LocatedBatch, rankings: pa.RecordBatch) -> Sequence[pa.Array]:
        if not len(rankings):
            return [pa.nulls(0, column.type) for column in self.added]
        return self.compute(replace(located, batch=rankings))

    def for_rows(self, located: LocatedBatch) -> Sequence[pa.Array]:
        """The new columns for each row of a batch of whole people."""
        grouped = as_rankings(located.batch, self.spec, self.by)
        columns = self._of_rankings(located, grouped.rankings)
        if (rankings := grouped.ranking_of_row) is None:
            return columns
        return [column.take(pa.array(rankings, mask=rankings < 0)) for column in columns]

    def on_rows(self, table: Table) -> Table:
        """The table with the columns. In a long table, all the rows of a ranking get its values."""
        table.check_free(self.added.names)
        if isinstance(table, SparkTable):
            arranged = grouped_by_person(table, self.spec, self.by, spread_guests=self.spec.layout.is_log)[0]
            return arranged.extend(self._inputs, self.added, self.for_rows, self._rebatch)
        # In process the rows keep their order: only the inputs are sorted, and the new columns are sorted back.
        arranged, order = grouped_by_person(table.select(self._inputs), self.spec, self.by)
        extended = arranged.extend(self._inputs, self.added, self.for_rows, self._rebatch).data
        data, restore = table.data, None if order is None else np.argsort(order)
        for name in self.added.names:
            data = data.append_column(name, extended[name] if restore is None else extended[name].take(restore))
        return ArrowTable(data, table.name)

    def _of_arguments(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Sequence[pa.Array]]:
        named = (pa.RecordBatch.from_arrays(batch.columns, self._inputs) for batch in batches)
        return map(self.compute, located_batches(self._rebatch(named), partition_id()))

    def as_expressions(self, table: Table, has_huge_numbers: bool) -> Table:
        """As `on_rows` for a DataFrame, but Spark can move later filters and choices of columns down to its source.

        Not where a person has several rows, since a filter before the scores would change them.
        """
        frame, has_bookkeeping = table.data, table.columns != table.all_columns
        if self.spec.id_columns or has_bookkeeping or not arrive_intact(frame, self._inputs, has_huge_numbers):
            return self.on_rows(table)
        table.check_free(self.added.names)
        return SparkTable(extended(frame, self._inputs, self._of_arguments, self.added), table.name)

    @property
    def keys(self) -> list[str]:
        """The table's columns that a person's row keeps."""
        return list(dict.fromkeys([*self.by, *self.spec.person_columns]))

    def for_people(self, located: LocatedBatch) -> Iterator[pa.RecordBatch]:
        """A row for each person in a batch of whole people.

        Where a person has several rankings, a valid one stands for them.
        """
        spec, grouped = self.spec, as_rankings(located.batch, self.spec, self.by)
        columns, rankings = self._of_rankings(located, grouped.rankings), grouped.rankings
        is_somebody = np.any([column.is_valid().to_numpy(zero_copy_only=False) for column in columns], axis=0)
        is_somebody[len(rankings) - grouped.lone_rows :] = False
        for name in spec.person_columns:
            is_somebody &= ~is_nobody(rankings.column(name), spec)
        if not len(rows := np.flatnonzero(is_somebody)):
            return
        firsts = starts_of_runs(rankings.select(self.keys).take(rows), spec.person_columns, self.by)
        is_valid = columns[0].is_valid().to_numpy(zero_copy_only=False)[rows]
        chosen = np.minimum.reduceat(np.where(is_valid, rows, rows + len(rankings)), firsts) % len(rankings)

        batch, ranking_of_row = located.batch, grouped.ranking_of_row
        if ranking_of_row is None:
            ranking_of_row = np.arange(len(batch))
        batch = batch.select(self.keys).filter(pa.array(np.append(is_somebody, False)[ranking_of_row]))
        starts = starts_of_runs(batch, spec.person_columns, self.by)
        keys = [_first_spellings(column, starts) for column in batch.columns]
        yield pa.RecordBatch.from_arrays([*keys, *(each.take(chosen) for each in columns)], self._names)

    @property
    def _names(self) -> list[str]:
        return [*self.keys, *self.added.names]

    def on_people(self, table: Table) -> Table:
        """A row for each person, with their key and the columns."""
        arranged = grouped_by_person(summed(table.select(self._inputs), self.spec, self.by), self.spec, self.by)[0]
        return replace(arranged.map_rows(self.keys, self.added, self.for_people, self._rebatch), reshaped=True)
