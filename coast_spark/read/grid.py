"""Rows of text cells, from a CSV file or a sheet: find the header, and make a table of what follows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, shown
from .table import BOOKKEEPING

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_TOTAL = r"^((grand )?totals?|sum|summe|gesamt|average|mean):?$"
_PLACEHOLDERS = {"", "na", "n/a", "nan", "null", "-"}
SNIFFED_ROWS = 500
SHORT = "it has only "
"""Starts the problem of a row that ends early, which is no problem where the columns are first choice, second..."""


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    body: int  # index of the first row of data
    present: bool

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*((name, pa.string()) for name in self.names), *BOOKKEEPING])


def told_apart(names: Sequence[str]) -> tuple[str, ...]:
    """Forms repeat a title such as 'Why?'. That matters only among the ranking's own columns."""
    seen, apart = Counter[str](), list[str]()
    for name in names:
        seen[name] += 1
        apart.append(name if seen[name] == 1 else f"{name} (column {len(apart) + 1})")
    return tuple(apart)


def as_written(name: str) -> str:
    return re.sub(r" \(column \d+\)$", "", name)


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _tokens(row: Sequence[str]) -> set[str]:
    return {part.strip().casefold() for cell in row for part in re.split(r"[>,;|]", cell)} - _PLACEHOLDERS


def _is_title(rows: Sequence[Sequence[str]], index: int) -> bool:
    """A comment, or a line that is much narrower than the table and shares no word with it."""
    cells, later = _filled(rows[index]), [row for row in rows[index + 1 :] if _filled(row)]
    if not cells or rows[index][0].startswith("# "):
        return True
    widest = max((len(_filled(row)) for row in later[:10]), default=0)
    if widest == 1:  # one column: a title is set off from it by an empty row
        stands_apart = not _filled(rows[index + 1]) and len(later) > 1
        return stands_apart and not _tokens(cells) & _tokens(sum(map(list, later), []))
    if len(cells) > 2 or len(cells) >= widest - (len(cells) == 2) or all(map(_NUMBER.fullmatch, cells)):
        return False
    return not any(_tokens(cells[:1]) & _tokens(row) for row in later)


def _is_named_by_a_column(row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the row's words come back only in one column, such as 'winner', whose cells name the others."""
    names = [cell.strip().casefold() for cell in row]
    columns = [[other[index].strip().casefold() for other in body if index < len(other)] for index in range(len(row))]
    naming = [index for index, cells in enumerate(columns) if not set(filter(None, names)).isdisjoint(cells)]
    if len(naming) != 1 or names[naming[0]] in columns[naming[0]] or len(body) < 3:
        return False
    return sum(cell in names for cell in columns[naming[0]]) * 3 >= len(body)


def _words_are_names(words: list[str], row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the words of a first row name the columns, and are not items that come up again below."""
    seen = set().union(*map(_tokens, body))
    if list(row) in map(list, body) and any(map(_NUMBER.fullmatch, seen)):  # files joined with their headers
        seen = set().union(*(_tokens(other) for other in body if list(other) != list(row)))
    id_shapes = {re.sub(r"\d+", "0", other[0].strip()) for other in body if other}
    is_only_an_id = words == [row[0].strip()] and len(_filled(row)) > 1 and re.sub(r"\d+", "0", words[0]) in id_shapes
    repeated = sum(bool(_tokens([word]) & seen) for word in words)
    return not is_only_an_id and (repeated * 2 < len(words) or _is_named_by_a_column(row, body))


def _is_header(row: Sequence[str], body: Sequence[Sequence[str]], name: str) -> bool:
    cells = _filled(row)
    if not body:
        return not all(map(_NUMBER.fullmatch, cells)) and not any(">" in cell for cell in cells)
    if words := [cell for cell in cells if not _NUMBER.fullmatch(cell) and cell.casefold() not in _PLACEHOLDERS]:
        return _words_are_names(words, row, body)

    # Only rising whole numbers, such as item ids, could be names.
    if not all(cell.isdecimal() for cell in cells) or len(cells) < max(2, len(row) - 1):
        return False
    numbers = [int(cell) for cell in cells]
    if numbers != sorted(set(numbers)):
        return False
    seen = set().union(*map(_tokens, body))
    if sum(cell in seen for cell in cells) * 2 < len(cells) and len(body) > 2:
        return True
    raise CoastError(
        f"{name} starts with {shown(','.join(row))}, which could name the columns or be the first ranking. "
        "Say which with header=True or header=False (--header or --no-header)."
    )


def find_header(rows: Sequence[Sequence[str]], name: str, given: bool | None, notes: list[str]) -> Header:
    """Skip a title, and name the columns."""
    sniffed = rows[:SNIFFED_ROWS]
    first = next((index for index in range(len(sniffed)) if not _is_title(sniffed, index)), None)
    if first is None:
        raise EmptyInputError(f"{name} has no rows.")
    if titles := [_filled(row)[0] for row in sniffed[:first] if _filled(row)]:
        notes.append(f"{name}: took the text above the table, from {shown(titles[0])}, for a title.")
    body = [row for row in sniffed[first + 1 :] if _filled(row)]
    if not (_is_header(rows[first], body, name) if given is None else given):
        filled = (index for row in rows[first:] for index, cell in enumerate(row) if cell.strip())
        width = max(filled, default=0) + 1
        return Header(tuple(f"column_{index + 1}" for index in range(width)), first, False)
    cells = [cell.strip() for cell in rows[first]]
    while not cells[-1] and not any(_filled(row[len(cells) - 1 :]) for row in body):
        cells.pop()
    return Header(told_apart([cell or f"unnamed_{index + 1}" for index, cell in enumerate(cells)]), first + 1, True)


def _matches(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern, ignore_case=True).fill_null(False).to_numpy(zero_copy_only=False)


def grid_table(cells: pa.ListArray, header: Header, files: pa.Array, lines: pa.Array) -> pa.Table:
    """A table of text columns. Empty rows and repeats of the header hold no ranking and are left out."""
    offsets = cells.offsets.to_numpy()
    starts, widths, width = offsets[:-1], np.diff(offsets), len(header.names)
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
    for row in np.flatnonzero(keep & (too_long | (widths < width) & header.present)):
        if too_long[row]:
            problems[row] = f"it has {widths[row]} fields where the table has {width}: {shown(cells[row].as_py())}"
        else:
            problems[row] = f"{SHORT}{widths[row]} fields where the header has {width}: {shown(cells[row].as_py())}"
    if len(totals := np.flatnonzero(_matches(column(trimmed, 0), _TOTAL))) == 1:
        others = _filled(cells[totals[0]].as_py()[1:])
        if others and all(map(_NUMBER.fullmatch, others)):
            problems[totals[0]] = f"it looks like a row of totals: {shown(cells[totals[0]].as_py())}"
    arrays = [column(cells.values, index) for index in range(width)]
    table = pa.Table.from_arrays([*arrays, files, lines, pa.array(problems, pa.string())], schema=header.schema)
    return table if keep.all() else table.filter(pa.array(keep))


def rows_table(rows: Sequence[Sequence[str]], lines: Sequence[int], header: Header, name: str) -> pa.Table:
    """The table of a whole file, from all its rows."""
    cells = pa.array(rows[header.body :], pa.list_(pa.string()))
    return grid_table(cells, header, pa.repeat(name, len(cells)), pa.array(lines[header.body :], pa.int64()))
