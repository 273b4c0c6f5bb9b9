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

    def __sub__(self, other: Tally) -> Tally:
        return self + other.scaled(-1)

    def scaled(self, factor: float) -> Tally:
        return Tally(self.values, self.weights * factor, self.dropped_bits)


def _aligned(*tallies: Tally) -> list[Array]:
    """Each one's weights at all the values that any of them has."""
    nothing = sum(tallies[1:], tallies[0]).scaled(0)
    return [(tally + nothing).weights.clip(min=0) for tally in tallies]


def rank_sum(first: Tally, second: Tally) -> tuple[float, float]:
    """Wilcoxon's two-sided p-value (normal, corrected for ties and continuity) and P(first > second), ties halved.

    Mann and Whitney's U has mean a b / 2 and variance a b / 12 (N + 1 - sum(t^3 - t) / (N (N - 1))), for sides of a
    and b, N in all, and ties of sizes t.
    """
    a, b = _aligned(first, second)
    n_a, n_b, tied = a.sum(), b.sum(), a + b
    total, higher = n_a + n_b, float(a @ (np.cumsum(b) - b / 2))
    variance = n_a * n_b / 12 * (total + 1 - (tied**3 - tied).sum() / (total * (total - 1))) if total > 1 else 0.0
    if np.count_nonzero(tied > 1e-9) < 2 or variance <= 0:
        return 1.0, 0.5
    z = max(abs(higher - n_a * n_b / 2) - 0.5, 0) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)), higher / (n_a * n_b)


def weighted_rank_sum(weights: list[Tally], squares: list[Tally]) -> float:
    """`rank_sum` under survey weights, given each side's weights and their squares: a sandwich variance of the
    difference in mean rank (Lumley and Scott)."""
    a, b, a_squares, b_squares = _aligned(*weights, *squares)
    a_squares, b_squares = a_squares / a.sum() ** 2, b_squares / b.sum() ** 2
    a, b = a / a.sum(), b / b.sum()
    pooled = (a / a_squares.sum() + b / b_squares.sum()) / (1 / a_squares.sum() + 1 / b_squares.sum())
    ranks = np.cumsum(pooled) - pooled / 2 - 0.5
    variance = float((a_squares + b_squares) @ ranks**2)
    return math.erfc(abs((a - b) @ ranks) / math.sqrt(2 * variance)) if variance > 1e-18 else 1.0


def weighted_share_test(weights: list[Array], squares: list[Array]) -> float:
    """`share_test` under survey weights: a score test with a sandwich variance."""
    from scipy.special import chdtrc

    a, b = (each.clip(min=0) / each.sum() for each in weights)
    spreads = [square.clip(min=0) / each.sum() ** 2 for square, each in zip(squares, weights)]
    people = [1 / each.sum() for each in spreads]
    pooled = (a * people[0] + b * people[1]) / sum(people)
    pooling = _pooling(pooled * min(people))
    if len(pooling) < 2:
        return 1.0
    centred = np.eye(len(pooling)) - pooling @ pooled
    covariance = (centred.T * (pooling @ (spreads[0] + spreads[1]))) @ centred
    difference = (pooling @ (a - b))[1:]
    return float(chdtrc(len(difference), difference @ np.linalg.pinv(covariance[1:, 1:]) @ difference))


def _pooling(expected: Array) -> Array:
    """[pool, cell]: the smallest cells together, until each pool expects 5."""
    pools = np.eye(len(expected))[np.argsort(expected, kind="stable")]
    while len(pools) > 1 and pools[0] @ expected < 5:
        pools = np.vstack([pools[:2].sum(axis=0), pools[2:]])
        pools = pools[np.argsort(pools @ expected, kind="stable")]
    return pools


def share_test(first: Array, second: Array) -> float:
    """Pearson's chi-squared p-value, with the smallest cells pooled until each expects 5 on both sides."""
    from scipy.special import chdtrc

    table = np.stack([first, second]).clip(min=0)
    sides = table.sum(axis=1) / table.sum()
    table = table @ _pooling(table.sum(axis=0) * sides.min()).T
    if table.shape[1] < 2:
        return 1.0
    expected = np.outer(sides, table.sum(axis=0))
    return float(chdtrc(table.shape[1] - 1, ((table - expected) ** 2 / expected).sum()))
