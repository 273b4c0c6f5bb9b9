"""Windows, members, moves and alerts, on a small shop whose truth is known."""

import datetime
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from coast_spark.nightly.alerts import _of_junk
from coast_spark.report.markup import colours
from tests.nightly.job import KEPT, NEW, OLD, READING, Job, Shop, alerts, purchases, table


def test_a_window_reads_its_days_and_alerts_once_on_each_that_is_missing(tmp_path):
    shop = Shop(tmp_path, 'window_days = 4\nclosed_on = ["sunday"]')  # the 1st is one
    rows = {day: len(shop.open(day, visiting=0.05 if day == 5 else 0.5)) for day in (2, 4, 5)}
    fourth, fifth = shop.night(4), shop.night(5)
    assert fourth["day_rows"] == {f"2026-03-0{day}": rows.get(day, 0) for day in (1, 2, 3, 4)}
    assert (fourth["rows"], fifth["rows"]) == (rows[2] + rows[4], sum(rows.values()))
    assert (alerts(fourth), alerts(fifth)) == ([("missing day", "2026-03-03")], [("small day", "2026-03-05")])
    pd.read_parquet(tmp_path / "in-2026-03-02.parquet")[:0].to_parquet(tmp_path / "in-2026-03-04.parquet")
    assert {("missing day", "2026-03-04"), ("missing day", "2026-03-06")} <= set(alerts(shop.night(6)))
    with pytest.raises(nightly.EmptyDayError, match="from 2026-03-06 to 2026-03-09"):
        shop.night(9)


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.long])])
def test_members_and_moves_against_pandas(tmp_path, engine, request):
    if engine == "spark":
        request.getfixturevalue("spark")
    shop, records, since = Shop(tmp_path, 'refit = "always"'), [], pd.Series(dtype=object)
    for day, groups in enumerate([3, 3, 2], 1):
        shop.tastes[:10] = day % 2  # these people change every day
        rows = shop.open(day, visiting=0.8)
        if day == 2:  # as pandas writes the ids of a day with a guest
            rows.astype({"person": float}).to_parquet(tmp_path / "in-2026-03-02.parquet")
        Shop(tmp_path, 'refit = "always"', f"groups = {groups}")
        records.append(shop.night(day, engine=engine))
        models = [cs.load(record["location"] + "/model.json") for record in records[-2:]]
        now, unmoved = (model.transform(rows, per="person").set_index("person") for model in (models[-1], models[0]))
        earlier = table(records[-2], "members").set_index("person")["segment"] if day > 1 else pd.Series(dtype=float)
        before = earlier.reindex(now.index)
        change = np.select(
            [before.isna(), before == now["group"], before == unmoved["group"]], ["new", "stayed", "model"], "changed"
        )
        since = since.reindex(now.index).where(change == "stayed", datetime.date(2026, 3, day))

        members = table(records[-1], "members").set_index("person").loc[now.index]
        assert members[["segment", "segment_name"]].values.tolist() == now[["group", "group_name"]].values.tolist()
        assert (members["change"].tolist(), members["since"].tolist()) == (change.tolist(), since.tolist())
        assert members["previous_segment"].fillna(-1).tolist() == before.fillna(-1).tolist()
        moves = table(records[-1], "moves").fillna({"previous_segment": -1, "segment": -1})
        pairs = pd.concat([earlier, now["group"]], axis=1).fillna(-1).value_counts()
        assert moves.groupby(["previous_segment", "segment"])["people"].sum().to_dict() == pairs.to_dict()
    assert records[1]["people"]["changed"] > 3 and records[1]["people"]["model"] == 0 < records[2]["people"]["model"]
    assert {kind for kind, _ in alerts(records[2])} == {"segment ended", "people moved"} and not records[1]["alerts"]
    assert "Who moved" in Path(records[2]["location"], "report.html").read_text()


@pytest.mark.parametrize("twice", [0, 30])
def test_rows_with_ids_are_scored_as_transform_would_whether_or_not_people_repeat(tmp_path, twice):
    job = Job(tmp_path, extra='[options]\nuser = "id"\ngroups = 3')
    rows = pd.read_parquet(tmp_path / f"in-{job.day(1, rows=200)}.parquet").assign(id=np.arange(200) % (200 - twice))
    rows.to_parquet(tmp_path / "in-2026-03-01.parquet")
    record = job.run("2026-03-01")
    model = cs.load(f"{record['location']}/model.json")
    pd.testing.assert_frame_equal(table(record, "assignments"), model.transform(rows), check_dtype=False)
    expected = model.transform(rows, per="person").set_index("id")["group"]
    assert table(record, "members").set_index("id")["segment"].to_dict() == expected.to_dict()


@pytest.mark.long
def test_a_surge_and_a_new_taste_are_paged_on_after_publishing(tmp_path, capsys):
    shop = Shop(tmp_path, options="")
    shop.open(1, visiting=1)
    assert main([*shop.command("2026-03-01"), "--fail-on-alert"]) == 0
    rows = shop.open(2, visiting=1)
    pd.concat([rows, pd.DataFrame({"person": range(0, 230, 4), "item": "<lamp>"})]).to_parquet(
        tmp_path / "in-2026-03-02.parquet"
    )
    for _ in range(2):  # a rerun pages too
        capsys.readouterr()
        assert main([*shop.command("2026-03-02"), "--fail-on-alert", "--json"]) == 5
    record = nightly.latest(shop.output)
    assert json.loads(capsys.readouterr().out) == record and alerts(record) == [("drift", None), ("surge", "<lamp>")]
    surge = table(record, "item_changes").query("of == 'everyone'").iloc[0]
    assert (surge["item"], surge["before"], surge["after"]) == ("<lamp>", 0, pytest.approx(58 / 230))
    assert "<lamp>" not in (page := Path(record["location"], "report.html").read_text()) and "&lt;lamp&gt;" in page
    assert page.index("What changed") < page.index("Overall consensus")

    shop.tastes = pd.concat([shop.tastes, pd.Series(3, range(230, 270))])
    shop.open(3, visiting=1)
    with pytest.raises(nightly.AlertError) as raised:
        shop.night(3, fail_on_alert=True)
    assert ("segment born", "3") in alerts(raised.value.run) and sorted(raised.value.run["group_ids"]) == [0, 1, 2, 3]
    assert raised.value.run["people"]["model"] == 0


def test_drift_between_windows_of_unequal_days_says_so_and_a_name_needs_its_segment(tmp_path, caplog):
    shop = Shop(tmp_path, 'window_days = 2\n[names]\n9 = "Nobody"')
    for day in (1, 2):
        shop.open(day, visiting=1)
        record = shop.night(day)
    assert "This window has 2 days with rows and that one had 1" in record["alerts"][0]["text"]
    assert "The settings name group 9 'Nobody'" in caplog.text


@pytest.mark.long
def test_slow_drift_adds_up_through_refits(tmp_path):
    job, records = Job(tmp_path, extra='refit = "always"'), []
    for day in range(1, 8):
        data = cs.simulate(
            1500, items=list("abcdefgh"), components=KEPT, shares=[50 + 2 * day, 50 - 2 * day], phi=0.2, seed=day
        )
        data.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        records.append(job.run(f"2026-03-0{day}"))
    first = [record["drift"] for record in records].index(True)
    assert first > 1
    assert [record["reference_run"] for record in records[: first + 1]] == [records[0]["run"]] * first + [
        records[first]["run"]
    ]


@pytest.mark.parametrize(("share", "is_alert"), [(0.027, False), (0.05, True)])
def test_the_usual_junk_is_at_least_the_anomaly_rate(share, is_alert):
    night = {"n_rankings": 1000, "rows": 1000, "rows_set_aside": 0}
    tonight = SimpleNamespace(**night, junk_share=share)
    assert any(_of_junk(tonight, [night | {"junk_share": 0.003}], 0.01)) == is_alert


def test_junk_that_grows_is_an_alert(tmp_path):
    job = Job(tmp_path, extra='refit = "never"')
    records = [job.run(job.day(day)) for day in (1, 2)]
    path = tmp_path / f"in-{job.day(3)}.parquet"
    pd.concat([pd.read_parquet(path), cs.simulate(100, items=list("abcdefgh"), phi=1)]).to_parquet(path)
    records.append(job.run("2026-03-03"))
    assert [("junk", None) in alerts(record) for record in records] == [False, False, True]


@pytest.mark.parametrize("options", ["", '[options]\ngroups = "auto"\ngroup_method = "mixture"'])
def test_a_pinned_model_stays_and_the_night_says_what_a_refit_would_gain(tmp_path, options):
    job = Job(tmp_path, extra=options)
    shutil.copy(job.run(job.day(1))["location"] + "/model.json", pinned := tmp_path / "approved.json")
    Job(tmp_path, extra=f'refit = "never"\nmodel = "{pinned}"')
    same, changed = job.run(job.day(2)), job.run(job.day(3, [*KEPT, NEW]))
    assert (changed["drift"], changed["refitted"], changed["model_run"]) == (True, False, same["run"])
    assert cs.load(changed["location"] + "/model.json").summary() == cs.load(pinned).summary()
    assert abs(same["refit_gain"]) < 0.05 and changed["refit_gain"] > 0.2
    with pytest.raises(cs.CoastError, match="pins one"):
        job.run("2026-03-03", restart=True)
    with pytest.raises(cs.CoastError, match="cannot score"):
        job.run(job.day(4, [list("wxyz")], list("wxyz")))
    Job(tmp_path, extra=f'model = "{pinned}"')
    with pytest.raises(cs.CoastError, match='needs refit = "never"'):
        job.run("2026-03-03")


def test_a_restart_fits_from_nothing_once_and_keeps_the_ids_of_like_segments(tmp_path):
    job = Job(tmp_path)
    first, kept = job.run(job.day(1)), job.run(job.day(2, [*KEPT, OLD], rows=700))
    restarted = job.run("2026-03-02", restart=True)
    assert (kept["refitted"], restarted["refit_reason"], restarted["reference_run"]) == (False, "restart", first["run"])
    model, afresh = cs.load(restarted["location"] + "/model.json"), cs.fit(tmp_path / "in-2026-03-02.parquet")
    assert model.leaves["rule"].equals(afresh.leaves["rule"]) and sorted(restarted["leaf_ids"]) == [0, 1, 2]
    assert job.run("2026-03-02", restart=True) == job.run("2026-03-02") == restarted


@pytest.mark.long
def test_members_outlast_expiry_reruns_and_backfills(tmp_path):
    shop = Shop(tmp_path, "keep_days = 1")
    for day in (1, 3):
        shop.open(day, visiting=1)
        shop.night(day)
    shop.open(3, visiting=0.9)
    assert set(table(shop.night(3), "members")["since"]) == {datetime.date(2026, 3, 1)}
    shop.open(2, visiting=1)
    assert shop.night(2)["people"]["stayed"] == 230
    shutil.rmtree(shop.output / "runs")
    shop.open(4, visiting=1)
    assert shop.night(4)["people"]["new"] == 230


@pytest.mark.long
def test_members_go_to_a_table_and_days_come_from_folders_with_partitions(spark, tmp_path):
    tastes = Shop(tmp_path).tastes
    for day in (1, 2):
        purchases(day, tastes).assign(hour=lambda rows: rows.index % 2).to_parquet(
            tmp_path / f"0{day}", partition_cols=["hour"]
        )
    settings = (
        f'input = "{tmp_path}/{{date:%d}}"\noutput = "{tmp_path}/out"\nwindow_days = 2\nmembers_table = "members"\n'
    )
    (tmp_path / "n.toml").write_text(settings + READING)
    record = nightly.run(tmp_path / "n.toml", "2026-03-02", engine="spark")
    people = pd.concat([purchases(day, tastes) for day in (1, 2)])["person"]
    assert record["rows"] == len(people)
    assert len(list(Path(record["location"], "members.parquet").glob("part-*"))) == 1
    assert sorted(spark.table("members").toPandas()["person"]) == sorted(people.unique())
    assert spark.table("members").where("previous_segment IS NULL").count() == people.nunique()


def test_live_segments_get_distinct_colours_first():
    live, ended = [11, 1, 21, 14, 4, 9], [0, 2, 3, 5, 6]
    tints = colours(live, ended)
    assert len({tints[key] for key in live}) == 6 and len({tints[key] for key in live + ended}) == 10
    assert colours([1, 4, 9]).items() <= tints.items()


@pytest.mark.quick_cases("local")
def test_people_who_show_too_little_are_unplaced_until_they_show_more(tmp_path, engine):
    shop = Shop(tmp_path, "min_probability = 0.9")
    torn = {1: [900, 901, 902], 2: [901, 902, 0, 903]}  # on each day, they buy only what everyone buys
    for day, people in torn.items():
        rows = shop.open(day, visiting=1).query("person not in @people")
        if day == 2:
            rows = pd.concat([rows, rows.query("person == 1").assign(person=900)])
        bags = pd.DataFrame({"person": [*rows["person"].unique(), *people], "item": "bag"})
        pd.concat([rows, bags]).query("person != 902 or @day == 1").to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
    first, second = (shop.night(day, engine=engine) for day in torn)
    members = table(second, "members").set_index("person")
    assert members["change"][[900, 901, 0, 903, 1]].tolist() == ["placed", "unplaced", "unplaced", "new", "stayed"]
    assert (
        set(members.index[members["segment"].isna()])
        == set(members.index[members["segment_name"].isna()])
        == {0, 901, 903}
    )
    assert [str(members["since"][person]) for person in (901, 0)] == [first["date"], second["date"]]
    assert second["people"] == {
        "stayed": 229,
        "changed": 0,
        "model": 0,
        "new": 1,
        "gone": 1,
        "placed": 1,
        "unplaced": 2,
    }
    assert set(table(second, "assignments").query("group.isna()")["person"]) == {0, 901, 903}
    assert "2 show too little to be placed" in Path(second["location"], "report.html").read_text()
    assert nightly.latest(shop.output)["people"] == second["people"]
