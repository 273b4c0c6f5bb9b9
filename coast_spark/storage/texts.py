"""Small text files, on the driver's disk or anywhere Spark can write."""

from __future__ import annotations

import os

from ..runtime.errors import CoastError, EngineError, without_java_trace
from ..runtime.messages import notice
from ..runtime.session import get_session
from . import disk, remote
from .decoding import decode
from .finding import found
from .guard import Kind, check_replaceable
from .places import Location, local_path, spark_location


def _write_checked(location: str, text: str) -> None:
    frame = get_session().createDataFrame([(text,)], "value string")
    remote.overwriting(frame.repartition(1)).option("compression", "none").text(spark_location(location))
    if list(remote.contents(location).values()) != [text.encode() + b"\n"]:
        raise EngineError(f"Spark did not leave at {location} what it was given. Can every executor reach it?")


def write_text(location: Location, text: str, kind: Kind) -> None:
    """Write, or replace an earlier text of the kind. Through Spark the location becomes a folder with one part."""
    check_replaceable(location, kind)
    if path := local_path(location):
        with disk.replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")
        return

    def write(place: str) -> None:
        _write_checked(place, text)

    with without_java_trace():
        remote.replace(location, write, write)


def read_files(location: Location) -> dict[str, bytes]:
    """A file, or every visible file below a folder, by name; nothing if it does not exist."""
    if (path := local_path(location)) is None:
        return {str(name): content for name, content in remote.contents(location).items()}
    try:
        return {str(file): file.read_bytes() for file in disk.visible_files(path)}
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None


def read_text(location: Location, noun: str) -> str | None:
    """The one text at a location, in whatever encoding an editor left it; None if there is none."""
    location = found(location)
    path = local_path(location)
    try:
        count = len(disk.visible_files(path) if path else remote.names(location))
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None
    # Spark writes an empty part beside a full one. Any more are not read: they may be a whole table.
    files = read_files(location) if count <= 2 else None
    if files is None or sum(map(bool, files.values())) > 1:
        raise CoastError(f"{location} is a folder of other files, not {noun}.")
    if not files:
        return None
    notes: list[str] = []
    try:
        text = decode(max(files.values(), key=len), os.fspath(location), None, notes)
    except CoastError:
        raise CoastError(f"{location} is not {noun}: it is not text in UTF-8 or UTF-16.") from None
    if notes:
        notice(f"{location} is not UTF-8, and was read as Windows-1252.")
    return text
