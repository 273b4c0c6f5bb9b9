"""Where an invalid ranking is in the input, as exactly as its source knows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..read.table import FILE, LINE, PlacedBatch
from ..runtime.errors import shown
from .cells import Lists
from .entries import ENTRIES
from .long import USER
from .parse import parse
from .reading import Reading


def _file_and_line(record: Mapping[str, Any]) -> list[str]:
    file, line = record.get(FILE), record.get(LINE)
    unit = "line" if file and not re.search(r"\.(parquet|xls.)$", file) else "row"
    return list(filter(None, [file, line and f"{unit} {line}"]))


def _faulty_entries(users: pa.RecordBatch, causes: list[str], reading: Reading, fitting: bool) -> list[dict[str, Any]]:
    """For each user of a long table, the first row that gives the user's cause when it is read alone.

    Where none does, the fault lies between rows, and the user's first row stands for them.
    """
    entries = Lists.of(users.column(ENTRIES))
    user_of = np.repeat(np.arange(len(users)), entries.lengths)
    columns = {name: users.column(name).take(user_of) for name in users.schema.names if name != ENTRIES}
    columns[ENTRIES] = pa.LargeListArray.from_arrays(np.arange(len(user_of) + 1), entries.inner)
    alone = parse(pa.RecordBatch.from_pydict(columns), reading, None, fitting).problems

    is_innocent = np.ones(len(user_of), bool)
    is_innocent[[entry for entry, cause in alone.items() if cause == causes[user_of[entry]]]] = False
    has_lines = entries.inner.type.get_field_index(LINE) >= 0
    lines = entries.inner.field(LINE).fill_null(0).to_numpy() if has_lines else np.zeros(len(user_of))
    suspects_first = np.lexsort((lines, is_innocent, user_of))
    return entries.inner.take(suspects_first[np.cumsum(entries.lengths) - entries.lengths]).to_pylist()


def places_of(
    placed: PlacedBatch, problems: Mapping[int, str], reading: Reading | None, fitting: bool
) -> dict[int, str]:
    """For each row of the batch that has a problem. Rows of attributes alone have no `reading`."""
    if not problems:
        return {}
    invalid = placed.batch.take(list(problems))
    if reading and reading.layout == "long":
        entries = _faulty_entries(invalid, list(problems.values()), reading, fitting)
        users = invalid.column(USER).to_pylist()
        parts = [[*_file_and_line(entry), f"user {shown(user)}"] for entry, user in zip(entries, users)]
    else:
        known = {name: invalid.column(name).to_pylist() for name in (FILE, LINE) if name in invalid.schema.names}
        parts = [_file_and_line({name: known[name][index] for name in known}) for index in range(len(invalid))]
    return {row: ", ".join(words) or placed.row_name(row) for row, words in zip(problems, parts)}


def examples_of(
    placed: PlacedBatch, problems: Mapping[int, str], reading: Reading | None, fitting: bool, most: int
) -> list[str]:
    """The first few invalid rows, each with its place and its cause."""
    first = {row: problems[row] for row in sorted(problems)[:most]}
    return [f"{place}: {first[row]}" for row, place in places_of(placed, first, reading, fitting).items()]
