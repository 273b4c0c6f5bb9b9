"""What may be replaced: an earlier output of the same kind, and never something that the work reads."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ..runtime.errors import CoastError, EngineError, without_java_trace
from ..runtime.session import get_session
from . import disk, remote
from .logs import STREAM, log_above
from .places import Location, canonical, holds, literal, local_path, spark_location, split, table_name

_HEAD_BYTES = 2**22
_SPARK_NAMES = ("part-", ".part-", "_SUCCESS", "._SUCCESS", "_temporary", "_started_", "_committed", ".DS_Store")
"""How the names start in a folder that Spark or Databricks wrote, and that someone may have looked into."""
_WAY_OUT = "Name a new place, or delete it first."


@dataclass(frozen=True)
class Kind:
    """A kind of output, known by a pattern in its text or, for a table, in its column names."""

    noun: str
    mark: str
    is_table: bool = True


MODEL = Kind(
    "a model", r'(?s)^\s*\{\s*"format"\s*:\s*"coast-model"|^(?=.*"format"\s*:\s*"coast-model").*"nodes"', False
)
REPORT = Kind("a report", r"(?s)^<!DOCTYPE html>.*(img-src data:; style-src|Made with coast_spark)", False)
STAGE = Kind("a saved pyspark.ml stage", r'"sparkVersion"\s*:', False)
RECORD = Kind("the record of a run", r'"model_run"\s*:', False)
STATE = Kind("the state of a nightly model", r"coast-nightly-state", False)
SCORES = Kind("a table of scores", r"unknown_items|^(?!.*invalid_place).*invalid_reason")
QUARANTINE = Kind("a quarantine", r"invalid_place")
MODELS = Kind("a table of models", r"rows_set_aside.*n_leaves|^\{.*\"error\":")
ITEMS = Kind("a table of items", r"share_ranked.*share_first")
SIMULATED = Kind("a table of simulated rankings", r"^(?!.*(unknown_items|invalid_place))\W*id\b.*\bcomponent\b")
SEGMENTS = Kind("a table of segments", r"weight_today")
METRICS = Kind("a table of nightly metrics", r"model_run.*refit_reason")


def check_apart(output: Location, others: Iterable[Location], noun: str) -> None:
    """Refuse an output that is, or holds, one of some other locations."""
    for other in others:
        if holds(output, other):
            relation = "is" if canonical(output) == canonical(other) else f"holds {other},"
            raise CoastError(f"{output} {relation} {noun}, so it cannot be written to. Name a new place.")


def _format_by_name(name: str) -> str | None:
    return next((kind for kind in ("parquet", "orc", "avro") if name.endswith("." + kind)), None)


def _local_heading(path: Path, kind: Kind) -> str:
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


def _spark_heading(name: str, kind: Kind) -> str:
    reader = get_session().read
    if stored_as := _format_by_name(name):
        return ",".join(reader.format(stored_as).load(literal(name)).columns)
    lines = reader.text(literal(name)).limit(1 if kind.is_table else 50).collect()
    return "\n".join(line.value for line in lines)


def _check_kind(location: Location, files: list[str], kind: Kind) -> None:
    """The first file that is not empty speaks for all."""
    for name in files:
        path = local_path(name)
        if path and not path.stat().st_size:
            continue
        try:
            with without_java_trace():
                heading = _local_heading(path, kind) if path else _spark_heading(name, kind)
        except (pa.ArrowException, OSError, CoastError, EngineError) as error:
            raise CoastError(f"{location} exists and cannot be read as {kind.noun} ({error}). {_WAY_OUT}") from None
        if path or heading:
            _check_mark(location, heading, kind)
            return


def _check_mark(location: Location, heading: str, kind: Kind) -> None:
    if not re.search(kind.mark, heading):
        raise CoastError(f"{location} exists and is not {kind.noun}, so it was not replaced. {_WAY_OUT}")


def _other_files(location: Location) -> CoastError:
    return CoastError(f"{location} is a folder that holds other files, so it was not replaced. Name a new place.")


def _local_files(location: Location, path: Path) -> list[str]:
    """The files that writing would replace."""
    path = Path(os.path.realpath(path))
    if holds(path, os.getcwd()):
        raise CoastError(f"{location or '.'} is the working folder, or holds it. Name a file or folder to make.")
    above = next(folder for folder in path.parents if os.path.exists(folder))
    if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
        raise CoastError(f"Cannot write {location}: {above} is not a folder that this user can write to.")
    if path.is_dir():
        for entry in path.iterdir():
            if not entry.name.startswith(_SPARK_NAMES) or entry.is_dir() and entry.name != "_temporary":
                raise _other_files(location)
    elif os.path.lexists(path) and not path.is_file():
        raise CoastError(f"Cannot write {location}: it is a device, a pipe or a loop of links, and not a file.")
    return list(map(str, disk.visible_files(path)))


def _remote_files(location: Location) -> list[str]:
    above, name = split(location)
    if above is None:
        raise CoastError(f"{location} is the root of its storage. Name a place below it.")
    if not remote.matches(location):
        return []
    files = remote.names(location)
    in_subfolders = any(file.split("/")[-2] != name for file in files) and not remote.is_file(location)
    if in_subfolders or remote.has_other_names(location, _SPARK_NAMES):
        raise _other_files(location)
    return list(files)


def check_replaceable(location: Location, kind: Kind, stored_as: str | None = None, is_input: bool = False) -> None:
    """Refuse to write where anything but an earlier output of this kind would be lost.

    `is_input` says that the new output has all the rows of what is there, which may then be of any kind.
    """
    with without_java_trace():
        if (name := table_name(location)) is not None:
            if not kind.is_table:
                raise CoastError(f"{location} is a catalog table, and {kind.noun} is a file. Give a path or a URI.")
            if not is_input and get_session().catalog.tableExists(name):
                _check_mark(location, ",".join(get_session().read.table(name).columns), kind)
            return
        path = local_path(location)
        try:
            exists = os.path.exists(path) if path else remote.matches(location)
            log = exists and log_above(location if not path or path.is_dir() else path.parent)
            if log and log.kind == stored_as != STREAM and not log.partition:  # it replaces itself, in a transaction
                columns = get_session().read.format(stored_as).load(spark_location(location)).columns
                return None if is_input else _check_mark(location, ",".join(columns), kind)
            if log and (not path or path.is_dir() or path.name.startswith("part-")):
                raise CoastError(f"{location} belongs to {log}, so it was not replaced. Name a new place.")
            files = _local_files(location, path) if path else _remote_files(location)
            if not is_input:
                _check_kind(location, files, kind)
        except OSError as error:
            raise CoastError(f"Cannot write {location}: {error.strerror}.") from None
