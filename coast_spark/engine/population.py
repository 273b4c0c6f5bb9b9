"""A population: validated rankings held by an engine, with the passes that can be made over them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Generic, Literal, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from ..count.cells import Cell, blocks_in
from ..count.item_counts import ItemCounts
from ..count.kernels import Joint, JointCounter, Request, count_block
from ..count.pairs import Counts, Pairs
from ..data.attributes import Attribute, SeenValues
from ..data.block import Block, are_short, gathered, joined
from ..data.items import Items, most_ranked, positions_in
from ..data.packed import Packed
from ..data.sample import Budget, Sample, content_hashes, sample_hashes
from ..runtime.arrays import Array, rounded, slices, slices_costing
from ..runtime.executors import partition_id
from ..runtime.notices import Notice
from ..runtime.options import MAX_TREE_ITEMS, TREE_ITEMS
from .base import Engine, LocalEngine, fold

T = TypeVar("T")
U = TypeVar("U")
BlockTask = Callable[[Iterator[Block]], Iterable[tuple[int, T]]]
SampleSize = Literal["pairs", "lists"]

PASS_BYTES = 96 * 2**20
"""The most counts that a task builds, and the driver receives, in one pass."""
_SHUFFLE_BYTES = 2**25  # of the rankings in one bucket, when equal ones are merged


class Semantics(Protocol):
    """All that the core knows of how the rankings were read."""

    @property
    def unranked(self) -> str:
        """'last' if an item that is left out is below the ranked ones, or 'unknown'."""

    @property
    def attributes(self) -> Sequence[Attribute]:
        """What each row of a block's `attributes` holds."""


Spec = TypeVar("Spec", bound=Semantics)


@dataclass(frozen=True)
class RowAccount:
    """What became of the rows of an input. A model keeps the account of its training data."""

    rows: int = 0
    rows_used: int = 0
    rows_set_aside: int = 0
    repeated_items: int = 0  # rankings that named an item twice
    skipped_places: int = 0  # rankings with a choice after a blank one
    notices: tuple[Notice, ...] = ()
    n_people: int | None = None  # where a person may have several rankings
    items_cut: int | None = None  # where only the most-ranked were kept, how many were not

    def record(self) -> dict[str, Any]:
        """The account as the model file has it."""
        stored = vars(self) | {"notices": [notice.statement for notice in self.notices]}
        return {name: value for name, value in stored.items() if value is not None}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> RowAccount:
        stored = {field.name: record[field.name] for field in fields(cls) if field.name in record}
        return replace(cls(**stored), notices=tuple(map(Notice.from_stored, record["notices"])))


# Thinning: a random subset of the people, where `data.sample` has distinct rankings


def thinned(block: Block, rate: float, whole: bool, rng: np.random.Generator) -> Block:
    """A block with each person kept with probability `rate`: a weight is that many people if `whole`, and else one."""
    weights = block.row_weights
    if not whole:
        drawn = weights * block.to_rankings(rng.random(block.n_people) < rate)
    elif (weights % 1).any():
        drawn = rng.binomial(weights.astype(np.int64), rate) + weights % 1 * (rng.random(len(block)) < rate)
    else:
        drawn = rng.binomial(weights.astype(np.int64), rate)
    return block.weighted(drawn).take(drawn > 0)


def thin_task(
    keys: pa.Array, rate: float, whole: bool, seed: list[int], blocks: Iterator[Block]
) -> Iterator[tuple[int, Block]]:
    for number, block in enumerate(blocks):
        first_hash = int(content_hashes(block.take(slice(0, 1)), keys, 0)[0])
        yield 0, thinned(block, rate, whole, np.random.default_rng([*seed, partition_id(), number, first_hash]))


# The population, and the tasks of its passes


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
class Population(Generic[Spec]):
    """Rankings in an engine, with what the first pass learned of them. `spec` is kept for whoever read them."""

    engine: Engine
    items: Items
    spec: Spec
    weight: float
    unit: float  # the weight of one person: 1 where weights count people, and otherwise Kish's
    strict: bool
    lowest_hashes: Sample  # as the first pass drew it; ask `sample` for it
    ranked: Array  # the weight that ranks each item
    seed: int
    rankings: int
    fingerprint: str = ""
    account: RowAccount = field(default_factory=RowAccount)
    survey: bool = False  # a weight is one person's, and does not count people
    by_user: People | None = None  # where a person may have several rankings
    new_items: list[str] = field(default_factory=list)  # the first that were left out as unknown to a model
    excluded_items: list[str] = field(default_factory=list)  # the keys of those excluded by name that the rows had
    seen_values: dict[str, SeenValues] = field(default_factory=dict)  # of each attribute, when fitting
    identified: bool = False  # the blocks of a pass have `ids`. Samples never do

    @classmethod
    def of_block(cls, block: Block, items: Items, spec: Spec, seed: int) -> Population[Spec]:
        """The population of rankings that are already in this process."""
        sample = Sample.of(block, sample_hashes(block, items.keys, seed), Budget.for_lists(len(items)))
        engine, strict = LocalEngine([Packed(items.keys, block)]), bool(block.complete.all())
        ranked = ItemCounts.of(block).ranked
        population = cls(engine, items, spec, block.total, 1.0, strict, sample, ranked, seed, len(block))
        population.identified = block.ids is not None
        if block.ranking_keys is None:
            return population
        return replace(
            population, unit=block.squared_weight / block.total, survey=True, by_user=People(block.n_people, 1.0)
        )

    def over(self, items: Items) -> Population[Spec]:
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

    def reduce(
        self, task: BlockTask[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1, groups: int = 0
    ) -> dict[int, T]:
        """One pass over all the rankings. The arguments are those of `Engine.reduce`."""
        return self.engine.reduce(partial(_over, self.items.keys, task), merge, result_bytes, keys, groups)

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
            yield from counter.whole(self.reduce(counter, operator.add, sent_bytes, len(sizes[part])))

    def count_cells(self, cells: Sequence[Cell]) -> dict[Cell, Counts]:
        """The counts of some cells, in as few passes as the memory budget allows."""
        n, counts = len(self.items), dict[Cell, Counts]()
        for part in slices(len(cells), PASS_BYTES // (8 * n * n)):
            batch = list(cells[part])
            merged = self.reduce(partial(_count_cells, self.pairs, batch), operator.add, len(batch) * n * n, len(batch))
            counts |= {cell: merged.get(key) or Counts.empty(n) for key, cell in enumerate(batch)}
        return counts

    @property
    def people(self) -> float:
        return self.by_user.count if self.by_user else self.rankings if self.survey else self.weight

    @property
    def ranking_unit(self) -> float:
        """The weight of one ranking as evidence of a taste. Tests and intervals go by `unit`."""
        return self.by_user.ranking_unit if self.by_user else self.unit

    def thinned(self, rate: float, stream: int) -> Block:
        """A block with each person kept with probability `rate`, by one of several streams of random numbers."""
        whole, seed = not self.survey, [self.seed, stream]
        if self._drawn_for_pairs.is_everything and (whole or self.by_user):
            return thinned(self._drawn_for_pairs.block, rate, whole, np.random.default_rng(seed))
        task = partial(thin_task, self.items.keys, rate, whole, seed)
        return self.reduce(task, lambda first, second: joined([first, second]), 1024)[0]

    @property
    def in_process_if_small(self) -> Population[Spec]:
        """The same rankings in this process, where a pass costs no job, if the sample holds them all.

        The sample merges equal rankings, which would make one person of several with survey weights.
        """
        if not self.lowest_hashes.is_everything or (self.survey and not self.by_user):
            return self
        return replace(self, engine=LocalEngine([Packed(self.items.keys, self.lowest_hashes.block)]), identified=False)

    def sample(self, sized_for: SampleSize = "pairs", representative: bool = True) -> Sample:
        """A bounded sample of distinct rankings. It says whether it is representative, and whether it is everything.

        Args:
            sized_for: Work on pairs takes fewer rankings than work on lists does, where those are short.
            representative: Whether it must stand for the population. If a few rankings hold much of the weight, that
                costs a shuffle, once. Otherwise it is the first pass's sample as it was drawn, which costs nothing.
        """
        drawn = (self._drawn_for_pairs if sized_for == "pairs" else self.lowest_hashes).checked_against(self.weight)
        if not representative:
            return drawn
        if (size := len(drawn.hashes)) not in self._representative_samples:
            self._representative_samples[size] = self._representative((), drawn)
        return self._representative_samples[size]

    @cached_property
    def _drawn_for_pairs(self) -> Sample:
        return self.lowest_hashes.within(Budget.for_pairs(len(self.items)))

    @cached_property
    def _representative_samples(self) -> dict[int, Sample]:
        """The representative samples drawn so far, by their size."""
        return {}

    def samples_of_cells(self, weights: Mapping[Cell, float]) -> dict[Cell, Sample]:
        """A representative sample of each of some cells, given its weight. It takes a pass."""
        cells, budget = list(weights), Budget.for_pairs(len(self.items))
        task, merge = partial(_sample, self.items.keys, self.seed, cells), partial(Sample.merged, budget=budget)
        merged = self.reduce(task, merge, len(cells) * budget.most * self._row_bytes, len(cells))
        drawn = {cell: merged[key].checked_against(weights[cell]) for key, cell in enumerate(cells)}
        return {cell: self._representative(cell, sample) for cell, sample in drawn.items()}

    @property
    def _row_bytes(self) -> int:
        return math.ceil(min(2 * len(self.items), 8 * self.mean_length)) + 16

    def _representative(self, cell: Cell, sample: Sample) -> Sample:
        """The cell's sample if it is representative, and otherwise one of its size that is drawn by priority."""
        if sample.is_representative:
            return sample
        buckets, keys = math.ceil(self.rankings * self._row_bytes / _SHUFFLE_BYTES), self.items.keys
        task = partial(_over, keys, partial(_by_hash, keys, self.seed, cell, buckets))
        finish = partial(Sample.heaviest, size=len(sample.hashes))
        return self.engine.shuffle(task, partial(Sample.merged, budget=None), finish, buckets).reweighted()
