"""What a fit asks of a cluster: how many tasks, under which labels, and with what in each request."""

import json
import time
import uuid
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyspark.errors import PySparkException

import coast_spark as cs
from coast_spark.detect.load import load
from coast_spark.engine import sizing
from coast_spark.engine import spark as spark_engine
from coast_spark.engine.packing import Totals
from coast_spark.runtime import errors, executors, job_labels, stages
from coast_spark.runtime.interrupts import watch
from coast_spark.runtime.messages import progress
from coast_spark.runtime.options import ReadOptions
from coast_spark.runtime.threads import side_work
from tests.oracle import essence

LOG = {"layout": "events", "column": ["user", "item"]}


def tasks_for(entries, groups, slots):
    totals = Totals(rankings=entries // 13, places=entries, work=8 * entries)
    return sizing.pass_tasks(sizing.pass_work(totals, groups), lambda: slots)


def test_a_pass_follows_the_slots_and_the_entries_times_the_groups():
    assert tasks_for(6_500_000, 8, slots=2) == 2
    assert 8 < tasks_for(6_500_000, 8, slots=400) < tasks_for(6_500_000, 100, slots=400) <= 400
    assert tasks_for(10**9, 30, slots=400) == 400
    assert tasks_for(10**9, 1000, slots=400) % 400 == 0 < tasks_for(10**9, 1000, slots=400) - 400
    assert sizing.pass_tasks(1000, slots=lambda: pytest.fail("a small pass needs no job to count the slots")) == 2


def test_many_results_are_merged_by_many_tasks_and_never_too_much_by_one():
    assert sizing.merge_tasks(196 * 600_000, keys=1, partitions=196, slots=lambda: 400) == 14
    assert sizing.merge_tasks(196 * 600_000, keys=1, partitions=196, slots=lambda: 2) == 2
    assert sizing.merge_tasks(2**33, keys=20, partitions=400, slots=lambda: 8) == 128


def sizes_of_tasks(population):
    return population.reduce(lambda blocks: [(0, [sum(map(len, blocks))])], list.__add__, 8)[0]


@pytest.mark.quick_cases("1-5")
@pytest.mark.parametrize(("given", "asked"), [(1, 5), (6, 3), (6, None)])
def test_partitions_is_the_number_of_tasks(spark, given, asked, tmp_path):
    frame = cs.simulate(900, items=6, spark=spark).repartition(given)
    with load(frame, ReadOptions(partitions=asked)) as population:
        sizes = sizes_of_tasks(population)
    is_uncached = job_labels.is_connect(spark)
    assert len(sizes) == (given if is_uncached else asked or 2) and sum(sizes) == 900 and min(sizes) > 0


@pytest.mark.long
def test_partitions_changes_no_model(spark):
    data = cs.simulate(600, items=40, top=6, components=3, phi=0.4)
    log = data.explode("ranking").rename(columns={"id": "user", "ranking": "item"})[["user", "item"]]
    expected = cs.fit(log, groups=3, **LOG)
    assert essence(cs.fit(log, groups=3, engine="spark", partitions=7, **LOG)) == essence(expected)
    with pytest.raises(cs.CoastError, match="partitions must be a whole number of at least 1"):
        cs.fit(log, partitions=0, **LOG)


def test_a_mapped_task_is_sent_only_its_own_inputs(spark, monkeypatch):
    inputs = [np.random.default_rng(seed).random(50_000 * (seed + 1)) for seed in range(5)]
    sent, dumps = [], executors.pickling.dumps_with_code
    monkeypatch.setattr(executors.pickling, "dumps_with_code", lambda task: sent.append(dumps(task)) or sent[-1])
    engine = spark_engine.SparkEngine(spark.range(1), None)
    found = engine.map(lambda values: (values.sum(), executors.partition_id()), inputs)
    assert [total for total, _ in found] == [values.sum() for values in inputs]
    assert len({task for _, task in found}) == 2 and max(map(len, sent)) < 10_000


def test_executors_that_have_the_package_are_not_sent_it_again(spark, monkeypatch):
    from pyspark import cloudpickle

    sizes, bundle = [], executors._self_contained

    def measured(*arguments):
        task = bundle(*arguments)
        sizes.append(len(cloudpickle.dumps(task)))
        return task

    with load(cs.simulate(100, spark=spark), ReadOptions()) as population:
        monkeypatch.setattr(executors, "_self_contained", measured)
        assert population.total(len) == 100
    assert (max(sizes) < 50_000) != job_labels.is_connect(spark)  # without a cache, no job brings their answer


@pytest.mark.long
def test_a_task_past_connects_limit_still_runs(spark):
    import pyarrow as pa

    ballast = np.random.default_rng(0).integers(256, size=140 * 2**20, dtype=np.uint8)

    def summed(batches):
        return [pa.RecordBatch.from_pydict({"total": [int(ballast.sum())]}) for _ in batches]

    if not job_labels.is_connect(spark):
        pytest.skip("only Spark Connect limits a request")
    assert executors.map_batches(spark.range(0, 1, 1, 1), summed, "total long").first().total == ballast.sum()


def test_the_cause_in_a_grpc_error_is_kept():
    said = (
        "<_MultiThreadedRendezvous of RPC that terminated with:\n\tstatus = StatusCode.RESOURCE_EXHAUSTED\n"
        '\tdetails = "Sent message larger than max (140 vs. 134)"\n\tdebug_error_string = "UNKNOWN"\n>'
    )
    with pytest.raises(cs.EngineError, match=r"RESOURCE_EXHAUSTED.*larger than max"), errors.spark_call():
        raise PySparkException(said)


def test_guests_are_spread_over_the_tasks(spark):
    from pyspark.sql import functions as f

    rng = np.random.default_rng(0)
    users = np.where(np.arange(3000) < 2400, np.tile(["", "NULL", " guest "], 1000), rng.integers(60, size=3000))
    log = pd.DataFrame({"user": users, "item": rng.integers(300, size=3000)})
    model = cs.fit(log, groups=2, max_leaves=1, missing=["Guest"], median="borda", **LOG)
    coalesces = "spark.sql.adaptive.coalescePartitions.enabled"
    spark.conf.set(coalesces, "false")
    try:
        scored = model.transform(spark.createDataFrame(log.to_dict("records"))).withColumn(
            "task", f.spark_partition_id()
        )
        rows = pd.DataFrame(map(dict, (row.asDict() for row in scored.select("user", "group", "task").collect())))
    finally:
        spark.conf.unset(coalesces)
    is_guest = ~rows["user"].str.isdigit()
    assert rows["group"].isna().equals(is_guest)
    assert rows[is_guest].groupby("user")["task"].nunique().tolist() == [2, 2, 2]
    assert rows[~is_guest].groupby("user")["task"].nunique().max() == 1


def labels_of_a_job(spark):
    def labels(batches):
        import pyarrow as pa
        from pyspark import TaskContext

        names = "spark.jobGroup.id", "spark.scheduler.pool", "spark.job.description", "spark.job.tags"
        found = {name: TaskContext.get().getLocalProperty(name) for name in names}
        return [pa.RecordBatch.from_pydict({"labels": [json.dumps(found)]}) for _ in batches]

    return json.loads(executors.map_batches(spark.range(0, 1, 1, 1), labels, "labels string").collect()[0].labels)


@pytest.mark.oldest
def test_jobs_on_other_threads_keep_the_callers_group_pool_and_tags(spark):
    add_tag, remove_tag, _ = job_labels.tag_methods(spark)
    properties = {"spark.jobGroup.id": uuid.uuid4().hex, "spark.scheduler.pool": "etl", "spark.job.description": "mine"}
    properties = {} if job_labels.is_connect(spark) else properties

    def in_a_step():
        with progress("Counting"):
            return labels_of_a_job(spark)

    add_tag("callers-tag")
    for name, value in properties.items():
        spark.sparkContext.setLocalProperty(name, value)
    try:
        with errors.spark_call(), side_work(at_once=True) as start:
            watch(spark)
            aside = start(in_a_step)()
        afterwards = labels_of_a_job(spark)
    finally:
        remove_tag("callers-tag")
        for name in properties:
            spark.sparkContext.setLocalProperty(name, None)
    assert "callers-tag" in aside["spark.job.tags"]
    if properties:
        assert properties | {"spark.job.description": "mine: coast_spark: Counting"} == {
            name: aside[name] for name in properties
        }
        assert afterwards["spark.job.description"] == "mine"


def test_a_stage_is_not_charged_for_those_inside_it(monkeypatch):
    monkeypatch.setattr(time, "monotonic", partial(next, iter([0, 1, 11, 13, 20, 20])))
    with stages.timing_stages():
        with stages.stage("outer"), stages.stage("inner"):
            pass
        seconds = stages.stage_seconds()
    monkeypatch.undo()
    assert seconds == {"outer": 3, "inner": 10}


@pytest.mark.long
def test_the_summary_has_the_stages_and_the_file_does_not(tmp_path):
    data = cs.simulate(300, items=1200, components=2, phi=0.4)
    first, second = cs.fit(data), cs.fit(data)
    assert {"read", "groups", "tree", "counts", "medians", "scoring"} <= first.summary()["stage_seconds"].keys()
    first.save(tmp_path / "a.json")
    second.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    loaded = cs.load(tmp_path / "a.json").summary()
    assert loaded["stage_seconds"] == {} != first.summary()["stage_seconds"] and loaded == first.summary()
