"""What the readers of all formats share: a `File`, several files as one table, and the memory that reading takes."""

from __future__ import annotations

import gzip
import io
import math
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ..data.ids import written_ids
from ..data.values import is_number, is_text
from ..runtime.errors import CoastError, listed
from ..storage import storage_at
from ..storage.text_files import GZIP_MAGIC, decode, unzipped
from .table import BOOKKEEPING, ArrowTable

STANDARD_INPUT = "standard input"  # the file name of rows that come from a pipe or a stream
LOCAL_BYTES = 64 * 2**20
"""With engine='auto', local files up to this size are done in process, sooner than a JVM would start."""
PREVIEW_BYTES = 2**21  # how much of a large text file a preview reads
CHUNK_BYTES = 2**22  # how much is read at once to estimate memory
_USUAL_GZIP_RATIO = 5  # how many times larger a gzip file is taken to be when it is unpacked
_TEXT_BYTE_COST = 5  # about the least memory that parsing takes for each byte of text

MemoryEstimate = Callable[[IO[bytes], float], float]
"""Gives the bytes that reading an open file takes. It may stop counting past its second argument."""


@dataclass(frozen=True)
class File:
    """An input file, whose content is read only when it is asked for."""

    name: str
    size: int
    content: Callable[[], bytes]
    partition: tuple[tuple[str, str | None], ...] = ()  # the key=value folders between the input and the file

    @property
    def local_path(self) -> Path | None:
        """The file on the driver's disk, for a reader that seeks in it or needs only its start."""
        return storage_at(self.name).local_path

    def unzipped(self) -> bytes:
        return unzipped(self.content(), self.name)

    def text(self, encoding: str | None, notes: list[str]) -> str:
        return decode(self.content(), self.name, encoding, notes)


def types_disagree(files: Sequence[File], error: pa.ArrowException) -> CoastError:
    return CoastError(
        f"{files[0].name} and the files read with it disagree on a column's type: {error}. "
        "Write it as text in all of them."
    )


def lacking_columns(columns: Mapping[str, Collection[str]], notes: list[str]) -> dict[str, frozenset[str]]:
    """The columns that each file lacks, for `Table.lacking`. Of files that lack the same ones, only the first."""
    every = set[str]().union(*columns.values()) - set(BOOKKEEPING.names)
    firsts = {frozenset(every.difference(its)): name for name, its in reversed(list(columns.items()))}
    lacking = {name: absent for absent, name in firsts.items() if absent}
    # A file with no header has as many columns as its longest row.
    if named := sorted(name for name in set[str]().union(*lacking.values()) if not re.fullmatch(r"column_\d+", name)):
        notes.append(f"Only some files have {listed(named)}; in the others' rows that is empty.")
    return lacking


def mixed_columns(schemas: Sequence[pa.Schema]) -> set[str]:
    """The columns that only text can hold: text, decimals or short floats in one file, and other numbers in another.

    Widened, a float32 would no longer show that it has lost an id's digits.
    """
    families = defaultdict(set)
    for column in (column for schema in schemas for column in schema if not pa.types.is_null(column.type)):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if is_text(kind) or is_number(kind):
            is_short_float = pa.types.is_floating(kind) and kind.bit_width < 64
            families[column.name].add((is_text(kind), pa.types.is_decimal(kind), is_short_float))
    return {name for name, its in families.items() if len(its) > 1}


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """One table, in which each column has a type that holds all its values."""
    as_text = mixed_columns([table.schema for table in tables])
    alike = []
    for table in tables:
        for name in as_text.intersection(table.column_names):
            table = table.set_column(table.column_names.index(name), name, written_ids(table[name]))
        alike.append(table)
    return pa.concat_tables(alike, promote_options="permissive")


def stacked(tables: Sequence[pa.Table], files: Sequence[File], notes: list[str]) -> ArrowTable:
    """The rows of all the files, with the columns of their folders."""
    filled = []
    for table, file in zip(tables, files):
        for key, value in file.partition:
            if key not in table.column_names:
                table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(table)))
        filled.append(table)
    lacking = lacking_columns({file.name: table.column_names for table, file in zip(filled, files)}, notes)
    try:
        return ArrowTable(concatenated(filled), lacking=lacking)
    except pa.ArrowException as error:
        raise types_disagree(files, error) from None


# Memory. A file's size alone does not say whether it fits: a megabyte may unpack to a gigabyte.


def unzipped_size(files: Sequence[File]) -> int:
    """A guess at the files' unpacked bytes, from their names and sizes. It opens nothing."""
    return sum(file.size * (_USUAL_GZIP_RATIO if file.name.endswith(".gz") else 1) for file in files)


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
    path = None if file.name == STANDARD_INPUT else file.local_path
    return path.open("rb") if path else io.BytesIO(file.content())


def _unzipped(stream: IO[bytes]) -> Any:
    is_zipped = stream.read(2) == GZIP_MAGIC
    stream.seek(0)
    return gzip.GzipFile(fileobj=stream) if is_zipped else stream


def text_memory(line_cost: int) -> MemoryEstimate:
    """The memory estimate of a format whose parser takes `line_cost` bytes a line, beside those for the text."""

    def estimate(stream: IO[bytes], enough: float) -> float:
        need = 0.0
        while need <= enough and (chunk := stream.read(CHUNK_BYTES)):
            need += _TEXT_BYTE_COST * len(chunk) + line_cost * max(chunk.count(b"\n"), chunk.count(b"\r"))
        return need

    return estimate


def need_exceeds(files: Sequence[File], estimate: MemoryEstimate, room: float) -> bool:
    """Whether, by this estimate, reading all the files takes more than `room` bytes."""
    need = 0.0
    for file in files:
        # A damaged file is for its reader to explain.
        with suppress(OSError, EOFError, zlib.error, pa.ArrowException), _opened(file) as raw:
            need += estimate(_unzipped(raw), room - need)
        if need > room:
            return True
    return False
