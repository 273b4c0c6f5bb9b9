"""A block over the items of its own batch: the full list of items is known only after the first pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from .block import Block, Ragged
from .items import positions_in


@dataclass(frozen=True, eq=False)
class Packed:
    keys: pa.Array  # of each item of the block
    block: Block

    def over(self, keys: pa.Array) -> Block:
        """The rankings over other items: one that they lack is unranked, and one that is not there is left out."""
        return self.block.moved(positions_in(self.keys, keys), len(keys))

    def __reduce__(self) -> tuple[Any, ...]:
        block = self.block
        if isinstance(block, Ragged) and block.n_items <= 2**16:  # `over` widens the items again
            block = replace(block, items=block.items.astype(np.uint16))
        return Packed, (self.keys, block)
