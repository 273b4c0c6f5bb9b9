"""Statistical quality, at sizes too slow for the tests."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import coast_spark as cs

from .harness import REAL, report, require, spark, timed

NOISY = ((50, 0.9), (20, 0.8))  # the number of items and Mallows' phi, for each noisy population


def size() -> None:
    """How often max_leaves="auto" finds the number of components, in 20 seeds of 2,000 rankings."""
    for family in ("mallows", "plackett_luce"):
        for components in (1, 4, 8):
            draws = (
                cs.simulate(2000, items=50, components=components, phi=0.3, family=family, seed=s) for s in range(20)
            )
            report(
                f"{family}, {components} components", sum(len(cs.fit(d).leaves) == components for d in draws), least=18
            )


def outliers(centres: np.ndarray, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Rank vectors drawn uniformly, and near the midpoint of two centres."""
    chosen = centres[np.array([rng.choice(len(centres), 2, replace=False) for _ in range(count)])]
    shape = (count, centres.shape[1])
    keys = {"uniform": rng.random(shape), "midway": chosen.mean(axis=1) + rng.normal(size=shape)}
    return {name: values.argsort(axis=1).argsort(axis=1) + 1 for name, values in keys.items()}


def ranks_of(rows: int, **mixture: Any) -> tuple[np.ndarray, np.ndarray]:
    data = cs.simulate(rows, layout="ranks", **mixture)
    return np.stack(data["ranking"]), data["component"].to_numpy()


def anomalies() -> None:
    """Four components of 30 items at phi 0.5; 5,000 training rankings, clean and with 2% outliers."""
    mixture: dict[str, Any] = {"items": 30, "components": 4, "centre_seed": 0}
    rng, centres = np.random.default_rng(0), np.unique(ranks_of(200, phi=0, **mixture)[0], axis=0)
    train, fresh = (ranks_of(rows, phi=0.5, seed=seed, **mixture)[0] for seed, rows in ((1, 5000), (2, 20_000)))
    for name, data in (("clean", train), ("with outliers", np.vstack([train, *outliers(centres, 50, rng).values()]))):
        model = cs.fit(data, layout="ranks")
        inliers = model.transform(fresh)
        for kind, ranks in outliers(centres, 500, rng).items():
            both, odd = (
                np.concatenate([inliers, model.transform(ranks.astype(fresh.dtype))]),
                np.arange(20_500) >= 20_000,
            )
            depth = f"global depth {roc_auc_score(odd, -both['global_depth']):.3f}"
            report(f"{name}, {kind}: AUC", roc_auc_score(odd, both["anomaly_score"]), depth, least=0.99)
        report(f"{name}: percent of fresh inliers flagged at 1%", 100 * inliers["is_anomaly"].mean(), least=0.5, most=2)


def homogeneity() -> None:
    """Percent of 500 comparisons rejected at 5%: 1,000 rankings a side, 10 items, 2 random centres at phi 0.3."""
    changes: dict[str, dict[str, Any]] = {
        "equal": {},
        "phi 0.35": {"phi": 0.35},
        "phi 0.4": {"phi": 0.4},
        "3 components": {"components": 3},
        "shares 60/40": {"shares": [0.6, 0.4]},
    }
    for name, change in changes.items():
        rejected = 0
        for at in range(500):
            base: dict[str, Any] = {"items": 10, "components": 2, "phi": 0.3, "centre_seed": at}
            a, b = cs.simulate(1000, seed=2 * at, **base), cs.simulate(1000, seed=2 * at + 1, **(base | change))
            rejected += cs.compare(a, b, seed=at).p_value < 0.05
        report(name, rejected / 5, least=90 if change else 2, most=None if change else 8)


def ballots(name: str) -> np.ndarray:
    """A PrefLib file without ties as one row of ranks for each voter, NaN for unranked."""
    lines = [line.split(":") for line in (REAL / name).read_text().splitlines() if not line.startswith("#")]
    orders = [np.array(order.split(","), int) - 1 for _, order in lines]
    ranks = np.full((len(orders), max(map(max, orders)) + 1), np.nan)
    for row, order in zip(ranks, orders):
        row[order] = np.arange(1, len(order) + 1)
    return np.repeat(ranks, [int(count) for count, _ in lines], axis=0)


def _data_sets() -> Iterator[tuple[str, np.ndarray]]:
    for items, phi in NOISY:
        yield f"{items} items, phi {phi}", ranks_of(5000, items=items, components=8, phi=phi)[0]
    yield from ((name, ballots(name)) for name in ("courses.soc", "dublin-west.soi"))


def _kmeans(ranks: np.ndarray, count: int) -> np.ndarray:
    shared_last_place = (np.isfinite(ranks).sum(axis=1, keepdims=True) + 1 + ranks.shape[1]) / 2
    return KMeans(count, n_init=10, random_state=0).fit_predict(np.where(np.isnan(ranks), shared_last_place, ranks))


def groups() -> None:
    """Groups against k-means on ranks followed by an exact median of each cluster."""
    for name, ranks in _data_sets():
        for count in (4, 8, 20):
            labels = _kmeans(ranks, count)
            clusters = [cs.fit(ranks[labels == at], layout="ranks", max_leaves=1).summary() for at in range(count)]
            theirs = sum(each["distortion"] * each["n_rankings"] for each in clusters) / len(ranks)
            seconds, model = timed(lambda: cs.fit(ranks, layout="ranks", groups=count))  # noqa: B023
            ours = model.summary()["group_distortion"]
            report(
                f"{name}, K={count}: ratio", ours / theirs, f"{ours:.3f} against {theirs:.3f}, {seconds:.1f} s", most=1
            )
    for items, phi in NOISY:
        scores = []
        for seed in range(5):
            ranks, truth = ranks_of(5000, items=items, components=8, phi=phi, seed=seed)
            scored = cs.fit(ranks, layout="ranks", max_leaves=8, groups=8).transform(ranks)
            scores.append(
                [adjusted_rand_score(truth, found) for found in (scored["group"], _kmeans(ranks, 8), scored["leaf"])]
            )
        ours, theirs, tree = np.mean(scores, axis=0)
        detail = f"groups {ours:.3f}, k-means {theirs:.3f}, tree {tree:.3f}"
        report(f"{items} items, phi {phi}: adjusted Rand index over k-means'", ours - theirs, detail, least=-0.01)


def segments() -> None:
    """2,000 segments of 500 rankings of 10 items in one job, each checked against a fit of it alone."""
    from pyspark.sql.functions import col

    frame = cs.simulate(1_000_000, spark=spark()).withColumn("segment", col("id") % 2000)
    seconds, models = timed(lambda: cs.fit_by(frame, by="segment").toPandas())
    data: pd.DataFrame = cs.simulate(1_000_000)
    equal = sum(
        cs.load(row.model).summary() == cs.fit(data[row.segment :: 2000]).summary() for row in models.itertuples()
    )
    require(len(models) == 2000, "the number of segments")
    report("models equal to a fit alone", equal, f"{seconds:.0f} s on Spark", least=2000)
