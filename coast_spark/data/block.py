"""A block of rankings as small integers: the only form that the mathematics sees.

An item's *place* in a ranking is the number of items strictly before it. A block is dense or ragged (see `forms`).
Both answer the questions of `Block`, and only the kernels in `count` care which of the two they are given.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..runtime.arrays import Array, dot, offsets_of, runs
from ..runtime.caching import cached_property
from ..runtime.options import MAX_TREE_ITEMS

B = TypeVar("B", bound="Block")
PERSON_SHIFT = np.uint64(18)
"""How many low bits of an entry of `Block.ranking_keys` number the ranking. Those above are a hash of its person."""

RAGGED_ITEMS_PER_ENTRY = 8
"""Lists are kept ragged when they rank, on average, at most one item in this many."""

_GATHERED_CELLS = 2**22
"""The work, in dense places, at which `gathered` stops joining blocks."""


def place_type(longest: int) -> type[np.unsignedinteger]:
    """The narrowest type for the places of rankings of this length. Its maximum is kept to mean unranked."""
    return np.uint8 if longest <= 255 else np.uint16


def are_short(mean_length: float, n_items: int) -> bool:
    """Whether rankings count as short lists: on average, at most a third of the items."""
    return 3 * mean_length <= n_items * (1 + 1e-9)


class Block(ABC):
    """A batch of rankings over the same items, with what is known of each."""

    n_items: int
    weights: Array | None  # None when every weight is 1
    unknown: bool  # a pair with an unranked item says nothing, instead of putting it last
    lengths: Array  # how many items each ranking ranks
    ranking_keys: Array | None  # each ranking's 64-bit key (see PERSON_SHIFT); None when each is a person of its own
    attributes: Array | None  # [attribute, ranking], as `attributes` codes them; None unless a tree asks about them
    ids: Array | None  # a 64-bit hash of the id of each ranking's person; None unless it was asked for

    @abstractmethod
    def __len__(self) -> int: ...

    def __getstate__(self) -> dict[str, object]:
        """The fields without the cached arrays, which are quicker to make again than to send."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]

    @property
    @abstractmethod
    def size(self) -> int:
        """How many places are stored."""

    @property
    def work(self) -> int:
        """About what a pass over the block costs, in dense places."""
        return self.size

    @abstractmethod
    def sum_over_entries(self, factors: Array) -> Array:
        """For each ranking, the sum over its items of (place + 1) * factors[item]. Unsigned sums wrap."""

    @abstractmethod
    def dense_in(self, items: Array) -> Dense:
        """The places of a few different items, with gaps where others were: enough to answer questions about them."""

    @abstractmethod
    def take(self: B, rows: Array | slice) -> B: ...

    @abstractmethod
    def moved(self, positions: Array, n_items: int) -> Block:
        """The same rankings over `n_items` items, where item i goes to `positions[i]`, or nowhere for -1."""

    @abstractmethod
    def top(self: B, length: int) -> B:
        """Each ranking cut to the items in its first `length` places."""

    @abstractmethod
    def dense(self) -> Dense: ...

    @abstractmethod
    def ragged(self) -> Ragged: ...

    @abstractmethod
    def _sum_of_places(self) -> Array: ...

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def stated(self) -> Array:
        """How many pairs each ranking puts in a strict order."""
        among_ranked = self._sum_of_places().astype(np.int64)
        over_unranked = self.lengths.astype(np.int64) * (self.n_items - self.lengths)
        return among_ranked if self.unknown else among_ranked + over_unranked

    @property
    def complete(self) -> Array:
        """Which rankings are strict orders of all the items. With `last`, the bottom one may be left unranked."""
        return self.stated == self.n_items * (self.n_items - 1) // 2

    def before(self, first: int | Array, second: int | Array) -> Array:
        """Which rankings have `first` strictly before `second`; a row of answers for each pair, if given several."""
        about = np.unique(np.append(first, second)).astype(np.intp)
        return self.dense_in(about).before(np.searchsorted(about, first), np.searchsorted(about, second))

    def only(self, items: Array) -> Block:
        """The same rankings over some of the items, given in ascending order."""
        if len(items) == self.n_items:
            return self
        positions = np.full(self.n_items, -1, np.int32)
        positions[items] = np.arange(len(items))
        return self.moved(positions, len(items))

    def weighted(self: B, weights: Array | None) -> B:
        plain = weights is None or (weights == 1).all()
        return replace(self, weights=None if plain else np.asarray(weights, float))  # type: ignore[type-var]

    def with_ranking_keys(self: B, ranking_keys: Array | None) -> B:
        return replace(self, ranking_keys=ranking_keys)  # type: ignore[type-var]

    def with_attributes(self: B, attributes: Array | None) -> B:
        return replace(self, attributes=attributes)  # type: ignore[type-var]

    def with_ids(self: B, ids: Array | None) -> B:
        return replace(self, ids=ids)  # type: ignore[type-var]

    def _about(self, rows: Array | slice = slice(None)) -> dict[str, Any]:
        """The fields that both forms of block have, for some of the rankings."""
        return {
            "weights": None if self.weights is None else self.weights[rows],
            "unknown": self.unknown,
            "ranking_keys": None if self.ranking_keys is None else self.ranking_keys[rows],
            "attributes": None if self.attributes is None else self.attributes[:, rows],
            "ids": None if self.ids is None else self.ids[rows],
        }

    @cached_property
    def person_offsets(self) -> Array:
        """The row at which each person's rankings start, followed by the number of rows."""
        if self.ranking_keys is None or not len(self):
            return np.arange(len(self) + 1)
        people = self.ranking_keys >> PERSON_SHIFT
        return np.concatenate([[0], np.flatnonzero(people[1:] != people[:-1]) + 1, [len(self)]])

    @property
    def n_people(self) -> int:
        return len(self) if self.ranking_keys is None else len(self.person_offsets) - 1

    def by_person(self, values: Array) -> Array:
        """The sum for each person, of a value or a row of values for each ranking."""
        return (
            values if self.ranking_keys is None or not len(self) else np.add.reduceat(values, self.person_offsets[:-1])
        )

    def to_rankings(self, values: Array) -> Array:
        """Each person's value, for each of their rankings."""
        return values if self.ranking_keys is None else np.repeat(values, np.diff(self.person_offsets), axis=0)

    @property
    def person_weights(self) -> Array:
        """What a person counts for as one person: the mean weight of their rankings."""
        if self.ranking_keys is None:
            return self.row_weights
        return self.by_person(self.row_weights) / np.diff(self.person_offsets)

    @property
    def squared_weight(self) -> float:
        """The sum over people of the square of their whole weight, which is what a variance needs."""
        totals = self.by_person(self.row_weights)
        return dot(totals, totals)

    def rows_of_people(self, people: Array | slice) -> Array | slice:
        if self.ranking_keys is None:
            return people
        starts = self.person_offsets[:-1][people]
        return runs(starts, self.person_offsets[1:][people] - starts)

    def take_people(self: B, people: Array | slice) -> B:
        return self.take(self.rows_of_people(people))

    def evenly(self, count: int) -> Array:
        """Pick `count` rows at even steps through the weight, so a heavy ranking is never missed and may repeat."""
        return np.searchsorted(np.cumsum(self.row_weights), (np.arange(count) + 0.5) * self.total / count)

    def at_most(self: B, count: int) -> B:
        """The block, or about `count` rankings that represent it, up to the scale of the weights."""
        if len(self) <= count:
            return self
        if self.ranking_keys is not None:
            return self.take_people(slice(max(1, count * self.n_people // len(self))))
        rows, repeats = np.unique(self.evenly(count), return_counts=True)
        return self.take(rows).weighted(repeats)

    def tiers(self, row: int) -> list[list[int]]:
        """One ranking as lists of tied item positions, best first."""
        one = self.take(slice(row, row + 1)).ragged()
        starts = np.flatnonzero(one.opens_tier)
        return [sorted(tier.tolist()) for tier in np.split(one.items, starts)[1:]]

    def mean_ranks(self) -> Array:
        """A row for each ranking: each item's rank from 1, with half a place for every undecided pair."""
        block = self.dense()
        if block.holds_permutations:
            return block.places.T + 1.0
        offset = np.arange(len(self))[None, :] * (self.n_items + 1)
        slots = np.where(block.ranked, block.places, self.lengths).astype(np.int64)
        tied = np.bincount((slots + offset).ravel())[slots + offset]
        ranks = slots + (tied + 1) / 2
        if self.unknown:
            ranks = np.where(block.ranked, ranks + (self.n_items - self.lengths) / 2, (self.n_items + 1) / 2)
        return ranks.T


# The two forms, each of which can become the other. `Dense` keeps a place for every item of every ranking.
# `Ragged` keeps only the ranked items, so a short list costs its length and not the catalogue's.


def suits_ragged(lengths: Array, n_items: int) -> bool:
    """Whether the ragged form is the cheaper for lists of these lengths.

    Counting the pairs within each list costs its length squared, against the items squared when dense.
    """
    squares = float(np.square(lengths, dtype=float).sum())
    return n_items > MAX_TREE_ITEMS or squares * RAGGED_ITEMS_PER_ENTRY**2 <= len(lengths) * n_items**2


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
    """Rankings as a matrix: `places[i, r]` is item i's place in ranking r, or the type's maximum if unranked."""

    places: Array
    weights: Array | None = None
    unknown: bool = False
    ranking_keys: Array | None = None
    attributes: Array | None = None
    ids: Array | None = None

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
        """The sentinel place of an unranked item: the type's maximum."""
        return (1 << (8 * self.places.itemsize)) - 1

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
        """Whether every ranking's places are 0 to n - 1. A complete ranking may leave its last item unranked."""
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
        from_one = self.places + self.places.dtype.type(1)  # an unranked item's sentinel wraps to 0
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
        """The places in a wider type, with that type's sentinel for unranked items."""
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
            source = closed.astype(source.dtype)  # -1 wraps to an unranked item's sentinel
        places = np.full((n_items, len(self)), self.unranked, self.places.dtype)
        places[positions[kept]] = source
        return replace(self, places=places)

    def top(self, length: int) -> Dense:
        cut = (self.places >= length) * self.places.dtype.type(self.unranked)
        return replace(self, places=np.maximum(self.places, cut))  # `np.where` is many times slower on a random mask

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
    items: Array  # each entry's item
    places: Array  # each entry's place
    weights: Array | None = None
    unknown: bool = False
    ranking_keys: Array | None = None
    attributes: Array | None = None
    ids: Array | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def size(self) -> int:
        return len(self.items)

    @property
    def work(self) -> int:
        return self.size * RAGGED_ITEMS_PER_ENTRY + len(self)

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
        sums = np.zeros(len(self), values.dtype)
        filled = self.lengths > 0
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
        if isinstance(rows, slice) and rows.step is None:
            first, end, _ = rows.indices(len(self))
            entries: Array | slice = slice(self.offsets[first], self.offsets[end])
        else:
            entries = runs(self.offsets[:-1][rows], self.lengths[rows])
        return Ragged(self.n_items, self.lengths[rows], self.items[entries], self.places[entries], **self._about(rows))

    def keeping(self, entries: Array) -> Ragged:
        """The rankings with only the entries in a boolean mask, and later places moved up to fill the gaps."""
        if entries.all():
            return self
        kept = np.flatnonzero(entries)
        lengths = np.bincount(self.rows[kept], minlength=len(self))
        places = np.arange(len(kept)) - np.repeat(offsets_of(lengths)[:-1], lengths)
        closed_up = replace(self, lengths=lengths.astype(np.int32), items=self.items[kept], places=self.places[kept])
        if not self.opens_tier.all():  # a tier takes the place of its first entry
            places = places[np.maximum.accumulate(np.arange(len(kept)) * closed_up.opens_tier)]
        return replace(closed_up, places=places.astype(self.places.dtype))

    def moved(self, positions: Array, n_items: int) -> Block:
        items = positions.astype(np.int32, copy=False).take(self.items)
        return replace(self, n_items=n_items, items=items).keeping(items >= 0).in_best_form()

    def in_best_form(self) -> Block:
        return self if suits_ragged(self.lengths, self.n_items) else self.dense()

    def in_item_order(self) -> Ragged:
        """The block with each tier sorted by item, so that sums over a ranking do not depend on its source."""
        if (self.opens_tier[1:] | (self.items[1:] > self.items[:-1])).all():
            return self
        tier_starts = np.cumsum(self.opens_tier) * self.n_items
        return replace(self, items=(np.sort(tier_starts + self.items) - tier_starts).astype(np.int32))

    def random_pairs(
        self, draws: int, rng: np.random.Generator, by_popularity: bool = False
    ) -> tuple[Array, Array, Array]:
        """Draw random pairs, and return for each that is in strict order its ranking, upper item and lower item.

        `by_popularity` draws the item below as often as it is listed, since it says little to be above an obscure one.
        """
        entries = rng.integers(max(self.size, 1), size=draws if self.size else 0)
        rows = self.rows[entries]
        if self.unknown:
            others = self.offsets[rows] + rng.integers(self.lengths[rows])
            below = self.items[others]
            stated = self.places[others] > self.places[entries]
        else:
            rivals = self.items if by_popularity and self.size else np.arange(self.n_items)
            below = rivals[rng.integers(len(rivals), size=len(rows))]
            stated = self._places_of(rows, below) > self.places[entries]
        kept = np.flatnonzero(stated)
        return rows[kept], self.items[entries[kept]], below[kept]

    def _places_of(self, rows: Array, items: Array) -> Array:
        """The place of each item in the ranking given with it; the type's maximum if unranked."""
        if not suits_ragged(self.lengths, self.n_items):  # a table of all the places is small, and saves a search
            return self.dense().places[items, rows]
        cells = self.rows.astype(np.int64) * self.n_items + self.items
        wanted = rows.astype(np.int64) * self.n_items + items
        order = np.argsort(cells)
        entries = order[np.searchsorted(cells[order], wanted).clip(max=self.size - 1)]
        return np.where(cells[entries] == wanted, self.places[entries], np.iinfo(self.places.dtype).max)

    def top(self, length: int) -> Ragged:
        return self.keeping(self.places < length)

    def dense(self) -> Dense:
        kind = place_type(int(self.lengths.max(initial=0)))
        places = np.full((self.n_items, len(self)), np.iinfo(kind).max, kind)
        places[self.items, self.rows] = self.places
        return Dense(places, **self._about())

    def ragged(self) -> Ragged:
        return self


# Joining blocks


def _end_to_end(arrays: list[Array | None]) -> Array | None:
    """The blocks' arrays concatenated, or None unless every block has one, with the same leading shape."""
    present = [array for array in arrays if array is not None]
    is_whole = len(present) == len(arrays) and len({array.shape[:-1] for array in present}) == 1
    return np.concatenate(present, axis=-1) if is_whole else None


def joined(blocks: Sequence[Block]) -> Block:
    """One block with the rankings of several, which must be over the same items."""
    if len(blocks) == 1:
        return blocks[0]
    n_items = blocks[0].n_items
    plain = all(block.weights is None for block in blocks)
    weights = None if plain else np.concatenate([block.row_weights for block in blocks])
    ranking_keys = _end_to_end([block.ranking_keys for block in blocks])
    attributes = _end_to_end([block.attributes for block in blocks])
    ids = _end_to_end([block.ids for block in blocks])
    about = weights, blocks[0].unknown, ranking_keys, attributes, ids
    lengths = np.concatenate([block.lengths for block in blocks])
    if suits_ragged(lengths, n_items):
        lists = [block.ragged() for block in blocks]
        items = np.concatenate([each.items for each in lists])
        places = np.concatenate([each.places for each in lists])
        return Ragged(n_items, lengths, items, places, *about)
    dense = [block.dense() for block in blocks]
    kind = np.result_type(*(each.places.dtype for each in dense))
    return Dense(np.concatenate([each.widened(kind) for each in dense], axis=1), *about)


def gathered(blocks: Iterable[Block], cells: int = _GATHERED_CELLS) -> Iterator[Block]:
    """The same rankings with small blocks joined, so that the fixed cost of a kernel call is paid seldom."""
    waiting: list[Block] = []
    held = 0
    for block in blocks:
        waiting.append(block)
        held += block.work
        if held >= cells:
            yield joined(waiting)
            waiting = []
            held = 0
    if waiting:
        yield joined(waiting)
