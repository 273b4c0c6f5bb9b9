"""Attributes of the items, such as a genre or a brand, of which an item may have several values or none."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import Items, tidy, word_key
from ..data.missing import NO_ITEM_ATTRIBUTE
from ..data.values import flat
from ..detect.words import mentions
from ..formats.table import Table
from ..ingest.cells import is_list
from ..ingest.spec import InputSpec
from ..model.item_table import ItemAttribute
from ..runtime.arrays import Array, offsets_of
from ..runtime.errors import CoastError, counted, listed
from ..runtime.messages import notice
from .item_sources import (
    NAMING_WORDS,
    ItemRows,
    as_text,
    collected,
    is_json,
    is_table,
    names_a_column,
    texts_by_item,
)

_OPTION = "item_attributes"
_UNNAMED = "category"  # the attribute of a mapping that gives only values
_LISTS = (list, tuple, set, frozenset, np.ndarray)  # the types of a cell with several values
_PLACEHOLDER = re.compile(r"\([^()]*\)")  # '(no genres listed)', '(not set)'
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")
# The semicolon of an HTML entity, as product feeds have them, divides nothing.
_DIVIDERS = {"|": re.compile(r"\|"), ",": re.compile(","), ";": re.compile(r"(?<!&amp)(?<!&quot)(?<!&#39)(?<!&nbsp);")}
_FRACTION = re.compile(r"[-+]?\d*[.]\d+")
# Heuristics: a column with a value for nearly every item names the items, and puts none of them together.
_MAX_DISTINCT_SHARE = 0.9  # distinct values, over pairs of an item and a value
_TOO_FEW_TO_JUDGE = 20  # such pairs, or fractions: a column with no more is not left out for its values alone


# From cells to values


def _values_within(cell: Any) -> list[Any]:
    return [value for inner in cell for value in _values_within(inner)] if isinstance(cell, _LISTS) else [cell]


def _as_column(cells: Sequence[Any]) -> pa.Array:
    """The cells as a column of text, or of lists of text if any cell is a list."""
    if not any(isinstance(cell, _LISTS) for cell in cells):
        return as_text(list(cells))
    lists = list(map(_values_within, cells))
    offsets = offsets_of(np.array(list(map(len, lists)))).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, as_text([value for values in lists for value in values]))


def _separator(cells: Sequence[str]) -> str | None:
    """The character that divides the values in these cells, if any.

    A bar always does. A comma may be part of a name, so it divides only where the parts recur.
    """
    if any("|" in cell for cell in cells):
        return "|"
    n_parts = {
        separator: len({part.strip() for cell in cells for part in _DIVIDERS[separator].split(cell)})
        for separator in ";,"
    }
    if n_parts[","] < min(len(cells), n_parts[";"]):
        return ","
    return ";" if any(map(_DIVIDERS[";"].search, cells)) else None


def value_key(value: str) -> str:
    """What all the spellings of a value share."""
    return word_key(value).rstrip(".")


def _is_written_list(cell: str) -> bool:
    """Whether a cell is a list of text, as Python, NumPy or JSON write one."""
    return cell[:1] + cell[-1:] == "[]" and not _QUOTED.sub("", cell[1:-1]).strip(", \n")


@dataclass(frozen=True, eq=False)
class _ColumnValues:
    """The values in one column, with their spellings made one."""

    by_row: list[tuple[str, ...]]  # as keys
    spellings: dict[str, str]  # the commonest of each key
    separator: str | None

    @classmethod
    def of(cls, column: pa.Array) -> _ColumnValues:
        cells = [cell.strip() if isinstance(cell, str) else tuple(cell) for cell in column.to_pylist()]
        uses = Counter(cells)
        plain = [cell for cell in uses if isinstance(cell, str) and not _is_written_list(cell)]
        separator = _separator(plain)

        def values_in(cell: str | tuple[str, ...]) -> list[str]:
            parts: Iterable[str] = cell
            if isinstance(cell, str) and _is_written_list(cell):
                parts = (re.sub(r"\\(['\"/\\])", r"\1", text) for _, text in _QUOTED.findall(cell))
            elif isinstance(cell, str):
                parts = _DIVIDERS[separator].split(cell) if separator else [cell]
            values = (re.sub(r"^(\d+)\.0+$", r"\1", tidy(part)) for part in parts)
            return [
                value
                for value in values
                if value.lower() not in NO_ITEM_ATTRIBUTE and not _PLACEHOLDER.fullmatch(value)
            ]

        keys = {}
        written = Counter[str]()
        for cell, times in uses.items():
            values = values_in(cell)
            written.update(dict.fromkeys(values, times))
            keys[cell] = tuple(map(value_key, values))
        commonest_last = sorted(written, key=lambda value: (written[value], value.istitle(), value))
        return cls([keys[cell] for cell in cells], {value_key(value): value for value in commonest_last}, separator)

    def why_no_attribute(self, name: str, ids: list[str]) -> str | None:
        if not self.spellings:
            return "it is empty"
        pairs = {(item, key) for item, keys in zip(ids, self.by_row) for key in keys}
        can_judge = len(pairs) > _TOO_FEW_TO_JUDGE or mentions(name, NAMING_WORDS)
        if can_judge and len(self.spellings) > _MAX_DISTINCT_SHARE * len(pairs):
            return "nearly every item has a value of its own"
        if sum(bool(_FRACTION.fullmatch(key)) for key in self.spellings) > _TOO_FEW_TO_JUDGE:
            return "it holds measurements, which need to be cut into bands"
        return None

    def over(self, name: str, positions: Array, n_items: int) -> ItemAttribute:
        """The column as an attribute of a catalogue's items. An item with several rows has the values of them all."""
        pairs = sorted(
            {(item, key) for item, keys in zip(positions.tolist(), self.by_row) if item >= 0 for key in keys}
        )
        codes = {key: code for code, key in enumerate(sorted({key for _, key in pairs}))}
        return ItemAttribute(
            name=name,
            values=tuple(self.spellings[key] for key in codes),
            lengths=np.bincount(np.array([item for item, _ in pairs], int), minlength=n_items),
            codes=np.array([codes[key] for _, key in pairs], np.int32),
        )


# The option


@dataclass(frozen=True, eq=False)
class AttributeTable:
    """Columns of text or of lists of text, of which one has the items."""

    source: str
    columns: dict[str, pa.Array]
    ids: pa.Array | None = None  # the items, where they are known not to be among `columns`
    must_match: bool = True  # False for the segments of `fit_by`, some of which may have none of its items

    @classmethod
    def read(cls, given: Any) -> AttributeTable:
        if isinstance(given, AttributeTable):
            return given
        if isinstance(given, Mapping):
            return cls._of_mapping(list(given.items()), _UNNAMED)
        if type(given).__name__ == "Series" and hasattr(given, "items"):
            return cls._of_mapping(list(given.items()), str(given.name or _UNNAMED))
        if is_table(given):
            return cls._of_table(given)
        raise CoastError(
            f"{_OPTION} must be a mapping, or a table or file of items and attributes, not {type(given).__name__}."
        )

    @classmethod
    def _of_mapping(cls, pairs: Sequence[tuple[Any, Any]], unnamed: str) -> AttributeTable:
        """Read a mapping from each item to its attributes by name, or to the values of the only one."""
        records = [about if isinstance(about, Mapping) else {unnamed: about} for _, about in pairs if about is not None]
        ids = [item for item, about in pairs if about is not None]
        names = dict.fromkeys(name for record in records for name in record)
        if not names or len(names) > len(records) + 100:
            raise CoastError(f"{_OPTION} must map each item to its attributes, as in {{'tea': {{'kind': 'hot'}}}}.")
        columns = {str(name): _as_column([record.get(name) for record in records]) for name in names}
        return cls(_OPTION, columns, as_text(ids))

    @classmethod
    def _of_table(cls, given: Any) -> AttributeTable:
        table, rows = collected(given, "items' attributes")
        if is_json(given) and len(rows) == 1:  # one object, from each item to its attributes
            cells = ((name, rows[name][0].as_py(), pa.types.is_map(rows[name].type)) for name in table.columns)
            return cls._of_mapping([(item, dict(cell) if is_map else cell) for item, cell, is_map in cells], _UNNAMED)
        source = table.name if isinstance(given, str) or hasattr(given, "__fspath__") else f"The table of {_OPTION}"
        for line in table.notes:
            notice(line)
        columns = {}
        for name in table.columns:
            kind = values = rows[name].type
            while is_list(values):  # a set of values arrives as a list of one list
                values = values.value_type
            if pa.types.is_nested(values):
                notice(f"{source}: left out {name!r}, since it holds {kind}, and not values or lists of them.")
            else:
                columns[name] = _as_column(flat(rows[name]).to_pylist())
        if len(columns) < 2 or not len(rows) or all(pa.types.is_list(column.type) for column in columns.values()):
            has = listed(table.columns) if len(rows) else "no rows"
            raise CoastError(f"{source} needs a column of items and at least one of attributes; it has {has}.")
        return cls(source, columns)

    def under(self, spec: InputSpec) -> AttributeTable:
        """The table itself: unlike an `AttributeColumn`, it does not depend on how the rows are read."""
        return self

    def cells(self) -> list[tuple[str, pa.Array]]:
        """All that it holds, by column."""
        return [*self.columns.items(), *([] if self.ids is None else [("", self.ids)])]

    @cached_property
    def _values(self) -> dict[str, _ColumnValues]:
        """The values of the columns that have been read so far, which the segments of `fit_by` share."""
        return {}

    def values_of(self, name: str) -> _ColumnValues:
        if name not in self._values:
            self._values[name] = _ColumnValues.of(self.columns[name])
        return self._values[name]

    def ids_among(self, some_items: Items, must_match: bool = True) -> pa.Array:
        """The column of items, which is known by some of them."""
        ids, _, found = self._items(some_items)
        if must_match and self.ids is None and not found.has_any_item:
            raise CoastError(f"{self.source} has no column with any of the items {listed(some_items.names, 3)}.")
        return ids

    def only(self, names: Iterable[str], ids: pa.Array) -> AttributeTable:
        """The table of some columns, as attributes of these items, of which there is one for each row."""
        return AttributeTable(self.source, {name: self.columns[name] for name in names}, ids, must_match=False)

    def _items(self, catalogue: Items) -> tuple[pa.Array, list[str], ItemRows]:
        """The column of items, the names of the other columns, and each row's item."""
        if self.ids is not None:
            return self.ids, list(self.columns), ItemRows.found({"": self.ids}, catalogue)
        plain = {name: column for name, column in self.columns.items() if not pa.types.is_list(column.type)}
        found = ItemRows.found(plain, catalogue)
        name = found.id_column
        if found.item_in_header(catalogue) is not None:
            raise CoastError(f"{self.source} starts with the item {name!r}. Add a first row that names the columns.")
        return plain[name], [other for other in self.columns if other != name], found

    def attributes_for(self, catalogue: Items) -> dict[str, ItemAttribute]:
        """The attributes of a catalogue's items by name, without the columns that put no items together."""
        ids, names, found = self._items(catalogue)
        positions = found.positions
        if not found.has_any_item:
            if not self.must_match:
                return {}
            raise CoastError(
                f"{self.source} has none of the items, {listed(catalogue.names, 3)}; "
                f"its ids are {listed(ids[:3].to_pylist())}."
            )
        attributes = {}
        left_out = []
        id_texts = ids.to_pylist()
        for name in names:
            values = self.values_of(name)
            reason = values.why_no_attribute(name, id_texts)
            attribute = values.over(name, positions, len(catalogue))
            if reason or not attribute.values:
                left_out.append(f"{name!r}, since {reason or 'no ranked item has a value'}")
            else:
                attributes[name] = attribute
        if not attributes and self.must_match:
            raise CoastError(f"{self.source} has no attribute that items share: left out {'; '.join(left_out)}.")
        self._report(attributes.values(), left_out, catalogue, positions)
        return attributes

    def _report(self, kept: Iterable[ItemAttribute], left_out: list[str], catalogue: Items, positions: Array) -> None:
        is_absent = ~np.isin(np.arange(len(catalogue)), positions)

        def described(attribute: ItemAttribute) -> str:
            facts = [counted(len(attribute.values), "value")]
            if separator := self._values[attribute.name].separator:
                facts.append(f"divided at {separator!r}")
            if blank := (attribute.lengths[~is_absent] == 0).sum():
                facts.append(f"none for {counted(blank, 'item')}")
            return f"{attribute.name!r} ({', '.join(facts)})"

        others = f" Left out {'; '.join(left_out)}." if left_out else ""
        notice(f"{self.source} describes the items by {', '.join(map(described, kept))}.{others}")
        if is_absent.any():
            absent = counted(is_absent.sum(), "item")
            example = catalogue.names[is_absent.argmax()]
            notice(f"{self.source} lacks {absent}, such as {example!r}; they have no attributes.")


@dataclass(frozen=True, eq=False)
class AttributeColumn:
    """A column of a log, which gives an attribute once it is known which column has the items."""

    table: Table
    name: str

    def under(self, spec: InputSpec) -> AttributeTable:
        ids, texts, _ = texts_by_item(self.table, self.name, spec, _OPTION)
        return AttributeTable("The input", {self.name: texts}, ids)


def attributes_in(given: Any, table: Table) -> AttributeTable | AttributeColumn | None:
    """The option `item_attributes`, for this input."""
    if names_a_column(given, table, _OPTION):
        return AttributeColumn(table, given)
    return None if given is None else AttributeTable.read(given)
