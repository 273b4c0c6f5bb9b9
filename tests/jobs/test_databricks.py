"""The notebook, the bundle and the client's session. Databricks' own objects are stand-ins; Spark is real."""

import datetime
import runpy
import sys
from collections import Counter
from importlib.metadata import distribution
from types import SimpleNamespace

import pandas as pd
import pytest
from pyspark.sql.functions import udf

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from coast_spark.nightly import decide, publish
from coast_spark.runtime import session
from coast_spark.storage import catalog
from tests.cases import refuse_to_cache
from tests.jobs.processes import ROOT


def purchases(seed):
    lists = cs.simulate(300, items=200, top=8, components=2, shares=[3, 1], phi=0.2, seed=seed, centre_seed=0)
    return lists.explode("ranking").rename(columns={"id": "customer", "ranking": "product"})[["customer", "product"]]


@pytest.mark.long
def test_the_notebook_runs_again_on_a_real_table_and_spares_other_tables(spark, tmp_path, monkeypatch):
    widgets, shown = {"folder": str(tmp_path)}, []
    runtime = SimpleNamespace(
        spark=spark,
        display=shown.append,
        displayHTML=shown.append,
        dbutils=SimpleNamespace(
            widgets=SimpleNamespace(text=lambda name, value, _: widgets.setdefault(name, value), get=widgets.get)
        ),
    )
    monkeypatch.setitem(sys.modules, "databricks.sdk.runtime", runtime)
    notebook = ROOT / "jobs" / "databricks_notebook.py"
    assert notebook.read_text().startswith("# Databricks notebook source\n")
    runpy.run_path(str(notebook))
    sizes = spark.table("coast_members").groupBy("group_name").count().orderBy("count").collect()
    assert [round(row["count"] / 500) for row in sizes] == [2, 3, 5] and "<html" in shown[0]

    log = purchases(0).astype(str).set_axis(["Shopper name", "sku"], axis=1)
    log.to_parquet(tmp_path / "log.parquet", index=False)
    spark.read.parquet(str(tmp_path / "log.parquet")).write.saveAsTable("shop_log")
    widgets |= {"log": "shop_log", "columns": "Shopper name, sku"}
    runpy.run_path(str(notebook))
    expected = cs.load(tmp_path / "model.json").transform(log, per="person")
    members = spark.table("coast_members").select("Shopper name", "leaf").collect()
    assert dict(map(tuple, members)) == dict(zip(expected["Shopper name"], expected["leaf"]))

    widgets["members"] = "shop_log"
    monkeypatch.setattr(cs, "fit", lambda *_, **__: cs.load(tmp_path / "model.json"))
    monkeypatch.setattr(cs.Model, "report", lambda *_: "")
    with pytest.raises(RuntimeError, match="was not written"):
        runpy.run_path(str(notebook))
    assert spark.table("shop_log").count() == len(log)


def counting_scans(spark, table, view, marks):
    """Make a view of a table, and return a function that gives the most times that any row was read."""

    def mark(row):
        with open(marks, "a") as file:
            file.write(f"{row}\n")
        return True

    spark.udf.register("mark", udf(mark, "boolean", useArrow=False))
    spark.sql(
        f"CREATE TEMPORARY VIEW {view} AS SELECT * FROM {table} WHERE mark(concat_ws('/', customer, product, day))"
    )
    return lambda: max(Counter(marks.read_text().split()).values())


@pytest.mark.long
@pytest.mark.usefixtures("no_pictures")
def test_the_bundle_runs_a_late_night_and_a_backfill_on_a_table_that_is_being_written(spark, tmp_path, monkeypatch):
    bundle = pytest.importorskip("yaml").safe_load((ROOT / "databricks.yml").read_text())
    job = bundle["resources"]["jobs"]["nightly"]
    wheel, (date,) = job["tasks"][0]["python_wheel_task"], job["parameters"]
    assert wheel["entry_point"] in distribution(wheel["package_name"]).entry_points.names
    settings = ROOT / bundle["variables"]["config"]["default"].removeprefix("${workspace.file_path}/")
    config = tmp_path / "n.toml"
    text = settings.read_text().replace("/Volumes/main/default/coast", str(tmp_path))
    config.write_text(text.replace("main.default.", "bundle_").replace("window_days = 28", "window_days = 2"))

    days = [datetime.date(2026, 3, day) for day in (3, 2, 1)]
    log = pd.concat(purchases(seed).assign(day=day) for seed, day in enumerate(days))
    log.to_parquet(tmp_path / "p", index=False)
    spark.read.parquet(str(tmp_path / "p")).write.saveAsTable("bundle_rows")
    scans = counting_scans(spark, "bundle_rows", "bundle_purchases", tmp_path / "scans")
    for name in ("persist", "cache"):
        monkeypatch.setattr(type(spark.range(1)), name, refuse_to_cache)

    def night(given):
        values = {"${var.config}": config, "{{job.parameters.date}}": given}
        values["{{job.trigger.time.timestamp_ms}}"] = int(pd.Timestamp("2026-03-04 03:00Z").timestamp() * 1000)
        flags = (word.partition("=") for word in wheel["parameters"])
        return main([f"{flag}{sign}{values.get(value, value)}" for flag, sign, value in flags])

    def after_an_insert(step):
        def run(*arguments):
            spark.sql("INSERT INTO bundle_rows SELECT -1, 'item_0', DATE '2026-03-03'")
            return step(*arguments)

        return run

    with monkeypatch.context() as patch:
        for module, step in ((decide, "digest_of"), (decide, "choose_refit"), (publish, "_write_tables")):
            patch.setattr(module, step, after_an_insert(getattr(module, step)))
        assert night(date["default"]) == 0
    record, window = nightly.latest(tmp_path / "nightly"), log[log["day"] >= days[1]]
    assert (record["date"], record["rows"], scans()) == ("2026-03-03", len(window), 1)
    assert len(pd.read_parquet(record["location"] + "/assignments.parquet")) == sum(log["day"] == days[0])
    members = spark.table("bundle_coast_nightly_members").select("customer").collect()
    assert sorted(row[0] for row in members) == sorted(window["customer"].unique())
    assert not list((tmp_path / "nightly" / "scratch").iterdir())

    assert night("2026-03-02") == 0
    assert nightly.latest(tmp_path / "nightly", days[1])["rows"] == sum(log["day"] <= days[1])


def test_settings_that_serverless_compute_hides_count_as_unset(spark, monkeypatch):
    def hidden(self, key, *default):
        raise RuntimeError(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")

    monkeypatch.setattr(type(spark.conf), "get", hidden)
    with pytest.raises(cs.CoastError, match="there is no schema `nowhere`"):
        catalog.check_daily("nowhere.members")
    assert not session.is_cluster_mode()


@pytest.mark.parametrize(
    ("installed", "message"),
    [("databricks-connect", "no cluster was named. Set DATABRICKS_CONFIG_PROFILE"), ("pyspark-client", "SPARK_REMOTE")],
)
def test_a_client_with_nowhere_to_connect_says_what_to_set(installed, message, tmp_path, monkeypatch, capsys):
    def refuse():
        raise Exception("no cluster was named.")

    client = SimpleNamespace(DatabricksSession=SimpleNamespace(builder=SimpleNamespace(getOrCreate=refuse)))
    monkeypatch.setitem(sys.modules, "databricks.connect", client)
    monkeypatch.setattr(session, "_is_installed", lambda package: package == installed)
    monkeypatch.setattr(session, "active_session", lambda: None)
    monkeypatch.setattr(session, "is_managed", lambda: False)
    assert main(["simulate", "--engine", "spark", "--output", str(tmp_path / "s.parquet")]) == 1
    assert message in capsys.readouterr().err
