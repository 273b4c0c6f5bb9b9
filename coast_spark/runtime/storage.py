"""Small text files on the driver's disk or, through Spark, anywhere Spark can write."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from .errors import CoastError, EmptyInputError, without_java_trace
from .session import get_session

Location = str | os.PathLike[str]


def local_path(location: Location) -> Path | None:
    """The path on the driver's disk, or None for a location that only Spark can reach."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(unquote(re.sub(r"^file:(//(localhost)?)?", "", text)))
    return None if re.match(r"[A-Za-z][\w+.-]+:/", text) else Path(text).expanduser()


def spark_location(location: Location) -> str:
    """The location as Spark must be told it: a bare path would mean the cluster's default file system."""
    path = local_path(location)
    if path is None or path.parts[:2] == ("/", "Volumes"):
        return os.fspath(location)
    return f"file://{path.absolute()}"


def join(location: Location, *names: str) -> str:
    """A location below another."""
    return "/".join([os.fspath(location).rstrip("/"), *names])


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` only if the writing succeeds."""
    draft = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if path.is_dir() or draft.is_dir():
            _clear_earlier_output(path)
        os.replace(draft, path)
    except OSError as error:
        raise CoastError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        if draft.parent.is_dir():
            remove(draft)


def _clear_earlier_output(path: Path) -> None:
    if path.is_dir() and any(not entry.name.startswith(("part-", "_", ".")) for entry in path.iterdir()):
        raise CoastError(f"{path} is a folder that holds other files, so it was not replaced. Name a new place.")
    remove(path)


def write_text(location: Location, text: str) -> None:
    """Write atomically. Through Spark the location becomes a folder with one part file."""
    if (path := local_path(location)) is None:
        with without_java_trace():
            frame = get_session().createDataFrame([(text,)], "value string")
            frame.repartition(1).write.mode("overwrite").text(os.fspath(location))
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def read_texts(location: Location) -> list[str]:
    """The text of a file, or of every visible file below a folder; nothing if it does not exist."""
    if (path := local_path(location)) is None:
        try:
            with without_java_trace():
                reader = get_session().read.option("recursiveFileLookup", "true")
                return [row.value for row in reader.text(os.fspath(location), wholetext=True).collect() if row.value]
        except EmptyInputError:
            return []
    try:
        return [file.read_text(encoding="utf-8-sig", errors="replace") for file in visible_files(path)]
    except OSError as error:
        raise CoastError(f"Cannot read {path}: {error.strerror}.") from None


def visible_files(path: Path) -> list[Path]:
    """The file itself, or the files below a folder less the hidden ones, markers and Office lock files."""
    if not path.is_dir():
        return [path] if path.exists() else []
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "_", "~$")))
    return [file for entry in entries for file in visible_files(entry)]
