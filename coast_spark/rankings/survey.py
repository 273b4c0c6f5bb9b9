"""The first pass: pack each batch once, and learn what the later steps need to know of the whole input."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..read.table import placed_batches
from ..runtime.arrays import Array, dot
from ..runtime.options import MAX_ITEMS
from .attributes import SeenValues
from .batches import evened
from .block import Block
from .items import texts
from .packed import Packed
from .parse import Parsed, attribute_cells, parse, place_of, source_rows
from .reading import Reading
from .sample import Budget, Sample, content_hashes, sample_hashes
from .spellings import Spellings

_EXAMPLES = 5
_QUOTED_TIERS = 7


@dataclass
class Survey:
    counts: Counter[str] = field(default_factory=Counter)
    weight: float = 0.0
    squared_weight: float = 0.0
    squared_person_weight: float = 0.0
    fingerprint: int = 0  # of the rankings and their weights, in any order
    spellings: Spellings = field(default_factory=Spellings)
    lightest: float = math.inf
    shortest: int = 2**62  # the fewest items that a ranking ranks
    least_stated: int = 2**62  # the fewest pairs that a ranking orders
    examples: list[tuple[tuple[int, str, int], str]] = field(default_factory=list)  # of invalid rows, with a sort key
    first: tuple[tuple[int, str, int], list[list[str]]] | None = None
    keys: pa.Array = field(default_factory=lambda: texts([]))  # the items of the sample
    sample: Sample | None = None
    seen_values: dict[str, SeenValues] = field(default_factory=dict)  # of each attribute

    def add_rows(self, batch: pa.RecordBatch, parsed: Parsed, partition: str, start: int) -> Packed:
        """Account for every row of a batch, and return those that count."""
        keys, block = parsed.packed.keys, parsed.packed.block
        sizes, invalid = source_rows(batch), sorted(parsed.problems)
        valid = np.ones(len(block), bool)
        valid[invalid] = False
        used = valid & (block.row_weights > 0)
        self.counts.update(
            parsed.notes,
            rows=int(sizes.sum()),
            rows_set_aside=int(sizes[invalid].sum()),
            zero_weight=int((valid & ~used).sum()),
            empty=int((used & (block.lengths == 0)).sum()),
            left_out=int((used & (parsed.left_out > 0)).sum()),
        )
        position = (len(partition), partition, start)
        if invalid and len(self.examples) < _EXAMPLES:
            for row in invalid[: _EXAMPLES - len(self.examples)]:
                self.examples.append((position, f"{place_of(batch, row, partition, start)}: {parsed.problems[row]}"))
        if self.first is None and (rows := np.flatnonzero(used & (block.lengths > 0))).size:
            self.first = position, [keys.take(tier).to_pylist() for tier in block.tiers(rows[0])[:_QUOTED_TIERS]]
        self.spellings += parsed.spellings
        return Packed(keys, block if used.all() else block.take(used))

    def add_rankings(self, packed: Packed, seed: int) -> None:
        block, weights = packed.block, packed.block.row_weights
        hashes = sample_hashes(block, packed.keys, seed)
        self.counts.update(
            rankings=len(block), people=block.n_people, cells=block.size, fractional=int((weights % 1 != 0).sum())
        )
        self.weight += block.total
        self.squared_weight += dot(weights, weights)
        self.squared_person_weight += block.squared_weight
        self.lightest = min(self.lightest, float(weights.min()))
        self.shortest = min(self.shortest, int(block.lengths.min()))
        self.least_stated = min(self.least_stated, int(block.stated.min()))
        # Under a fixed seed, so that two runs can tell that they read the same rankings.
        are_of_content = seed == 0 and block.marks is None and block.attributes is None
        marks = hashes if are_of_content else content_hashes(block, packed.keys, 0)
        times = np.where(weights % 1 == 0, weights.astype(np.uint64), np.ascontiguousarray(weights).view(np.uint64))
        self.fingerprint = (self.fingerprint + int((marks * times).sum())) % 2**64
        if self.sample is not None and not self.sample.complete:
            low = hashes <= self.sample.hashes[-1]
            packed, hashes = Packed(packed.keys, block.take(low)), hashes[low]
        self._add_sample(packed, hashes, True)

    def add_attributes(self, batch: pa.RecordBatch, block: Block, reading: Reading) -> None:
        columns = () if block.attributes is None else block.attributes
        for attribute, values, cells in zip(reading.attributes, columns, attribute_cells(batch, reading)):
            seen = self.seen_values.get(attribute.name)
            if not (seen and seen.too_many):
                self._add_seen(attribute.name, SeenValues.of(attribute, values, block.row_weights, cells))

    def _add_seen(self, name: str, seen: SeenValues) -> None:
        self.seen_values.setdefault(name, SeenValues(seen.most)).add(seen)

    def _add_sample(self, packed: Packed, hashes: Array, complete: bool) -> None:
        keys = pa.concat_arrays([self.keys, packed.keys]).unique()
        budget, new = Budget.for_lists(len(keys)), Sample(packed.over(keys), hashes, complete)
        if self.sample is None:
            self.sample = Sample.of(new.block, hashes, budget, complete)
        else:
            own = self.sample.block.moved(np.arange(len(self.keys)), len(keys))
            self.sample = replace(self.sample, block=own).merged(new, budget)
        self.keys = keys

    def give_up_past_limit(self, match_case: bool) -> None:
        """With too many items the pass can only count them, so the sample is dropped."""
        if self.counts["too_many_items"] or self.spellings.exceed(MAX_ITEMS, match_case):
            self.counts["too_many_items"] = 1
            self.keys, self.sample = texts([]), None

    def merge(self, other: Survey, tally_all: bool) -> Survey:
        if tally_all or not self.counts["too_many_items"]:
            self.spellings += other.spellings
        self.counts.update(other.counts)
        self.weight += other.weight
        self.squared_weight += other.squared_weight
        self.squared_person_weight += other.squared_person_weight
        self.fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        self.lightest = min(self.lightest, other.lightest)
        self.shortest = min(self.shortest, other.shortest)
        self.least_stated = min(self.least_stated, other.least_stated)
        self.examples = sorted(self.examples + other.examples, key=lambda example: example[0])[:_EXAMPLES]
        self.first = min(filter(None, (self.first, other.first)), default=None)
        for name, seen in other.seen_values.items():
            self._add_seen(name, seen)
        if other.sample is not None:
            self._add_sample(Packed(other.keys, other.sample.block), other.sample.hashes, other.sample.complete)
        return self


@dataclass(frozen=True, eq=False)
class Packer:
    """The task of the first pass, for one partition."""

    reading: Reading
    wanted: pa.Array | None  # the keys of the items to keep, or None for all
    tally_all: bool  # go on counting items past the limit, to find the most-ranked
    fitting: bool
    seed: int
    keep_blocks: bool

    def __call__(self, batches: Iterator[pa.RecordBatch], on_spark: bool) -> Iterator[Packed | Survey]:
        survey = Survey()
        for batch, partition, start in placed_batches(evened(batches, self.reading), on_spark):
            packed = survey.add_rows(batch, parse(batch, self.reading, self.wanted, self.fitting), partition, start)
            self._check_limit(survey)
            if survey.counts["too_many_items"]:
                if not self.tally_all:
                    break
            elif len(packed.block):
                survey.add_rankings(packed, self.seed)
                if self.fitting:
                    survey.add_attributes(batch, packed.block, self.reading)
                if self.keep_blocks:
                    yield packed
        if survey.counts:
            survey.counts["partitions"] = 1
            yield survey

    def _check_limit(self, survey: Survey) -> None:
        if self.wanted is None:
            survey.give_up_past_limit(self.reading.match_case)

    def merge(self, first: Survey, second: Survey) -> Survey:
        merged = first.merge(second, self.tally_all)
        self._check_limit(merged)
        return merged
