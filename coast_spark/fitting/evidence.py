"""What links a new model's segments to an earlier model's. `succession.py` decides the ids from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..count.cells import Cell
from ..count.kernels import distances
from ..data.items import positions_in
from ..groups.mixture.fit import MixtureFit
from ..groups.mixture.update import Ending, Origin
from ..model.fitted import Fitted
from ..model.segment import segmentation_of
from ..runtime.arrays import Array
from ..runtime.errors import percent
from ..runtime.results import Of
from ..tree.incumbents import explained_by
from ..tree.tree import Tree
from .start import Start, same_attributes


@dataclass(frozen=True)
class SegmentDescent:
    """Where each new segment came from, and why earlier ones ended."""

    origins: list[Origin]  # in the order of the new segments
    endings: Mapping[int, Ending]  # by the earlier id


@dataclass(frozen=True, eq=False)
class SegmentOverlap:
    """The people whom new and earlier segments share. Segments go by their positions here."""

    shared: Array  # [new segment, earlier segment]: the weight in both, in a sample of today's rankings
    same_rule: Mapping[int, int]  # from a new leaf to the earlier leaf with its rule
    why_new: Callable[[int], str]  # the evidence to give if a new segment succeeds none
    why_ended: Callable[[int], str]  # the evidence to give if an earlier segment has no successor


@dataclass(frozen=True, eq=False)
class IdEvidence:
    """All that a fit knows of how its segments relate to those of an earlier model."""

    earlier: Fitted
    leaves: SegmentOverlap
    groups: SegmentOverlap | SegmentDescent  # an update of a mixture follows its groups itself


def gather_evidence(
    new: Fitted, start: Start, earlier_today: Tree | None = None, mixture: MixtureFit | None = None
) -> IdEvidence:
    """Compare a new model with the earlier one. A fit from nothing has no `earlier_today` tree and no `mixture`."""
    leaves = _leaf_overlap(new, start, earlier_today)
    if mixture and mixture.origins:
        return IdEvidence(start.earlier, leaves, SegmentDescent(mixture.origins, mixture.endings))
    return IdEvidence(start.earlier, leaves, _group_overlap(new, start))


def _shared_people(new: Fitted, start: Start, of: Of) -> Array:
    """The weight in each pair of segments, as [new segment, earlier segment], in a sample of today's rankings."""
    earlier = start.earlier
    people = start.today.sample("lists").block
    shared = np.zeros((len(new.ids_of(of)), len(earlier.ids_of(of))))
    if shared.size and (of == "group" or same_attributes(earlier, start.today)):
        as_earlier = people.moved(positions_in(new.catalogue.keys, earlier.catalogue.keys), len(earlier.catalogue))
        rows = segmentation_of(new, of).router()(people)
        columns = segmentation_of(earlier, of).router()(as_earlier)
        np.add.at(shared, (rows, columns), people.row_weights)
    return shared


def _leaf_overlap(new: Fitted, start: Start, earlier_today: Tree | None) -> SegmentOverlap:
    earlier = start.earlier
    cells = start.cells(new.covered)
    leaves = new.tree.leaves

    def explains(cell: Cell) -> str:
        return f'"{new.question(cell)}" explains {percent(explained_by(new.tree, cell))} of the disagreement'

    def why_new(row: int) -> str:
        return f"Its question {explains(leaves[row][:-1])}." if leaves[row] else "No question holds any more."

    def why_ended(column: int) -> str:
        leaf = earlier.tree.leaves[column]
        lost_depths = (depth for depth in range(len(leaf)) if cells.get(leaf[: depth + 1]) not in new.tree.counts)
        if (depth := next(lost_depths, None)) is None:
            return f"It was split, since {explains(cells[leaf])}."
        cell = leaf[:depth]
        todays = cells[cell]
        question = f'Its question "{earlier.question(cell)}"'
        if not earlier_today or todays not in earlier_today.questions:
            return f"{question} is about something that these rows do not have."
        now, then = explained_by(earlier_today, todays), explained_by(earlier.tree, cell)
        instead = f"; {explains(todays)}" if todays in new.tree.questions else ""
        return f"{question} explained {percent(then)}, and now {percent(now)}{instead}."

    same_rule = {
        leaves.index(cells[leaf]): column
        for column, leaf in enumerate(earlier.tree.leaves)
        if cells.get(leaf) in leaves
    }
    return SegmentOverlap(_shared_people(new, start, "leaf"), same_rule, why_new, why_ended)


def _group_overlap(new: Fitted, start: Start) -> SegmentOverlap:
    earlier = start.earlier.groups
    if not new.groups:
        why = "The model no longer has groups."
    elif earlier and not earlier.tastes and not new.groups.tastes:
        before = _earlier_distortion(new, start)
        why = f"A ranking's mean distance to its median goes from {before:.3g} to {new.groups.distortion:.3g}."
    else:
        why = "The groups were found afresh."
    return SegmentOverlap(_shared_people(new, start, "group"), {}, lambda _: why, lambda _: why)


def _earlier_distortion(new: Fitted, start: Start) -> float:
    """The mean distance of a sample of today's rankings to the nearest of the earlier medians."""
    orders = start.medians(new.covered, new.tree.root)
    sample = start.today.sample().block.only(new.covered)
    assert orders is not None
    return float(np.average(distances(sample, orders).min(axis=0), weights=sample.row_weights))
