"""Keep segment ids across refits: a new leaf or group takes the id of the old one that is most like it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pyarrow as pa

from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..rankings.items import most_ranked, positions_in
from ..runtime.arrays import Array

_LEADING = 1000  # items whose worths are compared


@dataclass(frozen=True, eq=False)
class Likeness:
    """What a segment is recognised by, in keys that do not depend on a day's catalogue."""

    median: pa.Array
    leading: pa.Array | None = None  # a mixture's most popular items
    leanings: Array | None = None  # for each, the log of its worth here over its worth for everyone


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
    if first.leanings is None or second.leanings is None:
        return _reversed_share(first.median, second.median)
    places = positions_in(first.leading, second.leading)
    a, b = first.leanings[places >= 0], second.leanings[places[places >= 0]]
    if len(a) < 3 or not a.std() or not b.std():
        return _reversed_share(first.median, second.median)
    return float(1 - np.corrcoef(a, b)[0, 1]) / 2


def matched_ids(new: Sequence[Likeness], old: Mapping[int, Likeness], limit: float, first_free: int) -> list[int]:
    """The one-to-one matching of least distance, where leaving a segment unmatched costs `limit`."""
    from scipy.optimize import linear_sum_assignment

    costs = np.array([[_apart(each, other) for other in old.values()] + [limit + 1e-9] * len(new) for each in new])
    ids, fresh = list(old), count(first_free)
    return [ids[at] if at < len(ids) else next(fresh) for at in linear_sum_assignment(costs)[1]]


def _likenesses(fitted: Fitted, of: str) -> dict[int, Likeness]:
    keys, tastes, found = fitted.catalogue.keys, fitted.tastes, {}
    for segment in segments_of(fitted, of):
        assert segment.id is not None and segment.order is not None
        found[segment.id] = Likeness(keys.take(segment.covered[segment.order]))
        if segment.worths is not None and tastes and len(tastes) > 1 and (everyone := fitted.listings_of(())):
            leading = most_ranked(everyone.ranked, _leading_count(everyone.ranked / fitted.unit, len(tastes)))
            leanings = np.log(segment.worths[leading]) - np.log(tastes.worths[leading]) @ tastes.shares
            found[segment.id] = replace(found[segment.id], leading=keys.take(leading), leanings=leanings)
    return found


def _leading_count(sightings: Array, groups: int) -> int:
    """Items seen too seldom would only add noise."""
    return int(np.clip(np.count_nonzero(sightings >= 10 * groups), 20, _LEADING))


def with_stable_ids(fitted: Fitted, earlier: Sequence[Fitted], limit: float, first_free: Mapping[str, int]) -> Fitted:
    def ids(of: str) -> list[int]:
        old = {its_id: likeness for model in earlier for its_id, likeness in _likenesses(model, of).items()}
        return matched_ids(list(_likenesses(fitted, of).values()), old, limit, first_free[of])

    groups = fitted.groups and replace(fitted.groups, ids=ids("group"))
    return replace(fitted, ids=dict(zip(fitted.tree.leaves, ids("leaf"))), groups=groups)
