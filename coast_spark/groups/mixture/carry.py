"""The sums that an earlier mixture was made from, for an update to start from and to carry over.

A model keeps worths and not sums. But worth = (wins + a) / (exposure + rarity), so its members' counts give the wins,
and the worths then give the exposures. These sums hold what the model had carried over in its turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...count.item_counts import ItemCounts
from ...runtime.arrays import Array
from .damping import NO_DAMPING, Damping
from .e_step import Estimate
from .plackett_luce import PlackettLuceMixture, Taste
from .sums import OUTWEIGHED, Prior, TasteSums, exposures_for

# A new item's least rarity, in multiples of the largest exposure.
# An item this rare has one worth for every taste, so it moves nobody.
_NEW_RARITY = 50


@dataclass(frozen=True, eq=False)
class EarlierTastes:
    """An earlier model's mixture, with what an update needs to rebuild its sums."""

    mixture: PlackettLuceMixture
    ids: Sequence[int]
    members: Sequence[ItemCounts]
    unit: float  # the weight of one ranking among them
    positions: Array  # of each of its items among today's, or -1
    damping: Damping = NO_DAMPING
    firm_share: float | None = None  # of its people, who were placed firmly

    @property
    def _has_every_worth(self) -> bool:
        """Whether the mixture stores every worth and has no prior, as in format version 2."""
        return bool((self.mixture.rarities == 1).all())

    def estimate(self, n_items: int, weight: float) -> Estimate:
        """An estimate whose mixture is the earlier one, over today's items and for today's weight of people."""
        rarities = self.mixture.rarities.astype(float)
        if self._has_every_worth:
            rarities = 1 / (self.mixture.of_items(np.arange(len(rarities))) @ self.mixture.shares)
        strength = self.mixture.strength
        sums = [
            self._sums(taste, members, share * weight, strength, rarities, n_items)
            for taste, members, share in zip(self.mixture.tastes, self.members, self.mixture.shares)
        ]
        of_new_items = max(float(np.median(rarities)), _NEW_RARITY * max(each.exposure for each in sums))
        todays = np.full(n_items, of_new_items)
        stays = self.positions >= 0
        todays[self.positions[stays]] = rarities[stays]
        return Estimate.of(sums, Prior(strength, np.ones(n_items, np.float32), (todays / strength).astype(np.float32)))

    def _sums(
        self, taste: Taste, members: ItemCounts, weight: float, strength: float, rarities: Array, n_items: int
    ) -> TasteSums:
        """The sums that would give a taste its worths, over today's items."""
        rarities = rarities[taste.items]
        worths = taste.worths.astype(float) * strength / taste.scale
        # In a catalogue every item has about the exposure of an unlisted one, which tells the wins carried over too.
        implied = worths * taste.exposure + np.minimum(worths * rarities - strength, OUTWEIGHED * strength)
        implied /= 1 - np.minimum(worths, 0.99)  # or the exposure would be below the wins
        wins = np.maximum(members.at(taste.items)[0] / self.unit, implied)
        extra_exposures = exposures_for(worths, wins, strength, rarities) - taste.exposure
        items = self.positions[taste.items]
        stays = items >= 0
        sums = np.zeros((n_items + 1, 2))
        sums[items[stays]] = np.column_stack([wins, extra_exposures])[stays]
        sums[-1, 1] = taste.exposure
        return TasteSums.of_dense(sums, weight).quantised()
