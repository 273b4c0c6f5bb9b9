"""Score each row with its segment's model.

A few models travel with every task. Many would swamp the cluster that way, so each then becomes a row of its own,
which one shuffle brings to the head of its segment's rows.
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
_TASK_BYTES = 16 * 2**20  # of models
_SHARES = 64  # a segment with several 64ths of the rankings is scored by as many tasks
_LARGE_MODEL = 2**17  # characters
_LANE, _LANES, _MODEL = "_coast_lane", "_coast_lanes", "_coast_model"


@lru_cache(maxsize=64)
def _small_model(text: str) -> Fitted:
    return file.loads(text, "A model in the table")


_large_model = lru_cache(maxsize=2)(_small_model.__wrapped__)


def _parsed(text: str) -> Fitted:
    """Counts unpack to many times their size, so a task keeps few large models."""
    return _small_model(text) if len(text) < _LARGE_MODEL else _large_model(text)


@dataclass(eq=False)
class _KeyedScorer:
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
        parts, positions = [], []
        schema = AddedColumns.schema_of(self.measured, True)
        for key, rows in by_segment(batch, self.by):
            if text := self.models.get(key):
                arrays = self.columns(_parsed(text))(replace(located, batch=batch.take(rows)))
                if not self.skip and (reasons := arrays[-1].drop_null().to_pylist()):
                    raise invalid_rows_error(
                        self.name, len(reasons), None, [f"segment {key}: {r}" for r in reasons[:5]]
                    )
            else:
                arrays = [pa.nulls(len(rows), column.type) for column in schema][:-1]
                arrays.append(pa.repeat("its segment has no model", len(rows)))
            parts.append(arrays)
            positions.append(rows)
        restore = np.argsort(np.concatenate(positions))
        return [pa.concat_arrays(column).take(restore) for column in zip(*parts)]

    def taking_models(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The rankings of batches sorted by lane. While a batch is out, `models` has those of its segments."""
        for _, parts in groupby(_lane_parts(batches), lambda part: part.column(_LANE)[0].as_py()):
            head = next(parts)
            text = head.column(_MODEL)[0].as_py()  # None in the lanes of rows without a model
            for batch in rebatched(filter(len, chain([head[1:] if text else head], parts)), self.spec):
                self.models = {next(by_segment(batch[:1], self.by))[0]: text} if text else {}
                yield batch


def _lane_parts(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return (batch.slice(int(rows[0]), len(rows)) for batch in batches for _, rows in by_segment(batch, [_LANE]))


def _lanes_of(lanes: Mapping[Key, range], by: Sequence[str], located: LocatedBatch) -> list[pa.Array]:
    """The first of each row's segment's lanes, and how many it has. Rows without a model get negative ones."""
    batch = located.batch
    first, count = np.empty(len(batch), np.int32), np.empty(len(batch), np.int32)
    for key, rows in by_segment(batch, by):
        own_lanes = lanes.get(key, range(-_SHARES, 0))
        first[rows], count[rows] = own_lanes.start, len(own_lanes)
    return [pa.array(first), pa.array(count)]


def _with_models_as_rows(rankings: Table, scorer: _KeyedScorer, sizes: Mapping[Key, float]) -> Any:
    """The rankings sorted into lanes, each of one segment and headed by a row that has only its model."""
    from pyspark.sql import functions as f

    texts, by, people = scorer.models, scorer.by, spark_keys(rankings, scorer.spec.id_columns)
    lanes, count, total = dict[Key, range](), 0, sum(sizes.values())
    for key in texts:
        lanes[key] = range(count, count := count + max(1, int(_SHARES * sizes[key] / total)))
    heads = pa.table(
        {_LANE: pa.array(range(count), pa.int32()), _MODEL: [texts[key] for key in texts for _ in lanes[key]]}
    )

    added = pa.schema([(_LANE, pa.int32()), (_LANES, pa.int32())])
    rows = rankings.extend(by, added, partial(_lanes_of, lanes, by), iter).data
    content = f.xxhash64(
        f.to_json(f.struct(*(people[: len(scorer.spec.person_columns)] or map(spark_column, rankings.all_columns))))
    )  # the same if a task is retried
    lane = f.col(_LANE) + f.when(f.col(_LANES) > 1, f.pmod(content, f.col(_LANES)).cast("int")).otherwise(0)
    rows = rows.withColumn(_LANE, lane).drop(_LANES)
    together = rows.unionByName(to_spark(heads, rows.sparkSession), allowMissingColumns=True)
    tasks = max(math.ceil(heads.nbytes / _TASK_BYTES), min(count, _SHARES))
    return together.repartition(tasks, _LANE).sortWithinPartitions(_LANE, f.col(_MODEL).isNull(), *people)


def _by_shuffle(
    table: Table, scorer: _KeyedScorer, sizes: Mapping[Key, float], new: NewColumns, gathers: bool
) -> Table:
    light, spec, by = replace(scorer, models={}), scorer.spec, scorer.by
    new, table = replace(new, compute=light), summed(table.select([*spec.inputs, *by]), spec, by) if gathers else table
    lanes = SparkTable(_with_models_as_rows(table, scorer, sizes), table.name)
    if gathers:
        return lanes.map_rows(new.keys, new.added, new.for_people, light.taking_models)
    return lanes.extend([], new.added, new.for_rows, light.taking_models).drop(_LANE, _MODEL)


def score_segments(
    table: Table, models: pa.Table, by: Sequence[str], options: ReadOptions, rate: float, prefix: str, per_person: bool
) -> tuple[Table, list[str]]:
    table.check_has(by)
    ArrowTable(models, "The table of models").check_has([*by, "model"])
    row_of = {key: int(rows[-1]) for key, rows in by_segment(keyed_like(models, table, by), by)}
    if len(row_of) < len(models):
        raise CoastError("The table of models has more than one row for some segment.")
    texts = {key: text for key, row in row_of.items() if (text := models["model"][row].as_py())}
    if not texts:
        raise CoastError("The table of models has no model: see its error column.")
    example = _parsed(next(iter(texts.values())))
    spec = spec_for(example.spec, example.catalogue, without_columns(table, by), options, False)
    outlines = {key: file.outline(text) for key, text in texts.items()}
    methods = {outline.group_method for outline in outlines.values()}  # only some segments may have found groups
    has_groups, has_families = bool(methods - {None}), any(outline.has_families for outline in outlines.values())
    measured = score_schema(has_groups, "mixture" in methods, has_families)
    names = ["group_name"] * has_groups + ["family_name"] * has_families
    names += ["leaf_name"] * (methods != {"mixture"} or bool(spec.attributes))
    measure: ColumnSource = PlainColumnSource(
        pa.schema([*measured, *((name, pa.string()) for name in names * per_person)]),
        Scorer(example),
        [*Scorer(example).renamed_on_conflict, *names],
    )
    gathers = per_person and bool(spec.person_columns)
    measure = of_whole_people(spec, measure) if gathers else measure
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
