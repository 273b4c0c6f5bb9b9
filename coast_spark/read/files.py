"""The format of files, and whole files to one Arrow table."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.options import ReadOptions
from ..storage.decoding import decode, unzipped
from .ballots import looks_like_abif, looks_like_blt, read_abif, read_blt
from .delimited import read_delimited
from .excel import read_excel
from .memory import check_names
from .preflib import read_preflib
from .records import read_json
from .statistical import read_statistical
from .table import BOOKKEEPING, Table

FORMATS = {
    **dict.fromkeys(["parquet", "pq"], "parquet"),
    **dict.fromkeys(["csv", "tsv", "tab", "txt"], "csv"),
    **dict.fromkeys(["jsonl", "ndjson", "json"], "jsonl"),
    **dict.fromkeys(["xlsx", "xlsm"], "xlsx"),
    **dict.fromkeys(["preflib", "soc", "soi", "toc", "toi"], "preflib"),
    **dict.fromkeys(["spss", "sav", "zsav"], "spss"),
    **dict.fromkeys(["stata", "dta"], "stata"),
    "blt": "blt",
    "abif": "abif",
}
SPLITTABLE = ("parquet", "csv", "jsonl")
"""The formats that executors read. The driver reads the others."""
STANDARD_INPUT = "standard input"
_SIGNATURES = {
    rb"PAR1": "parquet",
    rb"\$FL[23]": "spss",
    rb"<stata_dta>": "stata",
    rb"PK\x03\x04": "xlsx",
    rb"# FILE NAME": "preflib",
}
_SNIFFED_BYTES = 2**24
_BALLOT_READERS: dict[str, Callable[[str, str, list[str]], tuple[pa.Table, list[str]]]] = {
    "preflib": lambda text, name, _: read_preflib(text, name),
    "blt": read_blt,
    "abif": read_abif,
}


@dataclass(frozen=True)
class File:
    name: str
    size: int
    content: Callable[[], bytes]
    partition: tuple[tuple[str, str | None], ...] = ()  # the key=value folders between the input and the file


def format_of(name: str) -> str | None:
    return FORMATS.get(name.lower().removesuffix(".gz").rpartition(".")[2])


def data_files(files: list[File], name: str, given: str | None, notes: list[str]) -> tuple[str, list[File]]:
    """The format, and the files that hold rows."""
    if not any(file.size for file in files):
        raise EmptyInputError(f"{name} has no rows.")
    files = [file for file in files if file.size]
    kinds = {file.name: format_of(file.name) for file in files}
    formats = {kind for kind in kinds.values() if kind}
    if given is None and len(formats) > 1:
        raise CoastError(
            f"{name} holds files of the formats {listed(sorted(formats))}. Name one with the format option."
        )
    kind = given or (formats.pop() if formats else _sniffed(files[0]))
    if kind in kinds.values() and (others := [file for file, file_kind in kinds.items() if file_kind != kind]):
        notes.append(f"Left out of {name}, as not {kind}: {listed(others)}.")
        files = [file for file in files if kinds[file.name] == kind]
    is_plain_text = given is None and kind == "csv" and len(files) == 1
    return is_plain_text and _ballots_in(files[0]) or kind, files


def _start_of(file: File, most: int) -> bytes:
    return unzipped(file.content(), file.name, most) if file.size < _SNIFFED_BYTES else b""


def _ballots_in(file: File) -> str | None:
    """Ballot files are often saved as .txt or .csv."""
    content = _start_of(file, _SNIFFED_BYTES)
    if not re.search(rb"(?m)^\W{0,4}\d[\d\0]*[\s\0]*(:|\s[\d\0]+[\s\0]*$)", content[:20_000]):
        return None
    with suppress(CoastError):
        text = decode(content, file.name, None, [])
        return "blt" if looks_like_blt(text) else "abif" if looks_like_abif(text[:50_000]) else None
    return None


def _sniffed(file: File) -> str:
    start = _start_of(file, 200).removeprefix(b"\xef\xbb\xbf").lstrip()
    signed = next((kind for pattern, kind in _SIGNATURES.items() if re.match(pattern, start)), None)
    if kind := signed or _ballots_in(file):
        return kind
    if re.match(rb"[{\[]", start):
        return "jsonl"
    if file.name == STANDARD_INPUT or re.match(rb"[^\n]*::[^\n]*::|\S+\s+Q0\s", start):
        return "csv"
    raise CoastError(
        f"The format of {file.name} cannot be told from its name. Give the format option: "
        "csv, jsonl, xlsx, parquet, preflib, blt, abif, spss, stata, or the name of any Spark format."
    )


def parquet_schema(file: Any) -> pa.Schema:
    """Spark stores instants in an old form, INT96, which Arrow would take for readings of a clock."""
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    return pa.schema(
        [field.with_type(pa.timestamp("us", "UTC")) if field.name in instants else field for field in file.schema_arrow]
    )


def _read_parquet(file: File) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(pa.BufferReader(unzipped(file.content(), file.name)), coerce_int96_timestamp_unit="us")
        table, schema = stored.read(), parquet_schema(stored)
        return table if table.schema.equals(schema) else table.cast(schema)
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{file.name} cannot be read as Parquet: {error}") from None


def _stacked(tables: Sequence[pa.Table], files: Sequence[File], notes: list[str] | None = None) -> pa.Table:
    """Given `notes`, a column may be missing from some files, as Spark allows of Parquet."""
    named = [set(table.column_names) - set(BOOKKEEPING.names) for table in tables]
    for columns, file in zip(named, files):
        check_names(sorted(columns))
        if notes is None and (odd := columns ^ named[0]) and not all(name.startswith("column_") for name in odd):
            raise CoastError(
                f"{files[0].name} and {file.name} have different columns: only one has {listed(sorted(odd))}."
            )
    if notes is not None and (added := set.union(*named) - set.intersection(*named)):
        notes.append(f"Only some files have {listed(sorted(added))}; in the others' rows that is empty.")
    filled = []
    for table, file in zip(tables, files):
        for key, value in file.partition:
            if key not in table.column_names:
                table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(table)))
        filled.append(table)
    try:
        return pa.concat_tables(filled, promote_options="permissive")
    except pa.ArrowException as error:
        raise CoastError(f"The files beside {files[0].name} disagree on a column's type: {error}") from None


def read_files(files: Sequence[File], kind: str, name: str, options: ReadOptions, notes: list[str]) -> Table:
    """Parse whole files in this process."""
    files = [
        replace(file, name=os.fsencode(file.name).decode(errors="replace")) for file in files
    ]  # Arrow's text is UTF-8

    def text(file: File) -> str:
        return decode(file.content(), file.name, options.encoding, notes)

    try:
        if kind == "jsonl":
            return Table(_json_with_partitions(files, [text(file) for file in files]), name, notes=notes)
        if kind in _BALLOT_READERS:
            read = [_BALLOT_READERS[kind](text(file), file.name, notes) for file in files]
            items = tuple(dict.fromkeys(item for _, names in read for item in names)) or None
            declared = {"layout": "orders", "column": ("ranking",), "weight": "weight", "items": items}
            return Table(_stacked([table for table, _ in read], files), name, declared, notes)
        if kind in ("spss", "stata"):
            labelled = [read_statistical(unzipped(file.content(), file.name), kind, file.name, notes) for file in files]
            return Table(_stacked([table for table, _ in labelled], files), name, notes=notes, labels=labelled[0][1])
        readers: dict[str, Callable[[File], pa.Table]] = {
            "parquet": _read_parquet,
            "csv": lambda file: read_delimited(text(file), file.name, options, notes),
            "xlsx": lambda file: read_excel(unzipped(file.content(), file.name), file.name, options, notes),
        }
        tables = [readers[kind](file) for file in files]
        return Table(_stacked(tables, files, notes if kind == "parquet" else None), name, notes=notes)
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None


def _json_with_partitions(files: Sequence[File], texts: Sequence[str]) -> pa.Table:
    table = read_json([(file.name, text) for file, text in zip(files, texts)])
    folders = {file.name: dict(file.partition) for file in files}
    for key in dict.fromkeys(key for file in files for key, _ in file.partition if key not in table.column_names):
        values = [folders[file].get(key) for file in table[BOOKKEEPING.names[0]].to_pylist()]
        table = table.append_column(key, pa.array(values, pa.string()))
    return table
