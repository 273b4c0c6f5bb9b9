"""CSV and TSV."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from .ballots import looks_like_blt_in_cells
from .files import File, stacked
from .grid import SNIFFED_ROWS, Header, HeaderFinder, grid_table, rows_table
from .table import ArrowTable

_DELIMITERS = "\t;,|"  # those that are tried, in the order that breaks a tie
_DOUBLE_COLONS = re.compile(r"[^,;\t|]*::.*::")  # a line of MovieLens ratings
_TREC_RUN = re.compile(r"\s*\S+ +Q?0 +\S+ +\d+ +\S+ +\S*[^\d\s]")  # query, Q0, document, rank, score and tag
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[^\S\n]*\n', re.IGNORECASE)  # a first line that names the delimiter
_END_MARKER = "\x1e"  # a line that is added after a text, to show whether a quote was left open
_WHOLE_LINE = "\x1f"  # a delimiter that no line holds
_PLACEHOLDER = "\x1d"  # replaces a delimiter of several characters, since `csv` takes only one


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":  # any run of spaces and tabs
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    elif len(delimiter) > 1:
        text, delimiter = text.replace(delimiter, _PLACEHOLDER), _PLACEHOLDER
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _is_spaced_table(lines: list[str]) -> bool:
    """Whether spaces separate columns, and not a list of names or ids.

    Such a table is words over as many numbers, lines that each end in a number, or triples.
    """
    rows = [line.split() for line in lines[:-1] or lines]
    ends_in_number = [bool(re.fullmatch(r"-?[\d.]+", row[-1])) for row in rows[1:]]
    has_words = any(re.search(r"[^\W\d]", word) for row in rows for word in row)
    is_even = len({len(row) for row in rows}) == 1 and len(rows[0]) > 2 and not any(">" in line for line in lines)
    return is_even and len(rows) > 2 and all(ends_in_number) and (has_words or _has_roles(rows))


def _has_roles(rows: list[list[str]]) -> bool:
    """Whether the columns are a user, an item and a value, and not lists in which any id may stand anywhere.

    The user comes in runs, or the values come again and are unlike the others.
    """
    first, second, third = (Counter(row[index] for row in rows) for index in range(3))
    are_pairs_new = len({tuple(row[:2]) for row in rows}) > 0.9 * len(rows)
    is_scale = len(third) * 2 <= len(rows)
    in_runs = sum(row[0] == following[0] for row, following in zip(rows, rows[1:])) * 2 >= len(rows)
    are_apart = len(third.keys() & (first.keys() | second.keys())) * 2 <= len(third)
    has_values = (is_scale and are_apart) or (in_runs and (are_apart or (is_scale and len(second) > 2 * len(third))))
    return len(rows[0]) <= 4 and are_pairs_new and has_values


def find_delimiter(text: str, options: ReadOptions) -> str:
    """The delimiter that gives the first rows most evenly the same number of fields."""
    if options.delimiter:
        delimiter = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}.get(options.delimiter, options.delimiter)
        if re.search(r'["\n\r]', delimiter):
            raise CoastError(f"delimiter cannot hold a quote or a line break, as {options.delimiter!r} does.")
        return delimiter
    if hint := _EXCEL_HINT.match(text):
        return hint[1]
    start = text[:100_000]
    lines = [line for line in start.split("\n", 100)[:100] if line.strip()]
    whole_lines = lines[:-1] or lines  # the last may have been cut
    if lines and all(map(_DOUBLE_COLONS.match, whole_lines)):
        return "::"
    if lines and all(map(_TREC_RUN.match, whole_lines)):
        return " "

    def evenness(delimiter: str) -> tuple[float, int]:
        widths = [len(row) for row in islice(_reader(start, delimiter), 100) if "".join(row).strip()]
        common, count = max(Counter(widths).items(), key=lambda seen: seen[::-1], default=(1, 0))
        split = sum(width > 1 for width in widths)
        if split * 3 < len(widths):
            return 0.0, 0
        even = count / len(widths) if common > 1 else 0.01
        # Commas inside fields (decimals, lists) can be even in every row but the header.
        header_bonus = 0.5 if common in widths[:1] else 0.0
        return round(even, 1) + header_bonus, -_DELIMITERS.index(delimiter)

    best = max(_DELIMITERS, key=evenness)
    if evenness(best)[0] == 0:
        has_columns = options.user or options.layout in ("long", "events")
        if has_columns or _is_spaced_table(lines):
            return " "
        return "," if '"' in start else _WHOLE_LINE
    # One named column whose lists were saved without quotes.
    if re.fullmatch(r"(?i)\s*(rank(ing)?s?|orders?|ballots?|preferences?)\s*", lines[0]):
        return _WHOLE_LINE
    return best


def split_rows(text: str, delimiter: str, name: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """The rows of a text, and the line each starts on."""
    reader = _reader(f"{text}\n{_END_MARKER}", delimiter)
    rows = []
    lines = [1]
    try:
        for row in islice(reader, most):
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error as error:
        raise CoastError(f"{name}, line {lines[-1]}: {error}. Is a closing quote missing?") from None
    # The marker after the text is a row of its own unless an open quote swallowed it.
    if rows[-1] == [_END_MARKER]:
        rows.pop()
    elif most is None:
        raise CoastError(f"{name}, line {lines[-2]}: a quote is opened and never closed.")
    if rows and _EXCEL_HINT.match(text):
        rows[0] = []
    return rows, lines[: len(rows)]


def split_lines(lines: pa.Array, delimiter: str) -> pa.ListArray:
    """The fields of lines that are each one row."""
    if not pc.any(pc.match_substring(lines, '"')).as_py():
        if delimiter == " ":
            return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        return pc.split_pattern(lines, delimiter)
    return pa.array([next(_reader(line, delimiter), []) for line in lines.to_pylist()], pa.list_(pa.string()))


def sniff(
    text: str, name: str, options: ReadOptions, notes: list[str], find_header: HeaderFinder
) -> tuple[str, Header]:
    """The delimiter and header, from the start of a file."""
    if options.format is None and looks_like_blt_in_cells(text):
        raise CoastError(
            f"{name} looks like a BLT file that was saved as CSV: two sizes, ballots that each start with a count, "
            "and the candidates' names. Give format='blt' (--format blt)."
        )
    delimiter = find_delimiter(text, options)
    rows, _ = split_rows(text[:4_000_000], delimiter, name, SNIFFED_ROWS)
    return delimiter, find_header(rows, name, options, notes)


def read_delimited(text: str, name: str, options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> pa.Table:
    """A whole file as text columns, so that ids keep their zeros and numbers their spelling."""
    delimiter, header = sniff(text, name, options, notes, find_header)
    if header.present and '"' not in text:
        lines = pc.split_pattern(pa.array([text]), "\n").values[header.body :]
        numbers = pa.array(np.arange(len(lines)) + header.body + 1, pa.int64())
        return grid_table(
            split_lines(lines, delimiter), header, pa.repeat(name, len(lines)), numbers, lambda row: lines[row].as_py()
        )
    rows, starts = split_rows(text, delimiter, name)
    if not header.present:
        header = find_header(rows, name, replace(options, header=False), [])  # a later row may be the widest
    all_lines = cache(lambda: text.split("\n"))

    def text_of_row(row: int) -> str:
        end = starts[row + 1] - 1 if row + 1 < len(starts) else None
        return "\n".join(all_lines()[starts[row] - 1 : end])

    return rows_table(rows, starts, header, name, text_of_row)


def read_csv(files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> ArrowTable:
    tables = [
        read_delimited(file.text(options.encoding, notes), file.name, options, notes, find_header) for file in files
    ]
    return stacked(tables, files, notes)
