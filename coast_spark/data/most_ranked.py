"""The most-ranked items, found exactly among more than any one process should hold.

Each item's weights are brought to one place and summed there. The best of each place then merge into the best of all.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array, rounded
from .items import first_in_order, item_keys, texts

WEIGHT_BITS = 40
"""The significant bits that an item's weight is rounded to.

Fractions add up a little differently on each engine, which must not decide a tie.
"""


@dataclass(frozen=True, eq=False)
class Spellings:
    """Tidy names, each with the weight of the entries that use it."""

    names: pa.Array = field(default_factory=lambda: texts([]))
    weights: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Spellings) -> Spellings:
        both = self.followed_by(other)
        encoded = both.names.dictionary_encode()
        return Spellings(encoded.dictionary, np.bincount(encoded.indices.to_numpy(), both.weights))

    def followed_by(self, other: Spellings) -> Spellings:
        """Both sets of spellings concatenated. Unlike with `+`, equal names are not merged."""
        return Spellings(pa.concat_arrays([self.names, other.names]), np.append(self.weights, other.weights))

    def where(self, is_kept: Array) -> Spellings:
        return Spellings(self.names.filter(pa.array(is_kept)), self.weights[is_kept])

    def first_with(self, other: Spellings, count: int) -> Spellings:
        """The `count` names of both that sort first by their bytes. No order of merging changes them."""
        if len(self) == count:  # only an earlier name can get in
            other = other.where(pc.less_equal(other.names, pc.max(self.names)).to_numpy(zero_copy_only=False))
        both = self + other
        first = first_in_order(both.names, count)
        return Spellings(both.names.take(first), both.weights[first])

    def exceed(self, limit: int, match_case: bool) -> bool:
        """Whether the spellings name more than `limit` different items."""
        return len(self.names) > limit and len(item_keys(self.names, match_case).unique()) > limit


def keyed(spellings: Spellings, match_case: bool) -> pa.RecordBatch:
    """A row for each spelling, with its item's key and its weight."""
    return pa.RecordBatch.from_pydict({"key": item_keys(spellings.names, match_case), "weight": spellings.weights})


@dataclass(frozen=True, eq=False)
class MostRanked:
    """The items that most weight ranks, in no order. Of equal ones, the key that is first by its bytes is kept."""

    keys: pa.Array
    weights: Array
    among: int  # how many items there were

    @classmethod
    def of(cls, rows: Iterable[pa.RecordBatch], count: int) -> MostRanked:
        """The `count` most-ranked items in rows from `keyed`, which must be all the rows of their items."""
        batches = list(rows)
        # The keys of a whole input may pass the 2 GB of a string array.
        keys = [batch.column("key").cast(pa.large_string()) for batch in batches]
        encoded = pa.concat_arrays([pa.array([], pa.large_string()), *keys]).dictionary_encode()
        weights = np.concatenate([np.zeros(0), *(batch.column("weight").to_numpy() for batch in batches)])
        sums = rounded(np.bincount(encoded.indices.to_numpy(), weights), WEIGHT_BITS)
        best = cls(encoded.dictionary, sums, len(sums))._best(count)
        return replace(best, keys=best.keys.cast(pa.string()))

    def merged(self, other: MostRanked, count: int) -> MostRanked:
        """The `count` most-ranked items of both, which must have no item in common."""
        keys = pa.concat_arrays([self.keys, other.keys])
        weights = np.append(self.weights, other.weights)
        return MostRanked(keys, weights, self.among + other.among)._best(count)

    def _best(self, count: int) -> MostRanked:
        if len(self.keys) <= count:
            return self
        least = np.sort(self.weights)[-count]
        above = np.flatnonzero(self.weights > least)
        tied = np.flatnonzero(self.weights == least)
        kept = np.append(above, tied[first_in_order(self.keys.take(tied), count - len(above))])
        return MostRanked(self.keys.take(kept), self.weights[kept], self.among)
