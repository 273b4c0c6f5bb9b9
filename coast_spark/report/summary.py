"""A model's profile as plain values, for `Model.summary` and the tables that a night publishes."""

from __future__ import annotations

from collections.abc import Mapping

from ..describe.profile import HIGHLIGHTS, ModelProfile, SegmentProfile
from ..groups.groups import Groups
from ..model.fitted import Fitted, StabilityEstimate
from ..runtime.results import (
    FamilySummary,
    GroupSummary,
    LeafSummary,
    ModelSummary,
    Of,
    PlaceStability,
    SegmentMeasures,
    SegmentStability,
    StabilitySummary,
)
from ..runtime.stages import StageSeconds


def _measures(fitted: Fitted, segment: SegmentProfile) -> SegmentMeasures:
    """The fields that a leaf's summary and a group's share."""
    counts, median = segment.counts, segment.median
    return SegmentMeasures(
        weight=segment.share,
        n_rankings=counts.weight,
        variability=counts.variability,
        distortion=median.distortion,
        median=segment.source.median_names(fitted),
        median_optimal=bool(median.optimal),  # JSON cannot hold NumPy's bool
        distortion_lower_bound=median.lower_bound,
        stated_pairs=counts.stated_pairs,
        reversed_pairs=segment.reversed_pairs,
        favourites=segment.order[:HIGHLIGHTS],
        distinctive=[each.item for each in segment.distinctive()],
    )


def stability_summary(profile: ModelProfile, estimates: Mapping[Of, list[StabilityEstimate]]) -> StabilitySummary:
    """A row for each segment and for each place of its median, from the fit's estimates or `Model.stability`'s."""
    segments, places = [], []
    for of in estimates:
        for segment, estimate in zip(profile.segments(of), estimates[of]):
            segments.append(
                SegmentStability(
                    of=of,
                    id=segment.id,
                    stability=estimate.stability,
                    share=estimate.share,
                    share_low=estimate.share_low,
                    share_high=estimate.share_high,
                    name=segment.name,
                )
            )
            items = segment.source.median_names(profile.fitted)
            for place, (item, (low, high)) in enumerate(zip(items, estimate.places), 1):
                places.append(
                    PlaceStability(of=of, id=segment.id, item=item, place=place, place_low=low, place_high=high)
                )
    return StabilitySummary(segments=segments, places=places)


def group_summaries(profile: ModelProfile) -> list[GroupSummary]:
    rows = [
        GroupSummary(
            id=group.id,
            **_measures(profile.fitted, group),
            leaves=profile.fidelity.leaves_of(group.id),
            fidelity=profile.fidelity.by_group[group.id],
            name=group.name,
            kind=group.source.kind,
        )
        for group in profile.segments("group")
    ]
    for row, group in zip(rows, profile.segments("group")):
        if group.stability is not None:
            row["stability"] = group.stability
        if group.firm_share is not None:
            row["placed_firmly"] = group.firm_share
    for row, family in zip(rows, profile.fitted.families or ()):
        row["family"] = family
    return rows


def family_summaries(profile: ModelProfile) -> list[FamilySummary]:
    rows = [
        FamilySummary(
            id=family.id,
            name=family.name,
            kind=family.source.kind,
            weight=family.share,
            n_rankings=family.counts.weight,
            groups=[group.id for group in profile.groups_in(family)],
            favourites=family.order[:HIGHLIGHTS],
            distinctive=[each.item for each in family.distinctive()],
        )
        for family in profile.segments("family")
    ]
    for row, family in zip(rows, profile.segments("family")):
        if family.stability is not None:
            row["stability"] = family.stability
    return rows


def _add_groups(summary: ModelSummary, profile: ModelProfile, groups: Groups) -> None:
    fidelity = profile.fidelity
    for leaf in summary["leaves"]:
        leaf["group"] = fidelity.group_of_leaf[leaf["id"]]
        leaf["group_fidelity"] = fidelity.by_leaf[leaf["id"]]
    summary["groups"] = group_summaries(profile)
    summary["group_method"] = groups.method
    summary["group_distortion"] = groups.distortion
    summary["group_fidelity"] = fidelity.overall
    summary["group_reason"] = groups.reason.text if groups.reason else None
    summary["is_continuum"] = bool(groups.is_continuum)
    if groups.firm_share is not None:
        summary["placed_firmly"] = groups.firm_share
    if groups.length_explained is not None:
        summary["length_explained"] = groups.length_explained
    if groups.families:
        summary["families"] = family_summaries(profile)


def summarise(profile: ModelProfile) -> ModelSummary:
    """The model's summary. It shares no list with the profile, so the caller may change it."""
    fitted = profile.fitted
    tree, account = fitted.tree, fitted.account
    summary = ModelSummary(
        items=list(fitted.catalogue.names),
        tree_items=list(fitted.items.names),
        n_rankings=int(tree.root.weight) if tree.root.weight.is_integer() else tree.root.weight,
        rows=account.rows,
        rows_used=account.rows_used,
        rows_set_aside=account.rows_set_aside,
        repeated_items=account.repeated_items,
        skipped_places=account.skipped_places,
        unranked=fitted.spec.unranked,
        variability=tree.variability,
        root_variability=tree.root.variability,
        distortion=fitted.distortion(tree),
        split=fitted.split,
        engine=fitted.engine,
        stage_seconds=StageSeconds(fitted.stage_seconds),
        size_reason=fitted.size_reason.text if fitted.size_reason else None,
        leaves=[
            LeafSummary(id=leaf.id, rule=leaf.rule or "everyone", **_measures(fitted, leaf), name=leaf.name)
            for leaf in profile.segments("leaf")
        ],
    )
    if fitted.labels:
        summary["labels"] = fitted.labels_of(fitted.labels)
    if fitted.item_attributes:
        summary["item_attributes"] = list(fitted.item_attributes)
    if account.n_people is not None:
        summary["n_people"] = account.n_people
    if fitted.stability_estimates:
        summary["stability"] = stability_summary(profile, fitted.stability_estimates)
    if fitted.changes is not None:
        summary["changes"] = [change.copy() for change in fitted.changes]
    if fitted.groups:
        _add_groups(summary, profile, fitted.groups)
    return summary
