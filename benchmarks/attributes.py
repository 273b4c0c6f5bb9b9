"""The tree over people's attributes."""

from __future__ import annotations

from functools import partial

import numpy as np

import coast_spark as cs

from .harness import DATA, MILLION, race, ratio, report, require, spark
from .populations import with_attributes

NAMES = ["age", "country", "member", "shop", "income", "joined", "visits", "device", "rating", "spend"]
SHAPES = {
    "complete, 8 items": {"items": 8, "phi": 0.7},
    "top 3 of 20": {"items": 20, "phi": 0.7, "top": 3},
    "top 10 of 5,000": {"items": 5000, "phi": 0.4},
}


def attribute_rules() -> None:
    """2,000 people with ten attributes, one of 200 categories; no size given."""
    for name, tastes in SHAPES.items():
        runs = 200 if tastes["items"] < 100 else 40
        noise = [with_attributes(2000, seed, planted=False, **tastes) for seed in range(runs)]
        alone = np.mean([len(cs.fit(data, split_on=NAMES).leaves) == 1 for data in noise])
        report(f"{name}: one leaf on noise", alone, f"of {runs} runs", least=0.95)
        planted = [with_attributes(2000, seed, **tastes) for seed in range(20)]
        kinds = [cs.fit(data, split_on=NAMES).assign(data).groupby("leaf")["segment"].nunique() for data in planted]
        pure, sizes = sum(each.max() == 1 for each in kinds), list(map(len, kinds))
        report(f"{name}: every leaf within one planted segment", pure, f"of 20; {min(sizes)} to {max(sizes)} leaves")


def attribute_speed() -> None:
    """A million rankings of 50 items with ten attributes, from a DataFrame, against the tree of pairs."""
    folder = DATA / "attributes"
    folder.mkdir(parents=True, exist_ok=True)
    for part in range(2):
        if not (path := folder / f"{part}.parquet").exists():
            data = with_attributes(MILLION // 2, part, items=50, phi=0.7, layout="ranks")
            data.to_parquet(path, index=False, coerce_timestamps="us")
    frame = spark().read.parquet(str(folder))
    for size in ("auto", 8):
        fit = partial(cs.fit, frame, layout="ranks", column="ranking", max_leaves=size)
        seconds, models = race({"attributes": partial(fit, split_on=NAMES), "pairs": fit}, warm_ups=1)
        require(len(models["attributes"].leaves) == (4 if size == "auto" else size), "the planted segments")
        ratio(f"max_leaves={size}, {models['attributes'].summary()['split']}", seconds, "attributes", "pairs", most=3)
