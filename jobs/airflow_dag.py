"""The nightly job from Airflow 3, in cluster mode. The night's record, not the exit code, says how it went."""

import datetime

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, task

HOME = "/opt/coast_spark"  # a checkout in which `make dist` has run
SETTINGS = "/opt/settings/nightly.toml"  # your settings
OUTPUT = "s3a://bucket/segments"  # the `output` in those settings
DAY = "{{ macros.ds_add(ds, -1) }}"  # the day before the run's date

with DAG("coast_nightly", schedule="0 3 * * *", start_date=datetime.datetime(2026, 1, 1), max_active_runs=1):
    submit = SparkSubmitOperator(
        task_id="submit",
        application=f"{HOME}/jobs/nightly.py",
        application_args=["--config", "nightly.toml", "--date", DAY],
        py_files=f"{HOME}/dist/coast_spark.zip",
        files=SETTINGS,
        deploy_mode="cluster",
        conf={"spark.yarn.maxAppAttempts": "1"},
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
