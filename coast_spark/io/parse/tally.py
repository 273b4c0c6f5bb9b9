"""The most-ranked items, found exactly among more than any one process should hold.

Each item's weights are brought to one place and summed there. The best of each place then merge into the best of all.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...data.items import first_in_order, item_keys
from ...runtime.arrays import Array, rounded
from .inventory import WEIGHT_BITS, Spellings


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
        """From `keyed` rows, which must be all that their items have."""
        batches = list(rows)
        # The keys of a whole input may pass the 2 GB of a string array.
        keys = [batch.column("key").cast(pa.large_string()) for batch in batches]
        encoded = pa.concat_arrays([pa.array([], pa.large_string()), *keys]).dictionary_encode()
        weights = np.concatenate([np.zeros(0), *(batch.column("weight").to_numpy() for batch in batches)])
        sums = rounded(np.bincount(encoded.indices.to_numpy(), weights), WEIGHT_BITS)
        best = cls(encoded.dictionary, sums, len(sums))._best(count)
        return replace(best, keys=best.keys.cast(pa.string()))

    def merged(self, other: MostRanked, count: int) -> MostRanked:
        """With the best of other items."""
        keys, weights = pa.concat_arrays([self.keys, other.keys]), np.append(self.weights, other.weights)
        return MostRanked(keys, weights, self.among + other.among)._best(count)

    def _best(self, count: int) -> MostRanked:
        if len(self.keys) <= count:
            return self
        least = np.sort(self.weights)[-count]
        above, tied = np.flatnonzero(self.weights > least), np.flatnonzero(self.weights == least)
        kept = np.append(above, tied[first_in_order(self.keys.take(tied), count - len(above))])
        return MostRanked(self.keys.take(kept), self.weights[kept], self.among)
