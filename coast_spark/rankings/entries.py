"""Every layout to one shape: for each row, which items it mentions and the value it gives each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from .items import positions_in, texts, tidied
from .numbers import BLANKS, flat, is_number, is_text, to_numbers
from .reading import Reading
from .strings import split_strings

ENTRIES = "_coast_entries"
"""The column of a grouped long table: a list of (item, value, ...) for each user."""

_NO_CHOICE = BLANKS | {"undervote", "skipped"}


@dataclass
class Entries:
    """What the rows mention, end to end."""

    labels: pa.Array  # of tidy names
    lengths: Array  # of each row
    codes: Array | None  # index into labels, or -1; None when every row has all the labels, in their order
    values: Array | None  # ranks or scores, or NaN; None when the position is the place
    problems: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of_matrix(cls, names: Sequence[str], values: Array, problems: dict[int, str]) -> Entries:
        """From a column of values for each name."""
        return cls(tidied(texts(names)), np.full(len(values), len(names)), None, values.ravel(), problems)

    def padded(self, flat: Array, fill: float) -> Array:
        """Codes or values with a row for each row, as wide as the longest."""
        rows, width = len(self.lengths), int(self.lengths.max(initial=0))
        if len(flat) == rows * width:
            return flat.reshape(rows, width)
        matrix = np.full((rows, width), fill, float if fill != fill else np.int32)
        matrix[np.arange(width) < self.lengths[:, None]] = flat
        return matrix

    def names_in(self, row: int) -> list[str]:
        if self.codes is None:
            return self.labels.to_pylist()
        start = int(self.lengths[:row].sum())
        return [self.labels[code].as_py() for code in self.codes[start : start + self.lengths[row]].tolist()]

    def first_in_rows(self, marked: Array) -> Iterator[tuple[int, int]]:
        """Each row that has a marked entry, with the first of them."""
        entries = np.flatnonzero(marked)
        rows, firsts = np.unique(np.searchsorted(np.cumsum(self.lengths), entries, side="right"), return_index=True)
        return zip(rows.tolist(), entries[firsts].tolist())


@dataclass
class Lists:
    """A list column as its lengths and its values end to end."""

    lengths: Array
    inner: pa.Array

    @classmethod
    def of(cls, column: pa.Array) -> Lists:
        if pa.types.is_map(column.type):
            entry = pa.struct([column.type.key_field, column.type.item_field])
            column = pa.Array.from_buffers(
                pa.list_(entry), len(column), column.buffers()[:2], -1, column.offset, [column.values]
            )
        return cls(pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64), column.flatten())

    def row_of(self, positions: list[int]) -> list[int]:
        return np.searchsorted(np.cumsum(self.lengths), positions, side="right").tolist()


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def container_of(kind: pa.DataType) -> str | None:
    """How one column of this type would hold a whole ranking."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_map(kind):
        return "map"
    if is_list(kind):
        inner = kind.value_type
        return (
            "pairs" if pa.types.is_struct(inner) or pa.types.is_map(inner) else "groups" if is_list(inner) else "list"
        )
    if pa.types.is_struct(kind) and any(pa.types.is_nested(child.type) for child in kind):
        return None  # such as a pyspark.ml vector
    return "struct" if pa.types.is_struct(kind) else "text" if is_text(kind) else None


def _text(values: pa.Array) -> pa.Array:
    values = flat(values)
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    if pa.types.is_nested(values.type):
        raise CoastError(f"Items must be names or numbers, not {values.type}.")
    return values.cast(pa.string())


def encode(values: pa.Array, blanks: set[str]) -> tuple[pa.Array, Array]:
    """Distinct tidy names, and each value's index among them, or -1 where it is blank."""
    if pa.types.is_integer(values.type) and not values.null_count and len(values) and not blanks - _NO_CHOICE:
        numbers = values.to_numpy()
        if numbers.min() >= 0 and numbers.max() < 256:  # small ids are their own codes, with no hashing
            return texts(range(int(numbers.max()) + 1)), numbers.astype(np.int32, copy=False)
    encoded = (values if pa.types.is_integer(values.type) else _text(values)).dictionary_encode()
    labels, codes = tidied(encoded.dictionary.cast(pa.string())), encoded.indices.fill_null(-1).to_numpy()
    blank = positions_in(pc.utf8_lower(labels), texts(blanks)) >= 0
    return labels, np.where(blank[codes], -1, codes) if blank.any() else codes


def _blanks(reading: Reading, spreadsheet: bool) -> set[str]:
    blanks = set(_NO_CHOICE) if spreadsheet else {""}
    if reading.zero == "unranked":
        blanks |= {"0", "0.0"}
    return blanks - {name.casefold() for name in reading.declared or ()}


def _orders(column: pa.Array, reading: Reading) -> Entries:
    outer, blanks = Lists.of(column), _blanks(reading, reading.container == "text")
    if not is_list(outer.inner.type):
        labels, codes = encode(outer.inner, blanks)
        return Entries(labels, outer.lengths, codes, None)
    groups = Lists.of(outer.inner)
    labels, codes = encode(groups.inner, blanks)
    ends = np.concatenate([[0], np.cumsum(groups.lengths)])[np.cumsum(outer.lengths)]
    group_of = np.repeat(np.arange(len(groups.lengths), dtype=float), groups.lengths)
    return Entries(labels, np.diff(ends, prepend=0), codes, group_of)


def _by_position(column: pa.Array, reading: Reading) -> Entries:
    if reading.names is None:
        raise CoastError(f"The column {reading.columns[0]!r} has lists of numbers, and nothing names their items.")
    rows, width = Lists.of(column), len(reading.names)
    if not is_number(rows.inner.type) and not is_text(flat(rows.inner).type):
        raise CoastError(
            f"The column {reading.columns[0]!r} holds lists of {rows.inner.type}, which are not {reading.layout}."
        )
    values, causes = to_numbers(rows.inner, reading.decimal)
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    wrong = rows.lengths != width
    if not wrong.any():
        return Entries.of_matrix(reading.names, values.reshape(-1, width), problems)
    for row in np.flatnonzero(wrong).tolist():
        if column[row].as_py() not in ([], [""]):
            problems[row] = (
                f"it has {rows.lengths[row]} {reading.layout} for {width} items: {shown(column[row].as_py())}"
            )
    matrix = np.full((len(wrong), width), np.nan)
    matrix[~wrong] = values[np.repeat(~wrong, rows.lengths)].reshape(-1, width)
    return Entries.of_matrix(reading.names, matrix, problems)


def _item_and_value(entries: pa.Array, fields: tuple[str, ...] | None) -> list[pa.Array]:
    if fields is None:
        return entries.flatten()[:2]
    if pa.types.is_map(entries.type):
        return [pc.map_lookup(entries, pa.scalar(name), "first") for name in fields]
    return [pc.struct_field(entries, [entries.type.get_field_index(name)]) for name in fields]


def _by_name(column: pa.Array, reading: Reading) -> Entries:
    rows = Lists.of(column)
    names, numbers = _item_and_value(rows.inner, reading.fields)
    labels, codes = encode(names, {""})
    values, causes = to_numbers(numbers, reading.decimal)
    causes = {at: f"for {shown(names[at].as_py())}, {cause}" for at, cause in causes.items()}
    for at in np.flatnonzero((codes < 0) & ~np.isnan(values)).tolist():
        causes[at] = f"the value {values[at]:g} has no item"
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    return Entries(labels, rows.lengths, codes, values, problems)


def _item_columns(columns: list[pa.Array], names: tuple[str, ...], reading: Reading) -> Entries:
    read = [to_numbers(column, reading.decimal) for column in columns]
    problems = {row: f"for {name!r}, {cause}" for name, (_, bad) in zip(names, read) for row, cause in bad.items()}
    return Entries.of_matrix(names, np.stack([values for values, _ in read], axis=1), problems)


def _choice_columns(columns: list[pa.Array], reading: Reading) -> Entries:
    labels, codes = encode(pa.concat_arrays([_text(column) for column in columns]), _blanks(reading, True))
    return Entries(labels, np.full(len(columns[0]), len(columns)), codes.reshape(len(columns), -1).T.ravel(), None)


def entries_of(batch: pa.RecordBatch | pa.Table, reading: Reading) -> Entries:
    if reading.layout == "long":
        return _by_name(flat(batch.column(ENTRIES)), reading)
    columns = [flat(batch.column(name)) for name in reading.columns]
    if reading.container == "columns":
        if reading.layout == "orders":
            return _choice_columns(columns, reading)
        return _item_columns(columns, reading.names or reading.columns, reading)
    column, problems = columns[0], dict[int, str]()
    if pa.types.is_null(column.type):
        column = pa.nulls(len(column), pa.list_(pa.string()))
    if is_text(column.type):
        column, problems = split_strings(column, reading.separator or ">", reading.layout == "orders")
    container = container_of(column.type)
    if container is None or (container in ("map", "pairs", "struct") and reading.layout == "orders"):
        raise CoastError(f"The column {reading.columns[0]!r} holds {column.type}, which cannot be {reading.layout}.")
    if reading.layout == "orders":
        entries = _orders(column, reading)
    elif container == "struct":
        entries = _item_columns(column.flatten(), tuple(child.name for child in column.type), reading)
    elif container == "map" or container == "pairs" and reading.fields:
        entries = _by_name(column, reading)
    elif reading.names is None and reading.container == "text":  # maps were expected, and this batch has none
        entries = Entries.of_matrix([], np.empty((len(column), 0)), {})
        problems |= {row: f"{shown(cell)} is not a map" for row, cell in enumerate(column.to_pylist()) if any(cell)}
    else:
        entries = _by_position(column, reading)
    entries.problems |= problems
    if column.null_count:
        missing = np.flatnonzero(column.is_null().to_numpy(zero_copy_only=False)).tolist()
        entries.problems |= dict.fromkeys(missing, f"{reading.columns[0]!r} is null; an empty ranking is an empty list")
    return entries
