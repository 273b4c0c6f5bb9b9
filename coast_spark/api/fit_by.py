"""One model for each value of some columns.

Spark sorts the rows so that each segment's are together, and one job fits them all, each in process on an
executor. A segment too large for one task is fitted by the distributed path instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.ids import cell_texts
from ..data.values import flat, is_text
from ..detect.load import load
from ..detect.person_table import with_split_attributes
from ..detect.verdict import detect_with_attributes, without_columns
from ..fitting.fit import fit_population
from ..fitting.item_attributes import attributes_in
from ..fitting.item_rules import check_excluded_were_there, with_item_map
from ..fitting.labels import labels_in
from ..formats.arrow_spark import spark_column, spark_schema
from ..formats.table import ArrowTable, SparkTable, Table
from ..formats.write import Output
from ..ingest.invalid import set_aside
from ..ingest.long_tables import within_window
from ..ingest.spec import InputSpec
from ..model import file
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, counted
from ..runtime.executors import map_batches, task_slots
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions, ReadOptions
from ..storage.guard import QUARANTINE

Key = tuple[str | None, ...]

LARGE_SEGMENT = 250_000  # rows past which a segment is fitted by all the executors
_ROWS_PER_TASK = 50_000  # there is a task for every so many rows
_SEGMENTS_PER_TASK = 50  # or for every so many segments, if that gives more
_MAX_TASKS = 2000  # unless it takes more to keep the cluster busy
_MAX_FAILURE_NOTICES = 5  # segments whose error is quoted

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


# Segment keys, compared as text so that they match across engines and file formats


def _key_text(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):  # one spelling, whatever the unit and the zone's name
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.timestamp("us"))
    return cell_texts(column)


def by_segment(rows: pa.Table | pa.RecordBatch, by: Sequence[str]) -> Iterator[tuple[Key, Array]]:
    """Each segment's rows, in order of first appearance."""
    texts = [_key_text(flat(rows.column(name))) for name in by]
    codes = np.stack([text.dictionary_encode().indices.fill_null(-1).to_numpy() for text in texts])
    order = np.lexsort(codes)
    parts = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1) if len(order) else []
    for part in sorted(parts, key=lambda part: part[0]):
        yield tuple(text[int(part[0])].as_py() for text in texts), part


def _as_times(keys: pa.Array, wanted: pa.DataType, zone: str) -> pa.Array:
    """Keys that have lost their type in a text file, or their zone in `toPandas()`, as they were."""
    import pandas as pd

    times = [None if value is None else pd.Timestamp(value) for value in keys.to_pylist()]
    if wanted.tz:
        times = [time if time is None or time.tzinfo else time.tz_localize(zone, ambiguous=True) for time in times]
    return pa.array(times, pa.timestamp("us", "UTC"))


def keyed_like(models: pa.Table, table: Table, by: Sequence[str]) -> pa.Table:
    """The table of models, with keys that are spelled as those of the rows to score."""
    for name in by:
        keys = flat(models[name])
        wanted = table.column_type(name)
        lost_zone = pa.types.is_timestamp(keys.type) and not keys.type.tz
        if pa.types.is_timestamp(wanted) and (is_text(keys.type) or lost_zone):
            zone = wanted.tz
            if isinstance(table, SparkTable):
                zone = table.data.sparkSession.conf.get("spark.sql.session.timeZone")
            try:
                keys = _as_times(keys, wanted, zone)
            except (ValueError, KeyError) as error:
                raise CoastError(f"{name!r} holds times in {table.name}, and not in the models: {error}.") from None
            models = models.set_column(models.column_names.index(name), name, keys)
    return models


# Fitting


@dataclass(frozen=True)
class _Fitter:
    """Fits one segment at a time, on the driver or in a task."""

    by: Sequence[str]
    spec: InputSpec
    read: ReadOptions
    fit: FitOptions

    def outcome(self, data: Any) -> dict[str, Any]:
        try:
            with quiet(), load(Table.of(data, "the segment"), self.read, self.spec) as population:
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
        return dict(zip(RESULT.names, (*values, file.dumps(fitted))), rows=fitted.account.rows)

    def row(self, rows: pa.Table) -> pa.Table:
        key = rows.select(self.by).slice(0, 1)
        outcome = pa.Table.from_pylist([self.outcome(rows)], RESULT)
        return pa.Table.from_arrays([*key.columns, *outcome.columns], [*self.by, *RESULT.names])

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Fit each segment of a partition that is sorted by segment, and yield its row."""
        current = None
        waiting: list[pa.RecordBatch] = []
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
    large = f.collect_list(f.when(f.col("_coast_rows") > LARGE_SEGMENT, f.struct(*keys, "_coast_rows")))
    segments, total, large_keys = sizes.agg(f.count("*"), f.sum("_coast_rows"), large).collect()[0]
    rows = []
    for *key, size in large_keys:
        chosen = reduce(lambda a, b: a & b, (column.eqNullSafe(value) for column, value in zip(keys, key)))
        with progress(f"Fitting the large segment {tuple(key)}"):
            outcome = fitter.outcome(frame.where(chosen))
        # A large segment is read apart from the others, so every evaluation must give the same rows.
        if (rows_read := outcome.get("rows", size)) != size:
            raise CoastError(
                f"The input changed between passes: the segment {tuple(key)} had {size:,} rows, and then "
                f"{rows_read:,}. Work on a saved copy of it, or cache it."
            )
        rows.append((*key, *map(outcome.get, RESULT.names)))
        frame = frame.where(~chosen)
    # Segments fall into tasks by a hash, so it takes more tasks than slots to keep all the slots busy.
    busy = min(2 * task_slots(frame.sparkSession), 2 * segments)
    by_size = max(segments // _SEGMENTS_PER_TASK, (total or 0) // _ROWS_PER_TASK)
    tasks = max(busy, min(by_size, segments, _MAX_TASKS), 1)
    small = map_batches(frame.repartition(tasks, *keys).sortWithinPartitions(*keys), fitter, schema)
    nullable = StructType([type(column)(column.name, column.dataType) for column in schema])
    return SparkTable(small.union(frame.sparkSession.createDataFrame(rows, nullable)) if rows else small, rows=segments)


def fit_segments(table: Table, by: Sequence[str], read: ReadOptions, fit: FitOptions) -> Table:
    """A table with a row for each value of `by`: its key, and the columns of `RESULT`."""
    table.check_has(by)
    table.select(by).check_free(RESULT.names)
    table = with_split_attributes(table, read, fit.split_on)
    notes = list(table.notes)
    spec = detect_with_attributes(without_columns(table, by), read, fit.split_on or (), notes)
    spec = with_item_map(spec, table, fit, attributes := attributes_in(fit.item_attributes, table))
    if spec.item_map and spec.item_map.named:  # any one segment may lack an item, so all the rows are looked at
        with quiet(), load(table, replace(read, on_invalid="skip", quarantine=None), spec) as everyone:
            check_excluded_were_there(fit, everyone)
    if not read.layout:
        notice(f"Reading {table.name} as {spec.describe()}.")
    for line in notes:
        notice(line)
    if read.quarantine:
        Output.checked(read.quarantine, QUARANTINE, inputs=[table]).write(set_aside(table, spec, None, True, by))
    if labels := labels_in(fit.labels, table):
        fit = replace(fit, labels=replace(labels.under(spec), must_match=False))
    if attributes:
        fit = replace(fit, item_attributes=replace(attributes.under(spec), must_match=False))
    fitter = _Fitter(by, spec, replace(read, quarantine=None, person_attributes=None), fit)
    data = within_window(table.select([*by, *spec.inputs]), spec).data
    if isinstance(table, SparkTable):
        return _fit_on_spark(data, fitter)
    if not len(data):
        raise EmptyInputError(f"{table.name} has no rows{spec.rules.window()}.")
    with progress("Fitting segments"):
        models = pa.concat_tables([fitter.row(data.take(rows)) for _, rows in by_segment(data, by)])
    report_failures(models.filter(models["error"].is_valid()).select([*by, "error"]).to_pylist(), len(models))
    return ArrowTable(models)


def report_failures(failed: list[dict[str, Any]], total: int) -> None:
    notice(f"Fitted {total - len(failed):,} of {counted(total, 'segment')}.")
    for row in failed[:_MAX_FAILURE_NOTICES]:
        key = ", ".join(f"{name}={value!r}" for name, value in row.items() if name != "error")
        notice(f"No model for {key}: {row['error']}")
