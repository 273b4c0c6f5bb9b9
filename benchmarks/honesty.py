"""Whether the product says only what is true: sizes, tests, intervals and chances, where the truth is known."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np

import coast_spark as cs

from .comparisons import CHANGES, EQUAL, quiet_nights
from .harness import REAL, report
from .populations import FAMILIES, FORMS, draw, ranks_of, survey, two_tastes, utilities
from .quality import ballots

_TRIALS = 400  # the comparisons from which a rate of rejection is estimated
NULLS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "no weights": ("plain", "plain", {}),
    "whole survey weights": ("whole survey weights", "whole survey weights", {"weight_kind": "survey"}),
    "weights that follow taste": ("weights that follow taste", "weights that follow taste", {}),
    "the same subsets": ("subsets", "subsets", {"unranked": "unknown"}),
    "one side not shown an item": ("subsets", "an item not shown", {"unranked": "unknown"}),
}


def one_taste() -> None:
    """One taste in each family and form, with 20 items: how often auto finds one leaf and one group."""
    for rows, seeds in ((40, 10), (2000, 4), (50_000, 1)):
        cells = {}
        for family, form in product(FAMILIES, FORMS):
            models = [draw(family, form, rows, 1, seed).fit(groups="auto") for seed in range(seeds)]
            cells[family, form] = np.mean([len(model.leaves) == len(model.groups) == 1 for model in models])
        worst = min(cells, key=cells.__getitem__)
        detail = f"{seeds * len(cells)} runs; the worst cell is {worst} at {cells[worst]:.0%}"
        report(f"{rows:,} rankings, percent", 100 * np.mean(list(cells.values())), detail, least=95)


def several() -> None:
    """3 to 6 tastes with random centres, 2,000 rankings of 20 items: how often auto finds that many groups."""
    for form in FORMS:
        runs = list(product(FAMILIES[:3], range(3, 7)))
        right = [
            len(draw(family, form, 2000, tastes, 0).fit(groups="auto").groups) == tastes for family, tastes in runs
        ]
        report(f"{form}, percent", 100 * np.mean(right), f"{len(runs)} runs", least=90)
    model = cs.fit(REAL / "dublin-west.soi", groups="auto")
    report("groups in Dublin West", len(model.groups), f"{len(model.leaves)} leaves", least=2)


def _rejected(sides: Callable[[np.random.Generator], list[Any]], trials: int = _TRIALS, **options: Any) -> float:
    rng = np.random.default_rng(0)
    found = [cs.compare(*sides(rng), seed=at, **{"layout": "ranks"} | options).p_value for at in range(trials)]
    return 100 * int(np.count_nonzero(np.array(found) < 0.05)) / trials


def levels() -> None:
    """Percent of 400 comparisons of equal populations that are rejected at 5%: 500 a side, or halves of a file."""
    for name, (a, b, options) in NULLS.items():
        found = _rejected(lambda rng: [survey(500, a, rng), survey(500, b, rng)], **options)  # noqa: B023
        report(name, found, least=3, most=7)
    for name, unranked in (("dublin-west.soi", "last"), ("courses.soc", "last"), ("cities.soi", "unknown")):
        ranks = ballots(name)
        found = _rejected(lambda rng: np.array_split(rng.permutation(ranks), 2), unranked=unranked)  # noqa: B023
        report(f"halves of {name}", found, least=3, most=7)
    for name, (sides, options) in EQUAL.items():
        report(name, _rejected(sides, _TRIALS // 2, **options), f"of {_TRIALS // 2}", least=2, most=8)
    for identified in (True, False):
        nights = quiet_nights(100, identified)
        detail = f"{sum(night.comparison['p_value'] < 0.05 for night in nights)} have a p-value below 0.05"
        name = f"alerts in 100 nights of an unchanging log, {'with' if identified else 'without'} ids"
        report(name, sum(night.drifted for night in nights), detail, most=2)


def shifted(rng: np.random.Generator) -> list[np.ndarray]:
    """Two sides of one Mallows taste, in whose centre the second has one item a place higher."""
    a, b = (ranks_of(utilities("mallows", 500, 10, rng, 0.6)) for _ in range(2))
    return [a, b[:, [0, 1, 2, 3, 5, 4, 6, 7, 8, 9]]]


def power() -> None:
    """Percent of 200 comparisons that find one item moved up one place, 500 a side; and of 20 that find others."""
    report("the one-place shift", _rejected(shifted, 200), least=90)
    for name, (sides, options) in CHANGES.items():
        report(name, _rejected(sides, 20, **options), least=90)


def intervals() -> None:
    """Percent of 95% intervals that cover a leaf's true share, in 300 samples of 500; and the true places."""
    rng = np.random.default_rng(0)
    for name, (kind, _, options) in list(NULLS.items())[:3]:
        everyone = survey(400_000, kind, rng)
        model = cs.fit(everyone, layout="ranks", max_leaves=2, **options)
        true_order = model.leaves["median"][0]
        covered = []
        for _ in range(300):
            sample = survey(500, kind, rng)
            fitted = cs.fit(sample, layout="ranks", max_leaves=2, **options)
            truth = np.average(fitted.transform(everyone[:100_000])["leaf"] == 0, weights=everyone["weight"][:100_000])
            row, found = fitted.diagnostics().iloc[0], fitted.stability(sample, refits=1)
            leaf, places = found.segments.iloc[0], found.places.query("id == 0")
            true_places = places["item"].map(true_order.index) + 1
            same_leaf = fitted.leaves["rule"][0] == model.leaves["rule"][0]
            in_place = true_places.between(places["place_low"], places["place_high"]).mean() if same_leaf else np.nan
            covered.append(
                [row.weight_low <= truth <= row.weight_high, leaf.share_low <= truth <= leaf.share_high, in_place]
            )
        wilson, bootstrap, places_covered = 100 * np.nanmean(np.array(covered, float), axis=0)
        report(f"{name}: diagnostics", wilson, least=92, most=98)
        report(f"{name}: stability", bootstrap, f"places {places_covered:.1f}", least=92, most=98)


def hidden_pairs(model: cs.Model, test: np.ndarray, stated: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair that a ranking orders below its top few: the stated chance, the truth, and the completed order."""
    pairs, truth = list(combinations(range(test.shape[1]), 2)), np.nan_to_num(test, nan=np.inf)
    found = model.complete(np.where(test <= stated, test, np.nan), pairs=pairs)
    places, parts = np.argsort(np.stack(found["completed"]), axis=1), []
    for i, j in pairs:
        asked = (truth[:, i] > stated) & (truth[:, j] > stated) & (truth[:, i] != truth[:, j])
        parts.append(
            [
                found[f"p_{i}_before_{j}"][asked],
                (truth[:, i] < truth[:, j])[asked],
                (places[:, i] < places[:, j])[asked],
            ]
        )
    chances, truths, orders = (np.concatenate(column) for column in zip(*parts))
    return chances, truths, orders


def worst_decile(chances: np.ndarray, truths: np.ndarray) -> float:
    """The largest gap, in points, between the mean stated chance and the truth in a tenth of the pairs."""
    tenths = np.array_split(np.argsort(chances, kind="stable"), 10)
    return 100 * max(abs(chances[rows].mean() - truths[rows].mean()) for rows in tenths)


def chances() -> None:
    """Pairs hidden below the top 3. Each fifth of the rankings is held out in turn."""
    rng = np.random.default_rng(0)
    dublin = rng.permutation(ballots("dublin-west.soi"))
    cases = {"Dublin West": dublin, "two Thurstone tastes": two_tastes(10_000, rng)[0]}
    cases["four Mallows tastes, top 1 to 10 of 20"] = draw("mallows", "top of any length", 20_000, 4, 0).ranks
    for name, ranks in cases.items():
        folds, long = np.arange(len(ranks)) % 5, np.isfinite(ranks).sum(axis=1) >= 6
        models = [cs.fit(ranks[folds != fold], layout="ranks") for fold in range(5)]
        for which, rows in {"all": np.ones(len(ranks), bool), "of 6 or more": long}.items():
            parts = [hidden_pairs(model, ranks[rows & (folds == fold)], 3) for fold, model in enumerate(models)]
            stated, truths, orders = map(np.concatenate, zip(*parts))
            target = {"least": 66.5} if ranks is dublin and rows is long else {}
            report(f"{name}, {which}: percent in the right order", 100 * np.mean(truths == orders), **target)
            report(f"{name}, {which}: the worst decile, in points", worst_decile(stated, truths), most=3)
