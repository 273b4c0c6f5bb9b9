"""Each segment item by item: the whole table, and the few items that describe it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.fitted import Fitted
from ..model.segment import Segment, segments_of
from ..rankings.items import Name
from ..runtime.arrays import Array
from ..runtime.errors import CoastError

_CLEAR = 3.0  # standard errors, for a difference to be worth a mention
_LEAST_LIFT = 1.25


def weight_outside(all_ranked: Array, own: Array) -> Array:
    """The weight outside a segment that ranks each item, less what rounding leaves of none."""
    rest = all_ranked - own
    return np.where(rest > 1e-8 * all_ranked, rest, 0.0)


def _everyone_ranked(fitted: Fitted) -> Array:
    if (listings := fitted.listings_of(())) is None:
        raise CoastError("This model was saved in format version 1, which has no sums for each item. Fit it again.")
    return listings.ranked


def item_stats(fitted: Fitted, of: str) -> dict[str, Any]:
    """Columns with a row for each segment and item, each segment's most-ranked items first."""
    all_ranked, parts = _everyone_ranked(fitted), []
    names = np.array(fitted.catalogue.names, np.int64 if isinstance(fitted.catalogue.names[0], int) else object)
    labels = np.array([fitted.label(name) for name in fitted.catalogue.names], object) if fitted.labels else None
    for segment in segments_of(fitted, of):
        assert segment.listings
        (ranked, firsts, places), weight = segment.listings.for_every_item(), segment.counts.weight
        others = fitted.tree.root.weight - weight if segment.share < 1 - 1e-12 else np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_places, lifts = places / ranked, (ranked / weight) / (weight_outside(all_ranked, ranked) / others)
        columns = {
            **({} if segment.id is None else {of: np.full(len(names), segment.id)}),
            "item": names,
            **({} if labels is None else {"label": labels}),
            "share_ranked": np.minimum(ranked / weight, 1),
            "share_first": np.minimum(firsts / weight, 1),
            "mean_place": mean_places,
            "lift": lifts,
            "worth": np.full(len(names), np.nan) if segment.worths is None else segment.worths,
        }
        order = np.lexsort((mean_places, -np.round(ranked / weight, 9)))
        parts.append({name: values[order] for name, values in columns.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class Mark:
    """An item that sets a segment apart."""

    item: Name
    share: float | None = None  # of the segment that lists it, where being listed is what stands out
    other_share: float | None = None


class Describer:
    """Picks each segment's favourites, and what is distinctive of it."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        listings = fitted.listings_of(())
        self.all_ranked = listings.ranked if listings else None

    def favourites(self, segment: Segment, most: int) -> list[Name]:
        """The head of its median, without items that nobody in it ranked."""
        return self.supported_order(segment)[:most]

    def supported_order(self, segment: Segment) -> list[Name]:
        names = segment.median_names(self.fitted)
        if segment.order is None:
            return names
        if segment.listings:
            ranked = segment.listings.ranked[segment.covered[segment.order]]
        elif self.fitted.reading.unranked == "unknown":
            ranked = segment.counts.decided.sum(axis=1)[segment.order]
        else:  # the counts cannot tell an item that is always last from one that is never ranked
            return names
        return [name for name, weight in zip(names, ranked.tolist()) if weight > 0]

    def distinctive(self, segment: Segment, most: int) -> list[Mark]:
        fitted = self.fitted
        if segment.is_everyone:
            return []
        if fitted.open_ended and fitted.reading.unranked == "last":
            return self._listed_more(segment, most)
        if segment.worths is not None:
            return self._worth_more(segment, most)
        return self._placed_higher(segment, most)

    def _listed_more(self, segment: Segment, most: int) -> list[Mark]:
        """By share times log-lift, which wants an item both common here and rare elsewhere."""
        assert segment.listings and self.all_ranked is not None
        unit, ranked = self.fitted.unit, segment.listings.ranked
        size, other_size = segment.counts.weight / unit, (self.fitted.tree.root.weight - segment.counts.weight) / unit
        shares, others = ranked / unit / size, weight_outside(self.all_ranked, ranked) / unit / other_size
        pooled = (self.all_ranked / self.fitted.tree.root.weight).clip(0, 1)
        clear = shares - others > _CLEAR * np.sqrt(pooled * (1 - pooled) * (1 / size + 1 / other_size))
        lifts = (shares + 1e-300) / ((others * other_size + 1) / (other_size + 1))
        merits = np.where(clear & (lifts > _LEAST_LIFT) & (ranked > unit), shares * np.log(lifts), 0)
        names = self.fitted.catalogue.names
        return [Mark(names[item], float(shares[item]), float(others[item])) for item in best_positive(merits, most)]

    def _worth_more(self, segment: Segment, most: int) -> list[Mark]:
        """By log-worth against the other groups', in standard errors."""
        groups = self.fitted.groups
        assert groups and groups.tastes and segment.listings and self.all_ranked is not None
        own = np.array(groups.ids) == segment.id
        logs, ranked = np.log(groups.tastes.worths), segment.listings.ranked
        gaps = logs[:, own][:, 0] - logs[:, ~own] @ groups.shares[~own] / groups.shares[~own].sum()
        evidence = (
            ranked * weight_outside(self.all_ranked, ranked) / np.maximum(self.all_ranked, 1e-300) / self.fitted.unit
        )
        gaps -= gaps @ evidence / max(evidence.sum(), 1e-300)  # with `unknown`, worths have no common scale
        merits = gaps * np.sqrt(evidence)
        clear_merits = np.where(merits > 2, merits, 0)
        return [Mark(self.fitted.catalogue.names[item]) for item in best_positive(clear_merits, most)]

    def _placed_higher(self, segment: Segment, most: int) -> list[Mark]:
        rest = self.fitted.tree.root - segment.counts
        rises = rest.mean_ranks - segment.counts.mean_ranks
        return [Mark(self.fitted.items.names[item]) for item in best_positive(rises, most)]


def best_positive(merits: Array, most: int) -> list[int]:
    merits = np.round(merits, 9)
    positive = np.flatnonzero(merits > 0)
    return positive[np.argsort(-merits[positive], kind="stable")[:most]].tolist()
