"""Programs and environments that cannot see this checkout."""

import os
import re
import signal
import socket
import subprocess
import sysconfig
import time
import venv
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark

ROOT, SPARK_HOME = Path(__file__).parents[2], Path(pyspark.__file__).parent


def free_of_telemetry(folder):
    """Variables that keep MLflow and Databricks' clients to a folder of the test's."""
    return {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "DO_NOT_TRACK": "true",
        "MLFLOW_TRACKING_URI": (folder / "runs").as_uri(),
        "MLFLOW_REGISTRY_URI": (folder / "runs").as_uri(),
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "DATABRICKS_CONFIG_FILE": str(folder / "no-profiles"),
    }


def _inherited():
    return {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}


def run(*command, cwd, **environment):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=_inherited() | environment, capture_output=True, text=True, timeout=400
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


def spark_home(folder):
    """A Spark with its own settings and work folder, and the variables that lead to it."""
    (folder / "conf").mkdir(parents=True)
    for name in ("bin", "jars", "python"):
        (folder / name).symlink_to(SPARK_HOME / name)
    return {
        "SPARK_HOME": str(folder),
        "SPARK_SCALA_VERSION": next(SPARK_HOME.glob("jars/scala-library-*")).name.split("-")[2][:4],
        "SPARK_LOCAL_HOSTNAME": "localhost",
    }


def documented_submit():
    """The words between `spark-submit` and the job, in the manual's command."""
    manual = (ROOT / "docs" / "clusters.md").read_text()
    (flags,) = re.findall(r"(?ms)^\$ spark-submit (.*?) jobs/fit\.py", manual)
    return flags.replace("\\\n", " ").split()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def serving(command, port, cwd, **environment):
    """A server on a loopback port, for the length of the block."""
    with open(cwd / "server.log", "w") as log:
        server = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=_inherited() | environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + 300
        while not _answers(port):
            assert server.poll() is None and time.monotonic() < deadline, (cwd / "server.log").read_text()[-4000:]
            time.sleep(0.2)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def _answers(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
