"""Next items, audiences and totals: how good they are on real logs, and what they cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import coast_spark as cs
from coast_spark.model.file import dumps

from .harness import DATA, drain, race, ratio, report, spark
from .populations import mixed_log
from .real_logs import GROUPS_ALONE, LOGS, READING

_LEAST_PRECISION = {"Online Retail": 0.175, "MovieLens": 0.29}
_EVENTS = {"layout": "events", "column": ["user", "item"]}


def _als(seen: np.ndarray, factors: int = 32, ridge: float = 20.0, confidence: float = 2.0) -> np.ndarray:
    """Alternating least squares for implicit feedback (Hu, Koren and Volinsky): a merit for each person and item."""

    def solve(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        gram, own = others.T @ others + ridge * np.eye(factors), (others[row > 0] for row in rows)
        return np.array(
            [np.linalg.solve(gram + confidence * its.T @ its, (1 + confidence) * its.sum(0)) for its in own]
        )

    items = np.random.default_rng(0).normal(0, 0.1, (seen.shape[1], factors))
    for _ in range(8):
        items = solve(seen.T, people := solve(seen, items))
    return people @ items.T


def _precision(tops: Mapping, hidden: pd.Series) -> float:
    return np.mean([len(items & set(tops[user])) / 10 for user, items in hidden.items()])


def _next_ten(model: cs.Model, log: pd.DataFrame) -> pd.Series:
    return model.complete(log, top=10, per="person").set_index("user")["next_items"]


def _next_ten_by_als(log: pd.DataFrame) -> pd.Series:
    seen = log.pivot(index="user", columns="item", values="value").notna()
    merits = np.where(seen, -1, _als(seen.to_numpy(float)))
    return pd.Series(list(seen.columns.to_numpy()[np.argsort(-merits, axis=1)[:, :10]]), seen.index)


def _audiences(model: cs.Model, shown: pd.DataFrame, hidden: pd.DataFrame) -> np.ndarray:
    """For five of the 200 most-chosen items: the hidden buyers among 100 people, by `audience` and by activity."""
    activity, found = shown["user"].value_counts(), []
    for item in shown["item"].value_counts().index[:200:40]:
        buyers, have_it = (set(rows["user"][rows["item"] == item]) for rows in (hidden, shown))
        chosen = model.audience(shown, item, top=100)["user"], activity.drop(list(have_it)).index[:100]
        found.append([len(buyers & set(people)) for people in chosen])
    return np.sum(found, axis=0)


def next_items() -> None:
    """Precision at 10, and the hidden buyers in an item's audience, with a random fifth of the entries hidden."""
    for name in ("Online Retail", "MovieLens", "Steam", "Gowalla"):
        log = LOGS[name]()
        is_hidden = np.random.default_rng(0).random(len(log)) < 0.2
        shown = log[~is_hidden]
        hidden = log[is_hidden & log["user"].isin(shown["user"])]
        wanted = hidden.groupby("user")["item"].agg(set)
        model = cs.fit(shown, groups="auto", recommend=True, **READING, **GROUPS_ALONE)
        by_groups = _precision(_next_ten(cs.Model(replace(model._fitted, item_model=None)), shown), wanted)
        als = f", ALS {_precision(_next_ten_by_als(shown), wanted):.3f}" if name in _LEAST_PRECISION else ""
        precision = _precision(_next_ten(model, shown), wanted)
        report(f"{name}: precision", precision, f"without {by_groups:.3f}{als}", _LEAST_PRECISION.get(name, by_groups))
        ours, by_activity = _audiences(model, shown, hidden)
        report(f"{name}: hidden buyers in five audiences", ours, "against the most active people's", by_activity + 1)


def acting_speed() -> None:
    """The mixed log of 200,000 people and one with all 20,000 items, on warm Spark: `recommend=True` and `totals`."""
    DATA.mkdir(parents=True, exist_ok=True)
    log = pd.concat([mixed_log(200_000), pd.DataFrame({"user": -1, "item": np.arange(20_000), "interest": 0})])
    log.assign(price=log["item"] % 50 + 0.99).to_parquet(
        path := str(DATA / "mixed.parquet"), index=False, row_group_size=2**20
    )
    frame = spark().read.parquet(path)
    fit = partial(cs.fit, groups=12, **_EVENTS, **GROUPS_ALONE)
    fit(frame.where("user % 20 = 0"), recommend=True)
    seconds, models = race({"plain": partial(fit, frame), "recommend": partial(fit, frame, recommend=True)}, 0, 1)
    ratio("times as long as a fit without it", seconds, "recommend", "plain", most=1.5)
    plain, larger = (len(dumps(model._fitted)) / 1e6 for model in models.values())
    report("MB that it adds to the file", larger - plain, most=10)
    model = models["plain"]
    contenders = {
        "transform": lambda: drain(model.transform(frame, per="person")),
        "totals": lambda: model.totals(frame, "price"),
    }
    ratio(
        "totals, in times as long as a row for each person", race(contenders, 0, 2)[0], "totals", "transform", most=1.5
    )
