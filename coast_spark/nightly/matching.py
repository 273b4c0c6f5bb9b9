"""Keep segment ids across refits: a new leaf or group takes the id of the old one that is most like it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.block import Block
from ..data.items import most_ranked, positions_in, texts
from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..runtime.arrays import Array

# Heuristics: the most-ranked items have the best-estimated worths, and the others would mostly add noise.
_FEWEST_LEADING, _MOST_LEADING = 20, 1000  # items whose worths are compared
_SIGHTINGS_A_GROUP = 10  # for an item to be among them
_REMEMBERED = 300  # leaves, and groups, that are no longer in a model


@dataclass(frozen=True, eq=False)
class Likeness:
    """What a segment is recognised by, in keys that do not depend on a day's catalogue."""

    median: pa.Array
    leading: pa.Array | None = None  # a mixture's most popular items
    leanings: Array | None = None  # for each, the log of its worth here over its worth for everyone
    rule: str | None = None  # of a leaf over attributes, which is who they are and not what they like

    def record(self) -> dict[str, Any]:
        if self.leading is None or self.leanings is None:
            return {"median": self.median.to_pylist()} | ({"rule": self.rule} if self.rule else {})
        leanings = np.round(self.leanings, 4).tolist()
        return {"median": self.median.to_pylist(), "leanings": dict(zip(self.leading.to_pylist(), leanings))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Likeness:
        if not (leanings := record.get("leanings")):
            return cls(texts(record["median"]), rule=record.get("rule"))
        return cls(texts(record["median"]), texts(leanings), np.array(list(leanings.values()), float))


def _reversed_share(first: pa.Array, second: pa.Array) -> float:
    """The share of pairs in opposite order, among the items that both have."""
    places = positions_in(first, second)
    places = places[places >= 0]
    if len(places) < 2:
        return 1.0
    return float(np.triu(places[:, None] > places).sum() / (len(places) * (len(places) - 1) / 2))


def _apart(first: Likeness, second: Likeness) -> float:
    """From 0 for alike, through 1/2 for unrelated, to 1 for opposite.

    The medians of short lists all follow popularity, so tastes are compared by how they depart from it.
    """
    if first.rule or second.rule:
        return float(first.rule != second.rule)
    if first.leanings is None or second.leanings is None:
        return _reversed_share(first.median, second.median)
    places = positions_in(first.leading, second.leading)
    a, b = first.leanings[places >= 0], second.leanings[places[places >= 0]]
    if len(a) < 3 or not a.std() or not b.std():
        return _reversed_share(first.median, second.median)
    return float(1 - np.corrcoef(a, b)[0, 1]) / 2


def _matches(new: Mapping[int, Likeness], old: Mapping[int, Likeness], limit: float) -> dict[int, int]:
    """The one-to-one matching of least distance, where leaving a segment unmatched costs `limit`."""
    from scipy.optimize import linear_sum_assignment

    if not new or not old:
        return {}
    unmatched = [limit + 1e-9] * len(new)
    costs = np.array([[_apart(each, other) for other in old.values()] + unmatched for each in new.values()])
    old_ids = list(old)
    return {key: old_ids[column] for key, column in zip(new, linear_sum_assignment(costs)[1]) if column < len(old_ids)}


def _likenesses(fitted: Fitted, of: str) -> dict[int, Likeness]:
    keys, segments, likenesses = fitted.catalogue.keys, segments_of(fitted, of), {}
    leading, leanings = _leanings(fitted) if of == "group" else (None, None)
    for position, segment in enumerate(segments):
        assert segment.id is not None and segment.order is not None
        rule = " and ".join(sorted(fitted.answers(segment.rule))) or "everyone"
        is_of_people = fitted.by_attributes and of == "leaf"
        likenesses[segment.id] = Likeness(
            median=keys.take(segment.covered[segment.order]),
            leading=leading,
            leanings=None if leanings is None else leanings[position],
            rule=rule if is_of_people else None,
        )
    return likenesses


def _leanings(fitted: Fitted) -> tuple[pa.Array | None, Array | None]:
    """The leading items and, as [taste, item], the leanings; if the model has several tastes."""
    tastes = fitted.tastes
    if not tastes or len(tastes) == 1 or not (everyone := fitted.item_counts_of(())):
        return None, None
    leading = most_ranked(everyone.ranked, _leading_count(everyone.ranked / fitted.unit, len(tastes)))
    log_worths = np.log(tastes.of_items(leading))
    return fitted.catalogue.keys.take(leading), log_worths.T - log_worths @ tastes.shares


def _leading_count(sightings: Array, groups: int) -> int:
    return int(np.clip(np.count_nonzero(sightings >= _SIGHTINGS_A_GROUP * groups), _FEWEST_LEADING, _MOST_LEADING))


@dataclass(frozen=True, eq=False)
class Known:
    """Leaves and groups by id, the most recently seen last."""

    segments: dict[str, dict[int, Likeness]] = field(default_factory=lambda: {"leaf": {}, "group": {}})

    @classmethod
    def of(cls, fitted: Fitted) -> Known:
        return cls({of: _likenesses(fitted, of) for of in ("leaf", "group")})

    def __add__(self, later: Known) -> Known:
        def both(of: str) -> dict[int, Likeness]:
            absent = [pair for pair in self.segments[of].items() if pair[0] not in later.segments[of]]
            return dict(absent[-_REMEMBERED:]) | later.segments[of]

        return Known({of: both(of) for of in self.segments})

    def record(self) -> dict[str, Any]:
        return {
            of: {str(key): likeness.record() for key, likeness in each.items()} for of, each in self.segments.items()
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Known:
        return cls(
            {
                of: {int(key): Likeness.from_record(likeness) for key, likeness in record[of].items()}
                for of in ("leaf", "group")
            }
        )


def same_people(new: Fitted, old: Fitted, people: Block) -> dict[int, int]:
    """New id -> old id, for leaves over attributes that hold mostly the same people. Their medians may be all alike."""
    if not new.by_attributes or new.spec.attributes != old.spec.attributes:
        return {}
    new_ids, old_ids = list(new.ids.values()), list(old.ids.values())
    shared = np.zeros((len(new_ids), len(old_ids)))
    np.add.at(shared, (new.tree.route(people), old.tree.route(people)), people.row_weights)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return {new_ids[row]: old_ids[column] for row, column in np.argwhere(shared > either / 2).tolist()}


def with_stable_families(new: Fitted, old: Fitted) -> Fitted:
    """Once the groups have their ids: a family takes the id of the old one that most of its weight was in."""
    from scipy.optimize import linear_sum_assignment

    if not (new.groups and new.families and old.groups and old.families):
        return new
    new_ids, old_ids, earlier = new.ids_of("family"), old.ids_of("family"), dict(zip(old.groups.ids, old.families))
    shared = np.zeros((len(new_ids), len(old_ids)))
    for group, family, share in zip(new.groups.ids, new.families, new.groups.shares):
        if group in earlier:
            shared[new_ids.index(family), old_ids.index(earlier[group])] += share
    weights, fresh = np.bincount(new.families, new.groups.shares), count(max(old_ids) + 1)
    pairs = zip(*linear_sum_assignment(shared, maximize=True))
    kept = {new_ids[row]: old_ids[column] for row, column in pairs if shared[row, column] > weights[new_ids[row]] / 2}
    ids = {family: kept[family] if family in kept else next(fresh) for family in new_ids}
    return replace(new, groups=replace(new.groups, families=[ids[family] for family in new.families]))


def with_stable_ids(
    fitted: Fitted,
    current: Known,
    ever: Known,
    limit: float,
    used: Mapping[str, Sequence[int]],
    matched_leaves: Mapping[int, int],
) -> Fitted:
    """The current segments have the first claim. What is left may be one that has come back, or else is new.

    `matched_leaves` maps those that are matched already to their ids.
    """
    new = Known.of(fitted).segments

    def ids(of: str) -> list[int]:
        matched = dict(matched_leaves) if of == "leaf" else {}
        free = {key: likeness for key, likeness in current.segments[of].items() if key not in matched.values()}
        matched |= _matches({key: likeness for key, likeness in new[of].items() if key not in matched}, free, limit)
        left = {key: likeness for key, likeness in new[of].items() if key not in matched}
        retired = {key: likeness for key, likeness in ever.segments[of].items() if key not in current.segments[of]}
        matched |= _matches(left, retired, limit)
        fresh = count(1 + max([-1, *used[of], *ever.segments[of]]))
        return [matched[key] if key in matched else next(fresh) for key in new[of]]

    groups = fitted.groups and replace(fitted.groups, ids=ids("group"))
    return replace(fitted, ids=dict(zip(fitted.tree.leaves, ids("leaf"))), groups=groups)
