"""Short lists from a large catalogue: speed against MLlib, growth, and quality where tastes are not Plackett-Luce."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs

from .harness import DATA, MILLION, drain, parquet, race, ratio, report, require, spark
from .scale import apart, memory

_JUDGED = 100_000  # lists on which the adjusted Rand index is taken


def lists(rows: int, items: int) -> str:
    """Top-10 lists from 8 tastes, with worth = lognormal(1.5) / (popularity rank + 10)."""
    draw = partial(cs.simulate, rows, items=items, components=8, family="catalogue", top=10)
    return parquet(f"lists-{rows}-{items}", lambda: draw(spark=spark()))


def mllib(frame: Any, estimator: Any) -> Any:
    """The whole of what a user would run: count the vocabulary, cache the vectors, and fit."""
    from pyspark.ml import PipelineModel
    from pyspark.ml.feature import CountVectorizer

    vectoriser = CountVectorizer(inputCol="ranking", outputCol="features").fit(frame)
    vectors = vectoriser.transform(frame).select("features").cache()
    fitted = estimator.fit(vectors)
    vectors.unpersist(True)
    return PipelineModel([vectoriser, fitted])


def _agreement(model: Any, frame: Any, column: str) -> float:
    found = model.transform(frame.limit(_JUDGED)).select("component", column).toPandas()
    return adjusted_rand_score(found["component"], found[column])


def megabytes(model: cs.Model) -> float:
    model.save(DATA / "model.json")
    return (DATA / "model.json").stat().st_size / 1e6


def mixture() -> None:
    """A million top-10 lists of 50,000 items, from a DataFrame."""
    from pyspark.ml.clustering import KMeans

    frame = spark().read.parquet(lists(MILLION, 50_000))
    seconds, found = race(
        {
            "KMeans": lambda: mllib(frame, KMeans(k=8, seed=0, solver="block")),
            "groups=8": lambda: cs.fit(frame, groups=8),
            "no options": lambda: cs.fit(frame),
        },
        warm_ups=1,
    )
    ratio("groups=8, times as fast as CountVectorizer and KMeans", seconds, "KMeans", "groups=8", least=4)
    ratio("no options, times as fast as CountVectorizer and KMeans", seconds, "KMeans", "no options")
    report("groups found with no options", len(found["no options"].groups), least=8, most=8)
    report("adjusted Rand index of groups=8", _agreement(found["groups=8"], frame, "group"), least=0.95)
    report("adjusted Rand index of KMeans", _agreement(found["KMeans"], frame, "prediction"))
    model = found["groups=8"]
    report("the model file in MB", megabytes(model), most=20)
    seconds, _ = race(
        {
            "transform": lambda: drain(model.transform(frame)),
            "complete": lambda: drain(model.complete(frame)),
            "pass-through": lambda: drain(frame.mapInArrow(lambda batches: batches, frame.schema)),
        },
        warm_ups=1,
    )
    for name in ("transform", "complete"):
        ratio(f"{name}, in pass-throughs", seconds, name, "pass-through")


def tree() -> None:
    """A million top-10 lists of 1,000 items, from a DataFrame."""
    from pyspark.ml.clustering import KMeans

    frame = spark().read.parquet(lists(MILLION, 1000))
    contenders = {
        "KMeans": lambda: mllib(frame, KMeans(k=8, seed=0, solver="block")),
        "tree": lambda: cs.fit(frame, max_leaves=8),
    }
    seconds, found = race(contenders, warm_ups=1)
    counted = found["tree"].transform(frame).groupBy("leaf").count().toPandas().sort_values("leaf")
    require(counted["count"].tolist() == found["tree"].leaves["n_rankings"].tolist(), "the leaves' sizes")
    ratio("max_leaves=8, times as fast as CountVectorizer and KMeans", seconds, "KMeans", "tree", least=2)
    top_five = cs.fit(cs.simulate(MILLION, items=1000, components=8, family="catalogue", top=5, spark=spark()))
    report("a million top-5 lists with no options, the model file in MB", megabytes(top_five), most=5)


def growth() -> None:
    """groups=8 on ten times the lists, and on ten times the catalogue: one run each, after a small fit."""
    sizes = {
        "1M of 50,000": (MILLION, 50_000),
        "10M of 50,000": (10 * MILLION, 50_000),
        "1M of 5,000": (MILLION, 5000),
        "1M of 20,000": (MILLION, 20_000),
        "1M of 200,000": (MILLION, 200_000),
    }
    found = {
        name: apart(lists(*size), {"groups": 8}, warm_up=lists(MILLION // 10, 5000)) for name, size in sizes.items()
    }
    seconds = {name: each["seconds"] for name, each in found.items()}
    ratio("ten times the lists", seconds, "10M of 50,000", "1M of 50,000", most=11)
    ratio("ten times the catalogue", seconds, "1M of 50,000", "1M of 5,000", most=2)
    ratio("ten times the catalogue", seconds, "1M of 200,000", "1M of 20,000", most=2)
    drivers = found["10M of 50,000"]["driver"] / found["1M of 50,000"]["driver"]
    report("ten times the lists, the driver's Python memory", drivers, most=1.1)
    for name, each in found.items():
        memory(name, each)


def tastes() -> None:
    """The mixture against the nearest median where tastes are not Plackett-Luce: 5,000 rankings, over 3 seeds."""
    cases = {
        "Mallows, complete, 20 items": (20, 0.8, None, None),
        "Mallows, top 5 of 30": (30, 0.8, 5, None),
        "Mallows, top 10 of 100": (100, 0.95, 10, None),
        "Mallows, 10 shown of 100": (100, 0.9, None, 10),
        "Mallows, 8 shown of 20": (20, 0.6, None, 8),
    }
    for name, (items, phi, top, shown) in cases.items():
        found = []
        for seed in range(3):
            data = cs.simulate(5000, items=items, components=6, phi=phi, top=top, layout="ranks", seed=seed)
            ranks = np.stack(data["ranking"]).astype(float)
            if shown:
                ranks[np.random.default_rng(seed).random(ranks.shape).argsort(axis=1) >= shown] = np.nan
            fit = partial(
                cs.fit, ranks, layout="ranks", unranked="unknown" if shown else "last", groups=6, max_leaves=6
            )
            models = [fit(group_method=method, median="local_search") for method in ("mixture", "nearest")]
            found.append([adjusted_rand_score(data["component"], model.transform(ranks)["group"]) for model in models])
        ours, nearest = np.mean(found, axis=0)
        report(f"{name}: adjusted Rand index over nearest's", ours - nearest, f"{ours:.3f}, {nearest:.3f}", least=-0.02)
