"""The example DAG, with stand-ins for Airflow, which run its two tasks in this process."""

import re
import runpy
import sys
import textwrap
from contextlib import nullcontext
from datetime import datetime
from types import SimpleNamespace

import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from tests.jobs.processes import ROOT, documented_submit


class Operator(SimpleNamespace):
    def __rshift__(self, downstream):
        pass


@pytest.fixture
def dag(monkeypatch):
    """The names in the DAG's file, and as `options` the arguments of its DAG."""
    options = {}

    def record_options(_, **given):
        options.update(given)
        return nullcontext()

    def task(**_):
        return lambda function: type("Task", (), {"__call__": lambda *_: None, "run": staticmethod(function)})()

    sdk = SimpleNamespace(DAG=record_options, Param=lambda default, **_: default, task=task)
    monkeypatch.setitem(sys.modules, "airflow.sdk", sdk)
    timetables = SimpleNamespace(CronTriggerTimetable=lambda cron, timezone: (cron, timezone))
    monkeypatch.setitem(sys.modules, "airflow.timetables.trigger", timetables)
    operators = SimpleNamespace(SparkSubmitOperator=Operator)
    monkeypatch.setitem(sys.modules, "airflow.providers.apache.spark.operators.spark_submit", operators)
    return runpy.run_path(str(ROOT / "jobs" / "airflow_dag.py")) | {"options": options}


RUNS = {  # the logical date, run_after, the run's params, the time zone, and the day
    "scheduled": ("2026-03-01T03:00", "2026-03-01T03:00", {}, "UTC", "2026-02-28"),
    "started later for a logical date": ("2026-03-01T03:00", "2026-04-10T15:00", {}, "UTC", "2026-02-28"),
    "no logical date": (None, "2026-04-10T15:00", {}, "UTC", "2026-04-09"),
    "a named day": (None, "2026-04-10T15:00", {"day": "2026-01-05"}, "UTC", "2026-01-05"),
    "a named day and a logical date": ("2026-04-10T15:00", None, {"day": "2026-01-05"}, "UTC", "2026-01-05"),
    "three at night in Tokyo": ("2026-03-01T18:00", "2026-03-01T18:00", {}, "Asia/Tokyo", "2026-03-01"),
}


@pytest.mark.parametrize(("logical_date", "run_after", "params", "timezone", "day"), RUNS.values(), ids=RUNS)
def test_the_day_of_a_run(logical_date, run_after, params, timezone, day, dag):
    jinja2 = pytest.importorskip("jinja2")

    def in_utc(time):
        return time and datetime.fromisoformat(time + "+00:00")

    dag["day_before"].__globals__["TIMEZONE"] = timezone
    template = jinja2.Template(" ".join(dag["submit"].application_args), undefined=jinja2.StrictUndefined)
    arguments = template.render(
        dag["options"]["user_defined_macros"],
        dag_run=SimpleNamespace(logical_date=in_utc(logical_date), run_after=in_utc(run_after)),
        params=dag["options"]["params"] | params,
    )
    assert arguments == f"--config nightly.toml --date {day}"


def test_the_dag_asks_for_the_manual_s_memory(dag):
    documented = dict(word.split("=") for word in documented_submit() if word.startswith("spark."))
    assert dag["submit"].conf == documented | {"spark.yarn.maxAppAttempts": "1"}


@pytest.mark.usefixtures("no_pictures")
def test_the_record_decides_the_outcome(dag, tmp_path, monkeypatch):
    check, day = dag["check"].run, "2026-03-01"
    check.__globals__["OUTPUT"] = "out"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nightly.toml").write_text('input = "{date}.parquet"\noutput = "out"')
    cs.simulate(200, items=5).to_parquet(f"{day}.parquet")

    with pytest.raises(RuntimeError, match="was not published"):
        check(day)
    assert main(["nightly", *(word.replace(dag["DAY"], day) for word in dag["submit"].application_args)]) == 0
    assert check(day).startswith(f"out/runs/{day}_")
    record = {**nightly.latest("out", day), "alerts": [{"kind": "small day", "text": "Few rows came."}]}
    monkeypatch.setattr(nightly, "latest", lambda *_: record)
    with pytest.raises(RuntimeError, match="with alerts: Few rows came"):
        check(day)


def test_the_manual_quotes_the_dag():
    (quoted,) = re.findall(r"(?ms)^```py\n(@task.*?)^```", (ROOT / "docs" / "clusters.md").read_text())
    assert textwrap.indent(quoted, "    ") in (ROOT / "jobs" / "airflow_dag.py").read_text()
