"""Scoring anywhere: one person by `predict`, and a Spark column by `udf`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

import coast_spark as cs

from .catalogue import lists
from .harness import MILLION, drain, race, ratio, report, require, spark

_CALLS = 100  # the calls, each with one ranking, that a time is averaged over


def predict() -> None:
    """A top-50 list of 20,000 items under 100 groups, against `transform` of a frame with that one row."""
    rows = cs.simulate(20_000, items=20_000, top=50, components=100, family="catalogue")[["ranking"]]
    model, frames = cs.fit(rows, groups=100), [rows[row : row + 1] for row in range(_CALLS)]
    rankings = [list(ranking) for ranking in rows["ranking"][:_CALLS]]
    texts = list(map(" > ".join, rankings))
    seconds, found = race(
        {
            "transform": lambda: [model.transform(frame) for frame in frames],
            "predict": lambda: list(map(model.predict, rankings)),
            "predict of a text": lambda: list(map(model.predict, texts)),
        },
        warm_ups=1,
    )
    expected = [frame.drop(columns="ranking").to_dict("records")[0] for frame in found["transform"]]
    require(found["predict"] == found["predict of a text"] == expected, "the scores")
    for name, total in seconds.items():
        report(f"{name}, milliseconds a call", 1000 * total / _CALLS)
    ratio("predict, times as fast as transform of one row", seconds, "transform", "predict", least=20)
    ratio("predict of a text, times as fast", seconds, "transform", "predict of a text")


def _idle_udf() -> Any:
    """It receives the lists, and gives a null for each. It needs Spark 4.1."""
    from pyspark.sql.functions import ArrowUDFType, arrow_udf

    def nulls(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        return (pa.nulls(len(batch), pa.int32()) for batch in batches)

    return arrow_udf(nulls, "int", ArrowUDFType.SCALAR_ITER)


def udf(rows: int = MILLION) -> None:
    """A million top-10 lists of 50,000 items under 8 groups, against a UDF that does nothing."""
    frame = spark().read.parquet(lists(rows, 50_000))
    model = cs.fit(frame, groups=8)
    score, idle = model.udf(), _idle_udf()
    seconds, _ = race(
        {
            "udf": lambda: drain(frame.withColumn("scores", score("ranking"))),
            "transform": lambda: drain(model.transform(frame)),
            "a hundredth": lambda: drain(model.transform(frame).where(f"id < {rows // 100}").select("id", "group")),
            "idle UDF": lambda: drain(frame.withColumn("scores", idle("ranking"))),
        }
    )
    sizes = frame.groupBy(score("ranking")["group"].alias("group")).count().orderBy("group").collect()
    require([row["count"] for row in sizes] == model.groups.sort_values("id")["n_rankings"].tolist(), "the groups")
    ratio("udf, in UDFs that do nothing", seconds, "udf", "idle UDF", most=2.5)
    ratio("transform, in UDFs that do nothing", seconds, "transform", "idle UDF")
    ratio("transform with a later filter to a hundredth, times as fast", seconds, "transform", "a hundredth")
