"""A location to the files that hold its rows: all that are there, unless a log says otherwise."""

from __future__ import annotations

import os
import re
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

from ..runtime.errors import CoastError, counted
from ..storage import remote
from ..storage.disk import matching_files
from ..storage.locations import before_wildcards, holds, join, local_path
from ..storage.table_logs import HUDI, ICEBERG, STREAM, Log, check_finished, committed_names, logs_below
from .files import File

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partition_value(escaped: str) -> str | None:
    return None if escaped == NO_VALUE else unquote(escaped)


def _partition_of(below: str) -> tuple[tuple[str, str | None], ...]:
    return tuple((unquote(key), partition_value(value)) for key, value in re.findall(r"([^/=]+)=([^/]*)/", below))


def _path_below(root: str, name: str) -> str:
    """Spark gives a file's name in full, where the user's may lack the host or the home folder."""
    if path := local_path(root):
        return os.path.relpath(name, path)
    folders = re.sub(r"^[A-Za-z][\w+.-]+:(//[^/]*)?|^\.(/|$)", "", root).strip("/")
    in_full = re.sub(r"^[A-Za-z][\w+.-]+:(//[^/]*)?", "", name)
    return in_full.partition(f"/{folders}/")[2] if folders else in_full.lstrip("/")


def _remote_content(name: str) -> bytes:
    return b"".join(remote.contents(name).values())


def refusal(location: str, log: Log) -> CoastError:
    how = f"with format='{log.kind}'" if log.kind in (ICEBERG, HUDI) else "itself"
    return CoastError(
        f"{location} leads to files of {log}. Only its log says which of them still count. "
        f"Read that folder {how}, or the table as 'table:NAME', or pass a DataFrame of it."
    )


def _committed(names: list[str], root: str, log: Log, whole: bool, notes: list[str]) -> list[str]:
    """Less the files of a stream's batches that failed or are not finished."""
    committed = committed_names(log)
    is_below_root = log.root.startswith(join(root, "")) and not holds(log.root, root)
    folder = log.root.removeprefix(join(root, "")) + "/" if is_below_root else ""
    stray = {name for name in names if _path_below(root, name).startswith(folder) and Path(name).name not in committed}
    if whole and not log.partition and (gone := committed - {Path(name).name for name in names}):
        notes.append(f"The stream at {log.root} committed {counted(len(gone), 'file')} now gone.")
    if stray:
        notes.append(f"Left out {counted(len(stray), 'file')} that the stream at {log.root} has not committed.")
    return [name for name in names if name not in stray]


def files_at(location: str, log: Log | None, notes: list[str]) -> list[File]:
    """`log` is that of a stream whose folder the location is, or is in."""
    path, root = local_path(location), before_wildcards(location)
    try:
        sizes = {name: os.path.getsize(name) for name in matching_files(path)} if path else remote.sizes(location)
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None
    names: list[str] = list(sizes)
    if log:
        names = _committed(names, root, log, root == location, notes)
    elif root == location and (path.is_dir() if path else len(names) != 1 or not remote.is_file(location)):
        check_finished(location)
    for inner in logs_below(root, [_path_below(root, name) for name in names]):
        if inner.kind != STREAM:
            raise refusal(location, inner)
        names = _committed(names, root, inner, root == location, notes)

    def file(name: str) -> File:
        content = Path(name).read_bytes if path else cache(partial(_remote_content, name))
        return File(name, sizes[name], content, _partition_of(_path_below(root, name)) if root == location else ())

    return list(map(file, names))
