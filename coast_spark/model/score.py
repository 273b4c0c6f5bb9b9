"""The score columns of a block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from ..count.cells import Cell
from ..count.kernels import sum_over_pairs
from ..count.pairs import Counts
from ..count.terms import Terms, order_terms
from ..groups.luce import Choices
from ..rankings.block import Block
from ..runtime.arrays import Array
from .anomaly import Verdicts, judge
from .fitted import Fitted
from .misfit import misfits_to_leaves, misfits_to_tastes, reversal_terms

T = TypeVar("T")
_KEPT_BYTES = 260 * 2**20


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


def score_schema(groups: bool, probabilities: bool) -> pa.Schema:
    numbers = ("distance", "local_depth", "global_depth", "anomaly_score", "anomaly_p_value")
    columns = [("leaf", pa.int32()), *((name, pa.float64()) for name in numbers), ("is_anomaly", pa.bool_())]
    return pa.schema(columns + [("group", pa.int32())] * groups + [("group_probability", pa.float64())] * probabilities)


@dataclass(eq=False)
class Scorer:
    """Scores blocks over the catalogue. It keeps the terms that it prepares, which cost more than short lists do."""

    fitted: Fitted
    anomaly_rate: float = 0.0
    _kept: dict[Cell | None, Any] = field(default_factory=dict)

    row_cost = 0

    @property
    def schema(self) -> pa.Schema:
        groups = self.fitted.groups
        return score_schema(bool(groups), bool(groups and groups.tastes))

    @property
    def yielding(self) -> list[str]:
        return ["group_probability"] + ["group"] * (self.fitted.options.groups is None)

    def _keeping(self, key: Cell | None, matrices: int, make: Callable[[], T]) -> T:
        if key in self._kept:
            return self._kept[key]
        terms = make()
        if (3 * len(self._kept) + matrices) * 8 * len(self.fitted.covered) ** 2 <= _KEPT_BYTES:
            self._kept[key] = terms
        return terms

    def _leaf_terms(self, leaf: Cell) -> tuple[Array, Terms]:
        """The constants and the terms of the distance, the local depth and the global depth."""
        fitted = self.fitted
        (local, local_terms), (everyone, global_terms) = (depth_terms(fitted.tree.counts[cell]) for cell in (leaf, ()))
        terms = np.stack([order_terms(fitted.median(leaf).order), local_terms, global_terms])
        return np.array([[fitted.items.n_pairs / 2], [local], [everyone]]), Terms.of(terms)

    def verdicts(self, block: Block) -> Verdicts:
        return self._judged(block)[0]

    def _judged(self, block: Block) -> tuple[Verdicts, Array | None]:
        """The anomaly scores, and with tastes each ranking's chance of each."""
        fitted, calibration = self.fitted, self.fitted.calibration
        if tastes := fitted.tastes:
            choices = Choices(block)
            log_likelihoods = choices.list_log_likelihoods(tastes)
            misfits = misfits_to_tastes(choices, tastes, log_likelihoods)
            chances = tastes.posteriors(choices.pooled(log_likelihoods))[0]
            return judge(calibration.bands, block, misfits), block.to_rankings(chances)
        count, make = len(calibration.references), partial(reversal_terms, fitted.grown, calibration.references)
        terms = self._keeping(None, count, lambda: list(make())) if count <= 8 else make()
        return judge(calibration.bands, block, misfits_to_leaves(block, terms)), None

    def __call__(self, block: Block) -> dict[str, Array]:
        fitted, covered = self.fitted, block.only(self.fitted.covered)
        leaves, sums = np.zeros(len(block), np.int32), np.zeros((3, len(block)))
        for leaf, rows in fitted.tree.rows_by_leaf(covered):
            constants, terms = self._keeping(leaf, 3, partial(self._leaf_terms, leaf))
            sums[:, rows] = sum_over_pairs(covered.take(rows), terms) + constants
            leaves[rows] = fitted.ids[leaf]
        verdicts, chances = self._judged(block)
        values = leaves, *sums, verdicts.scores, verdicts.p_values, verdicts.p_values <= self.anomaly_rate
        columns = dict(zip(score_schema(False, False).names, values))
        if fitted.groups and fitted.groups.tastes and chances is not None:
            columns["group"] = np.array(fitted.groups.ids, np.int32)[chances.argmax(axis=1)]
            columns["group_probability"] = chances.max(axis=1)
        elif fitted.groups:
            columns["group"] = np.array(fitted.groups.ids, np.int32)[fitted.groups.route(block)]
        return columns
