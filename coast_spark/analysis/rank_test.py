"""Tests on a vector for each ranking: its items' ranks, its stated pairs, or which items it was shown.

Each is Hotelling's test in its score form. With c a ranking's weight over its side's, negated for side B, and z its
vector less the mean of both sides, the sum of c z has mean 0 if the sides are alike, and its covariance is estimated
by the sum of c^2 z z' over people. That sandwich holds under survey weights, however they follow taste.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..count.pairs import Counts
from ..count.ragged import pairs_within
from ..engine.population import Population, Total
from ..rankings.block import Block
from ..rankings.items import most_ranked
from ..runtime.arrays import Array, rounded, slices_costing
from ..runtime.sums import Summable

_MOST_ITEMS, _PEOPLE_AN_ITEM = 200, 5
_MOMENT_BYTES = 8 * _MOST_ITEMS**2
_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Moments(Summable):
    """Sums over one side. A survey weight is one person's, and so counts squared in a variance."""

    weight: float
    first: Array  # of w v
    variance_weight: float  # of w^2 for survey weights, and of w for people
    fourth: float  # of w^4, or of w
    first_for_variance: Array
    second: Array

    @classmethod
    def of(cls, vectors: Array, weights: Array, survey: bool) -> Moments:
        squares, fourths = (weights**2, weights**4) if survey else (weights, weights)
        scaled = vectors * np.sqrt(squares)[:, None]
        return cls(weights.sum(), weights @ vectors, squares.sum(), fourths.sum(), squares @ vectors, scaled.T @ scaled)

    def about(self, centre: Array) -> Array:
        """The second moments about a point."""
        cross = np.outer(self.first_for_variance, centre)
        return self.second - cross - cross.T + self.variance_weight * np.outer(centre, centre)


def _p_value(difference: Array, covariance: Array, sides: list[Moments]) -> float:
    """For N people of equal weight and d dimensions, the statistic has mean d and variance 2 d (N - d) / (N + 2).

    Hotelling's own law ends at N, which unequal weights can pass, and their effective N understates the variance. So
    the p-value is from a Gamma law whose variance is midway between that and chi-squared's 2 d.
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
    squares, fourths = (sum(s.variance_weight / s.weight**2 for s in sides), sum(s.fourth / s.weight**4 for s in sides))
    people, dimensions = squares**2 / fourths, int(kept.sum())
    scale = 1 + max((people - dimensions) / (people + 2), 0.6)
    return float(gammaincc(dimensions / scale, statistic / scale))


def mean_test(a: Moments, b: Moments) -> float:
    """Whether two sides have one mean vector."""
    # Each side's variance is taken about the mean that is least certain to differ from its own.
    precisions = np.array([side.weight**2 / side.variance_weight for side in (a, b)])
    centre = precisions @ np.stack([a.first / a.weight, b.first / b.weight]) / precisions.sum()
    covariance = a.about(centre) / a.weight**2 + b.about(centre) / b.weight**2
    return _p_value(a.first / a.weight - b.first / b.weight, covariance, [a, b])


def person_means(block: Block, vectors: Array) -> tuple[Array, Array]:
    """Each person's mean vector, and their whole weight. They are independent where their rankings are not."""
    weights = block.row_weights
    if block.marks is None:
        return vectors, weights
    totals = block.by_person(weights)
    return block.by_person(vectors * weights[:, None]) / totals[:, None], totals


def moments_of(vectors_of: Callable[[Block], Array], survey: bool, block: Block) -> Moments:
    sizes = np.diff(block.person_offsets) * block.n_items
    parts = [block.take_people(people) for people in slices_costing(sizes, _CELLS)]
    moments = [Moments.of(*person_means(part, vectors_of(part)), survey) for part in parts]
    return sum(moments[1:], moments[0])


def _moments(side: Population, vectors_of: Callable[[Block], Array]) -> Total[Moments]:
    return Total(partial(moments_of, vectors_of, side.survey), _MOMENT_BYTES)


def tested_items(sides: list[Population]) -> Array:
    """The most-ranked items, as many as the smaller side can estimate a covariance for."""
    people = min(side.weight / side.unit for side in sides)
    count = int(np.clip(people / _PEOPLE_AN_ITEM, 2, _MOST_ITEMS))
    return most_ranked(rounded(np.sum([side.ranked / side.weight for side in sides], axis=0), 30), count)


def _ranks(covered: Array, items: Array, block: Block) -> Array:
    return block.only(covered).mean_ranks()[:, items]


def rank_moments(sides: list[Population], covered: Array) -> list[Total[Moments]]:
    """For the test of whether the items have the same mean ranks on both sides, among those `covered`."""
    items = tested_items([side.over(side.items.only(covered)) for side in sides])
    return [_moments(side, partial(_ranks, covered, items)) for side in sides]


def _shown(items: Array, block: Block) -> Array:
    asked = block.dense_in(items)
    return np.column_stack([asked.ranked.T, block.lengths])


def shown_moments(sides: list[Population]) -> list[Total[Moments]]:
    """For the test of whether the two sides ranked the same items equally often."""
    return [_moments(side, partial(_shown, tested_items(sides))) for side in sides]


def _pair_residuals(items: Array, gains: Array, block: Block) -> Array:
    """For each ranking and item, the sum over its stated pairs of gains[above, below], less gains[below, above]."""
    n = block.n_items
    residuals = np.zeros(len(block) * n)
    for within in pairs_within(block.ragged()):
        amounts = gains[within.upper, within.lower] * (1 if within.tied is None else ~within.tied)
        for ends, sign in ((within.upper, 1), (within.lower, -1)):
            residuals += sign * np.bincount((within.rows[:, None] * n + ends).ravel(), amounts.ravel(), len(residuals))
    return residuals.reshape(-1, n)[:, items]


def stated_pair_test(sides: list[Population], counts: list[Counts]) -> float:
    """Whether those who order a pair order it alike on both sides, whoever was shown it.

    As in Mantel and Haenszel's test, each pair's difference counts by the harmonic mean of the two sides' numbers
    of answers, so a pair that one side never saw counts for nothing. The pairs are added up by item.
    """
    answers = [counted.decided / side.unit for counted, side in zip(counts, sides)]
    both = np.maximum(answers[0] + answers[1], 1e-300)
    margins = sum(counted.margins / side.unit for counted, side in zip(counts, sides))
    surprise = 1 - margins / both  # of putting i before j
    items = tested_items(sides)
    residuals = [
        partial(_pair_residuals, items, surprise * others / both / side.unit)
        for side, others in zip(sides, answers[::-1])
    ]
    a, b = (
        side.total(partial(moments_of, vectors, side.survey), _MOMENT_BYTES) for side, vectors in zip(sides, residuals)
    )
    return _p_value(a.first - b.first, a.second + b.second, [a, b])
