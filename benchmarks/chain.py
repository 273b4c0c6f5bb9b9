"""How long a fit would take on many cores, worked out from Spark's event log of one with as many partitions.

Each stage is given the longer of its longest task and its work shared out evenly. Stages follow one another, and the
driver's time between jobs is added as it was. That leaves out the network, and the start of executors.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import coast_spark as cs
from coast_spark.runtime.session import get_session

from .harness import hush, report
from .headline import FIT, mixed_path

_CORES = 400


def _logged_fit(folder: str) -> tuple[float, float]:
    """Fit as if on many cores, and return when the fit began and ended, in the milliseconds of the event log."""
    settings = {
        "spark.default.parallelism": str(_CORES),
        "spark.sql.shuffle.partitions": str(_CORES),
        "spark.driver.memory": "4g",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": folder,
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    session = get_session("local[2]", **settings)
    log = session.read.parquet(mixed_path()).select("user", "item")
    cs.fit(log.where("user < 30000"), groups=3, partitions=2, **FIT)
    began = time.time()
    cs.fit(log, **FIT)
    ended = time.time()
    session.stop()
    return 1000 * began, 1000 * ended


def _seconds_with_no_job(jobs: list[list[float]], began: float, ended: float) -> float:
    idle, busy_until = 0.0, began
    for start, end in [*sorted(jobs), [ended, ended]]:
        idle += max(start - busy_until, 0)
        if start - busy_until > 200:
            print(f"  no job for {(start - busy_until) / 1000:.1f} s, from {(busy_until - began) / 1000:.1f} s")
        busy_until = max(busy_until, end)
    return idle / 1000


def _report_chain(events: list[dict[str, Any]], began: float, ended: float) -> None:
    jobs: dict[int, list[float]] = {}
    steps: dict[int, str] = {}
    tasks = defaultdict(list)
    for event in events:
        if event["Event"] == "SparkListenerJobStart" and event["Submission Time"] >= began:
            jobs[event["Job ID"]] = [event["Submission Time"], ended]
            steps = dict.fromkeys(event["Stage IDs"], event["Properties"].get("spark.job.description", "")) | steps
        elif event["Event"] == "SparkListenerJobEnd" and event["Job ID"] in jobs:
            jobs[event["Job ID"]][1] = event["Completion Time"]
        elif event["Event"] == "SparkListenerTaskEnd" and event["Stage ID"] in steps:
            tasks[event["Stage ID"]].append(
                (event["Task Info"]["Finish Time"] - event["Task Info"]["Launch Time"]) / 1000
            )
    chain = {stage: max(*seconds, sum(seconds) / _CORES) for stage, seconds in tasks.items()}
    for stage, seconds in tasks.items():
        print(f"  {len(seconds):4} tasks, {sum(seconds):6.1f} s in all, {chain[stage]:5.2f} s of chain: {steps[stage]}")
    driver = _seconds_with_no_job(list(jobs.values()), began, ended)
    work = sum(map(sum, tasks.values()))
    detail = f"{driver:.1f} s with no job; {len(jobs)} jobs, {len(tasks)} stages, {work:.0f} s of tasks"
    report(f"seconds at {_CORES} cores", sum(chain.values()) + driver, detail)


def longest_chain() -> None:
    """A default fit of the mixed log, in a process of its own whose Spark believes that it has 400 slots."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


if __name__ == "__main__":
    hush()
    with tempfile.TemporaryDirectory() as logs:
        span = _logged_fit(logs)
        (file,) = Path(logs).glob("local-*")
        _report_chain(list(map(json.loads, file.read_text().splitlines())), *span)
