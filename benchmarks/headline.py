"""Default fits of logs like those that users bring, against the k-means that they would run otherwise."""

from __future__ import annotations

import uuid
from functools import partial
from typing import Any

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs

from .catalogue import mllib
from .harness import DATA, REAL, race, ratio, report, require, spark, timed
from .populations import mixed_log
from .real_logs import AS_SAVED
from .scale import apart, memory
from .trust import svd_kmeans

MIXED_PEOPLE = 200_000
FIT: dict[str, Any] = {"layout": "events", "column": ["user", "item"]}


def _peer(rows: pd.DataFrame, groups: int) -> None:
    totals = rows.groupby(["user", "item"], as_index=False)["value"].sum()
    svd_kmeans(totals[totals["value"] > 0], groups, seed=0)


def real_logs() -> None:
    """Four real logs in process, against TF-IDF, SVD and k-means from the same frames, told as many groups."""
    totals = {"coast": 0.0, "k-means": 0.0}
    for name, read in AS_SAVED.items():
        rows = read()
        fit = partial(cs.fit, rows, layout="events", column=list(rows))
        groups = len(fit().groups)
        seconds, found = race({"coast": fit, "k-means": partial(_peer, rows, groups)}, warm_ups=0)
        ratio(f"{name}, {groups} groups, in times k-means", seconds, "coast", "k-means")
        print(" ", found["coast"].summary()["stage_seconds"])
        totals = {method: total + seconds[method] for method, total in totals.items()}
    ratio("all four, in times k-means", totals, "coast", "k-means", most=10)


def mixed_path(times: int = 1) -> str:
    """The mixed log with so many times its people, as Parquet files in which a person's rows are scattered."""
    folder = DATA / f"mixed-{times}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for part in range(times):
            log = mixed_log(MIXED_PEOPLE, seed=part).sample(frac=1, random_state=0)
            log["user"] += part * MIXED_PEOPLE
            for file in range(4):
                log[file::4].to_parquet(folder / f"{part}-{file}.parquet", index=False)
        (folder / "_SUCCESS").touch()
    return str(folder)


def _kmeans_of_sets(log: Any, solver: str, iterations: int = 20) -> Any:
    from pyspark.ml.clustering import KMeans
    from pyspark.sql import functions as f

    sets = log.groupBy("user").agg(f.collect_set(f.col("item").cast("string")).alias("ranking"))
    return mllib(sets, KMeans(k=12, seed=0, maxIter=iterations, solver=solver))


def mixed() -> None:
    """The mixed log on Spark, with no options, against `collect_set`, `CountVectorizer` and `KMeans(k=12)`."""
    log, context = spark().read.parquet(mixed_path()).select("user", "item"), spark().sparkContext
    seconds, _ = race({"coast": partial(cs.fit, log, **FIT)}, warm_ups=1)
    for solver, target in (("auto", {"least": 3.0}), ("block", {})):
        _kmeans_of_sets(log.where("user < 20000"), solver, iterations=2)
        seconds[solver], _ = timed(partial(_kmeans_of_sets, log, solver))  # too slow to repeat
        ratio(f"times as fast as k-means with the solver {solver!r}", seconds, solver, "coast", **target)

    context.setJobGroup(group := uuid.uuid4().hex, "benchmark")
    model = cs.fit(log, **FIT)
    jobs = len(context.statusTracker().getJobIdsForGroup(group))
    report("jobs", jobs, str(model.summary()["stage_seconds"]), most=25)
    new = mixed_log(20_000, seed=1)
    found = model.transform(new, per="person").sort_values("user")["group"]
    agreement = adjusted_rand_score(new.groupby("user")["interest"].first(), found)
    report("adjusted Rand index against new people's main interests", agreement, f"{len(model.groups)} groups")


def ten_times_mixed() -> None:
    """The mixed log and ten times as much, each in a process of its own with a 1 GB heap."""
    few, many = (apart(mixed_path(times), FIT, warm_up=mixed_path()) for times in (1, 10))
    require(abs(many["rows"] / few["rows"] - 10) < 0.1, "ten times the events")
    report("ten times the log, time", many["seconds"] / few["seconds"], most=11)
    times = f"{many['driver_seconds']:.1f} s, {few['driver_seconds']:.1f} s"
    report("ten times the log, the driver's processor time", many["driver_seconds"] / few["driver_seconds"], times)
    for name, found in (("the mixed log", few), ("ten times the log", many)):
        memory(name, found)
        print(" ", found["stage_seconds"])


def steam() -> None:
    """The README's result: the largest groups of the Steam log, with their shares of the players and of the hours."""
    rows = pd.read_csv(REAL / "steam.csv.gz", names=["player", "game", "kind", "hours", "zero"]).query("kind == 'play'")
    model = cs.fit(rows, layout="events", column=["player", "game", "hours"])
    groups = model.groups.merge(
        model.totals(rows, "hours", of="group"), left_on=["id", "name"], right_on=["group", "name"]
    )
    print(f"{len(groups)} groups", groups[["name", "weight", "share", "stability"]].head(3).round(2), sep="\n")
