"""Two-sample tests from tallies that add up over partitions."""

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

_MOST_VALUES = 2**17  # distinct ones in a tally
_LEAST_EXPECTED = 5  # in a cell of a chi-squared test: the usual rule of thumb
# Heuristics. More items would see more changes, with a covariance that is worse estimated and larger to send.
_MOST_ITEMS, _PEOPLE_AN_ITEM = 200, 5
_UNEQUAL = 1.5  # a ratio of the sides' sizes. Below it, pooling their spreads changes too little to matter
MOMENT_BYTES = 16 * _MOST_ITEMS**2
_CELLS = 2**20  # rankings times items in memory at once


# Many tests at once


def false_discovery_rates(p_values: Array) -> Array:
    """Benjamini and Hochberg's q-values."""
    order, q_values = np.argsort(p_values), np.empty(len(p_values))
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def simes(p_values: Sequence[float]) -> float:
    """The p-value of all their nulls together. It is never above Bonferroni's, and loses less to tests that agree."""
    return float(false_discovery_rates(np.array(p_values)).min())


# Tests on one value for each ranking: its depth, or its segment


@dataclass(frozen=True, eq=False)
class ValueWeights:
    """The weight at each distinct whole number. Past `_MOST_VALUES`, neighbours are merged by dropping low bits,
    which the rank-sum test then treats as ties; the result does not depend on the order of the additions."""

    values: Array
    weights: Array
    dropped_bits: int = 0

    @classmethod
    def of(cls, values: Array, weights: Array, dropped_bits: int = 0) -> ValueWeights:
        distinct, which = np.unique(values, return_inverse=True)
        tally = cls(distinct, np.bincount(which, weights, len(distinct)), dropped_bits)
        extra = 0
        while np.count_nonzero(np.diff(distinct >> extra)) >= _MOST_VALUES:
            extra += 1
        return tally.coarsened(dropped_bits + extra)

    def coarsened(self, dropped_bits: int) -> ValueWeights:
        extra = dropped_bits - self.dropped_bits
        return ValueWeights.of(self.values >> extra, self.weights, dropped_bits) if extra else self

    def __add__(self, other: ValueWeights) -> ValueWeights:
        bits = max(self.dropped_bits, other.dropped_bits)
        values = np.concatenate([each.values >> bits - each.dropped_bits for each in (self, other)])
        return ValueWeights.of(values, np.concatenate([self.weights, other.weights]), bits)

    def __sub__(self, other: ValueWeights) -> ValueWeights:
        return self + other.scaled(-1)

    def scaled(self, factor: float) -> ValueWeights:
        return ValueWeights(self.values, self.weights * factor, self.dropped_bits)


def _aligned(*tallies: ValueWeights) -> list[Array]:
    """Each one's weights at all the values that any of them has."""
    nothing = sum(tallies[1:], tallies[0]).scaled(0)
    return [(tally + nothing).weights.clip(min=0) for tally in tallies]


def rank_sum(first: ValueWeights, second: ValueWeights) -> tuple[float, float]:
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


def weighted_rank_sum(weights: list[ValueWeights], squares: list[ValueWeights]) -> float:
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
    """[pool, cell]: the smallest cells together, until each pool expects enough."""
    pools = np.eye(len(expected))[np.argsort(expected, kind="stable")]
    while len(pools) > 1 and pools[0] @ expected < _LEAST_EXPECTED:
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


def _products(first: Any, second: Any, weights: Array) -> Array:
    """The weighted sum of the rows' outer products; of sparse rows, only its diagonal."""
    if isinstance(first, np.ndarray):
        return (first if (weights == 1).all() else first * weights[:, None]).T @ second
    if first is not second:
        return weights @ first.multiply(second)
    return np.bincount(first.indices, first.data**2 * np.repeat(weights, np.diff(first.indptr)), first.shape[1])


@dataclass(frozen=True, eq=False)
class Moments(Summable):
    """Sums over one side. A survey weight is one person's, and so counts squared in a variance."""

    weight: float = 0.0
    first: Any = 0.0  # of w v
    variance_weight: float = 0.0  # of w^2 for survey weights, and of w for people
    fourth: float = 0.0  # of w^4, or of w
    first_for_variance: Any = 0.0
    second: Any = 0.0

    @classmethod
    def of(cls, vectors: Any, weights: Array, survey: bool) -> Moments:
        squares, fourths = (weights**2, weights**4) if survey else (weights, weights)
        first, second = weights @ vectors, _products(vectors, vectors, squares)
        for_variance = first if (squares == weights).all() else squares @ vectors
        return cls(weights.sum(), first, squares.sum(), fourths.sum(), for_variance, second)

    @property
    def mean(self) -> Array:
        return self.first / self.weight

    @property
    def precision(self) -> float:
        """Kish's effective number of people."""
        return self.weight**2 / self.variance_weight

    def about(self, centre: Array) -> Array:
        """The second moments about a point."""
        return _about(centre, self.second, self.first_for_variance, self.variance_weight)


def _about(centre: Array, second: Array, first: Array, weight: float) -> Array:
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
        products = _products(a, b, weights)
        return cls(weights.sum(), (weights @ a + weights @ b) / 2, (products + products.T) / 2)


@dataclass(frozen=True, eq=False)
class TwoSamples(Summable):
    """All that a test of equal means needs."""

    a: Moments
    b: Moments
    cross: CrossMoments = CrossMoments()

    @classmethod
    def of(cls, both: Both, vectors: Sequence[Vectors], surveys: Sequence[bool]) -> TwoSamples:
        """With the function and the kind of weight of each side."""
        people = {side: person_means(block, vectors[side](block)) for side, block in both}
        a, b = (Moments.of(*people[side], surveys[side]) if side in people else Moments() for side in range(2))
        if not both.is_paired or len(people) < 2:
            return cls(a, b)
        (in_a, in_b), (of_a, weights_a), (of_b, weights_b) = both.matches(), people[0], people[1]
        return cls(a, b, CrossMoments.of(of_a[in_a], of_b[in_b], weights_a[in_a] * weights_b[in_b]))

    @property
    def difference(self) -> Array:
        return self.a.mean - self.b.mean

    @property
    def _centre(self) -> Array:
        """Variances are taken about the mean that is least certain to differ from either side's own."""
        a, b = self.a, self.b
        return (a.precision * a.mean + b.precision * b.mean) / (a.precision + b.precision)

    def _of_each_mean(self) -> list[Array]:
        return [side.about(self._centre) / side.weight**2 for side in (self.a, self.b)]

    def covariance(self) -> Array:
        """Of the difference."""
        independent, cross = np.add(*self._of_each_mean()), self.cross
        if not cross.weight:
            return independent
        shared = _about(self._centre, cross.second, cross.first, cross.weight) / (self.a.weight * self.b.weight)
        return _less(independent, 2 * shared)

    @property
    def people(self) -> float:
        """The effective number of terms in the covariance."""
        sides = self.a, self.b
        squares = sum(side.variance_weight / side.weight**2 for side in sides)
        counted_twice = self.cross.weight / (self.a.weight * self.b.weight) / squares
        return (1 - counted_twice) * squares**2 / sum(side.fourth / side.weight**4 for side in sides)

    def _gain_by_pooling(self) -> Array:
        """What the covariance would gain if both sides had one spread. A small side that happens to lack an item shows
        no variance there, so its own spread alone would make too much of that."""
        own, people = self._of_each_mean(), (self.a.precision, self.b.precision)
        return (own[0] * people[0] ** 2 + own[1] * people[1] ** 2) / (people[0] * people[1]) - own[0] - own[1]

    def p_value(self) -> float:
        """Whether the two sides have one mean vector. Unequal sides must differ under their pooled spread as well."""
        covariances = [self.covariance()]
        if not 1 / _UNEQUAL < self.a.precision / self.b.precision < _UNEQUAL:
            covariances.append(covariances[0] + self._gain_by_pooling())
        return max(_p_value(self.difference, covariance, self.people) for covariance in covariances)

    def p_value_of_each(self) -> Array:
        """For each column of sparse vectors. They hold far out in the tail, where a correction for many tests looks."""
        from scipy.special import erfc

        people = self.a.precision, self.b.precision
        variance = self.covariance() + self._gain_by_pooling().clip(min=0)
        varies = variance > 1e-12 * self._centre**2 / sum(people)  # more than the rounding of a constant
        return erfc(np.abs(self.difference) * varies / np.sqrt(2 * np.where(varies, variance, 1)))


def _less(covariance: Array, shared: Array) -> Array:
    """Their difference, with 0 where nobody's two vectors differ and only rounding is left."""
    left = covariance - shared
    varies = left > 1e-9 * covariance if left.ndim == 1 else left.diagonal() > 1e-9 * covariance.diagonal()
    return left * (varies if left.ndim == 1 else np.outer(varies, varies))


def _p_value(difference: Array, covariance: Array, people: float) -> float:
    """For N people of equal weight and d dimensions, the statistic has mean d and variance 2 d (N - d) / (N + 2).

    Hotelling's own law ends at N, which unequal weights can pass, and their effective N understates the variance. So
    the p-value is from a Gamma law whose variance is midway between that and chi-squared's 2 d. That choice, and
    the floor under it, are heuristic; docs/quality.md has the levels that were measured with them.
    """
    from scipy.special import gammaincc

    spreads = np.sqrt(covariance.diagonal().clip(min=0))
    varying = spreads > 1e-7 * spreads.max(initial=0)
    if not varying.any() or spreads.max() < 1e-12:
        return 1.0
    values, axes = np.linalg.eigh(covariance[np.ix_(varying, varying)] / np.outer(spreads[varying], spreads[varying]))
    kept = values > 1e-8 * values.max()  # ranks add up to a constant, so one direction is always empty
    statistic = float(
        (((difference / np.where(varying, spreads, 1))[varying] @ axes[:, kept]) ** 2 / values[kept]).sum()
    )
    dimensions = int(kept.sum())
    scale = 1 + max((people - dimensions) / (people + 2), 0.6)
    return float(gammaincc(dimensions / scale, statistic / scale))


def person_means(block: Block, vectors: Any) -> tuple[Any, Array]:
    """Each person's mean vector, and their whole weight. They are independent where their rankings are not."""
    from scipy.sparse import csr_matrix

    weights = block.row_weights
    if block.n_people == len(block):
        return vectors, weights
    totals = block.by_person(weights)
    shares = csr_matrix((weights / block.to_rankings(totals), np.arange(len(block)), block.person_offsets))
    return shares @ vectors, totals


def sums_of(
    tests: Mapping[str, Sequence[Vectors]], surveys: Sequence[bool], width: int, both: Both
) -> Keyed[str, TwoSamples]:
    """For each test, from its vectors on each side. `width` is the most numbers that one of them makes of a ranking."""
    parts = (
        Keyed({name: TwoSamples.of(part, vectors, surveys) for name, vectors in tests.items()})
        for part in both.in_parts(max(1, _CELLS // width))
    )
    return reduce(operator.add, parts, Keyed[str, TwoSamples]())


def tested_items(sides: list[Population], among: Items | None = None) -> Array:
    """The most-ranked items, as many as the smaller side can estimate a covariance for."""
    people = min(side.weight / side.unit for side in sides)
    count = int(np.clip(people / _PEOPLE_AN_ITEM, 2, _MOST_ITEMS))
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
    """With `last`, the ranks of some of the covered items among them all. A short list costs little but its length."""
    if not isinstance(lists := covered(block), Ragged):
        return lists.mean_ranks()[:, items]
    columns = np.full(lists.n_items, -1)
    columns[items] = np.arange(len(items))
    ranks = np.repeat((lists.lengths[:, None] + lists.n_items + 1) / 2, len(items), axis=1)
    kept = np.flatnonzero(columns[lists.items] >= 0)
    ranks[lists.rows[kept], columns[lists.items[kept]]] = (lists.places + (lists.tier_sizes + 1) / 2)[kept]
    return ranks


def what_was_shown(items: Array, block: Block) -> Array:
    return np.column_stack([block.dense_in(items).ranked.T, block.lengths]).astype(float)


def _pair_residuals(covered: Recoding, items: Array, gains: Array, block: Block) -> Array:
    """For each ranking and item, the sum over its stated pairs of gains[above, below], less gains[below, above]."""
    block, n = covered(block), covered.n_items
    residuals = np.zeros(len(block) * n)
    for within in pairs_within(block.ragged()):
        amounts = gains[within.upper, within.lower] * (1 if within.tied is None else ~within.tied)
        for ends, sign in ((within.upper, 1), (within.lower, -1)):
            residuals += sign * np.bincount((within.rows[:, None] * n + ends).ravel(), amounts.ravel(), len(residuals))
    return residuals.reshape(-1, n)[:, items]


def stated_pair_test(both_sides: Sides, covered: Items, counts: list[Counts]) -> float:
    """Whether those who order a pair order it alike on both sides, whoever was shown it.

    As in Mantel and Haenszel's test, each pair's difference counts by the harmonic mean of the two sides' numbers
    of answers, so a pair that one side never saw counts for nothing. The pairs are added up by item.
    """
    sides = both_sides.populations
    answers = [counted.decided / side.unit for counted, side in zip(counts, sides)]
    both = np.maximum(answers[0] + answers[1], 1e-300)
    margins = sum(counted.margins / side.unit for counted, side in zip(counts, sides))
    residual = 1 - margins / both  # of putting i before j
    recoding, items = Recoding.of(sides[0].items, covered), tested_items(sides, covered)
    residuals = [
        partial(_pair_residuals, recoding, items, residual * others / both / side.unit)
        for side, others in zip(sides, answers[::-1])
    ]
    measure = partial(sums_of, {"pairs": residuals}, [side.survey for side in sides], len(covered))
    sums = both_sides.total(measure, MOMENT_BYTES)["pairs"]
    covariance = _less(sums.a.second + sums.b.second, 2 * sums.cross.second)
    return _p_value(sums.a.first - sums.b.first, covariance, sums.people)
