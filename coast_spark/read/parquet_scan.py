"""Parquet on a file system that Python can open: the executors decode it straight to Arrow.

Spark's own reader turns columns into rows, and the rows back into columns for Python, which costs
more than everything else that the first pass does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from .arrow_spark import arrow_type

_TASK_BYTES = 24 * 2**20
_BATCH_CELLS = 2**20
_LEAST_ROWS = 50_000  # of a piece that is cut out of a row group
Piece = tuple[str, int, int]
"""A file, and k and n: the kth of n runs of its rows."""


def _rows_of(group_starts: Array, number: int, pieces: int) -> tuple[int, int]:
    """Whole row groups if there are enough. Otherwise a task decodes the rows before its own, and skips them."""
    groups, rows = len(group_starts) - 1, int(group_starts[-1])
    pieces = max(1, min(pieces, max(groups, rows // _LEAST_ROWS)))
    if number >= pieces:
        return 0, 0
    if groups >= 2 * pieces or groups == pieces:
        return int(group_starts[number * groups // pieces]), int(group_starts[(number + 1) * groups // pieces])
    return number * rows // pieces, (number + 1) * rows // pieces


def _batches(piece: Piece, columns: Sequence[str], most_rows: int) -> Iterator[pa.RecordBatch]:
    """Those of the columns that the file has."""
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
            rows, start = min(most_rows, max(1024, int(_BATCH_CELLS / max(widest, 1)))), int(starts[group_number])
            for batch in file.iter_batches(rows, [group_number], asked, use_threads=False):
                if start + len(batch) > first:
                    yield batch[max(first - start, 0) : end - start]
                if (start := start + len(batch)) >= end:
                    break
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{path} cannot be read as Parquet: {error}") from None


@dataclass(frozen=True)
class ParquetScan:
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
        """Nulls, in a file from before the column was added."""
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
