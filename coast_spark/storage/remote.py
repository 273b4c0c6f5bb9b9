"""Storage that only Spark reaches, through the DataFrame API alone.

That API can list, read and overwrite, but not rename, and an overwrite deletes before it writes. So an output
is replaced in three steps: the new one is written and checked in a hidden draft folder; it is copied over the
old one; the draft is cleared. At every moment one of the two is whole, and `stand_in` says when it is the draft.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..runtime.errors import CoastError, EmptyInputError, EngineError, spark_call
from ..runtime.session import get_session
from .base import SPARK_NAMES, other_files_error
from .locations import Location, OnCluster, join, like, literal, spark_location, split

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

SUCCESS = "_SUCCESS"
_SUCCESS_OPTION = "mapreduce.fileoutputcommitter.marksuccessfuljobs"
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
    """As `matches`, for a location that the user did not name and may have no rights on. Each store words its refusal
    in its own way, so any failure counts as no match. If the storage is down, the read or write itself says so."""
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


def names_by_log(folder: Location) -> list[str]:
    """The files that a stream has committed to its folder. Spark follows the log when it is given just that path."""
    return list(map(unquote, get_session().read.load(spark_location(folder), "binaryFile").inputFiles()))


def is_file(location: Location) -> bool:
    files = names(location)
    return len(files) == 1 and files[0].endswith("/" + split(location)[1]) and not matches_if_allowed(location, "*")


def sizes(pattern: Location) -> dict[str, int]:
    """The bytes of each visible file that is not empty, at or below a location that may have wildcards."""
    rows = _files(spark_location(pattern)).select("path", "length").collect()
    return {OnCluster(row.path): row.length for row in sorted(rows)}


def in_pieces(files: DataFrame) -> DataFrame:
    """The rows of Spark's binaryFile format as `path`, `number` and `piece`. A file's pieces stay in order."""
    numbers = f"sequence(0, int((length - 1) div {PIECE_BYTES}))"
    pieces = f"transform({numbers}, number -> substring(content, number * {PIECE_BYTES} + 1, {PIECE_BYTES}))"
    return files.selectExpr("path", f"posexplode({pieces}) AS (number, piece)")


def joined(pieces: Iterable[tuple[str, int, bytes]]) -> Iterator[tuple[str, bytes]]:
    """Each file's name and content, from the rows of `in_pieces`."""
    for name, rows in groupby(pieces, key=lambda row: row[0]):
        yield name, b"".join(piece for _, _, piece in rows)


def contents(location: Location) -> dict[OnCluster, bytes]:
    """Each visible file that is not empty, at or below a location."""
    try:
        with spark_call():
            rows = in_pieces(_files(literal(location))).collect()
    except EmptyInputError:
        return {}
    return {OnCluster(name): content for name, content in joined(sorted((row[0], row[1], row[2]) for row in rows))}


def has_other_names(folder: Location, starts: Iterable[str]) -> bool:
    """Whether a folder has an entry whose name starts in none of these ways. Spark lists no hidden names, but
    it says whether a pattern matches: such a name follows one of `starts` for a while, and then leaves it."""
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
    above, name = split(location)
    return above and join(above, f".{name}.coast-draft")


def stand_in(location: Location) -> str | None:
    """The whole draft of an output, if its copy into place is going on or was cut short."""
    drafts = _drafts(location)
    if not drafts or matches_if_allowed(location, SUCCESS) or is_file(location):
        return None  # it is whole, so nothing outside it is looked at
    if not matches_if_allowed(drafts, "*"):
        return None
    folders = sorted({name.rsplit("/", 2)[1] for name in sizes(join(literal(drafts), "*"))}, reverse=True)
    return next((join(drafts, folder) for folder in folders if matches(join(drafts, folder), SUCCESS)), None)


def replace(location: Location, write: Callable[[str], None], write_draft: Callable[[str], None]) -> None:
    """`write_draft` is called first if there is something to lose. Both check what they wrote."""
    drafts = _drafts(location)
    if drafts is None:
        raise CoastError(f"{location} is the root of its storage. Name a place below it.")
    if matches(location):
        write_draft(join(drafts, f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"))
    write(like(location, spark_location(location)))
    if matches_if_allowed(drafts, "*"):
        clear(drafts)


def files_to_replace(location: Location) -> list[str]:
    above, name = split(location)
    if above is None:
        raise CoastError(f"{location} is the root of its storage. Name a place below it.")
    if not matches(location):
        return []
    files = names(location)
    in_subfolders = any(file.split("/")[-2] != name for file in files) and not is_file(location)
    if in_subfolders or has_other_names(location, SPARK_NAMES):
        raise other_files_error(location)
    return list(files)


def _rows_ending_in(text: str, ending: str) -> Iterator[str]:
    """Cut a text at some of the places that have its last character, which is left out of each row."""
    start = 0
    while start < len(text):
        end = text.index(ending, min(start + PIECE_BYTES, len(text) - 1))
        yield text[start:end]
        start = end + 1


def write_checked(location: str, text: str) -> None:
    """Spark puts a separator after every row. With the text's last character for it, the rows add up to the text."""
    text = text.rstrip("\n")  # a JSON document has no other line end, but many closing braces
    ending = text[-1]
    rows = get_session().createDataFrame(list(enumerate(_rows_ending_in(text, ending))), "number int, value string")
    writer = overwriting(rows.repartition(1).sortWithinPartitions("number").select("value"))
    writer.options(compression="none", lineSep=ending, maxRecordsPerFile="0").text(spark_location(location))
    if list(contents(location).values()) != [text.encode()]:
        raise EngineError(f"Spark did not leave at {location} what it was given. Can every executor reach it?")
