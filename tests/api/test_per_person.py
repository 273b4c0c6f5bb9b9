"""A log wherever rankings go, and a row for each person."""

import json
import logging
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from coast_spark.formats.arrow_spark import to_spark
from coast_spark.formats.memory import from_memory
from tests.cases import on_the_other_sparks
from tests.logs import ITEMS, random_log, totals

COLUMNS = ["user", "item", "quantity"]
LOG = random_log(0, rows=3000, people=150).assign(
    title=lambda log: log["item"].str.replace("sku", "Product "), shop=lambda log: np.where(log.index % 3, "web", "app")
)
RULES = {"half_life_days": 14, "event_weights": {"view": 1, "cart": 2, "buy": 5}}
PEOPLE = totals(LOG, COLUMNS, **RULES)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def model():
    return cs.fit(LOG, column=COLUMNS, labels="title", groups=2, group_method="mixture", **RULES)


@pytest.fixture
def frame(spark):
    return to_spark(from_memory(LOG), spark)


def by_user(scored):
    scored = scored if isinstance(scored, pd.DataFrame) else pd.DataFrame(scored.collect(), columns=scored.columns)
    return scored.sort_values([name for name in ("shop", "user") if name in scored], ignore_index=True)


def test_a_row_for_each_person_has_their_key_their_scores_and_their_segments_name(model):
    people, rows = by_user(model.transform(LOG, per="person")), model.transform(LOG)
    added = [name for name in rows if name not in LOG]
    assert list(people) == ["user", *added[:-1], "group_name", "unknown_items"]
    expected = by_user(rows.dropna(subset="group").drop_duplicates("user")[["user", *added]])
    pd.testing.assert_frame_equal(people[["user", *added]], expected, check_dtype=False)
    assert people["user"].tolist() == list(PEOPLE.index)
    assert people["group_name"].tolist() == model.groups.set_index("id")["name"][people["group"]].tolist()
    assert rows["group"][LOG["user"].isna()].isna().all()


@on_the_other_sparks
def test_spark_gives_the_same_people_lazily(model, frame, spark):
    for method in (model.transform, model.complete):
        expected, scored = (by_user(method(data, per="person")) for data in (LOG, frame))
        assert list(scored) == list(expected)
        for name in expected:
            assert all(map(np.array_equal, scored[name], expected[name])) and len(scored) == len(expected), name
    assert {"next_items", "group", "group_name"} <= set(scored)
    assert model.transform(frame).count() == len(LOG)


def test_the_model_keeps_the_rules_and_not_the_dates(tmp_path):
    early = cs.fit(LOG, column=COLUMNS, until="2025-03-10", max_leaves=2, **RULES)
    early.save(tmp_path / "model.json")
    late = LOG[LOG["at"] >= "2025-03-20"]
    expected = early.transform(totals(late, COLUMNS, **RULES), layout="scores")["distance"].tolist()
    for model in (early, cs.load(tmp_path / "model.json")):
        assert by_user(model.transform(late, per="person"))["distance"].tolist() == expected
    renamed = late.rename(columns={"user": "customer_id", "item": "product_id"})
    assert sorted(early.transform(renamed, per="person")["distance"]) == sorted(expected)
    with pytest.raises(cs.CoastError, match="ranks by the column 'at', which the table lacks"):
        early.transform(late.drop(columns="at"))
    with pytest.raises(cs.CoastError, match="ranks by the column 'quantity', which the table lacks"):
        early.transform(late.drop(columns="quantity"))


def test_a_saved_model_of_a_log_still_ranks_by_its_rules():
    model = cs.load(FIXTURES / "model-v2-log.json")
    expected = model.transform(PEOPLE, layout="scores", column=ITEMS)["distance"]
    assert by_user(model.transform(LOG, per="person"))["distance"].tolist() == expected.tolist()


@pytest.mark.parametrize("rules", [{"combine": "last"}, {"half_life_days": 7}, {"event": "kind"}, {"other": 1}])
def test_a_file_whose_rules_cannot_hold_is_damaged(rules):
    document = json.loads((FIXTURES / "model-v2-log.json").read_text())
    document["reading"]["rules"] = rules
    with pytest.raises(cs.CoastError, match="damaged"):
        cs.load(json.dumps(document))


def test_rankings_that_are_rows_only_gain_the_name():
    data = cs.simulate(300, items=5, components=2, phi=0.1)
    model = cs.fit(data, max_leaves=2)
    people = model.transform(data, per="person")
    assert people.drop(columns="leaf_name").equals(model.transform(data))
    assert people["leaf_name"].tolist() == model.leaves["name"][people["leaf"]].tolist()
    with pytest.raises(cs.CoastError, match="per='user' is not known"):
        model.transform(data, per="user")


def test_a_person_with_several_rankings_has_only_what_they_share():
    data = cs.simulate(400, items=6, components=2, phi=0.1).assign(
        who=lambda rows: rows["id"] % 20 * 2 + rows["component"]
    )
    model = cs.fit(data, user="who", groups=2, group_method="mixture")
    people = model.transform(data, per="person")
    assert list(people) == ["who", "group", "group_probability", "group_name"]
    assert people.set_index("who")["group"].to_dict() == model.transform(data).groupby("who")["group"].first().to_dict()
    with pytest.raises(cs.CoastError, match="Each 'who' has several rankings"):
        cs.fit(data, user="who", max_leaves=2).transform(data, per="person")


@on_the_other_sparks
def test_titles_come_from_a_column_and_the_commonest_stands(engine):
    log = LOG.assign(title=LOG["title"].mask(LOG.index % 5 == 0, "damaged").mask(LOG.index % 5 > 2, None))
    model = cs.fit(log, column=COLUMNS, labels="title", max_leaves=1, engine=engine)
    assert model.summary()["labels"] == {item: item.replace("sku", "Product ") for item in ITEMS}
    with pytest.raises(cs.CoastError, match="neither a file nor a column.*'title'"):
        cs.fit(log, column=COLUMNS, labels="titel")


@pytest.mark.long
def test_buyers_are_people_and_do_not_rate():
    lists = cs.simulate(400, items=1200, components=2, phi=0.1).explode("ranking")
    log = pd.DataFrame({"customer": lists["id"], "product": lists["ranking"], "plays": np.tile(range(10, 0, -1), 400)})
    for options in ({}, {"layout": "long"}):
        model = cs.fit(log, groups=2, **options)
        words = " ".join([str(model), model.report(data=log), *model.notices])
        assert "The 400 people" in words
        assert "fans of" in words
        assert not any(word in words for word in ("often rate", "rated", "ratings", "% of rankings"))


def test_how_a_table_was_read_is_said_only_to_a_caller_who_does_not_know(model, caplog):
    def said(call):
        caplog.clear()
        with caplog.at_level(logging.INFO, "coast_spark"):
            call()
        return [line for line in caplog.messages if line.startswith("Read")]

    (line,) = said(lambda: cs.fit(LOG, max_leaves=1))
    assert "each 'user' ranks the items in 'item' by their total 'quantity'. The options combine, time" in line
    assert not said(lambda: cs.fit(LOG, layout="events", max_leaves=1))
    assert not said(lambda: model.transform(LOG))
    assert said(lambda: model.transform([ITEMS]))


@pytest.mark.parametrize("carried", [True, False])
@on_the_other_sparks
def test_a_model_for_each_shop(carried, frame, monkeypatch):
    options = {"column": COLUMNS, "max_leaves": 2, "since": "2025-03-05", "labels": "title", **RULES}
    models = cs.fit_by(frame if carried else LOG, "shop", **options)
    models = by_user(models)
    expected = {shop: len(totals(rows, **options)) for shop, rows in LOG.groupby("shop")}
    assert dict(zip(models["shop"], models["n_rankings"])) == expected
    if not carried:
        monkeypatch.setattr("coast_spark.api.transform_by.CARRIED_BYTES", 0)
    people = by_user(cs.transform_by(frame, models, "shop", per="person"))
    for shop, text in zip(models["shop"], models["model"]):
        alone = by_user(cs.load(text).transform(LOG[LOG["shop"] == shop], per="person"))
        for name in ("user", "distance", "leaf_name"):
            assert people[name][people["shop"] == shop].tolist() == alone[name].tolist()


@on_the_other_sparks
def test_questions_about_people_take_the_value_that_most_of_their_rows_have(engine):
    is_odd = LOG["user"].str[1:].astype(float) % 2 == 1
    is_stray = (LOG.groupby("user").cumcount() == 2) & (LOG.groupby("user")["item"].transform("size") > 4)
    log = LOG.assign(region=np.where(is_odd != is_stray, "north", "south"))
    model = cs.fit(log, column=["user", "item"], split_on="region", max_leaves=2, engine=engine)
    odd = is_odd[LOG["user"].notna()].groupby(LOG["user"]).first().mean()
    assert sorted(model.leaves["weight"]) == pytest.approx(sorted([odd, 1 - odd]))
    assert f"'region' differs among the rows of {is_stray.sum()} people; the commonest value stood." in model.notices


def test_two_logs_compare_as_their_rankings_do():
    sides = [LOG[LOG["shop"] == shop] for shop in ("web", "app")]
    of_logs = cs.compare(*sides, column=COLUMNS, labels="title", **RULES).summary()
    of_rankings = cs.compare(*(totals(side, COLUMNS, **RULES) for side in sides), layout="scores").summary()
    assert of_logs["p_value"] == of_rankings["p_value"]


@on_the_other_sparks
def test_a_pipeline_stage_takes_a_log_and_saves_its_rules(frame, tmp_path):
    from coast_spark.ml import Coast

    since = pd.Timestamp("2025-03-05").date()
    stage = Coast(layout="events", inputCols=COLUMNS, maxLeaves=2, since=since, eventWeights=RULES["event_weights"])
    stage.save(str(tmp_path / "stage"))
    fitted = Coast.load(str(tmp_path / "stage")).fit(frame)
    assert fitted.summary()["n_rankings"] == len(
        totals(LOG, COLUMNS, since=since, event_weights=RULES["event_weights"])
    )
    assert fitted.transform(frame).where("prediction is not null").select("user").distinct().count() == len(
        totals(LOG, COLUMNS, event_weights=RULES["event_weights"])
    )


@pytest.mark.parametrize("combine", ["sum", "mean", "max"])
def test_sql_gives_each_person_their_leaf(combine):
    model = cs.fit(LOG, column=COLUMNS, max_leaves=6, combine=combine, event_weights=RULES["event_weights"])
    with sqlite3.connect(":memory:") as database:
        LOG.to_sql("log", database)
        leaves = dict(database.execute(f"SELECT user, {model.to_sql(dialect='standard')} FROM log GROUP BY user"))
    people = model.transform(LOG, per="person")
    assert people["user"].map(leaves).tolist() == people["leaf"].tolist()


@on_the_other_sparks
def test_the_commands_go_from_a_log_to_a_table_of_people(engine, tmp_path, capsys):
    log, model, people = (str(tmp_path / name) for name in ("log.csv", "model.json", "people.parquet"))
    LOG.to_csv(log, index=False)
    rules = ["--half-life-days", "14", "--event-weights", "view=1,cart=2,buy=5", "--labels", "title"]
    assert main(["fit", log, "--model", model, "--max-leaves", "2", *rules]) == 0
    assert "Product " in capsys.readouterr().out
    for command in ("complete", "score")[engine == "spark" :]:
        assert main([command, log, "--model", model, "--per", "person", "--output", people, "--engine", engine]) == 0
        assert by_user(pd.read_parquet(people))["user"].tolist() == list(PEOPLE.index)
    assert main(["score", log, "--model", model, "--per", "person", "--output", log]) == 2
    assert len(pd.read_csv(log)) == len(LOG)


@pytest.mark.long
def test_nights_of_a_log_keep_the_titles_of_items_that_did_not_sell(tmp_path):
    settings = f'input = "{tmp_path}/{{date}}.csv"\noutput = "{tmp_path}/out"\nrefit = "on_drift"\n[options]\n'
    options = (
        'layout = "events"\nlabels = "title"\nmax_leaves = 2\nsince = 2025-03-03\nevent_weights = {buy = 2, view = 1}'
    )
    (tmp_path / "job.toml").write_text(settings + options)
    days = {"2025-04-01": LOG, "2025-04-02": LOG.assign(title=LOG["title"].mask(LOG["item"] == "sku4", None))}
    for date, log in days.items():
        log.to_csv(tmp_path / f"{date}.csv", index=False)
        record = nightly.run(tmp_path / "job.toml", date)
        assert nightly.run(tmp_path / "job.toml", date)["run"] == record["run"]
        scored = pd.read_parquet(f"{record['location']}/assignments.parquet")
        assert len(scored) == record["rows_used"] == (LOG["at"] >= "2025-03-03").sum()
        assert scored["user"][scored["leaf"].notna()].nunique() == record["n_rankings"]
    assert not record["refitted"]
    assert cs.load(f"{record['location']}/model.json").summary()["labels"]["sku4"] == "Product 4"


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.csc_array])
def test_a_sparse_matrix_is_people_by_items(kind):
    plays = totals(LOG, ["user", "item"])
    plays.iloc[0, 0] = 99
    matrix, expected = kind(plays.fillna(0).to_numpy()), cs.fit(plays, layout="scores", max_leaves=2)
    model = cs.fit(matrix, items=ITEMS, max_leaves=2)
    assert model.pair_probabilities().equals(expected.pair_probabilities())
    assert model.transform(matrix)["leaf"].tolist() == expected.transform(plays)["leaf"].tolist()
    assert cs.fit(matrix, max_leaves=1).summary()["items"] == list(range(len(ITEMS)))
    with pytest.raises(cs.CoastError, match="items has 2 names, but the matrix has 9 columns"):
        cs.fit(matrix, items=["a", "b"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("window", "expected"),
    [
        ({}, (541_909, 135_080, 4_326, 3_649, 0.524387, 449)),
        ({"since": "2011-10-01", "until": "2011-10-28"}, (54_421, 8_471, 1_255, 2_592, 0.490837, 31)),
        ({"since": "2011-10-15", "until": "2011-11-11"}, (62_340, 11_461, 1_415, 2_641, 0.498940, 198)),
    ],
)
def test_real_data_of_a_shop_gives_the_right_answers(window, expected, real_data):
    model = cs.fit(real_data / "retail", column=["CustomerID", "StockCode", "Quantity"], max_leaves=1, **window)
    summary, (rows, guests, people, items, mean, buyers) = model.summary(), expected
    assert (summary["rows"], summary["n_rankings"], len(summary["items"])) == (rows, people, items)
    assert f"Left out {guests:,} rows with no 'CustomerID'" in model.notices[1]
    assert model.pair_probabilities().loc["85123A", "85099B"] == pytest.approx(mean, abs=1e-6)
    shares = model.item_stats("everyone").set_index("item")["share_ranked"]
    assert shares["23084"] * people == pytest.approx(buyers)
