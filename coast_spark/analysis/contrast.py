"""What sets a leaf or a group apart from everyone else."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from ..count.cells import Cell, items_in, pair_steps
from ..count.pairs import Counts
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..rankings.items import Items, Name
from ..runtime.arrays import Array
from ..runtime.errors import percent
from .item_stats import Describer, Mark


class MovedItem(TypedDict):
    item: Name
    rank: float  # its mean
    other_rank: float


class MovedPair(TypedDict):
    first: Name
    second: Name
    share: float  # that puts the first before the second
    other_share: float
    share_of_stated: float  # among those who order the two
    other_share_of_stated: float


class Contrast(TypedDict):
    items: list[MovedItem]
    pairs: list[MovedPair]
    text: str
    favourites: list[Name]
    distinctive: list[Name]


def moved_items(own: Counts, other: Counts, items: Items, most: int) -> list[MovedItem]:
    """The items whose mean ranks differ most."""
    here, there = own.mean_ranks, other.mean_ranks
    order = np.argsort(-np.round(np.abs(here - there), 9), kind="stable")[:most]
    return [
        {"item": items.names[item], "rank": float(here[item]), "other_rank": float(there[item])}
        for item in order
        if abs(here[item] - there[item]) > 1e-9
    ]


def moved_pairs(
    own: Counts, other: Counts, items: Items, most: int, among_stated: bool = False, settled: Array | None = None
) -> list[MovedPair]:
    """The pairs that `own` puts in order most often, against `other`. Those marked `settled` are passed over.

    `among_stated` compares only the rankings that order the pair, and discounts the pairs that few do.
    """
    here, there = own.before / own.weight, other.before / other.weight
    of_stated = [counts.before / np.maximum(counts.decided, 1e-300) for counts in (own, other)]
    if among_stated:
        answers = np.minimum(own.decided / own.weight, other.decided / other.weight)
        shift = (of_stated[0] - of_stated[1]) * np.sqrt(answers)
    else:
        shift = np.minimum(here - there, 2 * (own.probabilities - other.probabilities))
    shift = np.round(shift if settled is None else shift * ~settled, 9).ravel()
    least = np.partition(shift, -min(most, len(shift)))[-min(most, len(shift))]
    largest = np.flatnonzero((shift >= least) & (shift > 0))
    largest = largest[np.argsort(-shift[largest], kind="stable")[:most]]
    return [
        {
            "first": items.names[i],
            "second": items.names[j],
            "share": float(here[i, j]),
            "other_share": float(there[i, j]),
            "share_of_stated": float(of_stated[0][i, j]),
            "other_share_of_stated": float(of_stated[1][i, j]),
        }
        for i, j in zip(*np.divmod(largest, len(items)))
    ]


def _settled_by(rule: Cell, counts: Counts) -> Array:
    """The pairs that a leaf's questions are about, or that their answers imply: true of it, but no finding."""
    asked, implied = np.zeros(counts.before.shape, bool), np.zeros(counts.before.shape, bool)
    for first, second, answer in rule:
        asked[first, second] = asked[second, first] = True
        implied[(first, second) if answer else (second, first)] = True
    for middle in sorted(set(items_in([rule]))):  # Warshall's closure
        implied[implied[:, middle]] |= implied[middle]
    return asked | implied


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


def _by_places(fitted: Fitted, by_item: list[MovedItem], by_pair: list[MovedPair]) -> str:
    clauses = [
        f"{fitted.label(row['item'])} {'higher' if row['rank'] < row['other_rank'] else 'lower'} "
        f"(place {row['rank']:.1f} on average, against {row['other_rank']:.1f})"
        for row in by_item[:2]
        if f"{row['rank']:.1f}" != f"{row['other_rank']:.1f}"
    ]
    text = f"Compared with everyone else, they rank {' and '.join(clauses)}." if clauses else ""
    for row in by_pair[:1]:
        who, share, other_share = "", percent(row["share"]), percent(row["other_share"])
        if fitted.reading.unranked == "unknown":
            who = "Of those who order the two, "
            share, other_share = percent(row["share_of_stated"]), percent(row["other_share_of_stated"])
        if share != other_share:
            first, second = fitted.label(row["first"]), fitted.label(row["second"])
            text += f" {who}{share} put {first} before {second}, against {other_share} of the rest."
    return text.strip() or "They rank as everyone else does."


def contrast(describer: Describer, segment: Segment, most: int) -> Contrast:
    """Mean ranks and pairs are over the items that both the segment and the tree cover."""
    fitted = describer.fitted
    favourites = describer.favourites(segment, most)
    if segment.is_everyone:
        return Contrast(items=[], pairs=[], text="This is everyone.", favourites=favourites, distinctive=[])
    shared, in_own, in_tree = np.intersect1d(segment.covered, fitted.covered, return_indices=True)
    own, items = segment.counts.among(in_own), fitted.catalogue.only(shared)
    rest = fitted.tree.root.among(in_tree) - own
    by_item, by_pair = [], []
    if len(shared) > 1:
        unknown, settled = fitted.reading.unranked == "unknown", _settled_by(pair_steps(segment.rule), own)
        by_item, by_pair = moved_items(own, rest, items, most), moved_pairs(own, rest, items, most, unknown, settled)
    marks = describer.distinctive(segment, most)
    in_marks = fitted.open_ended and (fitted.reading.unranked == "last" or segment.worths is not None)
    text = _by_marks(fitted, marks) if in_marks else _by_places(fitted, by_item, by_pair)
    distinctive = [mark.item for mark in marks]
    return Contrast(items=by_item, pairs=by_pair, text=text, favourites=favourites, distinctive=distinctive)
