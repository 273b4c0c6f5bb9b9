"""How alike each person's two lists are: the items that they have in common, and their distance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.block import Block
from ..ingest.sides import Both
from ..runtime.arrays import Array, Summable, dot, rows_by_label, slices
from .lists import by_item

_UNLISTED = 2**17  # the place of an item that is not on a list, which is more than any real one
_BATCH_ENTRIES = 2**17  # lists times items that are compared at once


def _kendall_distances(a: Array, b: Array, unknown: bool) -> Array:
    """Each person's Kendall distance over the pairs of these items, from places as [item, person].

    A pair that only one list orders counts as a half.
    """
    twice = np.zeros(a.shape[1], np.int64)
    for item in range(1, len(a)):
        signs_a = np.sign(a[:item] - a[item])
        signs_b = np.sign(b[:item] - b[item])
        if unknown:  # a list orders only the pairs of which it has both items
            signs_a = signs_a * (np.maximum(a[:item], a[item]) < _UNLISTED)
            signs_b = signs_b * (np.maximum(b[:item], b[item]) < _UNLISTED)
        twice += np.abs(signs_a - signs_b).sum(axis=0)
    return twice / 2


def overlaps_and_distances(a: Block, b: Block) -> tuple[Array, Array]:
    """The overlap and the Kendall distance between each row of one block and the same row of the other.

    The overlap is the number of shared items, as a share of the longer list.
    """
    # One entry for each item on either list, with both its places from 1, and 0 for none.
    first, second = (by_item(lists, lists.places.astype(np.int64) + 1) for lists in (a.ragged(), b.ragged()))
    either = first * _UNLISTED + second
    sizes = np.diff(either.indptr).astype(np.int64)
    distances = np.zeros(len(a))
    for size, alike in rows_by_label(sizes):
        for part in slices(len(alike), _BATCH_ENTRIES // max(size, 1)):
            entries = either.indptr[alike[part]] + np.arange(size)[:, None]
            both_places = np.divmod(either.data[entries], _UNLISTED)
            in_a, in_b = (np.where(each, each, _UNLISTED).astype(np.int32) for each in both_places)
            distances[alike[part]] = _kendall_distances(in_a, in_b, a.unknown)
    shared = a.lengths + b.lengths - sizes
    longer = np.maximum(a.lengths, b.lengths)
    if not a.unknown:  # an item on one list only is before those on neither, where the other list is undecided
        distances += (sizes - shared) * (a.n_items - sizes) / 2
    return np.where(longer > 0, shared / np.maximum(longer, 1), 1.0), distances


@dataclass(frozen=True, eq=False)
class Agreement(Summable):
    """Sums over the people who have one ranking on each side."""

    people: int
    others: int  # who are on both sides, with several rankings on one
    weight: float
    overlap: float
    distance: float

    @classmethod
    def of(cls, both: Both) -> Agreement:
        sides = list(zip(both.blocks, both.matches()))
        has_one = np.all([np.diff(block.person_offsets)[people] == 1 for block, people in sides], axis=0)
        a, b = (block.take_people(people[has_one]) for block, people in sides)
        weights = (a.row_weights + b.row_weights) / 2
        overlap, distance = (dot(weights, values) for values in overlaps_and_distances(a, b))
        return cls(len(a), len(has_one) - len(a), float(weights.sum()), overlap, distance)
