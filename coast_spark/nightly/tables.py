"""The tables that a night publishes: the day's segments, and the history of all the days."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..count.kernels import distances
from ..data.block import Block
from ..describe.profile import ModelProfile
from ..describe.totals import SegmentTotals
from ..detect.opening import open_table
from ..engine.population import Total
from ..formats.table import ArrowTable, Table
from ..formats.write import Output, OutputFormat
from ..model.fitted import Fitted
from ..model.segment import Router, segmentations
from ..report.charts import ids_and_shares, totals_in
from ..runtime.arrays import Array, Summable, dot
from ..runtime.errors import CoastError, spark_call
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from ..runtime.results import Record, SegmentSummary
from ..storage.guard import METRICS as METRICS_KIND
from ..storage.guard import check_replaceable
from ..storage.locations import join
from ..storage.remote import SUCCESS
from ..storage.table_logs import has
from ..tree.tree import Tree
from .store import Store, by_date

_ITEM_LISTS = ("median", "favourites", "distinctive")  # the columns of a segment that list items

METRICS = pa.schema(
    [(name, pa.string()) for name in ("run", "date", "model_run", "refit_reason")]
    + [(name, pa.int64()) for name in ("rows", "rows_used", "rows_set_aside", "n_leaves")]
    + [(name, pa.float64()) for name in ("n_rankings", "distortion", "drift_p_value", "drift_effect", "seconds")]
    + [(name, pa.float64()) for name in ("refit_gain", "moved_share", "junk_share")]
    + [(name, pa.bool_()) for name in ("drift", "refitted", "small_day")]
)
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
        row |= {name: list(map(str, row[name])) for name in _ITEM_LISTS}
        rows.append(row | {"weight_today": share, "date": date})
    table = pa.Table.from_pylist(rows)
    kinds = dict.fromkeys(_ITEM_LISTS, pa.list_(pa.string())) | {"leaves": pa.list_(pa.int64()), "kind": pa.string()}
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


# The history, made from the records: a row for each day and segment, with the day's metrics


def _rows_at(store: Store, location: str) -> list[dict[str, Any]]:
    """The rows of a table, or none if it is gone or damaged: a share that cannot be found is null."""
    try:
        with quiet(), spark_call():
            table = open_table(location, ReadOptions(engine="local" if store.is_local else "auto"))
            return table.collect().to_pylist()
    except CoastError:
        return []


class _SegmentRow(NamedTuple):
    run: str
    of: str
    id: int


def _shares(store: Store, record: Record, of: str, earlier: dict[_SegmentRow, float]) -> Mapping[int, float | None]:
    """A run's shares by id. Those of a record of version 1 are in the earlier history, or else in the run's folder."""
    ids, shares = ids_and_shares(record, of)
    if shares is not None:
        return dict(zip(ids, shares))
    segments = [_SegmentRow(record["run"], of, segment_id) for segment_id in ids]
    if all(segment in earlier for segment in segments):
        return {segment.id: earlier[segment] for segment in segments}
    rows = _rows_at(store, store.file(record["run"], "leaves.parquet" if of == "leaf" else "groups.parquet"))
    published = {row["id"]: row["weight_today"] for row in rows}
    return {segment_id: published.get(segment_id) for segment_id in ids}


def write_history(store: Store, records: list[Record]) -> None:
    """Write the history of all the days, unless the one that is there is whole and of these runs."""
    location = join(store.root, "history.parquet")
    check_replaceable(location, METRICS_KIND, is_input=True)  # it is the job's own, even when it is damaged
    output = Output(location, OutputFormat("parquet"))
    earlier_rows = _rows_at(store, location)
    earlier = {_SegmentRow(row["run"], row["of"], row["id"]): row["share"] for row in earlier_rows}
    rows: list[dict[str, Any]] = []
    for record, of in product(by_date(records), ("leaf", "group")):
        totals = totals_in(record, of)
        for segment_id, share in _shares(store, record, of, earlier).items():
            its_totals = {f"total_{column}": by_id.get(segment_id) for column, by_id in totals.items()}
            rows.append({**record, "of": of, "id": segment_id, "share": share, **its_totals})
    totalled = dict.fromkeys(f"total_{column}" for record in by_date(records) for column in record["totals"])
    schema = pa.schema([*_HISTORY, *((name, pa.float64()) for name in totalled)])
    is_whole = store.is_local or has(location, SUCCESS)
    if not is_whole or earlier.keys() != {(row["run"], row["of"], row["id"]) for row in rows}:
        output.write(ArrowTable(pa.Table.from_pylist(rows, schema)))
