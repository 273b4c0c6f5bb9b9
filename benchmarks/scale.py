"""Time, memory and traffic as the data grows. Each measurement is a process of its own, with a 1 GB JVM heap."""

from __future__ import annotations

import json
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

import coast_spark as cs
from coast_spark.engine import spark as wire

from .harness import FIT, MILLION, hush, mixture, parquet, race, report, require, spark, timed

_MB = 2**20


def _watch(peaks: dict[str, float]) -> None:
    while True:
        peaks["driver"] = max(peaks["driver"], psutil.Process().memory_info().rss / _MB)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                kind = "jvm" if child.name() == "java" else "task"
                if kind == "jvm" or "pyspark.daemon" in child.cmdline():
                    peaks[kind] = max(peaks[kind], child.memory_info().rss / _MB)
        threading.Event().wait(0.2)


def _measure(path: str, options: dict[str, Any], repeat: bool, warm_up: str | None, save: str | None) -> dict[str, Any]:
    session, peaks, received, decode = spark("1g"), {"jvm": 0.0, "task": 0.0, "driver": 0.0}, [0], wire._decoded

    def counting(message: Any) -> Any:
        received[0] += len(message)
        return decode(message)

    def fit() -> cs.Model:
        received[0], started = 0, time.process_time()
        model = cs.fit(session.read.parquet(path), **options)
        peaks["driver_seconds"] = time.process_time() - started
        return model

    wire._decoded = counting  # in the driver, this sees everything that jobs return but the first rows
    threading.Thread(target=_watch, args=(peaks,), daemon=True).start()
    if warm_up:
        cs.fit(session.read.parquet(warm_up), **options)
    if repeat:
        times, models = race({"fit": fit}, warm_ups=1)
        seconds, model = times["fit"], models["fit"]
    else:
        seconds, model = timed(fit)
    summary, peaks = model.summary(), dict(peaks)
    if save:
        model.save(save)
    return peaks | {
        "seconds": seconds,
        "received": received[0],
        "notices": model.notices,
        "partitions": session.read.parquet(path).rdd.getNumPartitions(),
        **{name: summary[name] for name in ("rows", "variability", "stage_seconds")},
    }


def apart(
    path: str,
    options: dict[str, Any] = FIT,
    repeat: bool = False,
    split_bytes: str = "128m",
    warm_up: str | None = None,
    save: str | None = None,
) -> dict[str, Any]:
    arguments = json.dumps([path, options, repeat, split_bytes, warm_up, save])
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, arguments]))


def memory(what: str, found: dict[str, Any]) -> None:
    detail = f"driver Python {found['driver']:.0f} MB, JVM resident {found['jvm']:.0f} MB, {found['seconds']:.1f} s"
    report(f"{what}, largest Python task in MB", found["task"], detail, most=1024)


def rows() -> None:
    """One million rankings, then ten."""
    one = apart(parquet("million", lambda: mixture(spark())), repeat=True)
    ten = apart(parquet("ten-million", lambda: mixture(spark(), 10 * MILLION)), repeat=True)
    require(ten["rows"] == 10 * one["rows"] and abs(ten["variability"] / one["variability"] - 1) < 0.01, "ten million")
    report("10M over 1M, time", ten["seconds"] / one["seconds"], most=11)
    report("10M over 1M, the driver's Python memory", ten["driver"] / one["driver"], most=1.1)
    memory("1M", one)
    memory("10M", ten)


def items() -> None:
    """Many items: 500 in full, and top-3 ballots of 1,000."""
    found = apart(parquet("500-items", lambda: mixture(spark(), 100_000, 500)))
    require(found["variability"] < 1500, "the components of 500 items are told apart")
    memory("100,000 x 500", found)
    path = parquet("1000-items", lambda: mixture(spark(), 100_000, 1000, 0.997, top=3, layout="orders"))
    memory("100,000 top-3 ballots of 1,000 items", apart(path, {"max_leaves": 8}))


def partitions() -> None:
    """The same million in 2,000 partitions."""
    few = apart(parquet("million", lambda: mixture(spark())))
    many = apart(parquet("2000-files", lambda: mixture(spark()).repartition(2000)), split_bytes="4m")
    require(many["variability"] == few["variability"] and many["partitions"] == 2000, "the model of 2,000 partitions")
    detail = ", ".join(
        f"{f['partitions']} partitions: {f['received']:,} bytes, {f['seconds']:.0f} s" for f in (few, many)
    )
    report("bytes to the driver, many partitions over few", many["received"] / few["received"], detail, most=1.01)


def long() -> None:
    """A long table of 20 million rows."""
    from pyspark.sql import functions as f

    def make() -> Any:
        wide = cs.simulate(MILLION, items=20, components=8, phi=0.5, spark=spark())
        rows = wide.select(f.col("id").alias("user"), f.posexplode("ranking").alias("rank", "item"))
        return rows.repartition(8, "item")

    found = apart(parquet("long", make), {"max_leaves": 8})
    require(found["rows"] == 20 * MILLION, "the rows of the long table")
    memory("20 million long rows", found)


if __name__ == "__main__":
    hush()
    _path, _options, _repeat, _split_bytes, _warm_up, _save = json.loads(sys.argv[1])
    spark("1g").conf.set("spark.sql.files.maxPartitionBytes", _split_bytes)
    print(json.dumps(_measure(_path, _options, _repeat, _warm_up, _save)))
