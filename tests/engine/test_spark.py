import os

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.engine import spark as spark_engine
from tests.cases import on_the_other_sparks
from tests.oracle import assert_close, essence

MIXTURE = {"items": 32, "components": 4, "phi": 0.9, "seed": 3}


@pytest.mark.quick_cases("screened-5")
@pytest.mark.parametrize(("split", "partitions"), [("screened", 5), ("exact", 1), ("balanced", 3)])
def test_engine_partitioning_and_row_order_do_not_change_the_model(spark, split, partitions):
    from pyspark.sql import functions as f

    local = cs.simulate(20_000, **MIXTURE)  # more rankings than the sample holds
    frame = cs.simulate(20_000, spark=spark, **MIXTURE).repartition(partitions).sortWithinPartitions(f.hash("id"))
    on_spark, in_process = (cs.fit(data, max_leaves=4, split=split, partitions=partitions) for data in (frame, local))
    assert on_spark.summary()["engine"] == "spark"
    assert essence(on_spark) == essence(in_process)
    pd.testing.assert_frame_equal(on_spark.transform(local[:50]), in_process.transform(local[:50]), check_exact=True)


@pytest.mark.long
def test_a_few_heavy_rankings_are_sampled_alike_as_rows_or_as_weights(spark):
    data = cs.simulate(17_000, **MIXTURE).assign(weight=1)
    data.loc[:2, "weight"] = 4000
    expanded = data.loc[data.index.repeat(data["weight"]), ["ranking"]]
    weighted = cs.fit(data, max_leaves=4, engine="spark")
    assert essence(weighted) == essence(cs.fit(expanded, max_leaves=4))
    assert weighted.summary()["variability"] == cs.fit(data, max_leaves=4, split="exact").summary()["variability"]


def test_fractional_weights_and_groups_agree_between_engines(spark):
    data = cs.simulate(600, items=8, top=5, seed=1).assign(weight=np.random.default_rng(0).random(600))
    assert_close(*(essence(cs.fit(data, max_leaves=4, groups=3, engine=name)) for name in ("spark", "local")))


def test_merging_in_several_rounds_gives_one_result_for_each_cell(spark, monkeypatch):
    received, collect = [], spark_engine.SparkEngine._collect

    def counting(engine, results, merge, tasks, keys, merged_bytes=0):
        found = collect(engine, results, merge, 4, keys)
        received.append((len(found.keys() - {spark_engine._HASH_KEY}), keys))
        return found

    monkeypatch.setattr(spark_engine.SparkEngine, "_collect", counting)
    model = cs.fit(cs.simulate(500, spark=spark).repartition(6), max_leaves=3, partitions=6)
    assert essence(model) == essence(cs.fit(cs.simulate(500), max_leaves=3))
    assert received and all(found <= keys for found, keys in received)


def test_one_row_among_empty_partitions(spark):
    frame = spark.createDataFrame([(["b", "a", "c"],)], "ranking array<string>").repartition(4)
    assert [leaf["median"] for leaf in cs.fit(frame, max_leaves=4).summary()["leaves"]] == [["b", "a", "c"]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [([], "has no rows"), ([(["a"],)], "only the item 'a'"), ([(["a", "b"],), (None,)], "row 2: 'ranking' is null")],
)
def test_bad_input_has_no_java_trace(spark, rows, message):
    with pytest.raises(cs.CoastError, match=message) as caught:
        cs.fit(spark.createDataFrame(rows, "ranking array<string>").coalesce(1))
    assert "java" not in str(caught.value).lower()


@on_the_other_sparks
def test_the_session_is_left_as_it_was(spark, tmp_path):
    def state():
        cached = (
            None if "connect" in type(spark).__module__ else spark._jsparkSession.sharedState().cacheManager().isEmpty()
        )
        return sorted(map(tuple, spark.sql("SET").collect())), cached

    frame = cs.simulate(200, spark=spark)
    frame.count()
    before = state()
    with pytest.raises(cs.CoastError, match="median function"):
        cs.fit(frame, max_leaves=2, median=lambda p: [0])
    assert essence(cs.fit(frame, max_leaves=2, scratch=tmp_path)) == essence(cs.fit(cs.simulate(200), max_leaves=2))
    assert state() == before
    assert list(tmp_path.iterdir()) == []


def test_medians_are_solved_on_the_executors_and_a_failed_task_changes_nothing(spark, tmp_path):
    driver, marks = os.getpid(), str(tmp_path)

    def fails_once(name):
        if not os.path.exists(os.path.join(marks, name)):
            open(os.path.join(marks, name), "w").close()
            raise OSError("a passing fault")

    def flaky(batches):
        for batch in batches:
            yield batch
            fails_once("read")

    def by_mean_rank(p):
        assert os.getpid() != driver
        fails_once("median")
        return np.argsort(-p.sum(axis=1), kind="stable")

    frame = cs.simulate(300, spark=spark)
    model = cs.fit(frame.mapInArrow(flaky, frame.schema), max_leaves=3, median=by_mean_rank)
    assert sorted(os.listdir(marks)) == ["median", "read"]
    assert essence(model) == essence(cs.fit(cs.simulate(300), max_leaves=3, median="borda"))
