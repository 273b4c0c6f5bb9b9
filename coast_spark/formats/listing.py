"""A location to the files that hold its rows: all that are there, unless a log says otherwise."""

from __future__ import annotations

import re
from pathlib import Path
from urllib.parse import unquote

from ..runtime.errors import CoastError, counted
from ..storage import storage_at
from ..storage.commit_markers import uncommitted
from ..storage.locations import before_wildcards, holds, join
from ..storage.table_logs import HUDI, ICEBERG, STREAM, Log, check_finished, logs_below
from .files import File

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # a null, in the name of a partition folder


def partition_value(escaped: str) -> str | None:
    """The value that a partition folder's name stands for."""
    return None if escaped == NO_VALUE else unquote(escaped)


def _partition_of(below: str) -> tuple[tuple[str, str | None], ...]:
    """The keys and values of the partition folders in a relative path."""
    return tuple((unquote(key), partition_value(value)) for key, value in re.findall(r"([^/=]+)=([^/]*)/", below))


def refusal(location: str, log: Log) -> CoastError:
    """The error for a location whose files belong to a log that cannot be followed from there."""
    how = f"with format='{log.kind}'" if log.kind in (ICEBERG, HUDI) else "itself"
    return CoastError(
        f"{location} leads to files of {log}. Only its log says which of them still count. "
        f"Read that folder {how}, or the table as 'table:NAME', or pass a DataFrame of it."
    )


def _committed(names: list[str], root: str, log: Log, whole: bool, notes: list[str]) -> list[str]:
    """The names, less the files of a stream's batches that failed or are not finished."""
    committed = storage_at(log.root).committed_names()
    relative_name = storage_at(root).relative_name
    is_below_root = log.root.startswith(join(root, "")) and not holds(log.root, root)
    folder = log.root.removeprefix(join(root, "")) + "/" if is_below_root else ""
    stray = {name for name in names if relative_name(name).startswith(folder) and Path(name).name not in committed}
    if whole and not log.partition and (gone := committed - {Path(name).name for name in names}):
        notes.append(f"The stream at {log.root} committed {counted(len(gone), 'file')} now gone.")
    if stray:
        notes.append(f"Left out {counted(len(stray), 'file')} that the stream at {log.root} has not committed.")
    return [name for name in names if name not in stray]


def _without_uncommitted(names: list[str], location: str, notes: list[str]) -> list[str]:
    """The names, less those that Databricks' markers say are not, or no longer, part of their folder."""
    if not (stray := uncommitted(names, location)):
        return names
    if len(stray) == len(names):
        raise CoastError(
            f"{location} is still being written, or its writer died: Databricks committed none of its files."
        )
    notes.append(
        f"Left out {counted(len(stray), 'file')} of {location} that Databricks has not committed, or has replaced."
    )
    return [name for name in names if name not in stray]


def files_at(location: str, log: Log | None, notes: list[str]) -> list[File]:
    """The files that hold a location's rows. `log` is that of a stream whose folder the location is, or is in."""
    storage, root = storage_at(location), before_wildcards(location)
    relative_name = storage_at(root).relative_name
    try:
        sizes = storage.sizes()
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None
    names: list[str] = list(sizes)
    if log:
        names = _committed(names, root, log, root == location, notes)
    elif root == location and not (len(names) == 1 and storage.is_file()):
        check_finished(location)
    for inner in logs_below(root, list(map(relative_name, names))):
        if inner.kind != STREAM:
            raise refusal(location, inner)
        names = _committed(names, root, inner, root == location, notes)
    names = _without_uncommitted(names, location, notes)

    def file(name: str) -> File:
        partition = _partition_of(relative_name(name)) if root == location else ()
        return File(name, sizes[name], storage.reader(name), partition)

    return list(map(file, names))
