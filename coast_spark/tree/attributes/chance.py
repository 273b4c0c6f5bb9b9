"""How likely it is that an attribute with no bearing on the rankings would have given so good a question.

Take b bins, each with mean vector m_i and q_i = (sum of squared weights) / weight^2. With no bearing,

    T = sum of |m_i - m|^2 / q_i,  where m is the mean of the m_i weighted by 1 / q_i,

is about the sum of l_k chi^2(b - 1) over the eigenvalues l_k of one ranking's covariance. Small bins add the variance
of their few rankings' own squared lengths. The tail is bounded by Chernoff's inequality.

The two sides of a question are such bins, and its chance is multiplied by the number of questions like it
(Bonferroni). Categories have so many that the test of all their bins at once, which needs no such factor, is tried too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from .search import Division

SPREAD_ROWS = 320
"""Rankings enough for the eigenvalues. Fewer make the leading ones too large, which errs on the safe side."""


@dataclass(frozen=True, eq=False)
class Spread:
    """The shape of a cell's covariance, as shares of its trace."""

    eigenvalues: Array
    length_variance: float  # of a centred ranking's squared length

    @classmethod
    def of(cls, vectors: Array, weights: Array) -> Spread:
        if len(vectors) < 2 or not np.ptp(vectors, axis=0).any():
            return cls(np.ones(1), 2.0)
        shares = weights / weights.sum()
        centred = vectors - shares @ vectors
        lengths = np.einsum("rp,rp->r", centred, centred)
        scaled = centred * np.sqrt(shares / (shares @ lengths))[:, None]
        gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
        return cls(np.linalg.eigvalsh(gram).clip(min=0), float(shares @ (lengths / (shares @ lengths) - 1) ** 2))

    def log_tail(self, statistic: float, freedom: int, extra_variance: float) -> float:
        """The least of K(t) - t T, with K the cumulant generating function."""
        t = (1 - np.geomspace(1e-4, 1, 400)) / (2 * self.eigenvalues.max())
        t = np.concatenate([t, t[0] * np.geomspace(1e-4, 0.03, 100)])
        cumulants = -freedom / 2 * np.log1p(-2 * np.outer(t, self.eigenvalues)).sum(axis=1) + extra_variance * t**2 / 2
        return float((cumulants - t * statistic).min())


@dataclass(frozen=True)
class Evidence:
    log_chance: float
    real_share: float  # of the differences between the bins, once those of chance are taken off


def _between(weights: Array, squares: Array, vectors: Array, trace: float, spread: Spread) -> Evidence:
    people, means = weights**2 / squares, vectors / weights[:, None]
    gaps = means - people @ means / people.sum()
    statistic, freedom = float(people @ np.einsum("bp,bp->b", gaps, gaps)) / trace, len(weights) - 1
    extra_variance = spread.length_variance * float(((1 - people / people.sum()) ** 2 / np.maximum(people, 1)).sum())
    return Evidence(spread.log_tail(statistic, freedom, extra_variance), 1 - freedom / max(statistic, freedom))


def evidence_for(
    division: Division, weights: Array, squares: Array, vectors: Array, norm: float, spread: Spread, unordered: bool
) -> Evidence:
    """From each bin's sums, and the whole cell's sum of squared lengths."""
    mean = vectors.sum(axis=0) / weights.sum()
    trace = norm / weights.sum() - float(mean @ mean)
    if trace <= 1e-12:
        return Evidence(0.0, 0.0)
    sides = np.stack([division.yes, ~division.yes])
    of_sides = _between(sides @ weights, sides @ squares, sides @ vectors, trace, spread)
    log_chance, filled = of_sides.log_chance + division.tried, weights > 0
    if not unordered or filled.sum() == 2:
        return Evidence(log_chance, of_sides.real_share)
    of_bins = _between(weights[filled], squares[filled], vectors[filled], trace, spread)
    return Evidence(min(log_chance, of_bins.log_chance) + math.log(2), of_bins.real_share)
