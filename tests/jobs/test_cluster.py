"""What `make dist` builds, in environments that cannot see this checkout."""

import json
import os
import shlex
import shutil
import sys

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.runtime import session
from tests.jobs.processes import ROOT, documented_submit, environment_without_the_package, run, spark_home
from tests.oracle import essence
from tools.examples import EXAMPLE

pytestmark = pytest.mark.slow

CLUSTER_DEFAULTS = """
spark.master local-cluster[2,1,2048]
spark.sql.shuffle.partitions 4
"""


@pytest.fixture
def data(tmp_path):
    data = cs.simulate(3000, items=8, components=3, phi=0.3)
    data.to_parquet(tmp_path / "2026-03-01.parquet")
    return data


@pytest.fixture
def submit(tmp_path):
    """The manual's command, on a cluster that only its own spark-defaults.conf names."""
    session.prepare_environment()
    python = environment_without_the_package(tmp_path / "env")
    home = tmp_path / "spark"
    variables = spark_home(home) | {"PYSPARK_PYTHON": str(python)}
    (home / "conf" / "spark-defaults.conf").write_text(CLUSTER_DEFAULTS)
    (tmp_path / "dist").symlink_to(ROOT / "dist")
    flags = [*documented_submit(), "--conf", "spark.executor.cores=1"]  # a small machine has to run two executors
    flags += ["--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false"]
    return lambda *job: run(home / "bin" / "spark-submit", *flags, *job, cwd=tmp_path, **variables)


def test_the_fit_job(submit, data, tmp_path):
    printed = submit(ROOT / "jobs" / "fit.py", "2026-03-01.parquet", "--model", "m.json")
    summary = cs.load(tmp_path / "m.json").summary()
    assert str(cs.fit(data)) in printed
    assert (summary["engine"], summary["leaves"]) == ("spark", cs.fit(data).summary()["leaves"])


COMPILES = """
import coast_spark as cs
from coast_spark.count import compiled
print(compiled.__file__, len(cs.fit(cs.simulate(300, items=5), max_leaves=2).leaves))
"""


def test_the_zip_compiles_its_kernels_with_nowhere_to_keep_them(tmp_path):
    python, no_home = environment_without_the_package(tmp_path / "env"), tmp_path / "a file"
    no_home.touch()  # not even root can make a folder in it
    variables = {
        "PYTHONPATH": str(ROOT / "dist" / "coast_spark.zip"),
        "HOME": str(no_home),
        "XDG_CACHE_HOME": str(no_home),
    }
    printed = run(python, "-c", COMPILES, cwd=tmp_path, COAST_NUMBA="1", **variables)
    assert printed.endswith("coast_spark.zip/coast_spark/count/compiled.py 2\n")


KILLS_AN_EXECUTOR = """
import os, runpy, shlex, signal, sys
import coast_spark as cs
from coast_spark.engine import population
from pyspark.sql import SparkSession

mark = os.path.abspath("killed")

def dying(*arguments):
    try:
        open(mark, "x").close()
    except FileExistsError:
        from coast_spark.engine.population import _over
        return _over(*arguments)
    with open(f"/proc/{os.getppid()}/stat") as daemon:  # the worker's grandparent is the executor
        executor = int(daemon.read().split()[3])
    with open(f"/proc/{executor}/cmdline") as command:
        assert "CoarseGrainedExecutorBackend" in command.read()
    with open(mark, "w") as file:
        file.write(str(executor))
    os.kill(executor, signal.SIGKILL)
    os._exit(1)

real, population._over = population._over, dying
spark = SparkSession.builder.getOrCreate()
settings = [spark.conf.get(f"spark.{name}") for name in ("master", "sql.shuffle.partitions", "driver.memoryOverhead")]
assert settings == ["local-cluster[2,1,2048]", "4", "2g"], settings  # the cluster's own, and the command's
cs.fit(cs.simulate(40_000, items=30, phi=0.8, spark=spark), max_leaves=5).save("m.json")
population._over = real

for job, *arguments in map(shlex.split, sys.argv[1:]):
    sys.argv = [job, *arguments]
    runpy.run_path(job, run_name="__main__")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="finds the executor through /proc")
def test_losing_an_executor_changes_nothing_and_the_score_and_nightly_jobs_follow(submit, data, tmp_path):
    """They share a driver, since a cluster takes longer to start than any of them to run."""
    (tmp_path / "job.py").write_text(KILLS_AN_EXECUTOR)
    (tmp_path / "n.toml").write_text('input = "{date}.parquet"\noutput = "out"')
    model, jobs = cs.fit(data), shlex.quote(str(ROOT / "jobs"))
    model.save(tmp_path / "small.json")
    score = f"{jobs}/score.py 2026-03-01.parquet --model small.json --output s.parquet"
    submit("job.py", score, f"{jobs}/nightly.py --config n.toml --date 2026-03-01")
    assert (tmp_path / "killed").read_text().isdecimal()
    assert essence(cs.load(tmp_path / "m.json")) == essence(
        cs.fit(cs.simulate(40_000, items=30, phi=0.8), max_leaves=5)
    )
    assert pd.read_parquet(tmp_path / "s.parquet")["distance"].mean() == pytest.approx(model.summary()["distortion"])
    published = cs.load(tmp_path / "out" / "current" / "model.json")
    assert (published.summary()["engine"], essence(published)) == ("spark", essence(model))


@pytest.mark.parametrize(("source", "engine_name"), [("wheel", "spark"), ("git", "local")])
def test_an_install_fits_and_runs_the_readme_s_example(source, engine_name, data, tmp_path):
    if source == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    python = environment_without_the_package(tmp_path / "env")
    package = next((ROOT / "dist").glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(python, "-m", "pip", "install", "--no-deps", "--ignore-installed", package, cwd=tmp_path)
    (installed,) = tmp_path.glob("env/lib/*/site-packages/coast_spark")
    assert (installed / "runtime" / "log4j2.properties").exists()  # the one file that only Spark needs
    flags = ["--engine", engine_name, "--json"]
    printed = run(python.with_name("coast"), "fit", "2026-03-01.parquet", *flags, cwd=tmp_path)
    assert json.loads(printed)["leaves"] == cs.fit(data).summary()["leaves"]
    examples = list(EXAMPLE.finditer((ROOT / "README.md").read_text(encoding="utf-8")))
    assert {example["language"] for example in examples} == {"python", "sh"}
    for example in examples:
        program = [python, "-c"] if example["language"] == "python" else ["sh", "-ec"]
        printed = run(*program, example["code"], cwd=tmp_path, PATH=f"{python.parent}{os.pathsep}{os.defpath}")
        assert not example["shown"] or printed.split() == example["output"].split()
