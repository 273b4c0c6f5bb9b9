"""Apply a model to new rows: read them as it read its own, and add columns computed from their rankings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.load import load
from ..count.population import Population
from ..rankings.block import Block
from ..rankings.detect import detect
from ..rankings.entries import container_of
from ..rankings.invalid import REASON, invalid_rows_error, with_columns
from ..rankings.items import Items
from ..rankings.parse import parse, place_of
from ..rankings.reading import Reading
from ..rankings.survey import Packed
from ..read.source import open_table
from ..read.table import Table
from ..runtime.errors import CoastError, EmptyInputError, listed, without_java_trace
from ..runtime.options import MAX_ITEMS, ReadOptions
from .fitted import Fitted

Measure = Callable[[Block], Mapping[str, Any]]
"""A block -> columns, as NumPy or Arrow arrays."""


def _fits(reading: Reading, table: Table) -> bool:
    if not set(reading.columns) <= set(table.columns):
        return False
    if reading.container in ("columns", "long"):
        return True
    return container_of(table.column_type(reading.columns[0])) == reading.container


def _more_items(reading: Reading, table: Table, options: ReadOptions) -> bool:
    """Whether the table has columns of items, or of choices, that the model's data did not."""
    if reading.container != "columns" or options.column or set(table.columns) <= set(reading.inputs):
        return False
    if table.lazy:
        return False
    try:
        return set(detect(table, replace(options, layout=reading.layout), []).columns) > set(reading.columns)
    except CoastError:
        return False


def reading_for(own: Reading, items: Items, table: Table, options: ReadOptions, weighted: bool) -> Reading:
    """The model's own reading if the table has the same shape; otherwise one detected as for a fit."""
    if options.unranked not in (None, own.unranked):
        raise CoastError(f"The model was fitted with unranked={own.unranked!r}, so new rankings are read that way too.")
    if options.max_items or options.match_case not in (None, own.match_case):
        raise CoastError("max_items and match_case are settled by the model. Leave them out here.")
    same = options.layout in (None, own.layout) and options.values in (None, own.values) and not options.items
    renamed = replace(own, columns=options.column or own.columns)
    if same and not table.declared and len(renamed.columns) == len(own.columns) and _fits(renamed, table):
        same = (renamed == own or own.container != "columns") and not _more_items(own, table, options)
    else:
        same = False
    if same:
        weight = own.weight if options.weight is None and own.weight in table.columns else options.weight or None
        table.check_has([weight] if weight else [])
        reading = replace(renamed, weight=weight, zero=options.zero or own.zero, decimal=options.decimal or own.decimal)
        if not table.lazy and (reading.container == "text" or reading.numbers == "ranks" and reading.zero is None):
            reading = _seen_afresh(reading, table, options)
    elif table.on_spark and table.data.isStreaming:
        raise CoastError(f"A stream must have the model's own columns, {listed(own.columns)}, with the same types.")
    else:
        try:
            reading = detect(table, options, [])
        except EmptyInputError:
            raise
        except CoastError:
            if options.layout or own.container != "columns" or not set(own.columns) & set(table.columns):
                raise
            reading = detect(table, replace(options, layout=own.layout), [])
        reading = _named(reading, own, items, table)
    weight = reading.weight if weighted else None
    return replace(reading, weight=weight, declared=None, unranked=own.unranked, match_case=own.match_case)


def _seen_afresh(reading: Reading, table: Table, options: ReadOptions) -> Reading:
    """A separator, or the meaning of 0, belongs to the file and not to the model."""
    try:
        seen = detect(table, replace(options, layout=reading.layout, column=reading.columns, values=reading.values), [])
    except CoastError:
        return reading
    return replace(reading, separator=seen.separator, zero=reading.zero or seen.zero)


def _named(reading: Reading, own: Reading, items: Items, table: Table) -> Reading:
    """Bare positions mean what they meant in the model's data."""
    if not reading.names or reading.names != tuple(map(str, range(len(reading.names)))):
        return reading
    if own.names and len(own.names) == len(reading.names):
        return replace(reading, names=own.names)
    if not set(reading.names) >= set(items.index):
        raise CoastError(
            f"Nothing says which item each number of {table.name} is for. Name them with the items option."
        )
    return reading


@contextmanager
def load_for(fitted: Fitted, data: Any, options: ReadOptions, weighted: bool = True) -> Iterator[Population]:
    """New rankings over the model's items."""
    with without_java_trace():
        table = open_table(data, options)
        reading = reading_for(fitted.reading, fitted.items, table, options, weighted)
        with load(table, options, reading, fitted.items) as population:
            yield population


@dataclass(frozen=True)
class Columns:
    """Computes the added columns of each batch. Invalid rows stop the work, or get nulls and a reason."""

    reading: Reading
    index: dict[str, int]
    measure: Measure
    measured: pa.Schema
    skip: bool
    name: str

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.measured, ("unknown_items", pa.int32()), *[(REASON, pa.string())] * self.skip])

    def added_to(self, table: Table, prefix: str) -> tuple[Table, list[str]]:
        added = prefixed(self.schema, prefix)
        return with_columns(table, self.reading, added, self), added.names

    def __call__(self, batch: pa.RecordBatch, partition: str, start: int) -> list[pa.Array]:
        parsed = parse(batch, self.reading, self.index, MAX_ITEMS, False)
        problems = parsed.problems
        if problems and not self.skip:
            examples = [f"{place_of(batch, row, partition, start)}: {problems[row]}" for row in sorted(problems)[:5]]
            raise invalid_rows_error(self.name, len(problems), None, examples)
        found = {**self.measure(Packed(parsed.keys, parsed.block).over(self.index)), "unknown_items": parsed.left_out}
        rows = np.arange(batch.num_rows)
        valid = pa.array(rows, mask=np.isin(rows, list(problems))) if problems else None
        arrays = []
        for column in self.schema:
            if column.name == REASON:
                arrays.append(pa.array([problems.get(row) for row in range(len(rows))], pa.string()))
            else:
                array = found[column.name] if isinstance(found[column.name], pa.Array) else pa.array(found[column.name])
                arrays.append((array if valid is None else array.take(valid)).cast(column.type))
        return arrays


def prefixed(schema: pa.Schema, prefix: str) -> pa.Schema:
    return pa.schema([column.with_name(prefix + column.name) for column in schema])


def with_measure(
    fitted: Fitted, table: Table, options: ReadOptions, measure: Measure, measured: pa.Schema, prefix: str
) -> tuple[Table, list[str]]:
    """The table with the measured columns, and their names.

    A user's Spark DataFrame stays lazy, so its invalid rows surface when it is run. Anything else is
    checked first, which gives the full count of invalid rows and the notices.
    """
    reading = reading_for(fitted.reading, fitted.items, table, options, False)
    if not table.lazy or options.quarantine:
        with suppress(EmptyInputError), load(table, options, reading, fitted.items, check_only=True):
            pass  # no rows in, no rows out
    columns = Columns(reading, fitted.items.index, measure, measured, options.on_invalid == "skip", table.name)
    return columns.added_to(table, prefix)
