"""One log, written in many ways, gives the same rankings, members and scores: in a fit, in scoring and in a night."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.formats import source
from tests.cases import on_the_other_sparks
from tests.oracle import as_pandas

DAYS = ["2026-03-03", "2026-03-04"]
COLUMNS = ["customer", "product", "quantity"]
ID_WRITINGS = {
    "integers": lambda ids, rng: pa.array(ids),
    "floats": lambda ids, rng: pa.array([None if each is None else float(each) for each in ids]),
    "decimals": lambda ids, rng: pa.array([each and Decimal(each) for each in ids], pa.decimal128(20, 2)),
    "text": lambda ids, rng: pa.array([spelled(each, rng) for each in ids]),
}
TIME_SPELLINGS = [
    lambda at, zone: f"{at:%Y-%m-%dT%H:%M}Z",
    lambda at, zone: f"{at:%Y-%m-%d %H:%M:%S} UTC",
    lambda at, zone: f"{at.tz_convert('Asia/Tokyo'):%Y-%m-%d %H:%M:%S %z}",
    lambda at, zone: at.tz_convert("America/Chicago").isoformat(),
    lambda at, zone: f"{at.tz_convert(zone):%Y/%m/%d %H:%M}",
    lambda at, zone: str(int(at.timestamp())),
]
TIME_WRITINGS = {
    "typed": lambda times, zone, rng: pa.array(times).cast(pa.timestamp("us", "UTC")),
    "milliseconds": lambda times, zone, rng: pa.array([int(at.timestamp()) * 1000 for at in times]),
    "text": lambda times, zone, rng: pa.array([rng.choice(TIME_SPELLINGS)(at, zone) for at in times]),
}


def spelled(number, rng):
    if number is None:
        return rng.choice(["", "NULL", "\tnan"])
    text = rng.choice([str(number), f"{number}.0", np.format_float_scientific(float(number))])
    return rng.choice(["", " ", "\t", "\u00a0"]) + text + rng.choice(["", " ", "\u2003"])


def shop_log(seed, rows=1500):
    """Two tastes, 12-digit customers, 13-digit products and some guests, over five days."""
    rng = np.random.default_rng(seed)
    person, rank = rng.integers(60, size=rows), np.minimum(rng.geometric(0.4, rows) - 1, 5)
    return pd.DataFrame(
        {
            "customer": pd.Series((400_000_000_001 + person).tolist(), dtype=object).mask(rng.random(rows) < 0.1, None),
            "product": 4_006_381_333_081 + np.where(person % 2, rank, 5 - rank),
            "quantity": rng.integers(1, 4, rows),
            "at": pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(rng.integers(5 * 1440, size=rows), unit="m"),
        }
    )


def written(log, ids, times, zone, rng):
    columns = {name: ID_WRITINGS[each](log[name].tolist(), rng) for name, each in zip(COLUMNS, ids)}
    at = TIME_WRITINGS[times](log["at"], zone, rng)
    return pa.table(columns | {"quantity": pa.array(log["quantity"]), "at": at})


def job(folder, source, options=None, **settings):
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    options = {"layout": "events", "column": COLUMNS, "max_leaves": 2} | (options or {})
    lines += ["[options]", *(f"{name} = {json.dumps(value)}" for name, value in options.items())]
    (config := folder / "job.toml").write_text(
        "\n".join([f'input = "{folder}/{source}"', f'output = "{folder}/out"', *lines])
    )
    return config


def by_customer(table, column):
    frame = table.to_pandas() if isinstance(table, pa.Table) else as_pandas(table)
    return {int(float(key)): value for key, value in zip(frame["customer"], frame[column])}


def kinds_of_alerts(run):
    return [alert["kind"] for alert in run["alerts"]]


@pytest.mark.parametrize(
    ("engine", "seed"),
    [
        *(("local", seed) for seed in range(6)),
        *(pytest.param("spark", seed, marks=pytest.mark.long) for seed in (1, 3, 4, 5)),
    ],
    indirect=["engine"],
)
@pytest.mark.not_on_connect
def test_a_night_is_the_same_however_its_log_is_written(engine, seed, tmp_path, no_pictures):
    rng, log = np.random.default_rng(seed), shop_log(seed)
    zone, times = ["Asia/Tokyo", "America/New_York"][seed // 3], list(TIME_WRITINGS)[seed % 3]
    is_one_table = seed % 2
    for day, rows in [("all", log)] if is_one_table else log.groupby(log["at"].dt.strftime("%Y-%m-%d")):
        ids = rng.choice(list(ID_WRITINGS), 2)
        pq.write_table(written(rows, ids, times, zone, rng), tmp_path / f"{day}.parquet")
    location = "all.parquet" if is_one_table else "{date}.parquet"
    config = job(tmp_path, location, date_column="at", timezone=zone, window_days=2, refit="never")

    local_days, before, model = log["at"].dt.tz_convert(zone).dt.strftime("%Y-%m-%d"), set(), None
    for day, previous in zip(DAYS, ["2026-03-02", DAYS[0]]):
        run, clean = nightly.run(config, day, engine=engine), log[local_days.isin([previous, day])][COLUMNS]
        model = model or cs.fit(clean, max_leaves=2)
        expected = by_customer(model.transform(clean, per="person"), "leaf")
        assert run["day_rows"] == {each: sum(local_days == each) for each in (previous, day)}
        assert cs.load(f"{run['location']}/model.json")._fitted.fingerprint == model._fitted.fingerprint
        assert by_customer(pd.read_parquet(f"{run['location']}/members.parquet"), "segment") == expected
        assert (run["people"]["new"], run["people"]["gone"]) == (
            len(expected.keys() - before),
            len(before - expected.keys()),
        )
        assert (run["items_added"], run["rows_set_aside"], run["alerts"]) == ([], 0, [])
        before = set(expected)


@pytest.mark.parametrize("ids", ID_WRITINGS)
@on_the_other_sparks
def test_every_way_of_scoring_reads_ids_alike(ids, engine, request):
    log = shop_log(7, rows=400)
    table = written(log, [ids, ids], "typed", "UTC", np.random.default_rng(0)).select(COLUMNS)
    model = cs.fit(log[COLUMNS], max_leaves=2)
    expected = by_customer(model.transform(log[COLUMNS], per="person"), "distance")
    assert cs.fit(table, max_leaves=2, engine=engine)._fitted.fingerprint == model._fitted.fingerprint
    assert by_customer(as_pandas(model.transform(table, per="person", engine=engine)), "distance") == expected

    people = {
        key: table.take(rows).select(COLUMNS[1:]).to_pylist() for key, rows in log.groupby("customer").indices.items()
    }
    if engine == "local":
        assert {key: model.predict(rows)["distance"] for key, rows in people.items()} == expected
    else:
        from pyspark.sql import functions as f

        from coast_spark.formats.arrow_spark import to_spark

        frame = to_spark(table.set_column(0, "customer", pa.array(log["customer"])), request.getfixturevalue("spark"))
        lists = (
            frame.dropna(subset="customer")
            .groupBy("customer")
            .agg(f.collect_list(f.struct(*COLUMNS[1:])).alias("rows"))
        )
        assert (
            by_customer(as_pandas(lists.select("customer", model.udf()("rows")["distance"].alias("d"))), "d")
            == expected
        )


def daily_files(folder, log, change=lambda day, rows: rows):
    for day, rows in log.groupby(log["at"].dt.strftime("%Y-%m-%d")):
        change(day, rows).to_csv(folder / f"{day}.csv", index=False)


def test_a_file_for_each_month_needs_a_date_column(tmp_path):
    with pytest.raises(cs.CoastError, match="one location for several days.* Set date_column"):
        nightly.run(job(tmp_path, "{date:%Y-%m}.csv"), DAYS[0])


def test_the_hours_in_tomorrows_file_are_missed_aloud(tmp_path, no_pictures):
    daily_files(tmp_path, shop_log(0))
    config = job(tmp_path, "{date}.csv", date_column="at", timezone="America/New_York")
    assert [(alert["kind"], alert["about"]) for alert in nightly.run(config, "2026-03-05")["alerts"]] == [
        ("missing day", "2026-03-06")
    ]


@on_the_other_sparks
def test_rows_of_no_day_are_counted_and_alerted_once(engine, tmp_path, no_pictures):
    log = shop_log(0)
    log.assign(at=log["at"].astype(str).mask(log.index < 40, "03/03/26")).to_parquet(tmp_path / "all.parquet")
    first, second = (nightly.run(job(tmp_path, "all.parquet", date_column="at"), day, engine=engine) for day in DAYS)
    assert (first["rows_undated"], second["rows_undated"]) == (40, 40)
    assert "'03/03/26' is not a time" in first["alerts"][0]["text"] and "undated rows" not in kinds_of_alerts(second)


@pytest.mark.parametrize("role", ["time", "date_column"])
def test_the_model_remembers_that_the_day_comes_first(role, tmp_path, no_pictures):
    log = shop_log(0)
    log["at"] -= pd.Timedelta(days=2)  # from 27 February
    daily_files(tmp_path, log, lambda day, rows: rows.assign(at=rows["at"].dt.strftime("%d/%m/%Y %H:%M")))
    options, settings = ({"time": "at", "half_life_days": 7}, {}) if role == "time" else ({}, {"date_column": "at"})
    config = job(tmp_path, "{date}.csv", options, **settings)
    with pytest.raises(cs.CoastError, match="do not settle whether the day or the month comes first. Give day_first"):
        nightly.run(config, "2026-03-01")
    nightly.run(config, "2026-02-28")
    assert nightly.run(config, "2026-03-01")["rows"] == sum(log["at"].dt.day == 1)


def test_day_first_says_what_the_dates_do_not():
    log = {"customer": [1, 1], "product": ["a", "b"], "at": ["3/4/2026", "4/3/2026"]}
    medians = [cs.fit(log, combine="latest", day_first=first).leaves["median"][0] for first in (True, False)]
    assert medians == [["a", "b"], ["b", "a"]]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@on_the_other_sparks
def test_a_new_column_is_harmless_and_a_renamed_one_is_refused(suffix, engine, tmp_path, monkeypatch, no_pictures):
    monkeypatch.setattr(source, "DRIVER_BYTES", 0)
    log = shop_log(0)
    for day, rows in log.groupby(log["at"].dt.day):
        rows = rows[COLUMNS].assign(**{"coupon": "x"} if day > 2 else {})
        rows = rows.rename(columns={"customer": "client"} if day > 3 else {})
        getattr(rows, f"to_{suffix}")(tmp_path / f"2026-03-0{day}.{suffix}", index=False)
    config = job(tmp_path, "{date}." + suffix, window_days=3)
    assert nightly.run(config, DAYS[0], engine=engine)["rows_used"] == sum(log["at"].dt.day <= 3)
    with pytest.raises(cs.CoastError, match=f"2026-03-04.{suffix} has no column 'customer'"):
        nightly.run(config, DAYS[1], engine=engine)


@pytest.mark.parametrize("settings", [{"window_days": 3}, {"window_days": 3, "date_column": "at"}])
def test_a_day_of_guests_is_an_alert(settings, tmp_path, no_pictures):
    daily_files(tmp_path, shop_log(0), lambda day, rows: rows.assign(customer=None) if day == DAYS[1] else rows)
    first, second = (nightly.run(job(tmp_path, "{date}.csv", **settings), day) for day in DAYS)
    assert not first["alerts"] and "ids changed" in kinds_of_alerts(second)


def test_ids_that_are_all_new_are_an_alert(tmp_path, no_pictures):
    def rewritten(day, rows):
        return rows.assign(customer="c" + rows["customer"].astype(str)) if day == DAYS[1] else rows

    daily_files(tmp_path, shop_log(0), rewritten)
    runs = [nightly.run(job(tmp_path, "{date}.csv"), day) for day in ("2026-03-02", *DAYS)]
    assert ["ids changed" in kinds_of_alerts(run) for run in runs] == [False, False, True]


def three_days(folder, last_day, window_days, suffix="csv"):
    """The third night of a job that names no columns, where the third day's file is changed."""
    lines = [f'input = "{folder}/{{date}}.{suffix}"', f'output = "{folder}/out"', f"window_days = {window_days}"]
    (config := folder / "job.toml").write_text("\n".join([*lines, "[options]", "max_leaves = 2"]))
    log = shop_log(0).dropna().drop(columns="at").astype("int64")
    log = log.assign(customer=log["customer"] - 399_980_000_000, order_id=np.arange(len(log)) // 3)
    for day in ("2026-03-01", "2026-03-02", "2026-03-03"):
        rows = last_day(log) if day.endswith("3") else log
        getattr(rows, f"to_{suffix}")(folder / f"{day}.{suffix}", index=False)
        run = nightly.run(config, day)
    return run


@pytest.mark.parametrize(("added", "window_days"), [("rating", 1), ("price", 3)])
def test_a_new_column_does_not_change_what_a_night_ranks(added, window_days, tmp_path, no_pictures):
    run = three_days(tmp_path, lambda log: log.assign(**{added: 5 - log["product"] % 5}), window_days)
    assert run["people"]["stayed"] == 60 and not run["alerts"]


def test_a_night_that_has_to_read_other_columns_says_so(tmp_path, no_pictures):
    run = three_days(tmp_path, lambda log: log.rename(columns={"customer": "user_id"}), 1)
    (alert,) = run["alerts"]
    assert alert["kind"] == "reading changed" and "each 'user_id'" in alert["text"]


def test_a_day_whose_people_are_all_new_raises_an_alert(tmp_path, no_pictures):
    run = three_days(tmp_path, lambda log: log.assign(customer=log["customer"].map("{:.2f}".format)), 3)
    assert run["people"]["new"] == 60 and kinds_of_alerts(run) == ["ids changed"]


def test_a_day_of_rounded_float32_ids_is_refused_beside_days_of_integers(tmp_path, no_pictures):
    with pytest.raises(cs.CoastError, match="rows are invalid"):
        three_days(tmp_path, lambda log: log.astype({"customer": "float32"}), 3, "parquet")


@pytest.mark.parametrize(
    ("times", "cause"),
    [([2026030309, 2026030310], "a date and an hour"), (["2026-03-03 09:00 CET", "2026-03-03 10:00 CET"], "CET")],
)
def test_a_night_without_rows_names_the_dates_that_it_could_not_read(times, cause, tmp_path):
    shop_log(0, 40).assign(at=times * 20).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(cs.CoastError, match=cause):
        nightly.run(job(tmp_path, "log.csv", date_column="at", timezone="Asia/Tokyo"), "2026-03-03")


@pytest.mark.parametrize(("fixture", "rows"), [("nightly-v3", 0), ("nightly-v3-undated", 10)])
def test_a_stored_record_has_its_undated_rows(fixture, rows):
    assert nightly.latest(Path(__file__).parents[1] / "fixtures" / fixture, "2026-03-01")["rows_undated"] == rows
