"""The Spark session: the user's, untouched; or else the environment's; or else an embedded one on loopback."""

from __future__ import annotations

import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from .errors import EngineError
from .interrupts import watch
from .job_labels import is_connect
from .messages import progress

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# spark-submit, Spark Connect, Databricks and a configured Spark install each choose the master themselves.
_MANAGED = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION", "SPARK_CONF_DIR", "MASTER")
CATALOG = "spark.sql.catalogImplementation"  # the setting that chooses Hive's catalog or the in-memory one
_MAX_LAUNCH_LOG_BYTES = 2000  # of the JVM's standard error, quoted when Spark does not start
_started_here: WeakSet[SparkSession] = WeakSet()


def is_spark_frame(data: Any) -> bool:
    """Whether this is a classic or a Connect DataFrame. It does not import Spark."""
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pyspark.sql") for kind in type(data).__mro__
    )


def active_session() -> SparkSession | None:
    """The session this process already has."""
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except PySparkException:
        return None


@cache
def _is_installed(package: str) -> bool:
    return any(distributions(name=package))


def _is_databricks_client() -> bool:
    """Whether the installed PySpark is Databricks Connect's own, which cannot start a Spark."""
    in_workspace = "DATABRICKS_RUNTIME_VERSION" in os.environ
    return not in_workspace and _is_installed("databricks-connect") and not _is_installed("pyspark")


def is_databricks() -> bool:
    """Whether Spark is Databricks' own, in a workspace or through its client."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ or _is_databricks_client()


def is_remote_client() -> bool:
    """Whether Spark is, or is going to be, at the other end of Spark Connect."""
    if session := active_session():
        return is_connect(session)
    return "SPARK_REMOTE" in os.environ or _is_databricks_client()


def setting(key: str) -> str | None:
    """The session's value, or None if it is unset or hidden, as most are on Databricks' serverless compute."""
    try:
        return get_session().conf.get(key, None)
    except Exception as error:
        if "CONFIG_NOT_AVAILABLE" in str(error):
            return None
        raise


def is_cluster_mode() -> bool:
    """Whether this process is a driver that the cluster runs, in a container or folder that ends with it."""
    if is_remote_client():
        return False
    if active_session():
        value_of = setting
    elif "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit's JVM is there already
        value_of = _submitted_settings({}).get
    else:
        return False
    # On Kubernetes the driver's pod submits the job again, in client mode.
    return value_of("spark.submit.deployMode") == "cluster" or value_of("spark.kubernetes.submitInDriver") == "true"


def _submitted_settings(settings: dict[str, str]) -> Any:
    """The SparkConf with what spark-submit and its files have set.

    Only the JVM knows that. PySpark's own shell asks it in the same way.
    """
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized(conf=SparkConf().setAll(list(settings.items())))
    return SparkConf()


def _spark_home() -> Path:
    spec = find_spec("pyspark")
    installed = os.path.dirname(spec.origin) if spec and spec.origin else ""
    return Path(os.environ.get("SPARK_HOME") or installed)


def _installed_defaults() -> dict[str, str]:
    """The settings in the spark-defaults.conf that the Spark about to start will read."""
    try:
        text = (_spark_home() / "conf" / "spark-defaults.conf").read_text(encoding="utf-8", errors="replace")
    except OSError:
        return {}
    return dict(re.findall(r"(?m)^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*?)\s*$", text))


def _defaults() -> dict[str, str]:
    """The installed defaults, with the master that PYSPARK_SUBMIT_ARGS names, if any."""
    master = re.search(
        r"""(?:--master[ =]+|spark\.master=)["']?([^\s"']+)""", os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    )
    return _installed_defaults() | ({"spark.master": master[1]} if master else {})


def is_managed() -> bool:
    """Whether the environment says which Spark to use, other than one on this machine."""
    if any(name in os.environ for name in _MANAGED):
        return True
    if re.search(r"--(remote|properties-file)\b", os.environ.get("PYSPARK_SUBMIT_ARGS", "")):
        return True
    defaults = _defaults()
    return "spark.remote" in defaults or not re.fullmatch(r"local(\[.*\])?", defaults.get("spark.master", "local"))


def prepare_environment() -> None:
    """Point a Spark that is about to start on this machine at a Java, this Python and loopback."""
    from .java import java_home

    if home := java_home():
        os.environ["JAVA_HOME"] = home
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")


def embedded_settings() -> dict[str, str]:
    """Settings for a quiet Spark that listens on loopback only."""
    logging_file = Path(__file__).with_name("log4j2.properties").as_uri()
    return {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": f"-Dlog4j2.configurationFile={logging_file}",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
        # From Spark 4.1. TCP on loopback can stall for good when a task fills the buffers in both directions.
        "spark.python.unix.domain.socket.enabled": str(os.name == "posix").lower(),
    }


@contextmanager
def _launch_log() -> Iterator[None]:
    """Give the JVM a file for its standard error, where it prints banners that no setting turns off."""
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), 2)
        try:
            yield
        except Exception as error:
            file.seek(0)
            printed = file.read(_MAX_LAUNCH_LOG_BYTES).decode(errors="replace")
            raise EngineError(f"Spark did not start: {error} {printed}") from None
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _remote_address() -> str:
    """The Spark Connect address that the environment names, or an empty text."""
    given = re.search(r"""--remote[ =]+["']?(\S+)""", os.environ.get("PYSPARK_SUBMIT_ARGS", ""))
    return os.environ.get("SPARK_REMOTE") or (given[1] if given else _defaults().get("spark.remote", ""))


def _with_lasting_catalog(builder: SparkSession.Builder, settings: dict[str, str]) -> SparkSession.Builder:
    """The builder with Hive's catalog, if this Spark has it and nobody chose another.

    Spark opens the catalog only when a table is named.
    """
    if _remote_address() or "DATABRICKS_RUNTIME_VERSION" in os.environ or CATALOG in settings:
        return builder
    if not any(_spark_home().glob("jars/spark-hive_*.jar")):
        return builder
    return builder if _submitted_settings(settings).contains(CATALOG) else builder.enableHiveSupport()


def _databricks_session() -> SparkSession:
    """A session on the compute that the environment or the Databricks configuration names."""
    try:
        from databricks.connect import DatabricksSession

        return DatabricksSession.builder.getOrCreate()
    except Exception as error:  # it raises plain Exception and ValueError
        raise EngineError(
            f"Databricks Connect could not make a session: {str(error).strip().rstrip('.')}. Set "
            "DATABRICKS_CONFIG_PROFILE to a profile with a cluster_id or a serverless_compute_id, set SPARK_REMOTE, "
            "or use engine='local'."
        ) from None


def ends_with_this_run(session: SparkSession) -> bool:
    """Whether the session was started for this work alone, and is not a user's own or a server's."""
    return session in _started_here


def get_session(master: str | None = None, **settings: str) -> SparkSession:
    """The active session, the one the environment provides, or a new embedded one with these settings.

    A caller that names a master is making a session of its own, and gets the catalog that its settings name.
    """
    if (session := active_session()) is not None:
        return watch(session)
    if _is_databricks_client():
        return watch(_databricks_session())
    if find_spec("pyspark") is None:
        raise EngineError("This work needs Spark, and PySpark is not installed. Install it, or use engine='local'.")
    from pyspark.sql import SparkSession

    if is_managed():
        level = os.environ.get("COAST_SPARK_LOG")
        settings = {"spark.log.level": level} if level else {}
        session = _with_lasting_catalog(SparkSession.builder.config(map=dict(settings)), settings).getOrCreate()
    elif _is_installed("pyspark-client") and not _is_installed("pyspark"):
        raise EngineError("pyspark-client cannot start a Spark. Set SPARK_REMOTE to a server, or use engine='local'.")
    else:
        with progress("Looking for Java"):
            prepare_environment()
        defaults = _defaults()
        settings = {name: value for name, value in embedded_settings().items() if name not in defaults} | settings
        settings |= {"spark.master": master or defaults.get("spark.master", "local[*]"), "spark.app.name": "coast"}
        builder = SparkSession.builder.config(map=dict(settings))
        with _launch_log():
            session = (builder if master else _with_lasting_catalog(builder, settings)).getOrCreate()
        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            logging.getLogger(name).disabled = True  # they print the Java trace of an error that is also raised
    if not master and not _remote_address().startswith("sc://"):
        _started_here.add(session)
    return watch(session)
