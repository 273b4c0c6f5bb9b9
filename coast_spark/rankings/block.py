"""A block of rankings as small integers: the only form that the mathematics sees.

An item's *place* in a ranking is the number of items strictly before it. A block is dense or ragged (see `forms`).
Both answer the questions of `Block`, and only the kernels in `count` care which of the two they are given.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..runtime.arrays import Array, dot, runs

if TYPE_CHECKING:
    from .forms import Dense, Ragged

B = TypeVar("B", bound="Block")
PERSON_SHIFT = np.uint64(18)
"""The bits of a mark below those that say whose ranking it is; see `people`."""


def place_type(longest: int) -> type[np.unsignedinteger]:
    return np.uint8 if longest <= 255 else np.uint16


def are_short(mean_length: float, n_items: int) -> bool:
    """Whether rankings count as short lists: on average, at most a third of the items."""
    return 3 * mean_length <= n_items * (1 + 1e-9)


class Block(ABC):
    n_items: int
    weights: Array | None  # None when every weight is 1
    unknown: bool  # a pair with an unranked item says nothing, instead of putting it last
    lengths: Array  # how many items each ranking ranks
    marks: Array | None  # None when each ranking is a person of its own
    attributes: Array | None  # [attribute, ranking], as `attributes` codes them; None unless a tree asks about them

    @abstractmethod
    def __len__(self) -> int: ...

    def __getstate__(self) -> dict[str, object]:
        """Without the cached arrays, which are quicker to make again than to send."""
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
        """The places of a few different items, not closed up: enough to answer questions about them."""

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

    def marked(self: B, marks: Array | None) -> B:
        return replace(self, marks=marks)  # type: ignore[type-var]

    def with_attributes(self: B, attributes: Array | None) -> B:
        return replace(self, attributes=attributes)  # type: ignore[type-var]

    def _about(self, rows: Array | slice = slice(None)) -> dict[str, Any]:
        """The fields that both forms of block have, for some of the rankings."""
        return {
            "weights": None if self.weights is None else self.weights[rows],
            "unknown": self.unknown,
            "marks": None if self.marks is None else self.marks[rows],
            "attributes": None if self.attributes is None else self.attributes[:, rows],
        }

    @cached_property
    def person_offsets(self) -> Array:
        """Where each person's rankings start, and then where the last one's end."""
        if self.marks is None or not len(self):
            return np.arange(len(self) + 1)
        people = self.marks >> PERSON_SHIFT
        return np.concatenate([[0], np.flatnonzero(people[1:] != people[:-1]) + 1, [len(self)]])

    @property
    def n_people(self) -> int:
        return len(self) if self.marks is None else len(self.person_offsets) - 1

    def by_person(self, values: Array) -> Array:
        """The sum for each person, of a value or a row of values for each ranking."""
        return values if self.marks is None or not len(self) else np.add.reduceat(values, self.person_offsets[:-1])

    def to_rankings(self, values: Array) -> Array:
        """Each person's value, for each of their rankings."""
        return values if self.marks is None else np.repeat(values, np.diff(self.person_offsets), axis=0)

    @property
    def person_weights(self) -> Array:
        """What a person counts for as one person: the mean weight of their rankings."""
        return (
            self.row_weights if self.marks is None else self.by_person(self.row_weights) / np.diff(self.person_offsets)
        )

    @property
    def squared_weight(self) -> float:
        """The sum over people of the square of their whole weight, which is what a variance needs."""
        totals = self.by_person(self.row_weights)
        return dot(totals, totals)

    def take_people(self: B, people: Array | slice) -> B:
        if self.marks is None:
            return self.take(people)
        return self.take(runs(self.person_offsets[:-1][people], np.diff(self.person_offsets)[people]))

    def evenly(self, count: int) -> Array:
        """`count` rows at even steps through the weight, so a heavy ranking is never missed and may repeat."""
        return np.searchsorted(np.cumsum(self.row_weights), (np.arange(count) + 0.5) * self.total / count)

    def at_most(self: B, count: int) -> B:
        """The block, or so many rankings that stand for it, up to the scale of the weights."""
        if len(self) <= count:
            return self
        if self.marks is not None:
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
