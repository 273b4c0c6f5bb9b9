"""Invalid rows: where they are, the error that lists them, and the table that quarantines them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.ids import ids_of
from ..formats.table import FILE, LINE, TEXT, LocatedBatch, Table
from ..runtime.errors import InvalidRowsError, counted, shown
from .cells import Lists
from .entries import ENTRIES
from .inventory import EXAMPLES
from .long_tables import texts_by_row
from .new_columns import NewColumns
from .parse import parse
from .spec import InputSpec

# The columns that are added to invalid rows.
LOCATION = "invalid_place"
REASON = "invalid_reason"
WHOLE_LINE = "invalid_text"
MEND_OR_SKIP = "Mend them, or set them aside with on_invalid='skip' (--on-invalid skip)."


# Locating an invalid ranking, as exactly as its source allows


def _file_and_line(record: Mapping[str, Any]) -> list[str]:
    file, line = record.get(FILE), record.get(LINE)
    unit = "line" if file and not re.search(r"\.(parquet|xls.)$", file) else "row"
    return list(filter(None, [file, line and f"{unit} {line}"]))


def _faulty_entries(users: pa.RecordBatch, causes: list[str], spec: InputSpec, fitting: bool) -> list[dict[str, Any]]:
    """For each user of a long table, the first row that gives the user's cause when it is read alone.

    Where none does, the fault lies between rows, and the user's first row stands for them.
    """
    entries = Lists.of(users.column(ENTRIES))
    user_of = np.repeat(np.arange(len(users)), entries.lengths)
    columns = {name: users.column(name).take(user_of) for name in users.schema.names if name != ENTRIES}
    columns[ENTRIES] = pa.LargeListArray.from_arrays(np.arange(len(user_of) + 1), entries.inner)
    alone = parse(pa.RecordBatch.from_pydict(columns), spec, None, fitting).problems

    is_innocent = np.ones(len(user_of), bool)
    is_innocent[[entry for entry, cause in alone.items() if cause == causes[user_of[entry]]]] = False
    has_lines = entries.inner.type.get_field_index(LINE) >= 0
    lines = entries.inner.field(LINE).fill_null(0).to_numpy() if has_lines else np.zeros(len(user_of))
    suspects_first = np.lexsort((lines, is_innocent, user_of))
    return entries.inner.take(suspects_first[np.cumsum(entries.lengths) - entries.lengths]).to_pylist()


def locations_of(
    located: LocatedBatch, problems: Mapping[int, str], spec: InputSpec | None, fitting: bool
) -> dict[int, str]:
    """The location of each row of the batch that has a problem. Rows of attributes alone have no `spec`."""
    if not problems:
        return {}
    invalid = located.batch.take(list(problems))
    if spec and spec.is_long:
        entries = _faulty_entries(invalid, list(problems.values()), spec, fitting)
        users = map(", ".join, zip(*(ids_of(invalid.column(name)).to_pylist() for name in spec.key_columns)))
        parts = [[*_file_and_line(entry), f"user {shown(user)}"] for entry, user in zip(entries, users)]
    else:
        known = {name: invalid.column(name).to_pylist() for name in (FILE, LINE) if name in invalid.schema.names}
        parts = [_file_and_line({name: known[name][index] for name in known}) for index in range(len(invalid))]
    return {row: ", ".join(words) or located.row_name(row) for row, words in zip(problems, parts)}


def examples_of(
    located: LocatedBatch, problems: Mapping[int, str], spec: InputSpec | None, fitting: bool, most: int
) -> list[str]:
    """The first few invalid rows, each with its location and its cause."""
    first = {row: problems[row] for row in sorted(problems)[:most]}
    return [f"{location}: {first[row]}" for row, location in locations_of(located, first, spec, fitting).items()]


# Errors and the quarantine


def invalid_rows_error(
    name: str, count: int, total: int | None, examples: Sequence[str], advice: str = MEND_OR_SKIP
) -> InvalidRowsError:
    amount = (
        f"{counted(count, 'invalid row')} among {total:,}" if total else f"at least {counted(count, 'invalid row')}"
    )
    error = InvalidRowsError("\n".join([f"{name} has {amount}:", *(f"  {example}" for example in examples), advice]))
    error.examples = examples
    return error


def invalid_batch_error(
    name: str, located: LocatedBatch, problems: Mapping[int, str], spec: InputSpec | None = None
) -> InvalidRowsError:
    examples = examples_of(located, problems, spec, False, EXAMPLES)
    error = invalid_rows_error(name, len(problems), None, examples)
    error.causes = [problems[row] for row in sorted(problems)[:EXAMPLES]]
    return error


def set_aside(table: Table, spec: InputSpec, wanted: pa.Array | None, fitting: bool, by: Sequence[str] = ()) -> Table:
    """The invalid rows as they came, with their location and the reason. A malformed line also has its whole text."""

    def compute(located: LocatedBatch) -> list[pa.Array]:
        problems = parse(located.batch, spec, wanted, fitting).problems
        locations = locations_of(located, problems, spec, fitting)
        return [texts_by_row(locations, len(located.batch)), texts_by_row(problems, len(located.batch))]

    taken = set(map(str.lower, table.all_columns))
    location, reason = (f"coast_{name}" if name in taken else name for name in (LOCATION, REASON))
    added = pa.schema([(location, pa.string()), (reason, pa.string())])
    invalid = NewColumns(spec, added, compute, by).on_rows(table).where_not_null(reason)
    return with_whole_lines(invalid) if TEXT in table.all_columns else invalid


def with_whole_lines(table: Table) -> Table:
    """The table with the text of each malformed line in a column that is written out, under a free name."""
    name = WHOLE_LINE
    while name in map(str.lower, table.all_columns):
        name = "coast_" + name
    return table.with_column(name, copy_of=TEXT)
