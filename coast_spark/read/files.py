"""Paths to files, their format, and whole files to one Arrow table."""

from __future__ import annotations

import glob
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.options import ReadOptions
from ..runtime.storage import visible_files
from .delimited import read_delimited
from .excel import read_excel
from .memory import check_names
from .preflib import read_preflib
from .records import read_json
from .table import BOOKKEEPING, Table
from .text import decode, unzipped

FORMATS = {
    **dict.fromkeys(["parquet", "pq"], "parquet"),
    **dict.fromkeys(["csv", "tsv", "tab", "txt"], "csv"),
    **dict.fromkeys(["jsonl", "ndjson", "json"], "jsonl"),
    **dict.fromkeys(["xlsx", "xlsm"], "xlsx"),
    **dict.fromkeys(["preflib", "soc", "soi", "toc", "toi"], "preflib"),
}


@dataclass(frozen=True)
class File:
    name: str
    size: int
    content: Callable[[], bytes]
    partition: tuple[tuple[str, str], ...] = ()  # the key=value folders between the input and the file


def format_of(name: str) -> str | None:
    return FORMATS.get(name.lower().removesuffix(".gz").rpartition(".")[2])


def partition_of(name: str, root: str) -> tuple[tuple[str, str], ...]:
    below = name.partition(root.rstrip("/") + "/")[2]
    return tuple((unquote(key), unquote(value)) for key, value in re.findall(r"([^/=]+)=([^/]*)/", below))


def local_files(path: Path) -> list[File]:
    """A file, the files below a folder, or those that match a pattern."""
    matches = [path] if path.exists() else [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
    if not matches:
        raise EmptyInputError(f"{path} does not exist. For a catalog table, write 'table:{path.name}'.")
    if not path.exists():
        matches = [match for match in matches if not match.name.startswith(("_", "~$"))]
    found = dict.fromkeys(file for match in matches for file in visible_files(match))
    return [File(str(file), file.stat().st_size, file.read_bytes, partition_of(str(file), str(path))) for file in found]


def data_files(files: list[File], name: str, given: str | None, notes: list[str]) -> tuple[str, list[File]]:
    """The format, and the files that hold rows."""
    if not any(file.size for file in files):
        raise EmptyInputError(f"{name} has no rows.")
    files = [file for file in files if file.size]
    kinds = {file.name: format_of(file.name) for file in files}
    found = {kind for kind in kinds.values() if kind}
    if given is None and len(found) > 1:
        raise CoastError(f"{name} holds files of the formats {listed(sorted(found))}. Name one with the format option.")
    kind = given or (found.pop() if found else _sniffed(files[0]))
    if kind in kinds.values() and (others := [file for file, its in kinds.items() if its != kind]):
        notes.append(f"Left out of {name}, as not {kind}: {listed(others)}.")
        files = [file for file in files if kinds[file.name] == kind]
    return kind, files


def _sniffed(file: File) -> str:
    if file.size < 2**26:
        start = unzipped(file.content(), file.name)[:200].lstrip()
        for pattern, kind in ((rb"PAR1", "parquet"), (rb"# FILE NAME", "preflib"), (rb"[{\[]", "jsonl")):
            if re.match(pattern, start):
                return kind
    raise CoastError(
        f"The format of {file.name} cannot be told from its name. Give the format option: "
        "csv, jsonl, xlsx, preflib, parquet, or the name of any Spark format."
    )


def _read_parquet(file: File) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        return pq.ParquetFile(pa.BufferReader(unzipped(file.content(), file.name))).read()
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{file.name} cannot be read as Parquet: {error}") from None


def _stacked(tables: Sequence[pa.Table], files: Sequence[File]) -> pa.Table:
    named = [set(table.column_names) - set(BOOKKEEPING.names) for table in tables]
    for columns, file in zip(named, files):
        check_names(sorted(columns))
        if (odd := columns ^ named[0]) and not all(name.startswith("column_") for name in odd):
            raise CoastError(
                f"{files[0].name} and {file.name} have different columns: only one has {listed(sorted(odd))}."
            )
    filled = []
    for table, file in zip(tables, files):
        for key, value in file.partition:
            if key not in table.column_names:
                table = table.append_column(key, pa.repeat(value, len(table)))
        filled.append(table)
    try:
        return pa.concat_tables(filled, promote_options="permissive")
    except pa.ArrowException as error:
        raise CoastError(f"The files beside {files[0].name} disagree on a column's type: {error}") from None


def read_files(files: Sequence[File], kind: str, name: str, options: ReadOptions, notes: list[str]) -> Table:
    """Parse whole files in this process."""

    def text(file: File) -> str:
        return decode(file.content(), file.name, options.encoding, notes)

    try:
        if kind == "jsonl":
            return Table(_json_with_partitions(files, [text(file) for file in files]), name, notes=notes)
        if kind == "preflib":
            read = [read_preflib(text(file), file.name) for file in files]
            items = tuple(dict.fromkeys(item for _, names in read for item in names))
            declared = {"layout": "orders", "column": ("ranking",), "weight": "weight", "items": items}
            return Table(_stacked([table for table, _ in read], files), name, declared, notes)
        readers: dict[str, Callable[[File], pa.Table]] = {
            "parquet": _read_parquet,
            "csv": lambda file: read_delimited(text(file), file.name, options, notes),
            "xlsx": lambda file: read_excel(unzipped(file.content(), file.name), file.name, options, notes),
        }
        return Table(_stacked([readers[kind](file) for file in files], files), name, notes=notes)
    except OSError as error:
        raise CoastError(f"Cannot read {error.filename}: {error.strerror}.") from None


def _json_with_partitions(files: Sequence[File], texts: Sequence[str]) -> pa.Table:
    table = read_json([(file.name, text) for file, text in zip(files, texts)])
    folders = {file.name: dict(file.partition) for file in files}
    for key in dict(files[0].partition).keys() - set(table.column_names):
        values = [folders[file].get(key) for file in table[BOOKKEEPING.names[0]].to_pylist()]
        table = table.append_column(key, pa.array(values, pa.string()))
    return table
