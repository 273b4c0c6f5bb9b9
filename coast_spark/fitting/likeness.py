"""What a segment is recognised by in a later model, and how far apart two segments are."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import most_ranked, positions_in, texts
from ..model.fitted import Fitted
from ..model.segment import Segment, segments_of
from ..runtime.arrays import Array

# Tastes are compared on the most-ranked items, which have the best-estimated worths. The others would mostly add
# noise. All three are heuristics.
_MIN_COMPARED_ITEMS = 20  # are compared, however seldom they are ranked
_MAX_COMPARED_ITEMS = 1000  # are compared, however many are ranked often
_MIN_LISTINGS_PER_GROUP = 10  # for an item to count as ranked often

_MAX_RETIRED = 300  # leaves, and as many groups, that are remembered after they have left the model


def reversed_share(first: pa.Array, second: pa.Array) -> float:
    """The share of pairs that two orders of item keys put in opposite order, among the items that both have."""
    places = positions_in(first, second)
    places = places[places >= 0]
    if len(places) < 2:
        return 1.0
    return float(np.triu(places[:, None] > places).sum() / (len(places) * (len(places) - 1) / 2))


def median_keys(fitted: Fitted, segment: Segment) -> pa.Array:
    return fitted.catalogue.keys.take(segment.covered[segment.order])


@dataclass(frozen=True, eq=False)
class Likeness:
    """What a segment is recognised by, in keys that do not depend on a day's catalogue."""

    median: pa.Array
    leading: pa.Array | None = None  # a mixture's most popular items
    log_lifts: Array | None = None  # for each, the log of its worth here over its worth for everyone
    rule: str | None = None  # of a leaf over attributes or in a catalogue, where the medians are all much alike

    def record(self) -> dict[str, Any]:
        if self.leading is None or self.log_lifts is None:
            return {"median": self.median.to_pylist()} | ({"rule": self.rule} if self.rule else {})
        log_lifts = np.round(self.log_lifts, 4).tolist()
        return {"median": self.median.to_pylist(), "leanings": dict(zip(self.leading.to_pylist(), log_lifts))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Likeness:
        if not (log_lifts := record.get("leanings")):
            return cls(texts(record["median"]), rule=record.get("rule"))
        return cls(texts(record["median"]), texts(log_lifts), np.array(list(log_lifts.values()), float))

    def distance_to(self, other: Likeness) -> float:
        """A distance from 0 for alike, through 1/2 for unrelated, to 1 for opposite.

        The medians of short lists all follow popularity, so tastes are compared by how they depart from it.
        """
        if self.rule or other.rule:
            return 0.0 if self.rule == other.rule else 1.0
        if self.log_lifts is None or other.log_lifts is None:
            return reversed_share(self.median, other.median)
        places = positions_in(self.leading, other.leading)
        ours, theirs = self.log_lifts[places >= 0], other.log_lifts[places[places >= 0]]
        if len(ours) < 3 or not ours.std() or not theirs.std():
            return reversed_share(self.median, other.median)
        return float(1 - np.corrcoef(ours, theirs)[0, 1]) / 2


def likenesses_of(fitted: Fitted, of: str) -> list[Likeness]:
    """The likeness of each leaf or each group, in the order of the segments."""
    leading, log_lifts = _log_lifts(fitted) if of == "group" else (None, None)
    goes_by_rule = of == "leaf" and (fitted.by_attributes or fitted.open_ended)
    likenesses = []
    for position, segment in enumerate(segments_of(fitted, of)):
        assert segment.order is not None
        rule = " and ".join(sorted(fitted.answers(segment.rule))) or "everyone"
        likenesses.append(
            Likeness(
                median=median_keys(fitted, segment),
                leading=leading,
                log_lifts=None if log_lifts is None else log_lifts[position],
                rule=rule if goes_by_rule else None,
            )
        )
    return likenesses


def _log_lifts(fitted: Fitted) -> tuple[pa.Array | None, Array | None]:
    """The compared items, and their log lifts as [taste, item]. Both are None unless the model has several tastes."""
    tastes = fitted.tastes
    if not tastes or len(tastes) == 1 or not (everyone := fitted.item_counts_of(())):
        return None, None
    n_often_ranked = np.count_nonzero(everyone.ranked / fitted.unit >= _MIN_LISTINGS_PER_GROUP * len(tastes))
    leading = most_ranked(everyone.ranked, int(np.clip(n_often_ranked, _MIN_COMPARED_ITEMS, _MAX_COMPARED_ITEMS)))
    log_worths = np.log(tastes.of_items(leading))
    return fitted.catalogue.keys.take(leading), log_worths.T - log_worths @ tastes.shares


@dataclass(frozen=True, eq=False)
class KnownSegments:
    """The likenesses of leaves and groups by id, the most recently seen last."""

    segments: dict[str, dict[int, Likeness]] = field(default_factory=lambda: {"leaf": {}, "group": {}})

    @classmethod
    def of(cls, fitted: Fitted) -> KnownSegments:
        return cls({of: dict(zip(fitted.ids_of(of), likenesses_of(fitted, of))) for of in ("leaf", "group")})

    def __add__(self, later: KnownSegments) -> KnownSegments:
        def both(of: str) -> dict[int, Likeness]:
            retired = [(key, likeness) for key, likeness in self.segments[of].items() if key not in later.segments[of]]
            return dict(retired[-_MAX_RETIRED:]) | later.segments[of]

        return KnownSegments({of: both(of) for of in self.segments})

    def record(self) -> dict[str, Any]:
        return {
            of: {str(key): likeness.record() for key, likeness in each.items()} for of, each in self.segments.items()
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> KnownSegments:
        return cls(
            {
                of: {int(key): Likeness.from_record(likeness) for key, likeness in record[of].items()}
                for of in ("leaf", "group")
            }
        )
