"""One model for each value of some columns.

Spark sorts the rows so that each segment's are together, and one job fits them all, each in process on an
executor. A segment too large for one task is fitted by the distributed path instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from ..engine.load import load
from ..model import file
from ..model.apply import Columns, PlainMeasure, named_for
from ..model.fit import fit_population
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import Scorer, score_schema
from ..rankings.detect import detect
from ..rankings.invalid import invalid_rows_error, set_aside, with_columns
from ..rankings.numbers import flat
from ..rankings.reading import Reading
from ..rankings.redetect import reading_for
from ..read.table import Table, spark_column, spark_schema
from ..read.write import write_table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions, ReadOptions

LARGE_SEGMENT = 250_000
"""Rows past which a segment is fitted by all the executors."""
_LARGE_MODEL = 2**17  # characters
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
Key = tuple[str | None, ...]


def _by_segment(rows: pa.Table | pa.RecordBatch, by: Sequence[str]) -> Iterator[tuple[Key, Array]]:
    """Each segment's rows, in order of first appearance. Keys are text, to match across file formats."""
    texts = [flat(rows.column(name)).cast(pa.string()) for name in by]
    codes = np.stack([text.dictionary_encode().indices.fill_null(-1).to_numpy() for text in texts])
    order = np.lexsort(codes)
    parts = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1) if len(order) else []
    for part in sorted(parts, key=lambda part: part[0]):
        yield tuple(text[int(part[0])].as_py() for text in texts), part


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
            fitted.account["rows_set_aside"],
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
            for key, rows in _by_segment(batch, self.by):
                if waiting and key != current:
                    yield from self.row(pa.Table.from_batches(waiting)).to_batches()
                    waiting = []
                current = key
                waiting.append(batch.slice(rows[0], len(rows)))
        if waiting:
            yield from self.row(pa.Table.from_batches(waiting)).to_batches()


def _fit_on_spark(frame: Any, fitter: _Fitter) -> Any:
    from pyspark.sql import functions as f
    from pyspark.sql.types import StructType

    keys = [spark_column(name) for name in fitter.by]
    schema = StructType([*frame.select(keys).schema.fields, *spark_schema(RESULT).fields])
    sizes = frame.groupBy(keys).agg(f.count("*").alias("_coast_rows"))
    large = f.collect_list(f.when(f.col("_coast_rows") > LARGE_SEGMENT, f.struct(*keys)))
    segments, large_keys = sizes.agg(f.count("*"), large).collect()[0]
    rows = []
    for key in large_keys:
        chosen = reduce(lambda a, b: a & b, (column.eqNullSafe(value) for column, value in zip(keys, key)))
        with progress(f"Fitting the large segment {tuple(key)}"):
            outcome = fitter.outcome(frame.where(chosen))
        rows.append((*key, *map(outcome.get, RESULT.names)))
        frame = frame.where(~chosen)
    tasks = min(max(segments // 50, 4), 2000)
    small = frame.repartition(tasks, *keys).sortWithinPartitions(*keys).mapInArrow(fitter, schema)
    nullable = StructType([type(column)(column.name, column.dataType) for column in schema])
    return small.unionByName(frame.sparkSession.createDataFrame(rows, nullable)) if rows else small


def _without(table: Table, by: Sequence[str]) -> Table:
    return replace(table, data=table.select([name for name in table.columns if name not in by]).data)


def fit_segments(table: Table, by: Sequence[str], read: ReadOptions, fit: FitOptions) -> Table:
    table.check_has(by)
    table.select(by).check_free(RESULT.names)
    notes = list(table.notes)
    reading = detect(_without(table, by), read, notes)
    for line in (f"Reading {table.name} as {reading.describe()}.", *notes):
        notice(line)
    if read.quarantine:
        write_table(set_aside(table, reading, None, True, by).without_bookkeeping(), read.quarantine)
    if fit.labels is not None:
        fit = replace(fit, labels=replace(LabelTable.read(fit.labels), must_match=False))
    fitter = _Fitter(by, reading, replace(read, quarantine=None), fit)
    data = table.select([*by, *reading.inputs]).data
    if table.on_spark:
        return Table(_fit_on_spark(data, fitter))
    with progress("Fitting segments"):
        models = pa.concat_tables([fitter.row(data.take(rows)) for _, rows in _by_segment(data, by)])
    report_failures(models.filter(models["error"].is_valid()).select([*by, "error"]).to_pylist(), len(models))
    return Table(models)


def report_failures(failed: list[dict[str, Any]], total: int) -> None:
    notice(f"Fitted {total - len(failed):,} of {counted(total, 'segment')}.")
    for row in failed[:5]:
        key = ", ".join(f"{name}={value!r}" for name, value in row.items() if name != "error")
        notice(f"No model for {key}: {row['error']}")


@lru_cache(maxsize=64)
def _small_model(text: str) -> Fitted:
    return file.loads(text, "A model in the table")


_large_model = lru_cache(maxsize=2)(_small_model.__wrapped__)


def _parsed(text: str) -> Fitted:
    """Counts unpack to many times their size, so a task keeps few large models."""
    return _small_model(text) if len(text) < _LARGE_MODEL else _large_model(text)


@dataclass(frozen=True)
class _Scorer:
    by: Sequence[str]
    models: Mapping[Key, str]
    reading: Reading
    measured: pa.Schema
    rate: float
    skip: bool
    name: str

    def columns(self, fitted: Fitted) -> Columns:
        reading = replace(self.reading, zero=fitted.reading.zero or self.reading.zero)
        measure = PlainMeasure(self.measured, Scorer(fitted, self.rate))
        return Columns(reading, fitted.catalogue.keys, measure, True, self.name)

    def __call__(self, batch: pa.RecordBatch, partition: str, start: int) -> list[pa.Array]:
        parts, positions = [], []
        schema = Columns.schema_of(self.measured, True)
        for key, rows in _by_segment(batch, self.by):
            if text := self.models.get(key):
                found = self.columns(_parsed(text))(batch.take(rows), partition, start)
                if not self.skip and (reasons := found[-1].drop_null().to_pylist()):
                    raise invalid_rows_error(
                        self.name, len(reasons), None, [f"segment {key}: {r}" for r in reasons[:5]]
                    )
            else:
                found = [pa.nulls(len(rows), column.type) for column in schema][:-1]
                found.append(pa.repeat("its segment has no model", len(rows)))
            parts.append(found)
            positions.append(rows)
        restore = np.argsort(np.concatenate(positions))
        return [pa.concat_arrays(column).take(restore) for column in zip(*parts)]


def score_segments(
    table: Table, models: pa.Table, by: Sequence[str], options: ReadOptions, rate: float, prefix: str
) -> tuple[Table, list[str]]:
    table.check_has(by)
    Table(models, "The table of models").check_has([*by, "model"])
    texts = {key: models["model"][int(rows[-1])].as_py() for key, rows in _by_segment(models, by)}
    if len(texts) < len(models):
        raise CoastError("The table of models has more than one row for some segment.")
    texts = {key: text for key, text in texts.items() if text}
    if not texts:
        raise CoastError("The table of models has no model: see its error column.")
    example = _parsed(next(iter(texts.values())))
    reading = reading_for(example.reading, example.catalogue, _without(table, by), options, False)
    methods = set(map(file.group_method, texts.values()))  # left to themselves, only some segments may find groups
    measured = score_schema(bool(methods - {None}), "mixture" in methods)
    scorer = _Scorer(by, texts, reading, measured, rate, options.on_invalid == "skip", table.name)
    added = named_for(table, Columns.schema_of(measured, True), prefix, Scorer(example).yielding)
    if table.on_spark and not table.data.isStreaming and reading.layout != "long":  # each model is then parsed once
        table = replace(table, data=table.data.sortWithinPartitions(*map(spark_column, by)))
    return with_columns(table, reading, added, scorer, by), added.names
