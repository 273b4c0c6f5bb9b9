"""Anything a user can pass as data to a Table, on the engine that suits it."""

from __future__ import annotations

import io
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..runtime.errors import CoastError, listed
from ..runtime.executors import executors_see
from ..runtime.options import ReadOptions
from ..runtime.session import get_session, is_spark_frame
from ..storage import logs, remote
from ..storage.finding import found
from ..storage.places import before_wildcards, literal, local_path, spark_location, table_name
from .delta import open_delta
from .files import FORMATS, SPLITTABLE, STANDARD_INPUT, File, data_files, format_of, read_files
from .glance import first_rows
from .grid import told_apart
from .listing import files_at, refusal
from .memory import as_comparisons, from_memory, index_names, is_pandas_on_spark, like
from .sizes import LOCAL_BYTES, check_fits, fits_easily, unzipped_size
from .spark_parquet import parquet_on_spark
from .spark_text import text_on_spark
from .survey_headers import without_extra_headers
from .table import Table, shipped
from .transpose import transposed

DRIVER_BYTES = 16 * 2**20
"""On Spark, text up to this size is parsed by the driver, which can give every row its line number."""
_FILES_WITHOUT_A_LOG = ("orc", "avro", "text", "xml")


def open_table(data: Any, options: ReadOptions, glance: bool = False) -> Table:
    """With `glance`, the table may have only the first rows of a large file."""
    if isinstance(data, Table):
        return data
    frame = data.to_spark() if is_pandas_on_spark(data) else data
    if is_spark_frame(frame):
        if options.engine == "local":
            raise CoastError("A Spark DataFrame always runs on Spark. Leave out engine='local', or pass toPandas().")
        names = told_apart(frame.columns)
        table = Table(frame if list(names) == frame.columns else frame.toDF(*names), "the DataFrame", lazy=True)
    elif isinstance(data, str | os.PathLike):
        table = _open_pipe(os.fspath(data), options) or _open_path(os.fspath(data), options, glance)
    elif isinstance(data, io.IOBase):
        table = _from_bytes(data.read(), options)
    else:
        rows = as_comparisons(data) if options.layout == "pairs" else data
        table = Table(from_memory(rows, bool(options.transpose)))
        if (in_index := index_names(data)) and not options.transpose:
            table.hint = f" The index, with {listed(in_index)}, is not read: reset_index() makes columns of it."
    if options.transpose:
        on_spark, table = table.on_spark, transposed(table, options)
        return shipped(table) if on_spark and not glance or options.engine == "spark" else table
    table = without_extra_headers(table)
    return shipped(table) if options.engine == "spark" else table


def deliver(original: Any, source: Table, result: Table, added: list[str]) -> Any:
    """The result as the kind of table the user gave; for a path, pandas in process and a DataFrame on Spark."""
    data = result.without_bookkeeping()
    if result.on_spark or isinstance(original, Table):
        return data.pandas_api() if is_pandas_on_spark(original) else data
    return like(original, data, added, not source.reshaped)


def _from_bytes(content: bytes | str, options: ReadOptions) -> Table:
    raw, notes = content.encode() if isinstance(content, str) else content, list[str]()
    given = options.format and FORMATS.get(options.format.lower())
    kind, files = data_files([File(STANDARD_INPUT, len(raw), lambda: raw)], STANDARD_INPUT, given, notes)
    check_fits(files, kind, STANDARD_INPUT)
    return read_files(files, kind, STANDARD_INPUT, options, notes)


def _open_pipe(location: str, options: ReadOptions) -> Table | None:
    """A pipe can be read once, and has no size to go by."""
    if location in ("-", "/dev/stdin"):
        return _from_bytes(getattr(sys.stdin, "buffer", sys.stdin).read(), options)
    path = local_path(location)
    with suppress(OSError, ValueError):
        if path and path.is_fifo():
            return _from_bytes(path.read_bytes(), options)
    return None


def _need_spark(location: str, options: ReadOptions) -> None:
    if options.engine == "local":
        raise CoastError(f"Only Spark can read {location}. Leave out engine='local'.")


def _is_one_file(location: str) -> bool:
    if path := local_path(location):
        return os.path.isfile(path)
    return format_of(location) is not None and remote.is_file(location)


def _log_to_follow(location: str, spark_format: str | None) -> logs.Log | None:
    """The log of the Delta table or the stream that a location is in. Where its log cannot be followed, an error."""
    if spark_format not in (None, logs.DELTA, *_FILES_WITHOUT_A_LOG) or _is_one_file(location):
        return None
    if not (log := logs.log_above(before_wildcards(location))):
        return None
    is_whole_delta_folder = log.kind == logs.DELTA and before_wildcards(location) == location
    is_readable_stream = log.kind == logs.STREAM and not (spark_format and log.partition)
    if not is_whole_delta_folder and not is_readable_stream:
        raise refusal(location, log)
    return log


def _open_with_spark(location: str, spark_format: str, options: ReadOptions) -> Table:
    _need_spark(location, options)
    if (path := local_path(location)) and path.exists() and not executors_see(get_session(), path):
        raise _out_of_reach(location)
    return Table(get_session().read.format(spark_format).load(spark_location(location)), location, sources=(location,))


def _open_path(named: str, options: ReadOptions, glance: bool) -> Table:
    if not named:
        raise CoastError("The input's name is empty. For the working folder, give '.'.")
    given = options.format and FORMATS.get(options.format.lower(), options.format)
    if name := named if given == "table" and not table_name(named) else table_name(named):
        _need_spark(name, options)
        return Table(get_session().read.table(name), name, sources=(f"table:{name}",))
    if local_path(named) is None:
        _need_spark(named, options)
    location = found(named, options.engine != "local")
    if location != named and not local_path(location):
        given = None  # a draft on Spark's storage is Parquet, whatever it is to become

    spark_format = given if given and given not in FORMATS.values() else None  # one that only Spark reads
    log = _log_to_follow(location, spark_format)
    if log and log.kind == logs.DELTA:
        return replace(open_delta(log, location, options), sources=(location,))
    if spark_format:
        return _open_with_spark(location, spark_format, options)

    notes: list[str] = []
    kind, files = data_files(files_at(location, log, notes), location, given, notes)
    table = first_rows(files, kind, location, options, notes) if glance and not options.transpose else None
    table = table or _open_files(files, kind, location, options, notes)
    return replace(table, sources=tuple(file.name for file in files))


def _out_of_reach(location: str) -> CoastError:
    return CoastError(
        f"{location} is on the driver's disk, which the executors do not see, and it cannot be sent to them. "
        "Put it on shared storage and give its URI, or use engine='local'."
    )


def _open_files(files: list[File], kind: str, location: str, options: ReadOptions, notes: list[str]) -> Table:
    def in_process() -> Table:
        check_fits(files, kind, location)
        return read_files(files, kind, location, options, notes)

    def is_small(limit: int) -> bool:
        return unzipped_size(files) <= limit and fits_easily(files, kind)

    on_disk = local_path(location) is not None
    if on_disk and (options.engine == "local" or options.engine == "auto" and is_small(LOCAL_BYTES)):
        return in_process()
    if kind not in SPLITTABLE or kind != "parquet" and is_small(DRIVER_BYTES):
        return shipped(in_process())
    spark = get_session()
    if on_disk and not executors_see(spark, Path(files[0].name)):
        if not is_small(LOCAL_BYTES):
            raise _out_of_reach(location)
        notes.append(f"The executors do not see {location}, so the driver read it and sent them the rows.")
        return shipped(in_process())
    paths = [literal(file.name) for file in files]
    if kind == "parquet":
        return parquet_on_spark(spark, files, paths, location, notes)
    return Table(text_on_spark(spark, files, paths, kind, options, notes), location, notes=notes)
