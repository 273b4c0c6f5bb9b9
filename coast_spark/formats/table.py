"""A table of input rows: an `ArrowTable` in this process or a `SparkTable` on a cluster, behind one `Table`.

Callers use the operations of `Table`. Where an algorithm differs by engine, they test for `SparkTable` once and work on
`data` itself.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError, listed, suggestion
from ..runtime.executors import BatchTask, map_batches, partition_id
from ..runtime.session import get_session
from ..runtime.threads import map_in_order
from ..storage.guard import read_by
from ..storage.locations import TABLE
from .arrow_spark import arrow_type, local_batches, spark_column, spark_schema, to_arrow, to_spark, uncollated

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Readers add these columns to say where a row came from and, if it could not be parsed, why not and what it said.
FILE = "_coast_file"
LINE = "_coast_line"
PROBLEM = "_coast_problem"  # a sentence for the user
TEXT = "_coast_text"  # the malformed row as it was written
PROBLEM_KIND = "_coast_problem_kind"  # a `ProblemKind`
BOOKKEEPING = pa.schema(
    [(FILE, pa.string()), (LINE, pa.int64()), (PROBLEM, pa.string()), (TEXT, pa.string()), (PROBLEM_KIND, pa.int8())]
)


class ProblemKind(IntEnum):
    """The malformed rows that some layouts accept. For any other, PROBLEM_KIND is null."""

    SHORT_ROW = 1  # fine where the columns are first choice, second choice...
    TOTALS_ROW = 2  # fine in a table that is to be transposed


class Omission(str):
    """A note about something in a file that its table does not hold, such as a title."""


def malformed_texts(problems: pa.Array, text_of_row: Callable[[int], str]) -> pa.Array:
    """The column TEXT: what each row that has a problem said, and null for the others."""
    is_malformed = problems.is_valid()
    texts = pa.array(
        map(text_of_row, np.flatnonzero(is_malformed.to_numpy(zero_copy_only=False)).tolist()), pa.string()
    )
    return pc.replace_with_mask(problems, is_malformed, texts)


@dataclass(frozen=True)
class LocatedBatch:
    """A batch and where it is in the input, for errors to name."""

    batch: pa.RecordBatch
    partition: int | None = None  # None in process
    first_row: int = 0  # how many rows of the partition come before it

    def row_name(self, row: int) -> str:
        partition = "" if self.partition is None else f"partition {self.partition}, "
        return f"{partition}row {self.first_row + row + 1}"


Extend = Callable[[LocatedBatch], Sequence[pa.Array]]
"""Computes the new columns of a batch."""
MapRows = Callable[[LocatedBatch], Iterator[pa.RecordBatch]]
"""Makes other rows of a batch."""
Rebatch = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
"""Gives the same rows, in batches of other sizes."""


def located_batches(batches: Iterator[pa.RecordBatch], partition: int | None = None) -> Iterator[LocatedBatch]:
    """The batches that have rows. In process there is no `partition`."""
    first_row = 0
    for batch in batches:
        if batch.num_rows:
            yield LocatedBatch(batch, partition, first_row)
            first_row += batch.num_rows


@dataclass
class Table(ABC):
    """Rows, with whatever their source says about how to read them."""

    data: Any  # a pyarrow Table or a Spark DataFrame
    name: str = "the table"
    declared: dict[str, Any] = field(default_factory=dict)  # read options that the file format fixes
    notes: list[str] = field(default_factory=list)
    sources: tuple[str, ...] = ()  # the files or the catalog table that it was read from
    labels: dict[str, str] = field(default_factory=dict)  # what a survey's export says that a column is about
    reshaped: bool = False  # its rows are no longer those that the user gave
    transposed: bool = False
    hint: str = ""  # a sentence for an error about its columns
    lacking: dict[str, frozenset[str]] = field(default_factory=dict)  # file -> the columns that only other files have
    is_live: bool = False  # a catalog's or a log's table, so each job reads the rows that it has by then

    lazy = False  # a field of `SparkTable` alone

    @staticmethod
    def of(data: Any, name: str = "the table") -> Table:
        """The table of these rows, which may be on either engine."""
        return ArrowTable(data, name) if isinstance(data, pa.Table) else SparkTable(data, name)

    def with_data(self, data: Any) -> Table:
        """A table of other rows from the same source, on either engine, without the shortcuts to these."""
        if isinstance(data, pa.Table):
            return ArrowTable(data, **self._source())
        return SparkTable(data, **self._source(), lazy=self.lazy)

    def _source(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Table) if each.name != "data"}

    @property
    @abstractmethod
    def all_columns(self) -> list[str]:
        """The user's columns and the bookkeeping."""

    @abstractmethod
    def column_type(self, name: str) -> pa.DataType: ...

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def collect(self) -> pa.Table:
        """All the rows, in this process."""

    @abstractmethod
    def head(self, rows: int) -> pa.Table: ...

    @abstractmethod
    def to_spark(self) -> SparkTable: ...

    @abstractmethod
    def select(self, names: Sequence[str]) -> Table:
        """A table of these columns and the bookkeeping. Of the source, only the name is kept."""

    @abstractmethod
    def drop(self, *names: str) -> Table:
        """The table without whichever of these columns it has."""

    @abstractmethod
    def rename(self, names: Mapping[str, str]) -> Table: ...

    @abstractmethod
    def with_column(self, name: str, copy_of: str) -> Table: ...

    @abstractmethod
    def extend(self, inputs: Sequence[str], added: pa.Schema, compute: Extend, rebatch: Rebatch) -> Table:
        """The table with more columns, computed batch by batch from `inputs`. Lazy on Spark."""

    @abstractmethod
    def map_rows(self, kept: Sequence[str], added: pa.Schema, compute: MapRows, rebatch: Rebatch) -> Table:
        """A table of other rows, computed batch by batch, with the `kept` columns and the `added`. Lazy on Spark."""

    @abstractmethod
    def counts(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        """Each combination of these columns' values, and then its number of rows."""

    @abstractmethod
    def limit(self, rows: int) -> Table: ...

    @abstractmethod
    def where_null(self, name: str) -> Table: ...

    @abstractmethod
    def where_not_null(self, name: str) -> Table: ...

    @abstractmethod
    def without_rows_like(self, cells: Mapping[str, str]) -> Table:
        """The table without the rows that have all these texts, each in its column."""

    @property
    def columns(self) -> list[str]:
        """The user's columns."""
        return [name for name in self.all_columns if name not in BOOKKEEPING.names]

    @property
    def is_streaming(self) -> bool:
        return False

    def has_text_column(self) -> bool:
        """Whether a column may be text. False only where that is certain, and a look at the rows would cost a job."""
        return True

    def read_from(self) -> list[str]:
        """The locations that no output may replace."""
        return list(self.sources)

    def with_known_count(self, rows: int) -> Table:
        """The same table, for which `count` needs no job."""
        return self

    def with_locations(self) -> Table:
        """The same rows with their file and line, where those are known but were left out to save time."""
        return self

    def cached(self) -> AbstractContextManager[Table]:
        """The table with rows that stay the same, for work that must evaluate it more than once."""
        return nullcontext(self)

    def without_bookkeeping(self) -> Any:
        """The data, with the user's columns alone."""
        return self.drop(*BOOKKEEPING.names).data

    def first_malformed(self) -> dict[str, Any] | None:
        """The bookkeeping of a line that could not be parsed, if there is one."""
        if PROBLEM not in self.all_columns:
            return None
        return next(iter(self.select([]).where_not_null(PROBLEM).head(1).to_pylist()), None)

    def check_has(self, names: Sequence[str]) -> None:
        """Refuse names that are not among the columns."""
        for name in names:
            if name not in self.columns:
                raise CoastError(f"{self.name} has no column {name!r}. {suggestion(name, self.columns)}{self.hint}")

    def check_free(self, names: Sequence[str]) -> None:
        """Refuse names for new columns that the table has already, in any letter case."""
        if taken := [name for name in names if name.lower() in map(str.lower, self.all_columns)]:
            raise CoastError(f"{self.name} already has the column {listed(taken)}. Rename it, or give a prefix.")

    def _and_bookkeeping(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*names, *(name for name in BOOKKEEPING.names if name in self.all_columns)]))


@dataclass
class ArrowTable(Table):
    """Rows in this process."""

    @property
    def all_columns(self) -> list[str]:
        return self.data.column_names

    def column_type(self, name: str) -> pa.DataType:
        return self.data.schema.field(name).type

    def count(self) -> int:
        return len(self.data)

    def collect(self) -> pa.Table:
        return self.data

    def head(self, rows: int) -> pa.Table:
        return self.data.slice(0, rows)

    def to_spark(self) -> SparkTable:
        data = self.numbered()
        if len({name.lower() for name in data.column_names}) < data.num_columns:
            raise CoastError(
                f"{self.name} has columns whose names differ only in letter case, which Spark cannot tell apart."
            )
        return SparkTable(to_spark(data, get_session()), **self._source(), rows=len(data))

    def numbered(self) -> pa.Table:
        """The rows with LINE, so that errors can name them once their order is lost."""
        if LINE in self.all_columns:
            return self.data
        return self.data.append_column(LINE, [np.arange(1, len(self.data) + 1)])

    def select(self, names: Sequence[str]) -> Table:
        return ArrowTable(self.data.select(self._and_bookkeeping(names)), self.name)

    def drop(self, *names: str) -> Table:
        return self.with_data(self.data.select([name for name in self.all_columns if name not in names]))

    def rename(self, names: Mapping[str, str]) -> Table:
        return self.with_data(self.data.rename_columns([names.get(name, name) for name in self.all_columns]))

    def with_column(self, name: str, copy_of: str) -> Table:
        return self.with_data(self.data.append_column(name, self.data[copy_of]))

    def extend(self, inputs: Sequence[str], added: pa.Schema, compute: Extend, rebatch: Rebatch) -> Table:
        self.check_free(added.names)
        batches = located_batches(rebatch(local_batches(self.select(inputs).data)))
        parts = list(map_in_order(compute, batches))
        data = self.data
        for index, column in enumerate(added):
            data = data.append_column(column, pa.chunked_array([part[index] for part in parts], column.type))
        return ArrowTable(data, self.name)

    def map_rows(self, kept: Sequence[str], added: pa.Schema, compute: MapRows, rebatch: Rebatch) -> Table:
        parts = map_in_order(lambda located: list(compute(located)), located_batches(rebatch(local_batches(self.data))))
        schema = pa.schema([*((name, self.column_type(name)) for name in kept), *added])
        return ArrowTable(pa.Table.from_batches([batch for part in parts for batch in part], schema), self.name)

    def counts(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        counts = self.data.group_by(list(names)).aggregate([([], "count_all")])
        return list(zip(*(counts[name].to_pylist() for name in (*names, "count_all"))))

    def limit(self, rows: int) -> Table:
        return self.with_data(self.head(rows))

    def where_null(self, name: str) -> Table:
        return self.with_data(self.data.filter(self.data[name].is_null()))

    def where_not_null(self, name: str) -> Table:
        return self.with_data(self.data.filter(self.data[name].is_valid()))

    def without_rows_like(self, cells: Mapping[str, str]) -> Table:
        same = (pc.equal(self.data[name].cast(pa.string()), text).fill_null(False) for name, text in cells.items())
        return self.with_data(self.data.filter(pc.invert(reduce(pc.and_, same))))


@dataclass
class SparkTable(Table):
    """A DataFrame, with any other plans for the same rows that its reader knows."""

    lazy: bool = False  # a user's own DataFrame, on which a transformation should start no job
    rows: int | None = None  # how many there are, where that is known without running a job
    located: Callable[[], DataFrame] | None = None  # the same rows with file and line, which cost time to carry
    spread: Callable[[], DataFrame] | None = None  # the same rows, in enough partitions to keep the cluster busy
    seen: pa.Table | None = field(default=None, init=False)  # the most first rows that `head` has fetched

    @property
    def all_columns(self) -> list[str]:
        return list(self.data.columns)

    def column_type(self, name: str) -> pa.DataType:
        return arrow_type(self.data.schema[name].dataType)

    def count(self) -> int:
        return self.data.count() if self.rows is None else self.rows

    def collect(self) -> pa.Table:
        return to_arrow(self.data)

    def head(self, rows: int) -> pa.Table:
        first_rows = self._head(rows)
        if self.seen is None or len(first_rows) > len(self.seen):
            self.seen = first_rows
        return first_rows

    def _head(self, rows: int) -> pa.Table:
        return self.limit(rows).collect()

    def to_spark(self) -> SparkTable:
        return self

    def select(self, names: Sequence[str]) -> SparkTable:
        columns = [uncollated(self.data, name).alias(name) for name in self._and_bookkeeping(names)]
        spread = self.spread
        narrow_spread = None if spread is None else lambda: spread().select(columns)
        return SparkTable(self.data.select(columns), self.name, spread=narrow_spread)

    def drop(self, *names: str) -> Table:
        return self.with_data(self.data.drop(*names))

    def rename(self, names: Mapping[str, str]) -> Table:
        return self.with_data(self.data.toDF(*(names.get(name, name) for name in self.all_columns)))

    def with_column(self, name: str, copy_of: str) -> Table:
        return self.with_data(self.data.withColumn(name, spark_column(copy_of)))

    def extend(self, inputs: Sequence[str], added: pa.Schema, compute: Extend, rebatch: Rebatch) -> Table:
        from pyspark.sql.types import StructType

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for located in located_batches(rebatch(batches), partition_id()):
                arrays = [*located.batch.columns, *compute(located)]
                yield pa.RecordBatch.from_arrays(arrays, names=[*located.batch.schema.names, *added.names])

        self.check_free(added.names)
        schema = StructType([*self.data.schema.fields, *spark_schema(added).fields])
        return SparkTable(map_batches(self.balanced(), run, schema), self.name)

    def map_rows(self, kept: Sequence[str], added: pa.Schema, compute: MapRows, rebatch: Rebatch) -> Table:
        from pyspark.sql.types import StructType

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for located in located_batches(rebatch(batches), partition_id()):
                yield from compute(located)

        schema = StructType([*(self.data.schema[name] for name in kept), *spark_schema(added).fields])
        return SparkTable(map_batches(self.balanced(), run, schema), self.name)

    def counts(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        return list(map(tuple, self.data.groupBy(*map(spark_column, names)).count().collect()))

    def limit(self, rows: int) -> Table:
        return self.with_data(self.data.limit(rows))

    def where_null(self, name: str) -> Table:
        return self.with_data(self.data.where(spark_column(name).isNull()))

    def where_not_null(self, name: str) -> Table:
        return self.with_data(self.data.where(spark_column(name).isNotNull()))

    def without_rows_like(self, cells: Mapping[str, str]) -> Table:
        same = (spark_column(name).eqNullSafe(text) for name, text in cells.items())
        return self.with_data(self.data.where(~reduce(operator.and_, same)))

    @property
    def is_streaming(self) -> bool:
        return self.data.isStreaming

    @property
    def _is_opaque(self) -> bool:
        """Whether it is a DataFrame or a catalog table, whose plan may read anything and give other rows each time."""
        return self.lazy or any(source.startswith(TABLE) for source in self.sources)

    def has_text_column(self) -> bool:
        return "string" in dict(self.data.dtypes).values()

    def read_from(self) -> list[str]:
        in_plan = read_by(self.data) if self._is_opaque and not self.is_streaming else []
        return [*self.sources, *in_plan]

    def with_known_count(self, rows: int) -> Table:
        return replace(self, rows=rows)

    def with_locations(self) -> Table:
        return SparkTable(self.located(), self.name) if self.located else self

    @contextmanager
    def cached(self) -> Iterator[Table]:
        """The table, cached for the block. If Spark refuses, a change shows only when the written rows are counted."""
        from pyspark.sql.functions import lit

        if not (self.lazy or self.is_live) or LINE in self.all_columns:  # files, or cached already
            yield self
            return
        # With a column of its own, releasing this frame leaves any cache of the user's alone.
        frame = self.data.withColumn(LINE, lit(None).cast("long"))
        with ExitStack() as stack:
            with suppress(Exception):  # serverless compute refuses, with an error of its own kind
                stack.callback(frame.persist().unpersist)
            yield self.with_data(frame)

    def balanced(self) -> DataFrame:
        """The frame to run heavy tasks on."""
        return self.spread() if self.spread else self.data

    def map_partitions(self, task: BatchTask, schema: str) -> DataFrame:
        return map_batches(self.balanced(), task, schema)
