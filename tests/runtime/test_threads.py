import itertools
import threading

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.engine import base
from coast_spark.runtime import threads


@pytest.fixture
def four_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")


@pytest.mark.parametrize("limit, count", [("3", 3), ("2,1", 2), ("999", 16)])
def test_the_environment_limits_the_threads(limit, count, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert threads.thread_count() == count


def test_results_keep_their_order_and_inputs_are_not_read_far_ahead(four_threads):
    inputs, second_is_done = itertools.count(), threading.Event()

    def square(number):
        assert number != 0 or second_is_done.wait(30)
        if number == 1:
            second_is_done.set()
        return number**2

    results = threads.map_in_order(square, inputs)
    assert list(itertools.islice(results, 5)) == [0, 1, 4, 9, 16]
    assert next(inputs) <= 10
    results.close()


def test_the_first_error_in_order_is_the_one_raised(four_threads):
    with pytest.raises(ValueError, match="'x'"):
        list(threads.map_in_order(int, ["1", "x", "y", "2"]))


def test_the_limit_on_blas_is_lifted_by_the_last_to_leave():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    blas, limit = threadpoolctl.ThreadpoolController().select(user_api="blas"), threads._OneBlasThread()
    with blas.limit(limits=2):
        before = [library.num_threads for library in blas.lib_controllers]
        with limit:
            with limit:
                pass
            assert {library.num_threads for library in blas.lib_controllers} == {1}
        assert [library.num_threads for library in blas.lib_controllers] == before


@pytest.mark.parametrize("shape", [{"items": 40, "layout": "ranks"}, {"items": 300, "top": 6, "family": "catalogue"}])
@pytest.mark.long
def test_the_threads_change_no_bit_of_a_model_or_a_score(shape, monkeypatch, tmp_path):
    data = cs.simulate(40_000, components=3, **shape).assign(weight=np.random.default_rng(0).random(40_000))
    monkeypatch.setattr(base, "_PARTITION_WORK", 1)
    monkeypatch.setattr("coast_spark.ingest.people._ENTRIES", 2**16)
    monkeypatch.setenv("COAST_NUMBA", "1")  # or it might come into use between the fits, and it adds in another order
    files, scores = [], []
    for count in ("1", "4"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        model = cs.fit(data, layout=shape.get("layout"), max_leaves=3, median="borda")
        model.save(tmp_path / count)
        files.append((tmp_path / count).read_text())
        scores.append(model.transform(data).drop(columns="ranking"))
    assert files[0] == files[1]
    pd.testing.assert_frame_equal(*scores, check_exact=True)
