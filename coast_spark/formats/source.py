"""Anything a user can pass as data to a Table, on the engine that suits it."""

from __future__ import annotations

import io
import os
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from ..data.ids import spark_written_ids
from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.executors import executors_see
from ..runtime.interrupts import watch
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from ..runtime.session import get_session, is_spark_frame
from ..storage import catalog, storage_at
from ..storage.commit_markers import uncommitted
from ..storage.locations import before_wildcards, spark_location, table_name
from ..storage.table_logs import DELTA, STREAM, Log, log_above
from ..storage.text_files import found
from .arrow_spark import spark_column
from .delta import open_delta
from .files import (
    LOCAL_BYTES,
    PREVIEW_BYTES,
    STANDARD_INPUT,
    File,
    concatenated,
    lacking_columns,
    mixed_columns,
    unzipped_size,
)
from .grid import HeaderFinder, told_apart
from .listing import files_at, refusal
from .memory import as_comparisons, from_memory, from_sparse, index_names, is_pandas_on_spark, is_sparse, like
from .registry import FileFormat, check_fits, data_files, fits_easily, format_named, format_of, read_files
from .survey_headers import without_extra_headers
from .table import ArrowTable, SparkTable, Table
from .transpose import is_object_of_rankings, transposed

DRIVER_BYTES = 16 * 2**20
"""On Spark, text up to this size is parsed by the driver, which can give every row its line number."""
_FILES_WITHOUT_A_LOG = ("orc", "avro", "text", "xml")  # Spark formats that would read a logged table's stale files


def open_table(data: Any, options: ReadOptions, preview: bool = False, *, find_header: HeaderFinder) -> Table:
    """The data as a table. With `preview`, it may have only the first rows of a large file."""
    if isinstance(data, Table):
        return data
    frame = data.to_spark() if is_pandas_on_spark(data) else data
    if is_spark_frame(frame):
        watch(frame.sparkSession)
        if options.engine == "local":
            raise CoastError("A Spark DataFrame always runs on Spark. Leave out engine='local', or pass toPandas().")
        names = told_apart(frame.columns)
        frame = frame if list(names) == frame.columns else frame.toDF(*names)
        table: Table = SparkTable(frame, "the DataFrame", lazy=True)
    elif isinstance(data, str | os.PathLike):
        table = _open_pipe(os.fspath(data), options, find_header) or _open_path(
            os.fspath(data), options, preview, find_header
        )
    elif isinstance(data, io.IOBase):
        table = _from_bytes(data.read(), options, find_header)
    else:
        rows = as_comparisons(data) if options.layout == "pairs" else data
        rows = from_sparse(rows, options) if is_sparse(rows) else rows
        table = ArrowTable(from_memory(rows, bool(options.transpose)))
        if (in_index := index_names(data)) and not options.transpose:
            table.hint = f" The index, with {listed(in_index)}, is not read: reset_index() makes columns of it."
    return _as_read(table, options, preview)


def _as_read(table: Table, options: ReadOptions, preview: bool = False) -> Table:
    """The table transposed and tidied as the options and its shape ask, on the engine that was chosen."""
    may_detect_transpose = options.transpose is None and not (options.column or options.question)
    if options.transpose or (may_detect_transpose and is_object_of_rankings(table)):
        stays_on_spark = isinstance(table, SparkTable) and not preview
        table = transposed(table, options)
        return table.to_spark() if stays_on_spark or options.engine == "spark" else table
    table = without_extra_headers(table)
    return table.to_spark() if options.engine == "spark" else table


def deliver(original: Any, source: Table, result: Table, added: list[str]) -> Any:
    """The result as the kind of table the user gave; for a path, pandas in process and a DataFrame on Spark."""
    if isinstance(original, Table):  # from the command, which needs the bookkeeping
        return result.data
    data = result.without_bookkeeping()
    if isinstance(result, SparkTable):
        return data.pandas_api() if is_pandas_on_spark(original) else data
    return like(original, data, added, not (source.reshaped or result.reshaped))


def _from_bytes(content: bytes | str, options: ReadOptions, find_header: HeaderFinder) -> Table:
    raw = content.encode() if isinstance(content, str) else content
    notes: list[str] = []
    file = File(STANDARD_INPUT, len(raw), lambda: raw)
    file_format, files = data_files([file], STANDARD_INPUT, format_named(options.format), notes)
    check_fits(files, file_format, STANDARD_INPUT)
    return read_files(files, file_format, STANDARD_INPUT, options, notes, find_header)


def _open_pipe(location: str, options: ReadOptions, find_header: HeaderFinder) -> Table | None:
    """The rows of standard input or a named pipe, which can be read once and has no size. None for anything else."""
    if location in ("-", "/dev/stdin"):
        return _from_bytes(getattr(sys.stdin, "buffer", sys.stdin).read(), options, find_header)
    path = storage_at(location).local_path
    with suppress(OSError, ValueError):
        if path and path.is_fifo():
            return _from_bytes(path.read_bytes(), options, find_header)
    return None


def _need_spark(location: str, options: ReadOptions) -> None:
    if options.engine == "local":
        raise CoastError(f"Only Spark can read {location}. Leave out engine='local'.")


def _is_one_file(location: str) -> bool:
    """Whether the location is a single file. Spark is asked only about a name that ends like a file's."""
    storage = storage_at(location)
    return (storage.is_local or format_of(location) is not None) and storage.is_file()


def _log_to_follow(location: str, spark_format: str | None) -> Log | None:
    """The log of the Delta table or the stream that a location is in. Where its log cannot be followed, an error."""
    if spark_format not in (None, DELTA, *_FILES_WITHOUT_A_LOG) or _is_one_file(location):
        return None
    if not (log := log_above(before_wildcards(location))):
        return None
    is_whole_delta_folder = log.kind == DELTA and before_wildcards(location) == location
    is_readable_stream = log.kind == STREAM and not (spark_format and log.partition)
    if not is_whole_delta_folder and not is_readable_stream:
        raise refusal(location, log)
    return log


def _open_with_spark(location: str, spark_format: str, options: ReadOptions) -> Table:
    _need_spark(location, options)
    path = storage_at(location).local_path
    if path and path.exists() and not executors_see(get_session(), path):
        raise _out_of_reach(location)
    frame = get_session().read.format(spark_format).load(spark_location(location))
    if spark_format in _FILES_WITHOUT_A_LOG and (stray := uncommitted(storage_at(location).sizes(), location)):
        raise CoastError(
            f"{location} has files that Databricks has not committed, or has replaced, such as {min(stray)}. "
            "This Spark would read them. Run VACUUM on the folder in Databricks first."
        )
    return SparkTable(frame, location, sources=(location,), is_live=spark_format not in _FILES_WITHOUT_A_LOG)


class _Files(NamedTuple):
    """The data files of one location, all of one format."""

    files: list[File]
    file_format: FileFormat
    location: str


def _find(named: str, options: ReadOptions, notes: list[str]) -> Table | _Files:
    """The files that hold a location's rows; or its table, where Spark or a log says what those are."""
    if not named:
        raise CoastError("The input's name is empty. For the working folder, give '.'.")
    given = options.format
    name = table_name(named)
    if not name and given == "table":
        name = named
    if name:
        _need_spark(name, options)
        return SparkTable(catalog.read_table(name), name, sources=(f"table:{name}",), is_live=True)
    if not storage_at(named).is_local:
        _need_spark(named, options)
    location = found(named, options.engine != "local")
    if location != named and not storage_at(location).is_local:
        given = None  # a draft on Spark's storage is Parquet, whatever it is to become

    spark_format = given if given and not format_named(given) else None  # one that only Spark reads
    log = _log_to_follow(location, spark_format)
    if log and log.kind == DELTA:
        return replace(open_delta(log, location, options), sources=(location,))
    if spark_format:
        return _open_with_spark(location, spark_format, options)

    file_format, files = data_files(files_at(location, log, notes), location, format_named(given), notes)
    return _Files(files, file_format, location)


def _open_path(named: str, options: ReadOptions, preview: bool, find_header: HeaderFinder) -> Table:
    notes: list[str] = []
    if isinstance(there := _find(named, options, notes), Table):
        return there
    files, file_format, location = there
    table = (
        _preview(files, file_format, location, options, notes, find_header)
        if preview and not options.transpose
        else None
    )
    table = table or _open_files(files, file_format, location, options, notes, find_header)
    return replace(table, sources=tuple(file.name for file in files))


def _find_any(location: str, options: ReadOptions, notes: list[str]) -> Table | _Files | None:
    """What `_find` finds, or None where there are no rows."""
    if (name := table_name(location)) and options.engine != "local" and catalog.describe(name) is None:
        return None
    with suppress(EmptyInputError):
        return _find(location, options, notes)
    return None


def exists(location: str, options: ReadOptions) -> bool:
    """Whether there is a table, or any file that is not empty."""
    return _find_any(location, options, []) is not None


def count_rows(location: str, options: ReadOptions, *, find_header: HeaderFinder) -> int:
    """The number of rows, or 0 if nothing is there. Small files are counted in process, whatever the engine."""
    options = replace(options, engine="auto") if options.engine == "spark" else options
    with suppress(EmptyInputError), quiet():
        return open_table(location, options, find_header=find_header).count() if exists(location, options) else 0
    return 0


def open_together(locations: Sequence[str], name: str, options: ReadOptions, *, find_header: HeaderFinder) -> Table:
    """The rows of those locations that have any, as one table. Plain files of one format are read as a folder's are."""
    if len(locations) == 1:
        return open_table(locations[0], options, find_header=find_header)
    notes: list[str] = []
    present = {location: there for location in locations if (there := _find_any(location, options, notes))}
    if not (locations := list(present)):
        raise EmptyInputError(f"{name} has no rows.")
    parts = [there for there in present.values() if isinstance(there, _Files)]
    files = [file for part in parts for file in part.files]
    is_plain = len(parts) == len(locations) and not any(file.partition for file in files)
    if is_plain and len({part.file_format.name for part in parts}) == 1 and not options.transpose:
        table = _open_files(files, parts[0].file_format, parts[0].location, options, notes, find_header)
        return _as_read(replace(table, name=name, sources=tuple(file.name for file in files)), options)
    return one_after_another([open_table(location, options, find_header=find_header) for location in locations], name)


def one_after_another(tables: Sequence[Table], name: str) -> Table:
    """The rows of all the tables, with the columns of all. It is on Spark if any of them is."""
    if all(isinstance(table, ArrowTable) for table in tables):
        try:
            data = concatenated([table.data for table in tables])
        except pa.ArrowException as error:
            raise CoastError(f"The columns of {name} do not have the same types throughout: {error}") from None
    else:
        data = _united([table.to_spark() for table in tables])
    sources = tuple(source for table in tables for source in table.sources)
    notes = [note for table in tables for note in table.notes]
    lacking = lacking_columns({table.name: table.columns for table in tables}, notes)
    lacking |= {file: absent for table in tables for file, absent in table.lacking.items()}
    is_live = any(table.is_live for table in tables)
    return replace(
        tables[-1].with_data(data), name=name, sources=sources, notes=notes, lacking=lacking, is_live=is_live
    )


def _united(tables: Sequence[SparkTable]) -> Any:
    """The rows of all the tables. Mixed columns become text first, which ANSI mode would read as numbers."""
    schemas = [pa.schema((name, table.column_type(name)) for name in table.columns) for table in tables]
    as_text = mixed_columns(schemas)
    frames = []
    for table, schema in zip(tables, schemas):
        names = as_text.intersection(schema.names)
        texts = {name: spark_written_ids(spark_column(name), table.column_type(name)) for name in names}
        frames.append(table.data.withColumns(texts) if texts else table.data)
    return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), frames)


def _preview(
    files: Sequence[File],
    file_format: FileFormat,
    name: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> Table | None:
    """The first rows of large files. None where the whole is as quick to open, or its start does not stand alone."""
    first = files[0]
    is_small = unzipped_size(files) <= PREVIEW_BYTES and not first.name.endswith(".gz")
    if is_small or not file_format.start:
        return None
    with suppress(CoastError, OSError, EOFError, StopIteration, zlib.error, pa.ArrowException):
        if (start := file_format.start(first)) is not None:
            file = File(first.name, len(start), lambda: start, first.partition)
            return read_files([file], file_format, name, options, notes, find_header)
    return None


def _out_of_reach(location: str) -> CoastError:
    return CoastError(
        f"{location} is on the driver's disk, which the executors do not see, and it cannot be sent to them. "
        "Put it on shared storage and give its URI, or use engine='local'."
    )


def _open_files(
    files: list[File],
    file_format: FileFormat,
    location: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> Table:
    """The rows of some files, read by the driver or by Spark as the engine, their size and their place allow."""

    def in_process() -> Table:
        check_fits(files, file_format, location)
        return read_files(files, file_format, location, options, notes, find_header)

    def is_small(limit: int) -> bool:
        return unzipped_size(files) <= limit and fits_easily(files, file_format)

    on_disk = storage_at(location).is_local
    if on_disk and (options.engine == "local" or (options.engine == "auto" and is_small(LOCAL_BYTES))):
        return in_process()
    if not file_format.read_on_spark or (file_format.has_lines and is_small(DRIVER_BYTES)):
        return in_process().to_spark()
    spark = get_session()
    if on_disk and not executors_see(spark, Path(files[0].name)):
        if not is_small(LOCAL_BYTES):
            raise _out_of_reach(location)
        notes.append(f"The executors do not see {location}, so the driver read it and sent them the rows.")
        return in_process().to_spark()
    return file_format.read_on_spark(spark, files, location, options, notes, find_header)
