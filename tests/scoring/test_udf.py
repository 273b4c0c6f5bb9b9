"""Scores as a Spark expression: `udf`, and the plan that `transform` makes."""

import re

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.runtime import pickling
from tests.model.test_contract import plain
from tests.scoring.test_predict import ITEMS, LOG, MIXTURE, ORDERS, RANKS


@pytest.fixture(scope="module")
def model():
    return cs.fit(pd.DataFrame({"ranking": ORDERS}), **MIXTURE)


@pytest.fixture(scope="module")
def days(spark, tmp_path_factory):
    """The second day has an invalid row."""
    rows = pd.DataFrame({"id": range(6), "day": [1, 1, 1, 2, 2, 2], "note": "x", "ranking": [*ORDERS[:5], None]})
    folder = tmp_path_factory.mktemp("days")
    rows.to_parquet(folder / "rows.parquet")
    return folder


def plan_of(frame, capsys):
    capsys.readouterr()
    frame.explain("formatted")
    return capsys.readouterr().out


def evaluations(plan):
    """The calls of the UDF in all the operators that run Python."""
    return sum(len(re.findall(r"coast_scores\(", line)) for line in re.findall(r"(?m)^Arguments: .*", plan))


def test_spark_prunes_and_filters_below_transform(model, days, spark, capsys):
    scored = model.transform(spark.read.parquet(str(days)))
    wanted = scored.where("day = 1 AND distance >= 0").select("id", "leaf", "group")
    plan = plan_of(wanted, capsys)
    assert re.search(r"PushedFilters: \[.*EqualTo\(day,1\)", plan)
    assert re.search(r"ReadSchema: struct<(.*)>", plan)[1] == "id:bigint,day:bigint,ranking:array<string>"
    assert evaluations(plan) == 1
    expected = [(row, *map(model.predict(ORDERS[row]).get, ("leaf", "group"))) for row in range(3)]
    assert list(map(tuple, wanted.collect())) == expected


def test_the_struct_is_evaluated_once_and_works_in_sql(model, days, spark, capsys):
    frame, score = spark.read.parquet(str(days)), model.udf(on_invalid="skip", probabilities=True)
    assert evaluations(plan_of(frame.withColumn("scores", score("ranking")).select("id", "scores.*"), capsys)) == 1
    spark.udf.register("coast_scores", score)
    rows = spark.sql(f"SELECT s.* FROM (SELECT coast_scores(ranking) AS s FROM parquet.`{days}`)").collect()
    for row, order in zip(rows, ORDERS[:5]):
        assert row.asDict() == model.predict(order, probabilities=True) | {"invalid_reason": None}
    assert list(rows[5]) == [None] * (len(rows[5]) - 1) + ["'ranking' is null; an empty ranking is an empty list"]


def test_a_worker_unpickles_a_model_once_and_keeps_only_the_latest():
    first, second = (pickling.dumps(pickling.Resident(np.arange(size).take)) for size in (3, 4))
    kept = pickling.loads(first)
    assert pickling.loads(first) is kept and kept(2) == 2
    assert pickling.loads(second)(3) == 3 and pickling.loads(first) is not kept


def test_gaps_in_lists_reach_transform_as_they_are(model, spark):
    lists = [["c", None, "a"], [], [None], ["", "b", "new"], None]
    frame = spark.createDataFrame([(each,) for each in lists], "ranking array<string>").coalesce(1)
    expected = plain(model.transform(pd.DataFrame({"ranking": lists}), on_invalid="skip"))
    assert [row.asDict() for row in model.transform(frame, on_invalid="skip").collect()] == expected


@pytest.mark.long
@pytest.mark.oldest
def test_a_stream_and_errors(model, days, spark, tmp_path):
    frame = spark.read.parquet(str(days))
    stream = spark.readStream.schema(frame.schema).parquet(str(days)).where("day = 1")
    scored = model.transform(stream).withColumn("scores", model.udf()("ranking"))
    writer = scored.writeStream.trigger(availableNow=True).option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.start(str(tmp_path / "scored"), format="parquet").awaitTermination()
    rows = spark.read.parquet(str(tmp_path / "scored")).orderBy("id").collect()
    assert [row.scores.asDict() for row in rows] == list(map(model.predict, ORDERS[:3]))
    assert [row.distance for row in rows] == [row.scores.distance for row in rows]

    with pytest.raises(Exception, match=r"1 invalid row:\s+partition 0, row 6: 'ranking' is null"):
        frame.select(model.udf()("ranking")).collect()
    with pytest.raises(Exception, match="The model takes 'ranking', or a whole ranking.*given 2 values"):
        frame.select(model.udf()("id", "ranking")).collect()


@pytest.mark.long
@pytest.mark.oldest
def test_each_form_of_argument(spark):
    """Each says that c is before a. Before Spark 4.1 they come through pandas, which changes their types."""
    ids = {item: 40_000_000_000 + number for number, item in enumerate(ITEMS)}
    c, a = ids["c"], ids["a"]
    counted = LOG.loc[LOG.index.repeat(LOG["plays"]), ["customer", "item"]]
    forms = [
        (
            cs.fit([list(map(ids.get, order)) for order in ORDERS], layout="orders"),
            [c, a],
            [f"array({c}, NULL, {a})", f"array(array({c}), array({a}))", f"'{c} > {a}'"],
        ),
        (
            cs.fit(RANKS, layout="ranks"),
            ["c", "a"],
            [
                "2, CAST(NULL AS INT), 1, CAST(NULL AS INT), CAST(NULL AS INT)",
                "array(2, NULL, 1, NULL, NULL)",
                "named_struct('c', 1, 'a', 2)",
                "map('c', 1, 'a', 2)",
            ],
        ),
        (
            cs.fit(LOG, layout="events", column=list(LOG)),
            ["c", "a"],
            [
                "array('c', 'a')",
                "map('a', 1.5, 'c', 7, 'b', -1)",
                "array(struct('c', 1), struct('a', 2), struct('c', 2))",
                "array(named_struct('plays', 1, 'item', 'a'), named_struct('plays', 2, 'item', 'c'))",
                "array(named_struct('PLAYS', 1, 'Item', 'a'), named_struct('PLAYS', 2, 'Item', 'c'))",
            ],
        ),
        (cs.fit(counted, layout="events", column=list(counted)), ["c", "a"], ["array('c', 'a', 'c')"]),
    ]
    for model, order, arguments in forms:
        spark.udf.register("scores", model.udf())
        (row,) = spark.sql(f"SELECT {', '.join(f'scores({each})' for each in arguments)}").collect()
        assert [scores.asDict() for scores in row] == [model.predict(order, layout="orders")] * len(arguments)


@pytest.mark.long
@pytest.mark.oldest
def test_a_persons_invalid_rows_and_huge_ids(spark):
    model = cs.fit(LOG, layout="events", column=list(LOG))
    people = [([("c", 2), ("b", None), ("a", 1)],), ([("b", None)],), ([],), (None,)]
    frame = spark.createDataFrame(people, "rows array<struct<item: string, plays: int>>").coalesce(1)
    some_valid, *others = frame.select(model.udf(on_invalid="skip")("rows").alias("s")).select("s.*").collect()
    assert some_valid.asDict() == model.predict(["c", "a"]) | {"invalid_reason": None}
    reasons = ["in 'plays', the amount is missing", None, "it is null; a person without rows has an empty list"]
    assert [(row.leaf, row.invalid_reason) for row in others] == [(None, reason) for reason in reasons]

    ids = {item: 2**59 + number for number, item in enumerate(ITEMS)}
    model = cs.fit([list(map(ids.get, order)) for order in ORDERS], layout="orders")
    frame = spark.createDataFrame([([ids["c"], None, ids["a"]],)], "ranking array<bigint>")
    assert model.transform(frame).drop("ranking").first().asDict() == model.predict([ids["c"], ids["a"]])
