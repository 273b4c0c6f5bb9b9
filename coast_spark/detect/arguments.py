"""The spec of rankings that come as a function's arguments, with no table to detect a layout from.

The arguments are the training data's columns in their order, or one value: a whole ranking, or a person's rows. Any
attributes follow. Only their number and their types say which it is, so a ranking is read alike in any batch.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..data.values import flat, is_number
from ..formats.table import ArrowTable
from ..ingest.cells import Lists, container_of
from ..ingest.layouts import LAYOUTS, ORDERS, RowLayout
from ..ingest.people import grouped_by_person
from ..ingest.spec import InputSpec, Rules
from ..runtime.errors import CoastError, counted, listed

OWNER = "_coast_owner"
"""The column that says which collected value each row was in."""
_RANKING = "ranking"  # the name that a single value has in its spec, and in errors
_AMOUNT = "amount"  # the name of a map's values, where the model's log had no such column
_UNNAMED = re.compile(r"(col|_)?[0-9]+")  # what Spark calls the fields of a struct of expressions, or of a tuple


def _without_needless_time(rules: Rules) -> Rules:
    """A model's column of times may have served only its window."""
    return rules if rules.needs_days or rules.is_by_time else replace(rules, time=None)


def with_some_type(column: pa.Array) -> pa.Array:
    """A column of nulls has no type, so no layout can be refused for it. It is taken for lists."""
    return pa.nulls(len(column), pa.list_(pa.string())) if pa.types.is_null(column.type) else column


@dataclass(frozen=True, eq=False)
class RankingCells:
    """Arguments with one ranking in each row."""

    spec: InputSpec
    batch: pa.RecordBatch

    @classmethod
    def of(cls, spec: InputSpec, cells: Sequence[pa.Array]) -> RankingCells:
        batch = pa.RecordBatch.from_arrays(list(cells), [*spec.columns, *spec.attribute_names])
        return cls(replace(spec, user=None), batch)


@dataclass(frozen=True, eq=False)
class CollectedRows:
    """Arguments with all of one person's rows in each row."""

    collected: pa.Array
    attributes: Sequence[pa.Array]


@dataclass(frozen=True, eq=False)
class Signature:
    """The arguments that a model takes."""

    own: InputSpec  # the model's
    layout: RowLayout | None  # of one value, if the user gave it

    @classmethod
    def of(cls, spec: InputSpec, layout: str | None) -> Signature:
        own = replace(spec, weight=None, declared=None, rules=_without_needless_time(spec.rules))
        return cls(own, LAYOUTS[layout] if layout else None)

    @cached_property
    def row_columns(self) -> list[str]:
        """The columns of a row of the training data that its ranking is read from. They do not say whose it is."""
        own = self.own
        more = filter(None, [own.worst_flag, own.rules.time, own.rules.event])
        return [*own.columns[len(own.key_columns) :], *more]

    def usage(self, given: str) -> CoastError:
        own, names = self.own, listed(self.row_columns, 12)
        if own.is_long:
            fields = ", ".join(map(repr, self.row_columns))
            wanted = (
                f"a person's rows, each with {names} (on Spark, collect_list(struct({fields}))); or a map from each "
                "item to its final value; or the items in order, with layout='orders' if they are all in ties"
            )
        else:
            wanted = f"{names}, or a whole ranking in one value"
        attributes = f", and then {listed(own.attribute_names, 12)}" if own.attributes else ""
        return CoastError(f"The model takes {wanted}{attributes}. It was given {given}.")

    # One ranking in each row

    def _spec_of_cells(self) -> InputSpec:
        own = self.own
        if self.layout is None or self.layout == own.layout:
            return own
        if own.lists_items and self.layout.lists_items:
            return replace(own, layout=self.layout)
        if not own.numbers or self.layout.lists_items:
            raise CoastError(f"layout={self.layout.name!r} does not suit these columns, which are {own.describe()}.")
        return replace(own, layout=self.layout, codes=())

    def spec_of_value(self, kind: pa.DataType) -> InputSpec:
        """The spec of one value with a whole ranking. It is read as the model's data was, as far as its type allows."""
        own, container = self.own, container_of(kind)
        if container is None:
            raise self.usage(str(kind))
        if own.is_long and not self.layout and container == "groups" and is_number(kind.value_type.value_type):
            raise self.usage("lists of numbers, which may be rows or ties")
        is_one_column = len(own.columns) == 1 and container == own.container
        if is_one_column and self.layout in (None, own.layout):
            return own
        positions = (own.names or own.columns) if own.numbers and own.container == "columns" else own.names
        of_numbers = LAYOUTS[own.numbers] if own.numbers else None
        if container in ("map", "pairs", "struct"):
            if not (layout := self.layout or of_numbers):
                raise CoastError(
                    "The model's data had no ranks or scores, so nothing says which these numbers are. Give "
                    "layout='ranks' if lower is better, or layout='scores'."
                )
        else:
            is_by_position = own.numbers and positions and container == "list" and is_number(kind.value_type)
            of_items = own.layout if own.lists_items and 1 in own.layout.column_counts else ORDERS
            layout = self.layout or (of_numbers if is_by_position else None) or of_items
        if layout != (of_numbers or own.layout) or own.container == "marks":  # the model's words and codes do not hold
            own = replace(own, missing=(), codes=(), zero="rank", worded=False)
            positions = positions if own.numbers and not layout.lists_items else None
        is_record = container == "pairs" and pa.types.is_struct(kind.value_type)
        n_fields = 1 if layout.lists_items else 2
        return replace(
            own,
            layout=layout,
            columns=(_RANKING,),
            container=container,
            values=None,
            names=positions,
            picks=None,
            places=None,
            worst_flag=None,
            record_fields=tuple(field.name for field in kind.value_type)[:n_fields] if is_record else None,
            separator=None,
            rules=Rules(keep_top=own.rules.keep_top),
        )

    # A person's rows in each row

    @property
    def _counts_rows(self) -> bool:
        """Whether a log's rows need nothing but their item."""
        return self.own.is_long and len(self.row_columns) == 1

    def holds_rows(self, kind: pa.DataType) -> bool:
        """Whether a value of this type is a person's rows, and not one ranking."""
        own, container = self.own, container_of(kind)
        if self.layout:
            return False
        if own.is_long:
            return container in ("map", "pairs") or (container == "list" and self._counts_rows)
        if container == "pairs" and pa.types.is_struct(kind.value_type):
            is_named = {name.lower() for name in own.columns} <= {field.name.lower() for field in kind.value_type}
            return is_named or own.layout.is_task
        return bool(own.user) and container == "groups" and own.container == "list"

    def _spec_of_totals(self) -> InputSpec:
        """The spec of a map from each item to its final value, which no kind or age of a row can change any more."""
        own = self.own
        combine = "sum" if own.rules.combine == "sum" else "max" if own.layout.is_log else None
        columns = (OWNER, own.item_column, own.value_column or _AMOUNT)
        rules = Rules(combine, keep_top=own.rules.keep_top)
        return replace(own, layout=LAYOUTS[own.layout.name], columns=columns, worst_flag=None, user=None, rules=rules)

    def _fields(self, records: pa.StructArray) -> dict[str, pa.Array]:
        """The records' fields, under the model's spelling of their names, since Spark ignores letter case."""
        names = [field.name for field in records.type]
        own = {name.lower(): name for name in self.own.inputs if name not in names}
        return {own.get(name.lower(), name): cells for name, cells in zip(names, records.flatten())}

    def _named_fields(self, entries: pa.Array, wanted: Sequence[str]) -> dict[str, pa.Array]:
        """The wanted fields of some records, by name. Only fields without names go by their order."""
        given = self._fields(entries) if pa.types.is_struct(entries.type) else {wanted[0]: entries}
        if set(wanted) <= set(given):
            return given
        if len(given) != len(wanted) or not all(
            name == its or _UNNAMED.fullmatch(name) for name, its in zip(given, wanted)
        ):
            raise self.usage(f"records of {listed(given, 12)}")
        return dict(zip(wanted, given.values()))

    def rows_in(self, collected: pa.Array, attributes: Sequence[pa.Array]) -> tuple[InputSpec, pa.RecordBatch]:
        """People's collected rows, as a table whose column `OWNER` says which value each row was in."""
        own, lists = self.own, Lists.of(collected)
        if pa.types.is_map(collected.type):
            spec = self._spec_of_totals()
            cells = dict(zip(spec.columns[1:], lists.inner.flatten()))
        else:
            cells = self._named_fields(lists.inner, self.row_columns)
            are_several = not own.is_long or (own.user and set(own.key_columns) <= set(cells))
            columns = own.columns if are_several else (OWNER, *own.columns[len(own.key_columns) :])
            spec = replace(own, columns=columns, user=OWNER if are_several else None)
        owners = np.repeat(np.arange(len(collected)), lists.lengths)
        cells |= {name: values.take(owners) for name, values in zip(own.attribute_names, attributes)}
        cells[OWNER] = pa.array(owners)
        if absent := [name for name in spec.inputs if name not in cells]:
            raise self.usage(f"no {listed(absent)}")
        rows = pa.table({name: flat(cells[name]) for name in spec.inputs})
        if spec.user and spec.is_long:
            rows = grouped_by_person(ArrowTable(rows), spec)[0].data
        return spec, pa.RecordBatch.from_arrays(list(map(flat, rows.columns)), rows.column_names)

    # Either of them

    def read(self, cells: Sequence[pa.Array]) -> RankingCells | CollectedRows:
        """What these arguments are."""
        own, (first, *rest) = self.own, map(flat, cells)
        names = [*own.columns, *own.attribute_names]
        if not own.is_long and not rest and pa.types.is_struct(first.type):  # a whole row, as struct("*") gives it
            by_name = self._fields(first)
            if set(names) <= set(by_name):
                first, *rest = (flat(by_name[name]) for name in names)
        is_a_cell = len(own.columns) > 1 or (own.container == "columns" and not pa.types.is_nested(first.type))
        if not own.is_long and 1 + len(rest) == len(names) and is_a_cell:
            return RankingCells.of(self._spec_of_cells(), [first, *rest])
        if self.holds_rows(first.type) and len(rest) in (0, len(own.attributes)):
            return CollectedRows(first, rest)
        if len(rest) != len(own.attributes):
            raise self.usage(counted(1 + len(rest), "value"))
        first = with_some_type(first)
        return RankingCells.of(self.spec_of_value(first.type), [first, *rest])
