"""Anything a user can pass as data to a Table, on the engine that suits it."""

from __future__ import annotations

import os
import re
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..runtime.session import get_session, is_spark_frame
from ..runtime.storage import local_path, spark_location
from .files import FORMATS, File, data_files, local_files, partition_of, read_files
from .memory import check_names, from_memory, like
from .parquet_scan import ParquetScan
from .table import FILE, LINE, Table, to_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

LOCAL_BYTES = 64 * 2**20
"""With engine='auto', local files up to this size are done in process, sooner than a JVM would start."""
DRIVER_BYTES = 16 * 2**20
"""On Spark, text up to this size is parsed by the driver, which can give every row its line number."""


def open_table(data: Any, options: ReadOptions) -> Table:
    if isinstance(data, Table):
        return data
    if is_spark_frame(data):
        if options.engine == "local":
            raise CoastError("A Spark DataFrame always runs on Spark. Leave out engine='local', or pass toPandas().")
        check_names(data.columns)
        return Table(data, "the DataFrame", lazy=True)
    table = _open_path(os.fspath(data), options) if isinstance(data, str | os.PathLike) else Table(from_memory(data))
    if options.engine == "spark" and not table.on_spark:
        return _shipped(table, get_session())
    return table


def deliver(original: Any, result: Table, added: list[str]) -> Any:
    """The result as the kind of table the user gave; for a path, pandas in process and a DataFrame on Spark."""
    data = result.without_bookkeeping()
    return data if result.on_spark or isinstance(original, Table) else like(original, data, added)


def _shipped(table: Table, spark: SparkSession) -> Table:
    import numpy as np

    data = table.data
    if LINE not in data.column_names:
        data = data.append_column(LINE, [np.arange(1, len(data) + 1)])
    if len({name.lower() for name in data.column_names}) < data.num_columns:
        raise CoastError(
            f"{table.name} has columns whose names differ only in letter case, which Spark cannot tell apart."
        )
    return Table(to_spark(data, spark), table.name, table.declared, table.notes)


def _open_path(location: str, options: ReadOptions) -> Table:
    path = local_path(location)
    given = options.format and FORMATS.get(options.format.lower(), options.format)
    if location.startswith("table:"):
        location, given = location.removeprefix("table:"), "table"
    elif given is None and path and (path / "_delta_log").is_dir():
        given = "delta"
    if given is not None and given not in FORMATS.values() or path is None:
        if options.engine == "local":
            raise CoastError(f"Only Spark can read {location}. Leave out engine='local'.")
        if given == "table":
            return Table(get_session().read.table(location), location)
        if given is not None and given not in FORMATS.values():
            return Table(get_session().read.format(given).load(spark_location(location)), location)
    notes: list[str] = []
    kind, files = data_files(local_files(path) if path else _spark_files(location), location, given, notes)
    size = sum(file.size * (5 if file.name.endswith(".gz") else 1) for file in files)
    if path and (options.engine == "local" or options.engine == "auto" and size <= LOCAL_BYTES):
        return read_files(files, kind, location, options, notes)
    spark = get_session()
    if kind in ("xlsx", "preflib") or kind != "parquet" and size <= DRIVER_BYTES:
        return _shipped(read_files(files, kind, location, options, notes), spark)
    paths = [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", spark_location(file.name)) for file in files]
    if kind == "parquet":
        table = _parquet(spark, paths, location, any(file.partition for file in files), notes)
        # Databricks volumes look like a disk to the driver, but not to every executor.
        if spark_location(location).startswith("file:") and not any(file.partition for file in files):
            table.scan = ParquetScan.of({os.path.abspath(file.name): file.size for file in files})
        return table
    from .spark_text import read_on_spark

    return Table(
        _with_partitions(read_on_spark(spark, files, paths, kind, options, notes), files[0]), location, notes=notes
    )


def _parquet(spark: SparkSession, paths: list[str], location: str, partitioned: bool, notes: list[str]) -> Table:
    from pyspark.sql.functions import col

    reader = spark.read.option("basePath", spark_location(location)) if partitioned else spark.read
    frame = reader.option("mergeSchema", "true").parquet(*paths)

    def located() -> DataFrame:
        return frame.withColumns({FILE: col("_metadata.file_path"), LINE: col("_metadata.row_index") + 1})

    return Table(frame, location, notes=notes, located=located)


def _with_partitions(frame: DataFrame, example: File) -> DataFrame:
    from pyspark.sql.functions import regexp_extract

    for key, _ in example.partition:
        if key not in frame.columns:
            frame = frame.withColumn(key, regexp_extract(FILE, f".*/{re.escape(key)}=([^/]*)/", 1))
    return frame


def _spark_files(location: str) -> list[File]:
    reader = get_session().read.format("binaryFile").option("recursiveFileLookup", "true")

    def content(name: str) -> bytes:
        return bytes(get_session().read.format("binaryFile").load(name).select("content").collect()[0][0])

    found = sorted((unquote(row.path), row.length) for row in reader.load(location).select("path", "length").collect())
    below = re.sub(r"^[^:]+:/*", "", location)
    return [File(name, size, partial(content, name), partition_of(name, below)) for name, size in found]
