"""The file formats, and which of them some files are in.

A new format is a module with a `Reader`, and an entry in `FORMATS`. Any other name is taken for one of Spark's formats.
"""

from __future__ import annotations

import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.options import ReadOptions
from ..storage.text_files import unzipped
from .ballots import holds_ballots, looks_like_abif, looks_like_blt, parse_abif, parse_blt, parse_preflib, read_ballots
from .delimited import read_csv
from .excel import read_excel
from .files import STANDARD_INPUT, File, MemoryEstimate, memory_room, need_exceeds, text_memory
from .grid import HeaderFinder
from .json_records import read_json
from .parquet import parquet_memory, parquet_on_spark, read_parquet, start_of_parquet
from .spark_text import start_of_text, text_on_spark
from .statistical import read_spss, read_stata
from .table import ArrowTable, SparkTable

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SNIFFED_BYTES = 2**24  # a file of this size or more is not opened to tell its format
_OTHER_WORKBOOKS = ("xls", "xlsb", "ods", "numbers")  # suffixes of spreadsheets that cannot be read
_ARCHIVES = ("zip", "7z", "rar", "tar", "tgz", "bz2", "xz", "zst")  # suffixes of files to unpack first

Reader = Callable[[Sequence[File], ReadOptions, list[str], HeaderFinder], ArrowTable]
"""Reads whole files in this process, and adds to the notes. Only formats of text cells call the header finder."""
SparkReader = Callable[["SparkSession", Sequence[File], str, ReadOptions, list[str], HeaderFinder], SparkTable]
"""Reads files on Spark. It takes what a `Reader` takes, with the session and the location that the user named."""


@dataclass(frozen=True)
class FileFormat:
    """A format that can be read: how to recognise its files, and its readers."""

    name: str
    aliases: tuple[str, ...]  # its other suffixes, which the format option takes too
    read: Reader
    # To tell it by its content. The tests are tried in this order, each for all the formats.
    signature: bytes | None = None  # a pattern that only its files start with
    recognise: Callable[[bytes], bool] | None = None  # also overrules a name such as .txt or .csv
    likely_start: bytes | None = None
    # For large files.
    memory: tuple[MemoryEstimate, ...] = ()  # upper bounds, each closer and slower than the last
    start: Callable[[File], bytes | None] | None = None  # the first rows as a file of their own, for a preview
    read_on_spark: SparkReader | None = None  # without one, the driver reads it and sends the rows
    has_lines: bool = False  # which only the driver can number, so it reads small files even on Spark

    def exceeds(self, files: Sequence[File], room: float) -> bool:
        """Whether reading the files in process takes more bytes than this."""
        return bool(self.memory) and all(need_exceeds(files, estimate, room) for estimate in self.memory)


FORMATS = [
    FileFormat(
        "csv",
        ("tsv", "tab", "txt"),
        read_csv,
        likely_start=rb"(?![{\[])([^\n]*::[^\n]*::|\S+\s+Q0\s)",  # MovieLens ratings, or a TREC run
        memory=(text_memory(150),),
        start=start_of_text,
        read_on_spark=partial(text_on_spark, "csv"),
        has_lines=True,
    ),
    FileFormat(
        "jsonl",
        ("ndjson", "json"),
        read_json,
        likely_start=rb"[{\[]",
        memory=(text_memory(450),),
        start=start_of_text,
        read_on_spark=partial(text_on_spark, "jsonl"),
        has_lines=True,
    ),
    FileFormat("xlsx", ("xlsm",), read_excel, signature=rb"PK\x03\x04"),  # its reader keeps its own bounds on memory
    FileFormat(
        "parquet",
        ("pq",),
        read_parquet,
        signature=rb"PAR1",
        memory=(partial(parquet_memory, exact=False), partial(parquet_memory, exact=True)),
        start=start_of_parquet,
        read_on_spark=parquet_on_spark,
    ),
    FileFormat(
        "preflib",
        ("soc", "soi", "toc", "toi"),
        partial(read_ballots, parse_preflib),
        signature=rb"# FILE NAME",
        memory=(text_memory(300),),
    ),
    FileFormat(
        "blt",
        (),
        partial(read_ballots, parse_blt),
        recognise=partial(holds_ballots, looks_like_blt),
        memory=(text_memory(300),),
    ),
    FileFormat(
        "abif",
        (),
        partial(read_ballots, parse_abif),
        recognise=partial(holds_ballots, looks_like_abif),
        memory=(text_memory(300),),
    ),
    FileFormat("spss", ("sav", "zsav"), read_spss, signature=rb"\$FL[23]"),
    FileFormat("stata", ("dta",), read_stata, signature=rb"<stata_dta>"),
]


def format_named(name: str | None) -> FileFormat | None:
    """The format of this name or alias, if it is one of `FORMATS`."""
    return next((each for each in FORMATS if name and name.lower() in (each.name, *each.aliases)), None)


def _suffix(path: str) -> str:
    return path.lower().removesuffix(".gz").rpartition(".")[2]


def format_of(path: str) -> FileFormat | None:
    """The format that a path's suffix names, if any."""
    return format_named(_suffix(path))


def data_files(
    files: list[File], name: str, given: FileFormat | None, notes: list[str]
) -> tuple[FileFormat, list[File]]:
    """The format of some files, and those of them that hold rows in it."""
    files = [file for file in files if file.size]
    if not files:
        raise EmptyInputError(f"{name} has no rows.")
    by_suffix = {file.name: format_of(file.name) for file in files}
    found = {each.name: each for each in by_suffix.values() if each}
    if given is None and len(found) > 1:
        raise CoastError(f"{name} holds files of the formats {listed(sorted(found))}. Name one with the format option.")
    chosen = given or next(iter(found.values()), None) or _sniffed(files[0])
    if chosen.name in found and (others := [file for file, its in by_suffix.items() if its is not chosen]):
        notes.append(f"Left out of {name}, as not {chosen.name}: {listed(others)}.")
        files = [file for file in files if by_suffix[file.name] is chosen]
    is_plain_text = given is None and chosen.name == "csv" and len(files) == 1
    if is_plain_text:
        chosen = _recognised(files[0]) or chosen
    return chosen, files


def _start_of(file: File, most: int) -> bytes:
    return unzipped(file.content(), file.name, most) if file.size < _SNIFFED_BYTES else b""


def _recognised(file: File) -> FileFormat | None:
    """The format whose own test recognises the file's content, if any."""
    content = _start_of(file, _SNIFFED_BYTES)
    return next((each for each in FORMATS if each.recognise and each.recognise(content)), None)


def _check_is_no_container(file: File, start: bytes) -> None:
    """Refuse an archive or a workbook of another kind. An xlsx file passes, whatever it is named."""
    suffix = _suffix(file.name)
    members: list[str] = []
    if start.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile):
            members = zipfile.ZipFile(io.BytesIO(file.unzipped())).namelist()
    if "xl/workbook.xml" in members:
        return
    if suffix in _OTHER_WORKBOOKS:
        raise CoastError(
            f"{file.name} is named as a .{suffix} workbook, which cannot be read. Save it as .xlsx or CSV. "
            "If it is really text, as some exports are, give format='csv' (--format csv)."
        )
    if suffix in _ARCHIVES or members:
        files = [name for name in members if not name.endswith("/") and not name.startswith("__MACOSX")]
        contents = f" of {listed(files, 4)}" if files else ""
        raise CoastError(
            f"{file.name} is an archive{contents}. Unpack it, and give the file or the folder. "
            "Only gzip is read as it is."
        )


def _sniffed(file: File) -> FileFormat:
    """The format of a file whose name does not say, from its content."""
    start = _start_of(file, 200).removeprefix(b"\xef\xbb\xbf").lstrip()
    _check_is_no_container(file, start)
    signed = next((each for each in FORMATS if each.signature and re.match(each.signature, start)), None)
    likely = next((each for each in FORMATS if each.likely_start and re.match(each.likely_start, start)), None)
    default = format_named("csv") if file.name == STANDARD_INPUT else None
    if found := signed or _recognised(file) or likely or default:
        return found
    raise CoastError(
        f"The format of {file.name} cannot be told from its name. Give the format option: "
        f"{', '.join(each.name for each in FORMATS)}, or the name of any Spark format."
    )


def read_files(
    files: Sequence[File],
    file_format: FileFormat,
    name: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> ArrowTable:
    """Parse whole files in this process."""
    # A file's name goes into its rows, and Arrow's text is UTF-8.
    files = [replace(file, name=os.fsencode(file.name).decode(errors="replace")) for file in files]
    try:
        return replace(file_format.read(files, options, notes, find_header), name=name, notes=notes)
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None


def fits_easily(files: Sequence[File], file_format: FileFormat) -> bool:
    """Whether reading the files takes at most half of this process's memory."""
    return not file_format.exceeds(files, memory_room() / 2)


def check_fits(files: Sequence[File], file_format: FileFormat, name: str) -> None:
    """Refuse files that would not fit in this process's memory."""
    if file_format.exceeds(files, room := memory_room()):
        way_out = "Use engine='spark', or split it" if file_format.read_on_spark else "Split it"
        raise CoastError(
            f"{name} has too many rows to read in the {room / 2**30:.1f} GB that this process has. "
            f"{way_out}, or give equal rankings as one row with a weight."
        )
