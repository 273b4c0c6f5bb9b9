"""What sets a leaf or a group apart from everyone else."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..count.pairs import Counts
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..rankings.items import Items
from ..runtime.errors import percent
from .item_stats import Describer, Mark


def moved_items(own: Counts, other: Counts, items: Items, most: int) -> list[dict[str, Any]]:
    """The items whose mean ranks differ most."""
    here, there = own.mean_ranks, other.mean_ranks
    order = np.argsort(-np.round(np.abs(here - there), 9), kind="stable")[:most]
    return [
        {"item": items.names[at], "rank": float(here[at]), "other_rank": float(there[at])}
        for at in order
        if abs(here[at] - there[at]) > 1e-9
    ]


def moved_pairs(own: Counts, other: Counts, items: Items, most: int) -> list[dict[str, Any]]:
    """The pairs that differ most, each put the way round that `own` favours more. Shares are of strict preferences."""
    shift = np.round(own.probabilities - other.probabilities, 9).ravel()
    least = np.partition(shift, -min(most, len(shift)))[-min(most, len(shift))]
    largest = np.flatnonzero((shift >= least) & (shift > 0))
    largest = largest[np.argsort(-shift[largest], kind="stable")[:most]]
    return [
        {
            "first": items.names[i],
            "second": items.names[j],
            "share": float(own.before[i, j] / own.weight),
            "other_share": float(other.before[i, j] / other.weight),
        }
        for i, j in zip(*np.divmod(largest, len(items)))
    ]


def mark_text(fitted: Fitted, mark: Mark) -> str:
    if mark.share is None or mark.other_share is None:
        return fitted.label(mark.item)
    return f"{fitted.label(mark.item)} ({percent(mark.share)} against {percent(mark.other_share)})"


def _by_marks(fitted: Fitted, marks: list[Mark]) -> str:
    named = "; ".join(mark_text(fitted, mark) for mark in marks)
    if not marks:
        return "No item stands out from everyone else's lists."
    return (
        f"They rank these higher than the others do: {named}."
        if marks[0].share is None
        else f"They list these more often than the others do: {named}."
    )


def _by_places(fitted: Fitted, by_item: list[dict[str, Any]], by_pair: list[dict[str, Any]]) -> str:
    clauses = [
        f"{fitted.label(row['item'])} {'higher' if row['rank'] < row['other_rank'] else 'lower'} "
        f"(place {row['rank']:.1f} on average, against {row['other_rank']:.1f})"
        for row in by_item[:2]
    ]
    text = f"Compared with everyone else, they rank {' and '.join(clauses)}." if clauses else ""
    for row in by_pair[:1]:
        text += f" {row['share']:.0%} put {fitted.label(row['first'])} before {fitted.label(row['second'])}"
        text += f", against {row['other_share']:.0%} of the rest."
    return text.strip() or "They rank as everyone else does."


def contrast(describer: Describer, segment: Segment, most: int) -> dict[str, Any]:
    """Mean ranks and pairs are over the items that both the segment and the tree cover."""
    fitted = describer.fitted
    described = {"favourites": describer.favourites(segment, most)}
    if segment.share >= 1 - 1e-9:
        return {"items": [], "pairs": [], "text": "This is everyone.", **described, "distinctive": []}
    shared, in_own, in_tree = np.intersect1d(segment.covered, fitted.covered, return_indices=True)
    own, items = segment.counts.among(in_own), fitted.catalogue.only(shared)
    rest = fitted.tree.root.among(in_tree) - own
    by_item, by_pair = (
        ([], []) if len(shared) < 2 else (moved(own, rest, items, most) for moved in (moved_items, moved_pairs))
    )
    marks = describer.distinctive(segment, most)
    in_marks = fitted.open_ended and (fitted.reading.unranked == "last" or segment.worths is not None)
    text = _by_marks(fitted, marks) if in_marks else _by_places(fitted, by_item, by_pair)
    return {"items": by_item, "pairs": by_pair, "text": text, **described, "distinctive": [mark.item for mark in marks]}
