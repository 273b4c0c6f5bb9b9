"""Gathering groups into families, from item counts whose true families are known."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from coast_spark.count.item_counts import ItemCounts
from coast_spark.groups.families import families_of

N_ITEMS = 150


def counts_of(log_worths, size, rng, form="top"):
    """Item counts of Plackett-Luce lists: the top 10, all the items, or 10 that were shown at random."""
    utilities = log_worths + rng.gumbel(size=(size, N_ITEMS))
    if form == "shown":
        utilities[np.argsort(rng.random(utilities.shape), axis=1) >= 10] = -np.inf
    orders = np.argsort(-utilities, axis=1)[:, : N_ITEMS if form == "complete" else 10]
    places = np.broadcast_to(np.arange(1.0, orders.shape[1] + 1), orders.shape).ravel()
    sums = [np.bincount(orders.ravel(), amounts, N_ITEMS) for amounts in (None, places == 1, places)]
    return ItemCounts.of_sums(size, size, np.stack(sums))


def population(true_families, form="top"):
    """Groups of unequal size, whose tastes share a popularity and their family's preferences."""
    rng = np.random.default_rng(0)
    preferences, popularity = rng.normal(size=(max(true_families) + 1, N_ITEMS)), -np.log(np.arange(N_ITEMS) + 5)
    tastes = popularity + preferences[true_families] + 0.7 * rng.normal(size=(len(true_families), N_ITEMS))
    return [counts_of(taste, 60 + 600 // (at + 3), rng, form) for at, taste in enumerate(tastes)]


@pytest.mark.parametrize("form", ["top", "complete", "shown"])
def test_true_families_are_found(form):
    truth = list(range(12)) * 3
    found = families_of(population(truth, form), ["taste"] * 36, unknown=form == "shown")
    assert adjusted_rand_score(truth, found) == 1


def test_unrelated_groups_make_balanced_families_with_the_largest_first():
    groups = population(list(range(80)))
    weights = np.bincount(families_of(groups, ["taste"] * 80, False), [group.weight for group in groups])
    assert len(weights) == 12 and weights[0] < 3 * weights[-1]
    assert list(weights) == sorted(weights, reverse=True)


def test_families_do_not_depend_on_the_order_of_groups_or_the_last_bits_of_weights():
    groups, order = population(list(range(30))), np.random.default_rng(1).permutation(30)
    scale = 1 / 3 + 1e-13
    shuffled = [ItemCounts(N_ITEMS, scale * g.weight, 0, g.items, scale * g.sums) for g in (groups[at] for at in order)]
    expected = np.array(families_of(groups, ["taste"] * 30, False))[order]
    assert adjusted_rand_score(expected, families_of(shuffled, ["taste"] * 30, False)) == 1


@pytest.mark.parametrize(("n_tastes", "n_families"), [(1, 3), (6, 8), (40, 12)])
def test_copies_and_scatters_are_families_of_their_own(n_tastes, n_families):
    kinds = ["copies", "scatter"] * 6 + ["taste"] * n_tastes
    found = families_of(population([0] * len(kinds)), kinds, False)
    assert len(set(found)) == len(set(zip(found, kinds))) == n_families
    assert found[:2] == [max(found) - 1, max(found)]


def test_twelve_groups_need_no_families_and_identical_ones_are_no_error():
    (group,) = population([0])
    assert families_of([group] * 12, ["taste"] * 12, False) is None
    assert len(set(families_of([group] * 13, ["taste"] * 13, False))) == 6
