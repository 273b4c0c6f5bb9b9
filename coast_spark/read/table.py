"""One face for a table, whether it is in this process or in Spark."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, listed, suggestion
from ..runtime.executors import map_batches
from ..runtime.session import get_session
from ..runtime.threads import map_in_order
from ..storage.catalog import files_of
from ..storage.places import TABLE
from .arrow_spark import arrow_type, local_batches, spark_column, spark_schema, to_arrow, to_spark
from .parquet_scan import ParquetScan

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Readers add these columns to say where a row came from and why it could not be parsed.
FILE, LINE, PROBLEM = "_coast_file", "_coast_line", "_coast_problem"
BOOKKEEPING = pa.schema([(FILE, pa.string()), (LINE, pa.int64()), (PROBLEM, pa.string())])


@dataclass(frozen=True)
class PlacedBatch:
    """A batch and where it is in the input, for errors to name."""

    batch: pa.RecordBatch
    partition: int | None = None  # None in process
    first_row: int = 0  # how many rows of the partition come before it

    def row_name(self, row: int) -> str:
        partition = "" if self.partition is None else f"partition {self.partition}, "
        return f"{partition}row {self.first_row + row + 1}"


Extend = Callable[[PlacedBatch], Sequence[pa.Array]]
"""Computes the new columns of a batch."""
Rebatch = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
"""The same rows, in batches of other sizes."""


@dataclass
class Table:
    """Rows, with whatever their source says about how to read them."""

    data: Any  # a pyarrow Table or a Spark DataFrame
    name: str = "the table"
    declared: dict[str, Any] = field(default_factory=dict)  # read options that the format settles
    notes: list[str] = field(default_factory=list)
    located: Callable[[], DataFrame] | None = None  # the same rows with file and line, which cost time to carry
    scan: ParquetScan | None = None  # a quicker way to the same rows
    lazy: bool = False  # a user's own DataFrame, on which a transformation should start no job
    spread: Callable[[], DataFrame] | None = None  # the same rows, in enough partitions to keep the cluster busy
    sources: tuple[str, ...] = ()  # the files or the catalog table that it was read from
    rows: int | None = None  # how many there are, where that is known without running a job
    labels: dict[str, str] = field(default_factory=dict)  # what a survey's export says that a column is about
    reshaped: bool = False  # its rows are no longer those that the user gave
    transposed: bool = False
    hint: str = ""  # a sentence for an error about its columns

    @property
    def on_spark(self) -> bool:
        return not isinstance(self.data, pa.Table)

    @property
    def all_columns(self) -> list[str]:
        return list(self.data.columns if self.on_spark else self.data.column_names)

    @property
    def columns(self) -> list[str]:
        """The user's columns."""
        return [name for name in self.all_columns if name not in (FILE, LINE, PROBLEM)]

    def read_from(self) -> list[str]:
        """The locations that no output may replace."""
        is_opaque = self.lazy or any(source.startswith(TABLE) for source in self.sources)
        return [
            *self.sources,
            *(files_of(self.data) if is_opaque and self.on_spark and not self.data.isStreaming else ()),
        ]

    def count(self) -> int:
        if not self.on_spark:
            return len(self.data)
        return self.data.count() if self.rows is None else self.rows

    def with_data(self, data: Any) -> Table:
        """Other rows from the same source, without the shortcuts to these."""
        return replace(self, data=data, located=None, scan=None, spread=None, rows=None)

    def column_type(self, name: str) -> pa.DataType:
        if not self.on_spark:
            return self.data.schema.field(name).type
        return arrow_type(self.data.schema[name].dataType)

    def select(self, names: Sequence[str]) -> Table:
        """These columns, and the bookkeeping."""
        kept = list(dict.fromkeys([*names, *(name for name in BOOKKEEPING.names if name in self.all_columns)]))
        if not self.on_spark:
            return Table(self.data.select(kept), self.name)
        columns, spread = list(map(spark_column, kept)), self.spread
        return Table(
            self.data.select(columns),
            self.name,
            scan=self.scan,
            spread=None if spread is None else lambda: spread().select(columns),
        )

    def for_the_cluster(self) -> DataFrame:
        return self.spread() if self.spread else self.data

    def without_bookkeeping(self) -> Any:
        return self.data.drop(*BOOKKEEPING.names) if self.on_spark else self.data.select(self.columns)

    def head(self, rows: int) -> pa.Table:
        if self.scan and (first_rows := self.scan.head(rows, self.columns)) is not None:
            return first_rows
        return to_arrow(self.data.limit(rows)) if self.on_spark else self.data.slice(0, rows)

    def map_partitions(
        self, task: Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]], schema: str
    ) -> DataFrame:
        """`mapInArrow`, by the quickest way to the rows."""
        if (scan := self.scan) is None:
            return map_batches(self.for_the_cluster(), task, schema)
        columns, count = self.columns, len(scan.tasks)

        def run(numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return task(
                batch
                for each in numbers
                for number in each.column(0).to_pylist()
                for batch in scan.read(number, columns)
            )

        return map_batches(self.data.sparkSession.range(0, count, 1, count), run, schema)

    def check_has(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.columns:
                raise CoastError(f"{self.name} has no column {name!r}. {suggestion(name, self.columns)}{self.hint}")

    def check_free(self, names: Sequence[str]) -> None:
        if taken := [name for name in names if name.lower() in map(str.lower, self.all_columns)]:
            raise CoastError(f"{self.name} already has the column {listed(taken)}. Rename it, or give a prefix.")

    def extend(self, inputs: Sequence[str], added: pa.Schema, compute: Extend, rebatch: Rebatch) -> Table:
        """The table with more columns, computed batch by batch from `inputs`. Lazy on Spark."""
        self.check_free(added.names)
        if not self.on_spark:
            batches = placed_batches(rebatch(local_batches(self.select(inputs).data)))
            parts = list(map_in_order(compute, batches))
            data = self.data
            for index, column in enumerate(added):
                data = data.append_column(column, pa.chunked_array([part[index] for part in parts], column.type))
            return Table(data, self.name)
        from pyspark.sql.types import StructType

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for placed in placed_batches(rebatch(batches), on_spark=True):
                arrays = [*placed.batch.columns, *compute(placed)]
                yield pa.RecordBatch.from_arrays(arrays, names=[*placed.batch.schema.names, *added.names])

        schema = StructType([*self.data.schema.fields, *spark_schema(added).fields])
        return Table(map_batches(self.for_the_cluster(), run, schema), self.name)


def partition_id() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0


def placed_batches(batches: Iterator[pa.RecordBatch], on_spark: bool = False) -> Iterator[PlacedBatch]:
    """Those that have rows."""
    partition, first_row = partition_id() if on_spark else None, 0
    for batch in batches:
        if batch.num_rows:
            yield PlacedBatch(batch, partition, first_row)
            first_row += batch.num_rows


def shipped(table: Table) -> Table:
    """The table on Spark."""
    if table.on_spark:
        return table
    data = table.data
    if LINE not in data.column_names:
        data = data.append_column(LINE, [np.arange(1, len(data) + 1)])
    if len({name.lower() for name in data.column_names}) < data.num_columns:
        raise CoastError(
            f"{table.name} has columns whose names differ only in letter case, which Spark cannot tell apart."
        )
    return replace(table, data=to_spark(data, get_session()), rows=len(data))
