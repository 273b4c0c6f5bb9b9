"""The two forms of a `Block`, each of which can become the other.

`Dense` keeps a place for every item of every ranking. `Ragged` keeps only the ranked items, so a short list costs its
length and not the catalogue's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array, offsets_of, runs
from ..runtime.options import MAX_TREE_ITEMS
from .block import Block, place_type

SPARSE = 8
"""Lists are kept ragged when they rank, on average, at most one item in this many."""


def suits_ragged(lengths: Array, n_items: int) -> bool:
    """Counting the pairs within each list costs its length squared, against the items squared when dense."""
    squares = float(np.square(lengths, dtype=float).sum())
    return n_items > MAX_TREE_ITEMS or squares * SPARSE**2 <= len(lengths) * n_items**2


def places_from(values: Array) -> Array:
    """Row by row, how many entries are strictly lower; -1 where the entry is NaN."""
    order = np.argsort(values, axis=1)
    ascending = np.take_along_axis(values, order, axis=1)
    first = np.zeros(values.shape, np.int32)
    first[:, 1:] = (ascending[:, 1:] != ascending[:, :-1]) * np.arange(1, values.shape[1], dtype=np.int32)
    np.maximum.accumulate(first, axis=1, out=first)
    first[np.isnan(ascending)] = -1
    places = np.empty_like(first)
    np.put_along_axis(places, order, first, axis=1)
    return places


@dataclass(frozen=True, eq=False)
class Dense(Block):
    """`places[i, r]` is the place of item i in ranking r; the type's maximum if unranked."""

    places: Array
    weights: Array | None = None
    unknown: bool = False
    marks: Array | None = None
    attributes: Array | None = None

    @classmethod
    def from_orders(cls, orders: Array, unknown: bool = False) -> Dense:
        """Full strict rankings from rows of item positions, best first."""
        rows, n = orders.shape
        places = np.empty((n, rows), place_type(n))
        places[orders, np.arange(rows)[:, None]] = np.arange(n)
        return cls(places, None, unknown)

    def __len__(self) -> int:
        return self.places.shape[1]

    @property
    def n_items(self) -> int:  # type: ignore[override]
        return self.places.shape[0]

    @property
    def size(self) -> int:
        return self.places.size

    @property
    def unranked(self) -> int:
        return (1 << 8 * self.places.itemsize) - 1

    @cached_property
    def ranked(self) -> Array:
        return self.places != self.unranked

    @cached_property
    def lengths(self) -> Array:  # type: ignore[override]
        if self._ranks_all:
            return np.full(len(self), self.n_items, np.int32)
        return self.ranked.sum(axis=0, dtype=np.uint16).astype(np.int32)

    @cached_property
    def _ranks_all(self) -> bool:
        return bool(self.places.max(initial=0) < self.unranked)

    @property
    def holds_permutations(self) -> bool:
        """Whether every ranking's places are 0 to n - 1. A complete ranking may have the unranked mark for its last."""
        return self._ranks_all and bool(self.complete.all())

    @cached_property
    def behind(self) -> Array:
        """The places to compare with: i is strictly before j where `places[i] < behind[j]`, in both modes."""
        return self.places * self.ranked if self.unknown else self.places

    def _sum_of_places(self) -> Array:
        places = self.places if self._ranks_all else self.places * self.ranked
        return places.sum(axis=0, dtype=np.uint16 if self.n_items < 256 else np.int32)  # narrow sums are quicker

    def sum_over_entries(self, factors: Array) -> Array:
        sums = np.zeros(len(self), factors.dtype)
        from_one = self.places + self.places.dtype.type(1)  # the mark of an unranked item wraps to 0
        for factor, places in zip(factors, from_one):
            sums += np.multiply(places, factor, dtype=factors.dtype)
        return sums

    def before(self, first: int | Array, second: int | Array) -> Array:
        return self.places[first] < self.behind[second]

    def dense_in(self, items: Array) -> Dense:
        return Dense(self.places[items], None, self.unknown)

    def take(self, rows: Array | slice) -> Dense:
        if isinstance(rows, slice):
            places = np.ascontiguousarray(self.places[:, rows])
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            places = self.places.take(rows, axis=1)
        return Dense(places, **self._about(rows))

    def widened(self, kind: np.dtype) -> Array:
        if kind == self.places.dtype:
            return self.places
        return np.where(self.ranked, self.places.astype(kind), kind.type(np.iinfo(kind).max))

    def moved(self, positions: Array, n_items: int) -> Block:
        if n_items == self.n_items and (positions == np.arange(n_items)).all():
            return self
        if n_items > self.n_items and suits_ragged(self.lengths, n_items):
            return self.ragged().moved(positions, n_items)
        kept = positions >= 0
        source = self.places[kept]
        if self.ranked[~kept].any():
            closed = places_from(np.where(self.ranked[kept], source, np.nan).T).T
            source = closed.astype(source.dtype)  # -1 wraps to the mark of an unranked item
        places = np.full((n_items, len(self)), self.unranked, self.places.dtype)
        places[positions[kept]] = source
        return replace(self, places=places)

    def top(self, length: int) -> Dense:
        return replace(self, places=np.where(self.places < length, self.places, self.places.dtype.type(self.unranked)))

    def dense(self) -> Dense:
        return self

    def ragged(self) -> Ragged:
        by_row = np.ascontiguousarray(self.places.T)
        items = np.argsort(by_row, axis=1, kind="stable")
        ranked = np.arange(self.n_items) < self.lengths[:, None]
        places = np.take_along_axis(by_row, items, axis=1)[ranked]
        return Ragged(self.n_items, self.lengths, items[ranked].astype(np.int32), places, **self._about())


@dataclass(frozen=True, eq=False)
class Ragged(Block):
    """The entries of all the rankings end to end, each ranking's best first. Tied entries form a *tier*."""

    n_items: int
    lengths: Array
    items: Array  # of each entry
    places: Array
    weights: Array | None = None
    unknown: bool = False
    marks: Array | None = None
    attributes: Array | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def size(self) -> int:
        return len(self.items)

    @property
    def work(self) -> int:
        return self.size * SPARSE + len(self)

    @cached_property
    def offsets(self) -> Array:
        return offsets_of(self.lengths)

    @cached_property
    def rows(self) -> Array:
        """The ranking of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.lengths)

    @property
    def entry_weights(self) -> Array | None:
        return None if self.weights is None else np.repeat(self.weights, self.lengths)

    @cached_property
    def opens_tier(self) -> Array:
        """Which entries are tied with no earlier one."""
        opens = np.ones(self.size + 1, bool)
        opens[1:-1] = self.places[1:] != self.places[:-1]
        opens[self.offsets] = True
        return opens[:-1]

    @cached_property
    def tier_sizes(self) -> Array:
        """For each entry, how many share its place, itself included."""
        if self.opens_tier.all():
            return np.ones(self.size, np.int32)
        sizes = np.diff(np.flatnonzero(self.opens_tier), append=self.size).astype(np.int32)
        return np.repeat(sizes, sizes)

    def row_sums(self, values: Array) -> Array:
        """The sum of each ranking's values, given one for each entry."""
        sums, filled = np.zeros(len(self), values.dtype), self.lengths > 0
        if self.size:
            sums[filled] = np.add.reduceat(values, self.offsets[:-1][filled])
        return sums

    def _sum_of_places(self) -> Array:
        return self.row_sums(self.places.astype(np.int64))

    def sum_over_entries(self, factors: Array) -> Array:
        return self.row_sums((self.places.astype(factors.dtype) + factors.dtype.type(1)) * factors[self.items])

    def dense_in(self, items: Array) -> Dense:
        numbers = np.full(self.n_items, -1, np.int32)
        numbers[items] = np.arange(len(items))
        entries = np.flatnonzero((numbers >= 0).take(self.items))
        places = np.full((len(items), len(self)), np.iinfo(self.places.dtype).max, self.places.dtype)
        places[numbers[self.items[entries]], self.rows[entries]] = self.places[entries]
        return Dense(places, None, self.unknown)

    def take(self, rows: Array | slice) -> Ragged:
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        entries = runs(self.offsets[:-1][rows], self.lengths[rows])
        return Ragged(self.n_items, self.lengths[rows], self.items[entries], self.places[entries], **self._about(rows))

    def keeping(self, entries: Array) -> Ragged:
        """Only the entries marked, with the later places closed up."""
        if entries.all():
            return self
        kept_before, kept = np.zeros(self.size + 1, np.int32), np.flatnonzero(entries)
        np.cumsum(entries, out=kept_before[1:])
        offsets = kept_before[self.offsets]
        lengths = np.diff(offsets)
        # A tier starts as many entries into its ranking as its place says.
        tier_starts = np.repeat(self.offsets[:-1], lengths) + self.places[kept]
        places = kept_before[tier_starts] - np.repeat(offsets[:-1], lengths)
        return replace(self, lengths=lengths, items=self.items[kept], places=places.astype(self.places.dtype))

    def moved(self, positions: Array, n_items: int) -> Block:
        items = positions.astype(np.int32, copy=False).take(self.items)
        return replace(self, n_items=n_items, items=items).keeping(items >= 0).in_best_form()

    def in_best_form(self) -> Block:
        return self if suits_ragged(self.lengths, self.n_items) else self.dense()

    def in_item_order(self) -> Ragged:
        """With each tier in the order of its items, so that sums over a ranking do not depend on its source."""
        if self.opens_tier.all():
            return self
        tier_starts = np.cumsum(self.opens_tier) * self.n_items
        return replace(self, items=(np.sort(tier_starts + self.items) - tier_starts).astype(np.int32))

    def random_pairs(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Of so many random pairs, those that are put in order: the ranking, the item above and the item below."""
        entries = rng.integers(max(self.size, 1), size=draws if self.size else 0)
        rows = self.rows[entries]
        if self.unknown:
            others = self.offsets[rows] + rng.integers(self.lengths[rows])
            below, stated = self.items[others], self.places[others] > self.places[entries]
        else:
            below = rng.integers(self.n_items, size=len(rows))
            cells, wanted = (
                self.rows.astype(np.int64) * self.n_items + self.items,
                rows.astype(np.int64) * self.n_items + below,
            )
            order = np.argsort(cells)
            others = order[np.searchsorted(cells, wanted, sorter=order).clip(max=self.size - 1)]
            stated = (cells[others] != wanted) | (self.places[others] > self.places[entries])
        return rows[stated], self.items[entries[stated]], below[stated]

    def top(self, length: int) -> Ragged:
        return self.keeping(self.places < length)

    def dense(self) -> Dense:
        kind = place_type(int(self.lengths.max(initial=0)))
        places = np.full((self.n_items, len(self)), np.iinfo(kind).max, kind)
        places[self.items, self.rows] = self.places
        return Dense(places, **self._about())

    def ragged(self) -> Ragged:
        return self
