"""Bytes to text: the one place that knows of compression, byte-order marks and code pages."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib

from ..runtime.errors import CoastError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def unzipped(content: bytes, name: str, most: int | None = None) -> bytes:
    """The bytes, or the first `most` of them."""
    if not content.startswith(b"\x1f\x8b"):
        return content[:most]
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(content)).read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise CoastError(f"{name} is a damaged gzip file: {error}.") from None


def find_encoding(content: bytes, name: str, given: str | None, notes: list[str]) -> str:
    """The encoding that the bytes prove, or Windows-1252, with a note, for what reads as Western text."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if given:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise CoastError(f"encoding={given!r} is not known. Examples: 'utf-8', 'cp1252', 'shift_jis'.") from None
    start = content[:4096]
    if start.count(0) > len(start) // 8:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    # Western text has an accent here and there. Other scripts have runs of high bytes, and a file that
    # also has UTF-8 sequences was pieced together from two encodings.
    if re.search(
        rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|[A-Za-z][\x80-\x89\x8b\x9b][a-z]", content
    ):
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
