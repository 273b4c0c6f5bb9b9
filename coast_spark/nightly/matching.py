"""Keep segment ids across refits: a new leaf or group takes the id of the old one with the nearest median."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from ..model.fitted import Fitted

Order = Sequence[str]


def _apart(first: Order, second: Order) -> float:
    """The share of pairs in opposite order, among the items that both have."""
    position = {key: at for at, key in enumerate(second)}
    places = np.array([position[key] for key in first if key in position])
    return (
        float(np.triu(places[:, None] > places).sum() / (len(places) * (len(places) - 1) / 2))
        if len(places) > 1
        else 1.0
    )


def matched_ids(new: Sequence[Order], old: Mapping[int, Order], limit: float, first_free: int) -> list[int]:
    """The one-to-one matching of least distance, where leaving a segment unmatched costs `limit`."""
    from scipy.optimize import linear_sum_assignment

    costs = np.array([[_apart(order, other) for other in old.values()] + [limit + 1e-9] * len(new) for order in new])
    ids, fresh = list(old), count(first_free)
    return [ids[at] if at < len(ids) else next(fresh) for at in linear_sum_assignment(costs)[1]]


def _medians(fitted: Fitted, of: str) -> dict[int, Order]:
    keys, groups = list(fitted.items.index), fitted.groups
    if of == "leaf":
        medians = {its_id: fitted.medians[leaf] for leaf, its_id in fitted.ids.items()}
    else:
        medians = dict(zip(groups.ids, groups.medians)) if groups else {}
    return {its_id: [keys[at] for at in median.order] for its_id, median in medians.items()}


def with_stable_ids(fitted: Fitted, earlier: Sequence[Fitted], limit: float, first_free: Mapping[str, int]) -> Fitted:
    def ids(of: str) -> list[int]:
        old = {its_id: order for model in earlier for its_id, order in _medians(model, of).items()}
        return matched_ids(list(_medians(fitted, of).values()), old, limit, first_free[of])

    groups = fitted.groups and replace(fitted.groups, ids=ids("group"))
    return replace(fitted, ids=dict(zip(fitted.tree.leaves, ids("leaf"))), groups=groups)
