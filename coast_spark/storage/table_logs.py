"""Folders whose files do not speak for themselves: a log says which of them are the table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..runtime.errors import CoastError, EngineError
from . import storage_at
from .base import STREAM_LOG, SUCCESS
from .locations import Location, join, split

# The kinds of log. All but a stream's are also the names of Spark formats.
DELTA = "delta"
STREAM = "stream"
ICEBERG = "iceberg"
HUDI = "hudi"

# What is found in the root folder of each kind.
_LOG_PATTERNS = {DELTA: "_delta_log", STREAM: STREAM_LOG, ICEBERG: "metadata/*.metadata.json*", HUDI: ".hoodie"}
_NOUNS = {DELTA: "a Delta table", STREAM: "a stream's output", ICEBERG: "an Iceberg table", HUDI: "a Hudi table"}
_HUDI_DEPTH = 3  # how far up to look for Hudi's log, whose partitions may be plain names such as 2026/03/01
_MAX_FOLDERS_ASKED_SINGLY = 4  # with more folders at one depth, a wildcard first rules out kinds for them all


@dataclass(frozen=True)
class Log:
    """A table or a stream's output whose log says which files count."""

    kind: str
    root: str
    partition: tuple[str, ...] = ()  # the names of the folders from the root down to the location asked about

    def __str__(self) -> str:
        return f"{_NOUNS[self.kind]} at {self.root}"


def has(folder: Location, pattern: str) -> bool:
    """Whether anything matches a pattern below a folder, on any storage."""
    return storage_at(folder).exists(pattern)


def _kind_at(folder: str, kinds: Iterable[str] = _LOG_PATTERNS, between: str = "") -> str | None:
    """The first of these kinds whose log is in the folder, or below it at the pattern `between`."""
    for kind in kinds:
        try:
            if has(folder, between + _LOG_PATTERNS[kind]):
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
        if not plain:
            kinds = list(_LOG_PATTERNS)
        elif below[0] == "data":  # where Iceberg keeps its files
            kinds = [ICEBERG, HUDI]
        else:
            kinds = [HUDI]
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
        kinds = list(_LOG_PATTERNS)
        if len(folders) > _MAX_FOLDERS_ASKED_SINGLY:  # one question for a whole level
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
