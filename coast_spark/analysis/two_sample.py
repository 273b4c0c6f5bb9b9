"""Two-sample tests from tallies that add up over partitions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array

_MOST_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Tally:
    """The weight at each distinct whole number. Past `_MOST_VALUES`, neighbours are merged by dropping low bits,
    which the rank-sum test then treats as ties; the result does not depend on the order of the additions."""

    values: Array
    weights: Array
    dropped_bits: int = 0

    @classmethod
    def of(cls, values: Array, weights: Array, dropped_bits: int = 0) -> Tally:
        distinct, which = np.unique(values, return_inverse=True)
        tally = cls(distinct, np.bincount(which, weights, len(distinct)), dropped_bits)
        extra = 0
        while np.count_nonzero(np.diff(distinct >> extra)) >= _MOST_VALUES:
            extra += 1
        return tally.coarsened(dropped_bits + extra)

    def coarsened(self, dropped_bits: int) -> Tally:
        extra = dropped_bits - self.dropped_bits
        return Tally.of(self.values >> extra, self.weights, dropped_bits) if extra else self

    def __add__(self, other: Tally) -> Tally:
        bits = max(self.dropped_bits, other.dropped_bits)
        values = np.concatenate([each.values >> bits - each.dropped_bits for each in (self, other)])
        return Tally.of(values, np.concatenate([self.weights, other.weights]), bits)

    def scaled(self, factor: float) -> Tally:
        return Tally(self.values, self.weights * factor, self.dropped_bits)


def rank_sum(first: Tally, second: Tally) -> tuple[float, float]:
    """Wilcoxon's two-sided p-value (normal, corrected for ties and continuity) and P(first > second), ties halved."""
    a, b = ((one + other.scaled(0)).weights.clip(min=0) for one, other in ((first, second), (second, first)))
    n_a, n_b, tied = a.sum(), b.sum(), a + b
    total, higher = n_a + n_b, float(a @ (np.cumsum(b) - b / 2))
    variance = n_a * n_b / 12 * (total + 1 - (tied**3 - tied).sum() / (total * (total - 1))) if total > 1 else 0.0
    if np.count_nonzero(tied > 1e-9) < 2 or variance <= 0:
        return 1.0, 0.5
    z = max(abs(higher - n_a * n_b / 2) - 0.5, 0) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)), higher / (n_a * n_b)


def share_test(first: Array, second: Array) -> float:
    """Pearson's chi-squared p-value, with the smallest cells pooled until each expects 5 on both sides."""
    from scipy.special import chdtrc

    table = np.stack([first, second]).clip(min=0)
    table = table[:, np.argsort(table.sum(axis=0), kind="stable")]
    sides = table.sum(axis=1) / table.sum()
    while table.shape[1] > 1 and table[:, 0].sum() * sides.min() < 5:
        table = np.column_stack([table[:, :2].sum(axis=1), table[:, 2:]])
        table = table[:, np.argsort(table.sum(axis=0), kind="stable")]
    if table.shape[1] < 2:
        return 1.0
    expected = np.outer(sides, table.sum(axis=0))
    return float(chdtrc(table.shape[1] - 1, ((table - expected) ** 2 / expected).sum()))
