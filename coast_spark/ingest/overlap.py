"""Which items one population has and another lacks, where either may have kept only its most-ranked.

Near that cut, chance decides which items are kept. So an item is absent only if it is too popular to have been cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.items import Items, positions_in
from ..engine.population import Population
from ..runtime.arrays import Array
from ..runtime.errors import counted
from ..runtime.messages import notice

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

    def surely_comparable(self, other: Popularity) -> Items:
        """These items, less those that the other side may have cut, which would pass for a difference."""
        is_shared = positions_in(self.items.keys, other.items.keys) >= 0
        return self.items.only(np.flatnonzero(is_shared | self.absent_from(other)))


def comparable_items(sides: list[Population]) -> list[Items]:
    """Each side's items, less those that it has kept and the other may have cut."""
    a, b = map(Popularity.of, sides)
    alike = [a.surely_comparable(b), b.surely_comparable(a)]
    if n_doubtful := sum(len(side.items) - len(items) for side, items in zip(sides, alike)):
        notice(f"Left out {counted(n_doubtful, 'rare item')} that only one side kept among its most-ranked.")
    return alike


def extended(items: Items, *others: Items) -> Items:
    """The items under their own names, followed by those that only the others have."""
    for other in others:
        if new := other.named(np.flatnonzero(positions_in(other.keys, items.keys) < 0).tolist()):
            items = Items((*items.names, *new), items.match_case)
    return items
