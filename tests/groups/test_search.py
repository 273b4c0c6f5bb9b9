"""How many groups `auto` finds, and what it says of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs
from benchmarks.populations import cloud, comparisons, found_tastes, unequal_tastes, with_junk
from coast_spark.data import sample
from coast_spark.groups.mixture import fit as mixture
from tests.cases import long_but_the_last
from tests.oracle import assert_close

QUICK = {"max_leaves": 1, "tree_items": 5, "median": "borda"}


def fit(data, **options):
    return cs.fit(data, **{"groups": "auto", **QUICK, **options})


@pytest.fixture
def small_sample(monkeypatch, sample_cut_by_driver):
    """The driver's sample then has 512 lists."""
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 256)


@pytest.fixture(scope="module")
def sixteen():
    return unequal_tastes(8000, 16, items=3000)


@pytest.mark.long
def test_the_passes_find_tastes_that_the_drivers_sample_does_not_show(sixteen, small_sample):
    assert len(fit(sixteen[:512]).groups) < 10
    model = fit(sixteen)
    found = model.transform(sixteen)["group"]
    assert found_tastes(sixteen["component"], found) == len(model.groups) == 16
    assert adjusted_rand_score(sixteen["component"], found) > 0.98
    assert not model.summary()["is_continuum"] and set(model.groups["kind"]) == {"taste"}
    fresh = model.transform(unequal_tastes(8000, 16, items=3000, seed=1))
    assert fresh["is_anomaly"][fresh["component"] >= 12].mean() < 0.06  # the smallest tastes are not odd


@pytest.mark.long
@pytest.mark.not_on_connect
def test_engines_and_partitions_search_alike(spark, sixteen, small_sample, monkeypatch):
    monkeypatch.setattr(mixture, "SETTINGS", replace(mixture.SETTINGS, first_stage_rows=1500))
    monkeypatch.setattr("coast_spark.engine.spark._COLLECTED_BYTES", 10**5)
    frame = unequal_tastes(8000, 16, items=3000, spark=spark).repartition(5)
    in_process, on_spark = fit(sixteen), fit(frame, partitions=5)
    assert len(on_spark.groups) == 16
    assert_close(in_process.summary()["groups"], on_spark.summary()["groups"])
    assert on_spark.transform(sixteen)["group"].equals(in_process.transform(sixteen)["group"])


@pytest.mark.long
def test_a_crowd_of_equal_tastes_is_not_taken_for_one():
    data = cs.simulate(24_000, items=5000, components=150, phi=1 / 3)
    assert found_tastes(data["component"], fit(data).transform(data)["group"]) > 100


@pytest.mark.long
def test_numba_changes_no_segment(sixteen, small_sample, monkeypatch):
    pytest.importorskip("numba")
    found = []
    for setting in "01":
        monkeypatch.setenv("COAST_NUMBA", setting)
        found.append(fit(sixteen).transform(sixteen)[["group", "group_probability", "anomaly_score"]])
    pd.testing.assert_frame_equal(*found, rtol=1e-4)


@pytest.mark.parametrize("count", long_but_the_last([20, 5]))
def test_a_given_number_keeps_the_largest_tastes_apart(sixteen, small_sample, count):
    model = fit(sixteen, groups=count)
    large = sixteen["component"] < 3
    found = model.transform(sixteen)["group"]
    assert len(model.groups) == count
    assert pd.crosstab(found[large], sixteen["component"][large]).max(axis=1).sum() > 0.97 * large.sum()


@pytest.mark.parametrize("least", long_but_the_last([0.07, 210]))
def test_no_group_is_below_the_least_size(sixteen, least):
    model = fit(sixteen[:3000], min_group_size=least)
    assert len(model.groups) > 3 and model.groups["weight"].min() >= 0.07
    assert "too small to keep" in model.summary()["group_reason"]


def test_the_least_size_holds_for_nearest_medians_and_needs_auto():
    data = cs.simulate(1000, items=12, components=3, shares=[60, 35, 5], phi=0.3)
    assert [len(cs.fit(data, min_group_size=least).groups) for least in (0.01, 0.1)] == [3, 2]
    with pytest.raises(cs.CoastError, match="min_group_size is for groups='auto'"):
        cs.fit(data, groups=3, min_group_size=10)


def test_a_search_that_is_cut_short_says_so(sixteen, monkeypatch):
    monkeypatch.setattr(mixture, "SETTINGS", replace(mixture.SETTINGS, max_rounds=1))
    assert "further splits may hold" in fit(sixteen[:2000]).summary()["group_reason"]


def test_a_split_that_holds_but_is_slight_is_mentioned():
    one_taste = cs.simulate(4000, items=10, components=1, phi=0.6, top=5)
    reason = fit(one_taste, group_method="mixture").summary()["group_reason"]
    assert "one taste" in reason and "too slight" in reason


def test_blocs_among_five_candidates(real_data):
    model = cs.fit(real_data / "apa.soi", groups="auto")
    assert len(model.leaves) > 1 and len(model.groups) > 1 and "like one taste" not in str(model)


@pytest.mark.parametrize(
    ("items", "top", "options"), [(500, 10, {}), (30, 30, {"groups": 4, "group_method": "nearest"})]
)
@pytest.mark.long
def test_cuts_of_one_cloud_are_called_so(items, top, options):
    cut, apart = (fit(cloud(2000, items, top, clusters=clusters), layout="orders", **options) for clusters in (0, 4))
    assert cut.summary()["is_continuum"] and "continuum" in str(cut) and "of like taste" not in str(cut)
    assert not apart.summary()["is_continuum"]


@pytest.mark.long
def test_one_very_long_list_hides_no_taste():
    data = cs.simulate(1500, items=2000, components=3, seed=1)
    everything = [f"item_{number}" for number in np.random.default_rng(0).permutation(40_000)]
    model = fit([*map(list, data["ranking"]), everything])
    assert len(model.groups) == 3 and adjusted_rand_score(data["component"], model.transform(data)["group"]) > 0.9


@pytest.fixture(scope="module")
def tight():
    return list(map(list, cs.simulate(800, items=1200, components=3, shares=[75, 20, 5], phi=0.2)["ranking"]))


def test_exact_copies_among_tight_tastes_are_copies(tight):
    model = fit(tight + [[f"item_{number}" for number in range(1100, 1110)]] * 50)
    assert dict(zip(model.groups["n_rankings"], model.groups["kind"]))[50] == "copies"
    assert (model.groups["kind"] == "taste").sum() == 3


def test_a_small_taste_that_takes_in_a_huge_list_is_no_scatter(tight):
    model = fit([*tight, [f"item_{number}" for number in reversed(range(1200))]])
    assert model.groups["kind"].tolist() == ["taste"] * 3


def test_one_heavy_respondent_hides_no_taste(tight):
    assert len(fit(pd.DataFrame({"ranking": tight, "weight": [1e5 + 0.5] + [1] * 799})).groups) == 3


def test_one_tireless_judge_hides_no_taste():
    people, judge = comparisons(200, 15, tastes=2), comparisons(1, 3000, tastes=1, taste_seed=5).assign(person=-1)
    model = fit(pd.concat([people, judge]), user="person", tree_items=12)
    found = model.transform(people).groupby("person").first()
    assert len(model.groups) == 2 and adjusted_rand_score(found["taste"], found["group"]) > 0.9


def check_junk(lists, model):
    scored = model.transform(lists)
    kinds = scored["group"].map(model.groups.set_index("id")["kind"])
    caught = (scored["is_anomaly"] | (kinds == scored["kind"]) & (kinds != "taste")).groupby(scored["kind"]).mean()
    assert caught.drop("taste").min() >= 0.8
    assert (scored["is_anomaly"] | (kinds != "taste"))[scored["kind"] == "taste"].mean() < 0.08
    assert scored.query("kind == 'scatter'")["anomaly_score"].median() > 2.3  # a scatter does not excuse its members
    assert not model.groups.query("kind != 'taste'")["name"].str.contains("fans of").any()


@pytest.mark.parametrize("changed", long_but_the_last([0, 0.1]))
def test_junk_does_not_pass_for_a_taste(changed):
    real = unequal_tastes(1200, 3, items=2000)["ranking"]
    lists = with_junk(real, scattered=120, bots=60, changed=changed)
    check_junk(lists, fit(lists, column="ranking", layout="orders"))


@pytest.mark.long
def test_junk_among_film_goers(real_data):
    ratings = pd.read_csv(real_data / "movielens" / "ratings.csv").sort_values("rating", ascending=False, kind="stable")
    lists = with_junk(ratings.groupby("userId")["movieId"].agg(list), scattered=67, bots=60)
    check_junk(lists, fit(lists, column="ranking", layout="orders"))
