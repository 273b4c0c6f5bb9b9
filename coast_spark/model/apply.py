"""Apply a model to new rows: read them as it read its own, and add columns computed from their rankings."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ..detect.again import reading_for
from ..engine.load import ModelItems, load_known
from ..engine.population import Population
from ..rankings.block import Block
from ..rankings.invalid import REASON, invalid_batch_error, texts_by_row, with_columns
from ..rankings.parse import parse
from ..rankings.reading import Reading
from ..read.source import open_table
from ..read.table import PlacedBatch, Table
from ..runtime.errors import EmptyInputError, without_java_trace
from ..runtime.messages import notice
from ..runtime.options import ReadOptions
from .fitted import Fitted


class Measure(Protocol):
    """Computes columns, as NumPy or Arrow arrays, from a block over the catalogue."""

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def yielding(self) -> Collection[str]:
        """The columns that the user did not ask for. They take another name where the table has theirs."""

    @property
    def row_cost(self) -> int:
        """About how many entries it adds to each row."""

    def __call__(self, block: Block) -> Mapping[str, Any]: ...


@dataclass(frozen=True, eq=False)
class PlainMeasure:
    schema: pa.Schema
    compute: Callable[[Block], Mapping[str, Any]]
    yielding: Collection[str] = ()
    row_cost: int = 0

    def __call__(self, block: Block) -> Mapping[str, Any]:
        return self.compute(block)


@contextmanager
def load_for(fitted: Fitted, data: Any, options: ReadOptions) -> Iterator[Population]:
    """New rankings over the model's items."""
    with without_java_trace():
        table = open_table(data, options)
        reading = reading_for(fitted.reading, fitted.catalogue, table, options, True)
        with load_known(table, options, ModelItems(reading, fitted.catalogue, fitted.open_ended)) as population:
            yield population


@dataclass(frozen=True, eq=False)
class Columns:
    """Computes the added columns of each batch. Invalid rows stop the work, or get nulls and a reason."""

    reading: Reading
    keys: pa.Array  # of the catalogue
    measure: Measure
    skip: bool
    name: str

    @staticmethod
    def schema_of(measured: pa.Schema, skip: bool) -> pa.Schema:
        return pa.schema([*measured, ("unknown_items", pa.int32()), *[(REASON, pa.string())] * skip])

    @property
    def schema(self) -> pa.Schema:
        return self.schema_of(self.measure.schema, self.skip)

    def added_to(self, table: Table, prefix: str) -> tuple[Table, list[str]]:
        added = named_for(table, self.schema, prefix, self.measure.yielding)
        return with_columns(table, self.reading, added, self, row_cost=self.measure.row_cost), added.names

    def __call__(self, placed: PlacedBatch) -> list[pa.Array]:
        batch = placed.batch
        parsed = parse(batch, self.reading, self.keys, False)
        problems = parsed.problems
        if problems and not self.skip:
            raise invalid_batch_error(self.name, placed, problems, self.reading)
        measured = {**self.measure(parsed.packed.over(self.keys)), "unknown_items": parsed.left_out}
        rows = np.arange(batch.num_rows)
        valid = pa.array(rows, mask=np.isin(rows, list(problems))) if problems else None
        arrays = []
        for column in self.schema:
            if column.name == REASON:
                arrays.append(texts_by_row(problems, len(rows)))
            elif column.name not in measured:  # among models for several segments, only some may have groups
                arrays.append(pa.nulls(len(rows), column.type))
            else:
                values = measured[column.name]
                array = values if isinstance(values, pa.Array) else pa.array(values)
                arrays.append((array if valid is None else array.take(valid)).cast(column.type))
        return arrays


def named_for(table: Table, schema: pa.Schema, prefix: str, yielding: Collection[str]) -> pa.Schema:
    """The columns under the names that they get in this table."""
    taken, columns = {name.lower() for name in table.all_columns}, []
    for column in schema:
        name = prefix + column.name
        if column.name in yielding and name.lower() in taken:
            notice(f"{table.name} has a column {name!r} of its own, so the new one is called {'coast_' + name!r}.")
            name = "coast_" + name
        columns.append(column.with_name(name))
    return pa.schema(columns)


def with_measure(
    fitted: Fitted, table: Table, options: ReadOptions, measure: Measure, prefix: str
) -> tuple[Table, list[str]]:
    """The table with the measured columns, and their names.

    A user's Spark DataFrame stays lazy, so its invalid rows surface when it is run. Anything else is
    checked first, which gives the full count of invalid rows and the notices.
    """
    reading = reading_for(fitted.reading, fitted.catalogue, table, options, False)
    if not table.lazy or options.quarantine:
        known = ModelItems(reading, fitted.catalogue, fitted.open_ended)
        with suppress(EmptyInputError), load_known(table, options, known, check_only=True):
            pass  # no rows in, no rows out
    columns = Columns(reading, fitted.catalogue.keys, measure, options.on_invalid == "skip", table.name)
    return columns.added_to(table, prefix)
