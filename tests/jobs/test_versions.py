"""A driver and executors that have different libraries, and different versions of this package."""

import os
import subprocess
import sys

import pytest

from tests import workers
from tests.jobs.processes import ROOT
from tests.runtime.test_executors import other_version

OLDEST = ROOT / ".venv-oldest" / "bin" / "python"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not OLDEST.exists(), reason="needs `make .venv-oldest/ready`")]
BOTH_WAYS = pytest.mark.parametrize(
    ("driver", "executor"), [(sys.executable, OLDEST), (OLDEST, sys.executable)], ids=["new driver", "old driver"]
)

VALUES = """
import sys
import numpy as np, pyarrow as pa
from scipy import sparse
from coast_spark.engine import spark as wire

def values():
    matrix = np.arange(6.0).reshape(2, 3)
    used = np.random.default_rng([1, 2])
    used.random(3)
    return [
        matrix, matrix.T, np.array(["a", None]), np.array(["é"]), np.zeros(2, "i1,f4"), np.zeros(1, "M8[D]"),
        np.float32(1.5), np.bool_(True), np.str_("a"), np.uint64(2**63), np.dtype("u2"), np.bool_, np.int64, np.add,
        used, np.random.Generator(np.random.Philox(3)), np.random.RandomState(4), np.random.SeedSequence(5),
        sparse.csr_matrix(matrix), sparse.csc_array(matrix), sparse.coo_matrix(matrix),
        pa.array(["a", None, "c"], pa.large_string())[1:], pa.table({"a": [[1], []]}),
        pa.array(["a"]).dictionary_encode(),
    ]

def described(value):
    uses = {"random": lambda: value.random(2), "generate_state": lambda: value.generate_state(2),
            "toarray": lambda: (value @ np.eye(3), value.toarray()), "to_pylist": lambda: value.to_pylist()}
    return type(value), repr(next((use() for name, use in uses.items() if hasattr(value, name)), value))

if sys.argv[1] == "write":
    sys.stdout.buffer.write(wire.encode(values()))
else:
    for received, own in zip(wire.decode(sys.stdin.buffer.read()), values(), strict=True):
        assert described(received) == described(own), (received, own)
"""


@BOTH_WAYS
def test_values_arrive_as_they_were_sent(driver, executor):
    sent = subprocess.check_output([driver, "-c", VALUES, "write"], cwd=ROOT)
    subprocess.run(
        [executor, "-W", "error::DeprecationWarning:coast_spark", "-c", VALUES, "read"],
        input=sent,
        cwd=ROOT,
        check=True,
    )


PROGRAM = """
import os, sys
import numpy as np, pandas as pd, pytest
import coast_spark as cs
from coast_spark.formats.arrow_spark import to_arrow
from coast_spark.runtime.session import get_session
from tests.oracle import assert_close, essence

spark = get_session("local[1]", **{"spark.executorEnv.PYTHONPATH": sys.argv[1], "spark.executorEnv.COAST_NUMBA": "1",
                                  "spark.sql.shuffle.partitions": "1",
                                  "spark.python.daemon.module": "preloading_daemon"})

def what_a_udf_has():
    def look(batches):
        import coast_spark, numpy, pyarrow
        list(batches)
        has = coast_spark.runtime.errors.counted(2, "row") + numpy.__version__[0]
        yield pyarrow.RecordBatch.from_pydict({"has": [has]})
    return spark.range(1).mapInArrow(look, "has string").first().has

other = "other" + {"1": "2", "2": "1"}[np.__version__[0]]
assert what_a_udf_has() == other

def on_both(run, data):
    data.to_parquet(path := f"{len(os.listdir())}.parquet")
    return run(spark.read.parquet(path)), run(data)

def same_column(name, on_spark, local):
    assert to_arrow(on_spark.select(name))[name].to_pylist() == [np.asarray(each).tolist() for each in local[name]]

orders = cs.simulate(600, items=6, components=2, phi=0.3).assign(age=np.arange(600) % 50, shop=np.arange(600) % 2)
lists = cs.simulate(600, items=300, top=6, components=2, family="catalogue")
titles, rng = pd.Series(["one", "two"], index=orders["ranking"][0][:2]), np.random.default_rng(0)

def by_wins(p):
    return np.argsort(-p.sum(axis=1) + 0 * rng.random(), kind="stable")

for data, options in [
    (orders, {"split_on": ["age"], "max_leaves": 2}),
    (orders, {"max_leaves": 2, "median": by_wins, "labels": titles}),
    (lists, {"groups": 2}),
]:
    model, expected = on_both(lambda data: cs.fit(data, **options), data)
    assert_close(essence(model), essence(expected))
same_column("group", *on_both(model.transform, lists))
same_column("next_items", *on_both(lambda data: model.complete(data, top=2), lists))
first, second = on_both(lambda data: cs.compare(data, data, model).p_value, lists)
assert first == pytest.approx(second)
on_spark, local = on_both(lambda data: cs.fit_by(data, "shop", max_leaves=2, labels=titles), orders)
assert [row.distortion for row in sorted(on_spark.collect())] == local["distortion"].tolist()
with pytest.raises(cs.CoastError, match="^The median function"):
    cs.fit(orders, max_leaves=2, median=lambda p: [0], engine="spark")
assert what_a_udf_has() == other
"""


@BOTH_WAYS
def test_every_kind_of_job_with_other_libraries_another_version_and_a_broken_numba(driver, executor, tmp_path):
    site, spark, work = other_version(tmp_path / "site"), tmp_path / "spark", tmp_path / "work"
    (site / "numba.py").write_text("raise OSError('no libllvmlite.so')")
    (site / "preloading_daemon.py").symlink_to(workers.FOLDER / "preloading_daemon.py")
    spark.mkdir(), work.mkdir()
    for package in OLDEST.parents[1].glob("lib/*/site-packages/py[s4][pj]*"):  # both sides need the same PySpark
        (spark / package.name).symlink_to(package)
    environment = os.environ | {"PYTHONPATH": str(spark), "PYSPARK_PYTHON": str(executor)}
    command = [driver, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})" + PROGRAM, site]
    done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-4000:]
    assert done.stderr.count("Numba failed") == 1
    assert "Numba failed on an executor (OSError: no libllvmlite.so)" in done.stderr
