"""The paper's experiments. Draws the figures of docs/ and prints the numbers quoted beside them."""

from __future__ import annotations

import shutil
from itertools import permutations
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from playwright.sync_api import sync_playwright
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import coast_spark as cs
from coast_spark import plot
from coast_spark.count.kernels import count_block, distances
from coast_spark.data.block import Dense
from coast_spark.median.heuristics import climb
from coast_spark.report.markup import INK, MUTED, colours
from coast_spark.stats import smoothing as mallows
from coast_spark.stats.evaluate import transitivity
from examples import recipes as demo

from .harness import hush
from .quality import outliers, ranks_of

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
COLOURS = colours(range(8))


def _panels(columns: int, rows: int = 1, width: float = 3.4, height: float = 2.8) -> Any:
    return plt.subplots(rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False)[1]


def _save(name: str) -> None:
    plt.savefig(FIGURES / f"{name}.png", dpi=90)
    plt.close("all")


def _centres(**mixture: Any) -> np.ndarray:
    return np.unique(ranks_of(500, **(mixture | {"phi": 0}))[0], axis=0)


def _apart(ranks: np.ndarray, others: np.ndarray) -> np.ndarray:
    return distances(Dense.from_orders(np.argsort(ranks, axis=1)), np.argsort(others, axis=1))


def _sizes(ranks: np.ndarray, most: int, **options: Any) -> list[cs.Model]:
    model = cs.fit(ranks, layout="ranks", max_leaves=most, **options)
    return [model.prune(leaves=size) for size in range(1, most + 1)]


def _lettered(model: cs.Model) -> cs.Model:
    """The leaves' automatic names would crowd three panels side by side."""
    return model.named(dict(enumerate(ascii_uppercase[: len(model.leaves)])), of="leaf")


def modes() -> None:
    axes = _panels(3, 2)
    for column, (family, phi) in enumerate((("mallows", 0.3), ("mallows", 0.8), ("plackett_luce", 0.3))):
        mixture = {"items": 50, "components": 8, "phi": phi, "family": family}
        ranks, centres = ranks_of(2000, **mixture)[0], _centres(**mixture)
        for at, split in enumerate(("exact", "balanced")):
            models = _sizes(ranks, 14, split=split)
            spread = [model.summary()["variability"] for model in models]
            off = [_apart(centres, np.argsort(m.leaves["median"].tolist(), axis=1)).min(axis=0).mean() for m in models]
            for ax, values in zip(axes[:, column], (spread, off)):
                ax.plot(range(1, 15), values, "o-", color=COLOURS[at], markersize=3, label=split)
                ax.set_xticks(range(2, 15, 2))
            print(
                f"modes, {family} {phi}, {split}: at 8 leaves variability {spread[7]:.1f}, off centre by {off[7]:.1f}"
            )
        axes[0, column].set(title=f"{family}, phi {phi}", ylabel="variability")
        axes[1, column].set(xlabel="leaves", ylabel="true centre to nearest median")
    axes[0, 0].legend()
    _save("modes")


def anomalies() -> None:
    mixture: dict[str, Any] = {"items": 30, "components": 4, "phi": 0.5, "centre_seed": 0}
    train, fresh = (ranks_of(2000, seed=seed, **mixture)[0] for seed in (1, 2))
    odd = outliers(_centres(**mixture), 200, np.random.default_rng(0))
    models, labels = _sizes(train, 8), np.arange(2200) >= 2000
    depth, auc = _panels(2, width=4.6)[0]
    for at, (name, ranks) in enumerate({"inliers": fresh, **odd}.items()):
        local = [model.transform(ranks)["local_depth"] for model in models]
        depth.plot(range(1, 9), np.mean(local, axis=1), "o-", color=COLOURS[at], label=name)
        if name != "inliers":
            areas = [roc_auc_score(labels, -np.r_[m.transform(fresh)["local_depth"], d]) for m, d in zip(models, local)]
            auc.plot(range(1, 9), areas, "o-", color=COLOURS[at])
            print(f"anomalies, {name}: AUC of local depth by leaves {np.round(areas, 3)}")
    depth.set(xlabel="leaves", ylabel="mean local depth")
    auc.set(xlabel="leaves", ylabel="AUC of local depth")
    depth.legend()
    _save("anomalies")


def dd_plots() -> None:
    for ax, (family, phi) in zip(_panels(3, width=4)[0], (("mallows", 0.2), ("mallows", 0.6), ("plackett_luce", 0.3))):
        ranks = ranks_of(600, items=10, components=4, phi=phi, family=family)[0]
        plot.dd(_lettered(cs.fit(ranks, layout="ranks", max_leaves=4)), ranks, leaf=0, ax=ax)
        ax.set(title=f"{family}, phi {phi}", xlabel="depth in leaf 0", ylabel="global depth")
    _save("dd")


def co_membership() -> None:
    for ax, phi in zip(
        _panels(3, width=3.8, height=3.2)[0], ([0.2, 0.3, 0.4, 0.5], [0.4, 0.5, 0.6, 0.7], [0.6, 0.7, 0.8, 0.9])
    ):
        ranks, truth = ranks_of(800, items=20, components=4, phi=phi)
        model = cs.fit(ranks, layout="ranks", max_leaves=4, groups=4)
        plot.co_membership(_lettered(model), ranks, ax=ax).set_title(f"phi {phi[0]} to {phi[-1]}")
        tree, groups = (adjusted_rand_score(truth, model.transform(ranks)[name]) for name in ("leaf", "group"))
        print(f"co-membership, phi {phi}: adjusted Rand index of leaves {tree:.2f}, of groups {groups:.2f}")
    _save("co-membership")


def smoothing() -> None:
    mixture: dict[str, Any] = {"items": 6, "components": 4, "phi": 0.3, "centre_seed": 0}
    everything = np.array(list(permutations(range(1, 7))))
    truth = (0.3 ** _apart(everything, _centres(**mixture))).mean(axis=0) / np.exp(mallows.log_normaliser(0.3, 6))
    train, test = (ranks_of(3000, seed=seed, **mixture)[0] for seed in (1, 2))
    models, (error, likelihood) = _sizes(train, 12), _panels(2, width=4.6)[0]
    held_out = [model.evaluate(test)["log_likelihood"] for model in models]
    for at, kind in enumerate(("depth", "mallows")):
        errors = [
            np.linalg.norm(np.exp(m.log_density(everything, smoothing=kind)["log_density"]) - truth) for m in models
        ]
        error.plot(range(1, 13), errors, "o-", color=COLOURS[at], label=kind)
        likelihood.plot(range(1, 13), [each[kind] for each in held_out], "o-", color=COLOURS[at])
        print(
            f"smoothing, {kind}: L2 error by leaves {np.round(errors, 3)}; log-likelihood at 4: {held_out[3][kind]:.2f}"
        )
    likelihood.axhline(held_out[0]["uniform"], color=MUTED, linestyle=":")
    error.set(xlabel="leaves", ylabel="L2 distance to the true law", ylim=(0, None))
    likelihood.set(xlabel="leaves", ylabel="held-out log-likelihood")
    error.legend()
    _save("smoothing")


def conditioning() -> None:
    rng, centre = np.random.default_rng(0), np.arange(6)[None]
    block = Dense(mallows.draw_places(0.7, 6, 5000, rng))
    axes = dict(zip((0, 3, 6, 9), _panels(4, width=2.8)[0]))
    for step in range(10):
        counts = count_block(block)
        if ax := axes.get(step):
            orders = np.unique(np.argsort(block.places.T, axis=1), axis=0)
            paths = [
                np.array([order.copy() for order in climb(counts.margins, rng.permutation(6))]) for _ in range(200)
            ]
            for each, style in [
                (orders, {"color": MUTED, "linestyle": "", "marker": "."}),
                *((p, {"color": INK}) for p in paths[:5]),
            ]:
                ax.plot(
                    distances(Dense.from_orders(each), centre)[0],
                    [15 - counts.distortion(order) for order in each],
                    **style,
                )
            ax.set(title=f"{step} conditions", xlabel="distance to the centre", ylabel="depth")
            reached = np.mean([(path[-1] == centre).all() for path in paths])
            print(f"conditioning {step} times: transitivity {transitivity(counts)}, {reached:.0%} of chains arrive")
        surest = np.where(counts.probabilities < 1, counts.probabilities, 0).argmax()
        block = block.take(block.before(*np.unravel_index(surest, (6, 6))))
    _save("conditioning")


def homogeneity() -> None:
    others = {"equal": {}, "phi 0.05": {"phi": 0.05}, "4 components": {"components": 4}}
    sizes, axes = (1, 2, 3, 4, 6, 8), _panels(2, width=4.6)[0]
    found = np.zeros((len(others), 200, len(sizes), 2))
    for repeat in range(200):
        base: dict[str, Any] = {"items": 6, "components": 8, "phi": 0.2, "centre_seed": repeat}
        models, first = (
            _sizes(ranks_of(500, seed=1000 + repeat, **base)[0], 8),
            ranks_of(100, seed=2000 + repeat, **base)[0],
        )
        for row, change in enumerate(others.values()):
            second = ranks_of(100, seed=3000 + repeat, **(base | change))[0]
            results = [cs.compare(first, second, models[size - 1]).summary() for size in sizes]
            found[row, repeat] = [[result["depth_p_value"], result["p_value"]] for result in results]
    for row, name in enumerate(others):
        rejected = (found[row] < 0.05).mean(axis=0)
        print(f"homogeneity, {name}: rejected by depth {rejected[:, 0]}, by the combined test {rejected[:, 1]}")
        for ax, rates, title in zip(axes, rejected.T, ("rank-sum test on depths", "the combined test")):
            ax.plot(sizes, rates, "o-", color=COLOURS[row], label=name)
            ax.set(title=title, xlabel="leaves", ylabel="rejected at 5%", ylim=(0, 1.03))
    axes[0].legend()
    _save("homogeneity")


def recipes() -> None:
    """The first screen of the report of `make demo`, in Chromium."""
    model = cs.fit(week := demo.first_week(), layout="events", column=demo.COLUMNS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 880, "height": 800}, device_scale_factor=1.5)
        page.set_content(model.report(data=week, title=demo.TITLE, totals=["quantity*price"]))
        bottom = page.evaluate("document.querySelector('.overview').getBoundingClientRect().bottom")
        page.screenshot(path=FIGURES / "recipes.png", clip={"x": 0, "y": 0, "width": 880, "height": bottom + 20})


if __name__ == "__main__":
    hush()
    FIGURES.mkdir(exist_ok=True)
    plt.switch_backend("Agg")
    plt.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
    for experiment in (recipes, modes, anomalies, dd_plots, co_membership, smoothing, conditioning, homogeneity):
        experiment()
