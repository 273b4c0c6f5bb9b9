"""The p-value of a question: how likely an attribute with no bearing on the rankings is to give so good a one.

Take b bins, each with mean vector m_i and q_i = (sum of squared weights) / weight^2. With no bearing,

    T = sum of |m_i - m|^2 / q_i,  where m is the mean of the m_i weighted by 1 / q_i,

is about the sum of l_k chi^2(b - 1) over the eigenvalues l_k of one ranking's covariance. Small bins add the variance
of their few rankings' own squared lengths. The tail is bounded by Chernoff's inequality. With `user`, a bin's q_i
lies between that of its rankings and that of its people, by how alike one person's rankings are.

The two sides of a question are such bins, and its p-value is multiplied by the number of questions like it
(Bonferroni). Categories have so many that the test of all their bins at once, which needs no such factor, is tried too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...data.block import Block
from ...runtime.arrays import Array, rounded
from .bins import BinSplit
from .histograms import Space

# Heuristics, with no record of tuning. The benchmark `attribute_rules` measures how often noise alone gets a split.
_COVARIANCE_PEOPLE = 320
"""The people whom a covariance is estimated from. Fewer make its leading eigenvalues too large, which is safe."""
_COVARIANCE_NUMBERS = 2**23  # the most in the vectors of those people's rankings
_MIN_CELL_PEOPLE = 30  # a cell with fewer in the sample takes the covariance of the whole population
_MIN_CORRELATION_PEOPLE = 10  # with fewer, a person's rankings are taken to be copies, which is the safe side


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of a cell's people, from a sample of them, scaled so that their variances add up to 1."""

    centred: Array  # a row for each person
    shares: Array
    eigenvalues: Array
    length_variance: float  # of a centred row's squared length

    @classmethod
    def of(cls, vectors: Array, weights: Array) -> Covariance:
        shares = weights / weights.sum()
        if not np.ptp(vectors, axis=0).any():
            return cls(np.zeros(vectors.shape), shares, np.ones(1), 2.0)
        centred = vectors - shares @ vectors
        lengths = np.einsum("rp,rp->r", centred, centred)
        centred, lengths = centred / np.sqrt(shares @ lengths), lengths / (shares @ lengths)
        scaled = centred * np.sqrt(shares)[:, None]
        gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
        return cls(centred, shares, np.linalg.eigvalsh(gram).clip(min=0), float(shares @ (lengths - 1) ** 2))

    def tail_discount(self, shift: Array) -> float:
        """Cramer's rate for a mean that is shifted so, over the normal law's; at most 1.

        Where a few people are far from all the others, a small side needs only two or three of them to stand out.
        """
        size = float(np.linalg.norm(shift))
        along = self.centred @ shift / max(size, 1e-300)
        variance = float(self.shares @ along**2)
        if variance <= 1e-12:
            return 1.0
        t = size / variance * np.geomspace(1e-3, 1, 60)
        cumulants = np.logaddexp.reduce(np.outer(t, along) + np.log(self.shares), axis=1)
        return float(np.clip((t * size - cumulants).max() * 2 * variance / size**2, 0, 1))

    def log_tail(self, statistic: float, degrees_of_freedom: int, extra_variance: float) -> float:
        """Chernoff's bound on the log p-value: the least of K(t) - t T, with K the cumulant generating function."""
        t = (1 - np.geomspace(1e-4, 1, 400)) / (2 * self.eigenvalues.max())
        t = np.concatenate([t, t[0] * np.geomspace(1e-4, 0.03, 100)])
        cumulants = (
            -degrees_of_freedom / 2 * np.log1p(-2 * np.outer(t, self.eigenvalues)).sum(axis=1)
            + extra_variance * t**2 / 2
        )
        return float((cumulants - t * statistic).min())


@dataclass(frozen=True)
class Significance:
    log_p_value: float
    signal_share: float  # of the differences between the bins, once those expected of noise are taken off


@dataclass(frozen=True, eq=False)
class BinSums:
    weights: Array
    squares: Array
    vectors: Array

    def merged(self, flags: Array) -> BinSums:
        """The sums with a bin for each row of flags."""
        return BinSums(flags @ self.weights, flags @ self.squares, flags @ self.vectors)


def _test_between(bins: BinSums, trace: float, covariance: Covariance, discount: float) -> Significance:
    """Test whether these bins' mean vectors differ, by the statistic T of the module's docstring."""
    filled = bins.weights > 0
    weights = bins.weights[filled]
    people = weights**2 / bins.squares[filled]
    means = bins.vectors[filled] / weights[:, None]
    gaps = means - people @ means / people.sum()
    statistic = float(people @ np.einsum("bp,bp->b", gaps, gaps)) / trace
    degrees_of_freedom = len(weights) - 1
    extra_variance = covariance.length_variance * float(
        ((1 - people / people.sum()) ** 2 / np.maximum(people, 1)).sum()
    )
    log_p_value = covariance.log_tail(statistic, degrees_of_freedom, extra_variance) * discount
    return Significance(log_p_value, 1 - degrees_of_freedom / max(statistic, degrees_of_freedom))


def significance_of(
    split: BinSplit, bins: BinSums, norm: float, covariance: Covariance, kept: Array, unordered: bool
) -> Significance:
    """Test a split. `norm` is the cell's sum of squared lengths, and `kept` the coordinates that `covariance` has."""
    mean = bins.vectors.sum(axis=0) / bins.weights.sum()
    trace = norm / bins.weights.sum() - float(mean @ mean)
    if trace <= 1e-12:
        return Significance(0.0, 0.0)
    sides = bins.merged(np.stack([split.yes, ~split.yes]))
    smaller = int(sides.weights.argmin())
    shift = (sides.vectors[smaller] / sides.weights[smaller] - mean)[kept] * np.sqrt(len(mean) / len(kept) / trace)
    discount = covariance.tail_discount(shift)
    of_sides = _test_between(sides, trace, covariance, discount)
    log_p_value = of_sides.log_p_value + split.log_n_tests
    if not unordered or np.count_nonzero(bins.weights) == 2:
        return Significance(log_p_value, of_sides.signal_share)
    of_bins = _test_between(bins, trace, covariance, discount)
    return Significance(min(log_p_value, of_bins.log_p_value) + math.log(2), of_bins.signal_share)


def _intraclass_correlation(sums: Array, own_norms: Array, totals: Array, own_squares: Array) -> float:
    """A high estimate of the correlation between two rankings of one person.

    For each person: the weighted sum of their centred vectors, the sum of those terms' squared lengths, their weight,
    and the sum of their squared weights.
    """
    products = np.einsum("rp,rp->r", sums, sums) - own_norms
    pairs = totals**2 - own_squares
    variance = own_norms.sum() / own_squares.sum()
    if pairs.sum() <= 0 or variance <= 0:
        return 1.0
    covariance = products.sum() / pairs.sum()
    error = np.linalg.norm(products - covariance * pairs) / pairs.sum()
    return float(np.clip((covariance + 2 * error) / variance, 0, 1))


def covariance_of_people(in_cell: Block, sample: Block, space: Space, by_user: bool) -> tuple[Covariance, float]:
    """The covariance of the sampled people in a cell, and the correlation of one person's rankings (1 if each has
    one)."""
    people = in_cell if in_cell.n_people >= _MIN_CELL_PEOPLE else sample
    if not by_user:
        few = people.at_most(_COVARIANCE_PEOPLE)
        return Covariance.of(space.each_vector(few), rounded(few.row_weights, 24)), 1.0
    few = people.take_people(slice(_COVARIANCE_PEOPLE)).at_most(_COVARIANCE_NUMBERS // len(space.kept))
    vectors = space.each_vector(few)
    weights = rounded(few.row_weights, 24)
    terms = (vectors - weights @ vectors / weights.sum()) * weights[:, None]
    sums, totals = few.by_person(terms), few.by_person(weights)
    own_norms = few.by_person(np.einsum("rp,rp->r", terms, terms))
    correlation = _intraclass_correlation(sums, own_norms, totals, few.by_person(weights**2))
    if few.n_people < _MIN_CORRELATION_PEOPLE:
        correlation = 1.0
    return Covariance.of(sums / totals[:, None], totals), correlation
