"""Batches of about equal work. Sources cut them by rows, but a row may hold 3 entries or 10,000."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array, slices_costing
from .cells import Lists, is_list
from .entries import ENTRIES
from .numbers import flat, is_text
from .people import whole_people
from .reading import Reading

_ENTRIES = 2**21
_BYTES_AN_ENTRY = 6  # of a ranking written as text
_BYTES = 2**26  # of small batches that are held back to be joined, other columns included


def _entries(column: pa.Array) -> Array:
    """About how many entries each cell holds."""
    column = flat(column)
    if is_list(column.type) or pa.types.is_map(column.type):
        lists = Lists.of(column)
        inner = len(Lists.of(lists.inner).inner) if is_list(lists.inner.type) else len(lists.inner)
        return lists.lengths * -(-inner // max(len(lists.inner), 1))
    if is_text(column.type):
        return pc.binary_length(column.cast(pa.string())).fill_null(0).to_numpy() // _BYTES_AN_ENTRY
    return np.full(len(column), column.type.num_fields)


def _costs(batch: pa.RecordBatch, reading: Reading) -> Array:
    if reading.container in ("columns", "marks"):
        return np.full(batch.num_rows, len(reading.columns))
    return 1 + _entries(batch.column(ENTRIES if reading.layout == "long" else reading.columns[0]))


def _as_one(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    return batches if len(batches) < 2 else pa.Table.from_batches(batches).combine_chunks().to_batches()


def evened(batches: Iterable[pa.RecordBatch], reading: Reading, row_cost: int = 0) -> Iterator[pa.RecordBatch]:
    """The same rows in the same order. Cutting bounds the memory; joining spreads the cost of a batch's item names."""
    return whole_people(_evened(batches, reading, row_cost), reading)


def _evened(batches: Iterable[pa.RecordBatch], reading: Reading, row_cost: int) -> Iterator[pa.RecordBatch]:
    waiting: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        costs = _costs(batch, reading) + row_cost
        for rows in slices_costing(costs, _ENTRIES):
            part, cost = batch[rows], int(costs[rows].sum())
            if waiting and (held + cost > _ENTRIES or not part.schema.equals(waiting[0].schema)):
                yield from _as_one(waiting)
                waiting, held = [], 0
            waiting.append(part)
            held += max(cost, part.nbytes * _ENTRIES // _BYTES)
    yield from _as_one(waiting)
