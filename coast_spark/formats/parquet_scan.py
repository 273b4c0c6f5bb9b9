"""Parquet on a file system that Python can open: the executors decode it straight to Arrow.

Spark's own reader turns columns into rows, and the rows back into columns for Python, which costs
more than everything else that the first pass does.

This is only a shortcut. The package enters it through `with_scan` alone, and gives the same results without that call.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.executors import BatchTask, map_batches
from ..storage import storage_at
from ..storage.locations import spark_location
from .arrow_spark import arrow_type
from .files import File
from .table import SparkTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TASK_BYTES = 24 * 2**20  # about how much of the files one task reads
_BATCH_CELLS = 2**20  # about how many values of its widest column a batch holds
_LEAST_BATCH_ROWS = 1024  # however wide the rows are
_LEAST_ROWS = 50_000  # the fewest in a piece that is cut out of a row group
Piece = tuple[str, int, int]
"""A file, and k and n: the kth of n runs of its rows."""


def _rows_of(group_starts: Array, number: int, pieces: int) -> tuple[int, int]:
    """The first row and the end of a piece, which is whole row groups if there are enough.

    Otherwise a task decodes the rows before its own, and skips them.
    """
    groups, rows = len(group_starts) - 1, int(group_starts[-1])
    pieces = max(1, min(pieces, max(groups, rows // _LEAST_ROWS)))
    if number >= pieces:
        return 0, 0
    if groups >= 2 * pieces or groups == pieces:
        return int(group_starts[number * groups // pieces]), int(group_starts[(number + 1) * groups // pieces])
    return number * rows // pieces, (number + 1) * rows // pieces


def _batches(piece: Piece, columns: Sequence[str], most_rows: int) -> Iterator[pa.RecordBatch]:
    """The rows of a piece, in those of the columns that its file has."""
    import pyarrow.parquet as pq

    path, number, pieces = piece
    try:
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        starts = np.cumsum([0, *(group.num_rows for group in groups)])
        first, end = _rows_of(starts, number, pieces)
        # A name with a dot would be taken for a path into a struct, so such a file is read whole.
        present = [name for name in columns if name in file.schema_arrow.names]
        asked = present if present and not any("." in name for name in present) else None
        for group_number, group in enumerate(groups):
            if starts[group_number + 1] <= first or starts[group_number] >= end:
                continue
            widest = max(group.column(index).num_values for index in range(group.num_columns)) / max(group.num_rows, 1)
            rows = min(most_rows, max(_LEAST_BATCH_ROWS, int(_BATCH_CELLS / max(widest, 1))))
            start = int(starts[group_number])
            for batch in file.iter_batches(rows, [group_number], asked, use_threads=False):
                if start + len(batch) > first:
                    yield batch[max(first - start, 0) : end - start]
                if (start := start + len(batch)) >= end:
                    break
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{path} cannot be read as Parquet: {error}") from None


@dataclass(frozen=True)
class ParquetScan:
    """The pieces of files that each task reads."""

    tasks: Sequence[Sequence[Piece]]
    schema: Any  # Spark's, of all the files together

    @classmethod
    def of(cls, sizes: dict[str, int], least_tasks: int, schema: Any) -> ParquetScan:
        """Tasks of about equal bytes, from the files' sizes alone."""
        count = max(2, least_tasks, math.ceil(sum(sizes.values()) / _TASK_BYTES))
        share = sum(sizes.values()) / count
        cuts = {path: max(1, round(size / share)) for path, size in sizes.items()}
        pieces = [(path, first, step) for path, step in cuts.items() for first in range(step)]
        each = np.array([sizes[path] / step for path, _, step in pieces])
        tasks: dict[int, list[Piece]] = {}
        for piece, middle in zip(pieces, np.cumsum(each) - each / 2):
            tasks.setdefault(int(middle / share), []).append(piece)
        return cls(list(tasks.values()), schema)

    def read(self, task: int, columns: Sequence[str], most_rows: int = 16_384) -> Iterator[pa.RecordBatch]:
        for piece in self.tasks[task]:
            for batch in _batches(piece, columns, most_rows):
                yield pa.RecordBatch.from_arrays([self._column(batch, name) for name in columns], list(columns))

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        """A column of the batch, or nulls if its file is from before the column was added."""
        if name in batch.schema.names and not pa.types.is_null(batch.column(name).type):
            return batch.column(name)
        return pa.nulls(len(batch), arrow_type(self.schema[name].dataType))

    def head(self, rows: int, columns: Sequence[str]) -> pa.Table | None:
        """The first rows, if the first file has them all."""
        try:
            first = next(self.read(0, columns, rows), None)
        except CoastError:
            return None
        return pa.Table.from_batches([first]) if first is not None and first.num_rows == rows else None


@dataclass
class ScannedTable(SparkTable):
    """A Spark table whose first rows and first pass come from a scan. Anything else is left to the DataFrame."""

    scan: ParquetScan = field(kw_only=True)

    def select(self, names: Sequence[str]) -> SparkTable:
        return ScannedTable(**vars(super().select(names)), scan=self.scan)

    def _head(self, rows: int) -> pa.Table:
        first_rows = self.scan.head(rows, self.columns)
        return super()._head(rows) if first_rows is None else first_rows

    def map_partitions(self, task: BatchTask, schema: str) -> DataFrame:
        scan, columns, count = self.scan, self.columns, len(self.scan.tasks)

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            numbers = (number for batch in batches for number in batch.column(0).to_pylist())
            return task(batch for number in numbers for batch in scan.read(number, columns))

        return map_batches(self.data.sparkSession.range(0, count, 1, count), run, schema)


def with_scan(table: SparkTable, files: Sequence[File], location: str, tasks_for: Callable[[float], int]) -> SparkTable:
    """The table itself, unless executors can open its files. `tasks_for` gives the fewest tasks for so many rows."""
    import pyarrow.parquet as pq

    # Databricks volumes look like a disk to the driver, but not to every executor.
    is_on_disk = storage_at(location).is_local and spark_location(location).startswith("file:")
    if not is_on_disk or any(file.partition for file in files):
        return table
    sizes = {os.path.abspath(file.name): file.size for file in files}
    try:
        rows = pq.read_metadata(files[0].name).num_rows * sum(sizes.values()) / files[0].size
    except (pa.ArrowException, OSError):
        rows = 0  # the scan says what is wrong with it
    return ScannedTable(**vars(table), scan=ParquetScan.of(sizes, tasks_for(rows), table.data.schema))
