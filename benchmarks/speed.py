"""Speed against peers, as ratios in one run."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np

import coast_spark as cs

from .harness import (
    FIT,
    MILLION,
    REAL,
    consume,
    drain,
    mixture,
    parquet,
    race,
    ratio,
    report,
    require,
    spark,
    timed,
    true_centres,
)


def _fit(path: str, **options: Any) -> dict[str, Any]:
    return cs.fit(path, engine="spark", **(FIT | options)).summary()


def _centres(cells: list[dict[str, Any]]) -> set[tuple[int, ...]]:
    return {tuple(np.argsort(cell["median"]) + 1) for cell in cells}


def kmeans() -> None:
    """A million rankings given as a path, against MLlib on cached vectors and against a scan."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.functions import array_to_vector

    path = parquet("million", lambda: mixture(spark()))
    vectors = spark().read.parquet(path).select(array_to_vector("ranking").alias("features")).cache()
    require(vectors.count() == MILLION, "the peer's input")
    print("MLlib's BLAS:", spark()._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName())

    def from_file() -> Any:
        again = spark().read.parquet(path).select(array_to_vector("ranking").alias("read")).cache()
        KMeans(k=8, seed=0, solver="block", featuresCol="read").fit(again)
        again.unpersist(True)

    seconds, found = race(
        {
            "KMeans by rows": lambda: KMeans(k=8, seed=0).fit(vectors),
            "KMeans by blocks": lambda: KMeans(k=8, seed=0, solver="block").fit(vectors),
            "scan": lambda: spark().read.parquet(path).mapInArrow(consume, "nothing int").collect(),
            "default": partial(_fit, path),
            "exact": partial(_fit, path, split="exact"),
            "groups": partial(_fit, path, groups=8),
        }
    )
    vectors.unpersist(True)
    for name, cells in (("default", "leaves"), ("exact", "leaves"), ("groups", "groups")):
        require(_centres(found[name][cells]) == true_centres(), f"the medians of the {name} fit")
    peer = min(("KMeans by rows", "KMeans by blocks"), key=seconds.__getitem__)
    ratio("default fit, times as fast as KMeans on cached input", seconds, peer, "default", least=6)
    ratio("exact fit, times as fast as KMeans on cached input", seconds, peer, "exact", least=2)
    ratio("groups=8, times as fast as KMeans on cached input", seconds, peer, "groups", least=3)
    ratio("default fit, in scans", seconds, "default", "scan", most=3)
    seconds, _ = race({"KMeans from Parquet": from_file, "default": partial(_fit, path)}, warm_ups=1)
    ratio("default fit, times as fast as KMeans that also reads", seconds, "KMeans from Parquet", "default", least=3)


def screening() -> None:
    """What the shortlist loses."""
    for phi in (0.7, 0.9, 0.97):
        path = parquet("million" if phi == 0.7 else f"phi-{phi}", partial(mixture, spark(), phi=phi))
        screened, exact = (_fit(path, split=split)["variability"] for split in ("screened", "exact"))
        report(f"screened over exact variability at phi {phi}, in percent", 100 * (screened / exact - 1), most=0.1)


def transform() -> None:
    """Scoring, against passing the rows through Python."""
    from pyspark.sql.functions import avg

    frame = spark().read.parquet(parquet("million", lambda: mixture(spark())))
    model = cs.fit(frame, **FIT)
    seconds, _ = race(
        {
            "transform": lambda: drain(model.transform(frame)),
            "pass-through": lambda: drain(frame.mapInArrow(lambda batches: batches, frame.schema)),
        }
    )
    require(
        np.isclose(model.transform(frame).agg(avg("distance")).first()[0], model.summary()["distortion"]), "distances"
    )
    ratio("transform, in pass-throughs", seconds, "transform", "pass-through", most=2)


def variants() -> None:
    """Top-10 lists, fractional weights and named items, against full unweighted rank vectors."""
    from pyspark.sql.functions import rand

    paths = {
        "full": parquet("million", lambda: mixture(spark())),
        "top-10": parquet("top-10", lambda: mixture(spark(), top=10, layout="orders")),
        "fractional": parquet("fractional", lambda: mixture(spark()).withColumn("weight", rand(0) + 0.5)),
        "named orders": parquet("named", lambda: mixture(spark(), layout="orders")),
    }
    layouts = {"top-10": "orders", "named orders": "orders"}
    seconds, found = race(
        {name: partial(_fit, path, layout=layouts.get(name, "ranks")) for name, path in paths.items()}
    )
    require(_centres(found["fractional"]["leaves"]) == true_centres(), "the weighted medians")
    require(found["named orders"]["variability"] == found["full"]["variability"], "orders against ranks")
    tops = {tuple(f"item_{at}" for at in np.argsort(centre)[:3]) for centre in true_centres()}
    require({tuple(leaf["median"][:3]) for leaf in found["top-10"]["leaves"]} == tops, "the top-10 medians")
    ratio("top-10 lists, in full fits", seconds, "top-10", "full", most=3)
    ratio("fractional weights, in full fits", seconds, "fractional", "full", most=3)
    ratio("orders of item names, in full fits", seconds, "named orders", "full")


def sklearn() -> None:
    """The exact tree in process, against scikit-learn's regression tree of the pair vectors on themselves."""
    from sklearn.tree import DecisionTreeRegressor

    for rows, items in ((5000, 50), (1000, 100)):
        ranks = np.stack(cs.simulate(rows, items=items, components=8, phi=0.7, layout="ranks")["ranking"])
        first, second = np.triu_indices(items, 1)
        x = np.ascontiguousarray(ranks[:, first] < ranks[:, second], float)
        peer = DecisionTreeRegressor(max_leaf_nodes=8, random_state=0)
        ours = partial(cs.fit, ranks, split="exact", engine="local", **FIT)
        seconds, found = race({"scikit-learn": partial(peer.fit, x, x), "exact": ours}, warm_ups=1)
        theirs = ((x - peer.predict(x)) ** 2).sum() / rows
        require(np.isclose(found["exact"].summary()["variability"], theirs), "the tree against scikit-learn's")
        ratio(f"{rows} x {items}, times as fast as scikit-learn", seconds, "scikit-learn", "exact", least=30)


def startup() -> None:
    """The whole command on a real file, against importing pandas and SciPy."""

    def run(*arguments: str) -> str:
        return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True).stdout

    command = partial(run, "-m", "coast_spark", "fit", str(REAL / "dublin-west.soi"))
    seconds, found = race({"coast fit": command, "imports": partial(run, "-c", "import pandas, scipy.optimize")})
    require("variability 5.6 " in found["coast fit"], "dublin-west's variability")
    ratio("coast fit of dublin-west.soi, in imports", seconds, "coast fit", "imports", most=2)


def grid() -> None:
    """The paper's timing grid, with 1,000 rankings and as many leaves as components."""
    for components in (4, 8):
        for items in (10, 50, 100, 150):
            data = np.stack(cs.simulate(1000, items=items, components=components, phi=0.7, layout="ranks")["ranking"])
            fit = partial(cs.fit, data, layout="ranks", max_leaves=components)
            seconds, found = race({split: partial(fit, split=split) for split in ("exact", "balanced")}, warm_ups=1)
            require(all(len(model.leaves) == components for model in found.values()), "the number of leaves")
            print(f"{items} items, {components} components: " + ", ".join(f"{k} {v:.3f} s" for k, v in seconds.items()))


def median() -> None:
    """The exact median of web-search.soc, against corankco's solvers."""
    try:
        import corankco
        from corankco.algorithms.exact.exactalgorithmpulp import ExactAlgorithmPulp
    except ImportError:
        print("Skipped: pip install corankco to compare with it.")
        return
    lines = [line for line in (REAL / "web-search.soc").read_text().splitlines() if not line.startswith("#")]
    orders = np.array([line.partition(":")[2].split(",") for line in lines], int)
    dataset = corankco.Dataset.from_raw_list([[{item} for item in order] for order in orders.tolist()])
    scheme = corankco.ScoringScheme([[0.0, 1.0, 1.0, 0.0, 1.0, 1.0], [1.0, 1.0, 0.0, 1.0, 1.0, 0.0]])

    def peer(solver: Any) -> float:
        return solver.compute_consensus_rankings(dataset, scheme, True).kemeny_score / len(orders)

    contenders = {
        "coast": lambda: cs.fit(orders, layout="orders", max_leaves=1).summary()["distortion"],
        "BioConsert": partial(peer, corankco.BioConsert()),
    }
    seconds, costs = race(contenders, warm_ups=1)
    for name in contenders:
        report(f"{name}, mean distance", costs[name], f"{seconds[name]:.3f} s")
    once, optimum = timed(partial(peer, ExactAlgorithmPulp()))  # too slow to repeat
    report("corankco's integer program, mean distance", optimum, f"{once:.1f} s")
    require(costs["coast"] == optimum, "the median's cost")
