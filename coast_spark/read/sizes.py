"""Whether files can be read in this process. Their size alone does not say: a megabyte may unpack to a gigabyte."""

from __future__ import annotations

import gzip
import io
import math
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from ..runtime.errors import CoastError
from ..storage.places import local_path
from .files import SPLITTABLE, STANDARD_INPUT, File

LOCAL_BYTES = 64 * 2**20
"""With engine='auto', local files up to this size are done in process, sooner than a JVM would start."""
_USUAL_RATIO = 5  # of gzip
# About the least memory that parsing takes, for each byte and for each line of text; and for each value of Parquet.
_COSTS = {"csv": (5, 150), "jsonl": (5, 450), **dict.fromkeys(["preflib", "blt", "abif"], (5, 300))}
_VALUE_COST = 4
_CHUNK = 2**22


def memory_room() -> float:
    """The bytes that this process may take, under the machine's memory, a container's and `ulimit -v`."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError, OSError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(most - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize())
    return min(limits)


def _opened(file: File) -> IO[bytes]:
    path = file.name != STANDARD_INPUT and local_path(file.name)
    return path.open("rb") if path else io.BytesIO(file.content())


def _text_need(stream: IO[bytes], kind: str, enough: float) -> float:
    zipped = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    text, need = gzip.GzipFile(fileobj=stream) if zipped else stream, 0.0
    per_byte, per_line = _COSTS[kind]
    while need <= enough and (chunk := text.read(_CHUNK)):
        need += per_byte * len(chunk) + per_line * max(chunk.count(b"\n"), chunk.count(b"\r"))
    return need


def _parquet_need(stream: IO[bytes]) -> float:
    import pyarrow.parquet as pq

    footer = pq.read_metadata(stream)
    groups = map(footer.row_group, range(footer.num_row_groups))
    return _VALUE_COST * sum(group.column(index).num_values for group in groups for index in range(group.num_columns))


def _need_exceeds(files: Sequence[File], kind: str, room: float) -> bool:
    if kind != "parquet" and kind not in _COSTS:  # a workbook's reader keeps its own bounds
        return False
    for file in files:
        # A damaged file is for its reader to explain.
        with suppress(OSError, EOFError, zlib.error, pa.ArrowException), _opened(file) as stream:
            room -= _parquet_need(stream) if kind == "parquet" else _text_need(stream, kind, room)
        if room < 0:
            return True
    return False


def unzipped_size(files: Sequence[File]) -> int:
    """A guess from the names and sizes, which opens nothing."""
    return sum(file.size * (_USUAL_RATIO if file.name.endswith(".gz") else 1) for file in files)


def fits_easily(files: Sequence[File], kind: str) -> bool:
    return not _need_exceeds(files, kind, memory_room() / 2)


def check_fits(files: Sequence[File], kind: str, name: str) -> None:
    if _need_exceeds(files, kind, room := memory_room()):
        way_out = "Use engine='spark', or split it" if kind in SPLITTABLE else "Split it"
        raise CoastError(
            f"{name} has too many rows to read in the {room / 2**30:.1f} GB that this process has. "
            f"{way_out}, or give equal rankings as one row with a weight."
        )
