"""Ids for the segments that a refit made: one that has come back takes its earlier id, and the others new ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import most_ranked, positions_in, texts
from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..runtime.arrays import Array
from ..runtime.results import Of, SegmentChange
from .succession import median_keys, reversed_share, with_ids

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
    rule: str | None = None  # of a leaf over attributes or in a catalogue, where the medians are all much alike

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


def _apart(first: Likeness, second: Likeness) -> float:
    """From 0 for alike, through 1/2 for unrelated, to 1 for opposite.

    The medians of short lists all follow popularity, so tastes are compared by how they depart from it.
    """
    if first.rule or second.rule:
        return float(first.rule != second.rule)
    if first.leanings is None or second.leanings is None:
        return reversed_share(first.median, second.median)
    places = positions_in(first.leading, second.leading)
    a, b = first.leanings[places >= 0], second.leanings[places[places >= 0]]
    if len(a) < 3 or not a.std() or not b.std():
        return reversed_share(first.median, second.median)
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
    segments, likenesses = segments_of(fitted, of), {}
    leading, leanings = _leanings(fitted) if of == "group" else (None, None)
    for position, segment in enumerate(segments):
        assert segment.id is not None and segment.order is not None
        rule = " and ".join(sorted(fitted.answers(segment.rule))) or "everyone"
        goes_by_rule = of == "leaf" and (fitted.by_attributes or fitted.open_ended)
        likenesses[segment.id] = Likeness(
            median=median_keys(fitted, segment),
            leading=leading,
            leanings=None if leanings is None else leanings[position],
            rule=rule if goes_by_rule else None,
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


def _renumbered(change: SegmentChange, ids: Mapping[int, int], returned: Collection[int]) -> SegmentChange:
    if change["change"] == "ended":
        return change
    change = change.copy()
    change["id"] = ids[change["id"]]
    change["evidence"] += " It regains the id of an earlier one that it is like." * (change["id"] in returned)
    return change


def with_lasting_ids(fitted: Fitted, known: Known, limit: float, used: Mapping[Of, Sequence[int]]) -> Fitted:
    """`fitted` has kept the ids of the segments that go on. In a model that succeeds none, all the segments are new."""
    likenesses, changes, next_ids = Known.of(fitted).segments, list[SegmentChange](), dict(fitted.next_ids)
    for of, used_ids in used.items():
        own = [change for change in fitted.changes or () if change["of"] == of]
        born = [change["id"] for change in own if change["change"] == "born"]
        new = {key: each for key, each in likenesses[of].items() if fitted.changes is None or key in born}
        going_on = likenesses[of].keys() - new.keys()
        # One that ended tonight did so on evidence, and has not come back.
        absent = known.segments[of].keys() - going_on - {change["id"] for change in own if change["change"] == "ended"}
        returned = _matches(new, {key: known.segments[of][key] for key in sorted(absent)}, limit)
        fresh = count(max(next_ids.get(of, 0), 1 + max([-1, *used_ids, *known.segments[of]])))
        ids = {key: returned[key] if key in returned else next(fresh) for key in new}
        fitted = with_ids(fitted, of, [ids.get(key, key) for key in fitted.ids_of(of)])
        changes += [_renumbered(change, ids, returned.values()) for change in own]
        next_ids[of] = next(fresh)
    return replace(fitted, changes=None if fitted.changes is None else changes, next_ids=next_ids)
