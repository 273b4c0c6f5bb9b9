"""Whether a group is a taste, or junk that only clusters as one does: copies of one list, or a scatter of random ones.

The measure is a group's *likeness*: how far two of its members agree, from 0 for chance to 1 for identical lists. Real
tastes are tight in one population and loose in another, so a group is judged beside the typical group of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..runtime.arrays import Array

GroupKind = Literal["taste", "copies", "scatter"]

# Checked on MovieLens with bots and random lists added (the benchmark `junk`).
_COPIES_LIKENESS = 0.6  # a group of copies has a higher likeness than this
_COPIES_OVER_TYPICAL = 2.5  # and than so many times the typical group's
# Where the typical group is so tight that none could be several times tighter, copies have less than this share of its
# distance from a likeness of 1.
_COPIES_UNLIKENESS = 0.15
SHORTEST_COPY = 3  # items: many people arrive at the same shorter list on their own
_SCATTER_OF_TYPICAL = 0.13  # a scatter has less than this share of the typical group's likeness
# And its overlap is less than so many times chance. Real people with very short lists share little, but far more.
_SCATTER_LIFT = 2.6


class MemberOverlap(NamedTuple):
    """The mean agreement between two members of a group, and what chance would give."""

    observed: float
    by_chance: float

    @classmethod
    def on_items(cls, members: ItemCounts, own_weight: float, most_entries: float) -> MemberOverlap:
        """The share of one's list that is on the other's. `most_entries` keeps one huge list from diluting it."""
        listings = members.sums[0]
        entries = min(listings.sum(), most_entries)
        pairs = entries * (members.weight - own_weight)
        by_chance = float(entries / members.weight / members.n_items)
        return cls(float((listings * (listings - own_weight)).sum() / pairs) if pairs > 0 else np.nan, by_chance)

    @classmethod
    def on_order(cls, members: Counts, own_weight: float) -> MemberOverlap:
        """The share of the pairs that both order, which they order alike. `own_weight` is the weight of one member."""
        alike = (members.before * (members.before - own_weight).clip(min=0)).sum()
        unlike = (members.before * members.before.T).sum()
        return cls(float(alike / (alike + unlike)) if alike + unlike > 0 else np.nan, 0.5)

    @property
    def likeness(self) -> float:
        return (self.observed - self.by_chance) / max(1 - self.by_chance, 1e-9)


def kinds_of(
    counts: Sequence[Counts], item_counts: Sequence[ItemCounts], by_items: bool, survey: bool, most_entries: Array
) -> list[GroupKind]:
    """The kind of each group. `by_items` is for lists that say most by which items they have, and not by their
    order."""
    own_weights = [members.squared_weight / members.weight if survey else 1.0 for members in item_counts]
    agreements = [
        MemberOverlap.on_items(members, own_weight, most) if by_items else MemberOverlap.on_order(pairs, own_weight)
        for pairs, members, own_weight, most in zip(counts, item_counts, own_weights, most_entries)
    ]
    likenesses = np.array([agreement.likeness for agreement in agreements])
    weights = np.array([members.weight for members in item_counts]) * np.isfinite(likenesses)
    ascending = np.argsort(likenesses)
    typical = likenesses[ascending[np.searchsorted(np.cumsum(weights[ascending]), weights.sum() / 2)]]

    far_above_typical = min(_COPIES_OVER_TYPICAL * typical, 1 - _COPIES_UNLIKENESS * (1 - typical))

    def kind(agreement: MemberOverlap, members: ItemCounts) -> GroupKind:
        is_long = members.sums[0].sum() >= SHORTEST_COPY * members.weight
        if is_long and agreement.likeness > max(_COPIES_LIKENESS, far_above_typical):
            return "copies"
        is_near_chance = agreement.observed < _SCATTER_LIFT * agreement.by_chance
        return "scatter" if is_near_chance and agreement.likeness < _SCATTER_OF_TYPICAL * typical else "taste"

    return list(map(kind, agreements, item_counts)) if typical > 0 else ["taste"] * len(counts)
