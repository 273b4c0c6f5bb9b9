"""After an update: which segment carries each earlier id on, and what was split off, merged or ended, and why.

A mixture's update follows its groups itself. A leaf with the same rule is the same leaf. Other leaves, and groups by
k-medians, succeed the earlier segment that had mostly the same people and the nearest median. An id that has ended is
never given out again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pyarrow as pa

from ..count.cells import Cell
from ..count.kernels import distances
from ..data.block import Block
from ..data.items import positions_in
from ..groups.mixture.fit import MixtureFit
from ..groups.mixture.update import Ending, Origin
from ..model.fitted import Fitted
from ..model.segment import Segment, segmentation_of, segments_of
from ..runtime.arrays import Array
from ..runtime.errors import percent
from ..runtime.messages import notice
from ..runtime.results import Of, SegmentChange
from ..tree.incumbents import explained_by
from ..tree.tree import Tree
from .start import Start, same_attributes

# Heuristics. Unrelated orders differ on half of their pairs, and the medians of short lists are all much alike.
_OTHER_TASTE, _BY_MEMBERS = 0.35, 0.1
_SAME_PEOPLE = 0.25  # the Jaccard index. On a real log, a fit from nothing seldom reaches 0.4
_TOLD_CHANGES = 10


def reversed_share(first: pa.Array, second: pa.Array) -> float:
    """Of two orders of item keys: the share of pairs in opposite order, among the items that both have."""
    places = positions_in(first, second)
    places = places[places >= 0]
    if len(places) < 2:
        return 1.0
    return float(np.triu(places[:, None] > places).sum() / (len(places) * (len(places) - 1) / 2))


def median_keys(fitted: Fitted, segment: Segment) -> pa.Array:
    return fitted.catalogue.keys.take(segment.covered[segment.order])


@dataclass(frozen=True)
class _Succession:
    origins: list[Origin]  # of each new segment
    endings: Mapping[int, Ending]


def _shared_people(new: Fitted, start: Start, of: Of, people: Block) -> Array:
    """[new segment, earlier segment], in a sample of today's rankings."""
    earlier = start.earlier
    shared = np.zeros((len(new.ids_of(of)), len(earlier.ids_of(of))))
    if shared.size and (of == "group" or same_attributes(earlier, start.today)):
        as_earlier = people.moved(positions_in(new.catalogue.keys, earlier.catalogue.keys), len(earlier.catalogue))
        routed = segmentation_of(new, of).router()(people), segmentation_of(earlier, of).router()(as_earlier)
        np.add.at(shared, routed, people.row_weights)
    return shared


def _by_people(
    new: Fitted,
    start: Start,
    of: Of,
    same: Mapping[int, int],
    why_new: Callable[[int], str],
    why_ended: Callable[[int], str],
) -> _Succession:
    """Segments go by their positions here. `same` maps new ones to the earlier ones that they are known to be."""
    from scipy.optimize import linear_sum_assignment

    earlier, shared = start.earlier, _shared_people(new, start, of, start.today.sample("lists").block)
    old_ids, new_sizes, old_sizes = earlier.ids_of(of), shared.sum(axis=1, keepdims=True), shared.sum(axis=0)
    segments, old_segments, merits = segments_of(new, of), segments_of(earlier, of), np.zeros(shared.shape)
    for row, column in np.argwhere(shared > np.minimum(new_sizes, old_sizes) / 2).tolist():
        apart = reversed_share(median_keys(new, segments[row]), median_keys(earlier, old_segments[column]))
        jaccard = shared[row, column] / (new_sizes[row, 0] + old_sizes[column] - shared[row, column])
        goes_by_people = new.open_ended or of == "leaf" and new.by_attributes
        if (of == "leaf" or jaccard > _SAME_PEOPLE) if goes_by_people else apart < _OTHER_TASTE:
            merits[row, column] = 1 - apart + _BY_MEMBERS * jaccard
    merits[list(same), list(same.values())] = len(old_ids) + 2
    heirs = {row: column for row, column in zip(*linear_sum_assignment(merits, maximize=True)) if merits[row, column]}

    def origin(row: int) -> Origin:
        if row in heirs:
            return Origin(old_ids[heirs[row]])
        parent = int(shared[row].argmax()) if shared[row].any() else None
        return Origin(None, old_ids[parent] if parent in heirs.values() else None, why_new(row))  # type: ignore[index]

    def ending(column: int) -> Ending:
        heir = heirs.get(int(shared[:, column].argmax())) if shared[:, column].any() else None
        return Ending(None if heir is None else old_ids[heir], why_ended(column))

    ended = (column for column in range(len(old_ids)) if column not in heirs.values())
    return _Succession(list(map(origin, range(len(segments)))), {old_ids[column]: ending(column) for column in ended})


def _of_leaves(new: Fitted, start: Start, earlier_today: Tree | None) -> _Succession:
    earlier, cells, leaves = start.earlier, start.cells(new.covered), new.tree.leaves

    def explains(cell: Cell) -> str:
        return f'"{new.question(cell)}" explains {percent(explained_by(new.tree, cell))} of the disagreement'

    def why_new(row: int) -> str:
        return f"Its question {explains(leaves[row][:-1])}." if leaves[row] else "No question holds any more."

    def why_ended(column: int) -> str:
        leaf = earlier.tree.leaves[column]
        stay = (depth for depth in range(len(leaf)) if cells.get(leaf[: depth + 1]) not in new.tree.counts)
        if (depth := next(stay, None)) is None:
            return f"It was split, since {explains(cells[leaf])}."
        cell, todays = leaf[:depth], cells[leaf[:depth]]
        question = f'Its question "{earlier.question(cell)}"'
        if not earlier_today or todays not in earlier_today.questions:
            return f"{question} is about something that these rows do not have."
        now, then = explained_by(earlier_today, todays), explained_by(earlier.tree, cell)
        instead = f"; {explains(todays)}" if todays in new.tree.questions else ""
        return f"{question} explained {percent(then)}, and now {percent(now)}{instead}."

    same = {
        leaves.index(cells[leaf]): column
        for column, leaf in enumerate(earlier.tree.leaves)
        if cells.get(leaf) in leaves
    }
    return _by_people(new, start, "leaf", same, why_new, why_ended)


def _of_groups(new: Fitted, start: Start, mixture: MixtureFit | None) -> _Succession:
    earlier = start.earlier.groups
    if mixture and mixture.origins:
        assert earlier
        too_few = Ending(None, "Too few people have it as their likeliest group.")
        ended = set(earlier.ids) - {origin.id for origin in mixture.origins}
        return _Succession(mixture.origins, {key: mixture.endings.get(key, too_few) for key in sorted(ended)})
    evidence = "The groups were found afresh." if new.groups else "The model no longer has groups."
    if earlier and new.groups and not (earlier.tastes or new.groups.tastes):
        before = _earlier_distortion(new, start)
        evidence = f"A ranking's mean distance to its median goes from {before:.3g} to {new.groups.distortion:.3g}."
    return _by_people(new, start, "group", {}, lambda _: evidence, lambda _: evidence)


def _earlier_distortion(new: Fitted, start: Start) -> float:
    """Of a sample of today's rankings, from the nearest of the earlier medians."""
    orders, sample = start.medians(new.covered, new.tree.root), start.today.sample().block.only(new.covered)
    assert orders is not None
    return float(np.average(distances(sample, orders).min(axis=0), weights=sample.row_weights))


def with_families_of(new: Fitted, old: Fitted) -> Fitted:
    """Once the groups have their ids: a family takes the id of the old one that most of its weight was in."""
    from scipy.optimize import linear_sum_assignment

    if not (new.groups and new.families):
        return new
    new_ids, old_ids = new.ids_of("family"), old.ids_of("family")
    shared, earlier = np.zeros((len(new_ids), len(old_ids))), dict(zip(old.ids_of("group"), old.families or ()))
    for group, family, share in zip(new.groups.ids, new.families, new.groups.shares):
        if group in earlier:
            shared[new_ids.index(family), old_ids.index(earlier[group])] += share
    weights, fresh = np.bincount(new.families, new.groups.shares), count(old.next_id("family"))
    pairs = zip(*linear_sum_assignment(shared, maximize=True))
    kept = {new_ids[row]: old_ids[column] for row, column in pairs if shared[row, column] > weights[new_ids[row]] / 2}
    ids = {family: kept[family] if family in kept else next(fresh) for family in new_ids}
    return replace(new, groups=replace(new.groups, families=[ids[family] for family in new.families]))


def with_ids(fitted: Fitted, of: Of, ids: list[int]) -> Fitted:
    if of == "leaf":
        return replace(fitted, ids=dict(zip(fitted.tree.leaves, ids)))
    return replace(fitted, groups=fitted.groups and replace(fitted.groups, ids=ids))


def as_successor(new: Fitted, start: Start, earlier_today: Tree | None, mixture: MixtureFit | None) -> Fitted:
    """With the earlier model's ids and names, and a record of what changed."""
    earlier, changes = start.earlier, list[SegmentChange]()
    successions: dict[Of, _Succession] = {
        "leaf": _of_leaves(new, start, earlier_today),
        "group": _of_groups(new, start, mixture),
    }
    for of, succession in successions.items():
        fresh = count(earlier.next_id(of))
        ids = [next(fresh) if origin.id is None else origin.id for origin in succession.origins]
        new = with_ids(new, of, ids)
        changes += [
            SegmentChange(of=of, id=key, change="born", other=origin.parent, evidence=origin.evidence)
            for key, origin in zip(ids, succession.origins)
            if origin.id is None
        ]
        changes += [
            SegmentChange(of=of, id=key, change="ended", other=ending.into, evidence=ending.evidence)
            for key, ending in succession.endings.items()
        ]
    next_ids = {of: earlier.next_id(of) for of in ("leaf", "group", "family")}
    return replace(with_families_of(new, earlier), names=earlier.names, changes=changes, next_ids=next_ids)


def change_text(change: SegmentChange) -> str:
    segment, other = f"{change['of'].capitalize()} {change['id']}", f"{change['of']} {change['other']}"
    if change["change"] == "born":
        what = "is new" if change["other"] is None else f"was split from {other}"
    else:
        what = "ended" if change["other"] is None else f"was merged into {other}"
    return f"{segment} {what}. {change['evidence']}"


def report_changes(fitted: Fitted) -> None:
    changes = [change for change in fitted.changes or () if change["of"] == fitted.leading]
    for change in changes[:_TOLD_CHANGES]:
        notice(change_text(change))
    if len(changes) > _TOLD_CHANGES:
        notice(f"The summary's changes has these and {len(changes) - _TOLD_CHANGES:,} more.")
