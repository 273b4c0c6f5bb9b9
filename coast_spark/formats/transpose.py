"""A table with a row for each item and a column for each ranker, turned to have a row for each ranker."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.options import MAX_ITEMS, ReadOptions
from .json_records import column_of
from .table import FILE, LINE, PROBLEM, PROBLEM_KIND, ProblemKind, SparkTable, Table

RANKER = "ranker"  # the column of a transposed table that has the names of the old columns
# The name of a column that sums up or describes the items, and so is no ranker's.
_SUMMARY = re.compile(
    r"(?i)(grand |overall |final |total |mean |average |jury |televot\w+ )?"
    r"(totals?|sum|average|avg|mean|median|overall|final|rank(ing)?|place|pos(ition)?|score|points|result|id|no\.?|#|draw|"
    r"(running )?order|year|unnamed[_:] ?\d+)( (score|points|rank))?"
)
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?(st|nd|rd|th)?")  # or a place, such as 1st
Cells = list[str]


def _cells(column: pa.ChunkedArray) -> Cells:
    return [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]


def _is_numeric(cells: Cells) -> bool:
    filled = list(filter(None, cells))
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) * 2 > len(filled)


def _sum_among(columns: dict[str, Cells]) -> list[str]:
    """The columns that are the sum or the mean of all the others, whatever they are called."""
    values = np.array(
        [[float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else 0.0 for cell in cells] for cells in columns.values()]
    )
    if len(values) < 4 or values.shape[1] < 3:
        return []
    rest = values.sum(axis=0) - values
    is_sum, is_mean = (np.isclose(values, rest / count, atol=0.006).all(axis=1) for count in (1, len(values) - 1))
    has_fractions = (values % 1).any(axis=1)
    return [name for name, is_total in zip(columns, is_sum | (is_mean & has_fractions)) if is_total]


def _as_orders(columns: dict[str, Cells]) -> dict[str, Cells]:
    """The columns of names that share them with another: each lists its ranker's items, best first."""
    uses = Counter(cell for cells in columns.values() for cell in set(cells) - {""})
    return {
        name: cells
        for name, cells in columns.items()
        if sum(uses[cell] > 1 for cell in cells) * 2 >= sum(map(bool, cells)) > 0
    }


def _rankers_among(columns: dict[str, Cells], item_column: str) -> list[str]:
    """The columns that are rankers'. One number is enough: any words beside it are for the parser to explain."""
    has_a_number = re.compile(r"[-+]?\d[^:/-]*$").match
    numeric = {name: cells for name, cells in columns.items() if name != item_column and any(map(has_a_number, cells))}
    summaries = {name for name in numeric if _SUMMARY.fullmatch(name.strip())} | set(_sum_among(numeric))
    return [name for name in numeric if name not in summaries]


def _item_column(columns: dict[str, list[str]], worded: dict[str, list[str]]) -> str:
    """The first column of different words, or of any words, or of ids. Empty if there is none."""
    distinct = [name for name, cells in worded.items() if len(set(cells)) == len(cells)]
    first = next(iter(columns))
    has_ids = _SUMMARY.fullmatch(first) or re.search(r"(?i)item|id\b", first)
    return next(iter(distinct or worded), first if has_ids else "")


def _by_ranker(items: list[str], rankers: list[str], columns: dict[str, list[str]], notes: list[str]) -> pa.Table:
    """A map from item to number for each ranker, in a column whose name says what the rankers' names do."""
    totals = [item for item in items if re.fullmatch(r"(?i)(grand )?(totals?|sum|average|mean):?", item)]
    notes += [f"Left out the row {item!r}, as a total." for item in totals]
    maps = [[(item, cell) for item, cell in zip(items, columns[ranker]) if item not in totals] for ranker in rankers]
    words = [word for word in ("rank", "score") if all(word in ranker.lower() for ranker in rankers)]
    title = words[0] + "s" if words else "ranking"
    return pa.table({RANKER: rankers, title: pa.array(maps, pa.map_(pa.string(), pa.string()))})


def _collection(kind: pa.DataType) -> str | None:
    """What a cell of this type holds: a 'map' from items to numbers, a 'list' of items, or neither."""
    if pa.types.is_map(kind):
        return "map" if pa.types.is_integer(kind.item_type) or pa.types.is_floating(kind.item_type) else None
    if pa.types.is_struct(kind):
        return "map"
    return "list" if pa.types.is_list(kind) or pa.types.is_large_list(kind) else None


def has_a_cell_for_each_ranker(rows: pa.Table) -> bool:
    """Whether the table is a JSON object {query: {document: score}} or {user: [items]}, read as one row."""
    cells = [column for column in rows.columns if len(rows) == 1 and column[0].as_py()]
    if {_collection(column.type) for column in cells} == {"list"}:  # names beside numbers are the columns of a table
        return len({pa.types.is_string(column.type.value_type) for column in cells}) == 1
    return {_collection(column.type) for column in cells} == {"map"}


def is_object_of_rankings(table: Table) -> bool:
    """Whether the table is {query: {document: score}}, where the queries share some documents, but not all.

    With the same keys in each it may be a frame that pandas wrote column by column, and the user is asked.
    """
    n_rows = table.rows if isinstance(table, SparkTable) else table.count()
    if n_rows != 1 or len(table.columns) < 2 or not all(map(pa.types.is_map, map(table.column_type, table.columns))):
        return False
    rows = table.head(1).select(table.columns)
    uses = Counter(key for column in rows.columns for key, _ in column[0].as_py() or ())
    return has_a_cell_for_each_ranker(rows) and max(uses.values()) > 1 and min(uses.values()) < rows.num_columns


def _cell_by_cell(rows: pa.Table) -> pa.Table:
    """A row for each cell of a table's only row."""
    cells = [column[0].as_py() for column in rows.columns]
    are_maps = any(_collection(column.type) == "map" for column, cell in zip(rows.columns, cells) if cell)
    rankings = [dict(cell or ()) if are_maps else list(cell or ()) for cell in cells]
    return pa.table({RANKER: rows.column_names, "ranking": column_of(rankings)})


def turned(rows: pa.Table, name: str, options: ReadOptions, notes: list[str]) -> pa.Table:
    """A row for each ranker. The option `column` may name the items' column, and after it the rankers'."""
    if has_a_cell_for_each_ranker(rankers_only := rows.select(list(options.column or rows.column_names))):
        return _cell_by_cell(rankers_only)
    columns = {title: _cells(rows[title]) for title in rows.column_names if not pa.types.is_nested(rows[title].type)}
    needed: Sequence[str] = options.column or ([] if columns else rows.column_names)
    if nested := [title for title in needed if title not in columns]:
        raise CoastError(
            f"With transpose, each cell of {name} is one name or number, but {listed(nested)} hold lists or objects. "
            "If each row is a ranking already, leave out transpose."
        )
    numeric = {title for title, cells in columns.items() if _is_numeric(cells)}
    worded = {title: cells for title, cells in columns.items() if title not in numeric and any(cells)}
    orders = _as_orders(worded) if not options.column and options.layout in (None, "orders") else {}
    if len(orders) > max(1, len(numeric)):
        lists = [list(filter(None, cells)) for cells in orders.values()]
        return pa.table({RANKER: list(orders), "order": pa.array(lists, pa.list_(pa.string()))})

    item_column, *rankers = options.column or [_item_column(columns, worded)]
    items = columns[item_column] if item_column else list(options.items or map(str, range(len(rows))))
    if len(items) != len(rows):
        raise CoastError(f"items has {len(items)} names, but {name} has {len(rows)} rows.")
    if repeated := [item for item, count in Counter(items).items() if count > 1 or not item]:
        raise CoastError(f"With transpose, each row of {name} is one item, but {item_column!r} has {listed(repeated)}.")
    if not rankers:
        rankers = _rankers_among(columns, item_column)
        if others := [title for title in columns if title not in (item_column, *rankers)]:
            notes.append(f"Left out {listed(others)}, as totals or descriptions and not rankers.")
    if not rankers:
        raise CoastError(f"With transpose, each ranker has a column of numbers, and {name} has none.")
    return _by_ranker(items, rankers, columns, notes)


def transposed(table: Table, options: ReadOptions) -> Table:
    """The table with a row for each ranker, in process. With a row for each item, it is small enough for that."""
    rows = table.head(MAX_ITEMS + 1)
    notes = list(table.notes)
    if not len(rows):
        raise EmptyInputError(f"{table.name} has no rows.")
    if len(rows) > MAX_ITEMS:
        raise CoastError(f"With transpose each row is an item, and {table.name} has more than {MAX_ITEMS:,}.")
    if PROBLEM in rows.column_names:
        for row in rows.filter(rows[PROBLEM].is_valid()).to_pylist():
            if row.get(PROBLEM_KIND) != ProblemKind.TOTALS_ROW:
                raise CoastError(f"{row[FILE]}, line {row[LINE]}: {row[PROBLEM]}. That row is an item, so mend it.")
    table.check_has(options.column or ())
    data = turned(rows.select(table.columns), table.name, options, notes)
    declared = {"column": (data.column_names[1],)} | ({"layout": "orders"} if "order" in data.column_names else {})
    return replace(table.with_data(data), declared=declared, notes=notes, labels={}, reshaped=True, transposed=True)
