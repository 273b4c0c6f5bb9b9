"""Every layout to one shape: for each row, which items it mentions and the value it gives each."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from .items import tidy
from .numbers import BLANKS, flat, is_number, is_text, to_numbers
from .reading import Reading
from .strings import split_strings

ENTRIES = "_coast_entries"
"""The column of a grouped long table: a list of (item, value, ...) for each user."""

_NO_CHOICE = BLANKS | {"undervote", "skipped"}


@dataclass
class Entries:
    """Rows padded to one width."""

    labels: list[str]
    codes: Array | None  # index into labels, or -1; None when column j is always labels[j]
    values: Array | None  # ranks or scores, or NaN; None when the position is the place
    problems: dict[int, str] = field(default_factory=dict)


@dataclass
class Ragged:
    """The rows of a list column, and how to lay its flat values out as a matrix."""

    lengths: Array
    inner: pa.Array

    @classmethod
    def of(cls, column: pa.Array) -> Ragged:
        if pa.types.is_map(column.type):
            entry = pa.struct([column.type.key_field, column.type.item_field])
            column = pa.Array.from_buffers(
                pa.list_(entry), len(column), column.buffers()[:2], -1, column.offset, [column.values]
            )
        return cls(pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64), column.flatten())

    def row_of(self, positions: list[int]) -> list[int]:
        return np.searchsorted(np.cumsum(self.lengths), positions, side="right").tolist()

    def padded(self, values: Array, fill: float) -> Array:
        rows, width = len(self.lengths), int(self.lengths.max(initial=0))
        if len(values) == rows * width:
            return values.reshape(rows, width)
        matrix = np.full((rows, width), fill, float if fill != fill else np.int32)
        matrix[np.arange(width) < self.lengths[:, None]] = values
        return matrix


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


def encode(values: pa.Array, blanks: set[str]) -> tuple[list[str], Array]:
    """Distinct tidy names, and each value's index among them, or -1 where it is blank."""
    if pa.types.is_integer(values.type) and not values.null_count and len(values) and not blanks - _NO_CHOICE:
        numbers = values.to_numpy()
        if numbers.min() >= 0 and numbers.max() < 256:  # small ids are their own codes, with no hashing
            return [str(number) for number in range(int(numbers.max()) + 1)], numbers.astype(np.int32, copy=False)
    encoded = (values if pa.types.is_integer(values.type) else _text(values)).dictionary_encode()
    labels = [tidy(str(label)) for label in encoded.dictionary.to_pylist()]
    codes = encoded.indices.fill_null(-1).to_numpy()
    if blank := [at for at, label in enumerate(labels) if label.casefold() in blanks]:
        codes = np.where(np.isin(codes, blank), -1, codes)
    return labels, codes


def _blanks(reading: Reading, spreadsheet: bool) -> set[str]:
    blanks = set(_NO_CHOICE) if spreadsheet else {""}
    if reading.zero == "unranked":
        blanks |= {"0", "0.0"}
    return blanks - {name.casefold() for name in reading.declared or ()}


def _orders(column: pa.Array, reading: Reading) -> Entries:
    outer, blanks = Ragged.of(column), _blanks(reading, reading.container == "text")
    if not is_list(outer.inner.type):
        labels, codes = encode(outer.inner, blanks)
        return Entries(labels, outer.padded(codes, -1), None)
    groups = Ragged.of(outer.inner)
    labels, codes = encode(groups.inner, blanks)
    ends = np.concatenate([[0], np.cumsum(groups.lengths)])[np.cumsum(outer.lengths)]
    items = Ragged(np.diff(ends, prepend=0), groups.inner)
    group_of = np.repeat(np.arange(len(groups.lengths), dtype=float), groups.lengths)
    return Entries(labels, items.padded(codes, -1), items.padded(group_of, np.nan))


def _by_position(column: pa.Array, reading: Reading) -> Entries:
    if reading.names is None:
        raise CoastError(f"The column {reading.columns[0]!r} has lists of numbers, and nothing names their items.")
    rows, width = Ragged.of(column), len(reading.names)
    if not is_number(rows.inner.type) and not is_text(flat(rows.inner).type):
        raise CoastError(
            f"The column {reading.columns[0]!r} holds lists of {rows.inner.type}, which are not {reading.layout}."
        )
    values, causes = to_numbers(rows.inner, reading.decimal)
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    wrong = rows.lengths != width
    if not wrong.any():
        return Entries(list(reading.names), None, values.reshape(-1, width), problems)
    for row in np.flatnonzero(wrong).tolist():
        if column[row].as_py() not in ([], [""]):
            problems[row] = (
                f"it has {rows.lengths[row]} {reading.layout} for {width} items: {shown(column[row].as_py())}"
            )
    matrix = np.full((len(wrong), width), np.nan)
    matrix[~wrong] = values[np.repeat(~wrong, rows.lengths)].reshape(-1, width)
    return Entries(list(reading.names), None, matrix, problems)


def _item_and_value(entries: pa.Array, fields: tuple[str, ...] | None) -> list[pa.Array]:
    if fields is None:
        return entries.flatten()[:2]
    if pa.types.is_map(entries.type):
        return [pc.map_lookup(entries, pa.scalar(name), "first") for name in fields]
    return [pc.struct_field(entries, [entries.type.get_field_index(name)]) for name in fields]


def _by_name(column: pa.Array, reading: Reading) -> Entries:
    rows = Ragged.of(column)
    names, numbers = _item_and_value(rows.inner, reading.fields)
    labels, codes = encode(names, {""})
    values, causes = to_numbers(numbers, reading.decimal)
    causes = {at: f"for {shown(names[at].as_py())}, {cause}" for at, cause in causes.items()}
    for at in np.flatnonzero((codes < 0) & ~np.isnan(values)).tolist():
        causes[at] = f"the value {values[at]:g} has no item"
    problems = dict(zip(rows.row_of(list(causes)), causes.values()))
    return Entries(labels, rows.padded(codes, -1), rows.padded(values, np.nan), problems)


def _item_columns(columns: list[pa.Array], names: tuple[str, ...], reading: Reading) -> Entries:
    read = [to_numbers(column, reading.decimal) for column in columns]
    problems = {row: f"for {name!r}, {cause}" for name, (_, bad) in zip(names, read) for row, cause in bad.items()}
    return Entries(list(names), None, np.stack([values for values, _ in read]).T, problems)


def _choice_columns(columns: list[pa.Array], reading: Reading) -> Entries:
    labels, codes = encode(pa.concat_arrays([_text(column) for column in columns]), _blanks(reading, True))
    return Entries(labels, codes.reshape(len(columns), -1).T, None)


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
        entries = Entries([], None, np.empty((len(column), 0)))
        problems |= {row: f"{shown(cell)} is not a map" for row, cell in enumerate(column.to_pylist()) if any(cell)}
    else:
        entries = _by_position(column, reading)
    entries.problems |= problems
    if column.null_count:
        missing = np.flatnonzero(column.is_null().to_numpy(zero_copy_only=False)).tolist()
        entries.problems |= dict.fromkeys(missing, f"{reading.columns[0]!r} is null; an empty ranking is an empty list")
    return entries
