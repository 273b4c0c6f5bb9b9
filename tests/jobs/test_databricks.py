import json
import runpy
import sys
from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace

import pytest

import coast_spark as cs
from coast_spark.cli.parser import parse

ROOT = Path(__file__).parents[2]


@pytest.mark.long
def test_the_notebook_runs(spark, tmp_path, monkeypatch):
    """Databricks' own objects are stand-ins; Spark is real, and under `make test-connect` it is Connect."""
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
    assert len(cs.load(tmp_path / "model.json").leaves) == len(shown[0]) == 4
    assert spark.read.table("coast_scored").count() == 20_000
    assert "4 kinds of rankers" in shown[-1]


def test_the_job_names_this_wheel_and_a_valid_command():
    (task,) = json.loads((ROOT / "conf" / "databricks-job.json").read_text())["tasks"]
    wheel = task["python_wheel_task"]
    assert wheel["entry_point"] in distribution(wheel["package_name"]).entry_points.names
    assert distribution(wheel["package_name"]).version == cs.__version__
    assert f"-{cs.__version__}-" in task["libraries"][0]["whl"]
    assert parse(wheel["parameters"])[0].__name__ == "nightly"
