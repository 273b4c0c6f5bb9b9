"""The model as plain values, which the text, the published tables and `Model.summary` are made from."""

from __future__ import annotations

from collections.abc import Mapping

from ..analysis.item_stats import Describer
from ..analysis.names import segment_names
from ..groups.partition import Groups
from ..model.fitted import Firmness, Fitted
from ..model.segment import Segment, segments_of
from ..runtime.summaries import (
    GroupSummary,
    LeafSummary,
    ModelSummary,
    Of,
    PlaceStability,
    SegmentMeasures,
    SegmentStability,
    StabilitySummary,
)

_HIGHLIGHTS = 5


def _named_segments(describer: Describer, of: Of) -> list[tuple[int, str, Segment]]:
    names, segments = segment_names(describer, of), segments_of(describer.fitted, of)
    return [(segment_id, name, segment) for (segment_id, name), segment in zip(names.items(), segments)]


def _measures(describer: Describer, segment: Segment) -> SegmentMeasures:
    counts, median = segment.counts, segment.median
    assert median
    return SegmentMeasures(
        weight=segment.share,
        n_rankings=counts.weight,
        variability=counts.variability,
        distortion=median.distortion,
        median=segment.median_names(describer.fitted),
        median_optimal=median.optimal,
        distortion_lower_bound=median.lower_bound,
        stated_pairs=counts.stated_pairs,
        reversed_pairs=counts.reversed_pairs(median.distortion),
        favourites=describer.favourites(segment, _HIGHLIGHTS),
        distinctive=[mark.item for mark in describer.distinctive(segment, _HIGHLIGHTS)],
    )


def firmness_records(fitted: Fitted, firmness: Mapping[Of, list[Firmness]]) -> StabilitySummary:
    segments, places, describer = [], [], Describer(fitted)
    for of, measured in firmness.items():
        for (segment_id, name, segment), firm in zip(_named_segments(describer, of), measured):
            segments.append(
                SegmentStability(
                    of=of,
                    id=segment_id,
                    stability=firm.stability,
                    share=firm.share,
                    share_low=firm.share_low,
                    share_high=firm.share_high,
                    name=name,
                )
            )
            for place, (item, (low, high)) in enumerate(zip(segment.median_names(fitted), firm.places), 1):
                places.append(
                    PlaceStability(of=of, id=segment_id, item=item, place=place, place_low=low, place_high=high)
                )
    return StabilitySummary(segments=segments, places=places)


def _add_groups(summary: ModelSummary, describer: Describer, groups: Groups) -> None:
    """Each leaf stands for the group that most of it belongs to."""
    tree = describer.fitted.tree
    leaves_of: list[list[int]] = [[] for _ in groups.ids]
    weight_in_own_leaves = [0.0 for _ in groups.ids]
    for cell, leaf in zip(tree.leaves, summary["leaves"]):
        weights = groups.within(cell)
        main = int(weights.argmax())
        leaf["group"] = groups.ids[main]
        leaf["group_fidelity"] = float(weights[main] / weights.sum())
        leaves_of[main].append(leaf["id"])
        weight_in_own_leaves[main] += float(weights[main])
    summary["groups"] = [
        GroupSummary(
            id=group_id,
            **_measures(describer, segment),
            leaves=leaves,
            fidelity=weight / segment.counts.weight,
            name=name,
        )
        for (group_id, name, segment), leaves, weight in zip(
            _named_segments(describer, "group"), leaves_of, weight_in_own_leaves
        )
    ]
    summary["group_method"] = groups.method
    summary["group_distortion"] = groups.distortion
    summary["group_fidelity"] = sum(weight_in_own_leaves) / tree.root.weight
    summary["group_reason"] = groups.reason


def summarise(fitted: Fitted) -> ModelSummary:
    tree, account, describer = fitted.tree, fitted.account, Describer(fitted)
    summary = ModelSummary(
        items=list(fitted.catalogue.names),
        tree_items=list(fitted.items.names),
        n_rankings=int(tree.root.weight) if tree.root.weight.is_integer() else tree.root.weight,
        rows=account.rows,
        rows_used=account.rows_used,
        rows_set_aside=account.rows_set_aside,
        repeated_items=account.repeated_items,
        skipped_places=account.skipped_places,
        unranked=fitted.reading.unranked,
        variability=tree.variability,
        root_variability=tree.root.variability,
        distortion=fitted.distortion(tree),
        split=fitted.split,
        engine=fitted.engine,
        size_reason=fitted.size_reason,
        leaves=[
            LeafSummary(id=leaf_id, rule=fitted.rule(segment.rule), **_measures(describer, segment), name=name)
            for leaf_id, name, segment in _named_segments(describer, "leaf")
        ],
    )
    if fitted.labels:
        summary["labels"] = fitted.labels_of(fitted.labels)
    if account.n_people is not None:
        summary["n_people"] = account.n_people
    if fitted.firmness:
        summary["stability"] = firmness_records(fitted, fitted.firmness)
    if fitted.groups:
        _add_groups(summary, describer, fitted.groups)
    return summary
