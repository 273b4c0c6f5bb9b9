"""Score each row with its segment's model.

A few models travel with every task. Many would swamp the cluster that way, so each then becomes a row of its own,
which one shuffle brings to the head of its segment's rows. A large segment is cut into several *shards*, each with a
copy of the model, so that several tasks can score it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain, groupby
from typing import Any

import numpy as np
import pyarrow as pa

from ..describe.profile import ModelProfile
from ..detect.person_table import with_split_attributes
from ..detect.reuse import spec_for
from ..detect.verdict import without_columns
from ..formats.arrow_spark import spark_column, to_spark
from ..formats.table import ArrowTable, LocatedBatch, SparkTable, Table
from ..ingest.invalid import invalid_rows_error
from ..ingest.new_columns import NewColumns
from ..ingest.people import rebatched, spark_keys
from ..ingest.spark_sums import summed
from ..ingest.spec import InputSpec
from ..model import file
from ..model.fitted import Fitted
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..scoring.score import (
    AddedColumns,
    ColumnSource,
    Named,
    PlainColumnSource,
    Scorer,
    named_for,
    of_whole_people,
    score_schema,
)
from .fit_by import Key, by_segment, keyed_like

CARRIED_BYTES = 4 * 2**20
"""The most that the models may weigh together, for all of them to be sent to every task."""
_MODEL_BYTES_PER_TASK = 16 * 2**20  # about the most that the shuffle brings to one task
_TARGET_SHARDS = 64  # a segment with several 64ths of the rankings is cut into as many shards
_LARGE_MODEL_CHARACTERS = 2**17  # of JSON, from which a task keeps only a few parsed models
_MAX_EXAMPLES = 5  # invalid rows that an error quotes

# The working columns of the shuffle.
_SHARD = "_coast_shard"  # the number of a row's shard
_SHARD_COUNT = "_coast_shards"  # how many shards its segment has
_MODEL = "_coast_model"  # a model's JSON in the row that heads a shard, and null in the others


@lru_cache(maxsize=64)
def _small_model(text: str) -> Fitted:
    return file.loads(text, "A model in the table")


_large_model = lru_cache(maxsize=2)(_small_model.__wrapped__)


def _parsed(text: str) -> Fitted:
    """The model in a JSON text, cached. Counts unpack to many times their size, so a task keeps few large models."""
    return _small_model(text) if len(text) < _LARGE_MODEL_CHARACTERS else _large_model(text)


@dataclass(eq=False)
class _KeyedScorer:
    """Computes the score columns of a batch, each row by the model of its segment."""

    by: Sequence[str]
    models: dict[Key, str]
    spec: InputSpec
    measured: pa.Schema
    rate: float
    skip: bool
    name: str
    are_named: bool

    def columns(self, fitted: Fitted) -> AddedColumns:
        spec = replace(self.spec, zero=fitted.spec.zero or self.spec.zero)
        measure: ColumnSource = Scorer(fitted, self.rate)
        if self.are_named:
            measure = Named(measure, fitted, ModelProfile(fitted).names_for_people())
        return AddedColumns(spec, fitted.catalogue.keys, PlainColumnSource(self.measured, measure), True, self.name)

    def __call__(self, located: LocatedBatch) -> list[pa.Array]:
        batch = located.batch
        parts = []
        positions = []
        schema = AddedColumns.schema_of(self.measured, True)
        for key, rows in by_segment(batch, self.by):
            if text := self.models.get(key):
                arrays = self.columns(_parsed(text))(replace(located, batch=batch.take(rows)))
                if not self.skip and (reasons := arrays[-1].drop_null().to_pylist()):
                    examples = [f"segment {key}: {reason}" for reason in reasons[:_MAX_EXAMPLES]]
                    raise invalid_rows_error(self.name, len(reasons), None, examples)
            else:
                arrays = [pa.nulls(len(rows), column.type) for column in schema][:-1]
                arrays.append(pa.repeat("its segment has no model", len(rows)))
            parts.append(arrays)
            positions.append(rows)
        restore = np.argsort(np.concatenate(positions))
        return [pa.concat_arrays(column).take(restore) for column in zip(*parts)]

    def taking_models(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the rankings of batches sorted by shard. While a batch is out, `models` has its segment's model."""
        for _, parts in groupby(_shard_parts(batches), lambda part: part.column(_SHARD)[0].as_py()):
            head = next(parts)
            text = head.column(_MODEL)[0].as_py()  # None in the shards of rows without a model
            first = head[1:] if text else head  # without the model's row
            for batch in rebatched(filter(len, chain([first], parts)), self.spec):
                self.models = {next(by_segment(batch[:1], self.by))[0]: text} if text else {}
                yield batch


def _shard_parts(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The sorted batches, cut wherever the shard changes."""
    return (batch.slice(int(rows[0]), len(rows)) for batch in batches for _, rows in by_segment(batch, [_SHARD]))


def _shards_of(shards: Mapping[Key, range], by: Sequence[str], located: LocatedBatch) -> list[pa.Array]:
    """For each row, its segment's first shard and number of shards. Rows without a model get negative shards."""
    batch = located.batch
    first = np.empty(len(batch), np.int32)
    count = np.empty(len(batch), np.int32)
    for key, rows in by_segment(batch, by):
        own_shards = shards.get(key, range(-_TARGET_SHARDS, 0))
        first[rows] = own_shards.start
        count[rows] = len(own_shards)
    return [pa.array(first), pa.array(count)]


def _with_models_as_rows(rankings: Table, scorer: _KeyedScorer, sizes: Mapping[Key, float]) -> Any:
    """The rankings sorted into shards, each of one segment and headed by a row that has only its model."""
    from pyspark.sql import functions as f

    texts = scorer.models
    people = spark_keys(rankings, scorer.spec.id_columns)
    total = sum(sizes.values())
    shards: dict[Key, range] = {}
    count = 0
    for key in texts:
        own_count = max(1, int(_TARGET_SHARDS * sizes[key] / total))
        shards[key] = range(count, count + own_count)
        count += own_count
    heads = pa.table(
        {_SHARD: pa.array(range(count), pa.int32()), _MODEL: [texts[key] for key in texts for _ in shards[key]]}
    )

    added = pa.schema([(_SHARD, pa.int32()), (_SHARD_COUNT, pa.int32())])
    rows = rankings.extend(scorer.by, added, partial(_shards_of, shards, scorer.by), iter).data
    # A hash of the person, or else of the whole row, picks the same shard if a task is retried.
    hashed = people[: len(scorer.spec.person_columns)] or map(spark_column, rankings.all_columns)
    content = f.xxhash64(f.to_json(f.struct(*hashed)))
    within_segment = f.when(f.col(_SHARD_COUNT) > 1, f.pmod(content, f.col(_SHARD_COUNT)).cast("int")).otherwise(0)
    rows = rows.withColumn(_SHARD, f.col(_SHARD) + within_segment).drop(_SHARD_COUNT)
    together = rows.unionByName(to_spark(heads, rows.sparkSession), allowMissingColumns=True)
    tasks = max(math.ceil(heads.nbytes / _MODEL_BYTES_PER_TASK), min(count, _TARGET_SHARDS))
    return together.repartition(tasks, _SHARD).sortWithinPartitions(_SHARD, f.col(_MODEL).isNull(), *people)


def _by_shuffle(
    table: Table, scorer: _KeyedScorer, sizes: Mapping[Key, float], new: NewColumns, gathers: bool
) -> Table:
    """The scored table, where the models reach the tasks as rows of a shuffle."""
    light = replace(scorer, models={})
    new = replace(new, compute=light)
    if gathers:
        table = summed(table.select([*scorer.spec.inputs, *scorer.by]), scorer.spec, scorer.by)
    shards = SparkTable(_with_models_as_rows(table, scorer, sizes), table.name)
    if gathers:
        return shards.map_rows(new.keys, new.added, new.for_people, light.taking_models)
    return shards.extend([], new.added, new.for_rows, light.taking_models).drop(_SHARD, _MODEL)


def score_segments(
    table: Table, models: pa.Table, by: Sequence[str], options: ReadOptions, rate: float, prefix: str, per_person: bool
) -> tuple[Table, list[str]]:
    """The table with each row or person scored by its segment's model, and the names of the new columns."""
    table.check_has(by)
    ArrowTable(models, "The table of models").check_has([*by, "model"])
    row_of = {key: int(rows[-1]) for key, rows in by_segment(keyed_like(models, table, by), by)}
    if len(row_of) < len(models):
        raise CoastError("The table of models has more than one row for some segment.")
    texts = {key: text for key, row in row_of.items() if (text := models["model"][row].as_py())}
    if not texts:
        raise CoastError("The table of models has no model: see its error column.")
    example = _parsed(next(iter(texts.values())))
    table = with_split_attributes(table, options, example.spec.attribute_names, example.spec)
    spec = spec_for(example.spec, example.catalogue, without_columns(table, by), options, False)
    outlines = {key: file.outline(text) for key, text in texts.items()}
    methods = {outline.group_method for outline in outlines.values()}  # only some segments may have found groups
    has_groups = bool(methods - {None})
    has_families = any(outline.has_families for outline in outlines.values())
    measured = score_schema(has_groups, "mixture" in methods, has_families)
    names = []
    if has_groups:
        names.append("group_name")
    if has_families:
        names.append("family_name")
    if methods != {"mixture"} or spec.attributes:
        names.append("leaf_name")
    name_fields = [(name, pa.string()) for name in names] if per_person else []
    measure: ColumnSource = PlainColumnSource(
        pa.schema([*measured, *name_fields]),
        Scorer(example),
        [*Scorer(example).renamed_on_conflict, *names],
    )
    gathers = per_person and bool(spec.person_columns)
    if gathers:
        measure = of_whole_people(spec, measure)
    scorer = _KeyedScorer(by, texts, spec, measure.schema, rate, options.on_invalid == "skip", table.name, per_person)
    kept = table.select([*by, *spec.person_columns]) if gathers else table
    added = named_for(kept, AddedColumns.schema_of(measure.schema, True), prefix, measure.renamed_on_conflict)
    kept.check_free(added.names)
    new = NewColumns(spec, added, scorer, by)
    if isinstance(table, SparkTable) and not table.is_streaming:
        if sum(map(len, texts.values())) > CARRIED_BYTES:
            sizes = {key: outline.rows for key, outline in outlines.items()}
            return _by_shuffle(table, scorer, sizes, new, gathers), added.names
        if not spec.id_columns:  # each model is then parsed once
            table = table.with_data(table.balanced().sortWithinPartitions(*map(spark_column, by)))
    return new.on_people(table) if gathers else new.on_rows(table), added.names
