"""Tests for lists that leave items out: of each item's share of the lists, and of the order within them.

In a catalogue, mean ranks say little but whether the leading items are listed. These tests cover every item, at a cost
that follows the entries. An entry's *height* is its place in its own list, from 1/2 at the top to -1/2 at the bottom,
with ties at their middle. Heights add up to 0 in every list, however long.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.block import Block, Ragged
from ..engine.population import Population
from ..runtime.arrays import Array
from .two_sample import Moments, TwoSamples, simes, tested_items

# The lists that must have an item, for it to be tested. Fewer can give no p-value below 0.001, and only add tests.
_MIN_LISTS = 10

# For `order_effect`, which discounts noise.
_COMMON_SHARE = 0.01  # the share of lists from which one item's move counts on its own
_FALSE_ALARM_ONE_IN = 20  # the largest move is reduced by what chance reaches once in so many times
_NOISE_STANDARD_ERRORS = 2  # the mean square of the moves is reduced by so many


def leave_items_out(sides: list[Population]) -> bool:
    """Whether the lists of either side omit some items."""
    return any(side.mean_length < len(side.items) * (1 - 1e-9) for side in sides)


def by_item(lists: Ragged, values: Array) -> Any:
    """A sparse matrix of [ranking, item], from a value for each entry."""
    from scipy.sparse import csr_matrix

    # The items are copied, since SciPy may sort them in place.
    return csr_matrix((values, lists.items.copy(), lists.offsets), (len(lists), lists.n_items))


def listings(block: Block) -> Any:
    """A sparse matrix of [ranking, item], with 1 where the list has the item."""
    lists = block.ragged()
    return by_item(lists, np.ones(lists.size))


def places(block: Block) -> Any:
    """A sparse matrix of each entry's mid-rank: its place from 1, or the mean of the places that it is tied over."""
    lists = block.ragged()
    return by_item(lists, lists.places + (lists.tier_sizes + 1) / 2)


def heights(block: Block) -> Any:
    """A sparse matrix of each entry's height in its own list."""
    lists = block.ragged()
    return by_item(lists, 0.5 - (lists.places + lists.tier_sizes / 2) / np.repeat(lists.lengths, lists.lengths))


def _effective_list_counts(side: Moments) -> Array:
    """Kish's effective number of lists with each item, which without weights is their count."""
    return side.first**2 / np.maximum(side.second, 1e-300)


@dataclass(frozen=True, eq=False)
class ItemTests:
    """A z-test for each item that enough lists have: its mean on both sides, and its unadjusted p-value."""

    items: Array
    a: Array
    b: Array
    p_values: Array

    @classmethod
    def of(cls, sums: TwoSamples) -> ItemTests:
        lists = _effective_list_counts(sums.a) + _effective_list_counts(sums.b)
        # Someone who lists an item on both sides says nothing of its change, so they are not counted.
        squares = sums.a.second + sums.b.second
        is_yes_or_no = np.isclose(squares, sums.a.first_for_variance + sums.b.first_for_variance, rtol=1e-9, atol=0)
        concordant = is_yes_or_no * 2 * sums.cross.second / np.maximum(squares, 1e-300)
        lists = lists * (1 - concordant)
        items = np.flatnonzero(lists >= _MIN_LISTS - 1e-6)
        return cls(items, sums.a.mean[items], sums.b.mean[items], sums.z_test_p_values()[items])

    @property
    def adjusted(self) -> Array:
        """The p-values with Bonferroni's correction for the number of items."""
        return np.minimum(self.p_values * len(self.items), 1.0)


def height_tests(listed: TwoSamples, high: TwoSamples) -> ItemTests:
    """Tests of how far down its lists each item stands, from 0 to 1, if enough lists of both sides have it."""
    from scipy.special import erfc

    lists = np.minimum(_effective_list_counts(listed.a), _effective_list_counts(listed.b))
    items = np.flatnonzero(lists >= _MIN_LISTS - 1e-6)
    shares = listed.a.mean[items], listed.b.mean[items]
    a, b = (0.5 - side.mean[items] / share for side, share in zip((high.a, high.b), shares))
    errors = np.sqrt(high.covariance()[items].clip(min=0)) / np.minimum(*shares)  # too large, if anything
    z_scores = np.abs(a - b) / np.where(errors > 1e-9, errors, np.inf)
    return ItemTests(items, a, b, erfc(z_scores / np.sqrt(2)))


def _popularity(shares: Array) -> Array:
    """Two covariates for each item, as [item, 2]: its share of lists, and the logarithm of that.

    Heights follow the share if lists are runs of Plackett-Luce choices. The logarithm also tells rare items apart.
    """
    return np.column_stack([shares, np.log(np.maximum(shares, 1e-300))])


@dataclass(frozen=True, eq=False)
class OrderTest:
    """A test of whether items stand equally high within the lists of both sides.

    One part tests the heights of the leading items. The other tests how far popular items come first, in which the
    whole tail takes part. Popularity is of both sides together, so under the null it favours neither.
    """

    leading: Array  # the positions of the most-ranked items
    popularity: Array  # see `_popularity`

    @classmethod
    def of(cls, sides: list[Population]) -> OrderTest:
        shares = np.sum([side.ranked for side in sides], axis=0) / sum(side.weight for side in sides)
        return cls(tested_items(sides), _popularity(shares))

    def leading_heights(self, block: Block) -> Array:
        return heights(block)[:, self.leading].toarray()

    def popular_first(self, block: Block) -> Array:
        """Each list's sum of heights times popularity, over the root of its length so that all vary alike."""
        return heights(block) @ self.popularity / np.sqrt(np.maximum(block.lengths, 1))[:, None]

    @staticmethod
    def p_value(leading_heights: TwoSamples, popular_first: TwoSamples) -> float:
        return simes([leading_heights.hotelling_p_value(), popular_first.hotelling_p_value()])


def order_effect(listed: TwoSamples, high: TwoSamples) -> float:
    """The effect size of a change of order: how far items' mean heights moved.

    In a long tail most of any move is noise, so this is the largest of three low estimates.
    """
    shares = (listed.a.mean + listed.b.mean) / 2
    seen = shares > 0
    if not seen.any():
        return 0.0
    of_entries = shares[seen] / shares.sum()
    shares = shares[seen]
    mean_heights = (high.a.mean + high.b.mean)[seen] / 2 / shares
    # The part of a move that only follows from being listed more often is taken off.
    moves = (high.difference[seen] - mean_heights * listed.difference[seen]) / shares
    variances = high.covariance()[seen].clip(min=0) / shares**2

    # The largest move of a common item, less what chance would give.
    common = shares >= _COMMON_SHARE
    by_chance = np.sqrt(2 * np.log(_FALSE_ALARM_ONE_IN * max(common.sum(), 1)) * variances)
    largest = (np.abs(moves) - by_chance)[common].max(initial=0.0)

    # The mean square over all entries, less its bias and a margin.
    noise = of_entries * variances
    mean_square = of_entries @ moves**2 - noise.sum() - _NOISE_STANDARD_ERRORS * np.sqrt(2 * noise @ noise)

    # The part of the moves that popularity explains, by weighted least squares.
    popularity = _popularity(shares)
    roots = np.sqrt(of_entries)
    centred = (popularity - of_entries @ popularity) * roots[:, None]
    trend = centred @ np.linalg.lstsq(centred, moves * roots, rcond=1e-6)[0]
    return float(max(largest, np.sqrt(max(mean_square, trend @ trend))))
