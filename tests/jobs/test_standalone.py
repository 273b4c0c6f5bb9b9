"""A standalone cluster whose worker has its own disk, no coast_spark, and a home that it cannot write to."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.runtime import session
from tests.jobs.processes import ROOT, environment_without_the_package, free_port, run, spark_home
from tests.nightly.job import KEPT, NEW, OLD, Job
from tests.oracle import essence

pytestmark = pytest.mark.slow

WORKER = """
set -e
mount -t tmpfs own "$1"
mount -t tmpfs -o ro home "$HOME"
mount -t tmpfs -o ro hidden "$2"
shift 2
exec "$@"
"""
DRIVER = """
import json, sys
from coast_spark.cli import main
from coast_spark.runtime.session import active_session
codes = [main([*line.split(), "--engine", "spark"]) for line in sys.argv[1:]]
print(json.dumps([active_session().conf.get("spark.master"), codes]))
"""


@pytest.fixture
def cluster(tmp_path):
    """The driver's folder, which the worker cannot see, and the variables that lead a driver to the cluster."""
    unshare = ["unshare", "--mount"] + ["--map-root-user"] * (os.geteuid() != 0)
    if subprocess.run(["sh", "-c", " ".join([*unshare, "true"])], capture_output=True).returncode:
        pytest.skip("this machine does not allow a mount namespace")
    session.prepare_environment()
    python, folder, home = environment_without_the_package(tmp_path / "env"), tmp_path / "driver", tmp_path / "home"
    folder.mkdir()
    home.mkdir()
    variables, port = spark_home(tmp_path / "spark"), free_port()
    master, spark_class = f"spark://127.0.0.1:{port}", tmp_path / "spark" / "bin" / "spark-class"
    settings = {"master": master, "driver.host": "127.0.0.1", "ui.enabled": "false", "sql.shuffle.partitions": 2}
    settings |= {"master.rest.enabled": "false", "executorEnv.COAST_NUMBA": 1, "sql.warehouse.dir": folder / "tables"}
    defaults = "".join(f"spark.{name} {value}\n" for name, value in settings.items())
    (tmp_path / "spark" / "conf" / "spark-defaults.conf").write_text(defaults)
    on_loopback = ["--host", "127.0.0.1", "--webui-port", "0"]
    own_disk = [*unshare, "sh", "-c", WORKER, "sh", folder, ROOT / "coast_spark"]
    commands = [
        [spark_class, "org.apache.spark.deploy.master.Master", *on_loopback, "--port", port],
        [*own_disk, spark_class, "org.apache.spark.deploy.worker.Worker", *on_loopback, "-c", 2, "-m", "1g", master],
    ]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "cluster.log").open("w"))
        for command in commands:
            process = subprocess.Popen(
                list(map(str, command)),
                env=environment | {"HOME": str(home)},
                cwd=tmp_path,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        yield folder, master, variables | {"PYSPARK_PYTHON": str(python), "COAST_SPARK_LOG": "OFF"}


def test_fit_score_and_three_nights(cluster):
    folder, master, variables = cluster
    job = Job(folder)
    dates = [job.day(day, [*KEPT, OLD if day < 3 else NEW], bad=2 * (day > 1)) for day in (1, 2, 3)]
    first = f"in-{dates[0]}.parquet"
    score = f"score {first} --model m.json --output"
    lines = {
        f"fit {first} --model m.json": 0,
        f"{score} s.parquet --prefix old_": 0,
        f"{score} s.parquet": 0,
        **{" ".join(job.command(date)): 0 for date in dates},
        f"{score} s.parquet --output-format orc": 2,
        f"{score} table:scored": 1,
        f"fit {first} --scratch scratch": 2,
    }
    printed = run(sys.executable, "-c", DRIVER, *lines, cwd=folder, **variables)
    assert json.loads(printed.splitlines()[-1]) == [master, list(lines.values())]

    model = cs.fit(folder / first)
    assert essence(cs.load(folder / "m.json")) == essence(model)
    assert pd.read_parquet(folder / "s.parquet")["leaf"].tolist() == model.transform(folder / first)["leaf"].tolist()
    records = [nightly.latest(job.output, date) for date in dates]
    assert [record["refit_reason"] for record in records] == ["first run", None, "drift"]
    for record, rows in zip(records, [(600, 0), (598, 2), (598, 2)]):
        tables = [pd.read_parquet(f"{record['location']}/{name}.parquet") for name in ("assignments", "quarantine")]
        assert tuple(map(len, tables)) == rows
    assert list((folder.parent / "spark" / "work").glob("**/coast_spark/count/__pycache__/*.nbi"))
