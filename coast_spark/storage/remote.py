"""Storage that only Spark reaches, through the DataFrame API alone.

That API can list, read and overwrite, but not rename, and an overwrite deletes before it writes. So an output
is replaced in three steps: the new one is written and checked in a hidden draft folder; it is copied over the
old one; the draft is cleared. At every moment one of the two is whole, and `complete_copy` says when it is the draft.
"""

from __future__ import annotations

import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import groupby
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..runtime.errors import CoastError, EmptyInputError, EngineError, spark_call
from ..runtime.session import get_session
from .base import SPARK_NAMES, SUCCESS, Storage, Writer, other_files_error
from .locations import Location, OnCluster, join, like, literal, spark_location, split

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_SUCCESS_OPTION = "mapreduce.fileoutputcommitter.marksuccessfuljobs"  # whether Spark writes the SUCCESS marker
_SCHEME_AND_HOST = r"^[A-Za-z][\w+.-]+:(//[^/]*)?"  # the start of a URI
PIECE_BYTES = 2**23
"""Files travel in rows of about this size, since Spark Connect limits a row to 128 MB."""


def _files(pattern: str, *others: str) -> DataFrame:
    """The visible files at or below some patterns, which must all match.

    Given a single path, Spark looks there for a stream's log, and prints a Java trace if the path is a pattern, is
    missing or is forbidden. So a single path is given twice; Spark lists each file once all the same.
    """
    return get_session().read.load([pattern, *(others or [pattern])], "binaryFile", recursiveFileLookup=True)


def matches(folder: Location, pattern: str = "") -> bool:
    """Whether anything, hidden or not, is at a location or matches a pattern below it."""
    # Spark warns when all the paths that it is given are hidden, so the marker goes with its folder.
    visible = [literal(folder)] if pattern == SUCCESS else []
    try:
        with spark_call():
            _ = _files(join(literal(folder), pattern) if pattern else literal(folder), *visible).schema
    except EmptyInputError:
        return False
    return True


def matches_if_allowed(folder: Location, pattern: str) -> bool:
    """Whether anything matches, at a location that the user did not name and may have no rights on.

    Each store words its refusal in its own way, so any failure counts as no match. If the storage is down, the read
    or write itself says so.
    """
    try:
        return matches(folder, pattern)
    except (CoastError, EngineError):
        return False


def names(location: Location) -> list[OnCluster]:
    """The visible files at or below a location."""
    try:
        with spark_call():
            files = _files(literal(location)).inputFiles()
    except EmptyInputError:
        return []
    return sorted(OnCluster(unquote(name)) for name in files)


def in_pieces(files: DataFrame) -> DataFrame:
    """The rows of Spark's binaryFile format as `path`, `number` and `piece`. A file's pieces stay in order."""
    numbers = f"sequence(0, int((length - 1) div {PIECE_BYTES}))"
    pieces = f"transform({numbers}, number -> substring(content, number * {PIECE_BYTES} + 1, {PIECE_BYTES}))"
    return files.selectExpr("path", f"posexplode({pieces}) AS (number, piece)")


def joined(pieces: Iterable[tuple[str, int, bytes]]) -> Iterator[tuple[str, bytes]]:
    """Each file's name and content, from the rows of `in_pieces`."""
    for name, rows in groupby(pieces, key=lambda row: row[0]):
        yield name, b"".join(piece for _, _, piece in rows)


def _contents(*locations: Location) -> dict[OnCluster, bytes]:
    """Each visible file that is not empty, at or below some locations."""
    try:
        with spark_call():
            rows = in_pieces(_files(*map(literal, locations))).collect()
    except EmptyInputError:
        return {}
    return {OnCluster(name): content for name, content in joined(sorted((row[0], row[1], row[2]) for row in rows))}


def _has_other_names(folder: Location, starts: Iterable[str]) -> bool:
    """Whether a folder has an entry whose name starts in none of these ways.

    Spark lists no hidden names, but it says whether a pattern matches. Such a name follows one of `starts` for a
    while, and then leaves it.
    """
    following: dict[str, set[str]] = {}
    for start in starts:
        for index, letter in enumerate(start):
            following.setdefault(start[:index], set()).add(letter)
    leaving = [f"{stem}[^{''.join(sorted(letters))}]*" for stem, letters in following.items()]
    return matches(folder, "{" + ",".join([*leaving, *filter(None, following)]) + "}")


def overwriting(frame: DataFrame) -> Any:
    """A writer that replaces a folder and marks the end of its work, whatever the session's settings."""
    return frame.write.mode("overwrite").options(partitionOverwriteMode="static", **{_SUCCESS_OPTION: "true"})


def clear(location: Location) -> None:
    """Delete all that is below a location. An empty folder stays, since only writing can delete."""
    nothing = get_session().range(0).selectExpr("id", "id AS part")
    overwriting(nothing).option(_SUCCESS_OPTION, "false").partitionBy("part").parquet(spark_location(location))


def _drafts(location: Location) -> str | None:
    """The hidden folder beside an output that holds its drafts. A root has none."""
    above, name = split(location)
    return above and join(above, f".{name}.coast-draft")


def _rows_ending_in(text: str, ending: str) -> Iterator[str]:
    """Cut a text at some of the places that have its last character, which is left out of each row."""
    start = 0
    while start < len(text):
        end = text.index(ending, min(start + PIECE_BYTES, len(text) - 1))
        yield text[start:end]
        start = end + 1


def _write_checked(location: str, text: str) -> None:
    """Write a text as one part, and read it back.

    Spark puts a separator after every row. With the text's last character for it, the rows add up to the text.
    """
    text = text.rstrip("\n")  # a JSON document has no other line end, but many closing braces
    ending = text[-1]
    rows = get_session().createDataFrame(list(enumerate(_rows_ending_in(text, ending))), "number int, value string")
    writer = overwriting(rows.repartition(1).sortWithinPartitions("number").select("value"))
    writer.options(compression="none", lineSep=ending, maxRecordsPerFile="0").text(spark_location(location))
    if list(_contents(location).values()) != [text.encode()]:
        raise EngineError(f"Spark did not leave at {location} what it was given. Can every executor reach it?")


def _sizes(pattern: Location) -> dict[str, int]:
    """The bytes of each visible file that is not empty, at or below a location that may have wildcards."""
    rows = _files(spark_location(pattern)).select("path", "length").collect()
    return {OnCluster(row.path): row.length for row in sorted(rows)}


def _root_error(location: Location) -> CoastError:
    return CoastError(f"{location} is the root of its storage. Name a place below it.")


class SparkStorage(Storage):
    """A location that only Spark reaches, such as a URI."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.local_path = None

    def parent(self) -> Storage:
        return SparkStorage(split(self.location)[0] or self.location)

    def child(self, *names: str) -> Storage:
        return SparkStorage(join(self.location, *names))

    def resolved(self) -> str:
        return os.fspath(self.location)

    def exists(self, pattern: str = "") -> bool:
        return matches(self.location, pattern)

    def is_file(self) -> bool:
        files = names(self.location)
        is_only_file = len(files) == 1 and files[0].endswith("/" + split(self.location)[1])
        return is_only_file and not matches_if_allowed(self.location, "*")

    def files(self) -> list[str]:
        return list(names(self.location))

    def sizes(self) -> dict[str, int]:
        return _sizes(self.location)

    def child_names(self) -> list[str]:
        folder = split(self.location)[1]
        return list(dict.fromkeys(file.rpartition(f"/{folder}/")[2].partition("/")[0] for file in self.files()))

    def relative_name(self, file: str) -> str:
        # Spark gives a file's name in full, where the user's may lack the host or the home folder.
        folders = re.sub(rf"{_SCHEME_AND_HOST}|^\.(/|$)", "", os.fspath(self.location)).strip("/")
        in_full = re.sub(_SCHEME_AND_HOST, "", file)
        return in_full.partition(f"/{folders}/")[2] if folders else in_full.lstrip("/")

    def committed_names(self) -> set[str]:
        # Spark will not show the log, but lists the folder by it when it is given just that path.
        files = get_session().read.load(spark_location(self.location), "binaryFile").inputFiles()
        return {split(unquote(file))[1] for file in files}

    def contents(self, children: Sequence[str] = ()) -> dict[str, bytes]:
        locations: list[Location] = [join(self.location, child) for child in children] or [self.location]
        return {str(name): content for name, content in _contents(*locations).items()}

    def reader(self, file: str) -> Callable[[], bytes]:
        return cache(lambda: b"".join(_contents(file).values()))  # each read would cost a job

    def complete_copy(self) -> str | None:
        drafts = _drafts(self.location)
        if not drafts or matches_if_allowed(self.location, SUCCESS) or self.is_file():
            return None  # it is complete, so nothing outside it is looked at
        if not matches_if_allowed(drafts, "*"):
            return None
        folders = sorted({name.rsplit("/", 2)[1] for name in _sizes(join(literal(drafts), "*"))}, reverse=True)
        return next((join(drafts, folder) for folder in folders if matches(join(drafts, folder), SUCCESS)), None)

    def files_to_replace(self) -> list[str]:
        above, name = split(self.location)
        if above is None:
            raise _root_error(self.location)
        if not self.exists():
            return []
        files = self.files()
        in_subfolders = any(file.split("/")[-2] != name for file in files) and not self.is_file()
        if in_subfolders or _has_other_names(self.location, SPARK_NAMES):
            raise other_files_error(self.location)
        return files

    def replace(self, write: Writer, write_backup: Writer | None = None) -> None:
        drafts = _drafts(self.location)
        if drafts is None:
            raise _root_error(self.location)
        if self.exists():
            write_draft = write_backup or write
            write_draft(join(drafts, f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"))
        write(like(self.location, spark_location(self.location)))
        if matches_if_allowed(drafts, "*"):
            clear(drafts)

    def write_text(self, text: str) -> None:
        with spark_call():
            self.replace(lambda target: _write_checked(target, text))

    def remove(self, ignore_errors: bool = False) -> None:
        clear(self.location)

    def make_folder(self) -> None:
        """Spark makes folders as it writes."""

    def is_shared(self, spark: SparkSession) -> bool:
        return True

    def lock(self, waiting_message: str) -> AbstractContextManager[object]:
        return nullcontext()

    def link(self, name: str, target: str) -> None:
        """Spark makes no links."""

    def remove_abandoned_drafts(self) -> None:
        """Spark does not list hidden folders. The next write of an output clears its drafts."""
