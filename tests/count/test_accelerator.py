import importlib.util
import logging
import os
import subprocess
import sys

import numpy as np
import pytest

from coast_spark.count import accelerator, kernels, ragged
from coast_spark.count.item_counts import ItemCounts
from coast_spark.count.pairs import Pairs
from coast_spark.tree.gains import CRITERIA, all_gains
from tests.blocks import dense_block
from tests.oracle import random_ranks

needs_numba = pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="Numba is not installed")
RANKS = random_ranks(np.random.default_rng(0), 100, 6)
PLAIN = dense_block(RANKS)
WEIGHTED = dense_block(RANKS, np.arange(100.0))
WIDE = dense_block(random_ranks(np.random.default_rng(0), 200, 33))
USES = {
    "count_unweighted": lambda: kernels.joint_counts(PLAIN, Pairs(6, True), np.arange(3), np.ones((4, 15))),
    "count_weighted": lambda: kernels.joint_counts(WEIGHTED, Pairs(6, True), np.arange(3), np.ones((4, 15))),
    "sum_squared_covariances": lambda: all_gains(WIDE, Pairs(33, True), CRITERIA["variability"], 0),
    "sum_forms": lambda: kernels.sum_over_pairs(PLAIN, np.arange(36.0).reshape(1, 6, 6)),
    "count_differences": lambda: kernels.distances(PLAIN, np.arange(6)[None]),
    "sum_places": lambda: [each.sums for _, each in ItemCounts.by_label(PLAIN, np.arange(100) % 2)],
    "count_within_lists": lambda: ragged.before_counts(WEIGHTED.ragged()),
    "sum_by_answer": lambda: ragged.sum_by_answer(
        WEIGHTED.ragged(), np.ones(600), np.ones((1, 100), bool), np.zeros(100, np.int32), [([0, 1], [2, 2])]
    ),
}


@needs_numba
@pytest.mark.parametrize("kernel", USES)
def test_numpy_stands_in_for_a_kernel_that_does_not_compile(kernel, monkeypatch, caplog):
    import numba

    monkeypatch.setenv("COAST_NUMBA", "0")
    expected = USES[kernel]()
    monkeypatch.setenv("COAST_NUMBA", "1")
    monkeypatch.setattr(accelerator, "_has_failed", False)
    monkeypatch.setattr(accelerator, "_failure", None)
    monkeypatch.setattr(f"coast_spark.count.compiled.{kernel}", numba.njit(lambda *arguments: object()))
    with caplog.at_level(logging.INFO, "coast_spark"):
        for _ in range(2):
            np.testing.assert_array_equal(USES[kernel](), expected)
    assert [message[:26] for message in caplog.messages] == ["Numba failed (TypingError:"]


COUNTS = """
import numpy as np
from coast_spark.count import ragged
from coast_spark.data.block import Dense
block = Dense(np.array([[0, 0, 1], [1, 1, 0]], np.uint8)).ragged()
print([ragged.before_counts(block).tolist() for _ in range(2)])
"""


def notices(**environment):
    environment = os.environ | {"COAST_NUMBA": "1"} | environment
    done = subprocess.run([sys.executable, "-c", COUNTS], env=environment, capture_output=True, text=True)
    assert done.stdout == f"{[[[0.0, 2.0], [1.0, 0.0]]] * 2}\n", done.stderr
    return done.stderr.splitlines()


@pytest.mark.parametrize(
    ("source", "count"),
    [("raise OSError('no libllvmlite.so')", 1), ("raise ModuleNotFoundError('not installed', name='numba')", 0)],
)
def test_a_numba_that_does_not_import_is_mentioned_unless_it_is_absent(source, count, tmp_path):
    (tmp_path / "numba.py").write_text(source)
    assert len(notices(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))) == count


@needs_numba
@pytest.mark.long
def test_a_damaged_cache_of_compiled_code(tmp_path):
    assert notices(NUMBA_CACHE_DIR=str(tmp_path)) == []
    for file in tmp_path.glob("**/*.nb[ic]"):
        file.write_bytes(file.read_bytes()[:40])
    (notice,) = notices(NUMBA_CACHE_DIR=str(tmp_path))
    assert "NumPy does its work" in notice and "NUMBA_CACHE_DIR" in notice
