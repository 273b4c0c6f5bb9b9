"""How each segment leans on each item, against everyone else: what its name, its chart and the overview show.

The measure suits the data. Among a few items it is the share of its pairs that an item wins. In a catalogue it is the
share of lists that have the item; or, where leaving it out says nothing, its worth. A lean within chance is 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..count.pairs import Counts
from ..model.segment import Segment
from ..runtime.arrays import Array
from .item_stats import Describer, best_positive, weight_outside

_CLEAR = 2.5  # standard errors
_WIN_SPREAD = 0.3  # of the share of its pairs that an item wins in one ranking, if its place is uniform


@dataclass(frozen=True, eq=False)
class Leanings:
    """Each array has a value for each of `items`."""

    items: Array  # positions in the catalogue, ascending
    own: Array  # the measure, as a share
    others: Array
    leans: Array  # positive where the segment is keener; comparable among the segments of one model
    merits: Array  # signed as the leans: how well the item would describe the segment

    def strongest(self, sign: int, most: int) -> list[int]:
        """Indexes into `items`: the most telling of those it favours (1), or shuns (-1)."""
        return best_positive(sign * self.merits, most)

    def index(self, position: int) -> int | None:
        slot = int(np.searchsorted(self.items, position))
        return slot if slot < len(self.items) and self.items[slot] == position else None


def measure_for(describer: Describer, segment: Segment) -> str:
    """'listed', 'worth' or 'wins'."""
    fitted = describer.fitted
    if fitted.open_ended and fitted.reading.unranked == "last":
        return "listed"
    return "worth" if fitted.wide and segment.worths is not None else "wins"


def _win_shares(counts: Counts, unknown: bool) -> tuple[Array, Array]:
    """For each item; and about how much weight ranks it."""
    if not unknown:
        return (counts.n_items - counts.mean_ranks) / (counts.n_items - 1), np.full(counts.n_items, counts.weight)
    stated = counts.decided.sum(axis=1)
    rivals = (np.sqrt(1 + 8 * counts.stated_pairs) - 1) / 2  # in a ranking that states so many pairs
    return np.where(stated > 0, counts.before.sum(axis=1) / np.maximum(stated, 1e-300), 0.5), stated / max(rivals, 1)


def _noise(spread: Array | float, own: Array | float, others: Array | float, unit: float) -> Array:
    return _CLEAR * spread * np.sqrt(unit / np.maximum(own, 1e-300) + unit / np.maximum(others, 1e-300))


def _by_wins(describer: Describer, segment: Segment) -> Leanings:
    fitted, unknown = describer.fitted, describer.fitted.reading.unranked == "unknown"
    own, seen = _win_shares(segment.counts, unknown)
    if segment.is_everyone:
        return Leanings(segment.covered, own, own, np.zeros(len(own)), np.zeros(len(own)))
    others, seen_by_others = _win_shares(fitted.tree.root - segment.counts, unknown)
    noise = _noise(_WIN_SPREAD, seen, seen_by_others, fitted.ranking_unit)
    leans = np.where(np.abs(own - others) > noise, own - others, 0)
    return Leanings(segment.covered, own, others, leans, leans * np.sqrt(seen / segment.counts.weight))


def _by_listing(describer: Describer, segment: Segment) -> Leanings:
    assert segment.listings and describer.all_ranked is not None
    fitted, ranked, weight = describer.fitted, segment.listings.ranked, segment.counts.weight
    every, own, total = np.arange(len(ranked)), np.minimum(ranked / weight, 1), fitted.tree.root.weight
    if segment.is_everyone:
        return Leanings(every, own, own, np.zeros(len(own)), np.zeros(len(own)))
    others = np.minimum(weight_outside(describer.all_ranked, ranked) / (total - weight), 1)
    pooled = (describer.all_ranked / total).clip(1e-12, 1)
    is_clear = np.abs(own - others) > _noise(np.sqrt(pooled * (1 - pooled)), weight, total - weight, fitted.unit)
    is_clear &= np.maximum(ranked, others * (total - weight)) > 2 * fitted.ranking_unit
    leans = np.where(is_clear, np.log((own + pooled / 4) / (others + pooled / 4)), 0)
    return Leanings(every, own, others, leans, leans * np.maximum(own, others))


def _by_worth(describer: Describer, segment: Segment) -> Leanings:
    """The measure is the chance of being put above a typical ranked item."""
    fitted, all_ranked = describer.fitted, describer.all_ranked
    assert fitted.tastes and segment.listings and segment.worths is not None and all_ranked is not None
    logs, ranked = np.log(fitted.tastes.worths), segment.listings.ranked
    logs -= all_ranked @ logs / all_ranked.sum()
    own = np.log(segment.worths) - all_ranked @ np.log(segment.worths) / all_ranked.sum()
    if segment.is_everyone:
        others = own
    else:
        assert fitted.groups
        rest = fitted.groups.shares * (np.array(fitted.groups.ids) != segment.id)
        others = logs @ rest / rest.sum()
    evidence = np.sqrt(ranked * weight_outside(all_ranked, ranked) / np.maximum(all_ranked, 1e-300) / fitted.unit)
    leans = np.where(np.abs(own - others) * evidence > 2, own - others, 0)
    return Leanings(np.arange(len(own)), 1 / (1 + np.exp(-own)), 1 / (1 + np.exp(-others)), leans, leans * evidence)


def leanings_of(describer: Describer, segment: Segment) -> Leanings:
    by_measure = {"wins": _by_wins, "listed": _by_listing, "worth": _by_worth}
    return by_measure[measure_for(describer, segment)](describer, segment)
