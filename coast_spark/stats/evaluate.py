"""Measuring a model: on other rankings, and from its own counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.kernels import distances
from ..count.pairs import Counts
from ..data.block import Block, Dense
from ..engine.population import Population
from ..groups.mixture.choices import Choices
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..model.fitted import Fitted
from ..runtime.arrays import Array, Summable
from ..runtime.results import Evaluation, Wasserstein
from ..tree.tree import BestSubtrees, Tree, summed_up
from .smoothing import LAWS, Smoothed

_MAX_TRANSPORT_VARIABLES = 150_000  # the largest linear programme that is solved; past it the distance is only bounded


# Against rankings, usually held-out ones: distortion by size, likelihood, and transport distance


def recount(tree: Tree, population: Population) -> dict[Cell, Counts]:
    """The counts of other rankings, over the tree's items, in every cell of a tree. Some may be empty."""
    return summed_up(tree.questions, population.count_cells(tree.leaves)).counts


def _distortion(fitted: Fitted, leaves: list[Cell], counts: dict[Cell, Counts]) -> float:
    """The mean distance from the counted rankings to the medians of their leaves."""
    reached = [leaf for leaf in leaves if counts[leaf].weight > 0]
    total = sum(counts[leaf].weight * counts[leaf].distortion(fitted.median(leaf).order) for leaf in reached)
    return total / counts[()].weight


def curve(fitted: Fitted, held_out: Population | None) -> list[dict[str, Any]]:
    """A row for the best subtree of each size. Those on the cost-complexity pruning path have a `penalty`."""
    subtrees = BestSubtrees(fitted.grown)
    penalties = dict(subtrees.weakest_links())
    counts = recount(fitted.grown, held_out.over(fitted.items)) if held_out else None
    rows = []
    for size in range(1, len(fitted.grown.leaves) + 1):
        chosen = size == len(fitted.tree.leaves)
        tree = fitted.tree if chosen else subtrees.with_leaves(size)
        row = {"leaves": size, "variability": tree.variability, "distortion": fitted.distortion(tree)}
        if counts:
            row["held_out_distortion"] = _distortion(fitted, tree.leaves, counts)
        rows.append(row | {"penalty": penalties.get(size, np.nan), "chosen": chosen})
    return rows


@dataclass(frozen=True, eq=False)
class _EvaluationSums(Summable):
    """Weighted sums over the rankings, of their distances to medians and of their log-densities."""

    to_own_median: float
    to_nearest_median: float
    to_group_median: float
    complete: float  # the weight of the strict and complete rankings
    log_densities: Array  # of those, under each law
    by_leaf: Array  # the weight in each


@dataclass(frozen=True, eq=False)
class _ChoiceSums(Summable):
    """The weighted number of Plackett-Luce choices, and their log-likelihood under two models."""

    choices: float
    by_tastes: float  # under the mixture
    at_random: float  # under uniform choices


def _evaluation_sums(fitted: Fitted, laws: list[Smoothed], catalogue_block: Block) -> _EvaluationSums:
    weights = catalogue_block.row_weights
    block = catalogue_block.only(fitted.covered)
    to_medians = distances(block, fitted.leaf_orders)
    leaves = fitted.tree.route(block)
    complete = block.take(block.complete)
    return _EvaluationSums(
        to_own_median=float(weights @ to_medians[leaves, np.arange(len(block))]),
        to_nearest_median=weights @ to_medians.min(axis=0),
        to_group_median=float(weights @ fitted.groups.distances_to_own(catalogue_block)) if fitted.groups else 0.0,
        complete=complete.total,
        log_densities=np.array([complete.row_weights @ law.log_density(complete) for law in laws]),
        by_leaf=np.bincount(leaves, weights, len(to_medians)),
    )


def _choice_sums(tastes: PlackettLuceMixture, block: Block) -> _ChoiceSums:
    choices = Choices(block)
    by_person = tastes.log_likelihoods(block)
    by_tastes = block.to_rankings(by_person / np.diff(block.person_offsets))
    by_ranking = np.stack([choices.counts, by_tastes, choices.log_likelihoods_at_random])
    return _ChoiceSums(*(by_ranking @ block.row_weights))


def transport_cost(costs: Array, supply: Array, demand: Array) -> float:
    """The optimal transport cost from `supply`, by row of `costs`, to `demand`, by column, solved by HiGHS."""
    from scipy.optimize import linprog
    from scipy.sparse import eye, kron, vstack

    nearest = costs.min(axis=1)
    extra, which = np.unique(costs - nearest[:, None], axis=0, return_inverse=True)  # rows alike move alike
    rows, columns = extra.shape
    scale = float(len(costs))  # keeps the masses well above the solver's tolerance
    row_sums = kron(eye(rows), np.ones((1, columns)))
    column_sums = kron(np.ones((1, rows)), eye(columns)).tocsr()[:-1]  # the last follows from the others
    masses = np.concatenate([np.bincount(which.ravel(), supply), demand[:-1]]) * scale
    solution = linprog(extra.ravel(), A_eq=vstack([row_sums, column_sums]), b_eq=masses, method="highs-ipm")
    return float(supply @ nearest + solution.fun / scale)


def _wasserstein(fitted: Fitted, population: Population, sums: _EvaluationSums) -> Wasserstein:
    """The Wasserstein distance from the rankings to the leaves' medians: exact if small, and else bounded.

    No transport beats sending each ranking to its nearest median. One that works sends each to its leaf's median, and
    then evens out the shares at the widest gap between two medians.
    """
    shares, orders = fitted.tree.shares, fitted.leaf_orders
    sample = population.over(fitted.items).sample(representative=False)
    if sample.is_everything and len(sample.block) * len(shares) <= _MAX_TRANSPORT_VARIABLES:
        supply = sample.block.row_weights / sample.block.total
        lower = upper = transport_cost(distances(sample.block, orders).T, supply, shares)
    else:
        misplaced = np.abs(sums.by_leaf / population.weight - shares).sum() / 2
        widest_gap = distances(Dense.from_orders(orders), orders).max()
        lower = sums.to_nearest_median / population.weight
        upper = sums.to_own_median / population.weight + misplaced * widest_gap
    return Wasserstein(lower=float(lower), upper=float(upper), exact=bool(upper - lower <= 1e-9 * upper))


def _mean(total: float, count: float) -> float | None:
    return float(total / count) if count else None


def evaluate(fitted: Fitted, population: Population) -> Evaluation:
    """A model's distortions, Wasserstein distance and mean log-likelihoods, on a population."""
    sums = population.total(partial(_evaluation_sums, fitted, [Smoothed(fitted, kind) for kind in LAWS]))
    by_law = {kind: _mean(total, sums.complete) for kind, total in zip(LAWS, sums.log_densities)}
    result = Evaluation(
        n_rankings=population.weight,
        distortion=float(sums.to_own_median / population.weight),
        nearest_distortion=float(sums.to_nearest_median / population.weight),
        wasserstein=_wasserstein(fitted, population, sums),
        n_complete=float(sums.complete),
        log_likelihood={**by_law, "uniform": -math.lgamma(len(fitted.items) + 1)},
    )
    if fitted.groups:
        result["group_distortion"] = float(sums.to_group_median / population.weight)
    if fitted.tastes:
        chosen = population.total(partial(_choice_sums, fitted.tastes))
        result["choice_log_likelihood"] = {
            "tastes": _mean(chosen.by_tastes, chosen.choices),
            "uniform": _mean(chosen.at_random, chosen.choices),
        }
    return result


# How far to trust each leaf, from its counts alone


def wilson_interval(share: float, observations: float, z: float) -> tuple[float, float]:
    """Wilson's score interval: the two roots in q of (share - q)^2 = z^2 q (1 - q) / observations."""
    shrinkage = z**2 / observations
    half = float(z * np.sqrt(max(share * (1 - share), 0) / observations + shrinkage / (4 * observations)))
    low = (share + shrinkage / 2 - half) / (1 + shrinkage)
    high = (share + shrinkage / 2 + half) / (1 + shrinkage)
    return max(0.0, float(low)), min(1.0, float(high))


def transitivity(counts: Counts) -> str:
    """The paper's stochastic transitivity: 'weak' if p >= 1/2 is transitive, 'strict' if no p is 1/2 too, or 'none'."""
    at_least = counts.margins >= -1e-11 * counts.weight
    as_numbers = at_least.astype(np.float32)
    in_two_steps = as_numbers @ as_numbers > 0
    if (in_two_steps & ~at_least).any():
        return "none"
    return "strict" if (at_least & at_least.T).sum() == counts.n_items else "weak"


def _effective_sample_size(fitted: Fitted, cell: Cell) -> float:
    """How many people of equal weight would estimate the cell's share as well. Survey weights may differ by leaf."""
    total = fitted.tree.root.weight
    share = fitted.grown.share(cell)
    own, everyone = fitted.item_counts_of(cell), fitted.item_counts_of(())
    if fitted.unit == 1 or not own or not everyone or not 0 < share < 1:
        return total / fitted.unit
    squares = own.squared_weight * (1 - share) ** 2 + (everyone.squared_weight - own.squared_weight) * share**2
    return share * (1 - share) * total**2 / squares


def cell_diagnostics(fitted: Fitted, cell: Cell, confidence: float) -> dict[str, Any]:
    """A cell's share with its confidence interval, its spread, and the neighbours that are too close to call."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    counts = fitted.grown.counts[cell]
    median = fitted.median(cell)
    share = fitted.grown.share(cell)
    upper, lower = median.order[:-1], median.order[1:]
    # A sign test among the rankings that decide the pair.
    unsure = counts.margins[upper, lower] <= z * np.sqrt(counts.decided[upper, lower] * fitted.unit)
    low, high = wilson_interval(share, _effective_sample_size(fitted, cell), z) if cell else (1.0, 1.0)
    return {
        "weight": share,
        "weight_low": low,
        "weight_high": high,
        "distortion": median.distortion,
        "variability": counts.variability,
        "minority": counts.minority,
        "transitivity": transitivity(counts),
        "noise_margin": float(np.abs(counts.probabilities - 0.5)[np.triu_indices(counts.n_items, 1)].min()),
        "too_close": list(zip(fitted.items.named(upper[unsure]), fitted.items.named(lower[unsure]))),
    }


def diagnostics(fitted: Fitted, confidence: float) -> list[dict[str, Any]]:
    """A row for each leaf, one for the model (the leaves weighted by share), and one for everyone as a single cell."""
    shares = fitted.tree.shares
    leaves = [{"leaf": fitted.ids[leaf]} | cell_diagnostics(fitted, leaf, confidence) for leaf in fitted.tree.leaves]
    model: dict[str, Any] = {"leaf": "model", "weight": 1.0, "weight_low": 1.0, "weight_high": 1.0}
    model |= {
        name: float(shares @ [leaf[name] for leaf in leaves]) for name in ("distortion", "variability", "minority")
    }
    model["transitivity"] = next(
        kind for kind in ("none", "weak", "strict") if any(leaf["transitivity"] == kind for leaf in leaves)
    )
    model |= {"noise_margin": min(leaf["noise_margin"] for leaf in leaves), "too_close": None}
    return [*leaves, model, {"leaf": "everyone"} | cell_diagnostics(fitted, (), confidence)]
