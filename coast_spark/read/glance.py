"""The first rows of large files, in a moment and where possible without Spark."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa

from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..runtime.session import get_session
from ..storage.places import literal, local_path
from .files import SPLITTABLE, File, read_files
from .sizes import unzipped_size
from .table import Table

_BYTES, _ROWS = 2**21, 20_000


def _start_of_text(file: File) -> bytes:
    if (path := local_path(file.name)) is None:
        frame = get_session().read.text(literal(file.name)).selectExpr("CAST(value AS BINARY)").limit(2000)
        return b"\n".join(bytes(row[0]) for row in frame.collect())
    with (gzip.open if file.name.endswith(".gz") else open)(path, "rb") as stream:
        start = stream.read(_BYTES)
        if not stream.read(1):
            return start
    lines = start.split(b"\n")[:-1]
    quotes = sum(line.count(b'"') for line in lines)
    while lines and quotes % 2:  # the last row is cut inside a field with line breaks
        quotes -= lines.pop().count(b'"')
    whole = b"\n".join(lines)
    return whole[: len(whole) // 2 * 2] if b"\0" in whole else whole  # UTF-16 has two bytes to a character


def _start_of_parquet(file: File) -> bytes:
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_batches([next(pq.ParquetFile(file.name).iter_batches(_ROWS))]), sink)
    return sink.getvalue().to_pybytes()


def first_rows(files: Sequence[File], kind: str, name: str, options: ReadOptions, notes: list[str]) -> Table | None:
    """None where the whole input is as quick to open, or its start does not stand on its own."""
    first = files[0]
    is_small = unzipped_size(files) <= _BYTES and not first.name.endswith(".gz")
    if is_small or kind not in SPLITTABLE or kind == "parquet" and not local_path(first.name):
        return None
    with suppress(CoastError, OSError, EOFError, StopIteration, zlib.error, pa.ArrowException):
        start = _start_of_parquet(first) if kind == "parquet" else _start_of_text(first)
        return read_files([File(first.name, len(start), lambda: start, first.partition)], kind, name, options, notes)
    return None
