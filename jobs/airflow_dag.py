"""The nightly job from Airflow 3, in cluster mode. The night's record, not the exit code, says how it went."""

import datetime
from typing import Any
from zoneinfo import ZoneInfo

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Param, task
from airflow.timetables.trigger import CronTriggerTimetable

HOME = "/opt/coast_spark"  # a checkout in which `make dist` has run
SETTINGS = "/opt/settings/nightly.toml"  # your settings
OUTPUT = "s3a://bucket/segments"  # the `output` in those settings
TIMEZONE = "UTC"  # the `timezone` in those settings
DAY = "{{ params.day or day_before(dag_run) }}"
SPARK_CONF = {
    "spark.driver.memory": "1g",
    "spark.driver.memoryOverhead": "2g",  # holds the driver's Python process
    "spark.executor.cores": "2",
    "spark.executor.memory": "2g",
    "spark.executor.memoryOverhead": "3g",  # 1g for each core's Python worker, and 1g for the JVM
    "spark.yarn.maxAppAttempts": "1",
}


def day_before(dag_run: Any) -> str:
    """The day before the run was due. It does not read the clock, so a late or cleared run keeps its day."""
    due = dag_run.logical_date or dag_run.run_after  # a manual or asset-triggered run may have no logical date
    day = due.astimezone(ZoneInfo(TIMEZONE)).date()
    return str(day - datetime.timedelta(days=1))


with DAG(
    "coast_nightly",
    # With a bare cron string, Airflow's create_cron_data_intervals would put the logical date a day earlier.
    schedule=CronTriggerTimetable("0 3 * * *", timezone=TIMEZONE),
    start_date=datetime.datetime(2026, 1, 1),
    max_active_runs=1,
    params={"day": Param(None, type=["null", "string"], format="date", description="By default, the day before.")},
    user_defined_macros={"day_before": day_before},
):
    submit = SparkSubmitOperator(
        task_id="submit",
        application=f"{HOME}/jobs/nightly.py",
        application_args=["--config", "nightly.toml", "--date", DAY],
        py_files=f"{HOME}/dist/coast_spark.zip",
        files=SETTINGS,
        deploy_mode="cluster",
        conf=SPARK_CONF,
    )

    @task(trigger_rule="all_done")
    def check(day: str) -> str:
        from coast_spark import nightly

        record = nightly.latest(OUTPUT, day)
        if record is None:
            raise RuntimeError(f"{day} was not published. The driver's log says why.")
        if alerts := record.get("alerts"):
            raise RuntimeError(f"{day} was published, with alerts: " + " ".join(alert["text"] for alert in alerts))
        return record["location"]

    submit >> check(DAY)
