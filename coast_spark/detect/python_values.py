"""What a plain Python value is to a model: one ranking, the cells of a row, or a person's rows.

The value becomes the arguments of one row, which a `Signature` then reads as it does those of a UDF.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from numbers import Number, Real
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.ids import ids_of
from ..data.items import Items
from ..data.values import parse_number
from ..formats.memory import arrow_column, from_memory, is_pandas
from ..ingest.layouts import BASKETS, LAYOUTS, ORDERS
from ..ingest.spec import InputSpec
from ..runtime.errors import CoastError, listed, shown
from ..runtime.session import is_spark_frame
from .arguments import RankingCells, Signature, with_some_type
from .recognisers.one_column import find_separator
from .values import missing_codes, rank_like


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _is_number(value: Any) -> bool:
    """Whether a value is a number, or a gap among numbers."""
    if not isinstance(value, str):
        return value is None or isinstance(value, Number | np.bool_)
    try:
        parse_number(value, None)
    except ValueError:
        return False
    return True


def _plain(value: Any) -> Any:
    """Spark's rows and named tuples as dicts, and other collections as dicts or lists."""
    if hasattr(value, "asDict"):
        return value.asDict(recursive=True)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value))
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if isinstance(value, np.ndarray) else value


def _records(table: pa.Table) -> list[dict[str, Any]]:
    """Arrow gives a map as a list of pairs, which would pass for ties."""
    maps = {column.name for column in table.schema if pa.types.is_map(column.type)}
    return [
        {name: dict(cell) if name in maps and cell is not None else cell for name, cell in row.items()}
        for row in table.to_pylist()
    ]


def _cell(value: Any) -> pa.Array:
    """A column of one row. Records in a list keep their fields' own types and order."""
    value = _plain(value)
    records = list(map(_plain, value)) if isinstance(value, list | tuple) else []
    if not records or not all(isinstance(record, dict) for record in records):
        return arrow_column([value])
    names = dict.fromkeys(name for record in records for name in record)
    fields = [arrow_column([record.get(name) for record in records]) for name in names]
    return pa.ListArray.from_arrays([0, len(records)], pa.StructArray.from_arrays(fields, list(map(str, names))))


class PythonValues:
    def __init__(self, own: InputSpec, catalogue: Items) -> None:
        self._own, self._catalogue = own, catalogue
        self._signature = Signature.of(own, None)
        self._row_columns = self._signature.row_columns

    def _check_is_one_person(self, rows: pa.Array) -> None:
        records = rows.flatten()
        for name in self._own.person_columns if pa.types.is_struct(records.type) else ():
            if records.type.get_field_index(name) >= 0 and len(ids := ids_of(records.field(name)).unique()) > 1:
                raise CoastError(f"predict takes one person, and {name!r} has {len(ids):,} values. Use transform.")

    def _of_record(self, record: dict[Any, Any]) -> list[Any]:
        """A row with the model's columns; or its attributes beside one ranking, or beside a number for each item."""
        own, by_name = self._own, {str(key): value for key, value in record.items()}
        if absent := [name for name in own.attribute_names if name not in by_name]:
            raise CoastError(f"The model was fitted with split_on, and needs {listed(absent)} beside the ranking.")
        attributes = [by_name.pop(name) for name in own.attribute_names]
        if own.is_long and own.item_column in by_name:
            return [[record], *attributes]
        if not own.is_long and set(own.columns) <= set(by_name):
            return [*(by_name[name] for name in own.columns), *attributes]
        if own.container == "columns" and not set(own.columns).isdisjoint(by_name):  # the others are blank
            if new := [name for name in by_name if name not in (*own.columns, *self._not_items)]:
                if not own.numbers or own.names not in (None, own.columns):
                    raise CoastError(f"The model's columns are {listed(own.columns, 12)}, and not {listed(new)}.")
            else:
                return [*map(by_name.get, own.columns), *attributes]
        rest = {name: value for name, value in by_name.items() if name not in self._not_items}
        if len(rest) == 1 and isinstance(ranking := _plain(*rest.values()), list | tuple | dict):
            return [ranking, *attributes]
        if len(rest) == 1 and isinstance(ranking, str) and not _is_number(ranking) and "ranking" in rest:
            return [ranking, *attributes]
        return [rest, *attributes]

    @property
    def _not_items(self) -> set[str]:
        """The training data's other columns, such as an id."""
        own = self._own
        others = filter(None, [*own.others, *own.id_columns, own.weight])
        return {name for name in others if self._catalogue.find(name) is None}

    def _of_sequence(self, values: list[Any], layout: str | None) -> list[Any]:
        """The cells of a row; several rows, each without its names; or one ranking."""
        own, width = self._own, len(self._own.columns)
        has_roles = bool(own.layout.column_roles) and not own.is_long
        if layout:
            return [values]
        if not values:
            return [{} if own.is_long else values]  # a person without rows has no ranking
        if all(isinstance(value, list | tuple) for value in values):
            if has_roles and all(len(value) == width for value in values):
                return [[dict(zip(own.columns, value)) for value in values]]
            if own.is_long and self._are_rows(values):
                if len(values[0]) != len(self._row_columns):
                    raise self._signature.usage(f"rows such as {shown(values[0])}")
                return [[dict(zip(self._row_columns, value)) for value in values]]
            if own.user and own.container == "columns":
                cells = [[*value, *[None] * (width - len(value))] for value in values]
                if all(len(row) == width for row in cells):
                    return [[dict(zip(own.columns, row)) for row in cells]]
        is_one_ranking = {"text": str, "map": dict, "groups": list}.get(own.container)
        if own.user and is_one_ranking and all(self._is_whole(value, is_one_ranking) for value in values):
            return [[{own.columns[0]: value} for value in values]]
        are_marks = own.container == "marks" and all(map(_is_number, values))
        return values if len(values) == width and (has_roles or are_marks) else [values]

    def _are_rows(self, entries: Sequence[Sequence[Any]]) -> bool:
        """Whether lists are rows. Ties differ in length, or are all text and have items beyond their first place."""
        if len(set(map(len, entries))) > 1 or not entries[0]:
            return False
        if len(entries[0]) == 1:
            return len(self._row_columns) == 1
        if not all(isinstance(cell, str) for entry in entries for cell in entry):
            return True
        find = self._catalogue.find
        has_item_later = any(find(cell) is not None and not _is_number(cell) for its in entries for cell in its[1:])
        return not (has_item_later and any(find(entry[0]) is not None for entry in entries))

    def _is_whole(self, value: Any, kind: type) -> bool:
        """Whether it is a whole ranking as the model's one column held them, and not an item, a tie or a row."""
        if not isinstance(value, kind):
            return False
        if isinstance(value, str):
            return (self._own.separator or ">") in value and self._catalogue.find(value) is None
        if isinstance(value, dict):
            return self._own.columns[0] not in value
        return any(isinstance(tier, list | tuple) for tier in value)  # type: ignore[attr-defined]

    def _are_columns(self, record: dict[Any, Any]) -> bool:
        """Whether it holds a person's rows, as a list for each column."""
        is_one_value = not self._own.is_long and len(self._own.columns) == 1
        return not is_one_value and all(_is_sequence(record.get(name)) for name in self._row_columns)

    def _of_table(self, table: Any) -> Any:
        """The one row of a frame or a matrix, or a person's several."""
        if is_spark_frame(table):
            raise CoastError("predict takes one person's values. For a Spark DataFrame, use transform or udf.")
        rows = table.tolist() if isinstance(table, np.ndarray) else _records(from_memory(table))
        if len(rows) == 1:
            return rows[0]
        has_several_rankings = rows and (self._own.id_columns or self._own.layout.is_task)
        if not (self._own.is_long or has_several_rankings):
            raise CoastError(f"predict takes one person, and this table has {len(rows):,} rows. Use transform.")
        return list(map(tuple, rows)) if isinstance(table, np.ndarray) else rows

    def values(self, ranking: Any, layout: str | None) -> list[Any]:
        """The value as a list of arguments."""
        if is_spark_frame(ranking) or getattr(ranking, "ndim", 1) == 2 or hasattr(type(ranking), "columns"):
            ranking = self._of_table(ranking)
        elif hasattr(ranking, "to_dict") and hasattr(ranking, "keys"):
            is_row = not set(self._own.inputs).isdisjoint(ranking.keys())  # of a pandas frame
            ranking = ranking.to_dict() if is_row else ranking
        ranking = _plain(plain_ranking(ranking, layout))
        if isinstance(ranking, dict):
            if not self._are_columns(ranking):
                return self._of_record(ranking)
            length = len(ranking[self._row_columns[0]])
            columns = {name: cells if _is_sequence(cells) else [cells] * length for name, cells in ranking.items()}
            ranking = _records(from_memory(columns))
        if isinstance(ranking, Set | bytes) or not isinstance(ranking, Iterable):
            raise CoastError(
                f"predict takes a list of items in order, a text, a mapping or rows, not {shown(ranking)}. "
                "For items in no order, give layout='baskets'."
            )
        values = [ranking] if isinstance(ranking, str) else self._of_sequence(list(map(_plain, ranking)), layout)
        is_records = isinstance(values[0], list) and values[0] and isinstance(values[0][0], dict)
        if self._own.attributes and not is_records:
            names = listed(self._own.attribute_names)
            raise CoastError(f"The model was fitted with split_on. Give a dict with the ranking and {names}.")
        return values

    def proved_layout(self, value: Any) -> str | None:
        """The layout that the value itself proves, where the model's data says otherwise or nothing."""
        own, find = self._own, self._catalogue.find
        if isinstance(value, dict) and not own.numbers:
            numbers = [number for number in value.values() if isinstance(number, int | float | np.number)]
            return "ranks" if not value or (numbers and rank_like(np.array([numbers], float)) == 1) else None
        if isinstance(value, list) and own.numbers and own.container == "list":
            has_items = any(isinstance(name, str) and not _is_number(name) and find(name) is not None for name in value)
            return "orders" if has_items else None
        if isinstance(value, list) and own.is_long and any(isinstance(entry, list | tuple) for entry in value):
            return "orders"  # rows have become dicts by now
        is_text_of_numbers = isinstance(value, str) and own.numbers and own.container == "text"
        return "orders" if is_text_of_numbers and own.separator not in (None, ">") and ">" in value else None

    def takes_sets(self, layout: str | None) -> bool:
        """Whether a set can be a ranking, in which all its items tie."""
        is_told = layout is not None and LAYOUTS[layout].ties_all_items
        return is_told or self._own.layout.ties_all_items or self._own.container == "groups"

    def cells(self, values: list[Any]) -> list[pa.Array]:
        """The values as columns of one row."""
        cells = list(map(_cell, values))
        if pa.types.is_list(cells[0].type):
            self._check_is_one_person(cells[0])
        return cells

    def is_rows(self, value: Any) -> bool:
        """Whether a value is a row of the model's data or a person's several, with the names of their columns."""
        if self._own.numbers and self._own.container == "columns" and self._own.names in (None, self._own.columns):
            return False  # such a row is a number for each item
        first = value[0] if isinstance(value, list | tuple) and value else value
        record = _plain(first.to_dict() if is_pandas(first, "Series") else first)
        return isinstance(record, dict) and set(self._row_columns) <= set(record)

    def whole_ranking(self, ranking: Any, layout: str | None) -> RankingCells:
        """One value that is known to be a whole ranking, written without the codes of the model's data."""
        own = replace(self._own, attributes=(), missing=(), codes=(), worded=False, zero="rank")
        if isinstance(ranking, Mapping):
            numbers = np.array([[value for value in ranking.values() if isinstance(value, Real)]], float)
            layout = layout or ("scores" if own.numbers == "scores" and rank_like(numbers) < 1 else "ranks")
            codes = missing_codes(numbers) if numbers.size else []
        else:
            layout, codes = layout or (BASKETS if own.layout.ties_all_items else ORDERS).name, []
        cell = with_some_type(arrow_column([ranking]))
        spec = Signature.of(own, layout).spec_of_value(cell.type)
        if spec.lists_items:  # by their own names, whatever the model's data had
            spec = replace(spec, names=None)
        if isinstance(ranking, str) and ranking.strip():
            spec = replace(spec, separator=find_separator([ranking.strip()]))
        return RankingCells.of(replace(spec, missing=tuple(f"{code:g}" for code in codes)), [cell])


def plain_ranking(ranking: Any, layout: str | None) -> Any:
    """A pandas Series of numbers by item as a dict, and any other Series as a list."""
    if not is_pandas(ranking, "Series"):
        return ranking
    import pandas as pd

    is_numbered = ranking.index.name is None and ranking.index.equals(pd.RangeIndex(len(ranking)))
    is_by_item = (
        bool(LAYOUTS[layout].numbers) if layout else (pd.api.types.is_numeric_dtype(ranking) and not is_numbered)
    )
    return ranking.dropna().to_dict() if is_by_item else ranking.dropna().tolist()
