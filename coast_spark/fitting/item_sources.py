"""What `labels` and `item_attributes` share: opening a table about the items, and finding each row's item."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..data.ids import cell_text, cell_texts
from ..data.items import Items, item_keys, positions_in
from ..detect.opening import open_table
from ..formats.arrow_spark import spark_column
from ..formats.memory import index_names
from ..formats.table import FILE, LINE, PROBLEM, ArrowTable, SparkTable, Table
from ..ingest.long_tables import within_window
from ..ingest.spec import InputSpec
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, spark_call, suggestion
from ..runtime.options import ReadOptions

NAMING_WORDS = ("title", "name", "label")  # in the name of a column that names the items, the likeliest first
_MOST_TEXTS = 5_000_000  # pairs of an item and a text, which the driver collects


def as_text(values: list[Any]) -> pa.Array:
    import pandas as pd

    return pa.array(["" if pd.isna(value) is True else cell_text(value) for value in values], pa.string())


def is_table(given: Any) -> bool:
    return isinstance(given, str) or hasattr(given, "columns") or hasattr(given, "__fspath__")


def is_json(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and os.fspath(given).lower().removesuffix(".gz").endswith(".json")


def collected(given: Any, option: str) -> tuple[Table, pa.Table]:
    """Open the table that an option gives, and return it with all its rows."""
    if index_names(given):
        given = given.reset_index()
    with spark_call():
        table = open_table(given, ReadOptions(transpose=False))
        rows = table.collect()
    if first := ArrowTable(rows).first_malformed():
        raise CoastError(f"{first[FILE]}, line {first[LINE]}: {first[PROBLEM]}. Mend it to use the {option}.")
    return table, rows


class ItemRows(NamedTuple):
    """Which item each row of a table is about."""

    id_column: str
    positions: Array  # of each row's item in the catalogue, or -1

    @classmethod
    def found(cls, candidates: Mapping[str, pa.Array], catalogue: Items) -> ItemRows:
        """Find the rows' items, in whichever of the candidate columns has most of the catalogue."""
        matches = {
            name: positions_in(item_keys(column, catalogue.match_case), catalogue.keys)
            for name, column in candidates.items()
        }
        best = max(matches, key=lambda name: len(np.unique(matches[name][matches[name] >= 0])))
        return cls(best, matches[best])

    @property
    def has_any_item(self) -> bool:
        return bool((self.positions >= 0).any())

    def item_in_header(self, catalogue: Items) -> int | None:
        """The position of the item that heads the column, if a file's first row was wrongly taken for its header."""
        position = catalogue.find(self.id_column)
        return position if position is not None and position not in self.positions else None


def names_a_column(given: Any, table: Table, option: str) -> bool:
    """Whether an option's value is a column of the input. A file comes before a column of the same name."""
    if not isinstance(given, str) or os.path.isfile(given):
        return False
    if given in table.columns:
        if pa.types.is_nested(kind := table.column_type(given)):
            raise CoastError(f"The column {given!r} holds {kind}, and {option} needs one text in a cell of the input.")
        return True
    if not set("./:*") & set(given) and not os.path.exists(given):
        advice = suggestion(given, table.columns)
        raise CoastError(f"{option}={given!r} is neither a file nor a column of {table.name}. {advice}")
    return False


def texts_by_item(table: Table, name: str, spec: InputSpec, option: str) -> tuple[pa.Array, pa.Array, Array]:
    """Each pair of an item and a text of a log's column, and how many rows within the window have it."""
    if not spec.is_long:
        raise CoastError(
            f"{option} names the column {name!r}, but these rows are {spec.describe()}. Only a row that has one "
            "item can describe it. Give a mapping, or a table with a column of items."
        )
    timed = [spec.rules.time] if spec.rules.time and spec.rules.has_window else []
    rows = within_window(table.select([spec.item_column, name, *timed]), spec)
    if isinstance(rows, SparkTable):
        pairs = rows.data.select(spark_column(spec.item_column).alias("id"), spark_column(name).alias("name"))
        counts = Table.of(pairs.groupBy("id", "name").count()).head(_MOST_TEXTS + 1)
    else:
        pairs = pa.table({"id": cell_texts(rows.data[spec.item_column]), "name": cell_texts(rows.data[name])})
        counts = pairs.group_by(["id", "name"]).aggregate([([], "count_all")]).select(["id", "name", "count_all"])
    if len(counts) > _MOST_TEXTS:
        raise CoastError(
            f"The column {name!r} gives over {_MOST_TEXTS:,} pairs of an item and a text, which is the limit. If it "
            "does describe the items, give a table of only the most-ranked ones."
        )
    ids, texts = (cell_texts(column).fill_null("") for column in counts.columns[:2])
    return ids, texts, counts.column(2).to_numpy()
