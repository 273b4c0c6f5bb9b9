"""What `make dist` builds, in environments that cannot see this checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pyspark
import pytest

import coast_spark as cs
from coast_spark.runtime import session
from tests.oracle import essence

pytestmark = pytest.mark.slow
ROOT, SPARK_HOME = Path(__file__).parents[2], Path(pyspark.__file__).parent


def run(*command, cwd, **environment):
    inherited = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=inherited | environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def environment_without_the_package(folder):
    """It borrows the libraries of this one, but not the hook of its editable install."""
    venv.create(folder, symlinks=True)
    (next(folder.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    assert run(python, "-c", "import importlib.util as u; print(u.find_spec('coast_spark'))", cwd=folder) == "None\n"
    return python


@pytest.fixture
def data(tmp_path):
    data = cs.simulate(3000, items=8, components=3, phi=0.3)
    data.to_parquet(tmp_path / "2026-03-01.parquet")
    return data


@pytest.fixture
def submit(tmp_path):
    session.prepare_environment()
    python = environment_without_the_package(tmp_path / "env")
    scala = next(SPARK_HOME.glob("jars/scala-library-*")).name.split("-")[2][:4]
    home = tmp_path / "spark"  # the cluster's workers write below it
    home.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(SPARK_HOME / name)
    flags = ["--master", "local-cluster[2,1,1024]", "--properties-file", ROOT / "conf" / "spark-defaults.conf"]
    flags += ["--py-files", ROOT / "dist" / "coast_spark.zip", "--conf", "spark.ui.enabled=false"]
    flags += ["--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.sql.shuffle.partitions=4"]
    variables = {"SPARK_HOME": str(home), "SPARK_SCALA_VERSION": scala, "PYSPARK_PYTHON": str(python)}
    variables |= {"SPARK_LOCAL_HOSTNAME": "localhost", "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1"}
    return lambda *job: run(home / "bin" / "spark-submit", *flags, *job, cwd=tmp_path, **variables)


def test_the_fit_and_score_jobs(submit, data, tmp_path):
    printed = submit(ROOT / "jobs" / "fit.py", "2026-03-01.parquet", "--model", "m.json")
    summary = cs.load(tmp_path / "m.json").summary()
    assert str(cs.fit(data)) in printed
    assert (summary["engine"], summary["leaves"]) == ("spark", cs.fit(data).summary()["leaves"])
    submit(ROOT / "jobs" / "score.py", "2026-03-01.parquet", "--model", "m.json", "--output", "s.parquet")
    assert pd.read_parquet(tmp_path / "s.parquet")["distance"].mean() == pytest.approx(summary["distortion"])


def test_the_nightly_job(submit, data, tmp_path):
    (tmp_path / "n.toml").write_text('input = "{date}.parquet"\noutput = "out"')
    submit(ROOT / "jobs" / "nightly.py", "--config", "n.toml", "--date", "2026-03-01")
    published = cs.load(tmp_path / "out" / "current" / "model.json")
    assert (published.summary()["engine"], essence(published)) == ("spark", essence(cs.fit(data)))


KILLS_AN_EXECUTOR = """
import os, signal, sys
import coast_spark as cs
from coast_spark.engine import population
from pyspark.sql import SparkSession

count, mark = population._count, os.path.abspath("killed")

def dying(*arguments):
    try:
        open(mark, "x").close()
    except FileExistsError:
        from coast_spark.engine.population import _count
        return _count(*arguments)
    with open(f"/proc/{os.getppid()}/stat") as daemon:  # the worker's grandparent is the executor
        executor = int(daemon.read().split()[3])
    with open(f"/proc/{executor}/cmdline") as command:
        assert "CoarseGrainedExecutorBackend" in command.read()
    with open(mark, "w") as file:
        file.write(str(executor))
    os.kill(executor, signal.SIGKILL)
    os._exit(1)

population._count = dying
spark = SparkSession.builder.getOrCreate()
cs.fit(cs.simulate(40_000, items=30, phi=0.8, spark=spark), max_leaves=5).save("m.json")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="finds the executor through /proc")
def test_losing_an_executor_and_its_cached_blocks_changes_nothing(submit, tmp_path):
    (tmp_path / "job.py").write_text(KILLS_AN_EXECUTOR)
    submit("job.py")
    assert (tmp_path / "killed").read_text().isdecimal()
    assert essence(cs.load(tmp_path / "m.json")) == essence(
        cs.fit(cs.simulate(40_000, items=30, phi=0.8), max_leaves=5)
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_fits_on_spark(source, data, tmp_path):
    if source == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    python = environment_without_the_package(tmp_path / "env")
    package = next((ROOT / "dist").glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(python, "-m", "pip", "install", "--no-deps", "--ignore-installed", package, cwd=tmp_path)
    printed = run(python.with_name("coast"), "fit", "2026-03-01.parquet", "--engine", "spark", "--json", cwd=tmp_path)
    assert json.loads(printed)["leaves"] == cs.fit(data).summary()["leaves"]
