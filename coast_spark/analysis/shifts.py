"""What moved between two populations, to go with the tests of whether anything did."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..count.pairs import Counts
from ..engine.population import Population
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from .contrast import moved_items, moved_pairs
from .item_stats import Describer
from .names import segment_names


@dataclass(frozen=True, eq=False)
class Seen:
    """One side through the model that is reported on."""

    leaves: Array  # the weight in each
    groups: Array
    counts: Counts

    def __add__(self, other: Seen) -> Seen:
        return Seen(self.leaves + other.leaves, self.groups + other.groups, self.counts + other.counts)


def _listed_shifts(sides: list[Population], most: int) -> list[dict[str, Any]]:
    """The items whose share of lists moved most, over the whole catalogue."""
    a, b = (side.ranked / side.weight for side in sides)
    moves = np.round(np.abs(a - b), 9)
    largest = [at for at in np.argsort(-moves, kind="stable")[:most].tolist() if moves[at] > 0]
    return [{"item": sides[0].items.names[at], "a": float(a[at]), "b": float(b[at])} for at in largest]


def shifts(shown: Fitted, wholes: list[Seen], sides: list[Population], is_users: bool) -> dict[str, Any]:
    """What moved, over all the rows. `is_users` says that the model is the user's own."""
    a, b = (whole.counts for whole in wholes)
    in_a, in_b = (whole.leaves / side.weight for whole, side in zip(wholes, sides))
    describer = Describer(shown)
    # A tree that was fitted only for the tests has no medians to name its leaves by.
    names = list(segment_names(describer, "leaf").values()) if is_users else list(map(shown.rule, shown.tree.leaves))
    leaves = [
        {
            "leaf": shown.ids[leaf],
            "rule": shown.rule(leaf),
            "a": float(in_a[at]),
            "b": float(in_b[at]),
            "name": names[at],
        }
        for at, leaf in sorted(enumerate(shown.tree.leaves), key=lambda found: -abs(in_b - in_a)[found[0]])
    ]
    unknown = sides[0].reading.unranked == "unknown"
    moves = moved_pairs(b, a, shown.items, 10, among_stated=unknown)
    pairs = [
        {"first": row["first"], "second": row["second"], "a": row["other_share"], "b": row["share"]}
        | ({"a_of_stated": row["other_share_of_stated"], "b_of_stated": row["share_of_stated"]} if unknown else {})
        for row in moves
    ]
    items = [
        {"item": row["item"], "a": row["other_rank"], "b": row["rank"]} for row in moved_items(b, a, shown.items, 10)
    ]
    found: dict[str, Any] = {
        "share_effect": float(np.abs(in_a - in_b).sum() / 2),
        "pair_effect": float(np.abs(a.probabilities - b.probabilities).max()),
        "leaves": leaves,
        "pairs": pairs,
        "items": items,
    }
    if unknown:
        found["shown"] = _listed_shifts(sides, 10)
        found["stated_pair_effect"] = max((row["b_of_stated"] - row["a_of_stated"] for row in pairs), default=0.0)
    elif shown.wide or all(side.short for side in sides):
        found["listed"] = _listed_shifts(sides, 10)
    if shown.groups and shown.groups.tastes:
        of_a, of_b = (whole.groups / side.weight for whole, side in zip(wholes, sides))
        named_ids = enumerate(segment_names(describer, "group").items())
        rows = [
            {"group": key, "a": float(of_a[at]), "b": float(of_b[at]), "name": name} for at, (key, name) in named_ids
        ]
        found["groups"] = sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))
        found["group_effect"] = float(np.abs(of_a - of_b).sum() / 2)
    named = [row[end] for row in pairs for end in ("first", "second")]
    return found | shown.labels_record(
        named + [row["item"] for row in items + found.get("listed", found.get("shown", []))]
    )
