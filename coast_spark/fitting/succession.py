"""The one place that decides the ids of a model's segments.

A fit numbers its segments by position, and in a first fit those are the ids. Otherwise each segment takes:

1. the id of the earlier segment that it continues. A mixture's update says which that is. A leaf with the same rule is
   the same leaf. Other leaves, and groups by k-medians, continue the segment that had mostly the same people and the
   nearest median;
2. or else the id of a retired segment that it is like, if a nightly job remembers one;
3. or else an id that no segment has had.

`evidence.py` and `likeness.py` measure, and decide nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..groups.mixture.update import Ending, Origin
from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..runtime.arrays import Array
from ..runtime.results import Of, SegmentChange
from .evidence import IdEvidence, SegmentDescent, SegmentOverlap
from .likeness import KnownSegments, Likeness, likenesses_of, median_keys, reversed_share
from .own_families import with_inherited_families

# All three are heuristics.
# The share of reversed pairs from which two medians are of different tastes. Unrelated orders differ on half.
_MAX_MEDIAN_DISTANCE = 0.35
# Where medians are all much alike, as those of short lists are, a group must share people with its predecessor by
# more than this Jaccard index. On a real log, a fit from nothing seldom reaches 0.4.
_MIN_JACCARD = 0.25
# The weight of the Jaccard index, beside the likeness of the medians, in choosing among successors.
_JACCARD_WEIGHT = 0.1

_TOO_FEW_PEOPLE = Ending(None, "Too few people have it as their likeliest group.")


@dataclass(frozen=True, eq=False)
class IdMemory:
    """What a nightly job remembers of all its models, beyond the last one."""

    known: KnownSegments
    next_ids: Mapping[str, int]  # above every id in any run's record
    match_distance: float  # the most by which a segment may differ from a retired one, to regain its id

    def next_id(self, of: Of) -> int:
        """The lowest id above all that it remembers."""
        return max(self.next_ids[of], 1 + max(self.known.segments[of], default=-1))


def assign_ids(new: Fitted, evidence: IdEvidence | None, memory: IdMemory | None = None) -> Fitted:
    """The model with its segments' ids. Given `evidence`, it also has the earlier names, and a list of what changed."""
    if not evidence and not memory:
        return new
    kinds: tuple[Of, ...] = ("leaf", "group")
    next_ids: dict[str, int] = {of: evidence.earlier.next_id(of) for of in (*kinds, "family")} if evidence else {}
    numbered = new
    changes: list[SegmentChange] = []
    for of in kinds:
        descent = _descent(new, evidence, of)
        regained: dict[int, int] = {}
        unused_ids = count(next_ids.get(of, 0))
        if memory:
            regained = _regained_ids(new, of, descent, memory)
            unused_ids = count(max(next_ids.get(of, 0), memory.next_id(of)))

        ids = []
        for position, origin in enumerate(descent.origins):
            if origin.id is not None:
                ids.append(origin.id)
                continue
            if position in regained:
                ids.append(regained[position])
                why = origin.evidence + " It regains the id of an earlier one that it is like."
            else:
                ids.append(next(unused_ids))
                why = origin.evidence
            changes.append(SegmentChange(of=of, id=ids[-1], change="born", other=origin.parent, evidence=why))
        for ended_id, ending in descent.endings.items():
            changes.append(
                SegmentChange(of=of, id=ended_id, change="ended", other=ending.into, evidence=ending.evidence)
            )

        numbered = _with_ids(numbered, of, ids)
        if memory:
            next_ids[of] = next(unused_ids)
    if not evidence:
        return replace(numbered, next_ids=next_ids)
    numbered = replace(numbered, names=evidence.earlier.names, changes=changes, next_ids=next_ids)
    return with_families_of(numbered, evidence.earlier)


def _with_ids(fitted: Fitted, of: Of, ids: list[int]) -> Fitted:
    if of == "leaf":
        return replace(fitted, ids=dict(zip(fitted.tree.leaves, ids)))
    return replace(fitted, groups=fitted.groups and replace(fitted.groups, ids=ids))


# Segments that continue


def _descent(new: Fitted, evidence: IdEvidence | None, of: Of) -> SegmentDescent:
    """Which earlier segment each new one continues, if any. Every other earlier segment has an ending."""
    if not evidence:
        return SegmentDescent([Origin() for _ in new.ids_of(of)], {})
    given = evidence.leaves if of == "leaf" else evidence.groups
    if isinstance(given, SegmentOverlap):
        return _descent_by_overlap(new, evidence.earlier, of, given)
    ended = set(evidence.earlier.ids_of(of)) - {origin.id for origin in given.origins}
    endings = {key: given.endings.get(key, _TOO_FEW_PEOPLE) for key in sorted(ended)}
    return SegmentDescent(given.origins, {key: _into_a_survivor(ending, endings) for key, ending in endings.items()})


def _into_a_survivor(ending: Ending, endings: Mapping[int, Ending]) -> Ending:
    """The ending, followed through any group that it was merged into and that has ended in its turn."""
    into = ending.into
    while into is not None and into in endings:
        into = endings[into].into
    if into == ending.into:
        return ending
    then = "ended" if into is None else "was merged in its turn"
    return Ending(into, f"It first joined group {ending.into}, which then {then}. {ending.evidence}")


def _successor_scores(new: Fitted, earlier: Fitted, of: Of, overlap: SegmentOverlap) -> Array:
    """How well each new segment would continue each earlier one, as [new, earlier]; 0 where it cannot."""
    shared = overlap.shared
    new_sizes, old_sizes = shared.sum(axis=1, keepdims=True), shared.sum(axis=0)
    new_segments, old_segments = segments_of(new, of), segments_of(earlier, of)
    medians_are_alike = new.open_ended or (of == "leaf" and new.by_attributes)
    scores = np.zeros(shared.shape)
    for row, column in np.argwhere(shared > np.minimum(new_sizes, old_sizes) / 2).tolist():
        distance = reversed_share(median_keys(new, new_segments[row]), median_keys(earlier, old_segments[column]))
        jaccard = shared[row, column] / (new_sizes[row, 0] + old_sizes[column] - shared[row, column])
        has_same_people = of == "leaf" or jaccard > _MIN_JACCARD
        has_same_taste = distance < _MAX_MEDIAN_DISTANCE
        may_continue = has_same_people if medians_are_alike else has_same_taste
        if may_continue:
            scores[row, column] = 1 - distance + _JACCARD_WEIGHT * jaccard
    scores[list(overlap.same_rule), list(overlap.same_rule.values())] = len(old_segments) + 2
    return scores


def _descent_by_overlap(new: Fitted, earlier: Fitted, of: Of, overlap: SegmentOverlap) -> SegmentDescent:
    """The descent that follows from the one-to-one matching with the highest score."""
    from scipy.optimize import linear_sum_assignment

    shared = overlap.shared
    old_ids = earlier.ids_of(of)
    scores = _successor_scores(new, earlier, of, overlap)
    pairs = zip(*linear_sum_assignment(scores, maximize=True))
    predecessors = {row: column for row, column in pairs if scores[row, column]}
    continued = set(predecessors.values())

    def origin(row: int) -> Origin:
        if row in predecessors:
            return Origin(old_ids[predecessors[row]])
        if shared[row].any() and (parent := int(shared[row].argmax())) in continued:
            return Origin(None, old_ids[parent], overlap.why_new(row))
        return Origin(None, None, overlap.why_new(row))

    def ending(column: int) -> Ending:
        into = predecessors.get(int(shared[:, column].argmax())) if shared[:, column].any() else None
        return Ending(None if into is None else old_ids[into], overlap.why_ended(column))

    origins = [origin(row) for row in range(len(shared))]
    endings = {old_id: ending(column) for column, old_id in enumerate(old_ids) if column not in continued}
    return SegmentDescent(origins, endings)


# Segments that return


def _regained_ids(new: Fitted, of: Of, descent: SegmentDescent, memory: IdMemory) -> dict[int, int]:
    """From the position of a segment that continues none, to the id of a retired segment that it is like."""
    known = memory.known.segments[of]
    likenesses = likenesses_of(new, of)
    born = {position: likenesses[position] for position, origin in enumerate(descent.origins) if origin.id is None}
    # One that ended in this very fit did so on evidence, and has not come back.
    retired_ids = known.keys() - {origin.id for origin in descent.origins} - descent.endings.keys()
    return _closest_matches(born, {key: known[key] for key in sorted(retired_ids)}, memory.match_distance)


def _closest_matches(new: Mapping[int, Likeness], old: Mapping[int, Likeness], limit: float) -> dict[int, int]:
    """The one-to-one matching of least distance, where leaving a segment unmatched costs `limit`."""
    from scipy.optimize import linear_sum_assignment

    if not new or not old:
        return {}
    unmatched = [limit + 1e-9] * len(new)
    costs = np.array([[each.distance_to(other) for other in old.values()] + unmatched for each in new.values()])
    old_ids = list(old)
    _, columns = linear_sum_assignment(costs)
    return {key: old_ids[column] for key, column in zip(new, columns) if column < len(old_ids)}


# Families


def with_families_of(new: Fitted, old: Fitted) -> Fitted:
    """The model in which each family has the id of the old family that most of its weight was in.

    The groups must have their ids already.
    """
    from scipy.optimize import linear_sum_assignment

    old_family_of = dict(zip(old.ids_of("group"), old.families or ()))
    if old.groups and old.groups.has_own_families:
        return with_inherited_families(new, old_family_of)
    if not (new.groups and new.families):
        return new
    new_ids, old_ids = new.ids_of("family"), old.ids_of("family")
    shared = np.zeros((len(new_ids), len(old_ids)))
    for group, family, share in zip(new.groups.ids, new.families, new.groups.shares):
        if group in old_family_of:
            shared[new_ids.index(family), old_ids.index(old_family_of[group])] += share
    weights = np.bincount(new.families, new.groups.shares)
    pairs = zip(*linear_sum_assignment(shared, maximize=True))
    kept = {new_ids[row]: old_ids[column] for row, column in pairs if shared[row, column] > weights[new_ids[row]] / 2}
    unused_ids = count(old.next_id("family"))
    ids = {family: kept[family] if family in kept else next(unused_ids) for family in new_ids}
    return replace(new, groups=replace(new.groups, families=[ids[family] for family in new.families]))
