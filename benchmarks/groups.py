"""Many groups from much data; and on real data, how good the groups are and what they make of junk."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs
from coast_spark.groups.mixture.draws import top_items
from coast_spark.runtime.arrays import rows_by_label, slices

from .catalogue import megabytes, mllib
from .harness import DATA, MILLION, race, ratio, report, spark, timed
from .populations import FAMILIES, FORMS, cloud, draw, found_tastes, with_junk
from .real_logs import GROUPS_ALONE, movielens
from .scale import apart, memory


def _lists(rows: int, tastes: int, seed: int = 0) -> str:
    """As `unequal_tastes`, but drawn a taste at a time, which is far quicker for hundreds of them."""
    if not (folder := DATA / f"tastes-{rows}-{tastes}-{seed}").exists():
        of_worths, rng, shares = (
            np.random.default_rng(0),
            np.random.default_rng([seed, rows]),
            1 / np.arange(1, tastes + 1),
        )
        components, items = rng.choice(tastes, rows, p=shares / shares.sum()), np.empty((rows, 10), np.int32)
        for _, members in rows_by_label(components):
            items[members] = top_items(of_worths.lognormal(0, 2, 50_000) / np.arange(10, 50_010), 10, len(members), rng)
        names = pa.array([f"item_{number}" for number in range(50_000)])
        folder.mkdir(parents=True)
        for part in slices(rows, MILLION // 4):
            ids = np.arange(part.start, part.stop)
            rankings = pa.ListArray.from_arrays(10 * np.arange(len(ids) + 1), names.take(items[part].ravel()))
            table = pa.table({"id": ids, "component": components[part], "ranking": rankings})
            pq.write_table(table, folder / f"{part.start}.parquet")
    return str(folder)


def _recovery(model: cs.Model, lists: pd.DataFrame) -> tuple[int, float]:
    found = model.transform(lists)["group"]
    return found_tastes(lists["component"], found), adjusted_rand_score(lists["component"], found)


def hundred() -> None:
    """A million top-10 lists of 50,000 items from 100 tastes whose sizes fall as 1 / k, with no options."""
    from pyspark.ml.clustering import KMeans as SparkKMeans

    frame, kmeans = spark().read.parquet(_lists(MILLION, 100)), SparkKMeans(k=100, seed=0, solver="block")
    for warm_up in (partial(mllib, estimator=kmeans.copy().setMaxIter(2)), cs.fit):
        warm_up(frame.where("id < 60000"))
    seconds, found = race({"coast": lambda: cs.fit(frame)}, warm_ups=0, rounds=1)
    seconds["KMeans"], by_kmeans = timed(lambda: mllib(frame, kmeans))  # too slow to repeat
    ratio("times as fast as CountVectorizer and KMeans(k=100)", seconds, "KMeans", "coast", least=4)
    model, lists = found["coast"], pd.read_parquet(_lists(MILLION, 100))
    tastes, agreement = _recovery(model, lists)
    report("tastes found", tastes, least=90)
    report("groups", len(model.groups), most=115)
    report("adjusted Rand index", agreement, least=0.98)
    theirs = by_kmeans.transform(frame.where("id < 100000")).select("component", "prediction").toPandas()
    pair = theirs["component"], theirs["prediction"]
    report("tastes found by KMeans", found_tastes(*pair), f"adjusted Rand index {adjusted_rand_score(*pair):.2f}")
    report("the model file in MB", megabytes(model), most=25)
    model.report(DATA / "hundred.html", lists[:100_000])
    report("the report in MB", (DATA / "hundred.html").stat().st_size / 1e6, most=3)


def finer() -> None:
    """500 such tastes, in one million lists and in ten: one run each, in a new process with a 1 GB heap."""
    fresh = pd.read_parquet(_lists(MILLION // 2, 500, seed=1))
    for rows in (MILLION, 10 * MILLION):
        saved = DATA / f"finer-{rows}.json"
        memory(f"{rows:,} lists", apart(_lists(rows, 500), {}, save=str(saved)))
        tastes, agreement = _recovery(model := cs.load(saved), fresh)
        detail = f"{len(model.groups)} groups, adjusted Rand index {agreement:.3f}, {saved.stat().st_size / 1e6:.0f} MB"
        report(f"{rows:,} lists, tastes found among fresh lists", tastes, detail)


def junk() -> None:
    """MovieLens with random lists, bots or both: percent flagged or in a group of their kind, over 3 seeds."""
    real = movielens().sort_values("value", ascending=False, kind="stable").groupby("user")["item"].agg(list)
    for scattered, bots, changed in ((67, 0, 0), (0, 60, 0.1), (0, 60, 0), (67, 60, 0.1), (14, 15, 0.1)):
        caught = []
        for seed in range(3):
            lists = with_junk(real, scattered, bots, changed, seed)
            model = cs.fit(lists, layout="orders", column="ranking", groups="auto", **GROUPS_ALONE)
            scored = model.transform(lists)
            kinds = scored["group"].map(model.groups.set_index("id")["kind"])
            is_apart = (kinds != "taste") & ((kinds == scored["kind"]) | (scored["kind"] == "taste"))
            caught.append(100 * (scored["is_anomaly"] | is_apart).groupby(scored["kind"] == "taste").mean())
        what = f"{scattered} random lists and {bots} bots who change {changed:.0%}"
        report(f"{what}: of the junk, lowest", min(each[False] for each in caught), least=80)
        report(f"{what}: of the real people, highest", max(each[True] for each in caught), most=8)


def continuum() -> None:
    """How many populations are called a continuum: Gaussian clouds, and real clusters that may overlap."""
    fit = partial(cs.fit, groups="auto", **GROUPS_ALONE | {"tree_items": None}, group_method="mixture")
    shapes = [(1000, 10, 1), (1000, 10, 2), (1000, 10, 5), (1000, 10, 16), (1000, 50, 3), (20, 20, 3), (30, 5, 5)]
    clouds = [fit(cloud(5000, *shape), layout="orders") for shape in shapes]
    clusters = [fit(cloud(3000, 1000, top, 5, clusters=5), layout="orders") for top in (10, 50)]
    clusters += [draw(family, form, 2000, 5, 0).fit(groups="auto") for family in FAMILIES[:3] for form in FORMS]
    clusters += [
        fit(cs.simulate(rows, items=5000, components=4, phi=phi), tree_items=5)
        for rows, phi in ((600, 0.5), (3000, 0.5), (3000, 0.65), (20_000, 0.75))
    ]
    for name, models in (("clouds", clouds), ("clusters", clusters)):
        called = [model.summary()["is_continuum"] for model in models]
        report(name, sum(called), f"of {len(models)}: {''.join('+' if each else '-' for each in called)}")
