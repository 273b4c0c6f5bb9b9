"""The first pass: pack each batch once, and learn what the later steps need to know of the whole input."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..read.table import placed_batches
from ..runtime.options import MAX_ITEMS
from .block import Block
from .parse import Parsed, TooManyItems, parse, place_of, source_rows
from .reading import Reading
from .sample import Sample, content_hashes, sample_size

_EXAMPLES = 5


@dataclass(frozen=True, eq=False)
class Packed:
    """A block over the items of its own batch: the full list of items is known only after the pass."""

    keys: Sequence[str]
    block: Block

    def over(self, index: dict[str, int]) -> Block:
        return self.block.moved(np.array([index.get(key, -1) for key in self.keys], np.intp), len(index))


@dataclass
class Survey:
    counts: Counter[str] = field(default_factory=Counter)
    weight: float = 0.0
    squared_weight: float = 0.0
    fingerprint: int = 0  # of the rankings and their weights, in any order
    spellings: dict[tuple[str, str], float] = field(default_factory=dict)
    least_stated: int = 2**62  # the fewest pairs that a ranking orders
    examples: list[tuple[tuple[int, str, int], str]] = field(default_factory=list)  # of invalid rows, with a sort key
    first: tuple[tuple[int, str, int], list[list[str]]] | None = None
    index: dict[str, int] = field(default_factory=dict)  # the items of the sample
    sample: Sample | None = None

    def add_rows(self, batch: pa.RecordBatch, parsed: Parsed, partition: str, start: int) -> Block:
        """Account for every row of a batch, and return those that count."""
        block, sizes, invalid = parsed.block, source_rows(batch), sorted(parsed.problems)
        valid = np.ones(len(block), bool)
        valid[invalid] = False
        used = valid & (block.row_weights > 0)
        self.counts.update(
            parsed.notes,
            rows=int(sizes.sum()),
            rows_set_aside=int(sizes[invalid].sum()),
            zero_weight=int((valid & ~used).sum()),
            empty=int((used & (block.lengths == 0)).sum()),
            partial=int((used & (block.lengths < block.n_items)).sum()),
            left_out=int((used & (parsed.left_out > 0)).sum()),
        )
        position = (len(partition), partition, start)
        if invalid and len(self.examples) < _EXAMPLES:
            for row in invalid[: _EXAMPLES - len(self.examples)]:
                self.examples.append((position, f"{place_of(batch, row, partition, start)}: {parsed.problems[row]}"))
        if self.first is None and (rows := np.flatnonzero(used & (block.lengths > 0))).size:
            self.first = position, [[parsed.keys[at] for at in group] for group in block.groups(rows[0])]
        self.add_spellings(parsed.spellings)
        return block if used.all() else block.take(used)

    def add_spellings(self, spellings: dict[tuple[str, str], float]) -> None:
        for spelling, weight in spellings.items():
            self.spellings[spelling] = self.spellings.get(spelling, 0.0) + weight

    def add_rankings(self, packed: Packed, seed: int) -> None:
        block, weights = packed.block, packed.block.row_weights
        hashes = content_hashes(block, packed.keys, seed)
        self.counts.update(rankings=len(block), cells=block.places.size, fractional=int((weights % 1 != 0).sum()))
        self.weight += block.total
        self.squared_weight += float(weights @ weights)
        self.least_stated = min(self.least_stated, int(block.stated.min()))
        # Under a fixed seed, so that two runs can tell that they read the same rankings.
        marks = hashes if seed == 0 else content_hashes(block, packed.keys, 0)
        times = np.where(weights % 1 == 0, weights.astype(np.uint64), np.ascontiguousarray(weights).view(np.uint64))
        self.fingerprint = (self.fingerprint + int((marks * times).sum())) % 2**64
        if self.sample is not None and not self.sample.complete:
            low = hashes <= self.sample.hashes[-1]
            packed, hashes = Packed(packed.keys, block.take(low)), hashes[low]
        self._add_sample(packed, hashes, True)

    def _add_sample(self, packed: Packed, hashes: np.ndarray, complete: bool) -> None:
        own = Packed(list(self.index), self.sample.block) if self.sample else None
        for key in packed.keys:
            self.index.setdefault(key, len(self.index))
        if len(self.index) > MAX_ITEMS:
            self.counts["too_many_items"] += 1
            self.index, self.sample = {}, None
            return
        size, new = sample_size(len(self.index)), Sample(packed.over(self.index), hashes, complete)
        if self.sample is None or own is None:
            self.sample = Sample.of(new.block, hashes, size, complete)
        else:
            self.sample = Sample(own.over(self.index), self.sample.hashes, self.sample.complete).merged(new, size)

    def merge(self, other: Survey, tally_all: bool) -> Survey:
        self.counts.update(other.counts)
        self.weight += other.weight
        self.squared_weight += other.squared_weight
        self.fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        if tally_all or len(self.spellings) < 10 * MAX_ITEMS or not self.counts["too_many_items"]:
            self.add_spellings(other.spellings)
        self.least_stated = min(self.least_stated, other.least_stated)
        self.examples = sorted(self.examples + other.examples, key=lambda example: example[0])[:_EXAMPLES]
        self.first = min(filter(None, (self.first, other.first)), default=None)
        if other.sample is not None:
            self._add_sample(Packed(list(other.index), other.sample.block), other.sample.hashes, other.sample.complete)
        return self


@dataclass(frozen=True)
class Packer:
    """The task of the first pass, for one partition."""

    reading: Reading
    wanted: frozenset[str] | None
    tally_all: bool  # go on counting items past the limit, to find the most-ranked
    fitting: bool
    seed: int
    keep_blocks: bool

    def __call__(self, batches: Iterator[pa.RecordBatch], on_spark: bool) -> Iterator[Packed | Survey]:
        survey = Survey()
        for batch, partition, start in placed_batches(batches, on_spark):
            try:
                parsed = parse(batch, self.reading, self.wanted, MAX_ITEMS, self.fitting)
            except TooManyItems as excess:
                survey.add_spellings(excess.spellings)
                survey.counts["too_many_items"] += 1
            else:
                packed = Packed(parsed.keys, survey.add_rows(batch, parsed, partition, start))
                if len(packed.block) and not survey.counts["too_many_items"]:
                    survey.add_rankings(packed, self.seed)
                    if self.keep_blocks:
                        yield packed
            if survey.counts["too_many_items"] and not self.tally_all:
                break
        if survey.counts:
            survey.counts["partitions"] = 1
            yield survey

    def merge(self, first: Survey, second: Survey) -> Survey:
        return first.merge(second, self.tally_all)
