"""Which items one population has and another lacks, where either may have kept only its most-ranked.

Near that cut, chance decides which items are kept. So an item is absent only if it is too popular to have been cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.items import Items, positions_in
from ..runtime.arrays import Array
from ..runtime.errors import counted
from ..runtime.messages import notice
from .population import Population

_STANDARD_ERRORS = 3  # of the items that were just at the cut, about one in a thousand comes out this far above it


@dataclass(frozen=True, eq=False)
class Popularity:
    items: Items
    ranked: Array  # the weight that ranks each item
    weight: float
    unit: float  # the weight of one observation
    is_cut: bool

    @classmethod
    def of(cls, population: Population) -> Popularity:
        is_cut = bool(population.account.items_cut)
        return cls(population.items, population.ranked, population.weight, population.unit, is_cut)

    def absent_from(self, other: Popularity) -> Array:
        """Which of these items the other side's rankings do not have, or have far less often."""
        is_absent = positions_in(self.items.keys, other.items.keys) < 0
        if not other.is_cut:
            return is_absent
        # The conditional test of two Poisson rates, against the most that a cut item can have had.
        counts, at_cut = self.ranked / self.unit, other.ranked.min() / other.unit
        exposure = (self.weight / self.unit) / (other.weight / other.unit)
        return is_absent & (counts - exposure * at_cut > _STANDARD_ERRORS * np.sqrt(exposure * (counts + at_cut)))


def comparable_items(sides: list[Population]) -> list[Items]:
    """Each side's items, less those that it has kept and the other may have cut, which would pass for a difference."""
    alike, n_doubtful = [], 0
    for side, other in zip(sides, reversed(sides)):
        is_shared = positions_in(side.items.keys, other.items.keys) >= 0
        kept = np.flatnonzero(is_shared | Popularity.of(side).absent_from(Popularity.of(other)))
        alike.append(side.items.only(kept))
        n_doubtful += len(side.items) - len(kept)
    if n_doubtful:
        notice(f"Left out {counted(n_doubtful, 'rare item')} that only one side kept among its most-ranked.")
    return alike
