"""Lists as runs of choices, and their arithmetic under Plackett and Luce's model.

Each choice goes to an item with probability its *worth* over the worths still available: the whole catalogue less the
earlier choices for `last`, and the rest of that list for `unknown`. Tied items share a denominator (Breslow). A last
tier with nothing below it is no choice at all.

An item's *exposure* is the sum of 1 / denominator over the choices that it was available for. Wins over exposure
is the next estimate of its worth (Hunter's minorise-maximise step), and both add up over blocks.

For scores, the compiled kernels do the same operations in the same order as NumPy does here, and give the same bits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...count.accelerator import compiled_for, ran
from ...data.block import Block
from ...runtime.arrays import Array, offsets_of, runs, slices
from ...runtime.caching import cached_property
from ...runtime.interrupts import stop_if_interrupted

LEAST_WORTH = 2.0**-40  # of a total of 1: below it, what is left after a list's own items would be rounding
_CHOICES_PER_PRODUCT = 24  # they share one division and one logarithm: LEAST_WORTH ** 24 = 2 ** -960 does not underflow
_MAX_PADDED_ENTRIES = 2**13  # in one `_PaddedLists`
_MAX_PADDED_CELLS = 2**20  # entries times tastes, in one array of worths
_GRID = 2.0**28  # multiples of 1 / _GRID add exactly, up to 2 ** 25
_LOG_OF_A_BIT = np.log(2) / 2**20  # what each step of the high half of a float's bits adds to its logarithm
_MEAN_SHORTFALL = 0.04  # by which that straight line is below the logarithm, on average
_TASTE_BITS = 12  # the low bits of a sort key, which hold the taste's number
_WORK_PER_CELL = 6  # NumPy's time for an entry under one taste, in the unit of `compiled_for`
_WORK_PER_ENTRY = 25  # NumPy's fixed time for an entry, in that unit


def unchosen_worths(scales: Array | np.float32, exposures: Array | np.float32, rarities: Array) -> Array:
    """What the prior gives an item that nobody of a taste has listed. All in float32."""
    worths = scales / (exposures + rarities)
    worths[worths < LEAST_WORTH] = LEAST_WORTH  # which few are, so this is quicker than `maximum`
    return worths


class WorthTable(NamedTuple):
    """A mixture's worths by item. The most-chosen items have full rows, and the others only their chosen cells."""

    slots: Array  # of each item: its row of `full`, or -1
    full: Array  # [slot, taste]
    starts: Array  # of each item's cells
    tastes: Array  # of each cell
    worths: Array
    rarities: Array  # of each item; with the next two, the arguments of `unchosen_worths`
    scales: Array  # of each taste
    exposures: Array
    totals: Array

    def rows(self, items: Array) -> Array:
        """The worths of these items, as [item, taste]."""
        slots = self.slots[items]
        rows = self.full.take(slots, axis=0)
        if len(sparse := np.flatnonzero(slots < 0)):
            starts, ends = self.starts[items[sparse]], self.starts[items[sparse] + 1]
            rows[sparse] = unchosen_worths(self.scales, self.exposures, self.rarities[items[sparse], None])
            cells = runs(starts, ends - starts)
            rows[np.repeat(sparse, ends - starts), self.tastes[cells]] = self.worths[cells]
        return rows


class OneTasteTerms(NamedTuple):
    log_likelihoods: Array  # of each list
    unlisted_exposures: Array  # of each list: the exposure of every item that it leaves out
    extra_exposures: Array  # of each entry: what its item's exposure is above that


@dataclass(frozen=True, eq=False)
class _PaddedLists:
    """Lists of like length side by side, for NumPy: a row for each place, and a column for each list."""

    rows: Array  # of the block
    entries: Array  # -1 for padding
    no_choice: tuple[Array, ...]  # the cells of padding, and of items that won nothing
    tier_starts: Array | None  # the row whose denominator each cell shares; None without ties
    choices: Array  # how many choices are made with this entry and all the later ones available
    unlisted: Array  # how many items are available although not on the list
    factors: Array  # [run of _CHOICES_PER_PRODUCT places, list]: the row of their product, or -1

    def choose(self, worths: Array, totals: Array, products: Array) -> Array:
        """From worths as [place, list, taste], fill in the products, and return the denominators."""
        stop_if_interrupted()
        worths[self.entries < 0] = 0
        available = worths.copy()
        _running_sums(available[::-1])
        least = self.unlisted[:, None] * LEAST_WORTH
        # The smallest float keeps the padding's denominators above 0, and changes no other.
        available += np.where(least > 0, np.maximum(totals - available[0], least), 1e-300)
        below = available.copy() if self.tier_starts is None else available[self.tier_starts, np.arange(len(self.rows))]
        worths[self.no_choice] = below[self.no_choice] = 1
        for rows, places in zip(self.factors, slices(len(worths), _CHOICES_PER_PRODUCT)):
            products[rows] = worths[places][::-1].prod(axis=0) / below[places][::-1].prod(axis=0)
        return available


def _running_sums(values: Array) -> Array:
    """The cumulative sums down the first axis, in place. Adding long rows is several times quicker than `cumsum`."""
    if values[0].size < 64:
        return np.cumsum(values, axis=0, out=values)
    for above, row in zip(values, values[1:]):
        row += above
    return values


class Choices:
    """A block laid out for the arithmetic. A list's results do not depend on the other lists."""

    def __init__(self, block: Block) -> None:
        self.lists = lists = block.ragged().in_item_order()
        self.unlisted = np.zeros(len(lists), np.int64) if lists.unknown else lists.n_items - lists.lengths.astype(int)
        self.won = np.ones(lists.size, bool)
        if not self.unlisted.all():
            in_last_tier = lists.places + lists.tier_sizes == lists.lengths[lists.rows]
            self.won = ~in_last_tier | (self.unlisted > 0)[lists.rows]
        self._product_offsets = offsets_of(np.maximum(-(-lists.lengths // _CHOICES_PER_PRODUCT), 1))

    @cached_property
    def counts(self) -> Array:
        """How many choices each list makes."""
        return self.lists.lengths if self.unlisted.all() else self.lists.row_sums(self.won.astype(np.int64))

    @property
    def person_counts(self) -> Array:
        return self.lists.by_person(self.counts)

    @cached_property
    def log_likelihoods_at_random(self) -> Array:
        """The log-likelihood of each list, if all items had one worth."""
        lists = self.lists
        available = (lists.lengths + self.unlisted)[lists.rows] - lists.places
        return -lists.row_sums(np.log(available.astype(float)) * self.won)

    def pooled(self, log_likelihoods: Array) -> Array:
        """The log-likelihoods summed by person, who has one taste for all their lists.

        They are added on a grid, so that the order of the lists does not matter.
        """
        if self.lists.ranking_keys is None:
            return log_likelihoods
        return self.lists.by_person(np.round(log_likelihoods * _GRID) / _GRID)

    @cached_property
    def items(self) -> Array:
        """The item of each entry, in the type that NumPy indexes with."""
        return self.lists.items.astype(np.intp)

    def of_same_person(self, values: Array) -> Array:
        """For each entry, the sum of the values of all its person's entries of that item."""
        return (
            values if self.lists.ranking_keys is None else np.bincount(self._person_items, values)[self._person_items]
        )

    @cached_property
    def _person_items(self) -> Array:
        people = self.lists.to_rankings(np.arange(self.lists.n_people))[self.lists.rows]
        return np.unique(people * self.lists.n_items + self.items, return_inverse=True)[1]

    def log_likelihoods(self, table: WorthTable) -> Array:
        """The log-likelihoods, as [list, taste]."""
        return self._logarithms(self._products(table))

    def likeliest(self, table: WorthTable, log_shares: Array) -> tuple[Array, Array]:
        """Each person's likeliest four tastes, and about their log-probabilities with the lists, as [rank, person].

        The bits of a float are a linear approximation of its logarithm, within 0.04, at a tenth of the cost.
        With the taste's number below them, they make a key that sorts as a whole number.
        """
        bits = self._products(table)[:-1].view(np.int64)
        starts = self._product_offsets[self.lists.person_offsets]
        offsets = (np.round(log_shares / _LOG_OF_A_BIT).astype(np.int64) << _TASTE_BITS) - np.arange(len(log_shares))
        keys = np.empty((4, len(starts) - 1), np.int64)
        compiled = compiled_for(bits.size * _WORK_PER_CELL)
        if not (compiled and ran(compiled.highest_keys, bits, starts, offsets, _TASTE_BITS, keys)):
            each = bits >> 32 << _TASTE_BITS
            each = (each if len(each) == len(starts) - 1 else np.add.reduceat(each, starts[:-1], axis=0)) + offsets
            keys = np.sort(each if len(offsets) <= 16 else np.partition(each, -4, axis=1)[:, -4:])[:, :-5:-1].T
        negated, tastes = np.divmod(-keys[: len(offsets)], 1 << _TASTE_BITS)
        return tastes, -negated * _LOG_OF_A_BIT + (_MEAN_SHORTFALL - 1023 * np.log(2)) * np.diff(starts)

    def _products(self, table: WorthTable) -> Array:
        """The probability of each run of a list's choices, as [run, taste], with a last row for the padding."""
        n_tastes = len(table.totals)
        products = np.empty((self._product_offsets[-1] + 1, n_tastes))
        compiled = compiled_for(self.lists.size * (_WORK_PER_CELL * n_tastes + _WORK_PER_ENTRY))
        if not (compiled and ran(compiled.choose_by_each_taste, *self._layout, self._narrow_items, *table, products)):
            products[:] = 1
            for padded in self._padded_parts(min(_MAX_PADDED_ENTRIES, _MAX_PADDED_CELLS // n_tastes)):
                worths = table.rows(self._narrow_items[padded.entries].ravel()).astype(float)
                padded.choose(worths.reshape(*padded.entries.shape, n_tastes), table.totals, products)
        return products

    @cached_property
    def _narrow_items(self) -> Array:
        return np.require(self.lists.items, np.int32, "W")  # Numba would compile again for a read-only array

    @cached_property
    def by_people(self) -> tuple[Array, ...]:
        """The lists as the compiled kernels take them, when they visit some people only."""
        return self.lists.person_offsets, *self._layout[:-1], self._narrow_items

    def of_people(self, people: Array) -> Choices:
        """The choices of some people, who are given in ascending order."""
        return self if len(people) == self.lists.n_people else Choices(self.lists.take_people(people))

    def under(self, worths: Array, totals: Array | None = None) -> OneTasteTerms:
        """The terms of each list under one taste, which may be its own.

        `worths` has each entry's worth, and `totals` the total worth for each list, if it is not 1.
        """
        totals = np.ones(len(self.lists)) if totals is None else totals
        products = np.ones(self._product_offsets[-1] + 1)
        of_unlisted = np.zeros(len(self.lists))
        extra = np.empty(len(worths) + 1)
        compiled = compiled_for(len(worths) * _WORK_PER_ENTRY)
        if not (
            compiled and ran(compiled.choose_by_own_taste, *self._layout, worths, totals, products, of_unlisted, extra)
        ):
            for padded in self._kept_padded_parts:
                available = padded.choose(worths[padded.entries, None], totals[padded.rows, None], products[:, None])
                exposures = _running_sums(padded.choices / available[..., 0])
                of_unlisted[padded.rows] = exposures[-1] * (padded.unlisted > 0)
                extra[padded.entries] = exposures - of_unlisted[padded.rows]
        return OneTasteTerms(self._logarithms(products), of_unlisted, extra[:-1])

    def _logarithms(self, products: Array) -> Array:
        """The logarithms of the products, added up by list. The last row of the products is where the padding goes."""
        logarithms = np.log(products[:-1], out=products[:-1])
        if len(logarithms) == len(self.lists):
            return logarithms
        return np.add.reduceat(logarithms, self._product_offsets[:-1], axis=0)

    @cached_property
    def _layout(self) -> tuple[Array, ...]:
        """The lists as the compiled kernels take them."""
        lists = self.lists
        return lists.offsets, lists.opens_tier, self.won, self.unlisted * LEAST_WORTH, self._product_offsets

    @cached_property
    def _kept_padded_parts(self) -> list[_PaddedLists]:
        return list(self._padded_parts(_MAX_PADDED_ENTRIES))

    def _padded_parts(self, most_entries: int) -> Iterator[_PaddedLists]:
        lists = self.lists
        step = 2 ** np.maximum(np.frexp(lists.lengths)[1] - 3, 0)  # so padding adds at most a quarter
        heights = -(-lists.lengths // step) * step
        no_choice = np.append(~self.won, True)
        has_ties = not lists.opens_tier.all()
        choices = np.append(lists.tier_sizes * (lists.opens_tier & self.won), 0).astype(float)
        for height in np.unique(heights[heights > 0]).tolist():
            alike = np.flatnonzero(heights == height)
            places = np.arange(height)[:, None]
            for part in slices(len(alike), most_entries // height):
                rows = alike[part]
                firsts = places[::_CHOICES_PER_PRODUCT]
                entries = np.where(places < lists.lengths[rows], lists.offsets[rows] + places, -1)
                yield _PaddedLists(
                    rows=rows,
                    entries=entries,
                    no_choice=np.nonzero(no_choice[entries]),
                    tier_starts=np.where(entries < 0, 0, lists.places[entries]) if has_ties else None,
                    choices=choices[entries],
                    unlisted=self.unlisted[rows],
                    factors=np.where(
                        firsts < lists.lengths[rows], self._product_offsets[rows] + firsts // _CHOICES_PER_PRODUCT, -1
                    ),
                )
