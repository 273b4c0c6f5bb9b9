"""The items and pairs on which two sets of rankings differ most: a segment and the rest, or two populations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from ..count.cells import Cell, items_in, pair_steps
from ..count.pairs import Counts
from ..data.items import Items, Name
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..runtime.arrays import Array


class MovedItem(TypedDict):
    item: Name
    rank: float  # its mean rank
    other_rank: float


class MovedPair(TypedDict):
    first: Name
    second: Name
    share: float  # that puts the first before the second
    other_share: float
    share_of_stated: float  # among those who order the two
    other_share_of_stated: float


@dataclass(frozen=True)
class Contrast:
    """The items and pairs that differ most, the largest differences first."""

    items: list[MovedItem]
    pairs: list[MovedPair]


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
    own: Counts, other: Counts, items: Items, most: int, among_stated: bool = False, implied: Array | None = None
) -> list[MovedPair]:
    """The pairs that `own` puts in order most often, against `other`. Those marked `implied` are skipped.

    `among_stated` compares only the rankings that order the pair, and discounts the pairs that few do.
    """
    here = own.before / own.weight
    there = other.before / other.weight
    here_of_stated = own.before / np.maximum(own.decided, 1e-300)
    there_of_stated = other.before / np.maximum(other.decided, 1e-300)
    if among_stated:
        answers = np.minimum(own.decided / own.weight, other.decided / other.weight)
        shift = (here_of_stated - there_of_stated) * np.sqrt(answers)
    else:
        shift = np.minimum(here - there, 2 * (own.probabilities - other.probabilities))
    if implied is not None:
        shift = shift * ~implied
    shift = np.round(shift, 9).ravel()
    count = min(most, len(shift))
    least = np.partition(shift, -count)[-count]
    largest = np.flatnonzero((shift >= least) & (shift > 0))
    largest = largest[np.argsort(-shift[largest], kind="stable")[:most]]
    return [
        {
            "first": items.names[i],
            "second": items.names[j],
            "share": float(here[i, j]),
            "other_share": float(there[i, j]),
            "share_of_stated": float(here_of_stated[i, j]),
            "other_share_of_stated": float(there_of_stated[i, j]),
        }
        for i, j in zip(*np.divmod(largest, len(items)))
    ]


def _implied_by(rule: Cell, counts: Counts) -> Array:
    """The pairs that a leaf's questions are about, or that their answers imply: true of it, but no finding."""
    asked = np.zeros(counts.before.shape, bool)
    implied = np.zeros(counts.before.shape, bool)
    for first, second, answer in rule:
        asked[first, second] = asked[second, first] = True
        implied[(first, second) if answer else (second, first)] = True
    for middle in sorted(set(items_in([rule]))):  # Warshall's transitive closure
        implied[implied[:, middle]] |= implied[middle]
    return asked | implied


def contrast_with_rest(fitted: Fitted, segment: Segment, most: int) -> Contrast:
    """How a segment differs from everyone else, over the items that both it and the tree cover."""
    shared, in_own, in_tree = np.intersect1d(segment.covered, fitted.covered, return_indices=True)
    if segment.is_everyone or len(shared) < 2:
        return Contrast([], [])
    own = segment.counts.among(in_own)
    items = fitted.catalogue.only(shared)
    rest = fitted.tree.root.among(in_tree) - own
    unknown = fitted.spec.unranked == "unknown"
    implied = _implied_by(pair_steps(segment.rule), own)
    return Contrast(moved_items(own, rest, items, most), moved_pairs(own, rest, items, most, unknown, implied))
