"""The model as a plain dict, which the text, the HTML and the plots are all made from."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..analysis.item_stats import Describer
from ..analysis.names import segment_names
from ..model.fitted import Firmness, Fitted
from ..model.segment import Segment, segments_of

_HIGHLIGHTS = 5


def _segment(describer: Describer, segment: Segment) -> dict[str, Any]:
    counts, median = segment.counts, segment.median
    assert median
    return {
        "weight": segment.share,
        "n_rankings": counts.weight,
        "variability": counts.variability,
        "distortion": median.distortion,
        "median": segment.median_names(describer.fitted),
        "median_optimal": median.optimal,
        "distortion_lower_bound": median.lower_bound,
        "stated_pairs": counts.stated_pairs,
        "reversed_pairs": counts.reversed_pairs(median.distortion),
        "favourites": describer.favourites(segment, _HIGHLIGHTS),
        "distinctive": [mark.item for mark in describer.distinctive(segment, _HIGHLIGHTS)],
    }


def firmness_records(fitted: Fitted, firmness: dict[str, list[Firmness]]) -> dict[str, list[dict[str, Any]]]:
    segments, places = [], []
    for of, each in firmness.items():
        for segment, its, title in zip(segments_of(fitted, of), each, segment_names(Describer(fitted), of).values()):
            key, names = {"of": of, "id": segment.id}, segment.median_names(fitted)
            segments.append(
                key | {name: value for name, value in asdict(its).items() if name != "places"} | {"name": title}
            )
            places += [
                key | {"item": item, "place": place, "place_low": low, "place_high": high}
                for place, (item, (low, high)) in enumerate(zip(names, its.places), 1)
            ]
    return {"segments": segments, "places": places}


def summarise(fitted: Fitted) -> dict[str, Any]:
    tree, groups, describer = fitted.tree, fitted.groups, Describer(fitted)
    leaves = [
        {"id": segment.id, "rule": fitted.rule(leaf), **_segment(describer, segment), "name": name}
        for leaf, segment, name in zip(
            tree.leaves, segments_of(fitted, "leaf"), segment_names(describer, "leaf").values()
        )
    ]
    summary = {
        "items": list(fitted.catalogue.names),
        "tree_items": list(fitted.items.names),
        **fitted.labels_record(fitted.labels),
        "n_rankings": int(tree.root.weight) if tree.root.weight.is_integer() else tree.root.weight,
        **{name: count for name, count in fitted.account.items() if name != "notices"},
        "unranked": fitted.reading.unranked,
        "variability": tree.variability,
        "root_variability": tree.root.variability,
        "distortion": fitted.distortion(tree),
        "split": fitted.split,
        "engine": fitted.engine,
        "size_reason": fitted.size_reason,
        "leaves": leaves,
        **({"stability": firmness_records(fitted, fitted.firmness)} if fitted.firmness else {}),
    }
    if groups is None:
        return summary
    members: list[list[int]] = [[] for _ in groups.ids]
    faithful = [0.0 for _ in groups.ids]
    for cell, leaf in zip(tree.leaves, leaves):
        weights = groups.within(cell)
        main = int(weights.argmax())
        leaf |= {"group": groups.ids[main], "group_fidelity": float(weights[main] / weights.sum())}
        members[main].append(leaf["id"])
        faithful[main] += float(weights[main])
    return summary | {
        "groups": [
            {
                "id": segment.id,
                **_segment(describer, segment),
                "leaves": members[at],
                "fidelity": faithful[at] / segment.counts.weight,
                "name": name,
            }
            for at, (segment, name) in enumerate(
                zip(segments_of(fitted, "group"), segment_names(describer, "group").values())
            )
        ],
        "group_method": groups.method,
        "group_distortion": groups.distortion,
        "group_fidelity": sum(faithful) / tree.root.weight,
        "group_reason": groups.reason,
    }
