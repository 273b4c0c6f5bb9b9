import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.data import sample
from coast_spark.engine.population import Population
from coast_spark.tree import pair_rules
from coast_spark.tree.list_rule import ListRule
from tests import oracle
from tests.oracle import essence, pair_vectors, short_lists


@pytest.mark.quick_cases("0", "5", "7")
@pytest.mark.parametrize("seed", range(9))
def test_the_tree_of_short_lists_matches_brute_force(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    ranks = short_lists(rng, 70, 24, ties=seed % 2 == 0)
    weights = [np.ones(70), rng.integers(1, 6, 70), rng.random(70)][seed % 3]
    limits = [{"max_leaves": 5}, {"max_depth": 2}, {"min_leaf_size": 6, "max_leaves": 4}][seed // 3]
    monkeypatch.setattr(pair_rules.RULES["exact"], "guess", None)  # the rule for short lists must do the work
    data, x = pd.DataFrame({"ranking": list(ranks), "weight": weights}), pair_vectors(ranks)
    model = cs.fit(data, layout="ranks", split="exact", **limits)
    leaves, expected = model.transform(data)["leaf"], oracle.best_first_leaves(x, weights, **limits)
    assert [np.flatnonzero(leaves == at).tolist() for at in range(len(expected))] == [r.tolist() for r in expected]
    for leaf, rows in zip(model.summary()["leaves"], expected, strict=True):
        assert leaf["variability"] == pytest.approx(oracle.variability(x[rows], weights[rows]), abs=1e-9)


def test_shown_subsets_of_many_items_get_the_exact_tree(monkeypatch):
    ranks = short_lists(np.random.default_rng(0), 300, 30, 6, ties=True)
    options = {"layout": "ranks", "unranked": "unknown", "max_leaves": 6}
    exact = essence(cs.fit(ranks, split="exact", **options))
    for name in ("_MANY_QUESTIONS", "_CHEAP_WORK", "sketched_gains"):
        monkeypatch.setattr(pair_rules, name, 0)
    assert essence(cs.fit(ranks, split="screened", **options)) == exact


def test_lists_of_the_same_items_split_on_their_order():
    items = [*"abc", *(f"rare{at}" for at in range(40))]
    model = cs.fit([list("abc"), list("cba")] * 5, items=items, max_leaves=2)
    assert model.leaves["rule"].tolist() == ["a before b", "b before a"]


@pytest.mark.parametrize("mixture", [{"family": "catalogue", "items": 150}, {"items": 60, "phi": 0.8}])
@pytest.mark.long
def test_a_sampled_tree_is_as_good_as_the_exact_one(mixture, monkeypatch):
    data = cs.simulate(6000, components=4, top=5, **mixture)
    exact = cs.fit(data, max_leaves=6, split="exact").summary()
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 1200)
    model = cs.fit(data, max_leaves=6)
    screened = model.summary()
    assert screened["split"] == "screened"
    assert screened["variability"] == pytest.approx(exact["variability"], rel=0.001)
    assert model.transform(data)["leaf"].value_counts().sort_index().tolist() == model.leaves["n_rankings"].tolist()
    assert essence(cs.fit(data.sample(frac=1, random_state=0), max_leaves=6)) == essence(model)


def test_a_borrowed_guess_is_counted_in_its_own_cell_at_no_extra_pass(monkeypatch):
    passes, trees, leaves_left_to_count = [], [], []
    count, tree, count_cells = ListRule.count, ListRule.tree, Population.count_cells

    def recording_count(rule, population, guesses, likely_leaves):
        passes.append(list(count(rule, population, guesses, likely_leaves)))
        return passes[-1]

    def recording_tree(rule, population, draft):
        trees.append((rule, tree(rule, population, draft)))
        return trees[-1][1]

    def recording_count_cells(population, cells):
        leaves_left_to_count.extend(cells)
        return count_cells(population, cells)

    monkeypatch.setattr(sample, "SAMPLE_ROWS", 1000)
    monkeypatch.setattr(ListRule, "count", recording_count)
    monkeypatch.setattr(ListRule, "tree", recording_tree)
    monkeypatch.setattr(Population, "count_cells", recording_count_cells)
    data = cs.simulate(8000, items=150, components=4, top=5, family="catalogue")
    model = cs.fit(data, max_leaves=4)

    ((rule, grown),) = trees
    first_keys = {rule.sharing_key(counted.cell) for counted in passes[0]}
    assert len(passes) == 2 and all(rule.sharing_key(counted.cell) in first_keys for counted in passes[1])
    winners = {counted.cell: rule.items_of(counted.split) for each in passes for counted in each}
    assert grown.questions.items() <= winners.items()
    assert not leaves_left_to_count
    assert model.transform(data)["leaf"].value_counts().sort_index().tolist() == model.leaves["n_rankings"].tolist()


def test_the_tree_covers_the_most_ranked_items():
    data = cs.simulate(500, items=3000, components=2, top=8)
    counts = data["ranking"].explode().value_counts()
    summary = cs.fit(data, max_leaves=3).summary()
    assert (len(summary["items"]), len(summary["tree_items"])) == (len(counts), 200)
    assert counts[summary["tree_items"]].min() >= counts.drop(summary["tree_items"]).max()
    few = cs.fit(data, max_leaves=3, tree_items=12).summary()
    cut = [[item for item in items if item in few["tree_items"]] for items in data["ranking"]]
    assert few["leaves"][0]["median"] == cs.fit(cut, max_leaves=3).summary()["leaves"][0]["median"]
    assert few["variability"] == pytest.approx(cs.fit(cut, max_leaves=3).summary()["variability"])


@pytest.mark.parametrize(("exception", "words"), [(False, "has a on the list"), (True, "has a on the list (above b)")])
def test_a_question_about_presence_is_worded_so(exception, words):
    others = [f"x{at}" for at in range(12)]
    data = [["a", other] for other in others] * 9 + [[other] for other in [*others, "b"]] * 9
    data += [[other, "a"] for other in [*others, *others, "b"]] * exception
    model = cs.fit(data, max_leaves=2)
    assert model.leaves["rule"].tolist() == [words, words.replace("has", "does not have")]
    assert words + "?" in str(model)
