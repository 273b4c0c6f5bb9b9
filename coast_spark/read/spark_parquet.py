"""Parquet files on Spark, with the columns and the values that they have in process."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from ..runtime.errors import CoastError, EngineError, listed, without_java_trace
from ..runtime.executors import map_batches, task_slots
from ..storage.places import local_path, spark_location
from .arrow_spark import spark_column, spark_schema, storable
from .files import File, parquet_schema
from .parquet_scan import ParquetScan
from .table import FILE, LINE, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_TASK_ROWS = 100_000  # the fewest that are worth a task of their own
_SAME_WHEN_TYPED = (r"0|-?[1-9]\d{0,17}", r"\d{4}-\d\d-\d\d")


def _schemas(spark: SparkSession, files: Sequence[File], paths: Sequence[str]) -> list[pa.Schema]:
    """Of each file."""
    import pyarrow.parquet as pq

    if local_path(files[0].name):
        return [parquet_schema(pq.ParquetFile(file.name)).remove_metadata() for file in files]

    def footers(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for name, end in (row for batch in batches for row in zip(*batch.columns)):
            schema = parquet_schema(pq.ParquetFile(pa.BufferReader(end.as_buffer()))).remove_metadata()
            yield pa.RecordBatch.from_pydict({"path": [name.as_py()], "schema": [schema.serialize().to_pybytes()]})

    # A file ends with its footer, the footer's length in four bytes from the lowest, and four letters.
    digits = ", ".join(f"hex(substring(content, -{from_end}, 1))" for from_end in (5, 6, 7, 8))
    end = f"substring(content, -CAST(conv(concat({digits}), 16, 10) AS INT) - 12) AS footer"
    ends = spark.read.format("binaryFile").load(list(paths), recursiveFileLookup=True).selectExpr("path", end)
    rows = map_batches(ends, footers, "path string, schema binary").collect()
    by_path = {row.path: bytes(row.schema) for row in rows}
    return [pa.ipc.read_schema(pa.py_buffer(by_path[file.name])) for file in files]


def _as_stored(kind: pa.DataType) -> pa.DataType:
    """Spark reads a type that it does not know if it is asked for the numbers underneath."""
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return pa.int64()
    if pa.types.is_time(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_duration(kind):
        return pa.int64()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_as_stored(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(_as_stored(kind.key_type), _as_stored(kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, _as_stored(child.type)) for child in kind])
    return pa.int32() if pa.types.is_null(kind) else storable(kind, large_numbers=True)


def _from_stored(name: str, kind: pa.DataType) -> Any:
    """The column as its own type, or the nearest that Spark has."""
    from pyspark.sql import functions as f

    quoted = "`" + name.replace("`", "``") + "`"
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[kind.unit]
    micros = (
        f"({quoted} - pmod({quoted}, 1000)) div 1000" if kind.unit == "ns" else f"{quoted} * {10**6 // per_second}L"
    )
    if pa.types.is_timestamp(kind) and kind.tz:
        return f.expr(f"timestamp_micros({micros})")
    clock = f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * CAST({micros} AS DECIMAL(20, 0))"
    return f.expr(clock if pa.types.is_timestamp(kind) else f"substring(CAST({clock} AS STRING), 12)")


@dataclass(frozen=True, eq=False)
class _Form:
    """The schema to read some files with, and the columns to compute from what is read."""

    stored: Any
    computed: dict[str, Any] = field(default_factory=dict)


def _is_finer_than_spark(kind: pa.DataType) -> bool:
    return pa.types.is_time(kind) or pa.types.is_timestamp(kind) and kind.unit == "ns"


def _forms(spark: SparkSession, files: Sequence[File], paths: Sequence[str], notes: list[str]) -> list[_Form]:
    """Of each file. They are one where Spark can merge their schemas, which it cannot for int32 and int64."""
    try:
        with without_java_trace():
            merged = spark.read.options(mergeSchema=True, recursiveFileLookup=True).parquet(*paths).schema
            return [_Form(merged)] * len(files)
    except (CoastError, EngineError) as error:
        if not re.search("Illegal Parquet type|CANNOT_MERGE", str(error.__context__)):
            raise
    schemas = _schemas(spark, files, paths)
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise CoastError(f"The files beside {files[0].name} disagree on a column's type: {error}") from None
    if cut := [column.name for column in common if _is_finer_than_spark(column.type) and column.type.unit == "ns"]:
        notes.append(f"Spark keeps times to the microsecond, so {listed(cut)} lost any nanoseconds.")

    @cache
    def form(schema: pa.Schema) -> _Form:
        # A column of nothing but nulls has no type, so it takes that of the other files.
        typed = [
            field for field in schema if not pa.types.is_null(field.type) or common.field(field.name).type == field.type
        ]
        stored = spark_schema(pa.schema([(column.name, _as_stored(column.type)) for column in typed]))
        return _Form(
            stored,
            {field.name: _from_stored(field.name, field.type) for field in typed if _is_finer_than_spark(field.type)},
        )

    return list(map(form, schemas))


def _partition_columns(files: Sequence[File]) -> Iterator[tuple[str, Any]]:
    """Spark would read 007 and 7 as one number. A column is typed only where that changes no value."""
    from datetime import date

    from pyspark.sql.types import DateType, IntegerType, LongType, StringType

    values: dict[str, set[str]] = {}
    for key, value in (pair for file in files for pair in file.partition):
        values.setdefault(key, set()).update([] if value is None else [value])
    for key, seen in values.items():
        whole, day = (bool(seen) and all(re.fullmatch(shape, value) for value in seen) for shape in _SAME_WHEN_TYPED)
        kind: Any = StringType()
        if whole:
            kind = IntegerType() if all(abs(int(value)) < 2**31 for value in seen) else LongType()
        elif day:
            try:
                kind = list(map(date.fromisoformat, seen)) and DateType()
            except ValueError:
                kind = StringType()
        yield key, kind


def _tasks_for(spark: SparkSession, rows: float) -> int:
    return min(task_slots(spark), int(rows // _TASK_ROWS)) if rows >= 2 * _TASK_ROWS else 1


def _scan(spark: SparkSession, files: Sequence[File], frame: DataFrame) -> ParquetScan:
    import pyarrow.parquet as pq

    sizes = {os.path.abspath(file.name): file.size for file in files}
    try:
        rows = pq.read_metadata(files[0].name).num_rows * sum(sizes.values()) / files[0].size
    except (pa.ArrowException, OSError):
        rows = 0  # the scan says what is wrong with it
    return ParquetScan.of(sizes, _tasks_for(spark, rows), frame.schema)


class _Kind(NamedTuple):
    """What files must share for Spark to read them together."""

    form: _Form
    partition_keys: tuple[str, ...]


def parquet_on_spark(
    spark: SparkSession, files: Sequence[File], paths: Sequence[str], location: str, notes: list[str]
) -> Table:
    from pyspark.sql import functions as f
    from pyspark.sql.types import StructField, StructType

    kinds = dict(_partition_columns(files))
    # Spark leaves out a file that lies beside partition folders, so each depth of them is read on its own.
    alike: dict[_Kind, list[str]] = {}
    for file, path, form in zip(files, paths, _forms(spark, files, paths, notes)):
        alike.setdefault(_Kind(form, tuple(key for key, _ in file.partition)), []).append(path)

    def read(form: _Form, keys: tuple[str, ...], its_paths: list[str], extra: list[Any]) -> DataFrame:
        partitions = [StructField(key, kinds[key]) for key in keys if key not in form.stored.names]
        reader = spark.read.schema(StructType([*form.stored.fields, *partitions]))
        where = {"basePath": spark_location(location)} if partitions else {"recursiveFileLookup": "true"}
        stored = reader.options(**where).parquet(*its_paths)
        if not form.computed and not extra:
            return stored
        return stored.select(
            *(form.computed.get(name, spark_column(name)).alias(name) for name in stored.columns), *extra
        )

    def read_all(extra: list[Any]) -> DataFrame:
        parts = [read(form, keys, its_paths, extra) for (form, keys), its_paths in alike.items()]
        return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), parts)

    def located() -> DataFrame:
        return read_all([f.col("_metadata.file_path").alias(FILE), (f.col("_metadata.row_index") + 1).alias(LINE)])

    frame = read_all([])

    @cache
    def spread() -> DataFrame:
        """Spark gives a row group to one task, and pandas writes a million rows as one row group."""
        loads = [
            row["count"] for row in frame.select(f.spark_partition_id().alias("task")).groupBy("task").count().collect()
        ]
        tasks = _tasks_for(spark, sum(loads))
        if tasks < 2 or max(loads) < math.ceil(1.9 * sum(loads) / tasks):
            return frame
        return located().repartitionByRange(tasks, FILE, LINE).sortWithinPartitions(FILE, LINE).drop(FILE, LINE)

    table = Table(frame, location, notes=notes, located=located, spread=spread)
    # Databricks volumes look like a disk to the driver, but not to every executor.
    if local_path(location) and spark_location(location).startswith("file:") and not kinds:
        table.scan = _scan(spark, files, frame)
    return table
