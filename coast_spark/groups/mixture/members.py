"""From tastes to groups: one more pass gives each list to its likeliest taste, and counts each group's pairs."""

from __future__ import annotations

import numpy as np

from ...count.cells import Cell
from ...count.item_counts import ItemCounts
from ...data.items import most_ranked
from ...engine.population import Population
from ...runtime.arrays import Array, rounded
from ...tree.tree import Tree
from ..groups import Groups, MedianSolver, SegmentStats
from .fit import MixtureFit
from .sums import TasteSums


def _most_chosen(sums: TasteSums, count: int) -> Array:
    """The `count` items with the most wins, ascending. Items that nobody chose make up the number."""
    chosen = sums.items[most_ranked(rounded(sums.wins, 20), count)].astype(np.intp)
    return np.union1d(chosen, np.setdiff1d(np.arange(count), chosen)[: count - len(chosen)])


def mixture_groups(
    population: Population, shape: Tree, mixture: MixtureFit, n_covered: int, solve: MedianSolver
) -> tuple[Groups, dict[Cell, ItemCounts], MixtureFit]:
    """Count the members of each taste, over its own leading items. A taste that has too few is dropped.

    Returns the groups, the item counts of the leaves, and the mixture with its tastes in the groups' order.
    """
    covered = [_most_chosen(sums, n_covered) for sums in mixture.estimate.sums]
    leaves, members = SegmentStats(shape, mixture.tastes.predict, dict(enumerate(covered))).collect(population)
    weights = {taste: float(f"{stats.item_counts.weight:.10e}") for taste, stats in members.items()}
    kept = sorted(members, key=lambda taste: -weights[taste])
    least = mixture.wanted.least_share * population.weight
    if len(kept) > 1 and weights[kept[-1]] < least * (1 - 1e-6):  # the search went by expected numbers of members
        return mixture_groups(population, shape, mixture.only(kept[:-1]), n_covered, solve)
    counts = [counts for taste in kept if (counts := members[taste].counts)]
    mixture = mixture.only(kept)
    groups = Groups(
        ids=list(range(len(kept))),
        covered=[covered[taste] for taste in kept],
        counts=counts,
        medians=solve(counts),
        overlap=dict(zip(shape.leaves, np.stack([members[taste].by_leaf for taste in kept]).T)),
        reason=mixture.reason,
        tastes=mixture.tastes,
        item_counts=[members[taste].item_counts for taste in kept],
    )
    return groups, leaves, mixture
