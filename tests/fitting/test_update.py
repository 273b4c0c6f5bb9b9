"""`fit(start_from=...)`: ids and names go on, and segments change only on evidence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from benchmarks.populations import with_attributes
from coast_spark.cli import main
from coast_spark.detect.load import load
from coast_spark.fitting.start import Start
from coast_spark.runtime.options import ReadOptions

FIXTURES = Path(__file__).parents[1] / "fixtures"
ITEMS = list("abcdefgh")
CENTRES = [list("abcdefgh"), list("hgfedcba"), list("dhbfagce"), list("ecgafbhd")]
SHARES = np.array([8, 4, 2, 3])


def orders(tastes, seed, rows=900):
    return cs.simulate(
        rows, items=ITEMS, components=CENTRES, shares=SHARES * np.isin(range(4), tastes), phi=0.25, seed=seed
    )


def lists(tastes, seed, rows=1500):
    shares = SHARES * np.isin(range(4), tastes)
    return cs.simulate(rows, items=2000, components=4, shares=shares, phi=0.3, seed=seed, centre_seed=0)


KINDS = {
    "tree": (orders, "leaf", {}),
    "k-medians": (orders, "group", {"groups": "auto", "max_leaves": 1}),
    "mixture": (lists, "group", {"tree_items": 20}),
    "mixture of orders": (orders, "group", {"groups": "auto", "group_method": "mixture", "max_leaves": 1}),
}


def id_of_each_taste(model, data, of):
    return model.transform(data).groupby("component")[of].agg(lambda ids: ids.mode()[0]).to_dict()


def changes(model, of):
    return [(change["change"], change["id"]) for change in model.summary()["changes"] if change["of"] == of]


@pytest.mark.quick_cases("tree", "mixture")
@pytest.mark.parametrize("kind", KINDS)
def test_a_taste_comes_and_another_goes_while_the_rest_keep_ids_and_names(kind, tmp_path):
    draw, of, options = KINDS[kind]
    model = cs.fit(data := draw([0, 1, 2], 0), **options)
    first = id_of_each_taste(model, data, of)
    model = model.named({first[1]: "Second"}, of=of)
    expected = [
        ([0, 1, 2], []),
        ([0, 1, 2, 3], [("born", 3)]),
        ([0, 1, 2], [("ended", 3)]),
        ([0, 1, 2, 3], [("born", 4)]),
    ]
    for seed, (tastes, changed) in enumerate(expected, 1):
        model.save(tmp_path / "m.json")
        model = cs.fit(data := draw(tastes, seed), start_from=tmp_path / "m.json")
        assert changes(model, of) == changed
        assert id_of_each_taste(model, data, of) == first | ({3: changed[0][1]} if 3 in tastes else {})
        segments = (model.leaves if of == "leaf" else model.groups).set_index("id")
        assert segments["name"][first[1]] == "Second" and len(segments) == len(tastes)
    assert all(len(change["evidence"]) > 20 for change in model.summary()["changes"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_taste_that_takes_anothers_place_does_not_take_its_id(kind):
    draw, of, options = KINDS[kind]
    size = {"max_leaves": 3} if of == "leaf" else {"groups": 3}
    model = cs.fit(data := draw([0, 1, 2], 0), **options | size)
    first = id_of_each_taste(model, data, of)
    model = cs.fit(data := draw([0, 1, 3], 1), start_from=model)
    assert id_of_each_taste(model, data, of) == {0: first[0], 1: first[1], 3: 3}
    assert sorted(changes(model, of)) == [("born", 3), ("ended", first[2])]


def test_a_new_taste_larger_than_the_group_it_lands_in_is_the_new_one():
    model = cs.fit(data := lists([1, 2], 0), tree_items=20)
    first = id_of_each_taste(model, data, "group")
    assert id_of_each_taste(cs.fit(data := lists([0, 1, 2], 1), start_from=model), data, "group") == first | {0: 2}


def test_a_new_taste_that_lands_in_all_the_groups_alike_is_born_once():
    def shop(sizes, seed):
        rng, worths = np.random.default_rng(seed), np.ones((4, 200))
        for taste in range(4):
            worths[taste, 30 * taste :][:30] = 120 / np.sqrt(np.arange(1, 31))
        tastes = np.repeat(range(4), sizes)
        return [rng.choice(200, 8, False, worths[taste] / worths[taste].sum()).tolist() for taste in tastes]

    model = cs.fit(shop([200, 200, 200, 0], 4), layout="orders", tree_items=5)
    updated = cs.fit(shop([200, 200, 200, 100], 12), start_from=model)  # each group draws about a third of it
    assert sorted(updated.groups["n_rankings"]) == pytest.approx([100, 200, 200, 200], abs=3)


@pytest.mark.long
def test_another_number_of_groups_merges_and_splits():
    model = cs.fit(data := lists([0, 1, 2, 3], 0), groups=4, tree_items=20)
    fewer = cs.fit(data, start_from=model, groups=3)
    (merge,) = [change for change in fewer.summary()["changes"] if change["of"] == "group"]
    assert merge["change"] == "ended" and merge["other"] in fewer.groups["id"].tolist()
    assert changes(cs.fit(data, start_from=fewer, groups=4), "group") == [("born", 4)]


@pytest.mark.parametrize("name", ["model-v2.json", "model-v2-small-group.json", "model-v3.json", "unknown"])
def test_an_update_starts_from_the_earlier_worths(name):
    if name == "unknown":
        model = cs.fit(cs.simulate(500, items=12, top=5, phi=0.4), unranked="unknown", groups=3)
    else:
        model = cs.load(FIXTURES / name)
    tastes, names = model._fitted.groups.tastes, model.summary()["items"]
    with load(
        [[*names, "~new"], names[::-1]], ReadOptions(layout="orders", unranked=model._fitted.spec.unranked)
    ) as today:
        start = Start(model._fitted, today)
        estimate = start.tastes().estimate(len(today.items), 10.0)
    for taste in range(len(tastes)):
        worths, earlier = estimate.worths(taste)[start.positions], tastes.of_taste(taste)
        assert np.average(np.abs(np.log(worths / worths.sum() / earlier)), weights=earlier) < 0.03
    assert estimate.mixture.shares == pytest.approx(tastes.shares, 1e-5)


def test_the_file_of_an_update_opens_with_its_changes_and_is_updated_again():
    model = cs.load(FIXTURES / "model-v3-updated.json")
    assert changes(model, "group") == [("born", 2)]
    again = cs.fit([its for its in model.groups["median"] for _ in range(40)], start_from=model)
    assert sorted(again.groups["id"]) == [0, 1, 2] and changes(again, "group") == []


def test_new_items_are_taken_in_and_regroup_nobody():
    model = cs.fit(data := lists([0, 1, 2], 0), tree_items=20, labels={"item_0": "The hit"})
    more = data.assign(ranking=[[*row, f"new_{number % 7}"] for number, row in enumerate(data["ranking"])])
    updated = cs.fit(more, start_from=model)
    assert {f"new_{number}" for number in range(7)} <= set(updated.summary()["items"])
    assert (updated.transform(more)["group"] != model.transform(data)["group"]).mean() < 0.005
    assert updated.summary()["labels"] == model.summary()["labels"]


@pytest.mark.long
def test_automatic_names_stay_while_their_items_stand_out():
    model, names = cs.fit(lists([0, 1, 2], 0, rows=400), tree_items=20), []
    for seed in (1, 2):
        data = lists([0, 1, 2], seed, rows=400)
        names += [set(each.groups["name"]) for each in (cs.fit(data, start_from=model), cs.fit(data, tree_items=20))]
    assert names[0] == names[2] == set(model.groups["name"]) and [names[1], names[3]] != [names[0]] * 2


def test_questions_that_are_nearly_best_stay():
    draws = [orders([0, 1, 2, 3], seed, rows=300) for seed in range(5)]
    model = cs.fit(draws[0], max_leaves=4)
    rules = model.leaves["rule"].tolist()
    assert any(cs.fit(data, max_leaves=4).leaves["rule"].tolist() != rules for data in draws)
    for data in draws:
        model = cs.fit(data, start_from=model)
        assert model.leaves["rule"].tolist() == rules
        assert model.leaves["n_rankings"].tolist() == model.transform(data).groupby("leaf").size().tolist()


def test_a_tree_over_attributes_keeps_its_thresholds_until_they_say_nothing():
    options = {"column": "ranking", "split_on": ["age", "country", "member"]}
    model = cs.fit(with_attributes(1500, items=8), **options)
    updated = cs.fit(with_attributes(1500, 1, items=8), start_from=model)
    assert updated.leaves[["id", "rule"]].equals(model.leaves[["id", "rule"]]) and len(model.leaves) > 2
    assert len(cs.fit(with_attributes(1500, 2, planted=False, items=8), start_from=updated).leaves) == 1


@pytest.mark.long
@pytest.mark.parametrize("kind", ["tree", "k-medians", "mixture"])
def test_both_engines_update_alike(spark, kind):
    draw, of, options = KINDS[kind]
    model, data = cs.fit(draw([0, 1, 2], 0), **options), draw([0, 1, 3], 1)
    here, there = (cs.fit(data, start_from=model, engine=engine) for engine in ("local", "spark"))
    assert changes(here, of) == changes(there, of) != []
    pd.testing.assert_series_equal(here.transform(data)[of], there.transform(data)[of])


def test_the_command_and_bad_starts(tmp_path, capsys):
    orders([0, 1], 0).to_parquet(tmp_path / "a.parquet")
    orders([0, 1, 2], 1).to_parquet(tmp_path / "b.parquet")
    model = str(tmp_path / "m.json")
    assert main(["fit", str(tmp_path / "a.parquet"), "--model", model]) == 0
    assert main(["fit", str(tmp_path / "b.parquet"), "--model", model, "--start-from", model]) == 0
    assert changes(cs.load(model), "leaf") == [("born", 2)]
    with pytest.raises(cs.CoastError, match="start_from must be a Model"):
        cs.fit(orders([0], 0), start_from=3)
