"""One profile of a model and of each of its segments, which every text, page, plot and table renders.

A `Model` keeps its `ModelProfile`, and a night makes one for its tables and its report. It is computed on the driver
from the stored counts, and each part only when first asked for. Callers share its lists, so they copy what they hand
to a user.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import get_args

import numpy as np

from ..count.pairs import Counts
from ..data.items import Name, most_ranked
from ..groups.mixture.halves import WEAK_STABILITY
from ..median import Median, solve
from ..model.fitted import Fitted, StabilityEstimate
from ..model.segment import GROUP_ITEMS, Segment, everyone, segments_of
from ..runtime.arrays import rounded
from ..runtime.results import Of
from .baseline import Baseline
from .contrasts import Contrast, contrast_with_rest
from .items import DistinctiveItem, Effects, Metric, distinctive_items, item_effects, metric_for, value_effects
from .names import items_to_name, segment_names, titled

HIGHLIGHTS = 5
"""How many favourites and distinctive items a segment shows, unless the user says."""


def _supported_order(fitted: Fitted, segment: Segment) -> list[Name]:
    """A segment's median, without the items that nobody in it ranked."""
    names = segment.median_names(fitted)
    if segment.order is None:
        return names
    if segment.item_counts:
        ranked = segment.item_counts.at(segment.covered[segment.order])[0]
    elif fitted.spec.unranked == "unknown":
        ranked = segment.counts.decided.sum(axis=1)[segment.order]
    else:  # the counts cannot tell an item that is always last from one that is never ranked
        return names
    return [name for name, weight in zip(names, ranked.tolist()) if weight > 0]


def _family_order(baseline: Baseline, family: Segment) -> list[Name]:
    """A family's best items in order. In a catalogue its groups counted different pairs, so it has no median."""
    fitted = baseline.fitted
    members = family.item_counts
    metric = metric_for(fitted, family)
    most = GROUP_ITEMS[fitted.spec.unranked]
    assert members
    if metric is Metric.WIN_SHARE:
        median = solve(family.counts, "local_search", 0, fitted.seed)
        return _supported_order(fitted, replace(family, median=median))
    items, merits = members.items, members.sums[0]
    if metric is Metric.WORTH:
        items, merits = baseline.log_worths.items, baseline.log_worths.inside(family)
    ranked = rounded(members.at(items)[0], 32)
    leading = most_ranked(ranked, min(most, int(np.count_nonzero(ranked))))
    best_first = leading[np.argsort(-rounded(merits[leading], 32), kind="stable")]
    return fitted.catalogue.named(items[best_first])


@dataclass(frozen=True, eq=False)
class SegmentProfile:
    """A leaf, a group or a family, and what sets it apart from everyone else."""

    of: Of
    id: int
    name: str  # the user's, or else the automatic one
    order: list[Name]  # its median, without the items that nobody in it ranked; the head is its favourites
    effects: Effects
    value_effects: dict[str, Effects]  # by each attribute of the items
    stability: float | None  # if the fit measured it
    bootstrap: StabilityEstimate | None
    source: Segment  # as the model stores it
    _baseline: Baseline = field(repr=False)
    _distinctive: dict[int, list[DistinctiveItem]] = field(default_factory=dict, repr=False)  # by how many
    _contrasts: dict[int, Contrast] = field(default_factory=dict, repr=False)

    @property
    def _fitted(self) -> Fitted:
        return self._baseline.fitted

    @property
    def title(self) -> str:
        return titled(self.name, self.of, self.id)

    @property
    def is_weak(self) -> bool:
        """Whether a refit is unlikely to find it again."""
        return self.stability is not None and self.stability < WEAK_STABILITY

    @property
    def firm_share(self) -> float | None:
        """The share of a group or a family whose group has a firm probability, if the fit counted them."""
        groups = self._fitted.groups
        if self.of == "leaf" or not groups or not groups.firm_weights:
            return None
        return min(sum(groups.firm_weights[part] for part in self.source.parts) / self.counts.weight, 1.0)

    @property
    def share(self) -> float:
        return self.source.share

    @property
    def is_everyone(self) -> bool:
        return self.source.is_everyone

    @property
    def counts(self) -> Counts:
        return self.source.counts

    @property
    def median(self) -> Median:
        assert self.source.median
        return self.source.median

    @property
    def reversed_pairs(self) -> float:
        """How many of its stated pairs a ranking reverses against the median, on average."""
        return self.counts.reversed_pairs(self.median.distortion)

    @cached_property
    def rule(self) -> str | None:
        """The answers that lead to a leaf, in words. A group has none, and nor has the only leaf."""
        return self._fitted.rule(self.source.rule) if self.source.rule else None

    @property
    def labels(self) -> list[str]:
        """The labels of the items in `order`."""
        return list(map(self._fitted.label, self.order))

    def distinctive(self, most: int = HIGHLIGHTS) -> list[DistinctiveItem]:
        """The items that it favours most against everyone else, best first."""
        if most not in self._distinctive:
            self._distinctive[most] = distinctive_items(self._baseline, self.source, most)
        return self._distinctive[most]

    def telling_attributes(self, most: int) -> list[str]:
        """The attributes of the items by which it favours some value, the most telling first."""
        best = {name: round(its.scores.max(initial=0), 9) for name, its in self.value_effects.items()}
        return sorted((name for name in best if best[name] > 0), key=lambda name: -best[name])[:most]

    def contrast(self, most: int = HIGHLIGHTS) -> Contrast:
        """The items and pairs on which it differs most from everyone else."""
        if most not in self._contrasts:
            self._contrasts[most] = contrast_with_rest(self._fitted, self.source, most)
        return self._contrasts[most]


@dataclass(frozen=True)
class Fidelity:
    """How well the tree reproduces the groups, when each leaf stands for the group that most of it belongs to."""

    group_of_leaf: dict[int, int]  # all by id
    by_leaf: dict[int, float]  # the share of a leaf that is in its group
    by_group: dict[int, float]  # the share of a group that is in its leaves
    overall: float

    @classmethod
    def of(cls, fitted: Fitted) -> Fidelity:
        groups = fitted.groups
        assert groups
        group_of_leaf = {}
        by_leaf = {}
        matched = dict.fromkeys(groups.ids, 0.0)  # each group's weight in its own leaves
        for cell in fitted.tree.leaves:
            weights = groups.within(cell)
            leaf_id = fitted.ids[cell]
            main = int(weights.argmax())
            group_of_leaf[leaf_id] = groups.ids[main]
            by_leaf[leaf_id] = float(weights[main] / weights.sum())
            matched[groups.ids[main]] += float(weights[main])
        by_group = {group_id: matched[group_id] / counts.weight for group_id, counts in zip(groups.ids, groups.counts)}
        return cls(group_of_leaf, by_leaf, by_group, sum(matched.values()) / fitted.tree.root.weight)

    def leaves_of(self, group_id: int) -> list[int]:
        return [leaf_id for leaf_id, its_group in self.group_of_leaf.items() if its_group == group_id]


class ModelProfile:
    """The profiles of a model's leaves, groups and families, and what is said of the model as a whole."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.baseline = Baseline(fitted)
        self._segments: dict[Of, dict[int, SegmentProfile]] = {}

    def by_id(self, of: Of) -> dict[int, SegmentProfile]:
        if of not in self._segments:
            self._segments[of] = self._profiles(of) if self.fitted.ids_of(of) else {}
        return self._segments[of]

    def segments(self, of: Of) -> list[SegmentProfile]:
        """The segments, in the order of the tree's leaves, of the groups, or of the families' ids."""
        return list(self.by_id(of).values())

    def by_size(self, of: Of) -> list[SegmentProfile]:
        """The segments, the largest first."""
        return sorted(self.segments(of), key=lambda segment: -round(segment.share, 9))

    def tastes(self, of: Of) -> list[SegmentProfile]:
        """The segments other than copies and scatters, the largest first; or all, if there are no others."""
        return [segment for segment in self.by_size(of) if not segment.source.is_set_apart] or self.by_size(of)

    def set_apart(self, of: Of) -> list[SegmentProfile]:
        """The segments that `tastes` leaves out, the largest first."""
        tastes = set(self.tastes(of))
        return [segment for segment in self.by_size(of) if segment not in tastes]

    def groups_in(self, family: SegmentProfile) -> list[SegmentProfile]:
        """A family's groups, the largest first."""
        groups = self.segments("group")
        return sorted((groups[part] for part in family.source.parts), key=lambda group: -round(group.share, 9))

    def names(self, of: Of) -> dict[int, str]:
        return {segment.id: segment.name for segment in self.segments(of)}

    def names_for_people(self) -> dict[str, dict[int, str]]:
        """The names of any groups and families, and of the leaves if they lead, by kind and id."""
        kinds: list[Of] = ["group", "family", self.fitted.leading]
        return {of: self.names(of) for of in kinds if self.fitted.ids_of(of)}

    def metric(self, of: Of) -> Metric:
        """The metric of these segments' effects, which they all share."""
        return self.segments(of)[0].effects.metric

    def consensus(self, of: Of) -> list[Name]:
        """Everyone's order, as shown beside these segments. If there is only one, it is that segment's."""
        segments = self.segments(of)
        return segments[0].order if len(segments) == 1 else self._overall_order

    @property
    def explained(self) -> float:
        """The share of the variability that the leaves account for."""
        tree = self.fitted.tree
        return max(1 - tree.variability / tree.root.variability, 0.0) if tree.root.variability else 0.0

    @cached_property
    def fidelity(self) -> Fidelity:
        """How well the tree reproduces the groups. The model must have groups."""
        return Fidelity.of(self.fitted)

    @cached_property
    def _overall_order(self) -> list[Name]:
        """Everyone's median. Solving it is the one costly part of a profile."""
        return _supported_order(self.fitted, everyone(self.fitted, with_order=True))

    def _profiles(self, of: Of) -> dict[int, SegmentProfile]:
        """The profiles by id. They are made all at once, because a segment's name depends on the others."""
        fitted, baseline = self.fitted, self.baseline
        segments = segments_of(fitted, of)
        orders = [
            _family_order(baseline, each) if of == "family" else _supported_order(fitted, each) for each in segments
        ]
        effects = [item_effects(baseline, segment) for segment in segments]
        values = [
            {name: value_effects(baseline, segment, attribute) for name, attribute in fitted.item_attributes.items()}
            for segment in segments
        ]
        names = segment_names(baseline, of, segments, orders, effects, values)
        estimates = fitted.stability_estimates.get(of)
        stabilities = fitted.stabilities(of)
        profiles = {}
        for index, segment in enumerate(segments):
            assert segment.id is not None
            profiles[segment.id] = SegmentProfile(
                of=of,
                id=segment.id,
                name=names[index],
                order=orders[index],
                effects=effects[index],
                value_effects=values[index],
                stability=stabilities[index] if stabilities else None,
                bootstrap=estimates[index] if estimates else None,
                source=segment,
                _baseline=baseline,
            )
        return profiles


def named_as_before(updated: Fitted, earlier: Fitted) -> Fitted:
    """The updated model, with a record of the items that each earlier segment was named after."""
    baseline = Baseline(earlier)
    named_after: dict[str, dict[int, list[Name]]] = {}
    for of in get_args(Of):
        for segment in segments_of(earlier, of):
            if segment.id is not None and segment.id in updated.ids_of(of):
                effects = item_effects(baseline, segment)
                named = items_to_name(earlier, of, segment, effects)
                items = earlier.catalogue.named(effects.items[named[1] + named[-1]].tolist())
                named_after.setdefault(of, {})[segment.id] = items
    return replace(updated, named_after=named_after)
