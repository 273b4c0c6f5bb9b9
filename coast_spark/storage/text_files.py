"""Text files, on the driver's disk or anywhere Spark can write: decoding them, finding them, and writing small ones."""

from __future__ import annotations

import codecs
import glob
import gzip
import io
import os
import re
import zlib

from ..runtime.errors import CoastError, EngineError
from ..runtime.messages import notice
from ..runtime.session import active_session, is_managed
from . import remote, storage_at
from .base import Storage
from .guard import OutputKind, check_replaceable
from .locations import Location, OnCluster, before_wildcards

# UTF-32 comes first, since its little-endian byte-order mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
GZIP_MAGIC = b"\x1f\x8b"  # the first bytes of a gzip file
# Western text has an accent here and there. Other scripts have runs of high bytes, and a file that
# also has UTF-8 sequences was pieced together from two encodings.
_NOT_WESTERN = rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|[A-Za-z][\x80-\x89\x8b\x9b][a-z]"


# Decoding: compression, byte-order marks and code pages


def unzipped(content: bytes, name: str, most: int | None = None) -> bytes:
    """The content with any gzip compression undone, or its first `most` bytes."""
    if not content.startswith(GZIP_MAGIC):
        return content[:most]
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(content)).read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise CoastError(f"{name} is a damaged gzip file: {error}.") from None


def find_encoding(content: bytes, name: str, given: str | None, notes: list[str]) -> str:
    """The encoding that the bytes prove, or Windows-1252, with a note, for what reads as Western text."""
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(byte_order_mark):
            return encoding
    if given:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise CoastError(f"encoding={given!r} is not known. Examples: 'utf-8', 'cp1252', 'shift_jis'.") from None
    start = content[:4096]
    if start.count(0) > len(start) // 8:  # UTF-16 has a NUL beside each ASCII character
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if re.search(_NOT_WESTERN, content):
        raise CoastError(
            f"{name}, line {line}: the text is not UTF-8, and its code page cannot be told from the bytes. "
            "Give the encoding option (such as cp1251, cp1250 or shift_jis), or save the file as UTF-8."
        )
    word = re.search(rb"\w*[\x80-\xff][\w\x80-\xff]*", content)
    example = word[0].decode("cp1252") if word else ""
    notes.append(
        f"{name} is not UTF-8 and was read as Windows-1252. If {example!r} looks wrong, give the encoding option."
    )
    return "cp1252"


def decode(content: bytes, name: str, given: str | None, notes: list[str]) -> str:
    """The text of a whole file, with every line ending a line feed."""
    content = unzipped(content, name)
    encoding = find_encoding(content, name, given, notes)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise CoastError(
            f"{name}, line {line}: the bytes are not {encoding}. Give the right encoding option."
        ) from None
    text = re.sub(r"\r+\n?", "\n", text.rstrip("\x1a\0")).replace("\ufeff", "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise CoastError(
            f"{name}, line {line}: there is a NUL byte. If this is not a text file, give the format option."
        )
    return text


# Finding what to read, where that is not just what the name says


def _on_default_file_system(text: str) -> bool:
    """Whether a bare path or pattern is on the cluster's default file system. No Spark is started to find out."""
    if text.startswith(("file:", "~")) or not (active_session() or is_managed()):
        return False
    folder = before_wildcards(OnCluster(text))
    try:
        return remote.matches(folder, "" if folder == text else text.removeprefix(folder))
    except (CoastError, EngineError):  # a path that Hadoop cannot parse is just not there
        return False


def _is_missing_on_disk(storage: Storage) -> bool:
    """Whether the location is a path or a pattern of the driver's disk, and nothing is there."""
    if not storage.is_local or storage.exists():
        return False
    return not next(glob.iglob(str(storage.local_path), recursive=True), None)


def found(location: Location, may_use_spark: bool = True) -> str:
    """Where to read a location from.

    That is the location itself; or the complete copy that an interrupted write left; or, for a bare path that the
    driver does not have, the same path on the cluster's default file system.
    """
    text, storage = os.fspath(location), storage_at(location)
    if copy := storage.complete_copy():
        notice(f"The writing of {text} has not finished, so the last whole copy is read, from {copy}.")
        return copy
    if _is_missing_on_disk(storage) and may_use_spark and _on_default_file_system(text):
        notice(f"{text} is not on the driver's disk, so it is read from the cluster's file system.")
        return OnCluster(text)
    return text


# Reading and writing small files


def write_text(location: Location, text: str, kind: OutputKind) -> None:
    """Write, or replace an earlier text of the kind. Through Spark the location becomes a folder with one part."""
    check_replaceable(location, kind)
    storage_at(location).write_text(text)


def read_text(location: Location, noun: str) -> str | None:
    """The one text at a location, in whatever encoding an editor left it; None if there is none."""
    location = found(location)
    storage = storage_at(location)
    try:
        count = len(storage.files())
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None
    # Spark writes an empty part beside a full one. Any more are not read: they may be a whole table.
    files = storage.contents() if count <= 2 else None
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
