"""The model as a plain dict, which the text, the HTML and the plots are all made from."""

from __future__ import annotations

from typing import Any

from ..count.pairs import Counts
from ..median import Median
from ..model.fitted import Fitted


def _cell(fitted: Fitted, counts: Counts, median: Median) -> dict[str, Any]:
    return {
        "weight": counts.weight / fitted.tree.root.weight,
        "n_rankings": counts.weight,
        "variability": counts.variability,
        "distortion": median.distortion,
        "median": fitted.items.named(median.order),
        "median_optimal": median.optimal,
        "distortion_lower_bound": median.lower_bound,
    }


def summarise(fitted: Fitted) -> dict[str, Any]:
    tree, groups = fitted.tree, fitted.groups
    leaves = [
        {"id": fitted.ids[leaf], "rule": fitted.rule(leaf), **_cell(fitted, tree.counts[leaf], fitted.medians[leaf])}
        for leaf in tree.leaves
    ]
    summary = {
        "items": list(fitted.items.names),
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
            {"id": its_id, **_cell(fitted, counts, median), "leaves": its_leaves, "fidelity": weight / counts.weight}
            for its_id, counts, median, its_leaves, weight in zip(
                groups.ids, groups.counts, groups.medians, members, faithful
            )
        ],
        "group_distortion": groups.distortion,
        "group_fidelity": sum(faithful) / tree.root.weight,
        "group_reason": groups.reason,
    }
