"""A block over the items of its own batch: the full list of items is known only after the first pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from .block import Block, Ragged
from .items import positions_in


@dataclass(frozen=True, eq=False)
class Packed:
    """A block with the keys of its own items. It pickles compactly, since Spark caches it so."""

    keys: pa.Array  # one for each item of the block
    block: Block
    hash_sum: int = 0  # as in `Totals`, to tell whether a later pass sees the same rankings

    def over(self, keys: pa.Array) -> Block:
        """The rankings over other items: one that they lack is unranked, and one that is not there is left out."""
        return self.block.moved(positions_in(self.keys, keys), len(keys))

    def __reduce__(self) -> tuple[Any, ...]:
        block = self.block
        if isinstance(block, Ragged) and block.n_items <= 2**16:  # `over` widens the items again
            block = replace(block, items=block.items.astype(np.uint16))
        if block.attributes is None:
            return Packed, (self.keys, block, self.hash_sum)
        coded = list(map(_coded, block.attributes))
        return _with_attributes, (self.keys, block.with_attributes(None), self.hash_sum, coded)


def _coded(values: Array) -> tuple[Array, Array | None]:
    """The distinct values and a small code for each row, if that is shorter; or else the values and None."""
    encoded = pa.array(values).dictionary_encode()
    if len(encoded.dictionary) * 2 > len(values):
        return values, None
    return encoded.dictionary.to_numpy(), encoded.indices.to_numpy().astype(np.min_scalar_type(len(encoded.dictionary)))


def _with_attributes(keys: pa.Array, block: Block, hash_sum: int, coded: list[tuple[Array, Array | None]]) -> Packed:
    attributes = np.stack([values if codes is None else values.take(codes) for values, codes in coded])
    return Packed(keys, block.with_attributes(attributes), hash_sum)
