"""A segment against everyone else, item by item, or by the values of an attribute of the items.

`item_effects` and `value_effects` are signed effects, which names and charts are made from. `distinctive_items` is the
short list that the summary publishes, and has thresholds of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..data.items import Name
from ..model.fitted import Fitted
from ..model.item_table import ItemAttribute
from ..model.segment import Segment
from ..runtime.arrays import Array
from .baseline import Baseline, weight_outside

# The standard errors that a difference must exceed. All three are heuristics, with no correction for the number of
# items: lower, and noise is named and coloured; higher, and a small segment has nothing to show.
_EFFECT_Z = 2.5  # for an effect on a share
_DISTINCTIVE_Z = 3.0  # for an item to be called distinctive by its share of lists
_WORTH_Z = 2.0  # for a difference of log-worths

# A heuristic, since in a large segment any lift is significant. Higher drops popular items, whose lift cannot be large.
_MIN_LIFT = 1.25
# A heuristic: an effect needs the weight of more rankings than this on one side, as the z-test fails on tiny counts.
_MIN_LISTINGS = 2
# The part of the pooled share that is added to both sides of a ratio. A heuristic: it keeps the log finite where one
# side never lists an item, and shrinks large ratios.
_SMOOTHING = 0.25
# The standard deviation of an item's win share in one ranking if its place is uniform: 1 / sqrt(12), rounded.
_WIN_SHARE_SD = 0.3
# The correlation between two entries of one ranking, in having a value. A cautious heuristic, by which the longest
# list counts as 20 observations.
_INTRACLASS_CORRELATION = 0.05


def _top_positive(scores: Array, most: int) -> list[int]:
    """The indexes of the highest positive scores. Rounding keeps the order of additions from breaking a tie."""
    scores = np.round(scores, 9)
    positive = np.flatnonzero(scores > 0)
    if len(positive) > most:
        positive = positive[scores[positive] >= np.partition(scores[positive], -most)[-most]]
    return positive[np.argsort(-scores[positive], kind="stable")[:most]].tolist()


def _value_at(items: Array, values: Array, position: int) -> float:
    """The value for a position among the ascending `items`; 0 if it is not among them."""
    index = int(np.searchsorted(items, items.dtype.type(position)))
    return float(values[index]) if index < len(items) and items[index] == position else 0.0


def _logistic(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-log_odds))


class Metric(Enum):
    """The share by which a segment is compared with everyone else on an item."""

    WIN_SHARE = auto()  # of its pairs that the item wins: among a few items
    LIST_SHARE = auto()  # of the lists that have the item: in a catalogue
    WORTH = auto()  # the probability of beating a typical item: in a catalogue where leaving one out says nothing


def metric_for(fitted: Fitted, segment: Segment) -> Metric:
    if fitted.open_ended and fitted.spec.unranked == "last":
        return Metric.LIST_SHARE
    return Metric.WORTH if fitted.wide and segment.tastes else Metric.WIN_SHARE


# The two sides, on each metric


class _SegmentAndRest(NamedTuple):
    """A segment and everyone else, on some items or values."""

    items: Array  # ascending
    own: Array  # the metric; for WORTH, its log-odds
    others: Array
    weights: Array | float  # of the observations behind each
    other_weights: Array | float

    def effective_sizes(self, unit: float) -> Array:
        """The sample size of each difference: a b / (a + b), for a observations inside the segment and b outside."""
        return self.weights * self.other_weights / np.maximum(self.weights + self.other_weights, 1e-300) / unit


def _win_shares(counts: Counts, unknown: bool) -> tuple[Array, Array]:
    """For each item, the share of its pairs that it wins, and about how much weight ranks it."""
    if not unknown:
        shares = (counts.n_items - counts.mean_ranks) / (counts.n_items - 1)
        return shares, np.full(counts.n_items, counts.weight)
    stated = counts.decided.sum(axis=1)
    rivals = (np.sqrt(1 + 8 * counts.stated_pairs) - 1) / 2  # in a ranking that states so many pairs
    shares = np.where(stated > 0, counts.before.sum(axis=1) / np.maximum(stated, 1e-300), 0.5)
    return shares, stated / max(rivals, 1)


def _by_win_share(baseline: Baseline, segment: Segment) -> _SegmentAndRest:
    """Both sides' win shares, for the items that the segment covers."""
    unknown = baseline.fitted.spec.unranked == "unknown"
    own, weights = _win_shares(segment.counts, unknown)
    if segment.is_everyone:
        return _SegmentAndRest(segment.covered, own, own, weights, 0.0)
    others, other_weights = _win_shares(baseline.fitted.tree.root - segment.counts, unknown)
    return _SegmentAndRest(segment.covered, own, others, weights, other_weights)


def _by_list_share(baseline: Baseline, segment: Segment) -> _SegmentAndRest:
    """Both sides' list shares, for the items that the segment lists, and for those so popular that its never listing
    them could be significant."""
    assert segment.item_counts
    fitted, weight = baseline.fitted, segment.counts.weight
    total = fitted.tree.root.weight
    other_weight = max(total - weight, 1e-300)
    odds = _EFFECT_Z**2 * fitted.unit * other_weight / (weight * total)  # of an item's pooled share, at the threshold
    popular = baseline.ranked_by_at_least(0.99 * total * odds / (1 + odds))
    unlisted = popular[segment.item_counts.at(popular)[0] == 0]
    items = np.append(segment.item_counts.items, unlisted)
    ascending = np.argsort(items, kind="stable")
    items = items[ascending]
    ranked = np.append(segment.item_counts.sums[0], np.zeros(len(unlisted)))[ascending]
    outside = np.minimum(weight_outside(baseline.ranked[items], ranked), other_weight)
    return _SegmentAndRest(items, np.minimum(ranked / weight, 1), outside / other_weight, weight, other_weight)


def _by_worth(baseline: Baseline, segment: Segment) -> _SegmentAndRest:
    """Both sides' log-worths, for the most-ranked items."""
    assert segment.item_counts
    worths = baseline.log_worths
    own = worths.inside(segment)
    ranked = segment.item_counts.at(worths.items)[0]
    others = own if segment.is_everyone else worths.outside(segment)
    return _SegmentAndRest(worths.items, own, others, ranked, weight_outside(baseline.ranked[worths.items], ranked))


_SIDES_BY_METRIC = {Metric.WIN_SHARE: _by_win_share, Metric.LIST_SHARE: _by_list_share, Metric.WORTH: _by_worth}


# Effects


@dataclass(frozen=True, eq=False)
class Effects:
    """Where a segment differs significantly from everyone else. Each array has a value for each of `items`."""

    metric: Metric
    items: Array  # ascending: positions in the catalogue, or among an attribute's values
    own: Array  # the metric in the segment
    others: Array
    effects: Array  # positive where the segment favours the item; on one scale within a model
    scores: Array  # the effects, weighted by how much of the segment they concern
    share_at: Callable[[int], float]  # `own`, for any position

    def strongest(self, sign: int, most: int) -> list[int]:
        """The indexes into `items` of those that the segment favours (1) or disfavours (-1) most."""
        return _top_positive(sign * self.scores, most)

    def effect_at(self, position: int) -> float:
        return _value_at(self.items, self.effects, position)

    def score_at(self, position: int) -> float:
        return _value_at(self.items, self.scores, position)


def _effects(fitted: Fitted, segment: Segment, metric: Metric, sides: _SegmentAndRest) -> Effects:
    """The effects that pass a z-test.

    An effect is a difference of win shares, a smoothed log-ratio of list shares, or a difference of log-worths.
    """
    items, own, others, weights, other_weights = sides
    unit = fitted.ranking_unit if metric is Metric.WIN_SHARE else fitted.unit
    precisions = np.sqrt(sides.effective_sizes(unit))
    z_scores = np.abs(own - others) * precisions  # if one observation's standard deviation were 1
    if metric is Metric.WIN_SHARE:
        is_significant = z_scores > _EFFECT_Z * _WIN_SHARE_SD
        effects = own - others
        scores = effects * np.sqrt(weights / segment.counts.weight)
    elif metric is Metric.LIST_SHARE:
        listings, other_listings = own * weights, others * other_weights
        pooled = ((listings + other_listings) / (weights + other_weights)).clip(1e-12, 1 - 1e-12)
        is_significant = z_scores > _EFFECT_Z * np.sqrt(pooled * (1 - pooled))
        is_significant &= np.maximum(listings, other_listings) > _MIN_LISTINGS * fitted.ranking_unit * (1 + 1e-9)
        effects = np.log((own + _SMOOTHING * pooled) / (others + _SMOOTHING * pooled))
        scores = effects * np.maximum(own, others)
    else:
        is_significant = z_scores > _WORTH_Z
        effects = own - others
        scores = effects * precisions
        own, others = _logistic(own), _logistic(others)
    kept = np.flatnonzero(is_significant & (not segment.is_everyone))
    return Effects(
        metric, items[kept], own[kept], others[kept], effects[kept], scores[kept], partial(_value_at, items, own)
    )


def _list_share(members: ItemCounts, position: int) -> float:
    return min(members.weight_ranking(position) / members.weight, 1)


def item_effects(baseline: Baseline, segment: Segment) -> Effects:
    """The items on which a segment differs significantly from everyone else."""
    metric = metric_for(baseline.fitted, segment)
    effects = _effects(baseline.fitted, segment, metric, _SIDES_BY_METRIC[metric](baseline, segment))
    if metric is Metric.LIST_SHARE and segment.item_counts:  # a profile keeps this, so it must not copy the counts
        return replace(effects, share_at=partial(_list_share, segment.item_counts))
    return effects


def _effective_weight(entries: Array | float, weight: float) -> Array:
    """The weight of `entries` over Kish's design effect, where they come from rankings of this total weight."""
    return entries / (1 + _INTRACLASS_CORRELATION * np.maximum(entries / max(weight, 1e-300) - 1, 0))


def _value_effects_by_list_share(baseline: Baseline, segment: Segment, attribute: ItemAttribute) -> Effects:
    """The effects on each value's share of the segment's entries."""
    assert segment.item_counts
    weight = segment.counts.weight
    other_weight = baseline.fitted.tree.root.weight - weight
    ranked = segment.item_counts.sums[:1]
    inside = attribute.totals(segment.item_counts.items, ranked)[0]
    outside = weight_outside(baseline.ranked_by_value(attribute), inside)
    entries = max(ranked.sum(), 1e-300)
    other_entries = baseline.entries - entries
    sides = _SegmentAndRest(
        items=np.arange(len(attribute.values)),
        own=inside / entries,
        others=outside / max(other_entries, 1e-9 * baseline.entries),
        weights=_effective_weight(entries, weight),
        other_weights=_effective_weight(other_entries, other_weight),
    )
    effects = _effects(baseline.fitted, segment, Metric.LIST_SHARE, sides)
    return replace(effects, scores=effects.scores * entries / weight, share_at=lambda _: np.nan)


def value_effects(baseline: Baseline, segment: Segment, attribute: ItemAttribute) -> Effects:
    """The values of an attribute of the items on which a segment differs significantly from everyone else.

    A value's win share or worth is the mean over its items. The scores are on the scale of the items'.
    """
    metric = metric_for(baseline.fitted, segment)
    if metric is Metric.LIST_SHARE:
        return _value_effects_by_list_share(baseline, segment, attribute)
    weight = segment.counts.weight
    other_weight = baseline.fitted.tree.root.weight - weight
    items, own, others, weights, other_weights = _SIDES_BY_METRIC[metric](baseline, segment)
    amounts = np.stack(np.broadcast_arrays(own * weights, others * weights, weights, other_weights))
    sums, other_sums, inside, outside = attribute.totals(items, amounts)
    sides = _SegmentAndRest(
        items=np.arange(len(attribute.values)),
        own=sums / np.maximum(inside, 1e-300),
        others=other_sums / np.maximum(inside, 1e-300),
        weights=_effective_weight(inside, weight),
        other_weights=_effective_weight(outside, other_weight),
    )
    return _effects(baseline.fitted, segment, metric, sides)


# Distinctive items


@dataclass(frozen=True)
class DistinctiveItem:
    item: Name
    share: float | None = None  # of the segment that lists it, where being listed is what stands out
    other_share: float | None = None


def distinctive_items(baseline: Baseline, segment: Segment, most: int) -> list[DistinctiveItem]:
    """The items that a segment favours most against everyone else, best first."""
    if segment.is_everyone:
        return []
    if metric_for(baseline.fitted, segment) is Metric.LIST_SHARE:
        return _listed_more(baseline, segment, most)
    return _worth_more(baseline, segment, most) if segment.tastes else _placed_higher(baseline.fitted, segment, most)


def _listed_more(baseline: Baseline, segment: Segment, most: int) -> list[DistinctiveItem]:
    """The best items by share times log-lift, which favours those both common here and rare elsewhere."""
    assert segment.item_counts
    fitted = baseline.fitted
    unit, total = fitted.unit, fitted.tree.root.weight
    items, ranked = segment.item_counts.items, segment.item_counts.sums[0]
    all_ranked = baseline.ranked[items]
    size = segment.counts.weight / unit
    other_size = (total - segment.counts.weight) / unit
    shares = ranked / unit / size
    others = weight_outside(all_ranked, ranked) / unit / other_size
    # A one-sided z-test of two proportions.
    pooled = (all_ranked / total).clip(0, 1)
    is_significant = shares - others > _DISTINCTIVE_Z * np.sqrt(pooled * (1 - pooled) * (1 / size + 1 / other_size))
    lifts = (shares + 1e-300) / ((others * other_size + 1) / (other_size + 1))  # add-one smoothing keeps them finite
    scores = np.where(is_significant & (lifts > _MIN_LIFT) & (ranked > unit), shares * np.log(lifts), 0)
    return [
        DistinctiveItem(fitted.catalogue.names[items[index]], float(shares[index]), float(others[index]))
        for index in _top_positive(scores, most)
    ]


def _worth_more(baseline: Baseline, segment: Segment, most: int) -> list[DistinctiveItem]:
    """The items whose log-worths exceed the other groups' by the most standard errors."""
    sides = _by_worth(baseline, segment)
    gaps = sides.own - sides.others
    sizes = sides.effective_sizes(baseline.fitted.unit)
    z_scores = (gaps - gaps @ sizes / max(sizes.sum(), 1e-300)) * np.sqrt(sizes)
    best = _top_positive(np.where(z_scores > _WORTH_Z, z_scores, 0), most)
    return [DistinctiveItem(name) for name in baseline.fitted.catalogue.named(sides.items[best])]


def _placed_higher(fitted: Fitted, segment: Segment, most: int) -> list[DistinctiveItem]:
    """The items whose mean ranks are furthest above everyone else's, with no test of significance."""
    rises = (fitted.tree.root - segment.counts).mean_ranks - segment.counts.mean_ranks
    return [DistinctiveItem(fitted.items.names[item]) for item in _top_positive(rises, most)]
