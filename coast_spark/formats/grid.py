"""Rows of text cells, from a CSV file or a sheet: their header, and the table of what follows it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import shown
from ..runtime.options import ReadOptions
from .table import BOOKKEEPING, ProblemKind, malformed_texts

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")  # with a decimal point or comma
_TOTAL = r"^((grand )?totals?|sum|summe|gesamt|average|mean):?$"  # the first cell of a row of totals
SNIFFED_ROWS = 500  # how many rows are looked at to find the header


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and where its rows start."""

    names: tuple[str, ...]
    body: int  # index of the first row of data
    present: bool  # False if the file has no header, and the names are made up

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*((name, pa.string()) for name in self.names), *BOOKKEEPING])


HeaderFinder = Callable[[Sequence[Sequence[str]], str, ReadOptions, list[str]], Header]
"""From a file's rows, its name, the options and the notes to add to, gives its header."""


def told_apart(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with its column's number after each repeat.

    Forms repeat a title such as 'Why?'. That matters only among the ranking's own columns.
    """
    seen: Counter[str] = Counter()
    apart: list[str] = []
    for name in names:
        seen[name] += 1
        apart.append(name if seen[name] == 1 else f"{name} (column {len(apart) + 1})")
    return tuple(apart)


def as_written(name: str) -> str:
    """A column's name without the number that `told_apart` may have added."""
    return re.sub(r" \(column \d+\)$", "", name)


def filled_cells(row: Sequence[str]) -> list[str]:
    """The cells of a row that are not blank, trimmed."""
    return [cell.strip() for cell in row if cell.strip()]


def _matches(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern, ignore_case=True).fill_null(False).to_numpy(zero_copy_only=False)


def grid_table(
    cells: pa.ListArray, header: Header, files: pa.Array, lines: pa.Array, text_of_row: Callable[[int], str]
) -> pa.Table:
    """A table of text columns. Empty rows and repeats of the header hold no ranking and are left out."""
    offsets = cells.offsets.to_numpy()
    starts, widths = offsets[:-1], np.diff(offsets)
    width = len(header.names)
    trimmed = pc.utf8_trim_whitespace(cells.values)
    filled = np.concatenate([[0], np.cumsum(pc.binary_length(trimmed).to_numpy() > 0)])
    keep = filled[offsets[1:]] > filled[starts]

    def column(values: pa.Array, index: int) -> pa.Array:
        return values.take(pa.array(starts + index, mask=widths <= index))

    if header.present:
        repeats: Array = keep.copy()
        for position, name in enumerate(header.names):
            if repeats.any() and not name.startswith("unnamed_"):
                repeats &= (
                    pc.equal(column(trimmed, position), as_written(name))
                    .fill_null(False)
                    .to_numpy(zero_copy_only=False)
                )
        keep &= ~repeats
    too_long = filled[offsets[1:]] > filled[starts + np.minimum(widths, width)]
    problems: list[str | None] = [None] * len(cells)
    kinds = np.zeros(len(cells), np.int8)
    too_short = (widths < width) & header.present
    for row in np.flatnonzero(keep & (too_long | too_short)):
        quoted = shown(cells[row].as_py())
        if too_long[row]:
            problems[row] = f"it has {widths[row]} fields where the table has {width}: {quoted}"
        else:
            problems[row] = f"it has only {widths[row]} fields where the header has {width}: {quoted}"
            kinds[row] = ProblemKind.SHORT_ROW
    if len(totals := np.flatnonzero(_matches(column(trimmed, 0), _TOTAL))) == 1:
        others = filled_cells(cells[totals[0]].as_py()[1:])
        if others and all(map(NUMBER.fullmatch, others)):
            problems[totals[0]] = f"it looks like a row of totals: {shown(cells[totals[0]].as_py())}"
            kinds[totals[0]] = ProblemKind.TOTALS_ROW
    arrays = [column(cells.values, index) for index in range(width)]
    causes = pa.array(problems, pa.string())
    bookkeeping = [files, lines, causes, malformed_texts(causes, text_of_row), pa.array(kinds, mask=kinds == 0)]
    table = pa.Table.from_arrays([*arrays, *bookkeeping], schema=header.schema)
    return table if keep.all() else table.filter(pa.array(keep))


def rows_table(
    rows: Sequence[Sequence[str]], lines: Sequence[int], header: Header, name: str, text_of_row: Callable[[int], str]
) -> pa.Table:
    """The table of a whole file, from all its rows."""
    cells = pa.array(rows[header.body :], pa.list_(pa.string()))
    numbers = pa.array(lines[header.body :], pa.int64())
    return grid_table(cells, header, pa.repeat(name, len(cells)), numbers, lambda row: text_of_row(header.body + row))
