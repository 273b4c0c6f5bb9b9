"""Parquet on a file system that Python can open: the executors decode it straight to Arrow.

Spark's own reader turns columns into rows, and the rows back into columns for Python, which costs
more than everything else that the first pass does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, listed

_TASK_BYTES = 24 * 2**20
_BATCH_CELLS = 2**20
Piece = tuple[str, int, int]
"""A file, and k and n: every nth of its row groups, from the kth."""


def _batches(piece: Piece, columns: Sequence[str], most_rows: int) -> Iterator[pa.RecordBatch]:
    import pyarrow.parquet as pq

    path, first, step = piece
    try:
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        if missing := [name for name in columns if name not in file.schema_arrow.names]:
            raise CoastError(f"{path} has no column {listed(missing)}, which the files beside it have.")
        for group in range(first, file.num_row_groups, step):
            sizes = file.metadata.row_group(group)
            widest = max(sizes.column(at).num_values for at in range(sizes.num_columns)) / max(sizes.num_rows, 1)
            rows = min(most_rows, max(1024, int(_BATCH_CELLS / max(widest, 1))))
            yield from file.iter_batches(rows, [group], list(columns), use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise CoastError(f"{path} cannot be read as Parquet: {error}") from None


@dataclass(frozen=True)
class ParquetScan:
    tasks: Sequence[Sequence[Piece]]

    @classmethod
    def of(cls, sizes: dict[str, int]) -> ParquetScan:
        """Tasks of about equal bytes, from the files' sizes alone."""
        count = max(2, math.ceil(sum(sizes.values()) / _TASK_BYTES))
        share = sum(sizes.values()) / count
        cuts = {path: max(1, round(size / share)) for path, size in sizes.items()}
        pieces = [(path, first, step) for path, step in cuts.items() for first in range(step)]
        each = np.array([sizes[path] / step for path, _, step in pieces])
        tasks: dict[int, list[Piece]] = {}
        for piece, middle in zip(pieces, np.cumsum(each) - each / 2):
            tasks.setdefault(int(middle / share), []).append(piece)
        return cls(list(tasks.values()))

    def read(self, task: int, columns: Sequence[str], most_rows: int = 16_384) -> Iterator[pa.RecordBatch]:
        for piece in self.tasks[task]:
            yield from _batches(piece, columns, most_rows)

    def head(self, rows: int, columns: Sequence[str]) -> pa.Table | None:
        """The first rows, if the first file has them all."""
        try:
            first = next(self.read(0, columns, rows), None)
        except CoastError:
            return None
        return pa.Table.from_batches([first]) if first is not None and first.num_rows == rows else None
