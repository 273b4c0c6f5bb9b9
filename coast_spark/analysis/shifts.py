"""What moved between two populations, to go with the tests of whether anything did."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..count.pairs import Counts
from ..engine.population import Population
from ..model.fitted import Fitted
from ..rankings.items import Items
from ..runtime.arrays import Array
from ..runtime.summaries import GroupShift, ItemShift, LeafShift, PairShift, Shifts
from ..runtime.sums import Summable
from .contrast import moved_items, moved_pairs
from .item_stats import Describer
from .names import segment_names

_MOST = 10  # pairs, and items


@dataclass(frozen=True, eq=False)
class Seen(Summable):
    """One side through the model that is reported on."""

    leaves: Array  # the weight in each
    groups: Array
    counts: Counts


def _listed_shifts(sides: list[Population]) -> list[ItemShift]:
    """The items whose share of lists moved most, over the whole catalogue."""
    a, b = (side.ranked / side.weight for side in sides)
    moves = np.round(np.abs(a - b), 9)
    largest = [item for item in np.argsort(-moves, kind="stable")[:_MOST].tolist() if moves[item] > 0]
    return [ItemShift(item=sides[0].items.names[item], a=float(a[item]), b=float(b[item])) for item in largest]


def _leaf_shifts(shown: Fitted, in_a: Array, in_b: Array, has_medians: bool) -> list[LeafShift]:
    """A tree that was fitted only for the tests has no medians to name its leaves by."""
    rules = [shown.rule(leaf) for leaf in shown.tree.leaves]
    names = segment_names(Describer(shown), "leaf").values() if has_medians else rules
    rows = [
        LeafShift(leaf=shown.ids[leaf], rule=rule, a=a, b=b, name=name)
        for leaf, rule, a, b, name in zip(shown.tree.leaves, rules, in_a.tolist(), in_b.tolist(), names)
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _group_shifts(shown: Fitted, in_a: Array, in_b: Array) -> list[GroupShift]:
    names = segment_names(Describer(shown), "group")
    rows = [
        GroupShift(group=group_id, a=a, b=b, name=name)
        for (group_id, name), a, b in zip(names.items(), in_a.tolist(), in_b.tolist())
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _pair_shifts(a: Counts, b: Counts, items: Items, unknown: bool) -> list[PairShift]:
    rows = []
    for moved in moved_pairs(b, a, items, _MOST, among_stated=unknown):
        row = PairShift(first=moved["first"], second=moved["second"], a=moved["other_share"], b=moved["share"])
        if unknown:
            row["a_of_stated"], row["b_of_stated"] = moved["other_share_of_stated"], moved["share_of_stated"]
        rows.append(row)
    return rows


def _total_variation(shares: Array, other_shares: Array) -> float:
    return float(np.abs(shares - other_shares).sum() / 2)


def shifts(shown: Fitted, wholes: list[Seen], sides: list[Population], is_users: bool) -> Shifts:
    """What moved, over all the rows. `is_users` says that the model is the user's own."""
    a, b = (whole.counts for whole in wholes)
    leaves_a, leaves_b = (whole.leaves / side.weight for whole, side in zip(wholes, sides))
    unknown = sides[0].reading.unranked == "unknown"
    moved = Shifts(
        share_effect=_total_variation(leaves_a, leaves_b),
        pair_effect=float(np.abs(a.probabilities - b.probabilities).max()),
        leaves=_leaf_shifts(shown, leaves_a, leaves_b, is_users),
        pairs=_pair_shifts(a, b, shown.items, unknown),
        items=[
            ItemShift(item=row["item"], a=row["other_rank"], b=row["rank"])
            for row in moved_items(b, a, shown.items, _MOST)
        ],
    )
    if unknown:
        moved["shown"] = _listed_shifts(sides)
        moved["stated_pair_effect"] = max(
            (row["b_of_stated"] - row["a_of_stated"] for row in moved["pairs"]), default=0.0
        )
    elif shown.wide or all(side.short for side in sides):
        moved["listed"] = _listed_shifts(sides)
    if shown.groups and shown.groups.tastes:
        groups_a, groups_b = (whole.groups / side.weight for whole, side in zip(wholes, sides))
        moved["groups"] = _group_shifts(shown, groups_a, groups_b)
        moved["group_effect"] = _total_variation(groups_a, groups_b)
    if shown.labels:
        in_pairs = [name for row in moved["pairs"] for name in (row["first"], row["second"])]
        alone = [row["item"] for row in moved["items"] + moved.get("listed", []) + moved.get("shown", [])]
        moved["labels"] = shown.labels_of(in_pairs + alone)
    return moved
