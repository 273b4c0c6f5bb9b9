"""The last stage, the stability of groups, and the calibration of their probabilities."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs
from benchmarks.populations import mixed_log
from benchmarks.trust import calibration_error
from coast_spark.groups.mixture.halves import Halves

QUICK = {"max_leaves": 1, "tree_items": 5, "median": "borda"}
LOG = {"layout": "events", "column": ["user", "item"], **QUICK}


def log_of(people, seed=0):
    return mixed_log(people, items=400, interests=4, seed=seed, mean_log_events=3.5)


@pytest.fixture(scope="module")
def mixed():
    return cs.fit(log_of(800), groups=4, **LOG)


@pytest.fixture(scope="module")
def planted():
    lists = cs.simulate(2500, items=1200, components=4, phi=0.62, centre_seed=0)
    return cs.fit(lists, groups=4, **QUICK), lists


def test_mixed_interests_are_damped_and_planted_tastes_are_not(mixed, planted):
    assert mixed._fitted.groups.damping and not planted[0]._fitted.groups.damping
    new = log_of(500, seed=1)
    groups = mixed.transform(new, per="person").set_index("user")["group"]
    assert adjusted_rand_score(new.groupby("user")["interest"].first()[groups.index], groups) > 0.55


@pytest.mark.long
def test_damping_that_would_merge_faint_tastes_is_not_kept():
    lists = cs.simulate(1500, items=2000, components=5, phi=0.78, top=30, centre_seed=0, seed=1500)
    model = cs.fit(lists, groups=5, **QUICK)
    assert adjusted_rand_score(lists["component"], model.transform(lists)["group"]) > 0.8


def test_an_update_and_a_saved_model_keep_the_damping(mixed, tmp_path):
    mixed.save(tmp_path / "model.json")
    loaded, new = cs.load(tmp_path / "model.json"), log_of(800, seed=2)
    pd.testing.assert_frame_equal(loaded.groups, mixed.groups)
    updated = cs.fit(new, start_from=loaded)
    assert updated._fitted.groups.damping == mixed._fitted.groups.damping
    before, after = (model.transform(new, per="person")["group"] for model in (mixed, updated))
    assert (before == after).mean() > 0.9 and updated.groups["stability"].min() > 0.6


@pytest.mark.long
def test_updates_on_the_same_people_make_them_no_surer():
    log = mixed_log(500, items=1500, interests=6, mean_log_events=2.5)
    model = first = cs.fit(log, groups=8, **LOG)
    for _ in range(4):
        model = cs.fit(log, start_from=model)
    assert model.summary()["placed_firmly"] == pytest.approx(first.summary()["placed_firmly"], abs=0.03)


def test_a_true_mixture_of_a_few_items_keeps_its_posteriors():
    lists = cs.simulate(4000, components=5, centre_seed=0, seed=4000, items=12, phi=0.6, family="plackett_luce")
    model = cs.fit(lists, groups=5, group_method="mixture", **QUICK)
    assert model._fitted.groups.temperature.base == pytest.approx(1, abs=0.15)


@pytest.mark.long
@pytest.mark.not_on_connect
def test_passes_on_spark_give_the_damped_groups_of_this_process(spark, monkeypatch, sample_cut_by_driver):
    monkeypatch.setattr("coast_spark.data.sample._ENTRIES_PER_ROW", 1)  # so the sample lacks some people
    log = mixed_log(1200, items=1500, interests=4, mean_log_events=3.5)
    local, on_spark = cs.fit(log, groups=4, **LOG), cs.fit(spark.createDataFrame(log).repartition(3), groups=4, **LOG)
    assert local._fitted.groups.damping and local._fitted.groups.temperature == on_spark._fitted.groups.temperature
    columns = ["n_rankings", "stability", "placed_firmly"]
    pd.testing.assert_frame_equal(local.groups[columns], on_spark.groups[columns])


def test_probabilities_of_new_people_are_near_the_truth(planted):
    scored = planted[0].transform(cs.simulate(8000, items=1200, components=4, phi=0.62, centre_seed=0, seed=1))
    tastes = pd.crosstab(scored["group"], scored["component"]).idxmax(axis=1)
    assert calibration_error(scored["group_probability"], scored["group"].map(tastes) == scored["component"], 300) < 5


def test_two_sure_halves_agree_and_two_interests_both_show(mixed):
    new = log_of(3000, seed=3).drop_duplicates(["user", "item"])
    first, second = (mixed.transform(new[start::2], per="person").set_index("user") for start in (0, 1))
    are_sure = (first["group_probability"] > 0.99) & (second["group_probability"] > 0.99)
    assert are_sure.sum() > 30 and (first["group"] != second["group"].reindex(first.index))[are_sure].mean() < 0.03
    heads = [
        list(mixed.item_stats().query(f"group == {group} and lift > 2").nlargest(8, "worth")["item"])
        for group in (0, 1)
    ]
    scores = mixed.predict(dict.fromkeys(heads[0] + heads[1], 1), probabilities=True)
    assert sorted(scores["group_probabilities"][:2])[0] > 0.02 and sum(scores["group_probabilities"][:2]) > 0.8


def test_the_share_placed_firmly_is_that_of_the_scores(mixed):
    people = mixed.transform(log_of(800), per="person")
    is_firm = people["group_probability"] >= 0.8
    assert 0.2 < mixed.summary()["placed_firmly"] == pytest.approx(is_firm.mean()) and is_firm.mean() < 0.95
    assert mixed.groups["placed_firmly"].tolist() == pytest.approx(is_firm.groupby(people["group"]).mean().tolist())
    assert f"{is_firm.mean():.0%} of these people are placed firmly" in str(mixed)


def test_planted_tastes_are_firm_and_groups_of_noise_are_marked_weak(planted):
    model, lists = planted
    assert model.groups["stability"].min() > 0.75 and "All 4 groups are firm." in str(model)
    log = lists.explode("ranking")
    noise = log.assign(ranking=np.random.default_rng(0).permutation(log["ranking"]))
    cut = cs.fit(noise, layout="events", column=["id", "ranking"], groups=4, **QUICK)
    assert cut.groups["stability"].max() < 0.4
    for text in (str(cut), cut.report()):
        assert "None of the 4 groups is firm" in text and "of like taste" not in text and text.count("weak") > 4


@pytest.mark.long
def test_the_bootstrap_replaces_the_stability():
    model = cs.fit(cs.simulate(300, items=200, components=2, phi=0.7), groups=2, stability=True, **QUICK)
    by_bootstrap = [row["stability"] for row in model.summary()["stability"]["segments"] if row["of"] == "group"]
    assert model.groups["stability"].tolist() == by_bootstrap


def test_stability_counts_those_whom_the_fit_and_both_halves_agree_on():
    rng = np.random.default_rng(0)
    tastes = np.where(rng.random((3, 4000)) < 0.7, rng.integers(4, size=4000), rng.integers(4, size=(3, 4000)))
    for segment_of in (np.arange(4), np.array([0, 1, 1, 0])):
        own, first, second = (segment_of[row][:, None] == np.unique(segment_of) for row in tastes)
        expected = (own & first & second).sum(axis=0) / (first | second).sum(axis=0)
        assert Halves(tastes, np.ones(4000)).stabilities(segment_of) == pytest.approx(expected, abs=0.002)


def test_copies_of_a_list_are_in_both_halves():
    lists = cs.simulate(600, items=1200, components=2, phi=0.4)["ranking"].tolist()
    bots = [[f"item_{number}" for number in range(290, 298)]] * 80
    groups = cs.fit(lists + bots, layout="orders", groups="auto", **QUICK).groups
    assert groups.query("kind == 'copies'")["stability"].tolist() == [pytest.approx(1, abs=0.02)]


@pytest.mark.long
def test_families_are_firmer_than_their_groups():
    model = cs.fit(mixed_log(500, items=300, interests=7), groups=14, **LOG)
    of_groups, of_families = (
        np.average(each["stability"], weights=each["weight"]) for each in (model.groups, model.families)
    )
    assert of_families > of_groups + 0.1 and 4 <= len(model.families) <= 7


def test_groups_that_are_levels_of_activity_or_periods_are_said_to_be():
    rng = np.random.default_rng(0)
    lengths = np.repeat([3, 30], 150)
    users = np.repeat(np.arange(300), lengths)
    is_late = users >= 150
    log = pd.DataFrame({"user": users, "item": rng.integers(100, size=len(users)) + 100 * is_late})
    log["timestamp"] = 1_500_000_000 + 86_400 * (rng.integers(300, size=len(users)) + 300 * is_late)
    model = cs.fit(log, groups=2, **LOG)
    sizes = np.log(log.groupby("user")["item"].nunique())
    assert model.summary()["length_explained"] == pytest.approx(np.corrcoef(sizes, lengths)[0, 1] ** 2, abs=0.005)
    assert "The groups mostly reflect how active people are" in str(model)
    spread = np.cov(log["timestamp"], is_late, aweights=1 / lengths[users])
    explained = spread[0, 1] ** 2 / spread[0, 0] / spread[1, 1]
    assert f"when people were active: they account for {1 - (1 - explained) * 299 / 298:.0%}" in model.report(None, log)
    assert "when people were active" not in model.report(None, log.assign(timestamp=rng.permutation(log["timestamp"])))


@pytest.mark.parametrize(("key", "value"), [("temperature", {"base": 0, "correlation": 0}), ("halves", {"count": 1})])
def test_a_damaged_calibration_is_refused(mixed, tmp_path, key, value):
    mixed.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["groups"][key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(cs.CoastError, match="damaged"):
        cs.load(path)


# Too little to tell


@pytest.mark.quick_cases("local")
def test_below_min_probability_the_segments_are_null(engine, request):
    lists = cs.simulate(900, items=300, components=14, phi=0.3, top=4, family="catalogue")[["id", "ranking"]]
    model = cs.fit(lists, groups=14, **QUICK)
    plain = model.transform(lists, per="person")
    is_placed = plain["group_probability"] >= 0.9
    assert 0.05 < is_placed.mean() < 0.95
    if engine == "spark":
        frame = request.getfixturevalue("spark").createDataFrame(
            [(key, list(row)) for key, row in lists.to_numpy()], list(lists)
        )
        scored = (
            model.transform(frame, per="person", min_probability=0.9).toPandas().sort_values("id", ignore_index=True)
        )
        by_udf = frame.select("id", model.udf(min_probability=0.9)("ranking")["family"].alias("family")).toPandas()
        assert by_udf.sort_values("id")["family"].notna().tolist() == is_placed.tolist()
    else:
        scored = model.transform(lists, per="person", min_probability=0.9)
        predicted = [model.predict(ranking, min_probability=0.9)["group"] for ranking in lists["ranking"][:40]]
        assert predicted == [group if placed else None for group, placed in zip(plain["group"][:40], is_placed)]
    for name in ("group", "family", "group_name", "family_name"):
        assert scored[name].notna().equals(is_placed) and (scored[name] == plain[name])[is_placed].all()
    assert scored["group_probability"].equals(plain["group_probability"])


@pytest.mark.parametrize("given", [1.5, -0.1, "0.8", True, float("nan")])
def test_min_probability_is_checked(planted, given):
    with pytest.raises(cs.CoastError, match="min_probability must be a number from 0 to 1"):
        planted[0].predict(["item_1"], min_probability=given)


def test_min_probability_needs_a_mixture():
    with pytest.raises(cs.CoastError, match="min_probability needs a model with a mixture"):
        cs.fit(lists := cs.simulate(100), max_leaves=2).transform(lists, min_probability=0.5)
