"""Comparisons, tied to the people who made them."""

from __future__ import annotations

import resource

import numpy as np
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs

from .harness import DATA, report, require, spark, timed
from .populations import comparisons


def few_comparisons() -> None:
    """1,500 people with 15 noisy comparisons each among 12 items, from 3 tastes, with no size given; 20 seeds."""
    counts, indexes = [], []
    for seed in range(20):
        data = comparisons(1500, 15, seed=seed, taste_seed=seed)
        model = cs.fit(data, user="person")
        people = model.transform(data).groupby("person").first()
        counts.append(len(model.groups))
        indexes.append(adjusted_rand_score(people["taste"], people["group"]))
    report("runs with 3 groups", counts.count(3), least=20)
    report("adjusted Rand index, lowest", min(indexes), f"mean {np.mean(indexes):.3f}", least=0.9)


def many_comparisons() -> None:
    """Ten million comparisons in random order, on Spark with a 1 GB driver. Run it alone, so that it starts the JVM."""
    folder, people = DATA / "comparisons", 33_334
    folder.mkdir(parents=True, exist_ok=True)
    for part in range(20):
        if not (path := folder / f"{part}.parquet").exists():
            rows = comparisons(people, 15, seed=part).assign(
                person=lambda its, part=part: its["person"] + part * people
            )
            rows.sample(frac=1, random_state=part).to_parquet(path, index=False)
    session = spark("1g")
    require(session.conf.get("spark.driver.memory") == "1g", "the driver has 1 GB")
    frame = session.read.parquet(str(folder))
    seconds, model = timed(lambda: cs.fit(frame, user="person"))
    found = model.transform(frame.where(f"person < {people}")).select("person", "taste", "group").distinct().toPandas()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report(
        "seconds", seconds, f"{model.summary()['rows']:,} rows, {len(model.groups)} groups, Python's peak {peak:.0f} MB"
    )
    report("adjusted Rand index", adjusted_rand_score(found["taste"], found["group"]), least=0.9)
