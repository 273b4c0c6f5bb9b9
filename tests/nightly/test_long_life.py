"""A job that has run for long: many records, gaps, changed rules, and people who ask to be forgotten."""

import datetime
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from coast_spark.nightly import store
from coast_spark.nightly.alerts import ReadingFaults, _of_ids, _of_moves, _with_id
from coast_spark.nightly.reference import Reference
from coast_spark.nightly.settings import Settings
from tests.cases import in_process_and_some_on_spark
from tests.nightly.job import KEPT, NEW, READING, Job, Shop, alerts, ids, purchases, table

FIXTURES = Path(__file__).parents[1] / "fixtures"


def history(job):
    return pd.read_parquet(job.output / "history.parquet")


def test_a_night_reads_only_recent_records_and_never_reuses_an_id(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "nightly-v2", tmp_path / "out")
    job, (path,) = Job(tmp_path), (tmp_path / "out" / "commits").iterdir()
    for number in range(100):
        date = str(datetime.date(2025, 1, 1) + datetime.timedelta(number))
        run = f"{date}_20250101T{number:012}_abcdef"
        earlier = json.loads(path.read_text()) | {"run": run, "date": date, "leaf_ids": [0, 1, 2 if number else 70]}
        path.with_name(f"{run}.json").write_text(json.dumps(earlier))
    job.run(job.day(2))

    parsed, parse = [], store.parse_record
    monkeypatch.setattr(store, "parse_record", lambda *given: parsed.append(given[1]) or parse(*given))
    third = job.run(job.day(3, [*KEPT, NEW]))
    assert ids(third)["".join(NEW)] == 71 and len(set(parsed)) == 36
    parsed.clear()
    assert nightly.latest(job.output) == third and len(parsed) == 1

    kept_up = history(job)
    (job.output / "history.parquet").unlink()
    job.run("2026-03-03")
    pd.testing.assert_frame_equal(history(job), kept_up)
    assert kept_up["date"].nunique() == 103


def test_changed_items_are_in_the_run_s_files_and_not_in_its_record(tmp_path):
    shop = Shop(tmp_path)
    for day in (1, 2):
        rows = pd.concat([shop.open(day, visiting=1), pd.DataFrame({"person": [0], "item": [f"news {day}"]})])
        rows.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        record = shop.night(day)
    assert "news 2" in record["items_added"] and "news 1" in record["items_removed"]
    assert (record["n_items_added"], record["coast_spark_version"]) == (len(record["items_added"]), cs.__version__)
    assert not any("news" in path.read_text() for path in (shop.output / "commits").iterdir())
    shutil.rmtree(record["location"])
    assert nightly.latest(shop.output) == record | {"items_added": [], "items_removed": []}


@in_process_and_some_on_spark("by", ["file", "column"], on_spark=["file"])  # the bundle's test has the other
@pytest.mark.quick_cases("local-*")
@pytest.mark.not_on_connect
def test_the_day_s_assignments_are_those_rows_of_the_window_s(tmp_path, by, engine):
    tastes = Shop(tmp_path).tastes
    days = [purchases(day, tastes).assign(day=f"2026-03-0{day}") for day in (1, 2)]
    days[0].loc[0, "item"] = days[1].loc[0, "item"] = None
    for day, rows in enumerate(days, 1):
        rows.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
    rows = pd.concat(days).dropna()
    where = f'"{tmp_path}/in-{{date}}.parquet"' if by == "file" else f'"{tmp_path}/in-*.parquet"\ndate_column = "day"'
    settings = f'input = {where}\noutput = "{tmp_path}/out"\nwindow_days = 2\nassignments = "day"\n{READING}groups = 3'
    (config := tmp_path / "n.toml").write_text(settings)

    record = nightly.run(config, "2026-03-02", engine=engine)
    expected = cs.load(f"{record['location']}/model.json").transform(rows).query("day == '2026-03-02'")
    found, expected = (
        each.sort_values(["person", "item"], ignore_index=True) for each in (table(record, "assignments"), expected)
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert (record["rows_assigned"], record["rows_used"]) == (len(days[1]) - 1, len(rows))
    if engine == "local":
        assert nightly.run(config, "2026-03-02") == record
        shutil.rmtree(tmp_path / "out" / "models")  # a day's rows cannot stand in for the window's
        later = nightly.run(config, "2026-03-03")
        assert (later["refit_reason"], later["rows_assigned"]) == ("reference missing", 0)
        config.write_text(settings.replace('assignments = "day"', 'assignments = "none"'))
        without = nightly.run(config, "2026-03-03")
        assert not Path(without["location"], "assignments.parquet").exists()
        assert without["people"] == later["people"] and nightly.run(config, "2026-03-03") == without


def test_a_kept_model_is_saved_with_the_rules_that_scored_the_night(tmp_path):
    for day, rule in enumerate(["keep_top = 4", "keep_top = 2", 'combine = "max"'], 1):
        shop = Shop(tmp_path, 'refit = "never"', f"groups = 3\n{rule}")
        rows, record = shop.open(day), shop.night(day)
        scored = cs.load(f"{record['location']}/model.json").transform(rows)
        pd.testing.assert_frame_equal(table(record, "assignments"), scored, check_dtype=False)
    assert not record["refitted"]
    with pytest.raises(cs.CoastError, match="fitted with unranked='last'"):
        Shop(tmp_path, 'refit = "never"', 'groups = 3\nunranked = "unknown"').night(3)


def test_pinning_a_model_with_other_rules_is_no_drift(tmp_path):
    shop, records = Shop(tmp_path), []
    rows = shop.open(1, visiting=1)
    cs.fit(rows, layout="events", groups=3, keep_top=1, tree_items=10).save(pinned := tmp_path / "approved.json")
    for day, settings in enumerate(["", *[f'refit = "never"\nmodel = "{pinned}"'] * 2, ""], 1):
        rows.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        records.append(Shop(tmp_path, settings).night(day))
    assert not {"drift", "surge"} & {kind for record in records for kind, _ in alerts(record)}
    assert [record["drift_p_value"] is not None for record in records] == [False, False, True, False]
    assert records[-1]["refit_reason"] == "reading changed"


@pytest.mark.parametrize("window_days", [1, 28])
@pytest.mark.parametrize(
    ("date", "kinds"), [("2026-03-09", ["people moved", "ids changed", "ids changed"]), ("2026-04-22", [])]
)
def test_what_is_far_from_usual_after_a_day_is_no_alert_after_a_gap(date, kinds, window_days):
    usual = {"stayed": 9700, "changed": 300, "model": 0, "new": 500, "gone": 500}
    earlier = [{"date": f"2026-03-0{day}", "people": usual, "moved_share": 0.03} for day in range(1, 9)]
    people = {"stayed": 270, "changed": 630, "model": 0, "new": 9600, "gone": 9600}
    tonight = SimpleNamespace(date=date, people=people, moved_share=0.7)
    faults = ReadingFaults("", {}, None, None)
    found = [
        *_of_moves(tonight, earlier, faults),
        *_of_ids(tonight, earlier, Settings(window_days=window_days), faults),
    ]
    assert [alert["kind"] for alert in found] == kinds


def test_an_alert_names_an_item_s_id_once():
    labels = cs.fit([["a", "b", "c", "d"]], labels={"a": "Mug", "b": "Mug", "c": "c", "d": "Jug"}).summary()["labels"]
    assert [_with_id(labels.get(item), item) for item in "acde"] == ["Mug [a]", "c", "Jug (d)", "e"]


def texts_in(folder):
    """Everything that is stored, by file, with tables and reference samples decoded."""
    texts = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        if path.suffix == ".parquet":
            texts[path] = str(pd.read_parquet(path).astype(str).to_dict("list"))
        else:
            texts[path] = path.read_text(errors="replace")
    return texts


def files_with(word, folder):
    return {path.name for path, text in texts_in(folder).items() if word in text}


def people_in_references(folder):
    references = (Reference.from_record(json.loads(path.read_text())) for path in folder.rglob("reference.json"))
    return {person for reference in references for person in reference.rankings.ids.tolist()}


def test_a_purge_leaves_nothing_of_a_person_who_was_removed_from_the_input(tmp_path):
    shop = Shop(tmp_path, "window_days = 2")
    hers = pd.DataFrame({"person": "a hermit", "item": ["rare book", "rare book", "sku1", None] * 9})

    def write_days(extra):
        for day in (1, 2, 3, 4):
            rows = purchases(day, shop.tastes, visiting=1).astype({"person": str})
            rows = rows[rows["person"] != ("7" if day > 1 else "")].replace(
                {"person": {"8": "8" if day < 3 else "900"}}
            )
            pd.concat([*extra(day), rows]).to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")

    write_days(lambda day: [hers])
    before = [shop.night(day) for day in (2, 3)][-1]
    path = next((shop.output / "commits").glob("2026-03-02*"))  # as an earlier release wrote it
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"version": 3, "items_added": ["rare book"], "items_removed": []})
    )
    killed = shop.output / "scratch" / store.Store.new_run("2026-03-03")
    killed.mkdir(parents=True)
    hers.to_parquet(killed / "part-0.parquet")
    assert files_with("hermit", shop.output) >= {"members.parquet", "assignments.parquet", "quarantine.parquet"}
    assert not files_with("hermit", shop.output) & {"model.json", "state.json", path.name}
    assert files_with("rare book", shop.output) >= {"model.json", "state.json", "reference.json", path.name}
    sampled, members = people_in_references(shop.output), table(before, "members").set_index("person")

    write_days(lambda day: [])
    with pytest.raises(cs.CoastError, match="must be the latest, 2026-03-03"):
        shop.night(2, purge=True)
    for _ in range(2):  # a second request may come on the same day
        assert main([*shop.command("2026-03-03"), "--purge"]) == 0
        assert nightly.latest(shop.output)["people"] == {"stayed": 229, "changed": 0, "model": 0, "new": 1, "gone": 2}
        assert not files_with("hermit", shop.output) and not files_with("rare book", shop.output)
    assert len(sampled - people_in_references(shop.output)) == 2  # with customer 7, who has gone

    after = shop.night(4)
    kept = table(after, "members").set_index("person")[["segment", "since"]]
    pd.testing.assert_frame_equal(kept, members.loc[kept.index, ["segment", "since"]])
    assert (after["refitted"], after["alerts"], after["drift_p_value"] is None) == (False, [], False)
    assert history(shop)["date"].nunique() == 3 and nightly.latest(shop.output, "2026-03-02")["n_items_added"] == 1
    backfill = shop.night(2)
    assert (backfill["refit_reason"], sorted(backfill["group_ids"])) == ("first run", [0, 1, 2])
    assert set(table(backfill, "members").set_index("person")["segment"].items()) >= set(
        kept["segment"].drop("900").items()
    )
    purchases(6, shop.tastes, visiting=0.05).to_parquet(tmp_path / "in-2026-03-06.parquet")
    with pytest.raises(cs.CoastError, match="Purge on a usual night"):
        shop.night(6, purge=True)


@pytest.mark.parametrize("given", [False, True])
def test_a_killed_run_s_scratch_goes_after_a_day_or_in_a_purge(tmp_path, given):
    scratch = str(tmp_path / "shared") if given else None
    job = Job(tmp_path, extra=f'[options]\nscratch = "{scratch}"' if given else "")
    recent, old = store.Store.new_run("2026-03-01"), "2026-03-01_20260302T030000000000_abcdef"
    ours, theirs = store.Store(job.output, scratch), store.Store(tmp_path / "another job", scratch)
    folders = [Path(each.scratch(run)) for each, run in ((ours, old), (ours, recent), (theirs, old))]
    for folder in folders:
        folder.mkdir(parents=True)
    job.run(job.day(1))
    assert [folder.exists() for folder in folders] == [False, True, True]
    job.run("2026-03-01", purge=True)
    assert [folder.exists() for folder in folders] == [False, False, True]


@pytest.mark.parametrize(
    ("as_of", "zone", "date"),
    [
        ("1772420400000", "UTC", "2026-03-01"),  # 03:00 on the 2nd
        ("1772420400000", "America/Chicago", "2026-02-28"),
        ("2026-03-02T20:00:00Z", "Asia/Tokyo", "2026-03-02"),
        (datetime.datetime(2026, 3, 2, 23, 0), "Asia/Tokyo", "2026-03-01"),
    ],
)
def test_yesterday_is_reckoned_from_the_trigger_time(tmp_path, as_of, zone, date):
    job = Job(tmp_path, extra=f'timezone = "{zone}"')
    with pytest.raises(nightly.EmptyDayError, match=f"published for {date}"):
        job.run(None, as_of=as_of)
    with pytest.raises(cs.CoastError, match="as_of must be a time"):
        job.run(None, as_of="{{job.trigger.tiem}}")
