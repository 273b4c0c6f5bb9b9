"""One model for each value of some columns.

Spark sorts the rows so that each segment's are together, and one job fits them all, each in process on an
executor. A segment too large for one task is fitted by the distributed path instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pyarrow as pa

from ..detect.attributes import detect_with_attributes, without_columns
from ..engine.load import load
from ..model import file
from ..model.fit import fit_population
from ..model.labels import LabelTable
from ..rankings.invalid import set_aside
from ..rankings.reading import Reading
from ..read.arrow_spark import spark_column, spark_schema
from ..read.table import Table
from ..read.write import Output
from ..runtime.errors import CoastError, counted
from ..runtime.executors import map_batches, task_slots
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions, ReadOptions
from ..storage.guard import QUARANTINE
from .segment_keys import by_segment

LARGE_SEGMENT = 250_000
"""Rows past which a segment is fitted by all the executors."""
_TASK_ROWS = 50_000
RESULT = pa.schema(
    [
        ("n_rankings", pa.float64()),
        ("rows_set_aside", pa.int64()),
        ("n_leaves", pa.int32()),
        ("variability", pa.float64()),
        ("distortion", pa.float64()),
        ("model", pa.string()),
        ("error", pa.string()),
    ]
)


@dataclass(frozen=True)
class _Fitter:
    by: Sequence[str]
    reading: Reading
    read: ReadOptions
    fit: FitOptions

    def outcome(self, data: Any) -> dict[str, Any]:
        try:
            with quiet(), load(Table(data, "the segment"), self.read, self.reading) as population:
                fitted = fit_population(population, self.fit)
        except CoastError as error:
            return {"error": str(error)}
        tree = fitted.tree
        values = (
            tree.root.weight,
            fitted.account.rows_set_aside,
            len(tree.leaves),
            tree.variability,
            fitted.distortion(tree),
        )
        return dict(zip(RESULT.names, (*values, file.dumps(fitted))))

    def row(self, rows: pa.Table) -> pa.Table:
        key, outcome = rows.select(self.by).slice(0, 1), pa.Table.from_pylist([self.outcome(rows)], RESULT)
        return pa.Table.from_arrays([*key.columns, *outcome.columns], [*self.by, *RESULT.names])

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The batches of a partition sorted by segment."""
        current, waiting = None, list[pa.RecordBatch]()
        for batch in batches:
            for key, rows in by_segment(batch, self.by):
                if waiting and key != current:
                    yield from self.row(pa.Table.from_batches(waiting)).to_batches()
                    waiting = []
                current = key
                waiting.append(batch.slice(rows[0], len(rows)))
        if waiting:
            yield from self.row(pa.Table.from_batches(waiting)).to_batches()


def _fit_on_spark(frame: Any, fitter: _Fitter) -> Table:
    from pyspark.sql import functions as f
    from pyspark.sql.types import StructType

    keys = [spark_column(name) for name in fitter.by]
    schema = StructType([*frame.select(keys).schema.fields, *spark_schema(RESULT).fields])
    sizes = frame.groupBy(keys).agg(f.count("*").alias("_coast_rows"))
    large = f.collect_list(f.when(f.col("_coast_rows") > LARGE_SEGMENT, f.struct(*keys)))
    segments, total, large_keys = sizes.agg(f.count("*"), f.sum("_coast_rows"), large).collect()[0]
    rows = []
    for key in large_keys:
        chosen = reduce(lambda a, b: a & b, (column.eqNullSafe(value) for column, value in zip(keys, key)))
        with progress(f"Fitting the large segment {tuple(key)}"):
            outcome = fitter.outcome(frame.where(chosen))
        rows.append((*key, *map(outcome.get, RESULT.names)))
        frame = frame.where(~chosen)
    # Segments fall into tasks by a hash, so it takes more tasks than slots to keep all the slots busy.
    busy = min(2 * task_slots(frame.sparkSession), 2 * segments)
    tasks = max(busy, min(max(segments // 50, (total or 0) // _TASK_ROWS), segments, 2000), 1)
    small = map_batches(frame.repartition(tasks, *keys).sortWithinPartitions(*keys), fitter, schema)
    nullable = StructType([type(column)(column.name, column.dataType) for column in schema])
    return Table(small.union(frame.sparkSession.createDataFrame(rows, nullable)) if rows else small, rows=segments)


def fit_segments(table: Table, by: Sequence[str], read: ReadOptions, fit: FitOptions) -> Table:
    table.check_has(by)
    table.select(by).check_free(RESULT.names)
    notes = list(table.notes)
    reading = detect_with_attributes(without_columns(table, by), read, fit.split_on or (), notes)
    for line in (f"Reading {table.name} as {reading.describe()}.", *notes):
        notice(line)
    if read.quarantine:
        Output.checked(read.quarantine, QUARANTINE, inputs=[table]).write(set_aside(table, reading, None, True, by))
    if fit.labels is not None:
        fit = replace(fit, labels=replace(LabelTable.read(fit.labels), must_match=False))
    fitter = _Fitter(by, reading, replace(read, quarantine=None), fit)
    data = table.select([*by, *reading.inputs]).data
    if table.on_spark:
        return _fit_on_spark(data, fitter)
    with progress("Fitting segments"):
        models = pa.concat_tables([fitter.row(data.take(rows)) for _, rows in by_segment(data, by)])
    report_failures(models.filter(models["error"].is_valid()).select([*by, "error"]).to_pylist(), len(models))
    return Table(models)


def report_failures(failed: list[dict[str, Any]], total: int) -> None:
    notice(f"Fitted {total - len(failed):,} of {counted(total, 'segment')}.")
    for row in failed[:5]:
        key = ", ".join(f"{name}={value!r}" for name, value in row.items() if name != "error")
        notice(f"No model for {key}: {row['error']}")
