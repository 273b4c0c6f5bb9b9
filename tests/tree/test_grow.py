import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import coast_spark as cs
from coast_spark.data import sample
from coast_spark.tree import size
from tests import oracle
from tests.oracle import essence, pair_vectors, random_ranks


def fit(ranks, weights=None, **options):
    data = pd.DataFrame({"ranking": list(ranks), "weight": 1 if weights is None else weights})
    model = cs.fit(data, layout="ranks", **options)
    return model, model.transform(data)["leaf"].to_numpy()


@pytest.fixture(params=["whole", "sampled"])
def sampling(request, monkeypatch):
    """With a tiny sample the driver's guesses are often wrong, and the counts must overrule them."""
    if request.param == "sampled":
        monkeypatch.setattr(sample, "SAMPLE_ROWS", 12)


@pytest.mark.quick_cases("*-0", "*-5", "*-7", "*-10", "*-12", "*-17", "*-19", "*-22")
@pytest.mark.parametrize("seed", range(24))
def test_exact_matches_brute_force(seed, sampling):
    rng = np.random.default_rng(seed)
    kind, unranked = ["strict", "ties", "top", "holes"][seed % 4], ["last", "unknown"][seed // 4 % 2]
    ranks = random_ranks(rng, rng.integers(8, 70), rng.integers(3, 7), kind)
    weights = [np.ones(len(ranks)), rng.integers(1, 6, len(ranks)), rng.random(len(ranks))][seed % 3]
    rules = [{"max_leaves": 6}, {"max_depth": 2}, {"epsilon": 0.8}, {"min_leaf_size": 3, "max_leaves": 7}][seed // 6]
    x = pair_vectors(ranks, unranked)
    model, leaves = fit(ranks, weights, split="exact", unranked=unranked, **rules)
    expected = oracle.best_first_leaves(x, weights, **rules)
    assert [np.flatnonzero(leaves == at).tolist() for at in range(len(expected))] == [
        rows.tolist() for rows in expected
    ]
    for leaf, rows in zip(model.summary()["leaves"], expected, strict=True):
        assert leaf["weight"] == pytest.approx(weights[rows].sum() / weights.sum())
        assert leaf["variability"] == pytest.approx(oracle.variability(x[rows], weights[rows]), abs=1e-9)
        assert leaf["distortion"] == pytest.approx(
            oracle.least_distortion(x[rows], weights[rows], ranks.shape[1]), abs=1e-9
        )


@pytest.mark.parametrize(
    ("rows", "n", "kind"),
    [(400, 8, "strict"), (150, 24, "strict"), (500, 7, "ties"), (90, 12, "top"), (100, 36, "strict")],
)
@pytest.mark.parametrize("seed", range(3))
def test_exact_matches_scikit_learn(rows, n, kind, seed):
    rng = np.random.default_rng(seed)
    ranks, weights = random_ranks(rng, rows, n, kind), rng.random(rows) + 0.1
    x = pair_vectors(ranks)
    theirs = DecisionTreeRegressor(max_leaf_nodes=8, random_state=0).fit(x, x, sample_weight=weights).apply(x)
    leaves = fit(ranks, weights, split="exact", max_leaves=8)[1]
    assert len(set(zip(leaves, theirs))) == len(set(leaves)) == 8


@pytest.mark.parametrize("size", [{"max_leaves": 8}, {"min_leaf_size": 150}])
def test_the_compiled_gains_give_the_same_tree(size, monkeypatch):
    pytest.importorskip("numba")
    data, trees = cs.simulate(1200, items=34, components=4, phi=0.7), []
    for setting in "01":
        monkeypatch.setenv("COAST_NUMBA", setting)
        trees.append(cs.fit(data, split="exact", **size).summary()["leaves"])
    assert trees[0] == trees[1]


@pytest.mark.parametrize("seed", range(6))
def test_the_minority_criterion_matches_brute_force(seed, sampling):
    rng = np.random.default_rng(seed)
    ranks, weights = random_ranks(rng, 60, 5, ["strict", "ties"][seed % 2]), rng.integers(1, 50, 60)
    leaves = fit(ranks, weights, criterion="minority", split="exact", max_leaves=4)[1]
    expected = oracle.best_first_leaves(pair_vectors(ranks), weights, 4, impurity=oracle.minority)
    assert [np.flatnonzero(leaves == at).tolist() for at in range(4)] == [rows.tolist() for rows in expected]


@pytest.mark.parametrize("seed", range(4))
def test_balanced_takes_the_pair_closest_to_one_half(seed, sampling):
    ranks = random_ranks(np.random.default_rng(seed), 301, 12)
    x, leaves = pair_vectors(ranks), fit(ranks, split="balanced", max_depth=2)[1]

    def halves(rows):
        yes = x[rows, np.abs(2 * x[rows].sum(axis=0) - len(rows)).argmin()] == 1
        return rows[yes], rows[~yes]

    expected = [rows.tolist() for half in halves(np.arange(301)) for rows in halves(half)]
    assert [np.flatnonzero(leaves == at).tolist() for at in range(4)] == expected


@pytest.mark.parametrize("top", [None, 8])
@pytest.mark.long
def test_screened_is_close_to_exact_in_cells_that_need_their_own_sample(monkeypatch, top):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 600)
    data = cs.simulate(5000, items=30, components=8, phi=0.7, top=top)
    screened, exact = (cs.fit(data, max_leaves=10, split=split).summary() for split in ("auto", "exact"))
    assert (screened["split"], len(screened["leaves"])) == ("screened", 10)
    assert screened["variability"] == pytest.approx(exact["variability"], rel=0.003)
    assert essence(cs.fit(data.sample(frac=1, random_state=0), max_leaves=10))["leaves"] == screened["leaves"]


def test_exact_overrules_the_screened_tree_that_it_starts_from(monkeypatch):
    ranks = random_ranks(np.random.default_rng(0), 400, 30)
    whole = essence(cs.fit(ranks, layout="ranks", split="exact", max_leaves=6))
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 12)
    assert essence(cs.fit(ranks, layout="ranks", split="screened", max_leaves=6)) != whole
    assert essence(cs.fit(ranks, layout="ranks", split="exact", max_leaves=6)) == whole


def test_screened_finds_a_split_that_its_sample_has_no_allowed_question_for(monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 1)
    summary = fit(random_ranks(np.random.default_rng(0), 100, 6), split="screened", max_leaves=3)[0].summary()
    assert len(summary["leaves"]) == 3


def test_equal_gains_go_to_the_lowest_pair():
    assert cs.fit([list("dcba"), list("abcd")], max_leaves=2).summary()["leaves"][0]["rule"] == "a before b"


def test_a_no_is_worded_as_the_reverse_only_when_nobody_is_undecided():
    assert cs.fit([["a", "b"], ["b", "a"]], max_leaves=2).leaves["rule"][1] == "b before a"
    tied = [[["a"], ["b"]]] * 3 + [[["b"], ["a"]], [["a", "b"]]]
    assert cs.fit(tied, max_leaves=2).leaves["rule"][1] == "a not before b"


def test_identical_rows_give_one_leaf():
    summary = cs.fit([list("bca")] * 5, max_leaves=4).summary()
    assert (summary["variability"], summary["distortion"], len(summary["leaves"])) == (0, 0, 1)


@pytest.mark.parametrize("components, phi, is_clear", [(1, 0.5, False), (3, 0.3, True), (5, 0.7, True)])
def test_stopping_at_a_clear_plateau_chooses_the_same_tree(components, phi, is_clear, monkeypatch):
    data = cs.simulate(20_000, items=30, components=components, phi=phi, layout="ranks")
    early = cs.fit(data, layout="ranks")
    monkeypatch.setattr(size, "_clear_plateau", lambda grower, margin: None)
    late = cs.fit(data, layout="ranks")
    assert early.summary()["leaves"] == late.summary()["leaves"]
    assert (len(early.curve()) < len(late.curve())) == is_clear
