"""The score columns of a block."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ..count.kernels import order_terms, sum_over_pairs
from ..count.pairs import Counts
from ..rankings.block import Block
from ..runtime.arrays import Array
from .fitted import Fitted


def depth_terms(counts: Counts) -> tuple[float, Array]:
    """Depth in a cell is the constant, plus the terms of the pairs that a ranking orders.

    An undecided pair is at 1/2 from every decided one. Putting i before j instead is at 1 - p[i, j] on average.
    """
    undecided = counts.decided / (2 * counts.weight)
    terms = undecided - counts.probabilities.T
    np.fill_diagonal(terms, 0)
    return counts.n_pairs - float(undecided.sum()) / 2, terms


def depths(block: Block, counts: Counts) -> Array:
    constant, terms = depth_terms(counts)
    return constant + sum_over_pairs(block, terms[None])[0]


def score_schema(has_groups: bool) -> pa.Schema:
    numbers = ("distance", "local_depth", "global_depth", "anomaly_score", "anomaly_p_value")
    columns = [("leaf", pa.int32()), *((name, pa.float64()) for name in numbers), ("is_anomaly", pa.bool_())]
    return pa.schema(columns + [("group", pa.int32())] * has_groups)


def score_block(fitted: Fitted, block: Block, anomaly_rate: float) -> dict[str, Array]:
    leaves, sums = np.zeros(len(block), np.int32), np.zeros((3, len(block)))
    everyone, global_terms = depth_terms(fitted.tree.root)
    for leaf, rows in fitted.tree.rows_by_leaf(block):
        local, local_terms = depth_terms(fitted.tree.counts[leaf])
        terms = np.stack([order_terms(fitted.medians[leaf].order), local_terms, global_terms])
        sums[:, rows] = sum_over_pairs(block.take(rows), terms) + [[fitted.items.n_pairs / 2], [local], [everyone]]
        leaves[rows] = fitted.ids[leaf]
    scores, p_values, _ = fitted.calibration.score(block, fitted.grown)
    columns = dict(zip(score_schema(False).names, (leaves, *sums, scores, p_values, p_values <= anomaly_rate)))
    if fitted.groups:
        columns["group"] = np.array(fitted.groups.ids, np.int32)[fitted.groups.route(block)]
    return columns
