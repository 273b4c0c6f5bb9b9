"""Real clients, each in an environment of its own that `make test-clients` builds. Every server is on loopback."""

import json
import os
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.runtime import session
from tests import workers
from tests.jobs.processes import ROOT, SPARK_HOME, free_of_telemetry, free_port, run, serving
from tests.jobs.test_databricks import purchases
from tests.oracle import assert_close, essence

pytestmark = [pytest.mark.slow, pytest.mark.clients]


def python_of(environment):
    python = Path(os.environ.get("COAST_TEST_CLIENTS", ROOT / ".venv-clients"), environment, "bin", "python")
    assert python.exists(), f"{python} is missing. `make test-clients` builds it."
    return python


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    session.prepare_environment()
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    settings = session.embedded_settings() | workers.PRELOADED | {"spark.sql.ansi.enabled": "true"}
    settings |= {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    settings |= {"spark.sql.shuffle.partitions": 2}
    command = [SPARK_HOME / "bin" / "spark-submit", "--master", "local[2]"]
    command += [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    variables = {"SPARK_HOME": str(SPARK_HOME), "PYSPARK_PYTHON": sys.executable, "PYTHONPATH": str(workers.FOLDER)}
    with serving(command, port, folder, **variables):
        yield f"sc://127.0.0.1:{port}"


@pytest.fixture
def client(tmp_path):
    variables = free_of_telemetry(tmp_path) | {"PYTHONPATH": str(ROOT)}
    return lambda *words, **more: run(python_of("databricks"), *words, cwd=tmp_path, **variables, **more)


LIBRARY = """
import os, sys
from databricks.connect import DatabricksSession
from pyspark.ml import Pipeline
import coast_spark as cs
from coast_spark.ml import Coast, CoastModel

spark = DatabricksSession.builder.remote(sys.argv[1]).getOrCreate()
log = spark.read.parquet(os.path.abspath("log.parquet"))
model = cs.fit(log, groups=2, tree_items=20)
model.save("m.json")
model.transform(log, per="person").toPandas().to_json("people.json", orient="records")

orders = cs.simulate(200, items=5, components=3, phi=0.2, spark=spark)
pipeline = Pipeline(stages=[Coast(inputCol="ranking", maxLeaves=3)]).fit(orders)
pipeline.stages[0].write().overwrite().save(os.path.abspath("stage"))
assert CoastModel.load(os.path.abspath("stage")).transform(orders).select("prediction").distinct().count() == 3
try:
    pipeline.save(os.path.abspath("pipeline"))
except Exception as error:
    print(error)
"""


def test_databricks_connect_fits_and_scores_by_the_library(server, client, tmp_path):
    log = purchases(0)
    log.to_parquet(tmp_path / "log.parquet", index=False)
    printed = client("-c", LIBRARY, server)
    model, expected = cs.load(tmp_path / "m.json"), cs.fit(log, groups=2, tree_items=20)
    assert model.summary()["engine"] == "spark"
    assert_close(essence(model), essence(expected))
    people = pd.read_json(tmp_path / "people.json").sort_values("customer")
    assert people["group"].tolist() == expected.transform(log, per="person").sort_values("customer")["group"].tolist()
    assert "sparkContext" in printed  # the manual says that this client's own Pipeline cannot be saved


# The client's default configuration would lead to a workspace. Here it leads to the server.
BY_DEFAULT_CONFIGURATION = """
import sys
from databricks.connect import DatabricksSession, session
from coast_spark.cli import run

session.Config = lambda: None
builder = DatabricksSession.Builder
builder._from_sdkconfig = staticmethod(lambda *_: builder._from_connection_string(sys.argv[1]))
run(sys.argv[2:])
"""


def test_databricks_connect_fits_and_scores_by_the_command(server, client, tmp_path):
    rows = cs.simulate(300, items=6, components=3, phi=0.2).assign(**{"Age group": "young"})
    rows.to_parquet(tmp_path / "in.parquet")

    def coast(line):
        client("-m", "coast_spark", *line.split(), SPARK_REMOTE=server)

    def coast_with_no_address(line):
        client("-c", BY_DEFAULT_CONFIGURATION, server, *line.split())

    coast("fit in.parquet --model m.json --engine spark")
    model = cs.load(tmp_path / "m.json")
    assert (model.summary()["engine"], essence(model)) == ("spark", essence(cs.fit(rows)))
    coast_with_no_address("score in.parquet --model m.json --output table:scored")
    coast_with_no_address("score table:scored --model m.json --prefix re_ --output s")
    scored = pd.read_parquet(tmp_path / "s").sort_values("id")
    assert scored["leaf"].tolist() == scored["re_leaf"].tolist() == model.transform(rows)["leaf"].tolist()


JOB = """
import json, sys
from databricks.bundles.jobs import Job
print(json.dumps(Job.from_dict(json.loads(sys.argv[1])).as_dict()))
"""


def test_the_bundle_s_job_fits_databricks_own_schema(client):
    import yaml

    job = yaml.safe_load((ROOT / "databricks.yml").read_text())["resources"]["jobs"]["nightly"]
    assert json.loads(client("-c", JOB, json.dumps(job))) == job
    job["tasks"][0]["enviroment_key"] = "misspelt"
    with pytest.raises(AssertionError, match="enviroment_key"):
        client("-c", JOB, json.dumps(job))


LOGS = """
import mlflow, coast_spark as cs, coast_spark.mlflow
with mlflow.start_run():
    coast_spark.mlflow.log_model(cs.load("m.json"), name="segments", registered_model_name="segments")
"""
LOADS = """
import importlib.util, shutil
import mlflow, pandas as pd
assert not (importlib.util.find_spec("pyspark") or importlib.util.find_spec("coast_spark") or shutil.which("java"))
print(mlflow.pyfunc.load_model("models:/segments/1").predict(pd.read_parquet("log.parquet"))["group"].tolist())
"""


def test_a_logged_model_is_loaded_and_served_with_no_spark_java_or_package(tmp_path):
    python, port, log = python_of("serving"), free_port(), purchases(1)
    model = cs.fit(purchases(0), groups=2, tree_items=20)
    model.save(tmp_path / "m.json")
    log.to_parquet(tmp_path / "log.parquet", index=False)
    variables = free_of_telemetry(tmp_path)
    run(sys.executable, "-c", LOGS, cwd=tmp_path, PYTHONPATH=str(ROOT), **variables)

    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "bash").symlink_to("/bin/bash")  # MLflow starts its server through a shell
    variables |= {"PATH": f"{python.parent}{os.pathsep}{tmp_path / 'bin'}", "JAVA_HOME": ""}
    assert json.loads(run(python, "-c", LOADS, cwd=tmp_path, **variables)) == model.transform(log)["group"].tolist()

    def post(rows):
        return send(json.dumps({"dataframe_records": rows, "params": {"per": "person"}}), "application/json")

    def send(body, content_type):
        request = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", body.encode())
        request.add_header("Content-Type", content_type)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return pd.DataFrame(json.load(answer)["predictions"])

    command = [python, "-m", "mlflow", "models", "serve", "--model-uri", "models:/segments/1", "--env-manager", "local"]
    with serving([*command, "--host", "127.0.0.1", "--port", port], port, tmp_path, **variables):
        expected = model.transform(log, per="person")
        pd.testing.assert_frame_equal(post(log.to_dict("records")), expected, check_dtype=False)
        padded = log.assign(customer=["0" * person + "7" for person in log["customer"].factorize()[0]])  # 7, 07, 007
        answer = send(padded.to_csv(index=False), "text/csv")
        assert answer.to_dict("records") == model.transform(log)[answer.columns].to_dict("records")
        with pytest.raises(urllib.error.HTTPError, match="400") as refusal:
            post([{"customer": 1}])
        assert "product" in refusal.value.read().decode()
