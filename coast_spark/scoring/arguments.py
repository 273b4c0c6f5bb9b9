"""Score rankings that come as a function's arguments, with no table to detect a layout from.

The arguments are the training data's columns in their order, or one value: a whole ranking, or a person's rows. Any
attributes follow. Only their number and their types say which it is, so a ranking is read alike in any batch.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..data.values import flat, is_number
from ..formats.arrow_spark import spark_column
from ..formats.spark_udf import struct_udf, with_fields
from ..formats.table import ArrowTable, LocatedBatch, located_batches
from ..ingest.cells import Lists, container_of
from ..ingest.invalid import REASON, invalid_batch_error
from ..ingest.layouts import (
    LAYOUTS,
    ORDERS,
    RowLayout,
)
from ..ingest.long_tables import as_rankings, texts_by_row
from ..ingest.people import grouped_by_person, rebatched
from ..ingest.spec import InputSpec, Rules
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted, listed
from ..runtime.executors import partition_id
from ..runtime.options import ReadOptions
from ..runtime.pickling import Resident
from ..runtime.session import active_session
from .score import OF_A_PERSON, AddedColumns, ColumnSource

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

_RANKING, _OWNER, _AMOUNT = "ranking", "_coast_owner", "amount"
_OF_THE_FIRST_ARGUMENT = InputSpec(ORDERS, ("0",), "list")  # to size batches by
_UNNAMED = re.compile(r"(col|_)?[0-9]+")  # what Spark calls the fields of a struct of expressions, or of a tuple
_OPTIONS_IN_A_PIPELINE = ("column", "layout", "on_invalid", "user", "weight")


def _without_needless_time(rules: Rules) -> Rules:
    """A model's column of times may have served only its window."""
    return rules if rules.needs_days or rules.is_by_time else replace(rules, time=None)


def _flags(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False)


@dataclass(frozen=True, eq=False)
class Arguments:
    own: InputSpec  # the model's
    keys: pa.Array  # of the catalogue
    measure: ColumnSource
    skip: bool
    layout: RowLayout | None  # of one value, if the user gave it
    name: str
    index: Mapping[str, int] | None = None  # as in `AddedColumns`

    @classmethod
    def of(cls, fitted: Fitted, measure: ColumnSource, skip: bool, layout: str | None, name: str) -> Arguments:
        own = replace(fitted.spec, weight=None, declared=None, rules=_without_needless_time(fitted.spec.rules))
        return cls(own, fitted.catalogue.keys, measure, skip, LAYOUTS[layout] if layout else None, name)

    @cached_property
    def schema(self) -> pa.Schema:
        return AddedColumns.schema_of(self.measure.schema, self.skip)

    @cached_property
    def row_columns(self) -> list[str]:
        """Of a row of the training data, those that its ranking is read from. They do not say whose it is."""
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

    def _columns(self, spec: InputSpec, skip: bool) -> AddedColumns:
        return AddedColumns(spec, self.keys, self.measure, skip, self.name, self.index)

    def _of_rows(self, spec: InputSpec, cells: Sequence[pa.Array], located: LocatedBatch) -> dict[str, pa.Array]:
        batch = pa.RecordBatch.from_arrays(list(cells), [*spec.columns, *spec.attribute_names])
        scores = self._columns(replace(spec, user=None), self.skip)(replace(located, batch=batch))
        return dict(zip(self.schema.names, scores))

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
        """For one value with a whole ranking. It is read as the model's data was, as far as its type allows."""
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
            of_items = own.layout if own.lists_items else ORDERS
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
            return container in ("map", "pairs") or container == "list" and self._counts_rows
        if container == "pairs" and pa.types.is_struct(kind.value_type):
            is_named = {name.lower() for name in own.columns} <= {field.name.lower() for field in kind.value_type}
            return is_named or own.layout.is_task
        return bool(own.user) and container == "groups" and own.container == "list"

    def _spec_of_totals(self) -> InputSpec:
        """For a map from each item to its final value, which no kind or age of a row can change any more."""
        own = self.own
        combine = "sum" if own.rules.combine == "sum" else "max" if own.layout.is_log else None
        columns = (_OWNER, own.item_column, own.value_column or _AMOUNT)
        rules = Rules(combine, keep_top=own.rules.keep_top)
        return replace(own, layout=LAYOUTS[own.layout.name], columns=columns, worst_flag=None, user=None, rules=rules)

    def _fields(self, records: pa.StructArray) -> dict[str, pa.Array]:
        """Under the model's spelling of their names, since Spark ignores letter case."""
        names = [field.name for field in records.type]
        own = {name.lower(): name for name in self.own.inputs if name not in names}
        return {own.get(name.lower(), name): cells for name, cells in zip(names, records.flatten())}

    def _named_fields(self, entries: pa.Array, wanted: Sequence[str]) -> dict[str, pa.Array]:
        """Records by their names. Only fields without names go by their order."""
        given = self._fields(entries) if pa.types.is_struct(entries.type) else {wanted[0]: entries}
        if set(wanted) <= set(given):
            return given
        if len(given) != len(wanted) or not all(
            name == its or _UNNAMED.fullmatch(name) for name, its in zip(given, wanted)
        ):
            raise self.usage(f"records of {listed(given, 12)}")
        return dict(zip(wanted, given.values()))

    def _rows_in(self, collected: pa.Array, attributes: Sequence[pa.Array]) -> tuple[InputSpec, pa.RecordBatch]:
        """As a table whose column `_OWNER` says which value each row was in."""
        own, lists = self.own, Lists.of(collected)
        if pa.types.is_map(collected.type):
            spec = self._spec_of_totals()
            cells = dict(zip(spec.columns[1:], lists.inner.flatten()))
        else:
            cells = self._named_fields(lists.inner, self.row_columns)
            are_several = not own.is_long or own.user and set(own.key_columns) <= set(cells)
            columns = own.columns if are_several else (_OWNER, *own.columns[len(own.key_columns) :])
            spec = replace(own, columns=columns, user=_OWNER if are_several else None)
        owners = np.repeat(np.arange(len(collected)), lists.lengths)
        cells |= {name: values.take(owners) for name, values in zip(own.attribute_names, attributes)}
        cells[_OWNER] = pa.array(owners)
        if absent := [name for name in spec.inputs if name not in cells]:
            raise self.usage(f"no {listed(absent)}")
        rows = pa.table({name: flat(cells[name]) for name in spec.inputs})
        if spec.user and spec.is_long:
            rows = grouped_by_person(ArrowTable(rows), spec)[0].data
        return spec, pa.RecordBatch.from_arrays(list(map(flat, rows.columns)), rows.column_names)

    def _of_people(
        self, collected: pa.Array, attributes: Sequence[pa.Array], located: LocatedBatch
    ) -> dict[str, pa.Array]:
        """As in a row for each person, a valid ranking stands for them, and one who has none gets nulls."""
        columns, owners = [pa.nulls(0, column.type) for column in self.schema], np.zeros(0, np.int64)
        names, reasons = self.schema.names[: len(self.schema) - self.skip], pa.nulls(0, pa.string())
        if len(Lists.of(collected).inner):
            spec, rows = self._rows_in(collected, attributes)
            if spec.user and "group_probability" not in names:
                raise CoastError(
                    "These are several rankings of one person, and only groups by the mixture judge them together. "
                    "Score each alone, or give layout='orders' if they are the ties of one ranking."
                )
            if len(rankings := as_rankings(rows, spec).rankings):
                *columns, reasons = self._columns(spec, True)(LocatedBatch(rankings))
                owners = rankings.column(_OWNER).to_numpy()
        is_invalid = _flags(reasons.is_valid())
        problems = dict(zip(owners[is_invalid].tolist(), reasons.drop_null().to_pylist()))
        nulls = np.flatnonzero(_flags(collected.is_null())).tolist()
        problems |= dict.fromkeys(nulls, "it is null; a person without rows has an empty list")
        if problems and not self.skip:
            raise invalid_batch_error(self.name, located, problems)

        standing, valid = np.full(len(collected), -1), np.flatnonzero(~is_invalid)
        standing[owners[valid]] = valid
        rankings_of_people = pa.array(standing, mask=standing < 0)
        scores = {name: column.take(rankings_of_people) for name, column in zip(names, columns)}
        if len(owners) and spec.user:
            scores = {name: column for name, column in scores.items() if name in OF_A_PERSON}
        unscored = {row: cause for row, cause in problems.items() if standing[row] < 0}
        return scores | ({REASON: texts_by_row(unscored, len(collected))} if self.skip else {})

    # Either of them

    def scores(self, cells: Sequence[pa.Array], located: LocatedBatch) -> dict[str, pa.Array]:
        """By name. For a person's several rankings, only the columns that all of them share."""
        own, (first, *rest) = self.own, map(flat, cells)
        names = [*own.columns, *own.attribute_names]
        if not own.is_long and not rest and pa.types.is_struct(first.type):  # a whole row, as struct("*") gives it
            by_name = self._fields(first)
            if set(names) <= set(by_name):
                first, *rest = (flat(by_name[name]) for name in names)
        is_a_cell = len(own.columns) > 1 or own.container == "columns" and not pa.types.is_nested(first.type)
        if not own.is_long and 1 + len(rest) == len(names) and is_a_cell:
            return self._of_rows(self._spec_of_cells(), [first, *rest], located)
        if self.holds_rows(first.type) and len(rest) in (0, len(own.attributes)):
            return self._of_people(first, rest, located)
        if len(rest) != len(own.attributes):
            raise self.usage(counted(1 + len(rest), "value"))
        if pa.types.is_null(first.type):  # of no type, so no layout can be refused for it
            first = pa.nulls(len(first), pa.list_(pa.string()))
        return self._of_rows(self.spec_of_value(first.type), [first, *rest], located)

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
        """The task of the UDF."""
        row_cost = self.measure.row_cost + len(self.own.columns)
        for located in located_batches(rebatched(batches, _OF_THE_FIRST_ARGUMENT, row_cost), partition_id()):
            scores, rows = self.scores(located.batch.columns, located), len(located.batch)
            yield [scores[each.name] if each.name in scores else pa.nulls(rows, each.type) for each in self.schema]

    def as_udf(self, prefix: str = "") -> Callable[..., Column]:
        schema = pa.schema(column.with_name(prefix + column.name) for column in self.schema)
        return struct_udf(Resident(self), schema, active_session())


def in_pipeline(
    fitted: Fitted, frame: DataFrame, options: ReadOptions, measure: ColumnSource, prefix: str
) -> DataFrame:
    """The frame with the measured columns, where its own cannot be known. It is taken to have the training data's."""
    own, plain = fitted.spec, ReadOptions()
    given = [each.name for each in fields(options) if getattr(options, each.name) != getattr(plain, each.name)]
    if refused := [name for name in given if name not in _OPTIONS_IN_A_PIPELINE]:
        raise CoastError(f"In a pipeline, rows are read as the model's data was. Leave out {listed(refused)}.")
    columns = options.column or own.columns
    if own.is_long and len(columns) > 1 or (own.user if options.user is None else options.user):
        raise CoastError(
            "In a pipeline, a person's rows cannot be brought together here. Group them with collect_list(struct(...)) "
            "and give that to the model's udf(), or name that column with column and give user=''."
        )
    arguments = Arguments.of(fitted, measure, options.on_invalid == "skip", options.layout, "the DataFrame")
    return with_fields(frame, arguments.as_udf(prefix)(*map(spark_column, [*columns, *own.attribute_names])))
