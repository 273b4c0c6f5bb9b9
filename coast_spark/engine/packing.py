"""What an engine needs to know of the first pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.block import Block
from ..data.most_ranked import Spellings
from ..runtime.arrays import Array, Summable, dot


@dataclass(frozen=True, eq=False)
class TallySize(Summable):
    """Of the spellings that partitions hold, before they are merged."""

    names: int = 0
    nbytes: int = 0

    @classmethod
    def of(cls, spellings: Spellings) -> TallySize:
        return cls(len(spellings), spellings.names.nbytes + spellings.weights.nbytes)


@dataclass(frozen=True, eq=False)
class Totals(Summable):
    """Over the rankings that count: those that are valid and have a weight."""

    rankings: int = 0
    people: int = 0
    places: int = 0  # that their blocks store
    fractional: int = 0  # rankings whose weight is not whole
    weight: float = 0.0
    squared_weight: float = 0.0
    squared_person_weight: float = 0.0
    hash_sum: int = 0  # each ranking's hash times its weight

    @classmethod
    def of(cls, block: Block, hashes: Array) -> Totals:
        """`hashes` are of the rankings' content, under a fixed seed."""
        weights = block.row_weights
        is_whole = weights == np.floor(weights)
        # A whole weight counts as that many equal rows. Any other counts by its bits.
        times = np.where(is_whole, weights.astype(np.uint64), np.ascontiguousarray(weights).view(np.uint64))
        return cls(
            rankings=len(block),
            people=block.n_people,
            places=block.size,
            fractional=int(np.count_nonzero(~is_whole)),
            weight=block.total,
            squared_weight=dot(weights, weights),
            squared_person_weight=block.squared_weight,
            hash_sum=int((hashes * times).sum()),
        )

    @property
    def fingerprint(self) -> str:
        """The same for the same rankings and weights, in any order."""
        return f"{self.hash_sum % 2**64:016x}"
