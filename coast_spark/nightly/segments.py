"""The day's rankings in the model's segments: their shares, and the rows that are published of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.kernels import distances
from ..engine.population import Total
from ..groups.partition import Groups
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..read.table import Table
from ..runtime.arrays import Array, dot
from ..runtime.summaries import SegmentSummary
from ..runtime.sums import Summable
from ..tree.tree import Tree

_ITEM_LISTS = ("median", "favourites", "distinctive")


@dataclass(frozen=True, eq=False)
class Weights(Summable):
    by_leaf: Array
    by_group: Array
    distance: float  # the sum over the rankings, each to its leaf's median


def _weigh(shape: Tree, covered: Array, medians: Array, groups: Groups | None, block: Block) -> Weights:
    narrow, weights = block.only(covered), block.row_weights
    leaves, distance = shape.route(narrow), 0.0
    for leaf in np.unique(leaves).tolist():
        members = narrow.take(leaves == leaf)
        distance += dot(members.row_weights, distances(members, medians[leaf, None])[0])
    by_group = np.bincount(groups.route(block), weights, len(groups.ids)) if groups else np.zeros(0)
    return Weights(np.bincount(leaves, weights, len(medians)), by_group, distance)


def weights_in(fitted: Fitted) -> Total[Weights]:
    groups = fitted.groups.router() if fitted.groups else None
    return Total(partial(_weigh, fitted.tree.shape(), fitted.covered, fitted.leaf_orders, groups))


def segment_table(segments: Sequence[SegmentSummary], shares: Array, date: str) -> Table:
    """Items are text, whatever the day's were. The types are the same on a day when a column's lists are all empty."""
    rows = []
    for segment, share in zip(segments, shares.tolist()):
        row: dict[str, Any] = dict(segment)
        row |= {name: list(map(str, row[name])) for name in _ITEM_LISTS}
        rows.append(row | {"weight_today": share, "date": date})
    table = pa.Table.from_pylist(rows)
    kinds = dict.fromkeys(_ITEM_LISTS, pa.list_(pa.string())) | {"leaves": pa.list_(pa.int64())}
    return Table(table.cast(pa.schema([(column.name, kinds.get(column.name, column.type)) for column in table.schema])))
