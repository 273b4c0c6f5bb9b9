"""How a set of rankings treats each item on its own: sums that cost the entries, for a catalogue of any size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.block import Block, Dense
from ..runtime.arrays import Array, dot, rounded, rows_by_label
from .accelerator import compiled_for, ran

_FEW_LABELS = 24  # the most for the compiled kernel, which reads the places once for each label
_KEPT_BITS = 32  # of fractional sums: as much as the two engines agree on, and half as much to store


@dataclass(frozen=True, eq=False)
class ItemCounts:
    """Weighted sums for the items that some ranking ranks."""

    n_items: int
    weight: float
    squared_weight: float  # for the variance of a share: each ranking's weight times its person's
    items: Array  # ascending
    sums: Array  # a row each: rankings that rank the item, that put nothing before it, and its places from 1

    @classmethod
    def of(cls, block: Block, person_totals: Array | None = None) -> ItemCounts:
        """The sums of a block, in which tied items share the mean of their places.

        `person_totals` has the whole weight of each ranking's person, where the block has only some of their rankings.
        """
        n = block.n_items
        squared = block.squared_weight if person_totals is None else dot(block.row_weights, person_totals)
        if isinstance(block, Dense) and block.holds_permutations:
            at_the_top = block.places == 0
            firsts = np.count_nonzero(at_the_top, axis=1) if block.weights is None else at_the_top @ block.weights
            places = block.places.sum(axis=1, dtype=np.int64) if block.weights is None else block.places @ block.weights
            return cls.of_sums(block.total, squared, np.stack([np.full(n, block.total), firsts, places + block.total]))
        lists = block.ragged()
        items = lists.items.astype(np.intp)
        weights = lists.entry_weights
        on_top = lists.places == 0
        places = lists.places + (1.0 if lists.opens_tier.all() else (lists.tier_sizes + 1) / 2)
        sums = [
            np.bincount(items, weights, n),
            np.bincount(items[on_top], None if weights is None else weights[on_top], n),
            np.bincount(items, places if weights is None else places * weights, n),
        ]
        return cls.of_sums(block.total, squared, np.stack(sums))

    @classmethod
    def by_label(cls, block: Block, labels: Array) -> Iterator[tuple[int, ItemCounts]]:
        """Yield the sums of the rankings with each label, for the labels that some ranking has."""
        is_plain = (
            isinstance(block, Dense)
            and block.weights is None
            and block.ranking_keys is None
            and block.holds_permutations
        )
        suits_kernel = is_plain and labels.max(initial=0) < _FEW_LABELS
        if suits_kernel and (found := cls._by_label_compiled(block.dense(), labels)):
            yield from found.items()
            return
        totals = None if block.ranking_keys is None else block.to_rankings(block.by_person(block.row_weights))
        for label, rows in rows_by_label(labels):
            yield label, cls.of(block.take(rows), None if totals is None else totals[rows])

    @classmethod
    def _by_label_compiled(cls, block: Dense, labels: Array) -> dict[int, ItemCounts] | None:
        """The sums by label for unweighted permutations, with no copy of the rows. None without the compiled
        kernels."""
        if not (compiled := compiled_for(block.size)):
            return None
        sizes = np.bincount(labels)
        rows = np.require(block.places, requirements=["C", "W"])
        firsts, places = np.zeros((2, len(sizes), block.n_items))
        if not ran(compiled.sum_places, rows, labels.astype(np.uint8), firsts, places):
            return None
        found = {}
        for label in np.flatnonzero(sizes).tolist():
            size = float(sizes[label])
            sums = np.stack([np.full(block.n_items, size), firsts[label], places[label] + size])
            found[label] = cls.of_sums(size, size, sums)
        return found

    @classmethod
    def of_sums(cls, weight: float, squared_weight: float, sums: Array) -> ItemCounts:
        """The counts from sums that have a column for every item."""
        items = np.flatnonzero(sums[0] > 0).astype(np.int32)
        return cls(sums.shape[1], weight, squared_weight, items, sums[:, items].astype(float))

    def for_every_item(self) -> Array:
        sums = np.zeros((3, self.n_items))
        sums[:, self.items] = self.sums
        return sums

    def __add__(self, other: ItemCounts) -> ItemCounts:
        sums = self.for_every_item()
        sums[:, other.items] += other.sums
        return ItemCounts.of_sums(self.weight + other.weight, self.squared_weight + other.squared_weight, sums)

    @classmethod
    def total(cls, parts: Sequence[ItemCounts]) -> ItemCounts:
        """The sum of several counts, at a cost that follows their entries and not their number times the catalogue."""
        sums = np.zeros((3, parts[0].n_items))
        for part in parts:
            sums[:, part.items] += part.sums
        return cls.of_sums(sum(part.weight for part in parts), sum(part.squared_weight for part in parts), sums)

    def at(self, items: Array) -> Array:
        """The sums of any items."""
        if not len(self.items):
            return np.zeros((3, len(items)))
        slots = np.searchsorted(self.items, items.astype(self.items.dtype)).clip(max=len(self.items) - 1)
        return self.sums[:, slots] * (self.items[slots] == items)

    def quantised(self) -> ItemCounts:
        """The counts without the last bits of fractional sums, which depend on the order of the additions."""
        if (self.sums * 2 % 1 == 0).all():
            return self
        return replace(self, sums=rounded(self.sums, _KEPT_BITS))

    @property
    def ranked(self) -> Array:
        """The weight that ranks each item of the catalogue."""
        return np.bincount(self.items, self.sums[0], self.n_items)

    def weight_ranking(self, item: int) -> float:
        slot = int(np.searchsorted(self.items, item))
        return float(self.sums[0, slot]) if slot < len(self.items) and self.items[slot] == item else 0.0
