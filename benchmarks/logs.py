"""From a log of events to groups, against what Spark alone takes to sum the log and collect each person's list."""

from __future__ import annotations

from functools import partial
from typing import Any

from sklearn.metrics import adjusted_rand_score

import coast_spark as cs

from .harness import MILLION, drain, parquet, race, ratio, report, require, spark
from .scale import apart, memory

_EVENTS_A_PERSON = 20  # on average
_LISTED = 30  # the length of the list that a person's events are drawn from
FIT: dict[str, Any] = {"layout": "events", "column": ["user", "item", "quantity"], "groups": 8}


def _people(rows: int) -> Any:
    shares = [1 / rank for rank in range(1, 9)]
    people = rows // _EVENTS_A_PERSON
    return cs.simulate(people, items=50_000, components=8, shares=shares, top=_LISTED, spark=spark())


def _log(rows: int) -> Any:
    """Each person has a lognormal number of events, mostly with the head of their list, scattered over the files.

    One event in 50 is a return, and one in 50 a guest's.
    """
    from pyspark.sql import functions as f

    people = _people(rows)  # first, since Spark's functions need its session
    events = 1 + f.floor(f.exp(f.randn(1) - 0.5) * (_EVENTS_A_PERSON - 0.5)).cast("int")
    log = people.withColumn("events", events).select("id", "ranking", f.explode(f.sequence(f.lit(1), "events")))
    return log.select(
        f.when(f.rand(2) >= 0.02, f.col("id")).alias("user"),
        f.col("ranking")[f.floor(f.pow(f.rand(3), 2) * _LISTED).cast("int")].alias("item"),
        f.when(f.rand(4) < 0.02, -1).otherwise(1 + f.floor(f.pow(f.rand(5), 3) * 6)).cast("int").alias("quantity"),
    ).repartition(8 * rows // (10 * MILLION))


def _path(rows: int) -> str:
    return parquet(f"events-{rows}", partial(_log, rows))


def _against_spark_alone(what: str, log: Any, most: float = 2.5) -> cs.Model:
    from pyspark.sql import functions as f

    total = f.sum("quantity") if "quantity" in log.columns else f.count("*")
    sums = log.groupBy("user", "item").agg(total.alias("total"))
    lists = sums.groupBy("user").agg(f.collect_list(f.struct("item", "total")))
    fit = partial(cs.fit, log, **FIT | {"column": log.columns})
    seconds, found = race({"sum and collect": partial(drain, lists), "8 groups": fit}, 1)
    listed = sums.where("total > 0 and user is not null").select("user").distinct().count()
    require(found["8 groups"].summary()["n_rankings"] == listed, "the number of people")
    ratio(f"{log.count():,} {what}, in times Spark alone", seconds, "8 groups", "sum and collect", most=most)
    print(" ", found["8 groups"].summary()["stage_seconds"])
    return found["8 groups"]


def events() -> None:
    """Ten million events of 500,000 people and 50,000 items, with whole numbers for ids."""
    log = spark().read.parquet(_path(10 * MILLION))
    people = _against_spark_alone("events", log).transform(log, per="person")
    truth = _people(10 * MILLION).selectExpr("id as user", "component")
    groups, tastes = zip(*people.join(truth, "user").select("group", "component").collect())
    report("adjusted Rand index against the true tastes", adjusted_rand_score(tastes, groups))


def two_columns() -> None:
    """The same events, as a person and an item alone."""
    _against_spark_alone("events as two columns", spark().read.parquet(_path(10 * MILLION)).select("user", "item"), 2)


def text_ids() -> None:
    """The same events, with text for ids."""
    as_text = "'user-' || lpad(user, 9, '0') as user", "'sku-' || item as item", "quantity"
    path = parquet("events-text", lambda: spark().read.parquet(_path(10 * MILLION)).selectExpr(*as_text))
    _against_spark_alone("events with text ids", spark().read.parquet(path))


def one_heavy_person() -> None:
    """The same events, against those in which all the rows of every second person are one person's."""
    plain = spark().read.parquet(_path(10 * MILLION))
    merged = "if(user % 2 = 0, 0, user) as user", "item", "quantity"
    skewed = spark().read.parquet(parquet("events-skewed", lambda: plain.selectExpr(*merged)))
    seconds, _ = race({"skewed": partial(cs.fit, skewed, **FIT), "plain": partial(cs.fit, plain, **FIT)}, 1)
    ratio("with half of the rows one person's, in times the plain log", seconds, "skewed", "plain", most=1)


def hundred_million() -> None:
    """Ten times the events and the people, each in a process of its own with a 1 GB heap."""
    small, large = (_path(rows * MILLION) for rows in (10, 100))
    few, many = (apart(path, FIT, warm_up=small) for path in (small, large))
    require(abs(many["rows"] / few["rows"] - 10) < 0.1, "ten times the events")
    report("100M over 10M, time", many["seconds"] / few["seconds"], most=11)
    report("100M over 10M, the driver's Python memory", many["driver"] / few["driver"], most=1.1)
    memory("10M", few)
    memory("100M", many)
