"""Two-sample tests, from sufficient statistics that add up over partitions.

A number for each ranking takes the Mann-Whitney test, a category Pearson's chi-squared test, and a vector Hotelling's
test. Each has a form for survey weights, with a sandwich variance. Simes's test combines their p-values.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from ..count.pairs import Counts
from ..count.ragged import pairs_within
from ..data.block import Block, Ragged
from ..data.items import Items, most_ranked, positions_in
from ..engine.population import Population
from ..ingest.sides import Both, Keyed, Sides
from ..runtime.arrays import Array, Summable, rounded

_MAX_DISTINCT_VALUES = 2**17  # the most distinct values that a `ValueWeights` keeps apart
_MIN_EXPECTED_COUNT = 5  # in a cell of a chi-squared test: the usual rule of thumb
# The most dimensions of Hotelling's test. A heuristic: more would see more changes, with a covariance that is worse
# estimated and larger to send.
_MAX_TESTED_ITEMS = 200
# The people that the smaller side needs for each dimension. A heuristic, with the same trade-off.
_PEOPLE_PER_TESTED_ITEM = 5
# The ratio of the sides' sizes from which the pooled covariance is tried too. Below it, pooling changes too little.
_UNEQUAL_SIZE_RATIO = 1.5
MOMENT_BYTES = 16 * _MAX_TESTED_ITEMS**2  # the size of one test's two covariance matrices
_BATCH_ENTRIES = 2**20  # rankings times items in memory at once


# Multiple testing


def benjamini_hochberg(p_values: Array) -> Array:
    """The q-value of each test, by the Benjamini-Hochberg procedure."""
    order = np.argsort(p_values)
    q_values = np.empty(len(p_values))
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def simes(p_values: Sequence[float]) -> float:
    """Simes's p-value for the global null. It is never above Bonferroni's, and loses less to tests that agree."""
    return float(benjamini_hochberg(np.array(p_values)).min())


# Tests on one value for each ranking: its depth, or its segment


@dataclass(frozen=True, eq=False)
class ValueWeights:
    """A histogram: the weight at each distinct whole number.

    Past `_MAX_DISTINCT_VALUES`, neighbours are merged by dropping low bits, which the Mann-Whitney test then treats as
    ties. The result does not depend on the order of the additions.
    """

    values: Array
    weights: Array
    dropped_bits: int = 0

    @classmethod
    def of(cls, values: Array, weights: Array, dropped_bits: int = 0) -> ValueWeights:
        distinct, which = np.unique(values, return_inverse=True)
        tally = cls(distinct, np.bincount(which, weights, len(distinct)), dropped_bits)
        extra = 0
        while np.count_nonzero(np.diff(distinct >> extra)) >= _MAX_DISTINCT_VALUES:
            extra += 1
        return tally.coarsened(dropped_bits + extra)

    def coarsened(self, dropped_bits: int) -> ValueWeights:
        extra = dropped_bits - self.dropped_bits
        return ValueWeights.of(self.values >> extra, self.weights, dropped_bits) if extra else self

    def __add__(self, other: ValueWeights) -> ValueWeights:
        bits = max(self.dropped_bits, other.dropped_bits)
        values = np.concatenate([each.values >> (bits - each.dropped_bits) for each in (self, other)])
        return ValueWeights.of(values, np.concatenate([self.weights, other.weights]), bits)

    def __sub__(self, other: ValueWeights) -> ValueWeights:
        return self + other.scaled(-1)

    def scaled(self, factor: float) -> ValueWeights:
        return ValueWeights(self.values, self.weights * factor, self.dropped_bits)


def _aligned(*tallies: ValueWeights) -> list[Array]:
    """Each histogram's weights at all the values that any of them has."""
    nothing = sum(tallies[1:], tallies[0]).scaled(0)
    return [(tally + nothing).weights.clip(min=0) for tally in tallies]


def mann_whitney_test(first: ValueWeights, second: ValueWeights) -> tuple[float, float]:
    """The Mann-Whitney (Wilcoxon rank-sum) test: its two-sided p-value, and P(first > second), ties halved.

    The p-value is by the normal approximation, corrected for ties and continuity. U has mean a b / 2 and variance a b /
    12 (N + 1 - sum(t^3 - t) / (N (N - 1))), for sides of a and b, N in all, and ties of sizes t.
    """
    a, b = _aligned(first, second)
    n_a, n_b = a.sum(), b.sum()
    total = n_a + n_b
    tied = a + b
    u_statistic = float(a @ (np.cumsum(b) - b / 2))
    variance = 0.0
    if total > 1:
        tie_correction = (tied**3 - tied).sum() / (total * (total - 1))
        variance = n_a * n_b / 12 * (total + 1 - tie_correction)
    if np.count_nonzero(tied > 1e-9) < 2 or variance <= 0:
        return 1.0, 0.5
    z = max(abs(u_statistic - n_a * n_b / 2) - 0.5, 0) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)), u_statistic / (n_a * n_b)


def survey_mann_whitney_test(weights: list[ValueWeights], squares: list[ValueWeights]) -> float:
    """The p-value of the design-based rank test (Lumley and Scott), from each side's survey weights and their squares.

    It tests the difference in mean rank, with a sandwich variance.
    """
    a, b, a_squares, b_squares = _aligned(*weights, *squares)
    a_squares, b_squares = a_squares / a.sum() ** 2, b_squares / b.sum() ** 2
    a, b = a / a.sum(), b / b.sum()
    pooled = (a / a_squares.sum() + b / b_squares.sum()) / (1 / a_squares.sum() + 1 / b_squares.sum())
    ranks = np.cumsum(pooled) - pooled / 2 - 0.5
    variance = float((a_squares + b_squares) @ ranks**2)
    return math.erfc(abs((a - b) @ ranks) / math.sqrt(2 * variance)) if variance > 1e-18 else 1.0


def survey_chi_squared_test(weights: list[Array], squares: list[Array]) -> float:
    """The p-value for equal shares under survey weights: a score test with a sandwich covariance."""
    from scipy.special import chdtrc

    a, b = (each.clip(min=0) / each.sum() for each in weights)
    variances = [square.clip(min=0) / each.sum() ** 2 for square, each in zip(squares, weights)]
    sizes = [1 / each.sum() for each in variances]  # Kish's effective sample sizes
    pooled = (a * sizes[0] + b * sizes[1]) / sum(sizes)
    pooling = _pooled_cells(pooled * min(sizes))
    if len(pooling) < 2:
        return 1.0
    centred = np.eye(len(pooling)) - pooling @ pooled
    covariance = (centred.T * (pooling @ (variances[0] + variances[1]))) @ centred
    difference = (pooling @ (a - b))[1:]
    return float(chdtrc(len(difference), difference @ np.linalg.pinv(covariance[1:, 1:]) @ difference))


def _pooled_cells(expected: Array) -> Array:
    """A 0/1 matrix of [pool, cell] that merges the smallest cells until each pool's expected count is enough."""
    pools = np.eye(len(expected))[np.argsort(expected, kind="stable")]
    while len(pools) > 1 and pools[0] @ expected < _MIN_EXPECTED_COUNT:
        pools = np.vstack([pools[:2].sum(axis=0), pools[2:]])
        pools = pools[np.argsort(pools @ expected, kind="stable")]
    return pools


def chi_squared_test(first: Array, second: Array) -> float:
    """The p-value of Pearson's chi-squared test of homogeneity, with cells pooled until each expects 5 a side."""
    from scipy.special import chdtrc

    table = np.stack([first, second]).clip(min=0)
    sides = table.sum(axis=1) / table.sum()
    table = table @ _pooled_cells(table.sum(axis=0) * sides.min()).T
    if table.shape[1] < 2:
        return 1.0
    expected = np.outer(sides, table.sum(axis=0))
    statistic = ((table - expected) ** 2 / expected).sum()
    return float(chdtrc(table.shape[1] - 1, statistic))


# Tests on a vector for each ranking: its items' ranks, its stated pairs, or which items it was shown.
#
# Each is Hotelling's test in its score form. With c a ranking's weight over its side's, negated for side B, and z its
# vector less the mean of both sides, the sum of c z has mean 0 if the sides are alike, and its covariance is estimated
# by the sum of c^2 z z' over people. That sandwich holds under survey weights, however they follow taste.
# A person who is on both sides adds one term, the sum of their two, which makes it a paired test.
#
# Vectors are the rows of an array, or of a sparse matrix with a column for each item. Of the latter only the variances
# are kept, and each column is tested on its own.

Vectors = Callable[[Block], Any]


def _outer_product_sum(first: Any, second: Any, weights: Array) -> Array:
    """The weighted sum of the rows' outer products; of sparse rows, only its diagonal."""
    if isinstance(first, np.ndarray):
        weighted = first if (weights == 1).all() else first * weights[:, None]
        return weighted.T @ second
    if first is not second:
        return weights @ first.multiply(second)
    return np.bincount(first.indices, first.data**2 * np.repeat(weights, np.diff(first.indptr)), first.shape[1])


@dataclass(frozen=True, eq=False)
class Moments(Summable):
    """Sums over one side's vectors v, with weights w.

    A survey weight is one person's, and so counts squared in a variance. A frequency weight is that many people.
    """

    weight: float = 0.0  # of w
    first: Any = 0.0  # of w v
    variance_weight: float = 0.0  # of u, which is w^2 for survey weights and w for frequency weights
    fourth: float = 0.0  # of w^4 for survey weights, and of w for frequency weights
    first_for_variance: Any = 0.0  # of u v
    second: Any = 0.0  # of u v v'

    @classmethod
    def of(cls, vectors: Any, weights: Array, survey: bool) -> Moments:
        squares, fourths = (weights**2, weights**4) if survey else (weights, weights)
        first = weights @ vectors
        second = _outer_product_sum(vectors, vectors, squares)
        for_variance = first if (squares == weights).all() else squares @ vectors
        return cls(weights.sum(), first, squares.sum(), fourths.sum(), for_variance, second)

    @property
    def mean(self) -> Array:
        return self.first / self.weight

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size, in people."""
        return self.weight**2 / self.variance_weight

    def about(self, centre: Array) -> Array:
        """The second moments about a point."""
        return _central_moments(centre, self.second, self.first_for_variance, self.variance_weight)


def _central_moments(centre: Array, second: Array, first: Array, weight: float) -> Array:
    """The second moments about `centre`, from those about zero. Of sparse vectors, only the diagonal."""
    times = np.outer if second.ndim == 2 else np.multiply
    cross = times(first, centre)
    return second - cross - cross.T + weight * times(centre, centre)


@dataclass(frozen=True, eq=False)
class CrossMoments(Summable):
    """Sums over the people who are on both sides, each under the product of their two weights."""

    weight: float = 0.0
    first: Any = 0.0  # of the mean of their two vectors
    second: Any = 0.0  # of the product of the two, made symmetric

    @classmethod
    def of(cls, a: Any, b: Any, weights: Array) -> CrossMoments:
        products = _outer_product_sum(a, b, weights)
        return cls(weights.sum(), (weights @ a + weights @ b) / 2, (products + products.T) / 2)


@dataclass(frozen=True, eq=False)
class TwoSamples(Summable):
    """The sufficient statistics for a test of equal mean vectors, paired or not."""

    a: Moments
    b: Moments
    cross: CrossMoments = CrossMoments()

    @classmethod
    def of(cls, both: Both, vectors: Sequence[Vectors], surveys: Sequence[bool]) -> TwoSamples:
        """The sums over two blocks, given for each side how to make its vectors and whether it has survey weights."""
        people = {side: person_means(block, vectors[side](block)) for side, block in both}
        a, b = (Moments.of(*people[side], surveys[side]) if side in people else Moments() for side in range(2))
        if not both.is_paired or len(people) < 2:
            return cls(a, b)
        in_a, in_b = both.matches()
        of_a, weights_a = people[0]
        of_b, weights_b = people[1]
        return cls(a, b, CrossMoments.of(of_a[in_a], of_b[in_b], weights_a[in_a] * weights_b[in_b]))

    @property
    def difference(self) -> Array:
        return self.a.mean - self.b.mean

    @property
    def _pooled_mean(self) -> Array:
        """The mean of both sides, weighted by their effective sizes. Variances are taken about it."""
        a, b = self.a, self.b
        return (a.effective_size * a.mean + b.effective_size * b.mean) / (a.effective_size + b.effective_size)

    def _covariances_of_means(self) -> list[Array]:
        """The sandwich covariance of each side's mean, under the null."""
        return [side.about(self._pooled_mean) / side.weight**2 for side in (self.a, self.b)]

    def covariance(self) -> Array:
        """The covariance of `difference`. Of sparse vectors, only its diagonal."""
        independent = np.add(*self._covariances_of_means())
        cross = self.cross
        if not cross.weight:
            return independent
        shared = _central_moments(self._pooled_mean, cross.second, cross.first, cross.weight) / (
            self.a.weight * self.b.weight
        )
        return _paired_covariance(independent, 2 * shared)

    @property
    def effective_terms(self) -> float:
        """The effective number of terms in the covariance."""
        sides = self.a, self.b
        squares = sum(side.variance_weight / side.weight**2 for side in sides)
        counted_twice = self.cross.weight / (self.a.weight * self.b.weight) / squares
        return (1 - counted_twice) * squares**2 / sum(side.fourth / side.weight**4 for side in sides)

    def _pooling_increment(self) -> Array:
        """The pooled covariance of the difference, less the unpooled one.

        A small side that happens to lack an item shows no variance there, so its own covariance alone would make too
        much of that.
        """
        of_a, of_b = self._covariances_of_means()
        n_a, n_b = self.a.effective_size, self.b.effective_size
        return (of_a * n_a**2 + of_b * n_b**2) / (n_a * n_b) - of_a - of_b

    def hotelling_p_value(self) -> float:
        """The p-value for equal mean vectors. Unequal sides must also differ under the pooled covariance."""
        covariances = [self.covariance()]
        if not 1 / _UNEQUAL_SIZE_RATIO < self.a.effective_size / self.b.effective_size < _UNEQUAL_SIZE_RATIO:
            covariances.append(covariances[0] + self._pooling_increment())
        return max(_hotelling_p_value(self.difference, covariance, self.effective_terms) for covariance in covariances)

    def z_test_p_values(self) -> Array:
        """A two-sided z-test for each column of sparse vectors.

        The p-values hold far out in the tail, where a correction for multiple testing looks.
        """
        from scipy.special import erfc

        people = self.a.effective_size, self.b.effective_size
        variance = self.covariance() + self._pooling_increment().clip(min=0)
        varies = variance > 1e-12 * self._pooled_mean**2 / sum(people)  # more than the rounding of a constant
        return erfc(np.abs(self.difference) * varies / np.sqrt(2 * np.where(varies, variance, 1)))


def _paired_covariance(covariance: Array, shared: Array) -> Array:
    """`covariance` less `shared`, with 0 where nobody's two vectors differ and only rounding error is left."""
    left = covariance - shared
    if left.ndim == 1:
        return left * (left > 1e-9 * covariance)
    varies = left.diagonal() > 1e-9 * covariance.diagonal()
    return left * np.outer(varies, varies)


def _hotelling_p_value(difference: Array, covariance: Array, people: float) -> float:
    """The p-value of Hotelling's T-squared statistic, in its score form.

    For N people of equal weight and d dimensions, the statistic has mean d and variance 2 d (N - d) / (N + 2).

    Its exact distribution ends at N, which unequal weights can pass, and their effective N understates the variance.
    So the p-value is from a Gamma distribution whose variance is midway between that and chi-squared's 2 d. That
    choice, and the floor under it, are heuristic; docs/quality.md has the levels that were measured with them.
    """
    from scipy.special import gammaincc

    errors = np.sqrt(covariance.diagonal().clip(min=0))
    varying = errors > 1e-7 * errors.max(initial=0)
    if not varying.any() or errors.max() < 1e-12:
        return 1.0
    correlation = covariance[np.ix_(varying, varying)] / np.outer(errors[varying], errors[varying])
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > 1e-8 * eigenvalues.max()  # ranks add up to a constant, so one direction is always empty
    z_scores = (difference / np.where(varying, errors, 1))[varying]
    statistic = float(((z_scores @ eigenvectors[:, kept]) ** 2 / eigenvalues[kept]).sum())
    dimensions = int(kept.sum())
    scale = 1 + max((people - dimensions) / (people + 2), 0.6)
    return float(gammaincc(dimensions / scale, statistic / scale))


def person_means(block: Block, vectors: Any) -> tuple[Any, Array]:
    """Each person's mean vector and total weight. People are independent, where their rankings are not."""
    from scipy.sparse import csr_matrix

    weights = block.row_weights
    if block.n_people == len(block):
        return vectors, weights
    totals = block.by_person(weights)
    shares = csr_matrix((weights / block.to_rankings(totals), np.arange(len(block)), block.person_offsets))
    return shares @ vectors, totals


def two_sample_sums(
    tests: Mapping[str, Sequence[Vectors]], surveys: Sequence[bool], width: int, both: Both
) -> Keyed[str, TwoSamples]:
    """The sums for each test, given its vectors on each side. `width` is the most numbers made of one ranking."""
    parts = (
        Keyed({name: TwoSamples.of(part, vectors, surveys) for name, vectors in tests.items()})
        for part in both.in_parts(max(1, _BATCH_ENTRIES // width))
    )
    return reduce(operator.add, parts, Keyed[str, TwoSamples]())


def tested_items(sides: list[Population], among: Items | None = None) -> Array:
    """The most-ranked items, as many as the smaller side can estimate a covariance for."""
    people = min(side.weight / side.unit for side in sides)
    count = int(np.clip(people / _PEOPLE_PER_TESTED_ITEM, 2, _MAX_TESTED_ITEMS))
    shares = np.sum([side.ranked / side.weight for side in sides], axis=0)
    if among is not None:
        shares = np.append(shares, 0.0)[positions_in(among.keys, sides[0].items.keys)]
    return most_ranked(rounded(shares, 30), count)


@dataclass(frozen=True, eq=False)
class Recoding:
    """Takes a block over some items to one over others. It is small enough to send to a task."""

    positions: Array
    n_items: int

    @classmethod
    def of(cls, source: Items, target: Items) -> Recoding:
        return cls(positions_in(source.keys, target.keys), len(target))

    def __call__(self, block: Block) -> Block:
        return block.moved(self.positions, self.n_items)


def mean_ranks(covered: Recoding, items: Array, block: Block) -> Array:
    """Each ranking's mid-ranks for `items`, among all the covered items, with the unranked ones last.

    A short list costs little more than its length.
    """
    lists = covered(block)
    if not isinstance(lists, Ragged):
        return lists.mean_ranks()[:, items]
    columns = np.full(lists.n_items, -1)
    columns[items] = np.arange(len(items))
    ranks = np.repeat((lists.lengths[:, None] + lists.n_items + 1) / 2, len(items), axis=1)
    kept = np.flatnonzero(columns[lists.items] >= 0)
    ranks[lists.rows[kept], columns[lists.items[kept]]] = (lists.places + (lists.tier_sizes + 1) / 2)[kept]
    return ranks


def exposure_vectors(items: Array, block: Block) -> Array:
    """For each ranking, whether it has each of the items, and then its length."""
    return np.column_stack([block.dense_in(items).ranked.T, block.lengths]).astype(float)


def _pair_residuals(covered: Recoding, items: Array, gains: Array, block: Block) -> Array:
    """For each ranking and item, the sum over its stated pairs of gains[above, below], less gains[below, above]."""
    block = covered(block)
    n = covered.n_items
    residuals = np.zeros(len(block) * n)
    for within in pairs_within(block.ragged()):
        amounts = gains[within.upper, within.lower]
        if within.tied is not None:
            amounts = amounts * ~within.tied
        for ends, sign in ((within.upper, 1), (within.lower, -1)):
            residuals += sign * np.bincount((within.rows[:, None] * n + ends).ravel(), amounts.ravel(), len(residuals))
    return residuals.reshape(-1, n)[:, items]


def mantel_haenszel_test(both_sides: Sides, covered: Items, counts: list[Counts]) -> float:
    """The p-value for whether those who order a pair order it alike on both sides, whoever was shown it.

    As in Mantel and Haenszel's test, each pair's difference counts by the harmonic mean of the two sides' numbers
    of answers, so a pair that one side never saw counts for nothing. The pairs are added up by item.
    """
    sides = both_sides.populations
    answers = [counted.decided / side.unit for counted, side in zip(counts, sides)]
    both = np.maximum(answers[0] + answers[1], 1e-300)
    margins = sum(counted.margins / side.unit for counted, side in zip(counts, sides))
    residual = 1 - margins / both  # of putting i before j
    recoding = Recoding.of(sides[0].items, covered)
    items = tested_items(sides, covered)
    residuals = [
        partial(_pair_residuals, recoding, items, residual * others / both / side.unit)
        for side, others in zip(sides, answers[::-1])
    ]
    measure = partial(two_sample_sums, {"pairs": residuals}, [side.survey for side in sides], len(covered))
    sums = both_sides.total(measure, MOMENT_BYTES)["pairs"]
    covariance = _paired_covariance(sums.a.second + sums.b.second, 2 * sums.cross.second)
    return _hotelling_p_value(sums.a.first - sums.b.first, covariance, sums.effective_terms)
