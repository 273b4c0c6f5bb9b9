"""A model with more groups than anyone reads: its families, the kinds of its groups, and finding a group by an item."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from coast_spark.fitting.succession import with_families_of
from coast_spark.groups.families import families_of
from tests.oracle import as_pandas, assert_close

pytestmark = pytest.mark.usefixtures("no_pictures")
QUICK = {"groups": 14, "max_leaves": 2, "median": "borda"}
TITLES = {f"item_{at}": f"Film <{at}>" for at in range(300)}


@pytest.fixture(scope="module")
def data():
    return cs.simulate(700, items=300, components=14, family="catalogue", phi=0.1)


@pytest.fixture(scope="module")
def model(data):
    return cs.fit(data, tree_items=20, labels=TITLES, **QUICK)


@pytest.fixture(scope="module")
def scored(model, data):
    return model.transform(data, per="person")


def with_groups(model, **changes):
    return cs.Model(replace(model._fitted, groups=replace(model._fitted.groups, **changes)))


def test_the_tables_and_the_scores_agree_on_families(model, scored, data):
    groups, families = model.groups.set_index("id"), model.families.set_index("id")
    assert len(families) == 7 and scored["family"].tolist() == groups["family"][scored["group"]].tolist()
    assert scored["family_name"].tolist() == families["name"][scored["family"]].tolist()
    assert families["n_rankings"].to_dict() == scored["family"].value_counts().to_dict()
    assert families["groups"].map(set).to_dict() == {
        key: set(ids) for key, ids in groups.groupby("family").groups.items()
    }
    assert model.complete(data, per="person")[["family", "family_name"]].equals(scored[["family", "family_name"]])
    means = model.profile(data, "component", of="family").set_index("family")["here"]
    assert means.to_dict() == pytest.approx(scored.groupby("family")["component"].mean().to_dict())


def test_a_family_is_described_by_its_members_lists(model, scored):
    listings = scored.explode("ranking").groupby(["family", "ranking"]).size()
    stats = model.item_stats("family").query("share_ranked > 0").set_index(["family", "item"])
    assert stats["share_ranked"].to_dict() == pytest.approx(
        listings.div(scored["family"].value_counts(), level=0).to_dict()
    )
    assert stats["worth"].isna().all()
    for family in model.contrasts(of="family").itertuples():
        assert listings[family.family][family.favourites].tolist() == listings[family.family].nlargest(3).tolist()
        assert (stats["lift"][family.family][family.distinctive] > 1.25).all() and family.distinctive


def test_families_of_nearest_medians_have_their_members_pairs():
    data = cs.simulate(300, items=6, components=14, phi=0.2)
    model = cs.fit(data, **QUICK)
    places, families = (
        data["ranking"].map(lambda order: {item: at for at, item in enumerate(order, 1)}),
        model.transform(data)["family"],
    )
    for family in model.contrasts(of="family").itertuples():
        moved = family.items[0]
        own = places.map(lambda place, item=moved["item"]: place[item])
        inside = families == family.family
        assert [moved["rank"], moved["other_rank"]] == pytest.approx([own[inside].mean(), own[~inside].mean()])
    assert f"{model.families['name'][0]} (family 0)" in str(model) and 'id="group-13"' in model.report()


def test_where_leaving_out_says_nothing_a_family_goes_by_its_groups_worths():
    orders, rng = cs.simulate(300, items=25, components=3, phi=0.6)["ranking"], np.random.default_rng(0)
    shown = [list(order[np.sort(rng.choice(25, 8, replace=False))]) for order in orders]
    model = cs.fit(shown, unranked="unknown", tree_items=10, **QUICK | {"groups": 3})
    gathered = with_groups(model, families=[0, 1, 0])
    log_worths = np.log(model.item_stats().pivot(index="item", columns="group", values="worth"))
    merits = log_worths[[0, 2]] @ model.groups["weight"][[0, 2]]
    assert gathered.families["favourites"][0] == merits.nlargest(5).index.tolist()
    assert gathered.families["distinctive"][1] == model.groups["distinctive"][1] != []
    assert 'id="family-1"' in gathered.report()


def test_families_keep_their_ids_and_names_in_the_file(model, data, tmp_path):
    renumbered = with_groups(
        model, ids=list(range(40, 26, -1)), families=[50 - 2 * key for key in model.groups["family"]]
    )
    renumbered.named({50: "Mine"}, of="family").named({40: "A group"}).save(tmp_path / "m.json")
    loaded = cs.load(tmp_path / "m.json")
    assert loaded.transform(data)["family"].tolist() == (50 - 2 * model.transform(data)["family"]).tolist()
    assert (loaded.families["name"].iloc[-1], loaded.groups["name"][0]) == ("Mine", "A group")
    text = (tmp_path / "m.json").read_text()
    for old, new in [('"family":50,', ""), ('"family":50,', '"family":-1,'), ('"count":', '"count":1')]:
        with pytest.raises(cs.CoastError, match="damaged"):
            cs.load(text.replace(old, new, 1))


def test_a_model_saved_without_families_scores_and_reports_without_them(model, data, tmp_path):
    with_groups(model, families=None, kinds=None).save(tmp_path / "m.json")
    old = cs.load(tmp_path / "m.json")
    assert old.transform(data, per="person").equals(model.transform(data, per="person").filter(regex="^(?!family)"))
    assert old.families.empty and old.groups["kind"].isna().all() and "famil" not in str(old)
    with pytest.raises(cs.CoastError, match="14 groups and no families"):
        old.item_stats("family")


def test_a_table_with_a_family_of_its_own_scores_and_reads_back(model, scored, data):
    both = model.transform(data.assign(family="Smith", family_name="Jones"), per="person")
    assert set(both["family"]) == {"Smith"} and both["coast_family_name"].equals(scored["family_name"])
    ranks = pd.DataFrame(np.argsort(np.random.default_rng(0).random((40, 3))) + 1, columns=["work", "fun", "family"])
    for ours in (["group"], ["group", "coast_family"]):
        table = ranks.assign(anomaly_p_value=0.5, **dict.fromkeys(ours, 1), unknown_items=0)
        assert cs.inspect(table).rankings["columns"][0] == ["work", "fun", "family"]
    assert cs.inspect(scored).left_out["family"] == "coast_spark's own score"


def test_models_by_segment_give_families_where_they_have_them(model, scored, data, tmp_path):
    texts = []
    for each in (model, with_groups(model, families=None)):
        each.save(tmp_path / "m.json")
        texts.append((tmp_path / "m.json").read_text())
    models, rows = pd.DataFrame({"shop": ["new", "old"], "model": texts}), data.assign(shop=["old", "new"] * 350)
    found = cs.transform_by(rows, models, "shop", per="person")
    assert (
        found["family"][::2].isna().all()
        and found["family_name"][1::2].tolist() == scored["family_name"][1::2].tolist()
    )


def test_copies_and_scatters_are_named_so_and_set_apart(model):
    kinds = ["scatter", *["taste"] * 11, "copies", "copies"]
    junk = with_groups(model, kinds=kinds, families=families_of(model._fitted.groups.item_counts, kinds, False))
    groups = junk.groups
    assert groups["kind"].tolist() == kinds and junk.families["kind"].tolist()[-3:] == ["taste", "copies", "scatter"]
    assert groups["name"][0] == "scattered lists with little in common"
    assert groups["name"][13] == f"copies of one list, led by {TITLES[groups['favourites'][13][0]]}"
    for shown in (junk, with_groups(junk, families=None)):
        for text, marker in ((str(shown), "Set apart, as no taste:\n"), (shown.report(), "<h3>Set apart")):
            tastes, apart = text.split(marker)
            assert "11 groups of like taste" in tastes and "led by" not in tastes and apart.count("led by") == 2


@pytest.mark.parametrize("groups_lead", [True, False])
def test_cuts_of_a_continuum_are_not_called_tastes(model, groups_lead):
    clusters = model if groups_lead else cs.fit(cs.simulate(200, items=5), groups=2, max_leaves=2)
    cuts = with_groups(clusters, is_continuum=True)
    assert cuts.summary()["is_continuum"] and not clusters.summary()["is_continuum"] and "fall into" in str(clusters)
    for text in (str(cuts), cuts.report(), cuts._repr_html_()):
        assert "no gaps between them" in text and "fall into" not in text and "like taste" not in text


def test_finding_the_groups_that_favour_an_item(model, scored, tmp_path, capsys):
    item = model.groups["distinctive"][5][0]
    shares = scored["ranking"].map(lambda items: item in items).groupby(scored["group"]).mean()
    found = model.item_stats(item=item)
    assert found["share_ranked"].tolist() == pytest.approx(sorted(shares, reverse=True))
    assert found["name"].tolist() == model.groups["name"][found["group"]].tolist()
    whole = model.item_stats().query("item == @item").set_index("group").loc[found["group"]]
    assert found["worth"].tolist() == whole["worth"].tolist()

    model.save(tmp_path / "m.json")
    assert (
        main(["items", "--model", str(tmp_path / "m.json"), "--item", TITLES[item].upper(), "--top", "2", "--json"])
        == 0
    )
    assert_close(json.loads(capsys.readouterr().out), found[:2].to_dict("records"))
    with pytest.raises(cs.CoastError, match="could be any of 'Film <1>'"):
        model.item_stats(item="Film <1")

    page = model.report()
    assert f'<b>Film &lt;{item[5:]}&gt;</b><a href="#group-{shares.idxmax()}">' in page and "Film <" not in page
    assert set(re.findall('href="#(.*?)"', page)) <= set(re.findall(' id="(.*?)"', page))


def test_a_large_table_of_items_has_only_what_each_segment_ranks(model, monkeypatch, caplog):
    whole = model.item_stats()
    monkeypatch.setattr("coast_spark.describe.item_stats._MAX_ROWS", 100)
    assert model.item_stats().equals(whole[whole["share_ranked"] > 0].reset_index(drop=True))
    assert "only those that it ranks" in caplog.text
    assert model.item_stats(top=3).equals(whole.groupby("group").head(3).reset_index(drop=True))


def test_the_oddest_rankings_are_short_and_can_be_left_out(model, data, tmp_path):
    rare = model.item_stats("everyone")["item"][-30:].tolist()
    rows = pd.DataFrame({"ranking": [rare, *data["ranking"][:20]]})
    quoted = " &gt; ".join(f"Film &lt;{item[5:]}&gt;" for item in rare[:5])
    assert f"<b>{quoted} ... (25 more)</b>" in model.report(data=rows)
    rows.to_parquet(tmp_path / "2026-03-01.parquet")
    model.save(tmp_path / "m.json")
    flags = ["--model", tmp_path / "m.json", "--data", tmp_path / "2026-03-01.parquet", "--output", tmp_path / "r.html"]
    assert main(["report", *map(str, flags), "--no-oddest"]) == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "oddest rankings" not in page and f"{rare[0]}, then" not in page and "as orders" in page


def test_after_a_refit_a_family_keeps_the_id_that_most_of_it_had(model):
    old = with_groups(model, families=[7] * 7 + [3] * 7)._fitted
    new = with_groups(model, families=[0] * 6 + [1] * 7 + [2])._fitted
    assert with_families_of(new, old).families == [7] * 6 + [3] * 7 + [8]


@pytest.mark.long
def test_nights_with_families_and_attributes_and_no_quoted_ranking(data, tmp_path):
    config, genres = tmp_path / "n.toml", tmp_path / "genres.csv"
    options = "".join(f"{name} = {json.dumps(value)}\n" for name, value in QUICK.items())
    config.write_text(
        f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"\nreport_oddest = false\n'
        f'[names]\n"family 1" = "Ours"\n[options]\ntree_items = 20\nitem_attributes = "{genres}"\n{options}'
    )
    for day, attribute in ((1, "genre"), (2, "genre"), (2, "brand")):
        data.to_parquet(tmp_path / f"2026-03-0{day}.parquet")
        genres.write_text(f"item,{attribute}\n" + "".join(f"item_{at},v{at % 9}\n" for at in range(300)))
        run = nightly.run(config, f"2026-03-0{day}")
        published = cs.load(f"{run['location']}/model.json")
        assert published.summary()["item_attributes"] == [attribute] and published.families["name"][1] == "Ours"
    assert not run["refitted"] and "family" in pd.read_parquet(f"{run['location']}/assignments.parquet")
    with open(f"{run['location']}/report.html", encoding="utf-8") as report:
        assert "oddest rankings" not in (page := report.read()) and "By brand" in page


@pytest.mark.long
def test_both_engines_give_the_same_families(model, scored, data, spark):
    on_spark = cs.fit(data, tree_items=20, labels=TITLES, engine="spark", **QUICK)
    assert on_spark.families.equals(model.families)
    found = as_pandas(on_spark.transform(data, per="person", engine="spark")).sort_values("id")
    assert found["family_name"].tolist() == scored["family_name"].tolist()
    assert on_spark.profile(data, "component", of="family", engine="spark")["here"].tolist() == pytest.approx(
        model.profile(data, "component", of="family")["here"].tolist()
    )
