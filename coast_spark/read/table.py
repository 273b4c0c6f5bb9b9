"""One face for a table, whether it is in this process or in Spark."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..runtime.errors import CoastError, listed, suggestion
from .parquet_scan import ParquetScan

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

# Readers add these columns to say where a row came from and why it could not be parsed.
FILE, LINE, PROBLEM = "_coast_file", "_coast_line", "_coast_problem"
BOOKKEEPING = pa.schema([(FILE, pa.string()), (LINE, pa.int64()), (PROBLEM, pa.string())])

Extend = Callable[[pa.RecordBatch, str, int], Sequence[pa.Array]]
"""(batch, partition as an error would name it, rows before the batch) -> new columns."""
Rebatch = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
"""The same rows, in batches of other sizes."""

_BATCH_ROWS = 16_384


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

    def column_type(self, name: str) -> pa.DataType:
        if not self.on_spark:
            return self.data.schema.field(name).type
        from pyspark.sql.pandas.types import to_arrow_type

        return to_arrow_type(self.data.schema[name].dataType)

    def select(self, names: Sequence[str]) -> Table:
        """These columns, and the bookkeeping."""
        kept = list(dict.fromkeys([*names, *(name for name in BOOKKEEPING.names if name in self.all_columns)]))
        return Table(
            self.data.select([spark_column(name) for name in kept] if self.on_spark else kept),
            self.name,
            scan=self.scan,
        )

    def without_bookkeeping(self) -> Any:
        return self.data.drop(*BOOKKEEPING.names) if self.on_spark else self.data.select(self.columns)

    def head(self, rows: int) -> pa.Table:
        if self.scan and (found := self.scan.head(rows, self.columns)) is not None:
            return found
        return to_arrow(self.data.limit(rows)) if self.on_spark else self.data.slice(0, rows)

    def map_partitions(
        self, task: Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]], schema: str
    ) -> DataFrame:
        """`mapInArrow`, by the quickest way to the rows."""
        if (scan := self.scan) is None:
            return self.data.mapInArrow(task, schema)
        columns, count = self.columns, len(scan.tasks)

        def run(numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return task(
                batch for each in numbers for at in each.column(0).to_pylist() for batch in scan.read(at, columns)
            )

        return self.data.sparkSession.range(0, count, 1, count).mapInArrow(run, schema)

    def check_has(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.columns:
                raise CoastError(f"{self.name} has no column {name!r}. {suggestion(name, self.columns)}")

    def check_free(self, names: Sequence[str]) -> None:
        if taken := [name for name in names if name.lower() in map(str.lower, self.all_columns)]:
            raise CoastError(f"{self.name} already has the column {listed(taken)}. Rename it, or give a prefix.")

    def extend(self, inputs: Sequence[str], added: pa.Schema, compute: Extend, rebatch: Rebatch) -> Table:
        """The table with more columns, computed batch by batch from `inputs`. Lazy on Spark."""
        self.check_free(added.names)
        if not self.on_spark:
            parts = [compute(*placed) for placed in placed_batches(rebatch(local_batches(self.select(inputs).data)))]
            data = self.data
            for at, column in enumerate(added):
                data = data.append_column(column, pa.chunked_array([part[at] for part in parts], column.type))
            return Table(data, self.name)
        from pyspark.sql.types import StructType

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch, partition, start in placed_batches(rebatch(batches), on_spark=True):
                arrays = [*batch.columns, *compute(batch, partition, start)]
                yield pa.RecordBatch.from_arrays(arrays, names=[*batch.schema.names, *added.names])

        schema = StructType([*self.data.schema.fields, *spark_schema(added).fields])
        return Table(self.data.mapInArrow(run, schema), self.name)


def local_batches(table: pa.Table) -> Iterator[pa.RecordBatch]:
    for start in range(0, len(table), _BATCH_ROWS):
        yield from table.slice(start, _BATCH_ROWS).combine_chunks().to_batches()


def partition_id() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0


def placed_batches(
    batches: Iterator[pa.RecordBatch], on_spark: bool = False
) -> Iterator[tuple[pa.RecordBatch, str, int]]:
    """Each non-empty batch, with the name of its partition and the number of rows before it."""
    partition, start = f"partition {partition_id()}, " if on_spark else "", 0
    for batch in batches:
        if batch.num_rows:
            yield batch, partition, start
            start += batch.num_rows


def spark_column(name: str) -> Column:
    """A column by its exact name, dots and backticks included."""
    from pyspark.sql.functions import col

    return col("`" + name.replace("`", "``") + "`")


def spark_schema(schema: pa.Schema) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema)


def _storable(kind: pa.DataType) -> pa.DataType:
    """The nearest Arrow type that every supported Spark takes."""
    if pa.types.is_dictionary(kind):
        return _storable(kind.value_type)
    if pa.types.is_map(kind):
        return pa.map_(_storable(kind.key_type), _storable(kind.item_type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_storable(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, _storable(child.type)) for child in kind])
    if pa.types.is_unsigned_integer(kind):
        return pa.int64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")
    if pa.types.is_null(kind) or pa.types.is_large_string(kind) or pa.types.is_time(kind):
        return pa.string()
    return pa.float32() if pa.types.is_float16(kind) else kind


def _serialised(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def to_spark(table: pa.Table, spark: SparkSession) -> DataFrame:
    """Ship an Arrow table as it is: Spark 3.5 would take it only through pandas, which changes types."""
    schema = pa.schema([(column.name, _storable(column.type)) for column in table.schema])
    table = table.cast(schema, safe=False)
    if not spark.version.startswith("3.") and hasattr(type(spark.range(0)), "toArrow"):
        return spark.createDataFrame(table)
    pieces = [(_serialised(pa.Table.from_batches([batch])),) for batch in local_batches(table)]

    def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for piece in batch.column(0):
                yield from pa.ipc.open_stream(piece.as_buffer())

    return spark.createDataFrame(pieces, "piece binary").mapInArrow(unpack, spark_schema(schema))


def to_arrow(frame: DataFrame) -> pa.Table:
    """Collect a small DataFrame as Arrow; `toArrow` needs Spark 4."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    from pyspark.sql.pandas.types import to_arrow_schema

    def pack(batches: Any) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.RecordBatch.from_pydict({"piece": [_serialised(pa.Table.from_batches([batch]))]})

    pieces = [
        pa.ipc.open_stream(bytes(row.piece)).read_all() for row in frame.mapInArrow(pack, "piece binary").collect()
    ]
    return pa.concat_tables(pieces) if pieces else to_arrow_schema(frame.schema).empty_table()
