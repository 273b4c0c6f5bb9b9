"""Months of nights with nobody watching."""

import datetime
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.formats.arrow_spark import to_arrow
from coast_spark.nightly import reference
from coast_spark.nightly.day import Window
from coast_spark.nightly.settings import Settings
from coast_spark.runtime.options import ReadOptions
from tests.nightly.job import KEPT, NEW, OLD, Job, ids

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reasons(records):
    return [record["refit_reason"] for record in records]


def history(job):
    return pd.read_parquet(job.output / "history.parquet")


@pytest.mark.slow
def test_two_unchanged_weeks_over_a_large_catalogue_give_one_fit(tmp_path):
    """A decision looks back one week."""
    job, records = Job(tmp_path, extra="keep_days = 3"), []
    for day in range(1, 15):
        lists = cs.simulate(3000, items=50_000, components=3, seed=day, centre_seed=0)
        lists.to_parquet(tmp_path / f"in-2026-03-{day:02}.parquet")
        records.append(job.run(f"2026-03-{day:02}"))
    assert all(record["items_added"] and record["items_removed"] for record in records[1:])
    assert reasons(records) == ["first run"] + [None] * 13
    assert {tuple(record["group_ids"]) for record in records} == {(0, 1, 2)}
    assert history(job).query("of == 'group'").groupby("id")["share"].std().max() < 0.02


def test_a_rare_item_among_few_brings_no_refit(tmp_path):
    job = Job(tmp_path)
    job.run(job.day(1))
    date = job.day(2)
    day = pd.read_parquet(tmp_path / f"in-{date}.parquet")
    day.assign(ranking=[["write-in", "a"], *day["ranking"][1:]]).to_parquet(tmp_path / f"in-{date}.parquet")
    record = job.run(date)
    assert (record["items_added"], record["refitted"]) == (["write-in"], False)


@pytest.mark.long
def test_a_small_day_keeps_the_model_and_a_lasting_fall_does_not(tmp_path):
    job = Job(tmp_path)
    records = [job.run(job.day(day)) for day in (1, 2)]
    Job(tmp_path, extra="[options]\nmax_leaves = 2")
    records += [job.run(job.day(3, [NEW], rows=100))]
    assert (records[-1]["drift"], records[-1]["small_day"], ids(records[-1])) == (True, True, ids(records[0]))
    records += [job.run(job.day(4))] + [job.run(job.day(day, [NEW], rows=100)) for day in (5, 6, 7)]
    assert reasons(records) == ["first run", None, None, "options changed", None, None, "drift"]


def test_options_that_only_place_the_work_bring_no_refit(tmp_path):
    job = Job(tmp_path)
    first = job.run(job.day(1))
    Job(tmp_path, extra=f'[options]\npartitions = 3\nengine = "local"\nscratch = "{tmp_path}/scratch"')
    assert reasons([first, job.run(job.day(2))]) == ["first run", None]


@pytest.mark.long
def test_a_segment_that_comes_back_gets_its_id_though_its_runs_are_gone(tmp_path):
    job = Job(tmp_path, extra="keep_days = 1")
    thirds = [OLD, NEW, NEW, list("cafhebdg"), NEW, OLD]
    found = [ids(job.run(job.day(day, [*KEPT, third]))) for day, third in enumerate(thirds, 1)]
    assert (found[5], found[4]) == (found[0], found[1])
    assert len({each["".join(third)] for each, third in zip(found, thirds)}) == 3
    assert [[run.name[:10] for run in sorted((job.output / name).iterdir())] for name in ("runs", "models")] == [
        ["2026-03-06"],
        ["2026-03-05", "2026-03-06"],
    ]
    assert history(job).groupby("date")["share"].sum().tolist() == pytest.approx([1] * 6)


@pytest.mark.quick_cases("*-reference missing", "*-model missing")
@pytest.mark.parametrize(
    ("deleted", "reason"),
    [
        (["runs/*"], None),
        (["runs/*-01_*", "commits/*-01_*"], None),
        (["models"], None),
        (["models", "runs/*-01_*"], "reference missing"),
        (["models", "runs"], "model missing"),
    ],
)
def test_deleting_folders_never_blocks_the_job(tmp_path, deleted, reason):
    job = Job(tmp_path)
    job.run(job.day(1))
    job.run(job.day(2))
    for path in [path for pattern in deleted for path in job.output.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert reasons([job.run(job.day(3)), job.run(job.day(4, [*KEPT, NEW]))]) == [reason, "drift"]


@pytest.mark.parametrize("weights", [None, 3, 0.5])
def test_a_sample_of_the_reference_finds_drift_and_invents_none(tmp_path, monkeypatch, weights):
    monkeypatch.setattr(reference, "MOST_ROWS", 200)
    job, records = Job(tmp_path), []
    for day, third in enumerate([OLD, OLD, NEW], 1):
        path = tmp_path / f"in-{job.day(day, [*KEPT, third], rows=3000)}.parquet"
        if weights:
            pd.read_parquet(path).assign(weight=weights).to_parquet(path)
        records.append(job.run(f"2026-03-0{day}"))
    state = json.loads((job.output / "models" / records[0]["run"] / "reference.json").read_text())
    people = reference.Reference.from_record(state).rankings.total / (0.5 if weights == 0.5 else 1)
    assert 150 < people < 250
    assert reasons(records) == ["first run", None, "drift"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda r: "",
        lambda r: "[]",
        lambda r: r[:80],
        lambda r: r.replace('"leaf_ids"', '"x"'),
        lambda r: r.replace("[0,", '["0",'),
    ],
)
def test_a_damaged_record_is_named(tmp_path, damage):
    shutil.copytree(FIXTURES / "nightly-v2", tmp_path / "out")
    (path,) = (tmp_path / "out" / "commits").iterdir()
    path.write_text(damage(path.read_text()))
    with pytest.raises(cs.CoastError, match=f"{path.name} is damaged"):
        Job(tmp_path).run("2026-03-02")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_folder_of_each_format_version_carries_on(tmp_path, version):
    shutil.copytree(FIXTURES / f"nightly-v{version}", tmp_path / "out")
    first = nightly.latest(tmp_path / "out")
    options = "".join(f'{name} = "{value}"\n' for name, value in first["options"].items())
    job = Job(tmp_path, extra=f"keep_days = 2\n[options]\n{options}")
    expected = ids(first)
    records = [job.run(job.day(day, [*KEPT, OLD if day < 6 else NEW], rows=200)) for day in (4, 5, 6)]
    assert reasons(records) == [None, None, "drift"]
    assert (records[0]["model_run"], records[1]["leaf_ids"]) == (first["model_run"], list(expected.values()))
    assert ids(records[2]) == {"".join(its): expected["".join(its)] for its in KEPT} | {"".join(NEW): 3}
    shares = history(job).groupby(["date", "of"])["share"].sum()  # the later folders have groups too
    assert shares.tolist() == pytest.approx([1] * {1: 5, 2: 4, 3: 8, 4: 8}[version])


def test_settings_saved_as_utf_16(tmp_path):
    job = Job(tmp_path)
    job.config.write_text(job.config.read_text(), encoding="utf-16")
    assert job.run(job.day(1))["rows"] == 600


def test_an_output_inside_the_input_is_refused(tmp_path):
    (tmp_path / "n.toml").write_text(f'input = "{tmp_path}"\ndate_column = "day"\noutput = "{tmp_path}/out"')
    with pytest.raises(cs.CoastError, match="would read its own results"):
        nightly.run(tmp_path / "n.toml", "2026-03-01")


HOURS = pd.date_range("2026-03-07", periods=72, freq="60min", tz="UTC")
NEW_YORK = list(range(29, 52))  # the clocks go forward that day


@pytest.mark.quick_cases("column1-*", "INT96-*", "column4-*")
@pytest.mark.parametrize(
    ("column", "zone", "hours"),
    [
        (pa.array(HOURS.tz_convert("Asia/Tokyo")).cast(pa.timestamp("us", "Asia/Tokyo")), "", range(24, 48)),
        (pa.array(HOURS).cast(pa.timestamp("us", "UTC")), "America/New_York", NEW_YORK),
        (pa.array(HOURS), "America/New_York", NEW_YORK),
        ("INT96", "America/New_York", NEW_YORK),
        ([hour.tz_convert("Asia/Kolkata").isoformat() for hour in HOURS], "America/New_York", NEW_YORK),
        (pa.array(HOURS.tz_localize(None)).cast(pa.timestamp("us")), "America/New_York", range(24, 48)),
        ([f"{hour:%Y-%m-%d %H:%M}" for hour in HOURS], "America/New_York", range(24, 48)),
        (list(HOURS.date), "", range(24, 48)),
        ([int(f"{hour:%Y%m%d}") for hour in HOURS], "", range(24, 48)),
    ],
)
def test_both_engines_cut_the_same_day(spark, far_zone, tmp_path, column, zone, hours):
    old_form = isinstance(column, str)
    table = pa.table({"hour": range(72), "at": pa.array(HOURS) if old_form else column})
    pq.write_table(table, tmp_path / "d.parquet", use_deprecated_int96_timestamps=old_form)
    settings, day = Settings(str(tmp_path / "d.parquet"), date_column="at", timezone=zone), datetime.date(2026, 3, 8)
    here, there = (Window(settings, day, ReadOptions(engine=engine)).table().data for engine in ("local", "spark"))
    assert here["hour"].to_pylist() == to_arrow(there)["hour"].to_pylist() == list(hours)
    for engine in ("local", "spark"):
        window = Window(replace(settings, window_days=2), day, ReadOptions(engine=engine))
        rows = window.rows_by_day(table := window.table(), table.count(), {})
        assert rows == {"2026-03-07": 24, "2026-03-08": len(hours)} and table.count() == sum(rows.values())


def test_spark_reads_only_the_day(spark, tmp_path, capsys):
    days = spark.range(3).selectExpr(
        "timestamp_seconds(id * 86400) AS at", "date_from_unix_date(CAST(id AS INT)) AS day"
    )
    days.write.partitionBy("day").parquet(str(tmp_path / "d"))
    for column, plan in (("at", "GreaterThanOrEqual(at,"), ("day", "< 1970-01-03)]")):
        settings = Settings(str(tmp_path / "d"), date_column=column)
        Window(settings, datetime.date(1970, 1, 2), ReadOptions(engine="spark")).table().data.explain("formatted")
        filters = [line for line in capsys.readouterr().out.splitlines() if line.startswith(("Pushed", "PartitionF"))]
        assert any(plan in line for line in filters), filters


@pytest.mark.long
def test_assignments_go_to_a_table_by_date(spark, tmp_path):
    job = Job(tmp_path, extra='assignments_table = "nights"')

    def rows():
        return {str(day): count for day, count in spark.table("nights").groupBy("coast_date").count().collect()}

    job.run(job.day(1, rows=300))
    Job(tmp_path, extra='assignments_table = "nights"\n[options]\ngroups = 2')
    job.run(job.day(2, rows=200))
    corrected = job.run(job.day(2, rows=250))
    assert job.run("2026-03-02") == corrected
    assert rows() == {"2026-03-01": 300, "2026-03-02": 250}
    assert spark.table("nights").where("`group` IS NOT NULL AND size(ranking) = 8").count() == 250
    spark.sql("ALTER TABLE nights DROP PARTITION (coast_date = '2026-03-02')")
    job.run("2026-03-02")
    assert rows() == {"2026-03-01": 300, "2026-03-02": 250}
    spark.range(3).write.mode("overwrite").saveAsTable("ledger")
    with pytest.raises(cs.CoastError, match="not made by the nightly job"):
        Job(tmp_path, extra='assignments_table = "ledger"').run("2026-03-02")


@pytest.mark.long
def test_a_type_that_changes_loses_no_value_in_the_table(spark, tmp_path):
    job = Job(tmp_path, extra='assignments_table = "typed"')

    def night(day, **columns):
        path = tmp_path / f"in-{job.day(day, rows=50)}.parquet"
        pd.read_parquet(path).assign(**columns).to_parquet(path)
        job.run(f"2026-03-0{day}")

    night(1, age=30, note=None)
    night(2, age=31.0, note="late")
    assert sorted(map(tuple, spark.table("typed").select("age", "note").distinct().collect())) == [
        (30, None),
        (31, "late"),
    ]
    with pytest.raises(cs.CoastError, match="2026-03-03 is published.*'age' is double today"):
        night(3, age=30.5)


def test_a_model_from_a_handful_is_replaced_once_there_are_enough(tmp_path):
    job = Job(tmp_path)
    assert reasons([job.run(job.day(day, rows=600 if day > 1 else 9)) for day in (1, 2, 3)])[1:] == [
        "reference too small",
        None,
    ]


def test_a_rerun_mends_damaged_files_and_a_slip_of_the_year_removes_nothing(tmp_path):
    job = Job(tmp_path, extra='keep_days = 3\nprefix = "z_"')
    path = tmp_path / f"in-{job.day(1)}.parquet"
    pd.read_parquet(path).assign(invalid_reason="the user's own").to_parquet(path)
    first = job.run("2026-03-01")
    for name in ("history.parquet", "current/model.json"):
        (job.output / name).write_text("{")
    assert ids(job.run("2026-03-01")) == dict(zip(ids(nightly.latest(job.output)), first["leaf_ids"]))
    assert len(history(job)) == 3
    shutil.copy(path, tmp_path / "in-2962-03-02.parquet")
    job.run("2962-03-02")
    assert len(list((job.output / "runs").iterdir())) == 3
