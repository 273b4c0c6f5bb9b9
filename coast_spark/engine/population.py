"""A population: validated rankings held by an engine, with the passes that can be made over them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from ..count.cells import Cell, blocks_in
from ..count.joint import Joint, JointCounter, Request
from ..count.kernels import count_block
from ..count.listings import Listings
from ..count.pairs import Counts, Pairs
from ..rankings.attributes import SeenValues
from ..rankings.block import Block, are_short
from ..rankings.items import Items, most_ranked, positions_in
from ..rankings.joining import gathered, joined
from ..rankings.packed import Packed
from ..rankings.reading import Reading
from ..rankings.sample import Budget, Sample, sample_hashes
from ..runtime.arrays import Array, rounded, slices, slices_costing
from ..runtime.errors import CoastError
from ..runtime.options import MAX_TREE_ITEMS, TREE_ITEMS
from .account import Account
from .base import Engine, LocalEngine, fold
from .thinning import thin_task, thinned

T = TypeVar("T")
U = TypeVar("U")
BlockTask = Callable[[Iterator[Block]], Iterable[tuple[int, T]]]
PASS_BYTES = 96 * 2**20
"""The most counts that a task builds, and the driver receives, in one pass."""
_SHUFFLE_BYTES = 2**25


def _over(keys: pa.Array, task: BlockTask[T], packed: Iterator[Packed]) -> Iterable[tuple[int, T]]:
    return task(gathered(each.over(keys) for each in packed))


def _count_cells(pairs: Pairs, cells: list[Cell], blocks: Iterator[Block]) -> Iterable[tuple[int, Counts]]:
    parts = (inside for block in gathered(blocks, 2**25) for inside in blocks_in(block, cells))
    return fold(((cells.index(cell), count_block(part, pairs)) for cell, part in parts), operator.add).items()


def _sample(keys: pa.Array, seed: int, cells: list[Cell], blocks: Iterator[Block]) -> Iterable[tuple[int, Sample]]:
    budget, samples = Budget.for_pairs(len(keys)), dict[int, Sample]()
    for block in blocks:
        for cell, part in blocks_in(block, cells):
            key, hashes = cells.index(cell), sample_hashes(part, keys, seed)
            samples[key] = (
                samples[key].adding(part, hashes, budget) if key in samples else Sample.of(part, hashes, budget)
            )
    return samples.items()


def _by_hash(
    keys: pa.Array, seed: int, cell: Cell, buckets: int, blocks: Iterator[Block]
) -> Iterator[tuple[int, Sample]]:
    for block in blocks:
        for _, part in blocks_in(block, [cell]):
            distinct = Sample.of(part, sample_hashes(part, keys, seed), None)
            bucket_of = (distinct.hashes % np.uint64(buckets)).astype(np.int64)
            for bucket in np.unique(bucket_of).tolist():
                rows = bucket_of == bucket
                yield bucket, Sample(distinct.block.take(rows), distinct.hashes[rows])


@dataclass(frozen=True)
class Total(Generic[T]):
    """The arguments of `Population.total`, for a caller that has another total to take in the same pass."""

    measure: Callable[[Block], T]
    result_bytes: int = 1024
    merge: Callable[[T, T], T] = operator.add


@dataclass(frozen=True)
class People:
    count: int
    ranking_unit: float  # the weight of one of their rankings


@dataclass
class Population:
    engine: Engine
    items: Items
    reading: Reading
    weight: float
    unit: float  # the weight of one person: 1 where weights count people, and otherwise Kish's
    strict: bool
    lowest_hashes: Sample  # as the first pass drew it
    ranked: Array  # the weight that ranks each item
    seed: int
    rankings: int
    fingerprint: str = ""
    account: Account = field(default_factory=Account)
    survey: bool = False  # a weight is one person's, and does not count people
    by_user: People | None = None  # where a person may have several rankings
    new_items: list[str] = field(default_factory=list)  # that were left out, because a model does not know them
    seen_values: dict[str, SeenValues] = field(default_factory=dict)  # of each attribute, when fitting

    @classmethod
    def of_block(cls, block: Block, items: Items, reading: Reading, seed: int) -> Population:
        """Rankings that are already in this process."""
        sample = Sample.of(block, sample_hashes(block, items.keys, seed), Budget.for_lists(len(items)))
        engine, strict = LocalEngine([Packed(items.keys, block)]), bool(block.complete.all())
        ranked = Listings.of(block).ranked
        population = cls(engine, items, reading, block.total, 1.0, strict, sample, ranked, seed, len(block))
        if block.marks is None:
            return population
        return replace(
            population, unit=block.squared_weight / block.total, survey=True, by_user=People(block.n_people, 1.0)
        )

    def over(self, items: Items) -> Population:
        """The same rankings with other items, in which new ones are unranked."""
        if items is self.items:
            return self
        if items.keys.equals(self.items.keys):
            return replace(self, items=items)
        block = Packed(self.items.keys, self.lowest_hashes.block).over(items.keys)
        positions = positions_in(items.keys, self.items.keys)
        return replace(
            self,
            items=items,
            strict=self.strict and bool((positions >= 0).all()),
            lowest_hashes=replace(self.lowest_hashes, block=block),
            ranked=np.append(self.ranked, 0.0)[positions],
        )

    def leading_items(self, count: int | None) -> Array:
        """The positions of the most-ranked items, for work on pairs: by default all of a small catalogue."""
        by_default = len(self.items) if len(self.items) <= MAX_TREE_ITEMS else TREE_ITEMS
        return most_ranked(rounded(self.ranked, 36), count or by_default)

    @property
    def mean_length(self) -> float:
        return float(self.ranked.sum()) / self.weight

    @property
    def short(self) -> bool:
        return are_short(self.mean_length, len(self.items))

    @property
    def pairs(self) -> Pairs:
        return Pairs(len(self.items), self.strict)

    def reduce(self, task: BlockTask[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1) -> dict[int, T]:
        """One pass over all the rankings."""
        return self.engine.reduce(partial(_over, self.items.keys, task), merge, result_bytes, keys)

    def total(
        self, measure: Callable[[Block], T], result_bytes: int = 1024, merge: Callable[[T, T], T] = operator.add
    ) -> T:
        """A measure of each block, added up or otherwise merged over all of them."""

        def task(blocks: Iterator[Block]) -> Iterable[tuple[int, T]]:
            return fold(((0, measure(block)) for block in blocks), merge).items()

        return self.reduce(task, merge, result_bytes)[0]

    def totals(self, first: Total[T], second: Total[U]) -> tuple[T, U]:
        """Two totals in one pass."""

        def measure(block: Block) -> tuple[T, U]:
            return first.measure(block), second.measure(block)

        def merge(some: tuple[T, U], more: tuple[T, U]) -> tuple[T, U]:
            return first.merge(some[0], more[0]), second.merge(some[1], more[1])

        return self.total(measure, first.result_bytes + second.result_bytes, merge)

    def count(self, requests: Sequence[Request]) -> Iterator[tuple[Request, Joint]]:
        """The joint counts of each request, in as few passes as the memory budget allows."""
        pairs = self.pairs
        sizes = np.array([8 * (len(request.asked) + 1) * len(pairs) for request in requests])
        for part in slices_costing(sizes, PASS_BYTES):
            counter, sent_bytes = JointCounter(pairs, requests[part]), int(sizes[part].sum()) // 2
            for request, joint in counter.whole(self.reduce(counter, operator.add, sent_bytes, len(sizes[part]))):
                if not request.cell:
                    self.check_unchanged(joint.weight)
                yield request, joint

    def count_cells(self, cells: Sequence[Cell]) -> dict[Cell, Counts]:
        """The counts of some cells, in as few passes as the memory budget allows."""
        n, counts = len(self.items), dict[Cell, Counts]()
        for part in slices(len(cells), PASS_BYTES // (8 * n * n)):
            batch = list(cells[part])
            merged = self.reduce(partial(_count_cells, self.pairs, batch), operator.add, len(batch) * n * n, len(batch))
            counts |= {cell: merged.get(key) or Counts.empty(n) for key, cell in enumerate(batch)}
        return counts

    def check_unchanged(self, weight: float) -> None:
        if not math.isclose(weight, self.weight, rel_tol=1e-9):
            raise CoastError(
                f"The input changed between passes: its weight went from {self.weight:g} to {weight:g}. "
                "Fit on a snapshot of it, or give the scratch option."
            )

    @property
    def people(self) -> float:
        return self.by_user.count if self.by_user else self.rankings if self.survey else self.weight

    @property
    def ranking_unit(self) -> float:
        """The weight of one ranking as evidence of a taste. Tests and intervals go by `unit`."""
        return self.by_user.ranking_unit if self.by_user else self.unit

    def thinned(self, rate: float, stream: int) -> Block:
        """Each person with probability `rate`, by one of several streams of random numbers."""
        whole, seed = not self.survey, [self.seed, stream]
        if self.first_sample.complete and (whole or self.by_user):
            return thinned(self.first_sample.block, rate, whole, np.random.default_rng(seed))
        task = partial(thin_task, self.items.keys, rate, whole, seed)
        return self.reduce(task, lambda first, second: joined([first, second]), 1024)[0]

    @property
    def nearby(self) -> Population:
        """The same rankings in this process, where a pass costs no job, if the sample holds them all.

        The sample merges equal rankings, which would make one person of several with survey weights.
        """
        if not self.lowest_hashes.complete or self.survey and not self.by_user:
            return self
        return replace(self, engine=LocalEngine([Packed(self.items.keys, self.lowest_hashes.block)]))

    @cached_property
    def first_sample(self) -> Sample:
        return self.lowest_hashes.within(Budget.for_pairs(len(self.items)))

    @cached_property
    def sample(self) -> Sample:
        """A bounded sample that stands for the whole population."""
        return self._representative((), self.first_sample, self.weight)

    @cached_property
    def list_sample(self) -> Sample:
        """As `sample`, but with more rankings where they are short."""
        if len(self.lowest_hashes.hashes) == len(self.first_sample.hashes):
            return self.sample
        return self._representative((), self.lowest_hashes, self.weight)

    def samples(self, weights: Mapping[Cell, float]) -> dict[Cell, Sample]:
        """A sample of each cell, given its weight."""
        cells, budget = list(weights), Budget.for_pairs(len(self.items))
        task, merge = partial(_sample, self.items.keys, self.seed, cells), partial(Sample.merged, budget=budget)
        merged = self.reduce(task, merge, len(cells) * budget.most * self._row_bytes, len(cells))
        return {cell: self._representative(cell, merged[key], weights[cell]) for key, cell in enumerate(cells)}

    @property
    def _row_bytes(self) -> int:
        return math.ceil(min(2 * len(self.items), 8 * self.mean_length)) + 16

    def _representative(self, cell: Cell, sample: Sample, weight: float) -> Sample:
        if sample.represents(weight):
            return sample
        buckets, keys = math.ceil(self.rankings * self._row_bytes / _SHUFFLE_BYTES), self.items.keys
        task = partial(_over, keys, partial(_by_hash, keys, self.seed, cell, buckets))
        finish = partial(Sample.heaviest, size=len(sample.hashes))
        return self.engine.shuffle(task, partial(Sample.merged, budget=None), finish, buckets).reweighted()
