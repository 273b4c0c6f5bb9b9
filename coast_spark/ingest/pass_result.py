"""What a first pass found, for checks of the spec that it was made with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..data.items import item_keys, positions_in, texts
from ..runtime.arrays import Array
from ..runtime.options import ReadOptions
from .inventory import Inventory
from .spec import InputSpec


@dataclass(frozen=True)
class PassResult:
    """What a pass over the table with this name found, and how it was asked to read."""

    name: str
    options: ReadOptions
    spec: InputSpec
    inventory: Inventory

    @property
    def names(self) -> pa.Array:
        """The names of all the items; past the limit, of those that were kept and some of the others."""
        return pa.concat_arrays([self.inventory.spellings.names, self.inventory.others.names])

    @property
    def is_strings(self) -> bool:
        """Whether each ranking is one string, which was split into names that nobody had declared."""
        return self.spec.lists_items and self.spec.container == "text" and not self.spec.declared

    def occurrences(self, names: list[str]) -> tuple[Array, Array]:
        """Each place that these items have in the sample's rankings, from 0, and the length of that ranking."""
        if self.inventory.sample is None:
            return np.zeros(0), np.zeros(0)
        lists = self.inventory.sample.block.ragged()
        items = positions_in(item_keys(texts(names), self.spec.match_case), self.inventory.sample_keys)
        is_theirs = np.isin(lists.items, items)
        return lists.places[is_theirs], lists.lengths[lists.rows[is_theirs]]


Recheck = Callable[[PassResult], InputSpec]
"""Gives a better spec for the rows, or the same one."""
