"""What to show for items that the data has as ids."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import Items, Name
from ..data.missing import NO_NAME
from ..data.values import flat
from ..detect.words import mentions
from ..formats.table import Table
from ..ingest.spec import InputSpec
from ..runtime.arrays import Array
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


def _is_record(columns: list[str]) -> bool:
    return any(name.lower() in NAMING_WORDS for name in columns)


def _tidy_label(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _commonest(rows: list[tuple[int, str]], uses: Array) -> list[tuple[int, str]]:
    """For each item, the title that most rows have; of several such, the one that sorts first."""
    totals = Counter[tuple[int, str]]()
    for row, times in zip(rows, uses.tolist()):
        totals[row] += times
    best_first = sorted((row for row in totals if row[1] not in NO_NAME), key=lambda row: (-totals[row], row))
    return list(dict(reversed(best_first)).items())


@dataclass(frozen=True, eq=False)
class LabelTable:
    """Columns of text, of which one has the ids and another their names."""

    source: str
    columns: dict[str, pa.Array]
    must_match: bool = True  # False for the segments of `fit_by`, some of which may have no labelled item
    uses: Array | None = None  # of a log's titles: how many rows have each, so that an item gets its commonest

    @classmethod
    def read(cls, given: Any) -> LabelTable:
        if isinstance(given, LabelTable):
            return given
        if isinstance(given, Mapping) or type(given).__name__ == "Series":
            return cls._of_pairs(list(given.items()))
        if isinstance(given, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
            return cls._of_pairs(given)
        if is_table(given):
            return cls._of_table(given)
        raise CoastError(f"labels must be a mapping, or a table or file of item and name, not {type(given).__name__}.")

    def under(self, spec: InputSpec) -> LabelTable:
        """The table itself: unlike a `TitleColumn`, it does not depend on how the rows are read."""
        return self

    def __add__(self, other: LabelTable) -> LabelTable:
        """The titles of two logs together."""
        assert self.uses is not None and other.uses is not None
        columns = {name: pa.concat_arrays([column, other.columns[name]]) for name, column in self.columns.items()}
        return replace(self, columns=columns, uses=np.append(self.uses, other.uses))

    def or_else(self, earlier: Mapping[Name, str]) -> LabelTable:
        """These labels. A log has titles only for the items in it, so there the others keep their `earlier` ones."""
        if self.uses is None:
            return self
        plain = self._of_pairs([(item, label.removesuffix(f" [{item}]")) for item, label in earlier.items()])
        return self + replace(plain, uses=np.zeros(len(earlier)))

    @classmethod
    def _of_pairs(cls, pairs: Sequence[Any]) -> LabelTable:
        ids, names = [item for item, _ in pairs], [name for _, name in pairs]
        return cls("labels", {"id": as_text(ids), "name": as_text(names)})

    @classmethod
    def _of_table(cls, given: Any) -> LabelTable:
        table, rows = collected(given, "labels")
        if is_json(given) and len(rows) == 1 and not _is_record(table.columns):  # one object, from id to name
            return cls._of_pairs([(name, rows[name][0].as_py()) for name in table.columns])
        source = table.name if isinstance(given, str) else "the table of labels"
        plain = [name for name in table.columns if not pa.types.is_nested(rows[name].type)]
        if len(plain) < 2:
            raise CoastError(f"{source} needs a column of items and one of names; it has {listed(table.columns)}.")
        for line in table.notes:
            notice(line)
        return cls(source, {name: as_text(flat(rows[name]).to_pylist()) for name in plain})

    @property
    def _has_roles(self) -> bool:
        """Whether its columns are known to be 'id' and 'name'."""
        return self.source == "labels" or self.uses is not None

    def _name_column(self, id_column: str) -> str:
        others = [name for name in self.columns if name != id_column]
        named = [name for word in NAMING_WORDS for name in others if mentions(name, [word])]
        if not named and len(others) > 1:
            raise CoastError(
                f"In {self.source}, any of {listed(others)} could hold the names. Call that column 'name' or 'title'."
            )
        return (named or others)[0]

    def names_for(self, catalogue: Items) -> dict[Name, str]:
        """The label of each item that has one. Items that share a label keep their ids beside it."""
        found = ItemRows.found({"id": self.columns["id"]} if self._has_roles else self.columns, catalogue)
        names = self._name_column(found.id_column)
        rows = list(zip(found.positions.tolist(), map(_tidy_label, self.columns[names].to_pylist())))
        if self.uses is not None:
            rows = _commonest(rows, self.uses)
        if not self._has_roles and (position := found.item_in_header(catalogue)) is not None:
            rows.append((position, _tidy_label(names)))
        labels: dict[Name, str] = {}
        for position, label in rows:
            if position >= 0 and label and labels.setdefault(catalogue.names[position], label) != label:
                item = catalogue.names[position]
                raise CoastError(f"{self.source} calls {item!r} both {labels[item]!r} and {label!r}. Keep one.")
        if not labels and self.must_match:
            if not rows or found.has_any_item:
                where = f": its column {names!r} is empty" if self.uses is None else ""
                raise CoastError(f"{self.source} has no names{where}.")
            raise CoastError(
                f"{self.source} names none of the items, {listed(catalogue.names, 3)}; "
                f"its ids are {listed(self.columns[found.id_column][:3].to_pylist())}."
            )
        if unlabelled := [name for name in catalogue.names if name not in labels]:
            how_many = counted(len(unlabelled), "item")
            notice(f"{self.source} has no name for {how_many}, such as {unlabelled[0]!r}; ids stand in.")
        uses = Counter([*labels.values(), *map(str, unlabelled)])
        return {item: label if uses[label] == 1 else f"{label} [{item}]" for item, label in labels.items()}


@dataclass(frozen=True, eq=False)
class TitleColumn:
    """A column of the input, which gives labels once it is known which column has the items."""

    table: Table
    name: str

    def under(self, spec: InputSpec) -> LabelTable:
        ids, titles, uses = texts_by_item(self.table, self.name, spec, "labels")
        return LabelTable(f"The column {self.name!r}", {"id": ids, "name": titles}, uses=uses)


def labels_in(given: Any, table: Table) -> LabelTable | TitleColumn | None:
    """The option `labels`, for this input."""
    if names_a_column(given, table, "labels"):
        return TitleColumn(table, given)
    return None if given is None else LabelTable.read(given)
