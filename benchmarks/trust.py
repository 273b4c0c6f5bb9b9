"""Whether groups replicate, and whether what a model says of its own stability and probabilities is true."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix
from scipy.stats import entropy, spearmanr
from sklearn.cluster import KMeans
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import coast_spark as cs

from .harness import report
from .real_logs import GROUPS_ALONE, LOGS, READING

Assign = Callable[[pd.DataFrame], pd.Series]  # from a log to each user's group


def _long_enough(log: pd.DataFrame) -> pd.DataFrame:
    """The people with four items or more, whose lists can be cut in two."""
    return log[log.groupby("user")["item"].transform("size") >= 4]


def _halves_of_people(log: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    users = np.random.default_rng(seed).permutation(log["user"].unique())
    return [log[log["user"].isin(users[first::2])] for first in (0, 1)]


def _halves_of_lists(log: pd.DataFrame) -> list[pd.DataFrame]:
    shuffled = log.sample(frac=1, random_state=0)
    return [half for _, half in shuffled.groupby(shuffled.groupby("user").cumcount().to_numpy() % 2)]


def _fit(log: pd.DataFrame, groups: int | str = "auto", seed: int = 0) -> cs.Model:
    return cs.fit(log, groups=groups, seed=seed, **READING, **GROUPS_ALONE)


def _people(model: cs.Model, log: pd.DataFrame) -> pd.DataFrame:
    return model.transform(log, per="person").set_index("user").sort_index()


def _coast(log: pd.DataFrame, groups: int, seed: int) -> Assign:
    model = _fit(log, groups, seed)
    return lambda rows: _people(model, rows)["group"]


def svd_kmeans(log: pd.DataFrame, groups: int, seed: int) -> Assign:
    """TF-IDF, 20 dimensions of SVD, unit length and k-means: what a user of scikit-learn would do."""
    items = pd.Index(log["item"].unique())

    def matrix(rows: pd.DataFrame) -> tuple[csr_matrix, pd.Index]:
        (people, users), columns = pd.factorize(rows["user"], sort=True), items.get_indexer(rows["item"])
        known = columns >= 0
        return csr_matrix((np.ones(known.sum()), (people[known], columns[known])), (len(users), len(items))), users

    steps = TfidfTransformer(), TruncatedSVD(20, random_state=seed), Normalizer()
    pipeline = make_pipeline(*steps, KMeans(groups, n_init=10, random_state=seed)).fit(matrix(log)[0])

    def assign(rows: pd.DataFrame) -> pd.Series:
        seen, users = matrix(rows)
        return pd.Series(pipeline.predict(seen), users)

    return assign


def _gain(train: pd.DataFrame, groups: pd.Series, hidden: pd.DataFrame, assigned: pd.Series) -> float:
    """The nats by which a hidden item is likelier by its popularity in its person's group than overall.

    It is a mean over people, at the best of several smoothings towards the overall popularity.
    """
    train, hidden = train.assign(group=train["user"].map(groups)), hidden.assign(group=hidden["user"].map(assigned))
    n_items = pd.concat([train["item"], hidden["item"]]).nunique()
    overall = (hidden["item"].map(train["item"].value_counts()).fillna(0) + 0.5) / (len(train) + n_items / 2)
    inside = hidden.join(train.groupby(["group", "item"]).size().rename("count"), on=["group", "item"])["count"]
    ratios, sizes = inside.fillna(0) / overall, hidden["group"].map(train["group"].value_counts()).fillna(0)
    lifts = ((ratios + entries) / (sizes + entries) for entries in 10 ** np.arange(1.5, 5.1, 0.5))
    return max(np.log(lift).groupby(hidden["user"]).mean().mean() for lift in lifts)


def _judged(method: Callable[[pd.DataFrame, int, int], Assign], log: pd.DataFrame, split: int) -> list[float]:
    """The agreement of two halves' models, their mean gain on the other half, and their effective number of groups."""
    sides = _halves_of_people(log, split)
    everyone, gains = [], []
    for seed, (train, test) in enumerate((sides, sides[::-1]), 2 * split):
        assign = method(train, 8, seed)
        shown, hidden = _halves_of_lists(test)
        everyone.append(assign(log))
        gains.append(_gain(train, everyone[-1], hidden, assign(shown)))
    effective = [np.exp(entropy(groups.value_counts())) for groups in everyone]
    return [adjusted_rand_score(*everyone), np.mean(gains), np.mean(effective)]


def halves() -> None:
    """Each half of the people is fitted with 8 groups, and judged on the other half. Means of 4 splits."""
    means = []
    for name, read in LOGS.items():
        log = _long_enough(read())
        ours, theirs = (np.mean([_judged(each, log, split) for split in range(4)], 0) for each in (_coast, svd_kmeans))
        means.append([ours, theirs])
        detail = f"gain {ours[1]:.3f}, {ours[2]:.1f} effective groups; k-means {theirs[0]:.2f}, gain {theirs[1]:.3f}"
        report(f"{name}: agreement", ours[0], detail)
    ours, theirs = np.mean(means, axis=0)
    report("mean agreement", ours[0], f"gain {ours[1]:.3f}; k-means' gain {theirs[1]:.3f}", least=theirs[0])


def _best_jaccards(own: pd.Series, other: pd.Series) -> pd.Series:
    shared = pd.crosstab(own, other)
    return (shared / (np.add.outer(shared.sum(axis=1).to_numpy(), shared.sum().to_numpy()) - shared)).max(axis=1)


def stability() -> None:
    """A default fit's `stability` beside the Jaccard index of whole refits: on two halves, and on two resamples."""
    tables = []
    for name, read in LOGS.items():
        log = read()
        model = _fit(log)
        own, groups = _people(model, log)["group"], model.groups.set_index("id")
        refits = [_people(_fit(half, seed=1), log)["group"] for half in _halves_of_people(log, 0)]
        table = groups[["stability"]].assign(halves=sum(map(partial(_best_jaccards, own), refits)) / 2)
        table["resamples"] = model.stability(log, refits=2).segments.query("of == 'group'").set_index("id")["stability"]
        tables.append(table)
        shuffled = log.assign(item=np.random.default_rng(0).permutation(log["item"])).drop_duplicates(["user", "item"])
        by_chance = _fit(shuffled, 8).groups["stability"]
        detail = f"refits on halves {table['halves'].mean():.2f}, on resamples {table['resamples'].mean():.2f}"
        report(f"{name}: mean stability of {len(table)} groups", table["stability"].mean(), detail)
        report(f"{name}: of 8 groups of the shuffled log", by_chance.mean(), f"at most {by_chance.max():.2f}", most=0.4)
    table = pd.concat(tables)
    for refits in ("halves", "resamples"):
        report(f"rank correlation with refits on {refits}", spearmanr(table["stability"], table[refits])[0], least=0.75)
        report("bias", (table["stability"] - table[refits]).mean(), least=-0.1, most=0.1)


def calibration_error(probabilities: pd.Series, is_right: pd.Series, fewest: int = 200) -> float:
    """The largest gap in points between the mean probability and the truth, in any tenth with enough people."""
    tenths = (probabilities - is_right).groupby(np.minimum(probabilities // 0.1, 9)).agg(["mean", "size"])
    return 100 * tenths["mean"][tenths["size"] >= fewest].abs().max()


def probabilities() -> None:
    """Of new people: how often two sure half-lists disagree, and on planted tastes how far probabilities are off."""
    for name, read in LOGS.items():
        train, test = _halves_of_people(read(), 0)
        model = _fit(train)
        first, second = (_people(model, half) for half in _halves_of_lists(_long_enough(test)))
        are_sure = (first["group_probability"] > 0.99) & (second["group_probability"] > 0.99)
        new, fitted = ((_people(model, log)["group_probability"] > 0.99).mean() for log in (test, train))
        detail = f"of {are_sure.sum()} people. Whole lists over 0.99: {new:.0%} of new people, {fitted:.0%} of members"
        disagree = (first["group"] != second["group"])[are_sure]
        report(f"{name}: percent of sure halves that disagree", 100 * disagree.mean(), detail, most=3)
    shapes = {
        "top 10 of 2,000": {"items": 2000, "phi": 0.65},
        "top 5 of 2,000": {"items": 2000, "phi": 0.55, "top": 5},
        "top 30 of 2,000": {"items": 2000, "phi": 0.78, "top": 30},
        "top 5 of 20, Mallows": {"items": 20, "phi": 0.8, "top": 5},
        "all of 12, Plackett-Luce": {"items": 12, "phi": 0.6, "family": "plackett_luce"},
    }
    for name, shape in shapes.items():
        train, test = (cs.simulate(rows, components=5, centre_seed=0, seed=rows, **shape) for rows in (4000, 100_000))
        scored = cs.fit(train, groups=5, group_method="mixture", max_leaves=1).transform(test)
        tastes = pd.crosstab(scored["group"], scored["component"]).idxmax(axis=1)
        is_right = scored["group"].map(tastes) == scored["component"]
        error = calibration_error(scored["group_probability"], is_right)
        report(f"{name}: the largest gap in points", error, f"{is_right.mean():.0%} are placed rightly", most=5)
