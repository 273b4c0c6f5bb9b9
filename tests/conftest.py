import os
import warnings
from collections import defaultdict
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from coast_spark.data.sample import Budget
from coast_spark.ingest import load

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
# Short-lived JVMs on few cores run sooner without the optimising compiler, a concurrent collector or the verifier.
os.environ.setdefault(
    "JAVA_TOOL_OPTIONS",
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC -XX:MetaspaceSize=256m "
    "-XX:-PrintWarnings -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
)

import pytest

from coast_spark.runtime import session
from tests import workers
from tests.cases import refuse_to_cache

CONNECT = os.environ.get("COAST_TEST_SPARK") == "connect"
# These folders reach Spark only through the engine, so on another Spark one test of each file is enough.
ENGINE_BLIND = ("groups", "tree", "stats", "describe")


def pytest_addoption(parser):
    parser.addoption(
        "--one-case",
        action="store_true",
        help="of each test that another suite runs with many parameters, keep one case on each engine",
    )


def _parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def _one_case_of_each(items):
    """For other versions of the libraries and for Spark Connect, where it is the calls that differ, not the cases."""
    cases = defaultdict(list)
    for item in items:
        engine = _parameters(item).get("engine")
        is_long = item.get_closest_marker("long") or item.get_closest_marker("slow")
        if is_long and not CONNECT:  # no other suite runs it on ordinary Spark
            cases[item].append(item)
        elif is_long:
            cases[item.path, item.originalname, engine].append(item)
        elif item.get_closest_marker("spark") and item.path.parent.name in ENGINE_BLIND:
            cases[item.path].append(item)
        else:
            cases[item.path, item.originalname, engine].append(item)
    return [alike[-1] for alike in cases.values()]  # the last case is seldom the plainest


def _mark_unnamed_cases_long(cases, names):
    """Of one test's cases, keep in `make test` those whose id is among `names`, where * stands for any text."""
    ids = {case: case.callspec.id for case in cases if _parameters(case) and not case.get_closest_marker("long")}
    quick = set()
    for name in names:
        matches = {case for case, case_id in ids.items() if fnmatchcase(case_id, name)}
        if not matches:
            raise pytest.Collector.CollectError(
                f"quick_cases of {cases[0].originalname} names {name!r}, which matches none of its cases. "
                f"Those that are not marked long are {list(ids.values())}."
            )
        quick |= matches
    for case in ids.keys() - quick:
        case.add_marker(pytest.mark.long)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Apply `quick_cases`. This hook sees all of a test's cases, even when the command line asks for only one."""
    cases = yield
    if isinstance(cases, list) and cases and (marker := cases[0].get_closest_marker("quick_cases")):
        _mark_unnamed_cases_long(cases, marker.args)
    return cases


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "spark" in item.fixturenames or _parameters(item).get("engine") == "spark":
            item.add_marker(pytest.mark.spark)
        if config.getoption("loadgroup", False):  # one JVM is started, and a file's fixtures are built once
            needs_java = item.get_closest_marker("spark") or item.path.name == "test_manual.py"
            item.add_marker(pytest.mark.xdist_group("spark" if needs_java else item.path.stem))
    if config.getoption("--one-case"):
        items[:] = _one_case_of_each(items)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": "2",
        # viewfs is a real Hadoop file system that Python cannot open, like a cluster's storage.
        "spark.hadoop.fs.viewfs.mounttable.store.link./tests": tmp_path_factory.getbasetemp().as_uri(),
        "spark.sql.codegen.cache.maxEntries": "2000",
        **workers.PRELOADED,
    }
    # Connect ignores spark.executorEnv, but every worker inherits the JVM's own path.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(workers.FOLDER)]))
    if not CONNECT:
        yield session.get_session("local[2,2]", **settings)
        return
    session.prepare_environment()
    defaults = session.embedded_settings()
    settings |= {"spark.sql.ansi.enabled": "true", "spark.connect.grpc.binding.address": "127.0.0.1"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to set")  # the server has them; the client tries again
        remote = SparkSession.builder.config(map=defaults | settings).remote("local[2,2]").getOrCreate()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("persist", "cache"):
            patch.setattr(type(remote.range(1)), name, refuse_to_cache)
        yield remote
    remote.stop()


@pytest.fixture(params=["local", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def remote(spark, tmp_path):
    """The test's own folder, as storage that only Spark reaches."""
    return f"viewfs://store/tests/{tmp_path.name}"


@pytest.fixture
def sample_cut_by_driver(monkeypatch):
    """Executors do not see a patched budget for the sample, and without a cache it is they who merge the samples."""
    build = load._population

    def cut(*arguments):
        population = build(*arguments)
        return replace(
            population, lowest_hashes=population.lowest_hashes.within(Budget.for_lists(len(population.items)))
        )

    monkeypatch.setattr(load, "_population", cut)


@pytest.fixture
def far_zone(spark):
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Pacific/Auckland")
    yield
    spark.conf.set("spark.sql.session.timeZone", zone)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing them takes longer than the rest of a report."""
    monkeypatch.setattr("coast_spark.report.page.find_spec", lambda name: None)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the PrefLib files are not in ../shared/data")
    return folder
