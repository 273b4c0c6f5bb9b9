"""What every segment is compared with: everyone's sums, taken once.

A model may have a thousand groups over a large catalogue, so nothing here or in its callers is an array of all the
items by all the groups, and a segment costs only the items that it ranks and the popular ones that it does not.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..count.item_counts import ItemCounts
from ..data.items import most_ranked
from ..model.fitted import Fitted
from ..model.item_table import ItemAttribute
from ..model.segment import Segment
from ..runtime.arrays import Array, rounded
from ..runtime.errors import CoastError
from .title_words import title_words

# Items times tastes. Past it, worths are compared on the most-ranked items, whose estimates are the surest.
_MAX_WORTH_ENTRIES = 2**22


def weight_outside(all_ranked: Array, ranked: Array) -> Array:
    """The weight outside a segment that ranks each item. What is only rounding error becomes 0."""
    rest = all_ranked - ranked
    return np.where(rest > 1e-8 * all_ranked, rest, 0.0)


class LogWorths(NamedTuple):
    """The tastes' log-worths, each centred on a typical ranked item, since with `unknown` they share no scale."""

    items: Array  # ascending
    by_taste: Array  # [taste, item]
    shares: Array  # of the tastes' groups
    mean: Array  # over the tastes, weighted by `shares`

    def inside(self, segment: Segment) -> Array:
        """The mean log-worths of the segment's tastes."""
        parts = list(segment.parts)
        return self.shares[parts] @ self.by_taste[parts] / self.shares[parts].sum()

    def outside(self, segment: Segment) -> Array:
        """The mean log-worths of all the other tastes."""
        share = self.shares[list(segment.parts)].sum()
        return (self.mean - share * self.inside(segment)) / (1 - share)


@dataclass(frozen=True, eq=False)
class Baseline:
    """Everyone's sums by item, each computed when it is first needed."""

    fitted: Fitted
    _by_value: dict[ItemAttribute, Array] = field(default_factory=dict)

    @cached_property
    def item_counts(self) -> ItemCounts:
        if (item_counts := self.fitted.item_counts_of(())) is None:
            raise CoastError("This model was saved in format version 1, which has no sums for each item. Fit it again.")
        return item_counts

    @cached_property
    def ranked(self) -> Array:
        """The weight that ranks each item of the catalogue."""
        return self.item_counts.ranked

    @cached_property
    def entries(self) -> float:
        """The total weight of the entries of all the lists."""
        return float(self.ranked.sum())

    def ranked_by_value(self, attribute: ItemAttribute) -> Array:
        """The weight of the entries that have each value."""
        if attribute not in self._by_value:
            self._by_value[attribute] = attribute.totals(self.item_counts.items, self.item_counts.sums[:1])[0]
        return self._by_value[attribute]

    @cached_property
    def title_words(self) -> ItemAttribute:
        return title_words(list(map(self.fitted.label, self.fitted.catalogue.names)))

    @cached_property
    def _by_popularity(self) -> tuple[Array, Array]:
        """The items from the least ranked to the most, and the weight that ranks each."""
        order = np.argsort(self.ranked).astype(np.int32)
        return order, self.ranked[order]

    def ranked_by_at_least(self, weight: float) -> Array:
        """The positions of the items that at least this weight ranks."""
        order, weights = self._by_popularity
        return order[np.searchsorted(weights, weight) :]

    @cached_property
    def log_worths(self) -> LogWorths:
        """The log-worths of the most-ranked items. The model must have groups by the mixture."""
        groups = self.fitted.groups
        assert groups and groups.tastes
        items = most_ranked(rounded(self.ranked, 32), _MAX_WORTH_ENTRIES // len(groups.tastes))
        by_taste = np.ascontiguousarray(np.log(groups.tastes.of_items(items)).T)
        by_taste -= (by_taste @ self.ranked[items] / self.ranked[items].sum())[:, None]
        return LogWorths(items, by_taste, groups.shares, groups.shares @ by_taste)
