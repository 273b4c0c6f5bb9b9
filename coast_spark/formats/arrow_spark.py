"""Arrow tables to Spark and back, with no value changed on the way."""

from __future__ import annotations

from collections.abc import Iterator
from inspect import signature
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..runtime.executors import map_batches, takes_arrow, without_needless_warnings

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

_BATCH_ROWS = 16_384  # of the batches that a table in process is cut into


def local_batches(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """The table in batches whose size does not depend on its chunks."""
    for start in range(0, len(table), _BATCH_ROWS):
        yield from table.slice(start, _BATCH_ROWS).combine_chunks().to_batches()


def spark_column(name: str) -> Column:
    """A column by its exact name, dots and backticks included."""
    from pyspark.sql.functions import col

    return col("`" + name.replace("`", "``") + "`")


def uncollated(frame: DataFrame, name: str) -> Column:
    """The column with its text compared byte by byte, as in process. Under a collation, 'u1' may equal 'U1'."""
    is_collated = getattr(frame.schema[name].dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY"
    return spark_column(name).cast("string") if is_collated else spark_column(name)


def spark_schema(schema: pa.Schema) -> Any:
    """An Arrow schema as Spark's. A time without a zone stays without one."""
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema, prefer_timestamp_ntz=True)


def arrow_type(kind: Any) -> pa.DataType:
    """A Spark type as Arrow's. The newest PySpark must be told the zone of an instant, and the others cannot be."""
    from pyspark.sql.pandas.types import to_arrow_type

    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zone)


def storable(kind: pa.DataType, large_numbers: bool = False) -> pa.DataType:
    """The nearest Arrow type that every supported Spark takes. `large_numbers` allows for those past 2**63."""

    def inner(child: pa.DataType) -> pa.DataType:
        return storable(child, large_numbers)

    if pa.types.is_dictionary(kind):
        return inner(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        return inner(kind.storage_type)
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_type), inner(kind.item_type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(inner(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, inner(child.type)) for child in kind])
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0) if large_numbers and kind == pa.uint64() else pa.int64()
    if pa.types.is_timestamp(kind):  # without a zone it is a local time, and stays one
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_null(kind) or pa.types.is_large_string(kind) or pa.types.is_time(kind):
        return pa.string()
    if pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    return {pa.float16(): pa.float32(), pa.date64(): pa.date32()}.get(kind, kind)


def _storable_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    import pyarrow.compute as pc

    def cast(large_numbers: bool) -> pa.ChunkedArray:
        return pc.cast(column, options=pc.CastOptions(storable(column.type, large_numbers), allow_time_truncate=True))

    try:
        return cast(large_numbers=False)
    except pa.ArrowInvalid:
        return cast(large_numbers=True)


def _serialised(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def to_spark(table: pa.Table, spark: SparkSession) -> DataFrame:
    """Ship an Arrow table as it is: Spark 3.5 would take it only through pandas, which changes types."""
    table = pa.Table.from_arrays(list(map(_storable_column, table.columns)), table.column_names)
    schema = spark_schema(table.schema)
    if takes_arrow(spark):
        with without_needless_warnings():
            return spark.createDataFrame(table, schema)
    pieces = [(_serialised(pa.Table.from_batches([batch])),) for batch in local_batches(table)]

    def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for piece in batch.column(0):
                yield from pa.ipc.open_stream(piece.as_buffer())

    return map_batches(spark.createDataFrame(pieces, "piece binary"), unpack, schema)


def _in_pieces(frame: DataFrame) -> DataFrame:
    """The frame with each of its batches serialised in one row."""

    def pack(batches: Any) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.RecordBatch.from_pydict({"piece": [_serialised(pa.Table.from_batches([batch]))]})

    return map_batches(frame, pack, "piece binary")


def _empty(frame: DataFrame) -> pa.Table:
    return pa.schema([(column.name, arrow_type(column.dataType)) for column in frame.schema]).empty_table()


def to_arrow(frame: DataFrame) -> pa.Table:
    """Collect a small DataFrame as Arrow; `toArrow` needs Spark 4."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    pieces = [pa.ipc.open_stream(bytes(row.piece)).read_all() for row in _in_pieces(frame).collect()]
    return pa.concat_tables(pieces) if pieces else _empty(frame)


def through_the_driver(frame: DataFrame) -> Iterator[pa.Table]:
    """A DataFrame of any size as at least one Arrow table. The driver holds one partition at a time."""
    is_empty = True
    for row in _in_pieces(frame).toLocalIterator():
        is_empty = False
        yield pa.ipc.open_stream(bytes(row.piece)).read_all()
    if is_empty:
        yield _empty(frame)
