"""A bounded sample chosen by the content of the rankings, so that it is the same for any engine,
partitioning or row order, and whether equal rankings come as many rows or as one weight."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from ..runtime.options import MAX_ITEMS, MAX_TREE_ITEMS
from .block import PERSON_SHIFT, Block, Ragged, joined

SAMPLE_ROWS = 16_384  # the distinct rankings in a sample of few items; every other budget is scaled from it
_MAX_ITEMS_FOR_FULL_SAMPLE = 128  # past this, a sample for work on pairs holds a quarter as many
_ENTRIES_PER_ROW = 32  # the budget for entries is this many times SAMPLE_ROWS
_MIN_EFFECTIVE_SHARE = 0.25  # a representative sample's effective size is at least this share of its people
_MAX_STANDARD_ERRORS = 4  # a representative sample estimates the total weight to within this many


def sample_size(n_items: int) -> int:
    """The number of rankings that a sample for work on pairs holds."""
    return SAMPLE_ROWS if n_items <= _MAX_ITEMS_FOR_FULL_SAMPLE else SAMPLE_ROWS // 4


@dataclass(frozen=True)
class Budget:
    """A sample holds `least` rankings, and goes on up to `most` while it has fewer than `entries` entries."""

    least: int
    most: int
    entries: int = 0

    @classmethod
    def for_pairs(cls, n_items: int) -> Budget:
        return cls(sample_size(n_items), sample_size(n_items))

    @classmethod
    def for_lists(cls, n_items: int) -> Budget:
        """The budget for short lists, which allows more rankings, since a short one says less.

        It never grows with the items, so a partition that has seen only some of them keeps enough.
        """
        least = sample_size(n_items) if n_items <= MAX_TREE_ITEMS else SAMPLE_ROWS // 64
        return cls(least, 2 * SAMPLE_ROWS, _ENTRIES_PER_ROW * SAMPLE_ROWS)

    def rows(self, lengths: Array) -> int:
        """How many of these rankings to keep."""
        return int(np.clip(np.searchsorted(np.cumsum(lengths), self.entries) + 1, self.least, self.most))


class _Multipliers(dict[str, int]):
    """A random 64-bit number for each item, made from its key when first asked for."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._latest: tuple[pa.Array, Array] | None = None  # every pass asks for the same keys again

    def of(self, keys: pa.Array) -> Array:
        latest = self._latest
        if latest is None or not latest[0].equals(keys):
            hashes = np.fromiter(map(self.__getitem__, keys.to_numpy(zero_copy_only=False)), np.uint64, len(keys))
            hashes.flags.writeable = False
            self._latest = latest = keys, hashes
        return latest[1]

    def __missing__(self, key: str) -> int:
        if len(self) > 2 * MAX_ITEMS:
            self.clear()
        digest = hashlib.blake2b(f"{self.seed}:{key}".encode(errors="surrogatepass"), digest_size=8).digest()
        self[key] = number = int.from_bytes(digest, "little")
        return number


_multipliers = lru_cache(maxsize=3)(_Multipliers)  # of the samples, the stages and the folds


def key_hashes(keys: pa.Array, seed: int) -> Array:
    """A 64-bit hash of each item's key."""
    return _multipliers(seed).of(keys)


def content_hashes(block: Block, keys: pa.Array, seed: int) -> Array:
    """A 64-bit hash of each ranking, which ignores the order of the items and the unranked ones."""
    if isinstance(block, Ragged) and block.size < len(keys):  # then most of the catalogue needs no hash
        hashes = np.zeros(len(keys), np.uint64)
        listed = np.unique(block.items)
        hashes[listed] = key_hashes(keys.take(listed), seed)
    else:
        hashes = key_hashes(keys, seed)
    return mixed(block.sum_over_entries(hashes) + np.uint64(_multipliers(seed)[""]))


def sample_hashes(block: Block, keys: pa.Array, seed: int) -> Array:
    """The hashes that a sample is drawn by. People are drawn whole, and their equal rankings are not merged."""
    if block.ranking_keys is None:
        hashes = content_hashes(block, keys, seed)
        if block.attributes is not None:  # only rows alike in these too may merge
            for values in block.attributes:
                hashes = mixed(hashes + np.ascontiguousarray(values).view(np.uint64))
        return hashes
    people = mixed((block.ranking_keys >> PERSON_SHIFT) + np.uint64(_multipliers(seed)[""]))
    number_within_person = block.ranking_keys % (np.uint64(1) << PERSON_SHIFT)
    return (people << PERSON_SHIFT) | number_within_person


def mixed(hashes: Array) -> Array:
    """The hashes with their bits mixed by SplitMix64's finaliser."""
    for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(odd)
    return hashes ^ (hashes >> np.uint64(31))


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rankings in order of their hash, each with its whole weight in the rows seen."""

    block: Block
    hashes: Array
    is_everything: bool = True  # every distinct ranking is here
    is_representative: bool = False  # it is known to stand for the population, weight for weight

    @classmethod
    def of(cls, block: Block, hashes: Array, budget: Budget | None, is_everything: bool = True) -> Sample:
        """Merge equal rankings, and keep those with the lowest hashes. A merged ranking is no one person's."""
        distinct, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        weights = np.bincount(inverse, block.weights, len(distinct))
        size = budget.rows(block.lengths[first]) if budget else len(distinct)
        kept = block.with_ids(None).take(first[:size]).weighted(weights[:size])
        return cls(kept, distinct[:size], is_everything and len(first) <= size)

    def within(self, budget: Budget) -> Sample:
        size = budget.rows(self.block.lengths)
        return self if len(self.hashes) <= size else Sample(self.block.take(slice(size)), self.hashes[:size], False)

    def merged(self, other: Sample, budget: Budget | None) -> Sample:
        hashes = np.concatenate([self.hashes, other.hashes])
        return Sample.of(joined([self.block, other.block]), hashes, budget, self.is_everything and other.is_everything)

    def adding(self, block: Block, hashes: Array, budget: Budget) -> Sample:
        if not self.is_everything:
            low = hashes <= self.hashes[-1]
            block, hashes = block.take(low), hashes[low]
        return self.merged(Sample(block, hashes), budget)

    def checked_against(self, total: float) -> Sample:
        """The same sample, saying whether it is representative of a population of this weight."""
        return replace(self, is_representative=self._represents(total))

    def _represents(self, total: float) -> bool:
        """Whether the sample represents a population of this weight.

        It does not when the weight sits on a few rankings, which a draw among distinct ones may miss.
        """
        if self.is_everything:
            return True
        weights = self.block.by_person(self.block.row_weights)
        estimate = weights.sum() * 2.0**64 / float(self.hashes[-1])
        effective = weights.sum() ** 2 / (weights**2).sum()
        is_even = effective >= len(weights) * _MIN_EFFECTIVE_SHARE
        return is_even and abs(estimate / total - 1) <= _MAX_STANDARD_ERRORS / np.sqrt(effective)

    def _priorities(self) -> Array:
        return self.block.row_weights / ((self.hashes.astype(float) + 1) / 2.0**64)

    def heaviest(self, size: int) -> Sample:
        """The `size` + 1 rankings of highest priority, weight over a uniform draw. Their weights must be whole sums."""
        kept = np.sort(np.argsort(-self._priorities(), kind="stable")[: size + 1])
        return Sample(self.block.take(kept), self.hashes[kept], False)

    def reweighted(self) -> Sample:
        """Finish priority sampling (Duffield, Lund and Thorup): the lowest priority becomes the least weight."""
        priorities = self._priorities()
        kept = priorities > priorities.min()
        least_weight = (np.round(priorities.min() * 1024) / 1024) or priorities.min()  # never rounded to 0
        weights = np.maximum(self.block.row_weights[kept], least_weight)
        return Sample(self.block.take(kept).weighted(weights), self.hashes[kept], False, is_representative=True)
