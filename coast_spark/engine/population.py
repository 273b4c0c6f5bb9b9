"""A population: validated rankings held by an engine, with the passes that can be made over them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..count.cells import Cell, blocks_in, rows_in
from ..count.kernels import joint_counts
from ..count.pairs import Pairs
from ..rankings.block import Block, gathered
from ..rankings.items import Items
from ..rankings.reading import Reading
from ..rankings.sample import Sample, content_hashes, sample_size
from ..rankings.survey import Packed
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from .base import Engine, LocalEngine, fold

T = TypeVar("T")
BlockTask = Callable[[Iterator[Block]], Iterable[tuple[int, T]]]
Request = tuple[Cell, Array]
"""A cell, and the questions whose yes sides are to be counted in it."""
PASS_BYTES = 96 * 2**20
"""The most counts that a task builds, and the driver receives, in one pass."""
_SHUFFLE_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class Joint:
    """A cell's weight and `joint_counts`."""

    weight: float
    yes: Array

    @classmethod
    def empty(cls, pairs: Pairs, asked: Array) -> Joint:
        return cls(0.0, np.zeros((len(asked) + 1, len(pairs))))

    def __add__(self, other: Joint) -> Joint:
        return Joint(self.weight + other.weight, np.add(self.yes, other.yes, dtype=float))

    def __reduce__(self) -> tuple[Any, ...]:
        small = self.yes.astype(np.uint32) if self.weight < 2**32 else self.yes
        return Joint, (self.weight, small if np.array_equal(small, self.yes) else self.yes)


def _over(index: dict[str, int], task: BlockTask[T], packed: Iterator[Packed]) -> Iterable[tuple[int, T]]:
    return task(gathered(each.over(index) for each in packed))


def _nested(requests: Sequence[Request]) -> list[list[int]]:
    """For each request, the nearest ones below its cell that ask the same: it can add their counts to its own."""
    index = {(cell, asked.tobytes()): key for key, (cell, asked) in enumerate(requests)}
    inner: list[list[int]] = [[] for _ in requests]
    for (cell, asked), key in index.items():
        above = (index.get((cell[:depth], asked)) for depth in range(len(cell) - 1, -1, -1))
        if (outer := next((found for found in above if found is not None), None)) is not None:
            inner[outer].append(key)
    return inner


def _count(pairs: Pairs, requests: Sequence[Request], blocks: Iterator[Block]) -> Iterable[tuple[int, Joint]]:
    found, inner = dict[int, Joint](), _nested(requests)
    for block in blocks:
        for key, (cell, asked) in enumerate(requests):
            rows = rows_in(block, cell)
            for other in inner[key]:
                rows &= ~rows_in(block, requests[other][0])
            if len(part := block if rows.all() else block.take(rows)):
                so_far = found.get(key) or Joint.empty(pairs, asked)
                found[key] = Joint(so_far.weight + part.total, joint_counts(part, pairs, asked, so_far.yes))
    return found.items()


def _sample(keys: list[str], seed: int, cells: list[Cell], blocks: Iterator[Block]) -> Iterable[tuple[int, Sample]]:
    size, samples = sample_size(len(keys)), dict[int, Sample]()
    for block in blocks:
        for cell, part in blocks_in(block, cells):
            key, hashes = cells.index(cell), content_hashes(part, keys, seed)
            samples[key] = samples[key].adding(part, hashes, size) if key in samples else Sample.of(part, hashes, size)
    return samples.items()


def _by_hash(
    keys: list[str], seed: int, cell: Cell, buckets: int, blocks: Iterator[Block]
) -> Iterator[tuple[int, Sample]]:
    for block in blocks:
        for _, part in blocks_in(block, [cell]):
            distinct = Sample.of(part, content_hashes(part, keys, seed), None)
            bucket_of = (distinct.hashes % np.uint64(buckets)).astype(np.int64)
            for bucket in np.unique(bucket_of).tolist():
                rows = bucket_of == bucket
                yield bucket, Sample(distinct.block.take(rows), distinct.hashes[rows])


@dataclass
class Population:
    engine: Engine
    items: Items
    reading: Reading
    weight: float
    unit: float  # the weight of one observation: 1 for whole weights, which count people; else Kish's
    strict: bool
    first_sample: Sample
    seed: int
    rankings: int
    fingerprint: str = ""
    account: dict[str, Any] = field(default_factory=dict)  # how the input was read, for the summary

    @classmethod
    def of_block(cls, block: Block, items: Items, reading: Reading, seed: int) -> Population:
        """Rankings that are already in this process."""
        keys = list(items.index)
        sample = Sample.of(block, content_hashes(block, keys, seed), sample_size(len(keys)))
        engine = LocalEngine([Packed(keys, block)])
        return cls(engine, items, reading, block.total, 1.0, bool(block.complete.all()), sample, seed, len(block))

    def over(self, items: Items) -> Population:
        """The same rankings with other items, in which new ones are unranked."""
        if items.index == self.items.index:
            return replace(self, items=items)
        block = Packed(list(self.items.index), self.first_sample.block).over(items.index)
        return replace(self, items=items, strict=False, first_sample=replace(self.first_sample, block=block))

    @property
    def pairs(self) -> Pairs:
        return Pairs(len(self.items), self.strict)

    def reduce(self, task: BlockTask[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1) -> dict[int, T]:
        """One pass over all the rankings."""
        return self.engine.reduce(partial(_over, self.items.index, task), merge, result_bytes, keys)

    def total(
        self, measure: Callable[[Block], T], result_bytes: int = 1024, merge: Callable[[T, T], T] = operator.add
    ) -> T:
        """A measure of each block, added up or otherwise merged over all of them."""

        def task(blocks: Iterator[Block]) -> Iterable[tuple[int, T]]:
            return fold(((0, measure(block)) for block in blocks), merge).items()

        return self.reduce(task, merge, result_bytes)[0]

    def count(self, requests: Sequence[Request]) -> Iterator[tuple[Cell, Array, Joint]]:
        """The joint counts of each request, in as few passes as the memory budget allows."""
        pairs, waiting = self.pairs, list(requests)
        while waiting:
            sizes = np.cumsum([8 * (len(asked) + 1) * len(pairs) for _, asked in waiting])
            taken = max(1, int(np.searchsorted(sizes, PASS_BYTES, side="right")))
            batch, waiting = waiting[:taken], waiting[taken:]
            found = self.reduce(partial(_count, pairs, batch), operator.add, int(sizes[taken - 1]) // 2, taken)
            inner = _nested(batch)
            for key, (cell, asked) in sorted(enumerate(batch), key=lambda request: -len(request[1][0])):
                parts = [found[each] for each in (key, *inner[key]) if each in found]
                found[key] = joint = sum(parts, Joint.empty(pairs, asked))
                if not cell and not math.isclose(joint.weight, self.weight, rel_tol=1e-9):
                    raise CoastError(
                        f"The input changed between passes: its weight went from {self.weight:g} to {joint.weight:g}. "
                        "Fit on a snapshot of it, or give the scratch option."
                    )
                yield cell, asked, joint

    @cached_property
    def sample(self) -> Sample:
        """A bounded sample that stands for the whole population."""
        return self._representative((), self.first_sample, self.weight)

    def samples(self, weights: Mapping[Cell, float]) -> dict[Cell, Sample]:
        """A sample of each cell, given its weight."""
        cells, size = list(weights), sample_size(len(self.items))
        task = partial(_sample, list(self.items.index), self.seed, cells)
        found = self.reduce(
            task, partial(Sample.merged, size=size), len(cells) * size * 2 * len(self.items), len(cells)
        )
        return {cell: self._representative(cell, found[key], weights[cell]) for key, cell in enumerate(cells)}

    def _representative(self, cell: Cell, sample: Sample, weight: float) -> Sample:
        if sample.represents(weight):
            return sample
        buckets = math.ceil(self.rankings * (len(self.items) + 16) / _SHUFFLE_CELLS)
        task = partial(_over, self.items.index, partial(_by_hash, list(self.items.index), self.seed, cell, buckets))
        finish = partial(Sample.heaviest, size=sample_size(len(self.items)))
        return self.engine.shuffle(task, partial(Sample.merged, size=None), finish, buckets).reweighted()
