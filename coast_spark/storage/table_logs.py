"""Folders whose files do not speak for themselves: a log says which of them are the table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..runtime.errors import CoastError, EngineError
from . import storage_at
from .base import STREAM_LOG, SUCCESS
from .locations import Location, join, split

DELTA, STREAM, ICEBERG, HUDI = "delta", "stream", "iceberg", "hudi"
_MARKS = {DELTA: "_delta_log", STREAM: STREAM_LOG, ICEBERG: "metadata/*.metadata.json*", HUDI: ".hoodie"}
_NOUNS = {DELTA: "a Delta table", STREAM: "a stream's output", ICEBERG: "an Iceberg table", HUDI: "a Hudi table"}
_HUDI_DEPTH = 3  # its partition folders may be plain names, such as 2026/03/01
_FEW_FOLDERS = 4


@dataclass(frozen=True)
class Log:
    kind: str
    root: str
    partition: tuple[str, ...] = ()  # the names of the folders from the root down to the location asked about

    def __str__(self) -> str:
        return f"{_NOUNS[self.kind]} at {self.root}"


def has(folder: Location, pattern: str) -> bool:
    """Whether anything matches a pattern below a folder, on any storage."""
    return storage_at(folder).exists(pattern)


def _kind_at(folder: str, kinds: Iterable[str] = _MARKS, between: str = "") -> str | None:
    for kind in kinds:
        try:
            if has(folder, between + _MARKS[kind]):
                return kind
        except (EngineError, CoastError) as error:
            if "DELTA_INVALID_FORMAT" in str(error):  # Databricks will not even list a Delta table's files
                return DELTA
            # Otherwise the user may be allowed below this folder and not in it. If not, the read itself says why.
    return None


def log_above(location: Location) -> Log | None:
    """The table that a folder is, or is a partition of."""
    folder: str | None = storage_at(location).resolved()
    below: list[str] = []
    while folder is not None:
        plain = [name for name in below if "=" not in name]
        if len(plain) > _HUDI_DEPTH:
            break
        kinds = list(_MARKS) if not plain else [ICEBERG, HUDI] if below[0] == "data" else [HUDI]
        if kind := _kind_at(folder, kinds):
            return Log(kind, folder, tuple(below))
        folder, name = split(folder)
        below.insert(0, name)
    return None


def logs_below(folder: str, files: Iterable[str]) -> list[Log]:
    """The tables between a folder and some files, which are named by their paths from it."""
    by_depth: dict[int, set[str]] = {}
    for file in files:
        names = file.split("/")[:-1]
        for depth in range(1, len(names) + 1):
            by_depth.setdefault(depth, set()).add("/".join(names[:depth]))
    logs = []
    for depth, folders in by_depth.items():
        kinds = list(_MARKS)
        if len(folders) > _FEW_FOLDERS:  # one question for a whole level
            kinds = [kind for kind in kinds if _kind_at(folder, [kind], "*/" * depth)]
        roots = [join(folder, name) for name in sorted(folders)]
        logs += [Log(kind, each) for each in roots if (kind := _kind_at(each, kinds))]
    return logs


def check_finished(folder: Location) -> None:
    """Refuse a folder that a Spark job has begun to fill and has not finished."""
    if has(folder, "_temporary") and not has(folder, SUCCESS):
        raise CoastError(
            f"{folder} is still being written, or its writer died: it has _temporary and no {SUCCESS}. "
            f"To read the files that are there all the same, give '{join(folder, 'part-*')}'."
        )
