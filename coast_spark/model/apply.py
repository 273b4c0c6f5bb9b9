"""Apply a model to new rows: read them as it read its own, and add columns computed from their rankings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..engine.load import load
from ..engine.population import Population
from ..rankings.block import Block
from ..rankings.invalid import REASON, invalid_rows_error, with_columns
from ..rankings.parse import parse, place_of
from ..rankings.reading import Reading
from ..rankings.redetect import reading_for
from ..rankings.survey import Packed
from ..read.source import open_table
from ..read.table import Table
from ..runtime.errors import EmptyInputError, without_java_trace
from ..runtime.options import MAX_ITEMS, ReadOptions
from .fitted import Fitted

Measure = Callable[[Block], Mapping[str, Any]]
"""A block -> columns, as NumPy or Arrow arrays."""


@contextmanager
def load_for(fitted: Fitted, data: Any, options: ReadOptions) -> Iterator[Population]:
    """New rankings over the model's items."""
    with without_java_trace():
        table = open_table(data, options)
        reading = reading_for(fitted.reading, fitted.items, table, options, True)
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
