"""The tables that a night publishes: the day's segments, and the history of all the days."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..count.kernels import distances
from ..data.block import Block
from ..describe.profile import ModelProfile
from ..describe.totals import SegmentTotals
from ..detect.opening import open_table
from ..engine.population import Total
from ..formats.table import BOOKKEEPING, ArrowTable, Table
from ..formats.write import Output, OutputFormat
from ..model.fitted import Fitted
from ..model.segment import Router, segmentations
from ..report.charts import ids_and_shares, totals_in
from ..runtime.arrays import Array, Summable, dot
from ..runtime.errors import CoastError, spark_call
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from ..runtime.results import Record, SegmentSummary
from ..storage import storage_at
from ..storage.guard import METRICS as METRICS_KIND
from ..storage.guard import check_replaceable
from ..storage.locations import join
from ..storage.remote import SUCCESS
from ..storage.table_logs import has
from ..tree.tree import Tree
from .record import ITEM_LISTS
from .store import PublishedRuns, Store

_SEGMENT_LISTS = ("median", "favourites", "distinctive")  # the columns of a segment that list items

METRICS = pa.schema(
    [(name, pa.string()) for name in ("run", "date", "model_run", "refit_reason")]
    + [(name, pa.int64()) for name in ("rows", "rows_used", "rows_set_aside", "n_leaves")]
    + [(name, pa.float64()) for name in ("n_rankings", "distortion", "drift_p_value", "drift_effect", "seconds")]
    + [(name, pa.float64()) for name in ("refit_gain", "moved_share", "junk_share")]
    + [(name, pa.bool_()) for name in ("drift", "refitted", "small_day")]
)
RUN_METRICS = pa.schema([*METRICS, *((name, pa.list_(pa.string())) for name in ITEM_LISTS)])
_HISTORY = pa.schema([*METRICS, ("of", pa.string()), ("id", pa.int64()), ("share", pa.float64())])


# The day's segments and their shares


@dataclass(frozen=True, eq=False)
class Weights(Summable):
    """The weight of some rankings in each leaf and each group, and their distance to the leaves' medians."""

    by_leaf: Array
    by_group: Array
    distance: float  # the sum over the rankings, each to its leaf's median


def _weigh(
    shape: Tree, covered: Array, medians: Array, to_group: Router | None, n_groups: int, block: Block
) -> Weights:
    narrow = block.only(covered)
    weights = block.row_weights
    leaves = shape.route(narrow)
    distance = 0.0
    for leaf in np.unique(leaves).tolist():
        members = narrow.take(leaves == leaf)
        distance += dot(members.row_weights, distances(members, medians[leaf, None])[0])
    by_group = np.bincount(to_group(block), weights, n_groups) if to_group else np.zeros(0)
    return Weights(np.bincount(leaves, weights, len(medians)), by_group, distance)


def weights_in(fitted: Fitted) -> Total[Weights]:
    groups = segmentations(fitted).get("group")
    to_group, n_groups = (groups.router(), len(groups.ids)) if groups else (None, 0)
    return Total(partial(_weigh, fitted.tree.shape(), fitted.covered, fitted.leaf_orders, to_group, n_groups))


def segment_table(segments: Sequence[SegmentSummary], shares: Array, date: str) -> Table:
    """A row for each segment, with its share of the day.

    Items are text, whatever the day's were. The types are the same on a day when a column's lists are all empty.
    """
    rows = []
    for segment, share in zip(segments, shares.tolist()):
        row: dict[str, Any] = dict(segment)
        row |= {name: list(map(str, row[name])) for name in _SEGMENT_LISTS}
        rows.append(row | {"weight_today": share, "date": date})
    table = pa.Table.from_pylist(rows)
    kinds = dict.fromkeys(_SEGMENT_LISTS, pa.list_(pa.string())) | {"leaves": pa.list_(pa.int64()), "kind": pa.string()}
    return ArrowTable(
        table.cast(pa.schema([(column.name, kinds.get(column.name, column.type)) for column in table.schema]))
    )


def totals_table(profile: ModelProfile, totals: SegmentTotals, date: str) -> Table:
    """The rows of `Model.totals` for the leading segments and for any families, with `of` to tell them apart."""
    families = profile.fitted.families if totals.of == "group" else None
    parts = []
    for level in [totals, totals.of_families(families)] if families else [totals]:
        table = level.table(profile.names(level.of))
        table = table.rename_columns(["id", *table.column_names[1:]])
        table = table.add_column(0, "of", pa.repeat(level.of, len(table)))
        parts.append(table.append_column("date", pa.repeat(date, len(table))))
    return ArrowTable(pa.concat_tables(parts))


def item_lists_of(store: Store, run: str) -> dict[str, list[str]]:
    """The items that a run found added and removed, from its metrics. There are none if that file is gone."""
    import pyarrow.parquet as pq

    for part in storage_at(store.file(run, "metrics.parquet")).contents().values():
        with suppress(pa.ArrowException, OSError):  # the record stands, whatever became of the run's files
            for row in pq.ParquetFile(pa.BufferReader(part)).read(ITEM_LISTS).to_pylist():
                return row
    return {name: [] for name in ITEM_LISTS}


# The history, made from the records: a row for each day and segment, with the day's metrics


def _table_at(store: Store, location: str) -> pa.Table | None:
    """The rows of a table, or None if it is gone or damaged: a share that cannot be found is null."""
    try:
        with quiet(), spark_call():
            table = open_table(location, ReadOptions(engine="local" if store.is_local else "auto"))
            return table.drop(*BOOKKEEPING.names).collect()
    except CoastError:
        return None


def _shares(store: Store, record: Record, of: str, history: pa.Table) -> Mapping[int, float | None]:
    """A run's shares by id. Those of a record of version 1 are in the earlier history, or else in the run's folder."""
    ids, shares = ids_and_shares(record, of)
    if shares is not None:
        return dict(zip(ids, shares))
    rows = history.filter((pc.field("run") == record["run"]) & (pc.field("of") == of)).to_pylist()
    found = {row["id"]: row["share"] for row in rows}
    if not found.keys() >= set(ids):
        published = _table_at(store, store.file(record["run"], "leaves.parquet" if of == "leaf" else "groups.parquet"))
        found = {row["id"]: row["weight_today"] for row in published.to_pylist()} if published else {}
    return {segment_id: found.get(segment_id) for segment_id in ids}


def _history_of(store: Store, records: list[Record], history: pa.Table) -> pa.Table:
    rows: list[dict[str, Any]] = []
    for record, of in product(records, ("leaf", "group")):
        totals = totals_in(record, of)
        for segment_id, share in _shares(store, record, of, history).items():
            its_totals = {f"total_{column}": by_id.get(segment_id) for column, by_id in totals.items()}
            rows.append({**record, "of": of, "id": segment_id, "share": share, **its_totals})
    totalled = dict.fromkeys(f"total_{column}" for record in records for column in record["totals"])
    return pa.Table.from_pylist(rows, pa.schema([*_HISTORY, *((name, pa.float64()) for name in totalled)]))


def write_history(store: Store, records: PublishedRuns) -> None:
    """Bring the history up to date. It keeps the rows of the runs that still stand, and reads the others' records."""
    location = join(store.root, "history.parquet")
    check_replaceable(location, METRICS_KIND, is_input=True)  # it is the job's own, even when it is damaged
    earlier = _table_at(store, location) or _HISTORY.empty_table()
    has_every_column = set(_HISTORY.names) <= set(earlier.column_names)  # earlier releases wrote fewer
    is_sound = has_every_column and (store.is_local or has(location, SUCCESS))
    kept = earlier.filter(pc.field("run").isin(records.days)) if is_sound else _HISTORY.empty_table()
    kept_runs = set(kept["run"].unique().to_pylist())
    missing = [run for run in records.days if run not in kept_runs]
    if missing or len(kept) < len(earlier):
        added = _history_of(store, records.read(missing), earlier)
        history = pa.concat_tables([kept, added], promote_options="permissive")
        Output(location, OutputFormat("parquet")).write(ArrowTable(history.sort_by("run")))
