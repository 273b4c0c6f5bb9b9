"""A real run of a Spark Declarative Pipeline, whose query functions may neither analyse nor run a plan."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.runtime import session
from tests.model.test_contract import plain
from tests.scoring.test_predict import LOG, MIXTURE, ORDERS

pytestmark = pytest.mark.slow

DEFINITIONS = """
from pyspark import pipelines
from pyspark.sql import SparkSession, functions as f
from pyspark.sql.types import ArrayType, LongType, StringType, StructField, StructType

import coast_spark as cs

spark, lists, log = SparkSession.active(), cs.load("{folder}/lists.json"), cs.load("{folder}/log.json")


@pipelines.table
def rankings():
    schema = StructType([StructField("id", LongType()), StructField("ranking", ArrayType(StringType()))])
    return spark.readStream.schema(schema).parquet("{folder}/rankings")


@pipelines.materialized_view
def events():
    return spark.read.parquet("{folder}/events")


@pipelines.table
def by_udf():
    return spark.readStream.table("rankings").select("id", lists.udf()("ranking").alias("s")).select("id", "s.*")


@pipelines.materialized_view
def by_transform():
    return lists.transform(spark.read.table("rankings"), probabilities=True)


@pipelines.materialized_view
def members():
    try:
        log.transform(spark.read.table("events"), per="person")
    except cs.CoastError as error:
        print("Refused:", error)
    people = spark.read.table("events").groupBy("customer").agg(f.collect_list(f.struct("item", "plays")).alias("rows"))
    return people.select("customer", log.udf()("rows").alias("s")).select("customer", "s.*")
"""


def test_a_pipeline_scores_by_udf_and_by_transform(tmp_path):
    pytest.importorskip("pyspark.pipelines")
    rankings = pd.DataFrame({"id": range(len(ORDERS)), "ranking": ORDERS})
    lists, log = cs.fit(rankings, **MIXTURE), cs.fit(LOG, layout="events", column=list(LOG), max_leaves=3)
    for name, model, data, rows in (("lists", lists, "rankings", rankings), ("log", log, "events", LOG)):
        model.save(tmp_path / f"{name}.json")
        (tmp_path / data).mkdir()
        rows.to_parquet(tmp_path / data / "rows.parquet")
    (tmp_path / "definitions").mkdir()
    (tmp_path / "definitions" / "tables.py").write_text(DEFINITIONS.format(folder=tmp_path))
    spec = {"name": "segments", "storage": (tmp_path / "storage").as_uri()}
    spec["libraries"] = [{"glob": {"include": "definitions/**"}}]
    (tmp_path / "spark-pipeline.yml").write_text(json.dumps(spec))

    settings = session.embedded_settings() | {"spark.connect.grpc.binding.address": "127.0.0.1"}
    settings |= {"spark.sql.shuffle.partitions": "2"}
    (tmp_path / "spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    session.prepare_environment()
    environment = os.environ | {
        "SPARK_REMOTE": "local[2]",
        "SPARK_CONF_DIR": str(tmp_path),
        "SPARK_TESTING": "1",  # for a free port
        "PYTHONPATH": os.path.dirname(os.path.dirname(cs.__file__)),
    }
    command = [sys.executable, "-m", "pyspark.pipelines.cli", "run"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=400)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Refused: In a pipeline, a person's rows cannot be brought together" in run.stdout

    for name, key, expected in (
        ("by_udf", "id", lists.transform(rankings).drop(columns="ranking")),
        ("by_transform", "id", lists.transform(rankings, probabilities=True)),
        ("members", "customer", log.transform(LOG, per="person").drop(columns="leaf_name")),
    ):
        written = pd.read_parquet(tmp_path / "spark-warehouse" / name).sort_values(key, ignore_index=True)
        assert list(written) == list(expected) and plain(written) == plain(expected)
