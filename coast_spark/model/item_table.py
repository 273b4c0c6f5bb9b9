"""What a model knows of its items besides their ids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array, offsets_of, runs


@dataclass(frozen=True, eq=False)
class ItemAttribute:
    name: str
    values: tuple[str, ...]
    lengths: Array  # how many values each item of the catalogue has
    codes: Array  # their positions in `values`, end to end

    @cached_property
    def _offsets(self) -> Array:
        return offsets_of(self.lengths)

    def codes_of(self, items: Array) -> Array:
        return self.codes[runs(self._offsets[items], self.lengths[items])]

    def totals(self, items: Array, amounts: Array) -> Array:
        """[amount, value], from [amount, item]. An item counts in full for each of its values."""
        codes, lengths = self.codes_of(items), self.lengths[items]
        return np.stack([np.bincount(codes, np.repeat(row, lengths), len(self.values)) for row in amounts])

    def label(self, code: int) -> str:
        """With the attribute's name, where a value such as 1995 or 'yes' says nothing alone."""
        value = self.values[code]
        speaks = any(map(str.isalpha, value)) and value.lower() not in ("yes", "no", "y", "n", "true", "false")
        return value if speaks else f"{self.name}: {value}"
