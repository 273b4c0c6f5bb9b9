"""Groups by the nearest of K consensus rankings: found on the sample,
then settled by passes over all the rankings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..count.kernels import yes_counts
from ..count.pairs import Counts, Pairs
from ..engine.population import Population
from ..median import Median
from ..rankings.block import Block
from ..runtime.arrays import Array
from ..runtime.messages import progress
from ..tree.tree import Tree
from .mixture import real_tastes
from .nearest_search import Search
from .partition import Groups, nearest_of

_SEARCH_ROWS, _SEARCH_ANSWERS = 4096, 2**27
_MOST_GROUPS, _MOST_PASSES = 24, 20
_JUDGED_ENTRIES = 2**18
_WORTH_A_PASS = 1e-4  # of the distortion


def _tally(orders: Array, shape: Tree, pairs: Pairs, block: Block) -> Array:
    """For each group, its weight in each leaf and then its counts."""
    labels, leaves, n_leaves = nearest_of(orders, block), shape.route(block), len(shape.leaves)
    tally = np.zeros((len(orders), n_leaves + len(pairs)))
    for group in np.unique(labels):
        part = block.take(labels == group)
        tally[group, :n_leaves] = np.bincount(leaves[labels == group], part.weights, n_leaves)
        tally[group, n_leaves:] = yes_counts(part, pairs)
    return tally


def search_orders(population: Population, leaves: list[Counts], count: int) -> Array:
    sample = population.sample
    rows = min(
        len(sample.block) if sample.complete else _SEARCH_ROWS, max(500, _SEARCH_ANSWERS // len(population.pairs))
    )
    block = sample.block.at_most(rows)
    thorough = block is sample.block and sample.complete
    return Search(block, population.seed).best(leaves, min(count, len(block)), thorough).orders


def _how_many(population: Population, wanted: int | str) -> tuple[int, str | None]:
    if isinstance(wanted, int):
        return wanted, None
    tastes = real_tastes(population, _MOST_GROUPS, _JUDGED_ENTRIES)
    return len(tastes), tastes.reason


def nearest_groups(
    population: Population, covered: Array, tree: Tree, wanted: int | str, solve: Callable[[list[Counts]], list[Median]]
) -> Groups:
    """`population` is over the tree's items, which are the `covered` ones of the catalogue."""
    with progress("Searching for groups"):
        count, reason = _how_many(population, wanted)
        orders = search_orders(population, [tree.counts[leaf] for leaf in tree.leaves], count)
    pairs, n_leaves, shape = population.pairs, len(tree.leaves), tree.shape()
    for passes_left in range(_MOST_PASSES, -1, -1):
        with progress("Counting pairs in each group"):
            tally = population.total(partial(_tally, orders, shape, pairs), 8 * len(orders) * len(pairs))
        weights = tally[:, :n_leaves].sum(axis=1)
        orders, tally, weights = orders[weights > 0], tally[weights > 0], weights[weights > 0]
        counts = [pairs.counts(row[n_leaves:], weight) for row, weight in zip(tally, weights)]
        solved = solve(counts)
        medians = [Median.of(order, counted, best.lower_bound) for order, counted, best in zip(orders, counts, solved)]
        now, then = (np.array([median.distortion for median in each]) for each in (medians, solved))
        tolerance = 1e-12 if population.sample.complete else _WORTH_A_PASS
        if not passes_left or weights @ (now - then).clip(min=0) <= tolerance * (weights @ now):
            break
        orders = np.where((then < now)[:, None], np.stack([median.order for median in solved]), orders)
    overlap = dict(zip(tree.leaves, tally[:, :n_leaves].T))
    return Groups(list(range(len(orders))), [covered] * len(orders), counts, medians, overlap, reason)
