"""A block of rankings as small integers, item-major: the only form that the mathematics sees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array


def place_type(longest: int) -> type[np.unsignedinteger]:
    return np.uint8 if longest <= 255 else np.uint16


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
class Block:
    """`places[i, r]` is the number of items strictly before item i in ranking r; the type's maximum if unranked."""

    places: Array
    weights: Array | None = None  # None when every weight is 1
    unknown: bool = False  # a pair with an unranked item says nothing, instead of putting it last

    @classmethod
    def from_orders(cls, orders: Array, unknown: bool = False) -> Block:
        """Full strict rankings from rows of item positions, best first."""
        rows, n = orders.shape
        places = np.empty((n, rows), place_type(n))
        places[orders, np.arange(rows)[:, None]] = np.arange(n)
        return cls(places, None, unknown)

    def __len__(self) -> int:
        return self.places.shape[1]

    @property
    def n_items(self) -> int:
        return self.places.shape[0]

    @property
    def unranked(self) -> int:
        return (1 << 8 * self.places.itemsize) - 1

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def ranked(self) -> Array:
        return self.places != self.unranked

    @cached_property
    def lengths(self) -> Array:
        """How many items each ranking ranks."""
        return self.ranked.sum(axis=0, dtype=np.uint16).astype(np.int32)

    @cached_property
    def behind(self) -> Array:
        """The places to compare with: i is strictly before j where `places[i] < behind[j]`, in both modes."""
        return self.places * self.ranked if self.unknown else self.places

    @cached_property
    def stated(self) -> Array:
        """How many pairs each ranking puts in a strict order."""
        among_ranked = (self.places * self.ranked).sum(axis=0, dtype=np.int32)
        return among_ranked if self.unknown else among_ranked + self.lengths * (self.n_items - self.lengths)

    @property
    def complete(self) -> Array:
        """Which rankings are strict orders of all the items."""
        return self.stated == self.n_items * (self.n_items - 1) // 2

    def before(self, first: int | Array, second: int | Array) -> Array:
        return self.places[first] < self.behind[second]

    def take(self, rows: Array | slice) -> Block:
        if isinstance(rows, slice):
            places = np.ascontiguousarray(self.places[:, rows])
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            places = self.places.take(rows, axis=1)
        return Block(places, None if self.weights is None else self.weights[rows], self.unknown)

    def weighted(self, weights: Array | None) -> Block:
        return replace(self, weights=None if weights is None or (weights == 1).all() else weights.astype(float))

    def evenly(self, count: int) -> Array:
        """`count` rows at even steps through the weight, so a heavy ranking is never missed and may repeat."""
        return np.searchsorted(np.cumsum(self.row_weights), (np.arange(count) + 0.5) * self.total / count)

    def at_most(self, count: int) -> Block:
        """The block, or so many rankings that stand for it, up to the scale of the weights."""
        if len(self) <= count:
            return self
        rows, repeats = np.unique(self.evenly(count), return_counts=True)
        return self.take(rows).weighted(repeats)

    def widened(self, kind: np.dtype) -> Array:
        if kind == self.places.dtype:
            return self.places
        return np.where(self.ranked, self.places.astype(kind), kind.type(np.iinfo(kind).max))

    def moved(self, positions: Array, n_items: int) -> Block:
        """The same rankings over `n_items` items, where item i goes to `positions[i]`, or nowhere for -1."""
        if n_items == self.n_items and (positions == np.arange(n_items)).all():
            return self
        kept = positions >= 0
        source = self.places[kept]
        if self.ranked[~kept].any():
            closed = places_from(np.where(self.ranked[kept], source, np.nan).T).T
            source = closed.astype(source.dtype)  # -1 wraps to the mark of an unranked item
        places = np.full((n_items, len(self)), self.unranked, self.places.dtype)
        places[positions[kept]] = source
        return replace(self, places=places)

    def top(self, length: int) -> Block:
        """Each ranking cut to the items in its first `length` places."""
        return replace(self, places=np.where(self.places < length, self.places, self.places.dtype.type(self.unranked)))

    def mean_ranks(self) -> Array:
        """A row for each ranking: each item's rank from 1, with half a place for every undecided pair."""
        offset = np.arange(len(self))[None, :] * (self.n_items + 1)
        slots = np.where(self.ranked, self.places, self.lengths).astype(np.int64)
        tied = np.bincount((slots + offset).ravel())[slots + offset]
        ranks = slots + (tied + 1) / 2
        if self.unknown:
            ranks = np.where(self.ranked, ranks + (self.n_items - self.lengths) / 2, (self.n_items + 1) / 2)
        return ranks.T

    def groups(self, row: int) -> list[list[int]]:
        """One ranking as groups of tied item positions, best first."""
        places = self.places[:, row]
        return [np.flatnonzero(places == place).tolist() for place in np.unique(places[self.ranked[:, row]])]


def joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    kind = np.result_type(*(block.places.dtype for block in blocks))
    plain = all(block.weights is None for block in blocks)
    weights = None if plain else np.concatenate([block.row_weights for block in blocks])
    return Block(np.concatenate([block.widened(kind) for block in blocks], axis=1), weights, blocks[0].unknown)


def gathered(blocks: Iterable[Block], cells: int = 2**22) -> Iterator[Block]:
    """Small blocks joined, so that the fixed cost of a kernel call is paid seldom."""
    waiting: list[Block] = []
    for block in blocks:
        waiting.append(block)
        if sum(part.places.size for part in waiting) >= cells:
            yield joined(waiting)
            waiting = []
    if waiting:
        yield joined(waiting)
