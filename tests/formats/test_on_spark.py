"""What works in process works on Spark, with the same values."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.detect.load import load
from coast_spark.detect.opening import open_table
from coast_spark.engine import spark as spark_engine
from coast_spark.formats import parquet, parquet_scan, source
from coast_spark.formats.arrow_spark import to_arrow
from coast_spark.runtime import session
from coast_spark.runtime.options import ReadOptions
from coast_spark.storage.locations import local_path
from tests.oracle import essence

DATA = cs.simulate(40, items=4, components=2, phi=0.2)
MODEL = cs.fit(DATA, max_leaves=2)


@pytest.mark.long
@pytest.mark.oldest
def test_names_with_dots_and_backticks(spark, tmp_path):
    names = ["user.id", "Dr. Pepper", "it`s", "*", "w.t"]
    wide = pd.DataFrame([["u1", 1, 2, 3, 2], ["u2", 3, 1, 2, 1], ["u3", 1, 3, 2, 1]], columns=names)
    long = wide.melt(["user.id", "w.t"], var_name="the.item", value_name="the.rank")
    wide.to_parquet(tmp_path / "wide.parquet")
    for table, column in ((wide, names[1:4]), (long, ["user.id", "the.item", "the.rank"])):
        options = {"column": column, "weight": "w.t", "max_leaves": 2, "layout": "ranks" if table is wide else "long"}
        frame, model = spark.createDataFrame(table.values.tolist(), list(table)), cs.fit(table, **options)
        assert essence(cs.fit(frame, **options)) == essence(model)
        scored = to_arrow(model.transform(frame, prefix="a.")).to_pandas()
        assert sorted(scored["a.distance"]) == sorted(model.transform(table)["distance"])
        assert list(scored)[: table.shape[1]] == list(table)
        if table is wide:
            assert essence(cs.fit(tmp_path / "wide.parquet", engine="spark", **options)) == essence(model)
            assert cs.transform_by(frame, cs.fit_by(frame, "user.id", **options), "user.id").count() == 3


def test_large_ids_and_clock_times_reach_spark_unchanged(spark, far_zone):
    ids, noon = np.array([2**64 - 1, 2**63, 7], np.uint64), datetime.datetime(2026, 3, 1, 12)
    table = pa.table({"id": ids, "at": [noon] * 3, "ranking": pa.array([ids, ids, ids[::-1]], pa.list_(pa.uint64()))})
    model = cs.fit(table, layout="orders", max_leaves=2)
    assert essence(cs.fit(table, layout="orders", max_leaves=2, engine="spark")) == essence(model)
    scored = model.transform(table, engine="spark").selectExpr("id", "CAST(at AS STRING)", "unknown_items").collect()
    assert list(map(tuple, scored)) == [(Decimal(int(its)), str(noon), 0) for its in ids]


@pytest.mark.parametrize("place", ["disk", "remote"])
@pytest.mark.quick_cases("disk")
def test_nanoseconds_and_a_column_added_later(spark, far_zone, tmp_path, remote, place):
    moment = pd.Timestamp("1969-07-20 20:17:40.123456789")
    times = {"naive": moment, "aware": moment.tz_localize("UTC"), "clock": datetime.time(20, 17, 40)}
    (tmp_path / "d").mkdir()
    DATA[:25].assign(**times).to_parquet(tmp_path / "d" / "a.parquet")
    DATA[25:].assign(**times, weight=2).to_parquet(tmp_path / "d" / "b.parquet")
    location = tmp_path / "d" if place == "disk" else f"{remote}/d"
    options = {"max_leaves": 2, "on_invalid": "skip", "weight": "weight"}
    on_spark, in_process = cs.fit(location, engine="spark", **options), cs.fit(tmp_path / "d", **options)
    assert essence(on_spark) == essence(in_process) and on_spark.summary()["rows_set_aside"] == 25
    scored = MODEL.transform(location, engine="spark", weight="")
    (row,) = (
        scored.selectExpr("CAST(naive AS STRING)", "unix_micros(aware)", "CAST(clock AS STRING)").distinct().collect()
    )
    assert (*row[:2], row[2][:8]) == ("1969-07-20 20:17:40.123456", moment.value // 1000, "20:17:40")


def test_a_footer_is_found_in_the_end_of_a_remote_file_or_the_file_is_refused(tmp_path, remote, monkeypatch):
    table = pa.table({"ranking": ["a > b"] * 5000, "at": pa.array(range(5000), pa.timestamp("ns"))})
    pq.write_table(table, tmp_path / "d.parquet", version="2.6")
    footer_bytes = pq.read_metadata(tmp_path / "d.parquet").serialized_size
    monkeypatch.setattr(parquet, "_FOOTER_BYTES", 2 * footer_bytes)
    assert open_table(f"{remote}/d.parquet", ReadOptions()).columns == ["ranking", "at"]
    monkeypatch.setattr(parquet, "_FOOTER_BYTES", footer_bytes // 2)
    with pytest.raises(cs.CoastError, match="footer of .*d.parquet.*pass the DataFrame"):
        cs.fit(f"{remote}/d.parquet")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.long
def test_partition_values_are_the_same_on_both_engines(spark, tmp_path, remote, suffix, monkeypatch):
    monkeypatch.setattr(source, "DRIVER_BYTES", 0)
    values = {"007": "007", "7": "7", "10%3A00 a+b": "10:00 a+b", "__HIVE_DEFAULT_PARTITION__": None}
    for name in values:
        (folder := tmp_path / "d" / f"shop={name}" / "day=2026-03-01").mkdir(parents=True)
        getattr(pd.DataFrame({"ranking": ["a > b"] * 2}), f"to_{suffix}")(folder / f"x.{suffix}", index=False)
    for location, engine in ((tmp_path / "d", "local"), (tmp_path / "d", "spark"), (f"{remote}/d", "spark")):
        table = open_table(location, ReadOptions(engine=engine))
        rows = table.collect().to_pylist()
        assert sorted((str(row["shop"]), str(row["day"])) for row in rows) == sorted(
            (str(value), "2026-03-01") for value in [*values.values()] * 2
        )
    assert cs.fit(f"{remote}/d/shop=10%3A00 a+b").summary()["rows"] == 2


def test_a_bare_path_on_the_default_file_system(spark, tmp_path):
    DATA.to_parquet(tmp_path / "d.parquet")
    MODEL.save(tmp_path / "m.json")
    bare = f"/tests/{tmp_path.name}"
    with pytest.raises(cs.CoastError, match="give its URI"):
        cs.fit(f"{bare}/d.parquet")
    spark.conf.set("fs.defaultFS", "viewfs://store/")
    try:
        assert (
            essence(cs.fit(f"{bare}/d.parquet", max_leaves=2)) == essence(cs.load(f"{bare}/m.json")) == essence(MODEL)
        )
    finally:
        spark.conf.unset("fs.defaultFS")


def test_a_volume_of_a_remote_workspace_is_left_to_spark(monkeypatch):
    monkeypatch.setattr(session, "active_session", lambda: None)
    assert local_path("/Volumes/main/default/coast/m.json")
    monkeypatch.setenv("SPARK_REMOTE", "sc://localhost")
    assert local_path("/Volumes/main/default/coast/m.json") is None


@pytest.mark.parametrize(
    ("master", "managed"),
    [("spark.master  yarn", True), ("spark.master=local[1]", False), ("#spark.master yarn", False)],
)
def test_spark_defaults_choose_the_master(tmp_path, monkeypatch, master, managed):
    for name in (*session._MANAGED, "PYSPARK_SUBMIT_ARGS"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "spark-defaults.conf").write_text(f"spark.ui.enabled false\n{master}\n")
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))
    assert session.is_managed() == managed


@pytest.mark.long
def test_one_row_group_keeps_the_cluster_busy(spark, tmp_path, remote, monkeypatch):
    for module, name, value in (
        (parquet, "_TASK_ROWS", 50),
        (parquet_scan, "_LEAST_ROWS", 50),
        (spark_engine, "_SPREAD_WORK", 200),
    ):
        monkeypatch.setattr(module, name, value)
    data = cs.simulate(301, items=4, components=2, phi=0.2)
    data.to_parquet(tmp_path / "d.parquet")
    for given in (f"{remote}/d.parquet", spark.read.parquet(str(tmp_path / "d.parquet"))):
        with load(given, ReadOptions()) as population:
            assert population.total(len) == 301
            refused_to_cache = "connect" in type(spark).__module__ and not isinstance(given, str)
            assert population.engine._partitions == 2 or refused_to_cache
    scan = open_table(tmp_path / "d.parquet", ReadOptions(engine="spark")).scan
    ids = [[its for batch in scan.read(task, ["id"], 64) for its in batch["id"].to_pylist()] for task in (0, 1)]
    assert ids == [list(range(150)), list(range(150, 301))]
    MODEL.save(tmp_path / "m.json")
    flags = ["--model", str(tmp_path / "m.json"), "--output", str(tmp_path / "s"), "--engine", "spark"]
    assert main(["score", str(tmp_path / "d.parquet"), *flags]) == 0
    assert len(list((tmp_path / "s").glob("part-*"))) == 2
    assert pd.read_parquet(tmp_path / "s")["id"].tolist() == list(range(301))


@pytest.mark.parametrize("place", ["disk", "remote"])
@pytest.mark.long
def test_files_at_several_depths_and_of_widening_types(spark, tmp_path, remote, place):
    ages = {"a": pa.nulls(2), "k=1/b": pa.array([1, 2], pa.int32()), "k=2/h=x/c": pa.array([2**62 + 1, None])}
    for name, age in ages.items():
        (tmp_path / "d" / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"ranking": DATA["ranking"][:2], "age": age}), tmp_path / "d" / f"{name}.parquet")
    here = MODEL.transform(tmp_path / "d")
    there = MODEL.transform(tmp_path / "d" if place == "disk" else f"{remote}/d", engine="spark")
    assert (
        sorted(here["age"].dropna())
        == sorted(row.age for row in there.dropna(subset="age").collect())
        == [1, 2, 2**62 + 1]
    )
    assert (len(here), there.count(), there.where("h = 'x'").count()) == (6, 6, 2)
