"""A bounded sample chosen by the content of the rankings, so that it is the same for any engine,
partitioning or row order, and whether equal rankings come as many rows or as one weight."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..runtime.arrays import Array
from .block import Block, joined

SAMPLE_ROWS = 16_384


def sample_size(n_items: int) -> int:
    """Never grows with the items, so a partition that has seen only some of them keeps enough."""
    return SAMPLE_ROWS if n_items <= 128 else SAMPLE_ROWS // 4


@lru_cache(maxsize=65_536)
def _multiplier(key: str, seed: int) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}:{key}".encode(errors="surrogatepass"), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def content_hashes(block: Block, keys: Sequence[str], seed: int) -> Array:
    """64 bits for each ranking, which ignore the order of the items and the unranked ones."""
    hashes = np.full(len(block), _multiplier("", seed))
    from_one = block.places + block.places.dtype.type(1)  # the mark of an unranked item wraps to 0
    for key, places in zip(keys, from_one):
        hashes += np.multiply(places, _multiplier(key, seed), dtype=np.uint64)
    for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's finaliser
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(odd)
    return hashes ^ (hashes >> np.uint64(31))


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rankings in order of their hash, each with its whole weight in the rows seen."""

    block: Block
    hashes: Array
    complete: bool = True  # every distinct ranking is here

    @classmethod
    def of(cls, block: Block, hashes: Array, size: int | None, complete: bool = True) -> Sample:
        """Merge equal rankings, and keep the `size` with the lowest hashes."""
        distinct, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        weights = np.bincount(inverse, block.weights, len(distinct))
        complete = complete and (size is None or len(distinct) <= size)
        return cls(block.take(first[:size]).weighted(weights[:size]), distinct[:size], complete)

    def merged(self, other: Sample, size: int | None) -> Sample:
        hashes = np.concatenate([self.hashes, other.hashes])
        return Sample.of(joined([self.block, other.block]), hashes, size, self.complete and other.complete)

    def adding(self, block: Block, hashes: Array, size: int) -> Sample:
        if not self.complete:
            low = hashes <= self.hashes[-1]
            block, hashes = block.take(low), hashes[low]
        return self.merged(Sample(block, hashes), size)

    def represents(self, total: float) -> bool:
        """False when the weight sits on a few rankings, which a draw among distinct ones may miss."""
        if self.complete:
            return True
        weights = self.block.row_weights
        estimate = weights.sum() * 2.0**64 / float(self.hashes[-1])
        effective = weights.sum() ** 2 / (weights**2).sum()
        return effective >= len(weights) / 4 and abs(estimate / total - 1) <= 4 / np.sqrt(effective)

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
        weights = np.maximum(self.block.row_weights[kept], np.round(priorities.min() * 1024) / 1024 or priorities.min())
        return Sample(self.block.take(kept).weighted(weights), self.hashes[kept], False)
