"""Score rankings that come as a function's arguments: those of a UDF, or those that `predict` makes of its value."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..detect.arguments import OWNER, CollectedRows, RankingCells, Signature
from ..formats.arrow_spark import spark_column
from ..formats.spark_udf import struct_udf, with_fields
from ..formats.table import LocatedBatch, located_batches
from ..ingest.cells import Lists
from ..ingest.invalid import REASON, invalid_batch_error
from ..ingest.layouts import (
    ORDERS,
)
from ..ingest.long_tables import as_rankings, texts_by_row
from ..ingest.people import rebatched
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, listed
from ..runtime.executors import partition_id
from ..runtime.options import ReadOptions
from ..runtime.pickling import Resident
from ..runtime.session import active_session
from .score import OF_A_PERSON, AddedColumns, ColumnSource

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

_OF_THE_FIRST_ARGUMENT = InputSpec(ORDERS, ("0",), "list")  # to size batches by
_OPTIONS_IN_A_PIPELINE = ("column", "layout", "on_invalid", "user", "weight")


def _flags(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False)


@dataclass(frozen=True, eq=False)
class Arguments:
    signature: Signature
    keys: pa.Array  # of the catalogue
    measure: ColumnSource
    skip: bool
    name: str
    index: Mapping[str, int] | None = None  # as in `AddedColumns`

    @classmethod
    def of(cls, fitted: Fitted, measure: ColumnSource, skip: bool, layout: str | None, name: str) -> Arguments:
        return cls(Signature.of(fitted.spec, layout), fitted.catalogue.keys, measure, skip, name)

    @cached_property
    def schema(self) -> pa.Schema:
        return AddedColumns.schema_of(self.measure.schema, self.skip)

    def _columns(self, spec: InputSpec, skip: bool) -> AddedColumns:
        return AddedColumns(spec, self.keys, self.measure, skip, self.name, self.index)

    def _of_rankings(self, cells: RankingCells, located: LocatedBatch) -> dict[str, pa.Array]:
        scores = self._columns(cells.spec, self.skip)(replace(located, batch=cells.batch))
        return dict(zip(self.schema.names, scores))

    def _of_people(self, people: CollectedRows, located: LocatedBatch) -> dict[str, pa.Array]:
        """Each person's scores. A valid ranking stands for them, and one who has none gets nulls."""
        collected = people.collected
        columns, owners = [pa.nulls(0, column.type) for column in self.schema], np.zeros(0, np.int64)
        names = self.schema.names[:-1] if self.skip else self.schema.names  # without the reason
        reasons = pa.nulls(0, pa.string())
        if len(Lists.of(collected).inner):
            spec, rows = self.signature.rows_in(collected, people.attributes)
            if spec.user and "group_probability" not in names:
                raise CoastError(
                    "These are several rankings of one person, and only groups by the mixture judge them together. "
                    "Score each alone, or give layout='orders' if they are the ties of one ranking."
                )
            if len(rankings := as_rankings(rows, spec).rankings):
                *columns, reasons = self._columns(spec, True)(LocatedBatch(rankings))
                owners = rankings.column(OWNER).to_numpy()
        is_invalid = _flags(reasons.is_valid())
        problems = dict(zip(owners[is_invalid].tolist(), reasons.drop_null().to_pylist()))
        nulls = np.flatnonzero(_flags(collected.is_null())).tolist()
        problems |= dict.fromkeys(nulls, "it is null; a person without rows has an empty list")
        if problems and not self.skip:
            raise invalid_batch_error(self.name, located, problems)

        ranking_of_person, valid = np.full(len(collected), -1), np.flatnonzero(~is_invalid)
        ranking_of_person[owners[valid]] = valid
        rankings_of_people = pa.array(ranking_of_person, mask=ranking_of_person < 0)
        scores = {name: column.take(rankings_of_people) for name, column in zip(names, columns)}
        if len(owners) and spec.user:
            scores = {name: column for name, column in scores.items() if name in OF_A_PERSON}
        unscored = {row: cause for row, cause in problems.items() if ranking_of_person[row] < 0}
        return scores | ({REASON: texts_by_row(unscored, len(collected))} if self.skip else {})

    def scores(self, cells: Sequence[pa.Array], located: LocatedBatch) -> dict[str, pa.Array]:
        """The score columns by name. For a person's several rankings, only those that all of them share."""
        read = self.signature.read(cells)
        return self._of_people(read, located) if isinstance(read, CollectedRows) else self._of_rankings(read, located)

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
        """The task of the UDF."""
        row_cost = self.measure.row_cost + len(self.signature.own.columns)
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
    if (own.is_long and len(columns) > 1) or (own.user if options.user is None else options.user):
        raise CoastError(
            "In a pipeline, a person's rows cannot be brought together here. Group them with collect_list(struct(...)) "
            "and give that to the model's udf(), or name that column with column and give user=''."
        )
    arguments = Arguments.of(fitted, measure, options.on_invalid == "skip", options.layout, "the DataFrame")
    return with_fields(frame, arguments.as_udf(prefix)(*map(spark_column, [*columns, *own.attribute_names])))
