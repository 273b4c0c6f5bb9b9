"""Synthetic populations whose number of tastes is known, in the forms that real rankings come in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import coast_spark as cs

FAMILIES = ("mallows", "plackett_luce", "thurstone", "uniform")
FORMS = ("complete", "top-k", "top of any length", "subsets", "ratings")


def utilities(family: str, rows: int, items: int, rng: np.random.Generator, phi: float = 0.6) -> np.ndarray:
    """Lower is better, and item 0 is the best of the one taste."""
    step = -np.log(phi)
    if family == "mallows":
        names = [str(item) for item in range(items)]
        drawn = cs.simulate(
            rows, items=names, components=[names], phi=phi, layout="ranks", seed=int(rng.integers(2**31))
        )
        return step * np.stack(drawn["ranking"])
    noise = -rng.gumbel(size=(rows, items)) if family == "plackett_luce" else 1.3 * rng.normal(size=(rows, items))
    return noise + (0 if family == "uniform" else step * np.arange(items))


@dataclass(frozen=True)
class Drawn:
    ranks: np.ndarray  # NaN for unranked
    tastes: np.ndarray
    unranked: str

    def fit(self, **options: Any) -> cs.Model:
        return cs.fit(self.ranks, layout="ranks", unranked=self.unranked, **options)


def ranks_of(values: np.ndarray) -> np.ndarray:
    return values.argsort(axis=1).argsort(axis=1) + 1.0


def draw(family: str, form: str, rows: int, tastes: int, seed: int, items: int = 20) -> Drawn:
    rng = np.random.default_rng([seed, FAMILIES.index(family), FORMS.index(form), rows, tastes])
    values, labels = utilities(family, rows, items, rng), rng.integers(tastes, size=rows)
    values = np.take_along_axis(values, np.stack([rng.permutation(items) for _ in range(tastes)])[labels], axis=1)
    ranks = ranks_of(values)
    if form == "top-k":
        ranks[ranks > max(3, items // 4)] = np.nan
    elif form == "top of any length":
        ranks[ranks > rng.integers(1, items // 2 + 1, size=(rows, 1))] = np.nan
    elif form == "subsets":
        ranks[rng.random(ranks.shape) > np.linspace(0.15, 0.65, items)] = np.nan
    elif form == "ratings":
        ranks = np.digitize(values, np.quantile(values, [0.15, 0.4, 0.65, 0.85])) + 1.0
    return Drawn(ranks, labels, "unknown" if form == "subsets" else "last")


def two_tastes(rows: int, rng: np.random.Generator, share: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """Ranks of 10 items from two fixed Thurstone tastes, and who has the first."""
    values, first = utilities("thurstone", rows, 10, rng, 0.45), rng.random(rows) < share
    return ranks_of(np.where(first[:, None], values, values[:, [7, 2, 9, 4, 0, 8, 1, 5, 3, 6]])), first


def survey(rows: int, kind: str, rng: np.random.Generator) -> pd.DataFrame:
    """One side of a comparison, or one sample, from a population that never changes."""
    ranks, first = two_tastes(rows, rng)
    weights = np.ones(rows)
    if kind == "whole survey weights":
        weights = np.round(rng.lognormal(np.log(1000), 0.3, rows))
    elif kind == "weights that follow taste":
        weights = np.where(first, 3.0, 0.6) * rng.lognormal(0, 0.3, rows)
    elif kind in ("subsets", "an item not shown"):
        ranks[rng.random(ranks.shape) < 0.3] = np.nan
        ranks[:, 3] = np.nan if kind == "an item not shown" else ranks[:, 3]
    return pd.DataFrame({"ranking": list(ranks), "weight": weights})


def comparisons(
    people: int, each: int, items: int = 12, tastes: int = 3, seed: int = 0, taste_seed: int = 0
) -> pd.DataFrame:
    """Random pairs, won by Bradley and Terry's chances. A taste's log-worths are 0.6 apart, in an order of its own.

    Any two tastes disagree on at least 55% of the pairs.
    """
    orders, rng = np.random.default_rng(taste_seed), np.random.default_rng(seed)
    while True:
        places = orders.random((tastes, items)).argsort(axis=1)
        signs = np.sign(places[:, :, None] - places[:, None, :]).reshape(tastes, -1)
        if (np.triu(signs @ signs.T + 0.1 * items * (items - 1), 1) <= 0).all():
            break
    person, taste = np.repeat(np.arange(people), each), np.repeat(rng.integers(tastes, size=people), each)
    first = rng.integers(items, size=len(person))
    second = (first + rng.integers(1, items, len(person))) % items
    first_wins = rng.logistic(size=len(person)) < 0.6 * (places[taste, second] - places[taste, first])
    names = np.array([f"item_{at}" for at in range(items)], object)
    winner, loser = names[np.where(first_wins, first, second)], names[np.where(first_wins, second, first)]
    return pd.DataFrame({"person": person, "taste": taste, "winner": winner, "loser": loser})


def with_attributes(rows: int, seed: int = 0, planted: bool = True, **tastes: Any) -> pd.DataFrame:
    """Ten attributes. If `planted`, the `segment` and so the taste go by age, then by country or membership."""
    rng = np.random.default_rng([seed, 15])
    people = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "country": rng.choice(list("ABCDEF"), rows),
            "member": rng.random(rows) < 0.4,
            "shop": rng.choice([f"shop {number}" for number in range(200)], rows),
            "income": np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(10, 1, rows)),
            "joined": np.datetime64("2020-01-01", "ns") + rng.integers(0, 1500, rows).astype("timedelta64[D]"),
            "visits": rng.poisson(3, rows),
            "device": rng.choice(["phone", "tablet", "desktop"], rows),
            "rating": rng.integers(1, 6, rows),
            "spend": rng.gamma(2, 20, rows),
        }
    )
    by_rule = np.where(people["age"] < 40, people["member"], 2 + people["country"].isin(["B", "E"]))
    people["segment"] = by_rule if planted else rng.integers(0, 4, rows)
    parts = [
        cs.simulate(len(members), components=1, seed=4 * seed + segment, centre_seed=segment, **tastes).set_axis(
            members
        )
        for segment, members in people.groupby("segment").groups.items()
    ]
    return people.assign(ranking=pd.concat(parts)["ranking"])


def unequal_tastes(rows: int, tastes: int, items: int = 50_000, seed: int = 0, **more: Any) -> Any:
    """Top-10 lists. The tastes' sizes fall as 1 / k, and worth = lognormal(2) / (popularity rank + 10)."""
    shares = [1 / k for k in range(1, tastes + 1)]
    return cs.simulate(
        rows,
        items=items,
        components=tastes,
        shares=shares,
        phi=1 / 3,
        family="catalogue",
        seed=seed,
        centre_seed=0,
        **more,
    )


def mixed_log(
    people: int, items: int = 20_000, interests: int = 12, seed: int = 0, mean_log_events: float = 3.0
) -> pd.DataFrame:
    """A log like a real shop's. Each person takes a Beta(5, 2) share of their events from a main interest, and the
    rest from another. Their number of events is lognormal, and worth = lognormal(1.5) / (popularity rank + 10)."""
    worths = np.random.default_rng(0).lognormal(0, 1.5, (interests, items)) / np.arange(10, items + 10)
    rng = np.random.default_rng([seed, people])
    main = rng.integers(interests, size=people)
    other = (main + rng.integers(1, interests, size=people)) % interests
    whose = np.repeat(np.arange(people), np.ceil(rng.lognormal(mean_log_events, 1, people)).astype(int))
    source = np.where(rng.random(len(whose)) < rng.beta(5, 2, people)[whose], main[whose], other[whose])
    chosen = np.empty(len(whose), np.int64)
    for interest, of_items in enumerate(worths):
        events = source == interest
        chosen[events] = rng.choice(items, events.sum(), p=of_items / of_items.sum())
    return pd.DataFrame({"user": whose, "item": chosen, "interest": main[whose]})


def found_tastes(truth: Any, groups: Any) -> int:
    """How many tastes some group matches with an F1 over 0.7."""
    shared = pd.crosstab(np.asarray(truth), np.asarray(groups)).to_numpy()
    return int(((2 * shared / (shared.sum(axis=1, keepdims=True) + shared.sum(axis=0))).max(axis=1) > 0.7).sum())


def cloud(rows: int, items: int, top: int, dimensions: int = 4, clusters: int = 0, seed: int = 0) -> pd.DataFrame:
    """People are points of one Gaussian cloud, or of so many tight clusters, and like the items in their direction."""
    rng = np.random.default_rng(seed)
    people = rng.normal(size=(rows, dimensions))
    if clusters:
        people = 2.5 * np.eye(dimensions)[rng.integers(clusters, size=rows)] + 0.15 * people
    liking = people @ rng.normal(size=(dimensions, items)) * 1.5 / np.sqrt(dimensions) - np.log(np.arange(items) + 10)
    return pd.DataFrame({"ranking": list(np.argsort(-liking - rng.gumbel(size=liking.shape), axis=1)[:, :top])})


def with_junk(real: pd.Series, scattered: int, bots: int, changed: float = 0.1, seed: int = 0) -> pd.DataFrame:
    """Real lists; random ones of like lengths; and bots, who copy one list behind an item that they push, and each
    change a share of it. `kind` says which is which."""
    rng, lists = np.random.default_rng(seed), list(map(list, real))
    items, lengths = pd.unique(real.explode()), list(map(len, lists))
    random = [rng.choice(items, rng.choice(lengths), replace=False).tolist() for _ in range(scattered)]
    copied = [rng.choice(items), *lists[int(np.argsort(lengths)[len(lists) // 2])][1:]]
    copies = [
        list(
            dict.fromkeys(
                rng.choice(items) if at and rng.random() < changed else item for at, item in enumerate(copied)
            )
        )
        for _ in range(bots)
    ]
    kinds = ["taste"] * len(lists) + ["scatter"] * scattered + ["copies"] * bots
    return pd.DataFrame({"ranking": lists + random + copies, "kind": kinds})
