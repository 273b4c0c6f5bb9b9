"""What to show for items that the data has as ids."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.input_spec import InputSpec
from ..data.items import Items, Name, item_keys, positions_in
from ..data.values import flat
from ..io.detect.words import mentions
from ..io.formats.arrow_spark import spark_column
from ..io.formats.memory import index_names
from ..io.formats.source import open_table
from ..io.formats.table import FILE, LINE, PROBLEM, ArrowTable, SparkTable, Table
from ..io.parse.cells import item_text
from ..io.parse.events import NO_ITEM
from ..io.parse.long_tables import within_window
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted, listed, suggestion, without_java_trace
from ..runtime.messages import notice
from ..runtime.options import ReadOptions

_NAMING_WORDS = ("title", "name", "label")
_MOST_TITLES = 5_000_000  # pairs of an item and a title, which the driver collects


def _as_text(values: list[Any]) -> pa.Array:
    import pandas as pd

    return pa.array(["" if pd.isna(value) is True else str(value) for value in values], pa.string())


def _is_record(columns: list[str]) -> bool:
    return any(name.lower() in _NAMING_WORDS for name in columns)


def _tidy_label(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _commonest(rows: list[tuple[int, str]], uses: Array) -> list[tuple[int, str]]:
    """For each item, the title that most rows have; of several such, the one that sorts first."""
    totals = Counter[tuple[int, str]]()
    for row, times in zip(rows, uses.tolist()):
        totals[row] += times
    best_first = sorted((row for row in totals if row[1] not in NO_ITEM), key=lambda row: (-totals[row], row))
    return list(dict(reversed(best_first)).items())


@dataclass(frozen=True, eq=False)
class LabelTable:
    """Columns of text, of which one has the ids and another their names."""

    source: str
    columns: dict[str, pa.Array]
    must_match: bool = True  # False for the segments of `fit_by`, some of which may have no labelled item
    uses: Array | None = None  # of a log's titles: how many rows have each, so that an item's commonest can stand

    @classmethod
    def read(cls, given: Any) -> LabelTable:
        if isinstance(given, LabelTable):
            return given
        if isinstance(given, Mapping) or type(given).__name__ == "Series":
            return cls._of_pairs(list(given.items()))
        if isinstance(given, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
            return cls._of_pairs(given)
        if isinstance(given, str) or hasattr(given, "columns") or hasattr(given, "__fspath__"):
            return cls._of_table(given)
        raise CoastError(f"labels must be a mapping, or a table or file of item and name, not {type(given).__name__}.")

    def under(self, spec: InputSpec) -> LabelTable:
        """As `TitleColumn.under`. These do not depend on how the rows are read."""
        return self

    def __add__(self, other: LabelTable) -> LabelTable:
        """Of two logs."""
        assert self.uses is not None and other.uses is not None
        columns = {name: pa.concat_arrays([column, other.columns[name]]) for name, column in self.columns.items()}
        return replace(self, columns=columns, uses=np.append(self.uses, other.uses))

    def or_else(self, earlier: Mapping[Name, str]) -> LabelTable:
        """A log has titles only for the items in it, so the others keep their earlier ones."""
        if self.uses is None:
            return self
        plain = self._of_pairs([(item, label.removesuffix(f" [{item}]")) for item, label in earlier.items()])
        return self + replace(plain, uses=np.zeros(len(earlier)))

    @classmethod
    def _of_pairs(cls, pairs: Sequence[Any]) -> LabelTable:
        ids, names = [item for item, _ in pairs], [name for _, name in pairs]
        return cls("labels", {"id": _as_text(ids), "name": _as_text(names)})

    @classmethod
    def _of_table(cls, given: Any) -> LabelTable:
        if index_names(given):
            given = given.reset_index()
        with without_java_trace():
            table = open_table(given, ReadOptions())
            rows = table.collect()
        if first := ArrowTable(rows).first_malformed():
            raise CoastError(f"{first[FILE]}, line {first[LINE]}: {first[PROBLEM]}. Mend it to use the labels.")
        is_json = str(given).lower().removesuffix(".gz").endswith(".json")
        if is_json and len(rows) == 1 and not _is_record(table.columns):  # one object, from id to name
            return cls._of_pairs([(name, rows[name][0].as_py()) for name in table.columns])
        source = table.name if isinstance(given, str) else "the table of labels"
        plain = [name for name in table.columns if not pa.types.is_nested(rows[name].type)]
        if len(plain) < 2:
            raise CoastError(f"{source} needs a column of items and one of names; it has {listed(table.columns)}.")
        for line in table.notes:
            notice(line)
        return cls(source, {name: _as_text(flat(rows[name]).to_pylist()) for name in plain})

    @property
    def _has_roles(self) -> bool:
        """Whether its columns are known to be 'id' and 'name'."""
        return self.source == "labels" or self.uses is not None

    def _roles(self, catalogue: Items) -> tuple[str, str, np.ndarray]:
        """The column that has most of the items, the column of names, and each row's item."""
        matches = {
            name: positions_in(item_keys(column, catalogue.match_case), catalogue.keys)
            for name, column in self.columns.items()
        }
        candidates = ["id"] if self._has_roles else list(matches)
        ids = max(candidates, key=lambda name: len(np.unique(matches[name][matches[name] >= 0])))
        others = [name for name in self.columns if name != ids]
        named = [name for word in _NAMING_WORDS for name in others if mentions(name, [word])]
        if not named and len(others) > 1:
            raise CoastError(
                f"In {self.source}, any of {listed(others)} could hold the names. Call that column 'name' or 'title'."
            )
        return ids, (named or others)[0], matches[ids]

    def names_for(self, catalogue: Items) -> dict[Name, str]:
        """Items that share a label keep their ids beside it."""
        ids, names, positions = self._roles(catalogue)
        rows = list(zip(positions.tolist(), map(_tidy_label, self.columns[names].to_pylist())))
        if self.uses is not None:
            rows = _commonest(rows, self.uses)
        if not self._has_roles and (position := catalogue.find(ids)) is not None and position not in positions:
            rows.append((position, _tidy_label(names)))  # the file has no header, and its first row was taken for one
        labels: dict[Name, str] = {}
        for position, label in rows:
            if position >= 0 and label and labels.setdefault(catalogue.names[position], label) != label:
                item = catalogue.names[position]
                raise CoastError(f"{self.source} calls {item!r} both {labels[item]!r} and {label!r}. Keep one.")
        if not labels and self.must_match:
            if not rows or (positions >= 0).any():
                where = f": its column {names!r} is empty" if self.uses is None else ""
                raise CoastError(f"{self.source} has no names{where}.")
            raise CoastError(
                f"{self.source} names none of the items, {listed(catalogue.names, 3)}; "
                f"its ids are {listed(self.columns[ids][:3].to_pylist())}."
            )
        if bare := [name for name in catalogue.names if name not in labels]:
            notice(f"{self.source} has no name for {counted(len(bare), 'item')}, such as {bare[0]!r}; ids stand in.")
        uses = Counter([*labels.values(), *map(str, bare)])
        return {item: label if uses[label] == 1 else f"{label} [{item}]" for item, label in labels.items()}


@dataclass(frozen=True, eq=False)
class TitleColumn:
    """A column of the input, which gives labels once it is known which column has the items."""

    table: Table
    name: str

    def under(self, spec: InputSpec) -> LabelTable:
        """In one aggregation, of the rows within the window."""
        if not spec.is_long:
            raise CoastError(
                f"labels names the column {self.name!r}, but these rows are {spec.describe()}. Only a row that has one "
                "item can give its title. Give a mapping, or a table of item and name."
            )
        timed = [spec.rules.time] if spec.rules.time and spec.rules.has_window else []
        rows = within_window(self.table.select([spec.item_column, self.name, *timed]), spec)
        if isinstance(rows, SparkTable):
            pairs = rows.data.select(spark_column(spec.item_column).alias("id"), spark_column(self.name).alias("name"))
            counts = Table.of(pairs.groupBy("id", "name").count()).head(_MOST_TITLES + 1)
        else:
            pairs = pa.table({"id": item_text(rows.data[spec.item_column]), "name": item_text(rows.data[self.name])})
            counts = pairs.group_by(["id", "name"]).aggregate([([], "count_all")]).select(["id", "name", "count_all"])
        if len(counts) > _MOST_TITLES:
            raise CoastError(
                f"The column {self.name!r} gives over {_MOST_TITLES:,} pairs of an item and a title, which is the "
                "limit. If they are titles, give labels a table of only the most-ranked items."
            )
        ids, titles = (item_text(column).fill_null("") for column in counts.columns[:2])
        return LabelTable(f"The column {self.name!r}", {"id": ids, "name": titles}, uses=counts.column(2).to_numpy())


def labels_in(given: Any, table: Table) -> LabelTable | TitleColumn | None:
    """The option `labels`, for this input. A file comes before a column of the same name."""
    if not isinstance(given, str) or os.path.isfile(given):
        return None if given is None else LabelTable.read(given)
    if given in table.columns:
        if pa.types.is_nested(kind := table.column_type(given)):
            raise CoastError(f"The column {given!r} holds {kind}, and labels needs one title in a cell.")
        return TitleColumn(table, given)
    if not set("./:*") & set(given) and not os.path.exists(given):
        advice = suggestion(given, table.columns)
        raise CoastError(f"labels={given!r} is neither a file nor a column of {table.name}. {advice}")
    return LabelTable.read(given)
