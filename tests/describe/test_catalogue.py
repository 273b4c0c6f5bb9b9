"""Every analysis on short lists from a large catalogue."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from tests.oracle import as_pandas, assert_close, luce_log_likelihood, short_lists

MIXTURE = {"items": 3000, "components": 3, "centre_seed": 0}


@pytest.fixture(scope="module")
def train():
    return cs.simulate(3000, **MIXTURE)


@pytest.fixture(scope="module")
def fresh():
    return cs.simulate(3000, seed=1, **MIXTURE)


@pytest.fixture(scope="module")
def model(train):
    return cs.fit(train, labels={f"item_{at}": f"Film <{at}>" for at in range(3000)})


@pytest.mark.parametrize("of", ["group", "leaf", "everyone"])
@pytest.mark.parametrize("weighted", [False, True])
def test_item_stats_against_pandas(of, weighted):
    rng = np.random.default_rng(0)
    ranks = pd.DataFrame(short_lists(rng, 300, 20, ties=True))
    weights = rng.random(300) if weighted else np.ones(300)
    data = pd.DataFrame({"ranking": list(ranks.to_numpy()), "weight": weights})
    model = cs.fit(data, layout="ranks", max_leaves=4, groups=2).prune(leaves=3)
    segments = np.zeros(300) if of == "everyone" else model.transform(data)[of].to_numpy()
    stats, listed = model.item_stats(of), ranks.notna().to_numpy()
    assert len(stats) == 20 * len(set(segments))
    for row in stats.to_dict("records"):
        inside, item = weights * (segments == row.get(of, 0)), row["item"]
        share, outside = inside @ listed[:, item] / inside.sum(), weights - inside
        places = ranks.rank(axis=1)[item].fillna(0)
        with np.errstate(all="ignore"):
            mean_place, lift = (
                inside @ places / (inside @ listed[:, item]),
                share / (outside @ listed[:, item] / outside.sum()),
            )
        first = inside @ (ranks[item] == ranks.min(axis=1)) / inside.sum()
        found = [row[name] for name in ("share_ranked", "share_first", "mean_place", "lift")]
        np.testing.assert_allclose(found, [share, first, mean_place, lift], rtol=1e-6)
        assert np.isnan(row["worth"]) == (of != "group")


def test_a_group_is_described_by_what_is_distinctive_of_it(model):
    stats = model.item_stats().set_index(["group", "item"])
    for group in model.summary()["groups"]:
        own = stats.loc[group["id"]]
        assert group["favourites"][0] == own["share_ranked"].idxmax()
        assert len(group["distinctive"]) == 5 and (own["lift"][group["distinctive"]] > 2).all()
        assert own["label"][group["distinctive"][0]] in str(model)


def test_next_items_are_the_likeliest_in_the_whole_catalogue(model, fresh, engine):
    data = fresh[:40].assign(ranking=[items[: 1 + at % 10] for at, items in enumerate(fresh["ranking"][:40])])
    found = as_pandas(model.complete(data, top=30, pairs=[("item_5", "item_2")], engine=engine)).sort_values("id")
    worths = model.item_stats().pivot(index="item", columns="group", values="worth")
    for row in found.itertuples():
        known = [item for item in row.ranking if item in worths.index]
        ranks = pd.Series(range(len(known)), known, float).reindex(worths.index).to_numpy()
        likelihoods = [luce_log_likelihood(ranks, worths[group].to_numpy(), "last") for group in worths]
        odds = model._fitted.tastes.shares * np.exp(likelihoods)
        merits = (worths @ odds).drop(known)
        np.testing.assert_allclose(merits[list(row.next_items)], merits.nlargest(30), rtol=1e-5)
        assert list(row.completed) == [*known, *row.next_items]
        assert list(row.next_labels) == [f"Film <{item[5:]}>" for item in row.next_items]
        if not {"item_5", "item_2"} & set(known):
            probabilities = worths.loc["item_5"] / (worths.loc["item_5"] + worths.loc["item_2"])
            # Calibration may temper the probability, but these tastes really are Plackett-Luce.
            assert row.p_item_5_before_item_2 == pytest.approx(probabilities @ odds / odds.sum(), abs=0.05)


def test_anomaly_scores_are_calibrated_and_see_the_whole_catalogue(model, fresh):
    ordinary = model.transform(fresh, anomaly_rate=0.05)
    assert 0.03 < ordinary["is_anomaly"].mean() < 0.07
    rare = sorted(set(model.summary()["items"]) - set(model.summary()["tree_items"]))
    odd = model.transform([list(np.random.default_rng(at).choice(rare, 10, replace=False)) for at in range(100)])
    assert roc_auc_score([0] * 3000 + [1] * 100, [*ordinary["anomaly_score"], *odd["anomaly_score"]]) > 0.98


def test_a_new_item_is_no_error(model, fresh):
    known = list(model.groups["favourites"][1])
    scored = model.transform([["new", *known], known, ["new", "newer"]])
    assert scored["unknown_items"].tolist() == [1, 0, 2]
    assert scored["group"].tolist() == [1, 1, 0]
    assert scored["group_probability"][0] == scored["group_probability"][1]
    assert model.transform([["only new"]])["unknown_items"].tolist() == [1]
    assert len(model.complete([["only new"]])["next_items"][0]) == 10
    assert "does not know 'new'" in str(model.explain(["new", *known]))


def test_explain_names_the_rare_item_and_the_reversed_pair(model):
    own = model.item_stats().query("group == 0")
    first, second, rarest = *own["item"][:2], own["item"][own["worth"].idxmin()]
    found = model.explain([rarest, first, second])
    assert found.items["item"].tolist() == [rarest]
    assert (found.pairs["first"][0], found.summary()["judged_against"]) == (rarest, "group 0")
    assert f"It lists Film <{rarest[5:]}>" in str(found)


@pytest.mark.long
def test_compare_finds_a_shift_between_groups_and_no_other(model, fresh):
    alike, shifted = (cs.simulate(3000, seed=2, shares=shares, **MIXTURE) for shares in ([1, 1, 1], [1.4, 1, 1]))
    for given in (model, None):
        assert cs.compare(fresh, alike, given).p_value > 0.01
        assert cs.compare(fresh, shifted, given).p_value < 0.01
    found = cs.compare(fresh, shifted, model)
    assert found.groups["b"][0] == pytest.approx(1.4 / 3.4, abs=0.03)
    moved = found.listed.iloc[0]
    assert moved["b"] == pytest.approx(np.mean([moved["item"] in items for items in shifted["ranking"]]))


def test_evaluate_and_profile(model, train, fresh):
    assert model.evaluate(train)["group_distortion"] == pytest.approx(model.summary()["group_distortion"])
    found = model.evaluate(fresh)
    assert found["distortion"] == pytest.approx(model.transform(fresh)["distance"].mean())
    assert found["choice_log_likelihood"]["tastes"] > found["choice_log_likelihood"]["uniform"] + 1
    means = model.profile(fresh, "component", of="group")["here"]
    assert sorted(means) == pytest.approx([0, 1, 2], abs=0.05)


def test_a_table_with_columns_of_the_new_names_still_scores(model, fresh):
    scored = model.transform(fresh[:5].assign(group="mine", group_probability="mine too"))
    assert set(scored["group"]) == {"mine"} and set(scored["group_probability"]) == {"mine too"}
    assert scored["coast_group"].equals(model.transform(fresh[:5])["group"])


def test_a_tree_alone_still_scores_and_completes_over_the_whole_catalogue(train):
    model = cs.fit(train, max_leaves=2)
    popular = train["ranking"].explode().value_counts().index[:3].tolist()
    assert list(model.complete([[popular[0]]], top=2)["next_items"][0]) == popular[1:]
    assert model.explain(list(train["ranking"][0])).summary()["judged_against"] == "everyone"


@pytest.mark.long
def test_segments_of_which_only_some_find_groups(engine):
    lists = cs.simulate(500, items=1500, components=2, phi=0.2).assign(shop="large")
    data = pd.concat([lists, cs.simulate(100, items=5).assign(shop="small")], ignore_index=True)
    models = as_pandas(cs.fit_by(data, "shop", engine=engine, labels={"item_900": "rare"}))
    scored = as_pandas(cs.transform_by(data, models, "shop", engine=engine)).set_index("shop")
    assert scored.loc["small", "group"].isna().all()
    assert scored.loc["large"].sort_values("id")["group"].tolist() == cs.fit(lists).transform(lists)["group"].tolist()


@pytest.mark.long
def test_a_pipeline_stage_saves_and_loads(spark, tmp_path):
    from coast_spark.ml import Coast, CoastModel

    frame = cs.simulate(500, spark=spark, **MIXTURE)
    stage = Coast(inputCol="ranking", groups=3, treeItems=20, groupMethod="mixture", labels={"item_0": "First"})
    stage.save(str(tmp_path / "stage"))
    fitted = Coast.load(str(tmp_path / "stage")).fit(frame)
    fitted.save(str(tmp_path / "model"))
    loaded = CoastModel.load(str(tmp_path / "model"))
    assert loaded.summary() == fitted.summary() and loaded.summary()["labels"] == {"item_0": "First"}
    assert loaded.transform(frame).where("group_probability > 0.33").count() == 500


def test_the_report_leads_with_the_groups_and_their_titles(model, fresh):
    page = model.report(data=fresh)
    assert page.index("3 groups of like taste") < page.index("Film &lt;") < page.index("The tree of questions")
    assert "Film <" not in page and "Film <" not in model._repr_html_()


@pytest.mark.long
def test_groups_keep_their_ids_from_night_to_night(tmp_path):
    (tmp_path / "n.toml").write_text(
        f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"\nrefit = "always"'
    )
    ids, drifts = [], []
    for day, shares in enumerate(([5, 3, 2], [5, 3, 2], [2, 3, 5]), 1):
        cs.simulate(2000, seed=day, shares=shares, **MIXTURE).to_parquet(tmp_path / f"2026-03-0{day}.parquet")
        record = nightly.run(tmp_path / "n.toml", f"2026-03-0{day}")
        rows, groups = (pd.read_parquet(f"{record['location']}/{name}.parquet") for name in ("assignments", "groups"))
        assert dict(zip(groups["id"], groups["weight_today"])) == rows["group"].value_counts(normalize=True).to_dict()
        ids.append(rows.groupby("component")["group"].agg(lambda found: found.mode()[0]).tolist())
        drifts.append(record["drift"])
    assert (ids, drifts) == ([[0, 1, 2]] * 3, [False, False, True])


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_the_nightly_job_refits_for_a_new_hit_but_not_for_rare_items(tmp_path):
    places = f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"'
    (tmp_path / "n.toml").write_text(f"{places}\ndrift_min_effect = 0.5")  # or the hit would be drift
    reasons = []
    for day in (1, 2, 3):
        data = cs.simulate(800, seed=day, **MIXTURE)
        if day == 3:
            data["ranking"] = [
                [*items, "hit"] if at % 10 == 0 else [*items] for at, items in enumerate(data["ranking"])
            ]
        data.to_parquet(tmp_path / f"2026-03-0{day}.parquet")
        reasons.append(nightly.run(tmp_path / "n.toml", f"2026-03-0{day}")["refit_reason"])
    assert reasons == ["first run", None, "items changed"]


def test_a_rater_is_explained_from_their_rows_or_their_ratings():
    rng = np.random.default_rng(0)
    rows = [(user, f"f{at}", rng.integers(1, 11) / 2) for user in range(80) for at in rng.choice(40, 6, replace=False)]
    table = pd.DataFrame(rows, columns=["user", "item", "rating"])
    model, own = cs.fit(table), table[table["user"] == 7]
    by_rows, by_ratings = (model.explain(each).summary() for each in (own, dict(zip(own["item"], own["rating"]))))
    assert by_rows == by_ratings and own["item"][own["rating"].idxmax()] in by_rows["ranking"][0]
    assert by_rows["anomaly_score"] == model.transform(own)["anomaly_score"].iloc[0]
    assert model.explain({"f1": 2, "f2": 1}).summary()["ranking"] == [["f2"], ["f1"]]
    with pytest.raises(cs.CoastError, match="one ranking, and this table has 80"):
        model.explain(table)


@pytest.mark.long
def test_a_deep_tree_of_short_lists_is_evaluated_without_counting_its_orders():
    data = [[f"i{5 * row + at}" for at in range(5)] for row in range(40)]
    assert cs.fit(data, max_leaves=30).evaluate(data)["n_complete"] == 0


def test_the_table_of_items_on_the_command_line(model, tmp_path, capsys):
    model.save(tmp_path / "m.json")
    assert main(["items", "--model", str(tmp_path / "m.json"), "--top", "2", "--json"]) == 0
    assert_close(json.loads(capsys.readouterr().out), model.item_stats().groupby("group").head(2).to_dict("records"))


@pytest.mark.parametrize("family", ["mallows", "plackett_luce"])
def test_tops_of_a_large_catalogue_follow_their_family(family):
    def first_two(n):
        names = [f"i{at}" for at in range(n)]
        lists = cs.simulate(4000, items=names, components=[names], phi=0.6, family=family, top=3)["ranking"]
        return [np.mean([items[place] == name for items in lists]) for place, name in ((0, "i0"), (1, "i0"), (2, "i3"))]

    assert first_two(1001) == pytest.approx(first_two(300), abs=0.03)


def test_ratings_and_shown_subsets_get_one_notice_of_what_unranked_assumes():
    def notices(ranks, **options):
        return [line for line in cs.fit(ranks, max_leaves=1, **options).notices if "unranked=" in line]

    ranks = np.stack(cs.simulate(600, items=15, components=1, phi=0.7, layout="ranks")["ranking"]).astype(float)
    shown = np.where(np.random.default_rng(0).random(ranks.shape) < 0.4, ranks, np.nan)
    for layout, words in (("ranks", "shown only some"), ("scores", "look like ratings")):
        (line,) = notices(shown, layout=layout)
        assert words in line and "--unranked unknown" in line
    assert "--unranked" not in notices(np.where(ranks <= 5, ranks, np.nan), layout="ranks")[0]
    assert "--unranked" not in notices(shown, layout="scores", unranked="last")[0]
