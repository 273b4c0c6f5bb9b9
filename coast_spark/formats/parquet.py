"""Parquet files, with the same columns and values in process and on Spark."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import cache, partial, reduce
from itertools import product
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from ..data.ids import spark_written_ids
from ..data.values import is_number
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EngineError, listed, spark_call
from ..runtime.executors import map_batches, task_slots
from ..runtime.options import ReadOptions
from ..storage.locations import literal, spark_location
from .arrow_spark import spark_column, spark_schema, storable
from .files import CHUNK_BYTES, File, lacking_columns, mixed_columns, stacked, types_disagree
from .grid import HeaderFinder
from .parquet_scan import with_scan
from .table import FILE, LINE, ArrowTable, Omission, SparkTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# The memory that reading takes: for each value, by its physical type, and for each byte of its decoded strings.
# Lists of ids and columns of long text took 1.6 to 2.3 bytes for each of those.
_VALUE_COSTS = {"INT64": 8, "DOUBLE": 8, "INT96": 12}
_LEAST_VALUE_COST = 4  # for a value of any other type
_STRING_COST = 2  # for a byte of a string
_MEASURED_ROWS = 16_384  # how many rows are decoded at once to measure their strings
_PREVIEW_ROWS = 20_000  # how many rows a preview reads
_TASK_ROWS = 100_000  # the fewest that are worth a task of their own
_MAX_TASK_SKEW = 1.9  # rows are spread again if one task has this many times an even share
_FOOTER_BYTES = 2**24  # enough for about 100,000 column chunks
# The values of partition folders that lose nothing when they are typed.
_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"
_ISO_DATE = r"\d{4}-\d\d-\d\d"


def _schema_of(file: Any) -> pa.Schema:
    """A Parquet file's schema. Spark stores instants in an old form, INT96, which Arrow would take for local times."""
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    return pa.schema(
        [field.with_type(pa.timestamp("us", "UTC")) if field.name in instants else field for field in file.schema_arrow]
    )


def _read_file(file: File) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(pa.BufferReader(file.unzipped()), coerce_int96_timestamp_unit="us")
        table, schema = stored.read(), _schema_of(stored)
        return table if table.schema.equals(schema) else table.cast(schema)
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{file.name} cannot be read as Parquet: {error}") from None


def read_parquet(
    files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder
) -> ArrowTable:
    return stacked(list(map(_read_file, files)), files, notes)


def start_of_parquet(file: File) -> bytes | None:
    """The first rows as a Parquet file, if this process can open the whole."""
    import pyarrow.parquet as pq

    if not file.local_path:
        return None
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_batches([next(pq.ParquetFile(file.name).iter_batches(_PREVIEW_ROWS))]), sink)
    return sink.getvalue().to_pybytes()


# The memory that reading in process takes


def _strings(column: pa.Array) -> Iterator[pa.Array]:
    """The arrays of strings or bytes in a column, however deep in lists, maps and structs."""
    if isinstance(column, pa.ExtensionArray):
        yield from _strings(column.storage)
    elif isinstance(column, pa.StructArray):
        for child in column.flatten():
            yield from _strings(child)
    elif pa.types.is_nested(column.type):
        yield from _strings(column.values)
    else:
        yield column


def _lengths(strings: pa.Array) -> Array:
    import pyarrow.compute as pc

    if isinstance(strings, pa.DictionaryArray):
        return _lengths(strings.dictionary)[strings.indices.drop_null().to_numpy()]
    return pc.binary_length(strings.cast(pa.large_binary())).fill_null(0).to_numpy()


def _string_batches(stream: IO[bytes], footer: Any, group: int, column: int, rows: int) -> Iterator[pa.Array]:
    """The strings of a column chunk. They stay in their dictionary, where a long one that repeats takes no room."""
    import pyarrow.parquet as pq

    reader = pq.ParquetReader()
    encodings = footer.row_group(group).column(column).encodings
    as_dictionary = [] if any(name.startswith("DELTA") for name in encodings) else [column]  # Arrow cannot, with those
    reader.open(stream, metadata=footer, read_dictionary=as_dictionary, buffer_size=CHUNK_BYTES)
    for batch in reader.iter_batches(rows, [group], [column], use_threads=False):
        yield from _strings(batch.column(0))


def _string_bytes(stream: IO[bytes], footer: Any, group: int, column: int, enough: float, exact: bool) -> float:
    """The decoded size of a column chunk of strings. Unless `exact`, an upper bound that needs only its first page.

    The footer has the encoded size, which counts a string once however often its dictionary or a prefix repeats it.
    """
    chunk = footer.row_group(group).column(column)
    if "DELTA_BYTE_ARRAY" not in chunk.encodings:
        if not any("DICTIONARY" in name for name in chunk.encodings):
            return chunk.total_uncompressed_size
        first = None if exact else next(_string_batches(stream, footer, group, column, 1), None)
        if isinstance(first, pa.DictionaryArray) and len(first.dictionary):
            return chunk.total_uncompressed_size + chunk.num_values * int(_lengths(first.dictionary).max())
    total = 0
    for strings in _string_batches(stream, footer, group, column, _MEASURED_ROWS):
        if (total := total + int(_lengths(strings).sum(dtype="int64"))) > enough:
            break
    return total


def parquet_memory(stream: IO[bytes], enough: float, exact: bool) -> float:
    """The bytes that reading a Parquet file takes. Unless `exact`, a quicker upper bound."""
    import pyarrow.parquet as pq

    footer = pq.read_metadata(stream)
    need = 0.0
    for group, column in product(range(footer.num_row_groups), range(footer.num_columns)):
        chunk = footer.row_group(group).column(column)
        width = footer.schema.column(column).length if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY" else 0
        need += chunk.num_values * max(width, _VALUE_COSTS.get(chunk.physical_type, _LEAST_VALUE_COST))
        if chunk.physical_type == "BYTE_ARRAY" and chunk.num_values:
            need += _STRING_COST * _string_bytes(stream, footer, group, column, (enough - need) / _STRING_COST, exact)
        if need > enough:
            break
    return need


# On Spark


def _schemas(spark: SparkSession, files: Sequence[File], paths: Sequence[str]) -> list[pa.Schema]:
    """The schema of each file, as Arrow reads its footer."""
    import pyarrow.parquet as pq

    if files[0].local_path:
        return [_schema_of(pq.ParquetFile(file.name)).remove_metadata() for file in files]

    def footers(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for name, end in (row for batch in batches for row in zip(*batch.columns)):
            try:
                schema = _schema_of(pq.ParquetFile(pa.BufferReader(end.as_buffer()))).remove_metadata()
            except (pa.ArrowException, OSError):
                raise CoastError(
                    f"The Parquet footer of {name.as_py()} is damaged, or longer than {limit / 2**20:g} MB. "
                    "Read the files with Spark, giving their schema, and pass the DataFrame."
                ) from None
            yield pa.RecordBatch.from_pydict({"path": [name.as_py()], "schema": [schema.serialize().to_pybytes()]})

    limit = _FOOTER_BYTES
    contents = spark.read.format("binaryFile").load(list(paths), recursiveFileLookup=True)
    ends = contents.selectExpr("path", f"substring(content, -{limit}) AS footer")
    rows = map_batches(ends, footers, "path string, schema binary").collect()
    by_path = {row.path: bytes(row.schema) for row in rows}
    return [pa.ipc.read_schema(pa.py_buffer(by_path[file.name])) for file in files]


def _as_stored(kind: pa.DataType) -> pa.DataType:
    """The type to ask Spark for. It reads a type that it does not know if it is asked for the numbers underneath."""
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
class _ReadSchema:
    """The schema to read some files with, and the columns to compute from what is read."""

    stored: Any
    computed: dict[str, Any] = field(default_factory=dict)


def _is_finer_than_spark(kind: pa.DataType) -> bool:
    return pa.types.is_time(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns")


def _read_schemas(
    spark: SparkSession, files: Sequence[File], paths: Sequence[str], notes: list[str]
) -> list[_ReadSchema]:
    """The schema to read each file with. It is one for all if Spark can merge them, unlike int32 with int64."""
    try:
        with spark_call():
            merged = spark.read.options(mergeSchema=True, recursiveFileLookup=True).parquet(*paths).schema
            return [_ReadSchema(merged)] * len(files)
    except (CoastError, EngineError) as error:
        if not re.search("Illegal Parquet type|CANNOT_MERGE", str(error.__context__)):
            raise
    schemas = _schemas(spark, files, paths)
    as_text = mixed_columns(schemas)
    alike = [
        pa.schema(column.with_type(pa.string()) if column.name in as_text else column for column in schema)
        for schema in schemas
    ]
    try:
        common = pa.unify_schemas(alike, promote_options="permissive")
    except pa.ArrowException as error:
        raise types_disagree(files, error) from None
    if cut := [column.name for column in common if _is_finer_than_spark(column.type) and column.type.unit == "ns"]:
        notes.append(Omission(f"Spark keeps times to the microsecond, so {listed(cut)} lost any nanoseconds."))

    @cache
    def read_schema(schema: pa.Schema) -> _ReadSchema:
        # A column of nothing but nulls has no type, so it takes that of the other files.
        typed = [
            field for field in schema if not pa.types.is_null(field.type) or common.field(field.name).type == field.type
        ]
        stored = spark_schema(pa.schema([(column.name, _as_stored(column.type)) for column in typed]))
        computed = {each.name: _from_stored(each.name, each.type) for each in typed if _is_finer_than_spark(each.type)}
        for column in typed:
            if column.name in as_text and is_number(column.type):
                computed[column.name] = spark_written_ids(spark_column(column.name), column.type)
        return _ReadSchema(stored, computed)

    return list(map(read_schema, schemas))


def _columns_by_file(spark: SparkSession, files: Sequence[File]) -> dict[str, Sequence[str]]:
    """The columns of each file, if there are several.

    On remote storage each footer costs a job, so only the first and the last are read, where a change would show.
    """
    import pyarrow.parquet as pq

    if len(files) == 1:
        return {}
    columns: dict[str, Sequence[str]] = {}
    is_local = files[0].local_path is not None
    files_to_ask = files if is_local else (files[0], files[-1])
    for file in files_to_ask:
        # A damaged file is for the scan to explain, and Spark cannot name a type that it does not have.
        with suppress(pa.ArrowException, OSError, CoastError, EngineError), spark_call():
            stored = pq.read_schema(file.name) if is_local else spark.read.parquet(literal(file.name)).schema
            columns[file.name] = [*stored.names, *(key for key, _ in file.partition)]
    return columns


def _partition_type(values: set[str]) -> Any:
    """The Spark type of a partition column: text, unless typing changes no value. Spark would read 007 as 7."""
    from pyspark.sql.types import DateType, IntegerType, LongType, StringType

    if values and all(re.fullmatch(_PLAIN_INTEGER, value) for value in values):
        return IntegerType() if all(abs(int(value)) < 2**31 for value in values) else LongType()
    if values and all(re.fullmatch(_ISO_DATE, value) for value in values):
        with suppress(ValueError):  # no such day
            for value in values:
                date.fromisoformat(value)
            return DateType()
    return StringType()


def _partition_types(files: Sequence[File]) -> dict[str, Any]:
    """The Spark type of each column that the files' folders give."""
    values: dict[str, set[str]] = {}
    for key, value in (pair for file in files for pair in file.partition):
        values.setdefault(key, set()).update([] if value is None else [value])
    return {key: _partition_type(seen) for key, seen in values.items()}


def _tasks_for(spark: SparkSession, rows: float) -> int:
    """How many tasks so many rows are worth."""
    return min(task_slots(spark), int(rows // _TASK_ROWS)) if rows >= 2 * _TASK_ROWS else 1


class _FileGroup(NamedTuple):
    """What files must share for Spark to read them together."""

    schema: _ReadSchema
    partition_keys: tuple[str, ...]


def parquet_on_spark(
    spark: SparkSession,
    files: Sequence[File],
    location: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> SparkTable:
    """The rows of Parquet files as a Spark table, with the columns of their partition folders."""
    from pyspark.sql import functions as f
    from pyspark.sql.types import StructField, StructType

    paths = [literal(file.name) for file in files]
    kinds = _partition_types(files)
    # Spark leaves out a file that lies beside partition folders, so each depth of them is read on its own.
    alike: dict[_FileGroup, list[str]] = {}
    for file, path, schema in zip(files, paths, _read_schemas(spark, files, paths, notes)):
        alike.setdefault(_FileGroup(schema, tuple(key for key, _ in file.partition)), []).append(path)

    def read(schema: _ReadSchema, keys: tuple[str, ...], its_paths: list[str], extra: list[Any]) -> DataFrame:
        partitions = [StructField(key, kinds[key]) for key in keys if key not in schema.stored.names]
        reader = spark.read.schema(StructType([*schema.stored.fields, *partitions]))
        where = {"basePath": spark_location(location)} if partitions else {"recursiveFileLookup": "true"}
        stored = reader.options(**where).parquet(*its_paths)
        if not schema.computed and not extra:
            return stored
        return stored.select(
            *(schema.computed.get(name, spark_column(name)).alias(name) for name in stored.columns), *extra
        )

    def read_all(extra: list[Any]) -> DataFrame:
        parts = [read(schema, keys, its_paths, extra) for (schema, keys), its_paths in alike.items()]
        return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), parts)

    def located() -> DataFrame:
        return read_all([f.col("_metadata.file_path").alias(FILE), (f.col("_metadata.row_index") + 1).alias(LINE)])

    frame = read_all([])

    @cache
    def spread() -> DataFrame:
        """The rows in even partitions. Spark gives a row group to one task, and pandas' has a million rows."""
        loads = [
            row["count"] for row in frame.select(f.spark_partition_id().alias("task")).groupBy("task").count().collect()
        ]
        tasks = _tasks_for(spark, sum(loads))
        if tasks < 2 or max(loads) < math.ceil(_MAX_TASK_SKEW * sum(loads) / tasks):
            return frame
        return located().repartitionByRange(tasks, FILE, LINE).sortWithinPartitions(FILE, LINE).drop(FILE, LINE)

    lacking = lacking_columns(_columns_by_file(spark, files), notes)
    table = SparkTable(frame, location, notes=notes, lacking=lacking, located=located, spread=spread)
    return with_scan(table, files, location, partial(_tasks_for, spark))
