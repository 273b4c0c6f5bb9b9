"""The two sides of a comparison, and passes over both.

Independent sides are passed over one after the other. Where the same people are on both, the engine joins them by the
hash of their id, so that a task sees all of a person's rankings, and can sum what their two sides have in common.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa

from ..count.item_counts import ItemCounts
from ..data.block import PERSON_SHIFT, Block, joined
from ..data.packed import Packed
from ..data.sample import content_hashes, mixed
from ..engine.base import Engine, LocalEngine, fold
from ..engine.population import People, Population
from ..runtime.arrays import Array, Summable, rows_by_label, slices
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice, progress

T = TypeVar("T")
K = TypeVar("K")
_SIDE = np.uint64(1)  # in a joined block, the bit of an id that says which side the ranking is of
_BUCKET_ENTRIES = 2**22  # that are joined at once


class Keyed(dict[K, T], Generic[K, T]):
    """Sums by key, where a part may lack some of the keys."""

    def __add__(self, other: Keyed[K, T]) -> Keyed[K, T]:
        return Keyed(fold([*self.items(), *other.items()], operator.add))  # type: ignore[arg-type, list-item]

    def __sub__(self, other: Keyed[K, Any]) -> Keyed[K, T]:
        return Keyed({key: value - other[key] if key in other else value for key, value in self.items()})


def ids_of(block: Block) -> Array:
    assert block.ids is not None
    return block.ids


def drawn_by_id(rate: float, stream: int, block: Block) -> Block:
    """A block with each person kept with probability `rate`.

    Their id decides, so any side or night draws the same people.
    """
    draws = mixed((ids_of(block) | _SIDE) + mixed(np.array([stream + 1], np.uint64)))
    return block if rate >= 1 else block.take(draws < np.uint64(rate * 2.0**64))


@dataclass(frozen=True, eq=False)
class Both:
    """Some rankings of each side. Either block may be empty. If they are paired, both are in order of their ids."""

    blocks: Sequence[Block]
    is_paired: bool

    def __iter__(self) -> Iterator[tuple[int, Block]]:
        """The sides that have rankings here."""
        return ((side, block) for side, block in enumerate(self.blocks) if len(block))

    def __add__(self, other: Both) -> Both:
        blocks = [
            joined([block for block in each if len(block)] or each[:1]) for each in zip(self.blocks, other.blocks)
        ]
        return Both(list(map(_by_id, blocks)) if self.is_paired else blocks, self.is_paired)

    def map(self, change: Callable[[Block], Block]) -> Both:
        return Both(list(map(change, self.blocks)), self.is_paired)

    def matches(self) -> tuple[Array, Array]:
        """The people who are on both sides, by their number on each."""
        a, b = (ids_of(block)[block.person_offsets[:-1]] for block in self.blocks)
        slots = np.searchsorted(b, a)
        in_a = np.flatnonzero(slots < len(b))
        in_a = in_a[b[slots[in_a]] == a[in_a]]
        return in_a, slots[in_a]

    def in_parts(self, rows: int) -> Iterator[Both]:
        """The rankings in parts of about so many a side, with each person's in one part."""
        if not self.is_paired:
            for side, block in self:
                for people in slices(block.n_people, rows * block.n_people // len(block)):
                    yield _alone(side, block.take_people(people))
            return
        cuts = np.unique(np.concatenate([ids_of(block)[rows::rows] for block in self.blocks]))
        ends = [[0, *np.searchsorted(ids_of(block), cuts).tolist(), len(block)] for block in self.blocks]
        for part in range(len(cuts) + 1):
            yield Both([block.take(slice(*at[part : part + 2])) for block, at in zip(self.blocks, ends)], True)


def _alone(side: int, block: Block) -> Both:
    nobody = block.take(slice(0))
    return Both([nobody, block] if side else [block, nobody], False)


def _by_id(block: Block) -> Block:
    """The block in order of its ids. A person's rankings go by their keys, so the engine has no say in the order."""
    return block.take(
        np.argsort(ids_of(block)) if block.ranking_keys is None else np.lexsort((block.ranking_keys, ids_of(block)))
    )


def _packed(keys: pa.Array, both: Both) -> Packed:
    block = joined([block.with_ids(ids_of(block) | np.uint64(side)) for side, block in enumerate(both.blocks)])
    return Packed(keys, block)


def _unpacked(by_user: bool, packed: Packed) -> Both:
    block = packed.over(packed.keys)
    block, in_a = block if by_user else block.with_ranking_keys(None), int(np.count_nonzero(ids_of(block) & _SIDE == 0))
    return Both([block.take(slice(in_a)), block.take(slice(in_a, None))], True).map(_without_side)


def _without_side(block: Block) -> Block:
    return block.with_ids(ids_of(block) & ~_SIDE)


def _measured(measure: Callable[[Both], T], by_user: bool, blocks: Iterator[Packed]) -> Iterable[tuple[int, T]]:
    return fold(((0, measure(_unpacked(by_user, packed))) for packed in blocks), operator.add).items()


@dataclass(frozen=True, eq=False)
class Sides:
    populations: list[Population]  # over the same items. If they are paired, pass over them through `total` only
    together: Engine | None = None  # has both sides' rankings of each person in one block

    @classmethod
    def paired_in_process(cls, populations: list[Population], blocks: list[Block]) -> Sides:
        """Paired sides, from all their rankings. Those who are on one side only stay."""
        both = Both(blocks, True).map(_without_side).map(_by_id)
        return cls(populations, LocalEngine([_packed(populations[0].items.keys, both)]))

    @property
    def is_paired(self) -> bool:
        return self.together is not None

    @property
    def by_user(self) -> bool:
        return any(side.by_user for side in self.populations)

    def total(self, measure: Callable[[Both], T], result_bytes: int = 1024) -> T:
        """A measure of each part of the two sides, added up."""
        if self.together:
            return self.together.reduce(partial(_measured, measure, self.by_user), operator.add, result_bytes)[0]
        a, b = (
            population.total(partial(_of_one_side, measure, side), result_bytes)
            for side, population in enumerate(self.populations)
        )
        return operator.add(a, b)

    def thinned(self, rates: Sequence[float], stream: int = 0) -> Both:
        """A random part of each side. Paired people are drawn together, at the lower rate."""
        if self.is_paired:
            draw = partial(drawn_by_id, min(rates), (self.populations[0].seed << 8 | stream) % 2**63)
            return self.total(operator.methodcaller("map", draw))
        blocks = [each.thinned(rate, stream + side) for side, (each, rate) in enumerate(zip(self.populations, rates))]
        return Both(blocks, False)


def _of_one_side(measure: Callable[[Both], T], side: int, block: Block) -> T:
    return measure(_alone(side, block))


# Joining two populations by their people


def _dealt(
    keys: pa.Array, buckets: int, side: int, blocks: Iterator[Packed]
) -> Iterator[tuple[int, tuple[int, Block]]]:
    for packed in blocks:
        block = _without_side(packed.over(keys))
        ids = ids_of(block)
        if (
            block.ranking_keys is None
        ):  # the other side may have them. Mixed again, so that neighbours by id do not share one
            block = block.with_ranking_keys(mixed(ids) >> PERSON_SHIFT << PERSON_SHIFT)
        for bucket, rows in rows_by_label(((ids >> _SIDE) % np.uint64(buckets)).astype(np.int64)):
            yield bucket, (side, block.take(rows))


def _matched(keys: pa.Array, parts: list[tuple[int, Block]]) -> Packed:
    """The people of one bucket who are on both sides."""
    nobody = parts[0][1].take(slice(0))
    blocks = [joined([nobody, *(block for its_side, block in parts if its_side == side)]) for side in range(2)]
    both = Both(blocks, True).map(_by_id)
    packed = _packed(keys, Both([block.take_people(who) for block, who in zip(both.blocks, both.matches())], True))
    return replace(packed, hash_sum=int(content_hashes(packed.block, keys, 0).sum()))


@dataclass(frozen=True, eq=False)
class _SideSize(Summable):
    rankings: int
    people: int
    weight: float
    squared_weight: float
    squared_person_weight: float
    ranked: Array

    @classmethod
    def of_sides(cls, both: Both) -> Keyed[int, _SideSize]:
        sizes = Keyed[int, _SideSize]()
        for side, block in both:
            squares, ranked = block.with_ranking_keys(None).squared_weight, ItemCounts.of(block).ranked
            sizes[side] = cls(len(block), block.n_people, block.total, squares, block.squared_weight, ranked)
        return sizes

    def given_to(self, population: Population) -> Population:
        """An id is one person, whatever their weight."""
        by_user = People(self.people, self.squared_weight / self.weight) if self.rankings > self.people else None
        return replace(
            population,
            weight=self.weight,
            unit=self.squared_person_weight / self.weight,
            ranked=self.ranked,
            rankings=self.rankings,
            survey=True,
            by_user=by_user,
        )


@contextmanager
def same_people(populations: list[Population], name: str) -> Iterator[Sides]:
    """Sides with only the people who are in both.

    The populations are `identified`, over the same items, on one kind of engine.
    """
    first, second = populations
    keys, entries = first.items.keys, sum(side.rankings * (1 + side.mean_length) for side in populations)
    buckets = math.ceil(entries / _BUCKET_ENTRIES)
    deals = [partial(_dealt, keys, buckets, side) for side in range(2)]
    together = first.engine.joined(second.engine, deals, partial(_matched, keys), buckets)
    try:
        with progress("Pairing people"):
            sizes = together.reduce(partial(_measured, _SideSize.of_sides, True), operator.add, 16 * len(keys))[0]
        if not sizes:
            raise CoastError(
                f"No {name} is on both sides, so nobody can be paired. Check the ids, or leave out paired."
            )
        n_pairs = sizes[0].people
        in_a, in_b = ((side.by_user.count if side.by_user else side.rankings) - n_pairs for side in populations)
        if in_a or in_b:
            notice(
                f"Paired {counted(n_pairs, 'person', 'people')} by {name}. "
                f"Left out {in_a:,} who are only in A, and {in_b:,} who are only in B."
            )
        yield Sides([sizes[side].given_to(population) for side, population in enumerate(populations)], together)
    finally:
        together.release()
