"""A model against rankings, usually held-out ones: distortion by size, likelihood, and transport distance."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.kernels import distances
from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.luce import Choices, Tastes
from ..model.fitted import Fitted
from ..rankings.block import Block, Dense
from ..runtime.arrays import Array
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


def _leaf_orders(fitted: Fitted) -> Array:
    return np.stack([fitted.medians[leaf].order for leaf in fitted.tree.leaves])


def _totals(fitted: Fitted, laws: list[Smoothed], catalogue_block: Block) -> Array:
    weights, block = catalogue_block.row_weights, catalogue_block.only(fitted.covered)
    found, leaves = distances(block, _leaf_orders(fitted)), fitted.tree.route(block)
    strict = block.take(block.complete)
    in_groups = weights @ fitted.groups.distances_to_own(catalogue_block) if fitted.groups else 0.0
    sums = [weights @ found[leaves, np.arange(len(block))], weights @ found.min(axis=0), in_groups, strict.total]
    sums += [strict.row_weights @ law.log_density(strict) for law in laws]
    return np.concatenate([sums, np.bincount(leaves, weights, len(found))])


def _choice_totals(tastes: Tastes, block: Block) -> Array:
    choices = Choices(block)
    by_person = tastes.posteriors(choices.log_likelihoods(tastes))[1]
    by_tastes = block.to_rankings(by_person / np.diff(block.person_offsets))
    return np.stack([choices.counts, by_tastes, choices.log_likelihoods_at_random]) @ block.row_weights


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


def evaluate(fitted: Fitted, population: Population) -> dict[str, Any]:
    laws, shares, orders = [Smoothed(fitted, kind) for kind in LAWS], fitted.tree.shares, _leaf_orders(fitted)
    totals = population.total(partial(_totals, fitted, laws))
    own, nearest, in_groups = totals[:3] / population.weight
    strict, likelihoods, seen = totals[3], totals[4 : 4 + len(laws)], totals[4 + len(laws) :] / population.weight
    # Send each ranking to its leaf's median, then even out the shares at the widest gap between medians.
    upper = own + np.abs(seen - shares).sum() / 2 * distances(Dense.from_orders(orders), orders).max()
    lower, sample = nearest, population.over(fitted.items).first_sample
    if sample.complete and len(sample.block) * len(shares) <= _TRANSPORT_VARIABLES:
        supply = sample.block.row_weights / sample.block.total
        lower = upper = transport_cost(distances(sample.block, orders).T, supply, shares)
    means = {kind: float(total / strict) if strict else None for kind, total in zip(LAWS, likelihoods)}
    result: dict[str, Any] = {
        "n_rankings": population.weight,
        "distortion": float(own),
        "nearest_distortion": float(nearest),
        "wasserstein": {"lower": float(lower), "upper": float(upper), "exact": bool(upper - lower <= 1e-9 * upper)},
        "n_complete": float(strict),
        "log_likelihood": means | {"uniform": -math.lgamma(len(fitted.items) + 1)},
    }
    if fitted.groups:
        result["group_distortion"] = float(in_groups)
    if fitted.tastes:
        choices, by_tastes, at_random = population.total(partial(_choice_totals, fitted.tastes))
        each = {"tastes": by_tastes, "uniform": at_random}
        result["choice_log_likelihood"] = {
            name: float(its / choices) if choices else None for name, its in each.items()
        }
    return result
