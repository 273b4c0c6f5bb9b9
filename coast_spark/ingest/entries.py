"""From cells to `Entries`: for each row, which items it mentions and the value it gives each."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.values import flat, is_number, is_text
from ..runtime.arrays import offsets_of
from ..runtime.errors import CoastError, shown
from .cells import Blank, Entries, Lists, Wording, blanks_of, choice_codes, container_of, encode, is_list, row_by_row
from .compounds import SETS
from .strings import set_members, split_strings, without_numbering

if TYPE_CHECKING:
    from .spec import InputSpec

ENTRIES = "_coast_entries"
"""The column of a grouped long table: a list of (item, value, ...) for each user."""


def _orders(column: pa.Array, spec: InputSpec, wording: Wording) -> Entries:
    outer, blanks = Lists.of(column), blanks_of(spec, spec.container in ("text", "columns"))
    if not is_list(outer.inner.type):
        labels, codes = encode(outer.inner, blanks, wording)
        return Entries(labels, outer.lengths, codes, None)
    groups = Lists.of(outer.inner)
    labels, codes = encode(groups.inner, blanks, wording)
    ends = np.concatenate([[0], np.cumsum(groups.lengths)])[np.cumsum(outer.lengths)]
    group_of = np.repeat(np.arange(len(groups.lengths), dtype=float), groups.lengths)
    return Entries(labels, np.diff(ends, prepend=0), codes, group_of)


def _by_position(column: pa.Array, spec: InputSpec, wording: Wording) -> Entries:
    """The entries of lists that have a number for each item, in the order of the spec's `names`."""
    if spec.names is None:
        raise CoastError(f"The column {spec.columns[0]!r} has lists of numbers, and nothing names their items.")
    rows, width = Lists.of(column), len(spec.names)
    if not is_number(rows.inner.type) and not is_text(flat(rows.inner).type):
        raise CoastError(
            f"The column {spec.columns[0]!r} holds lists of {rows.inner.type}, which are not {spec.layout.name}."
        )
    values, causes = wording.numbers(rows.inner)
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    wrong = rows.lengths != width
    if not wrong.any():
        return Entries.of_matrix(spec.names, values.reshape(-1, width), problems)
    for row in np.flatnonzero(wrong).tolist():
        if column[row].as_py() not in ([], [""]):
            problems[row] = (
                f"it has {rows.lengths[row]} {spec.layout.name} for {width} items: {shown(column[row].as_py())}"
            )
    matrix = np.full((len(wrong), width), np.nan)
    matrix[~wrong] = values[np.repeat(~wrong, rows.lengths)].reshape(-1, width)
    return Entries.of_matrix(spec.names, matrix, problems)


def _fields_of(entries: pa.Array, fields: tuple[str, ...] | None) -> list[pa.Array]:
    """The named fields of some records. By default the first two, which are an item and its value."""
    if fields is None:
        return entries.flatten()[:2]
    if pa.types.is_map(entries.type):
        return [pc.map_lookup(entries, pa.scalar(name), "first") for name in fields]
    return [pc.struct_field(entries, [entries.type.get_field_index(name)]) for name in fields]


def named_entries(column: pa.Array, spec: InputSpec, wording: Wording) -> Entries:
    """The entries of maps, or of lists of records, that give each item a number."""
    rows = Lists.of(column)
    names, numbers = _fields_of(rows.inner, spec.record_fields)
    labels, codes = encode(names, {""})
    values, causes = wording.numbers(numbers)
    causes = {entry: f"for {shown(names[entry].as_py())}, {cause}" for entry, cause in causes.items()}
    for unnamed in np.flatnonzero((codes < 0) & ~np.isnan(values)).tolist():
        causes[unnamed] = Blank(f"the value {values[unnamed]:g} has no item")
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    return Entries(labels, rows.lengths, codes, values, problems)


def item_column_entries(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    """The entries of a column of numbers for each item."""
    names = spec.names or spec.columns
    read = [wording.numbers(column) for column in columns]
    problems = {row: f"for {name!r}, {cause}" for name, (_, bad) in zip(names, read) for row, cause in bad.items()}
    return Entries.of_matrix(names, np.stack([values for values, _ in read], axis=1), problems)


def _tied_names(cells: pa.Array, separator: str) -> pa.Array:
    if separator != SETS:
        return pc.split_pattern(cells, separator)
    distinct = cells.dictionary_encode()
    members = [set_members(cell) or [""] for cell in distinct.dictionary.to_pylist()]
    return pa.array(members, pa.list_(pa.string())).take(distinct.indices)


def choice_entries(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    """The entries of a column of names for each place."""
    rows, width = len(columns[0]), len(columns)
    if spec.tie_separator and rows:
        tiers = _tied_names(row_by_row(columns).fill_null(""), spec.tie_separator)
        return _orders(pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, tiers), spec, wording)
    labels, codes = choice_codes(columns, spec, wording)
    return Entries(labels, np.full(rows, width), codes, None)


def entries_of(batch: pa.RecordBatch | pa.Table, spec: InputSpec) -> Entries:
    """The entries of some rows, as their layout reads them."""
    wording = Wording(spec.decimal, spec.missing, spec.codes if spec.numbers else ())
    entries = spec.layout.entries(batch, spec, wording)
    entries.not_ranked = wording.seen
    return entries


def one_column_entries(column: pa.Array, spec: InputSpec, wording: Wording) -> Entries:
    """The entries of a column with a whole ranking in each cell: a list, a map, a struct or a string."""
    problems: dict[int, str] = {}
    if pa.types.is_null(column.type):
        column = pa.nulls(len(column), pa.list_(pa.string()))
    if is_text(column.type) and spec.worded and spec.lists_items:
        column = without_numbering(column, spec.separator or ">")
    if is_text(column.type):
        column, problems = split_strings(column, spec.separator or ">", spec.lists_items)
    if spec.lists_items and spec.record_fields and container_of(column.type) == "pairs":
        records = Lists.of(column)
        (names,) = _fields_of(records.inner, spec.record_fields)
        column = pa.LargeListArray.from_arrays(offsets_of(records.lengths), names, mask=column.is_null())
    container = container_of(column.type)
    if container is None or (container in ("map", "pairs", "struct") and spec.lists_items):
        raise CoastError(f"The column {spec.columns[0]!r} holds {column.type}, which cannot be {spec.layout.name}.")
    if spec.lists_items:
        entries = _orders(column, spec, wording)
    elif container == "struct":
        entries = item_column_entries(
            column.flatten(), replace(spec, names=tuple(child.name for child in column.type)), wording
        )
    elif container == "map" or (container == "pairs" and spec.record_fields):
        entries = named_entries(column, spec, wording)
    elif spec.names is None and spec.container == "text":  # maps were expected, and this batch has none
        entries = Entries.of_matrix([], np.empty((len(column), 0)), {})
        problems |= {row: f"{shown(cell)} is not a map" for row, cell in enumerate(column.to_pylist()) if any(cell)}
    else:
        entries = _by_position(column, spec, wording)
    entries.problems |= problems
    if column.null_count:
        missing = np.flatnonzero(column.is_null().to_numpy(zero_copy_only=False)).tolist()
        cause = Blank(f"{spec.columns[0]!r} is null; an empty ranking is an empty list")
        entries.problems |= dict.fromkeys(missing, cause)
    return entries
