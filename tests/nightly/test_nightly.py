import datetime
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.cli import main
from tests.nightly.job import ITEMS, KEPT, NEW, OLD, Job, ids


@pytest.mark.parametrize("refit", ["on_drift", "always"])
@pytest.mark.long
def test_five_days_with_drift_on_the_fourth(tmp_path, refit):
    job = Job(tmp_path, extra=f'refit = "{refit}"')
    records = [job.run(job.day(day, [*KEPT, OLD] if day < 4 else [NEW, *KEPT], bad=3)) for day in range(1, 6)]
    assert [record["drift"] for record in records] == [False, False, False, True, False]
    assert [record["refitted"] for record in records] == (
        [True] * 5 if refit == "always" else [True, False, False, True, False]
    )
    first, last = ids(records[0]), ids(records[-1])
    assert all(ids(record) == first for record in records[:3])
    assert last == {"".join(centre): first["".join(centre)] for centre in KEPT} | {"".join(NEW): 3}
    current = tmp_path / "out" / "current"
    assignments, leaves = (pd.read_parquet(current / f"{name}.parquet") for name in ("assignments", "leaves"))
    assert (len(assignments), len(pd.read_parquet(current / "quarantine.parquet"))) == (597, 3)
    assert dict(zip(leaves["id"], leaves["weight_today"])) == pytest.approx(
        assignments["leaf"].value_counts(normalize=True).to_dict()
    )
    metrics = pd.read_parquet(current / "metrics.parquet").iloc[0]
    assert (metrics["date"], metrics["distortion"]) == ("2026-03-05", pytest.approx(assignments["distance"].mean()))
    assert "rank differently" in Path(records[3]["location"], "report.html").read_text()


def test_items_come_and_go(tmp_path):
    job = Job(tmp_path)
    first = job.run(job.day(1, KEPT))
    second = job.run(job.day(2, [list("abcdefgz"), list("zgfedcba")], list("abcdefgz")))
    assert [second[name] for name in ("items_added", "items_removed", "drift", "refitted")] == [
        ["z"],
        ["h"],
        True,
        True,
    ]
    assert ids(second)["abcdefgz"] == ids(first)["abcdefgh"]


def test_a_rerun_changes_nothing_and_a_backfill_displaces_nothing(tmp_path):
    job = Job(tmp_path)
    newest = job.run(job.day(3))
    before = job.files()
    assert job.run("2026-03-03") == newest
    assert job.files() == before
    backfill = job.run(job.day(2))
    assert (nightly.latest(job.output), nightly.latest(job.output, "2026-03-02")) == (newest, backfill)
    assert (job.output / "current").resolve() == Path(newest["location"])
    assert ids(backfill) == ids(newest)
    corrected = job.run(job.day(3, rows=700))
    assert (nightly.latest(job.output)["rows"], ids(corrected)) == (700, ids(newest))


@pytest.mark.parametrize(("fault", "code"), [("missing", 3), ("empty", 3), ("some bad", 4), ("all bad", 4)])
def test_a_bad_day_fails_with_its_own_code_and_leaves_the_last_run(tmp_path, fault, code):
    job = Job(tmp_path)
    good = job.run(job.day(1))
    if fault == "empty":
        cs.simulate(1)[:0].to_parquet(tmp_path / "in-2026-03-02.parquet")
    elif fault != "missing":
        job.day(2, bad=100 if fault == "some bad" else 600)
    assert main(job.command("2026-03-02")) == code
    assert nightly.latest(job.output) == good


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('refitt = "always"', "Did you mean 'refit'"),
        ("drift_alpha = 5", "from 0 to 1"),
        ("[options]\nmax_leafs = 3", "Did you mean 'max_leaves'"),
        ("refit = ", "line 3"),
        ('timezone = "Europe/Pari"', "Did you mean 'Europe/Paris'"),
        ("keep_days = 0", "keep_days must be a whole number of at least 1"),
        ('assignments = "days"', "Did you mean 'day'"),
        ('assignments = "none"\nassignments_table = "t"', "makes none"),
        ('assignments_table = "t; DROP TABLE u"', "must be a name"),
    ],
)
def test_settings_are_checked_first(tmp_path, extra, message):
    with pytest.raises(cs.CoastError, match=message):
        Job(tmp_path, extra=extra + "\n").run("2026-03-01")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_record_of_each_format_version_opens(version):
    record = nightly.latest(Path(__file__).parents[1] / "fixtures" / f"nightly-v{version}", "2026-03-01")
    assert (record["date"], record["leaf_ids"], record["rows"]) == ("2026-03-01", [0, 1, 2], 200)


@pytest.mark.long
def test_on_spark_with_a_table_and_storage_that_only_spark_reaches(spark, tmp_path, remote):
    from pyspark.sql import functions as f

    def day(number, centres):
        return cs.simulate(400, items=ITEMS, components=centres, phi=0.2, seed=number, spark=spark).withColumn(
            "day", f.to_date(f.lit(f"2026-03-0{number}"))
        )

    day(1, [*KEPT, OLD]).union(day(2, [NEW, *KEPT])).write.mode("overwrite").saveAsTable("daily")
    (tmp_path / "n.toml").write_text(f'input = "table:daily"\ndate_column = "day"\noutput = "{remote}/out"')
    first, second, again = (nightly.run(tmp_path / "n.toml", f"2026-03-0{number}") for number in (1, 2, 2))
    assert (first["drift"], second["drift"], again) == (False, True, second)
    assert spark.read.parquet(nightly.latest(f"{remote}/out")["location"] + "/assignments.parquet").count() == 400


KILLED_AT_STEP = """
import os, signal, sys
from coast_spark.cli import run
from coast_spark.report import page
page.find_spec = lambda name: None
steps, replace = [int(sys.argv[1])], os.replace
def step(*paths):
    steps[0] -= 1
    if steps[0] < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)
os.replace = step
run(sys.argv[2:])
"""


FILES = ["quarantine", "state", "reference", "model", "assignments", "leaves", "item changes", "report", "metrics"]
STEPS = [*FILES, "record", "link", "history"]


@pytest.mark.parametrize("step", range(len(STEPS)), ids=STEPS)
@pytest.mark.long
def test_a_driver_killed_while_publishing_leaves_a_whole_run(tmp_path, step):
    job = Job(tmp_path)
    first, date = job.run(job.day(1)), job.day(2, [NEW, *KEPT])
    before = job.files()
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_STEP, str(step), *job.command(date)], capture_output=True)
    assert killed.returncode == -9
    assert before.items() <= job.files().items()
    assert ((job.output / "current").resolve() == Path(first["location"])) == (step <= STEPS.index("link"))
    assert nightly.latest(job.output)["date"] == (date if step > STEPS.index("record") else first["date"])
    second = job.run(date)
    assert second["drift"] and (job.output / "current").resolve() == Path(second["location"])
    assert len(list(Path(second["location"]).iterdir())) == 7
    assert set(pd.read_parquet(job.output / "history.parquet")["date"]) == {first["date"], date}
    assert not list(job.output.rglob(".coast-draft*"))


@pytest.mark.long
def test_runs_at_once(tmp_path):
    job = Job(tmp_path)
    dates = [job.day(1), job.day(2), "2026-03-02"]

    def run(date):
        return json.loads(subprocess.check_output([sys.executable, "-m", "coast_spark", *job.command(date), "--json"]))

    with ThreadPoolExecutor(3) as pool:
        first, second, twin = pool.map(run, dates)
    assert second == twin == nightly.latest(job.output)
    assert ids(first) == ids(second)


def test_the_run_of_a_day_is_found_by_its_date_too(tmp_path):
    settings = tmp_path / "nightly.toml"
    settings.write_text(f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"')
    cs.simulate(50).to_parquet(tmp_path / "2026-04-02.parquet")
    assert nightly.run(settings, "2026-04-02") == nightly.latest(tmp_path / "out", datetime.date(2026, 4, 2))
    assert nightly.latest(tmp_path / "out", "2026-04-03") is None
    with pytest.raises(cs.CoastError, match="YYYY-MM-DD"):
        nightly.latest(tmp_path / "out", "2026-4-2")
