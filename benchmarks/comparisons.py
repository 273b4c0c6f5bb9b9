"""Pairs of populations for `compare`, and nights for the test of drift, where the truth is known."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import coast_spark as cs
from coast_spark.detect.load import load
from coast_spark.nightly.drift import Drift, Reference, measure_drift
from coast_spark.runtime.options import FitOptions, read_options

Sides = Callable[[np.random.Generator], list[pd.DataFrame]]
ITEMS = 2000  # the size of the catalogue
WINDOW = 28  # the days of a log that one night reads
# Four tastes of unequal sizes, which share a long tail of popularity.
_SHARES = [0.5, 0.3, 0.15, 0.05]
_WORTHS = np.random.default_rng(0).lognormal(0, 1.5, (4, ITEMS)) / (np.arange(ITEMS) + 10)
_CUMULATIVE = np.cumsum(_WORTHS / _WORTHS.sum(axis=1, keepdims=True), axis=1)
LOG = {"layout": "events", "column": ["person", "item"]}


def _choices(tastes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One item for each."""
    cumulative = (_CUMULATIVE + np.arange(len(_SHARES))[:, None]).ravel()
    return np.searchsorted(cumulative, tastes + rng.random(tastes.shape)) % ITEMS


def tastes_of(people: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(len(_SHARES), people, p=_SHARES)


def top_tens(tastes: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    draws = _choices(np.repeat(tastes[:, None], 30, axis=1), rng)
    return pd.DataFrame(
        {"person": range(len(tastes)), "ranking": [[*dict.fromkeys(row)][:10] for row in draws.tolist()]}
    )


def shop_log(tastes: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Each person buys a Poisson number of times. A third of the time it is one of their own five staples."""
    people = np.repeat(np.arange(len(tastes)), rng.poisson(rates))
    staples = _choices(np.repeat(tastes[:, None], 5, axis=1), np.random.default_rng(tastes))
    is_staple = rng.random(len(people)) < 1 / 3
    items = np.where(is_staple, staples[people, rng.integers(5, size=len(people))], _choices(tastes[people], rng))
    return pd.DataFrame({"person": people, "item": items})


def catalogues(rng: np.random.Generator, sizes: tuple[int, int] = (500, 500)) -> list[pd.DataFrame]:
    return [top_tens(tastes_of(size, rng), rng)[["ranking"]] for size in sizes]


def _weighted(rng: np.random.Generator) -> list[pd.DataFrame]:
    return [side.assign(weight=rng.lognormal(0, 0.7, len(side))) for side in catalogues(rng)]


def _several_each(rng: np.random.Generator) -> list[pd.DataFrame]:
    sizes = [rng.geometric(1 / 3, 200) for _ in range(2)]
    return [
        top_tens(tastes_of(200, rng).repeat(each), rng).assign(person=np.arange(200).repeat(each)) for each in sizes
    ]


def logs(rng: np.random.Generator) -> list[pd.DataFrame]:
    return [shop_log(tastes_of(500, rng), rng.lognormal(2.5, 1, 500), rng) for _ in range(2)]


def same_people(rng: np.random.Generator, people: int = 500) -> list[pd.DataFrame]:
    """Two rankers that are equally good, and give half of the people the same list."""
    tastes = tastes_of(people, rng)
    a, b = top_tens(tastes, rng), top_tens(tastes, rng)
    return [a, b.where(pd.Series(rng.random(people) < 0.5), a, axis=0)]


def _same_shoppers(rng: np.random.Generator) -> list[pd.DataFrame]:
    tastes, rates = tastes_of(500, rng), rng.lognormal(2.5, 1, 500)
    return [shop_log(tastes, rates, rng) for _ in range(2)]


def same_voters(rng: np.random.Generator, shift: float = 0, shown: float = 1) -> list[pd.DataFrame]:
    """Each person ranks 10 items twice, with a little noise. On the second side one item gains `shift`."""
    liking = rng.normal(size=(500, 10)) + np.linspace(1, -1, 10) * rng.choice([1, -1], (500, 1), p=[0.7, 0.3])
    weights, sides = rng.lognormal(0, 0.5, 500), []
    for gain in (0, shift):
        ranks = (-liking - rng.normal(0, 0.3, liking.shape) - gain * (np.arange(10) == 4)).argsort().argsort() + 1.0
        ranks[rng.random(ranks.shape) > shown] = np.nan
        sides.append(pd.DataFrame({"person": range(500), "ranking": list(ranks), "survey": weights}))
    return sides


def reversed_lists(rng: np.random.Generator) -> list[pd.DataFrame]:
    a, b = catalogues(rng, (1000, 1000))
    return [a, b.assign(ranking=[row[::-1] for row in b["ranking"]])]


def pushed_lists(rng: np.random.Generator) -> list[pd.DataFrame]:
    """An item that nobody listed takes the last place on a fifth of the lists."""
    a, b = catalogues(rng)
    return [a, b.assign(ranking=[row if at % 5 else [*row[:-1], ITEMS] for at, row in enumerate(b["ranking"])])]


def reversed_logs(rng: np.random.Generator) -> list[pd.DataFrame]:
    """Long lists, mostly tied at one purchase."""
    a, b = (side.groupby(["person", "item"]).size().reset_index(name="amount") for side in logs(rng))
    return [a, b.assign(amount=1 / b["amount"])]


# A tree over all the items would take most of each run's time.
_ORDERS = {"layout": "orders", "column": "ranking", "tree_items": 20}
_LOGS = LOG | {"tree_items": 20}
_RANKS = {"column": "ranking", "paired": "person"}
EQUAL: dict[str, tuple[Sides, dict[str, Any]]] = {
    "top 10 of 2,000": (catalogues, _ORDERS),
    "the same, 40 a side": (partial(catalogues, sizes=(40, 40)), _ORDERS),
    "the same, 100 and 1,000": (partial(catalogues, sizes=(100, 1000)), _ORDERS),
    "the same, survey weights": (_weighted, _ORDERS),
    "the same, several lists a person": (_several_each, _ORDERS | {"user": "person"}),
    "a log with heavy users": (logs, _LOGS),
    "paired rankings": (same_voters, _RANKS),
    "paired, survey weights": (same_voters, _RANKS | {"weight": "survey"}),
    "paired subsets, unknown": (partial(same_voters, shown=0.6), _RANKS | {"unranked": "unknown"}),
    "paired top 10 of 2,000": (same_people, _ORDERS | {"paired": "person"}),
    "paired logs": (_same_shoppers, _LOGS | {"paired": "person"}),
}
CHANGES: dict[str, tuple[Sides, dict[str, Any]]] = {
    "every top 10 reversed": (reversed_lists, _ORDERS),
    "the lists of a log reversed": (reversed_logs, _LOGS | {"column": ["person", "item", "amount"]}),
    "a new item on a fifth of the lists": (pushed_lists, _ORDERS),
    "a small shift, paired": (partial(same_voters, shift=0.15), _RANKS),
}


def quiet_nights(nights: int, identified: bool, people: int = 1500, seed: int = 0) -> list[Drift]:
    """Of a shop where nothing changes: windows of 28 days, a day apart, at the nightly job's default levels."""
    rng, read = np.random.default_rng(seed), read_options(LOG | {"keep_top": 30})
    tastes, visits = tastes_of(people, rng), rng.lognormal(-3, 1, people).clip(max=1)
    days = [shop_log(tastes, 8 * (rng.random(people) < visits), rng) for _ in range(WINDOW + nights)]
    windows = (pd.concat(days[first : first + WINDOW]) for first in range(nights + 1))
    first = next(windows)
    model, found = cs.fit(first, groups=6, keep_top=30, **LOG)._fitted, []  # type: ignore[arg-type]
    with load(first, read, identified=identified) as population:
        reference = Reference.of(population)
    for window in windows:
        with load(window, read, identified=identified) as today:
            drift = measure_drift(reference, today, model, FitOptions(), 0.001, 0.02)
        assert drift
        found.append(drift)
        reference = drift.today if drift.drifted else reference
    return found
