"""Speed as people really call it: a DataFrame, often no size, a nightly job. At one and at ten million rankings."""

from __future__ import annotations

import datetime
import itertools
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq

import coast_spark as cs
from coast_spark import nightly

from .harness import DATA, FIT, MILLION, consume, drain, mixture, race, ratio, require, spark, true_centres
from .harness import parquet as stored


def _path(rows: int) -> str:
    return stored("million" if rows == MILLION else "ten-million", lambda: mixture(spark(), rows))


def _race(rows: int, contenders: dict[str, Callable[[], Any]]) -> tuple[dict[str, float], dict[str, Any]]:
    """Ten million rankings take minutes, so they run once, in the process that the million has warmed up."""
    return race(contenders) if rows == MILLION else race(contenders, warm_ups=0, rounds=1)


def _has_true_medians(model: cs.Model) -> bool:
    return {tuple(np.argsort(median) + 1) for median in model.leaves["median"]} == true_centres()


def dataframe(rows: int = MILLION) -> None:
    """A DataFrame, against MLlib's KMeans reading the same DataFrame, and against a scan that does nothing."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.functions import array_to_vector

    frame = spark().read.parquet(_path(rows))

    def kmeans(solver: str) -> Any:
        """It caches its input by itself."""
        return KMeans(k=8, seed=0, solver=solver).fit(frame.select(array_to_vector("ranking").alias("features")))

    seconds, found = _race(
        rows,
        {
            "KMeans by rows": partial(kmeans, "row"),
            "KMeans by blocks": partial(kmeans, "block"),
            "scan": lambda: frame.mapInArrow(consume, "nothing int").collect(),
            "no size": partial(cs.fit, frame, layout="ranks"),
            "8 leaves": partial(cs.fit, frame, layout="ranks", max_leaves=8),
        },
    )
    require(_has_true_medians(found["no size"]) and _has_true_medians(found["8 leaves"]), "the medians")
    peer = min(("KMeans by rows", "KMeans by blocks"), key=seconds.__getitem__)
    ratio("no size given, times as fast as KMeans", seconds, peer, "no size", least=5)
    ratio("8 leaves, times as fast as KMeans", seconds, peer, "8 leaves", least=7)
    ratio("8 leaves, in scans", seconds, "8 leaves", "scan", most=3)


def night(rows: int = MILLION) -> None:
    """A night with no drift, against copying that day's Parquet through Spark."""
    folder = DATA / "night"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    settings = folder / "nightly.toml"
    settings.write_text(
        f'input = "{folder}/{{date}}"\noutput = "{folder}/published"\n[options]\nlayout = "ranks"\nengine = "spark"\n'
    )
    # The model is of one draw from the population, and every later day has another.
    first = datetime.date(2026, 1, 1)
    later = stored(f"another-{rows}", lambda: mixture(spark(), rows, seed=1, centre_seed=0))
    shutil.copytree(_path(rows), folder / str(first))
    nightly.run(settings, first)
    days = [first + datetime.timedelta(number) for number in range(1, 6)]
    for day in days:
        shutil.copytree(later, folder / str(day))
    to_run, to_copy = iter(days), itertools.cycle(days)

    def copy() -> None:
        spark().read.parquet(str(folder / str(next(to_copy)))).write.mode("overwrite").parquet(str(folder / "copy"))

    seconds, found = _race(rows, {"night": lambda: nightly.run(settings, next(to_run)), "copy": copy})
    require(not found["night"]["refitted"] and found["night"]["rows_used"] == rows, "a night that keeps its model")
    ratio("a night with no drift, in copies", seconds, "night", "copy", most=4)
    shutil.rmtree(folder)


def in_process(rows: int = MILLION) -> None:
    """An array in this process, against scikit-learn's KMeans on the ranks. Both may use all the cores."""
    from sklearn.cluster import KMeans

    ranks = pq.read_table(_path(rows))["ranking"].combine_chunks().flatten().to_numpy().reshape(rows, -1)
    floats = ranks.astype(np.float32)  # the peer's quickest input, made before the clock starts
    seconds, found = _race(
        rows,
        {
            "KMeans": lambda: KMeans(8, n_init=1, random_state=0).fit(ranks),
            "KMeans on float32": lambda: KMeans(8, n_init=1, random_state=0).fit(floats),
            "8 leaves": partial(cs.fit, ranks, layout="ranks", max_leaves=8, engine="local"),
        },
    )
    require(_has_true_medians(found["8 leaves"]), "the medians")
    ratio("in process, times as fast as KMeans on the same array", seconds, "KMeans", "8 leaves", least=2)
    ratio("in process, times as fast as KMeans on float32", seconds, "KMeans on float32", "8 leaves")


def long_table(rows: int = MILLION) -> None:
    """A long table with text ids, 20 rows for each ranking, against Spark's own groupBy and collect_list."""
    from pyspark.sql import functions as f

    def make() -> Any:
        wide = cs.simulate(rows, items=20, components=8, phi=0.5, spark=spark())
        user = f.format_string("user-%08d", "id").alias("user")
        return wide.select(user, f.posexplode("ranking").alias("rank", "item")).repartition(8, "item")

    frame = spark().read.parquet(stored(f"long-text-{rows}", make))
    grouped = frame.groupBy("user").agg(f.collect_list(f.struct("item", "rank")))
    contenders = {"collect_list": partial(drain, grouped), "8 leaves": partial(cs.fit, frame, max_leaves=8)}
    seconds, found = _race(rows, contenders)
    require(found["8 leaves"].summary()["rows"] == 20 * rows, "the rows of the long table")
    ratio(f"{20 * rows:,} long rows, in collect_lists", seconds, "8 leaves", "collect_list", most=2)


def parquet() -> None:
    """A Parquet path decoded by the executors' Python, against the same path through Spark's own reader."""
    fit = partial(cs.fit, _path(MILLION), engine="spark", **FIT)

    def through_spark() -> cs.Model:
        with patch("coast_spark.formats.parquet.with_scan", lambda table, *_: table):
            return fit()

    seconds, found = race({"Spark's reader": through_spark, "own scan": fit})
    require(all(map(_has_true_medians, found.values())), "the medians")
    ratio("with the own scan, times as fast as with Spark's reader", seconds, "Spark's reader", "own scan")


def ten_million() -> None:
    """The same calls on ten million rankings, each after the million has warmed it up."""
    for benchmark in (dataframe, night, in_process, long_table):
        for rows in (MILLION, 10 * MILLION):
            print(f"-- {benchmark.__name__}, {rows:,} rankings", flush=True)
            benchmark(rows)


CALLS = [dataframe, night, in_process, long_table, parquet]
