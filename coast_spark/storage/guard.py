"""What may be replaced: an earlier output of the same kind, and never something that the work reads."""

from __future__ import annotations

import io
import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from ..runtime.errors import CoastError, EngineError, spark_call
from ..runtime.messages import notice
from ..runtime.session import get_session, is_cluster_mode
from . import remote, storage_at
from .base import Storage
from .catalog import NAME_PART, describe
from .locations import (
    TABLE,
    Location,
    OnCluster,
    canonical,
    holds,
    literal,
    spark_location,
    table_name,
)
from .table_logs import STREAM, Log, log_above

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# What a DataFrame reads, so that no output replaces it.
#
# `inputFiles()` is empty for V2 tables such as Iceberg's and for a cached DataFrame, and leaves out subqueries. The
# analysed plan has every table, with the views expanded. Over Spark Connect a plan is to be had only as text.

_NAME = rf"{NAME_PART}(?:\.{NAME_PART})+"  # a table's name, with at least its schema
# The leaves of an analysed plan, as Spark prints them:
#   Relation spark_catalog.default.votes[id#1] parquet
#   HiveTableRelation [`spark_catalog`.`default`.`votes`, ...]
#   RelationV2[id#1] lake.db.votes.branch_b lake.db.votes      (the second name, the table's own, only in Spark 3)
_TABLE = re.compile(rf"(?m)^[ :+|-]*(?:Relation |HiveTableRelation \[|RelationV2\[.*\] )({_NAME})(?=[\[, ]|$)")
# The scans of a formatted physical plan. Of several paths, Spark prints the first.
_V2_SCAN = re.compile(r"(?m)^\(\d+\) BatchScan (.+?)\s*$")
_FOLDER = re.compile(r"(?m)^Location: \w+ ?\[(.+?)(?:, \.\.\. \d+ entries)?\]$")
_PATH = re.compile(r"/|[\w+.-]+:/")  # the start of a scan's name that is a path, and not a table


@contextmanager
def _as_far_as_allowed() -> Iterator[None]:
    """Ignore Spark's refusals. A user may read a view without the right to describe or list what is behind it."""
    with suppress(CoastError, EngineError), spark_call():
        yield


def _plan(frame: DataFrame, mode: str) -> str:
    """The text of a DataFrame's plan, which PySpark only prints.

    EXPLAIN would need a temporary view, and dropping that uncaches the user's frame.
    """
    with redirect_stdout(io.StringIO()) as text:
        frame.explain(mode=mode)
    return text.getvalue()


def _tables(frame: DataFrame) -> list[str]:
    """The full names of the catalog tables in a DataFrame's analysed plan."""
    analysed = _plan(frame, "extended").partition("== Analyzed Logical Plan ==")[2]
    return list(dict.fromkeys(_TABLE.findall(analysed.partition("== Optimized Logical Plan ==")[0])))


def read_by(frame: DataFrame) -> list[str]:
    """The catalog tables, as 'table:FULL.NAME', and the folders and files behind a DataFrame."""
    with spark_call():
        tables, physical = _tables(frame), _plan(frame, "formatted")
    found = [TABLE + name for name in tables] + _FOLDER.findall(physical)
    found += [name if _PATH.match(name) else TABLE + name for name in _V2_SCAN.findall(physical)]
    with _as_far_as_allowed():
        found += map(unquote, frame.inputFiles())
    for name in tables:
        with _as_far_as_allowed():
            if (table := describe(name)) and table.location:
                found.append(table.location)
                if table.provider == "hive":  # whose inputFiles() is at best its folder
                    found += map(str, remote.names(OnCluster(table.location)))
    return list(dict.fromkeys(found))


def is_same(name: str, other: str) -> bool:
    """Whether two names, which may leave out the catalog or the schema, are of one table and not of a view of it."""
    if not all((table := describe(each)) and not table.is_view for each in (name, other)):
        return False
    first, second = (
        {canonical(TABLE + full) for full in _tables(get_session().read.table(each))} for each in (name, other)
    )
    return first == second if first else canonical(TABLE + name) == canonical(TABLE + other)


def table_holds(name: str, sources: list[str]) -> bool:
    """Whether replacing a catalog table would change any of these tables, folders and files."""
    if not sources or (table := describe(name)) is None or table.is_view:
        return False
    own = read_by(get_session().read.table(name))
    if not set(map(canonical, own)).isdisjoint(map(canonical, sources)):
        return True
    folder = table.location
    return bool(folder and any(holds(folder, source) for source in sources if table_name(source) is None))


# The checks

_HEAD_BYTES = 2**22  # how much of a file on the disk is searched for a signature
_HEAD_LINES = 50  # how many lines of a text are searched for one through Spark
_WAY_OUT = "Name a new place, or delete it first."


@dataclass(frozen=True)
class OutputKind:
    """A kind of output, known by a pattern in its text or, for a table, in its column names."""

    noun: str
    signature: str  # the regular expression that every such output matches
    is_table: bool = True
    adds: tuple[str, ...] = ()  # the columns that it may have besides its input's, where they are always the same


MODEL = OutputKind(
    "a model", r'(?s)^\s*\{\s*"format"\s*:\s*"coast-model"|^(?=.*"format"\s*:\s*"coast-model").*"nodes"', is_table=False
)
REPORT = OutputKind(
    "a report", r"(?s)^<!DOCTYPE html>.*(img-src data:; style-src|Made with coast_spark)", is_table=False
)
STAGE = OutputKind("a saved pyspark.ml stage", r'"sparkVersion"\s*:', is_table=False)
RECORD = OutputKind("the record of a run", r'"model_run"\s*:', is_table=False)
STATE = OutputKind("the state of a nightly model", r"coast-nightly-state", is_table=False)
SCORES = OutputKind(
    "a table of scores", r"unknown_items|group_probability.*group_name|^(?!.*invalid_place).*invalid_reason"
)
QUARANTINE = OutputKind(
    "a quarantine",
    r"invalid_place",
    adds=tuple(f"{prefix}invalid_{word}" for prefix in ("", "coast_") for word in ("place", "reason", "text")),
)
MODELS = OutputKind("a table of models", r"rows_set_aside.*n_leaves|^\{.*\"error\":")
ITEMS = OutputKind("a table of items", r"share_(ranked|of_entries).*share_first")
SIMULATED = OutputKind("a table of simulated rankings", r"^(?!.*(unknown_items|invalid_place))\W*id\b.*\bcomponent\b")
SEGMENTS = OutputKind("a table of segments", r"weight_today")
TOTALS = OutputKind("a table of totals", r"total.*share.*per_person")
AUDIENCE = OutputKind("an audience", r"^(?!.*unknown_items).*score.*(group|leaf)_name")
MEMBERS = OutputKind("a table of members or their moves", r"previous_segment")
ITEM_CHANGES = OutputKind("a table of changes in items", r"q_value")
METRICS = OutputKind("a table of nightly metrics", r"model_run.*refit_reason")


def check_apart(output: Location, others: Iterable[Location], noun: str) -> None:
    """Refuse an output that is, or holds, one of some other locations."""
    for other in others:
        if holds(output, other):
            relation = "is" if canonical(output) == canonical(other) else f"holds {other},"
            raise CoastError(f"{output} {relation} {noun}, so it cannot be written to. Name a new place.")


def _format_by_name(name: str) -> str | None:
    return next((kind for kind in ("parquet", "orc", "avro") if name.endswith("." + kind)), None)


def _local_heading(path: Path, kind: OutputKind) -> str:
    """The column names of a file on the disk, or the start of its text."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        import pyarrow.parquet as pq

        return ",".join(pq.ParquetFile(path).schema_arrow.names)
    if _format_by_name(path.name) in ("orc", "avro"):
        return _spark_heading(str(path), kind)
    with pa.input_stream(str(path), compression="gzip" if magic.startswith(b"\x1f\x8b") else None) as stream:
        text = stream.read(_HEAD_BYTES).replace(b"\0", b"").decode(errors="ignore")
    return text.partition("\n")[0] if kind.is_table else text


def _spark_heading(name: str, kind: OutputKind) -> str:
    """The column names of a file, or the start of its text, as Spark reads them."""
    reader = get_session().read
    if stored_as := _format_by_name(name):
        return ",".join(reader.format(stored_as).load(literal(name)).columns)
    lines = reader.text(literal(name)).limit(1 if kind.is_table else _HEAD_LINES).collect()
    return "\n".join(line.value for line in lines)


def _check_kind(location: Location, files: list[str], kind: OutputKind) -> None:
    """Refuse files that are not an output of this kind. The first that is not empty speaks for all."""
    for name in files:
        path = storage_at(name).local_path
        if path and not path.stat().st_size:
            continue
        try:
            with spark_call():
                heading = _local_heading(path, kind) if path else _spark_heading(name, kind)
        except (pa.ArrowException, OSError, CoastError, EngineError) as error:
            raise CoastError(f"{location} exists and cannot be read as {kind.noun} ({error}). {_WAY_OUT}") from None
        if path or heading:
            _check_signature(location, heading, kind)
            return


def _check_signature(location: Location, heading: str, kind: OutputKind) -> None:
    if not re.search(kind.signature, heading):
        raise CoastError(f"{location} exists and is not {kind.noun}, so it was not replaced. {_WAY_OUT}")


_warned_of_container = threading.Event()  # a night writes a dozen files, and one warning serves for all


def _warn_if_lost_with_the_driver(location: Location) -> None:
    """Warn once of an output on the driver's disk in cluster mode. Whoever writes 'file:' has chosen that disk."""
    if _warned_of_container.is_set() or os.fspath(location).startswith("file:") or not is_cluster_mode():
        return
    _warned_of_container.set()
    notice(
        f"{location} is on the driver's disk, which in cluster mode may end with this run, and the output with it. "
        "Give a URI such as hdfs://... or s3a://..., or for a shared mount file:///..."
    )


def _replaces_itself(log: Log, stored_as: str | None) -> bool:
    """Whether a write in this format replaces the log's whole table, in a transaction."""
    return log.kind == stored_as and log.kind != STREAM and not log.partition


def _owning_log(storage: Storage, stored_as: str | None) -> Log | None:
    """The log of the table or the stream that a write to this location would change."""
    if not storage.exists():
        return None
    path = storage.local_path
    if path is None or path.is_dir():
        return log_above(storage.location)
    # A file on the disk may lie in a table's folder without being one of its parts.
    log = log_above(path.parent)
    return log if log and (_replaces_itself(log, stored_as) or path.name.startswith("part-")) else None


def check_replaceable(
    location: Location, kind: OutputKind, stored_as: str | None = None, is_input: bool = False
) -> None:
    """Refuse to write where anything but an earlier output of this kind would be lost.

    `is_input` says that the new output has all the rows of what is there, which may then be of any kind.
    """
    with spark_call():
        if (name := table_name(location)) is not None:
            if not kind.is_table:
                raise CoastError(f"{location} is a catalog table, and {kind.noun} is a file. Give a path or a URI.")
            if not is_input and get_session().catalog.tableExists(name):
                _check_signature(location, ",".join(get_session().read.table(name).columns), kind)
            return
        storage = storage_at(location)
        if storage.is_local:
            _warn_if_lost_with_the_driver(location)
        try:
            log = _owning_log(storage, stored_as)
            if log is None:
                files = storage.files_to_replace()
                if not is_input:
                    _check_kind(location, files, kind)
            elif _replaces_itself(log, stored_as):
                columns = get_session().read.format(log.kind).load(spark_location(location)).columns
                if not is_input:
                    _check_signature(location, ",".join(columns), kind)
            else:
                raise CoastError(f"{location} belongs to {log}, so it was not replaced. Name a new place.")
        except OSError as error:
            raise CoastError(f"Cannot write {location}: {error.strerror}.") from None
