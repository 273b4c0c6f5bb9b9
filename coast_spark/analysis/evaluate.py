"""A model against rankings, usually held-out ones: distortion by size, likelihood, and transport distance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.kernels import distances
from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.luce import Choices, Tastes
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..rankings.forms import Dense
from ..runtime.arrays import Array
from ..runtime.summaries import Evaluation, Wasserstein
from ..runtime.sums import Summable
from ..tree.prune import BestSubtrees
from ..tree.tree import Tree, summed_up
from .smoothing import LAWS, Smoothed

_TRANSPORT_VARIABLES = 150_000


def recount(tree: Tree, population: Population) -> dict[Cell, Counts]:
    """The counts of other rankings, over the tree's items, in every cell of a tree. Some may be empty."""
    return summed_up(tree.questions, population.count_cells(tree.leaves)).counts


def _distortion(fitted: Fitted, leaves: list[Cell], counts: dict[Cell, Counts]) -> float:
    reached = [leaf for leaf in leaves if counts[leaf].weight > 0]
    return (
        sum(counts[leaf].weight * counts[leaf].distortion(fitted.median(leaf).order) for leaf in reached)
        / counts[()].weight
    )


def curve(fitted: Fitted, held_out: Population | None) -> list[dict[str, Any]]:
    """A row for the best subtree of each size; `penalty` marks the weakest-link sequence."""
    subtrees = BestSubtrees(fitted.grown)
    penalties, counts = dict(subtrees.weakest_links()), held_out and recount(fitted.grown, held_out.over(fitted.items))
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
class _Sums(Summable):
    """Over the rankings, by their weights."""

    to_own_median: float
    to_nearest_median: float
    to_group_median: float
    complete: float  # the weight of the strict and complete rankings
    log_densities: Array  # of those, under each law
    by_leaf: Array


@dataclass(frozen=True, eq=False)
class _ChoiceSums(Summable):
    choices: float
    by_tastes: float  # log-likelihoods
    at_random: float


def _sums(fitted: Fitted, laws: list[Smoothed], catalogue_block: Block) -> _Sums:
    weights, block = catalogue_block.row_weights, catalogue_block.only(fitted.covered)
    to_medians, leaves = distances(block, fitted.leaf_orders), fitted.tree.route(block)
    complete = block.take(block.complete)
    return _Sums(
        to_own_median=float(weights @ to_medians[leaves, np.arange(len(block))]),
        to_nearest_median=weights @ to_medians.min(axis=0),
        to_group_median=float(weights @ fitted.groups.distances_to_own(catalogue_block)) if fitted.groups else 0.0,
        complete=complete.total,
        log_densities=np.array([complete.row_weights @ law.log_density(complete) for law in laws]),
        by_leaf=np.bincount(leaves, weights, len(to_medians)),
    )


def _choice_sums(tastes: Tastes, block: Block) -> _ChoiceSums:
    choices = Choices(block)
    by_person = tastes.posteriors(choices.log_likelihoods(tastes))[1]
    by_tastes = block.to_rankings(by_person / np.diff(block.person_offsets))
    return _ChoiceSums(*np.stack([choices.counts, by_tastes, choices.log_likelihoods_at_random]) @ block.row_weights)


def transport_cost(costs: Array, supply: Array, demand: Array) -> float:
    """The least cost of moving `supply`, one for each row of `costs`, to `demand`, one for each column. By HiGHS."""
    from scipy.optimize import linprog
    from scipy.sparse import eye, kron, vstack

    nearest = costs.min(axis=1)
    extra, which = np.unique(costs - nearest[:, None], axis=0, return_inverse=True)  # rows alike move alike
    rows, columns = extra.shape
    scale = float(len(costs))  # keeps the masses well above the solver's tolerance
    balance = vstack([kron(eye(rows), np.ones((1, columns))), kron(np.ones((1, rows)), eye(columns)).tocsr()[:-1]])
    masses = np.concatenate([np.bincount(which.ravel(), supply), demand[:-1]]) * scale
    return float(supply @ nearest + linprog(extra.ravel(), A_eq=balance, b_eq=masses, method="highs-ipm").fun / scale)


def _wasserstein(fitted: Fitted, population: Population, sums: _Sums) -> Wasserstein:
    """Solved where the driver has all the rankings, and else bounded.

    No transport beats sending each ranking to its nearest median. One that works sends each to its leaf's median, and
    then evens out the shares at the widest gap between two medians.
    """
    shares, orders = fitted.tree.shares, fitted.leaf_orders
    sample = population.over(fitted.items).first_sample
    if sample.complete and len(sample.block) * len(shares) <= _TRANSPORT_VARIABLES:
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
    sums = population.total(partial(_sums, fitted, [Smoothed(fitted, kind) for kind in LAWS]))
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
