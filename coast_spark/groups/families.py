"""Gathers many groups into a few families of like groups, so that a reader meets a dozen segments and not a thousand.

A group is a unit vector over the items: how it departs from the average group. Families maximise the criterion of
spherical k-means, the sum of the lengths of their resultants, by agglomeration and then by moving one group at a time.
A vector is weighted by the root of its group's share. Where no groups are alike the criterion is then the sum of the
roots of the families' shares, which is highest for equal ones: so families are balanced unless likeness says otherwise.

Where a refit would not keep most families together, there are fewer of them.

It reads only counts, which are the same on both engines, and uses neither BLAS nor chance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..count.item_counts import ItemCounts
from ..runtime.arrays import Array, offsets_of, rounded
from .kinds import GroupKind
from .mixture.halves import WEAK_STABILITY, Halves

MAX_FAMILIES = 12
"""With no more groups than this, a model has no families."""
_MAX_COMPARED_ITEMS = 1000  # of a group; bounds the cost of comparing every two, and the rest are mostly noise
_MAX_SWEEPS = 50  # of Hartigan's method, over all the groups
_FIRM_SHARE = 0.75  # of the people, whose families should be firm. A heuristic
_GRID = 2.0**30  # inner products on it add exactly, so rounding cannot break a tie


def _gains(members: ItemCounts, unknown: bool) -> tuple[Array, Array]:
    """A group's most telling items, and for each the places that it gains over being left out, per entry.

    On short lists this is in proportion to the item's listings, and on complete rankings it is the Borda count.
    """
    ranked, _, places = members.sums
    entries = max(ranked.sum(), 1e-300)
    left_out = places.sum() / entries if unknown else (members.n_items + entries / members.weight + 1) / 2
    gains = rounded((ranked * left_out - places) / entries, 24)
    telling = np.sort(np.argsort(-np.abs(gains), kind="stable")[:_MAX_COMPARED_ITEMS])
    return members.items[telling], gains[telling]


def _inner_products(groups: Sequence[ItemCounts], shares: Array, unknown: bool) -> Array:
    """The inner products of the weighted unit vectors, as [group, group].

    Items count by inverse popularity, as in a chi-squared distance.
    """
    from scipy.sparse import csr_matrix

    popularity = np.zeros(groups[0].n_items)
    for members in groups:
        popularity[members.items] += members.sums[0]
    items, gains = zip(*(_gains(members, unknown) for members in groups))
    columns = np.concatenate(items)
    offsets = offsets_of(np.array(list(map(len, items))))
    values = np.concatenate(gains) / np.sqrt(rounded(popularity[columns], 24))
    vectors = csr_matrix((values, columns, offsets), shape=(len(groups), len(popularity)))
    inner = (vectors @ vectors.T).toarray()
    with_mean = (inner * shares).sum(axis=1)
    inner += (with_mean * shares).sum() - (with_mean[:, None] + with_mean)
    scales = np.sqrt(shares / np.maximum(inner.diagonal(), 1e-12 * np.abs(with_mean).max() + 1e-300))
    inner *= scales[:, None] * scales
    np.fill_diagonal(inner, shares)
    return np.round(inner * _GRID) / _GRID


def _length(squared: Array) -> Array:
    return np.sqrt(np.maximum(squared, 0))


def _agglomerated(inner: Array, count: int) -> Array:
    """Merge the two families whose union loses least length, until `count` are left. Returns each group's family."""
    inner = inner.copy()
    labels = np.arange(len(inner))

    def losses_with(family: int) -> Array:
        squared = inner.diagonal()
        lost = _length(squared[family]) + _length(squared) - _length(squared[family] + squared + 2 * inner[family])
        is_other = labels == np.arange(len(labels))  # a family goes by the number of its first group
        is_other[family] = False
        return np.where(is_other, lost, np.inf)

    losses = np.stack([losses_with(family) for family in range(len(inner))])
    for _ in range(len(inner) - count):
        kept, merged = sorted(divmod(int(losses.argmin()), len(inner)))
        inner[kept] += inner[merged]
        inner[:, kept] += inner[:, merged]
        labels[labels == merged] = kept
        losses[merged] = losses[:, merged] = np.inf
        losses[kept] = losses[:, kept] = losses_with(kept)
    return np.unique(labels, return_inverse=True)[1]


def _refined(inner: Array, labels: Array) -> Array:
    """Hartigan's method: move each group in turn to the family where it adds most length, until none moves."""
    families = range(labels.max() + 1)
    labels = labels.copy()
    pulls = np.stack([inner[labels == family].sum(axis=0) for family in families])  # [family, group]
    squared = np.array([pulls[family, labels == family].sum() for family in families])
    for _ in range(_MAX_SWEEPS):
        before = labels.copy()
        for group, own in enumerate(before.tolist()):
            if np.count_nonzero(labels == own) == 1:
                continue
            pulls[own] -= inner[group]
            growth = 2 * pulls[:, group] + inner[group, group]
            squared[own] -= growth[own]
            labels[group] = best = (_length(squared + growth) - _length(squared)).argmax()
            squared[best] += growth[best]
            pulls[best] += inner[group]
        if np.array_equal(labels, before):
            break
    return labels


def _earlier_families_extended(inner: Array, earlier: Array) -> Array:
    """Each group's family: its earlier one or, where that is -1, the one that it adds most length to."""
    labels = np.unique(np.append(earlier, -1), return_inverse=True)[1][:-1] - 1
    for group in np.flatnonzero(labels < 0).tolist():
        members = [labels == family for family in range(labels.max() + 1)]
        squared = np.array([inner[np.ix_(inside, inside)].sum() for inside in members])
        growth = np.array([2 * inner[group, inside].sum() for inside in members]) + inner[group, group]
        labels[group] = (_length(squared + growth) - _length(squared)).argmax()
    return labels


def likest_families(item_counts: Sequence[ItemCounts], unknown: bool, families: Sequence[int]) -> list[int]:
    """The families, with the one that each group is most like in the place of -1."""
    weights = rounded(np.array([members.weight for members in item_counts]), 24)
    labels = _earlier_families_extended(
        _inner_products(item_counts, weights / weights.sum(), unknown), np.array(families)
    )
    return np.array(sorted(set(families) - {-1}))[labels].tolist()


def _stabilities(halves: Halves, is_taste: Array, labels: Array) -> Array:
    """The stability of each family of the tastes, and last that of all the other groups."""
    of_groups = np.full(len(is_taste), labels.max() + 1)
    of_groups[is_taste] = labels
    return halves.stabilities(of_groups)


def _firm_families(inner: Array, count: int, stabilities: Callable[[Array], Array] | None) -> Array:
    """Each group's family, among `count`; or among as few as half of that, if it takes fewer to make most firm."""
    for n_families in range(count, count // 2, -1):
        labels = _refined(inner, _agglomerated(inner, n_families))
        is_firm = stabilities(labels)[labels] >= WEAK_STABILITY if stabilities else np.ones(len(labels), bool)
        if inner.diagonal()[is_firm].sum() >= _FIRM_SHARE:
            break
    return labels


def families_of(
    item_counts: Sequence[ItemCounts],
    kinds: Sequence[GroupKind],
    unknown: bool,
    earlier: Sequence[int] | None = None,
    halves: Halves | None = None,
) -> list[int] | None:
    """The id of each group's family. The tastes' come first, by size; all the groups of each other kind are one.

    In an update the `earlier` families stay, unless their number is now far from right. -1 stands for none.
    """
    if len(kinds) <= MAX_FAMILIES:
        return None
    tastes = [group for group, kind in enumerate(kinds) if kind == "taste"]
    other_kinds = sorted(set(kinds) - {"taste"})
    # With fewer than two groups to a family, families would be no summary.
    count = min(min(MAX_FAMILIES, len(kinds) // 2) - len(other_kinds), len(tastes))
    families = np.array([0 if kind == "taste" else count + other_kinds.index(kind) for kind in kinds])
    if count > 1:
        weights = rounded(np.array([item_counts[group].weight for group in tastes]), 24)
        inner = _inner_products([item_counts[group] for group in tastes], weights / weights.sum(), unknown)
        stabilities = partial(_stabilities, halves, np.array(kinds) == "taste") if halves else None
        before = np.array(earlier or [-1] * len(kinds))[tastes]
        stay = count / 2 < len(set(before.tolist()) - {-1}) <= MAX_FAMILIES - len(other_kinds)
        labels = _earlier_families_extended(inner, before) if stay else _firm_families(inner, count, stabilities)
        families[families > 0] += labels.max() + 1 - count  # the other kinds come after the tastes' families
        families[tastes] = np.argsort(np.argsort(-np.bincount(labels, weights), kind="stable"))[labels]
    return families.tolist()
