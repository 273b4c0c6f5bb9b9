from functools import partial
from itertools import count

import numpy as np
import pytest

import coast_spark as cs
from coast_spark.median import exact, heuristics
from tests.oracle import least_distortion, pair_vectors, random_ranks


def leaf_of(ranks, weights=None, **options):
    import pandas as pd

    data = pd.DataFrame({"ranking": list(ranks), "weight": 1 if weights is None else weights})
    return cs.fit(data, layout="ranks", max_leaves=1, **options).summary()["leaves"][0]


@pytest.mark.parametrize("solver", ["subsets", "program"])
@pytest.mark.parametrize("seed", range(20))
def test_exact_matches_enumeration(seed, solver, monkeypatch):
    if solver == "program":
        monkeypatch.setattr(exact, "_SUBSET_ITEMS", 1)
    rng, n = np.random.default_rng(seed), min(7, 3 + seed // 2)
    ranks = rng.random((5, n)).argsort(axis=1) + 1.0 if seed % 2 else random_ranks(rng, 6, n, "holes")
    weights = rng.random(len(ranks)) if seed % 3 else rng.integers(1, 4, len(ranks))
    leaf, x = leaf_of(ranks, weights, unranked="unknown"), pair_vectors(ranks, "unknown")
    assert leaf["median_optimal"]
    assert leaf["distortion"] == pytest.approx(least_distortion(x, weights, n))
    own = np.abs(x - pair_vectors([np.argsort(leaf["median"])])).sum(axis=1)
    assert leaf["distortion"] == pytest.approx(np.average(own, weights=weights))


@pytest.mark.parametrize("seed", range(12))
def test_the_integer_program_matches_the_subset_program_from_a_bad_start(seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.choice([-1, 1], (13, 13)) * (rng.random((13, 13)) if seed % 2 else 1.0), 1)
    margins = upper - upper.T
    order, bound = exact._by_program(margins, np.arange(13), exact.ProofLimits(), float("inf"))
    best = heuristics.disagreement(margins, exact._by_subsets(margins))
    assert heuristics.disagreement(margins, order) == pytest.approx(best) == bound


def test_a_time_limit_gives_an_honest_bound():
    ranks = np.random.default_rng(1).random((5, 25)).argsort(axis=1)
    hurried, proved = leaf_of(ranks, median_time_limit=0), leaf_of(ranks)
    assert proved["median_optimal"] and not hurried["median_optimal"]
    assert hurried["distortion_lower_bound"] < proved["distortion"] <= hurried["distortion"]


@pytest.mark.parametrize("method", ["borda", "copeland", "local_search", "depth_climb"])
def test_heuristics_find_a_clear_centre_and_claim_no_more_than_they_prove(method):
    data = cs.simulate(500, items=list("abcdefgh"), components=[list("hcafbgde")], phi=0.5)
    leaf = cs.fit(data, max_leaves=1, median=method).summary()["leaves"][0]
    assert (leaf["median"], leaf["median_optimal"]) == (list("hcafbgde"), True)
    assert not leaf_of([[1, 2, 3], [2, 3, 1], [3, 1, 2]], median=method)["median_optimal"]


def test_borda_and_copeland_differ_where_they_should():
    ballots = [list("abc")] * 3 + [list("bca")] * 2
    assert [cs.fit(ballots, max_leaves=1, median=name).leaves["median"][0][0] for name in ("borda", "copeland")] == [
        "b",
        "a",
    ]


def test_a_users_function_is_used_and_the_model_still_saves(tmp_path):
    model = cs.fit([list("abc")] * 2, max_leaves=1, median=lambda p: np.argsort(p.sum(axis=1)))
    model.save(tmp_path / "m.json")
    assert cs.load(tmp_path / "m.json").leaves["median"][0] == list("cba")


@pytest.mark.parametrize("seed", range(12))
def test_a_search_is_bounded_from_below_by_its_cycles(seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.integers(-6, 10, (11, 11)) * (0.37 if seed % 2 else 1.0), 1)
    margins = upper - upper.T
    best = heuristics.disagreement(margins, exact._by_subsets(margins))
    for order in (heuristics.local_search(margins, rng), rng.permutation(11)):
        assert 0 < exact._packed_cycles(margins, order) <= best + 1e-9


@pytest.mark.long
def test_auto_is_exact_unless_the_items_are_a_catalogue(monkeypatch):
    ranks = np.random.default_rng(0).random((9, 30)).argsort(axis=1) + 1
    best = leaf_of(ranks, median="exact")
    assert best["median_optimal"] and leaf_of(ranks) == best

    best = leaf_of(ranks, tree_items=29, median="exact")
    monkeypatch.setattr(exact.time, "monotonic", partial(next, count(0, 1000)))  # a very busy machine
    cheap = leaf_of(ranks, tree_items=29)
    assert not cheap["median_optimal"] and best["median_optimal"]
    assert 0.9 * best["distortion"] < cheap["distortion_lower_bound"] <= best["distortion"] <= cheap["distortion"]
    assert leaf_of(ranks, tree_items=16)["median_optimal"]
    monkeypatch.undo()
    assert leaf_of(ranks, tree_items=29) == cheap
