"""From tastes to groups: one more pass gives each list to its likeliest taste, and counts each group's pairs."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...count.cells import Cell
from ...count.item_counts import ItemCounts
from ...data.items import most_ranked
from ...engine.population import Population
from ...runtime.arrays import Array, dot, rounded
from ...tree.tree import Tree
from ..groups import Groups, MedianSolver, SegmentStats
from .fit import SETTINGS, MixtureFit
from .halves import Halves
from .people import people_of
from .sums import TasteSums


def _most_chosen(sums: TasteSums, count: int) -> Array:
    """The `count` items with the most wins, ascending. Items that nobody chose make up the number."""
    chosen = sums.items[most_ranked(rounded(sums.wins, 20), count)].astype(np.intp)
    return np.union1d(chosen, np.setdiff1d(np.arange(count), chosen)[: count - len(chosen)])


def _length_explained(mixture: MixtureFit, population: Population) -> float:
    """The adjusted R squared of the log of people's numbers of items, by their groups, in the sample."""
    people = people_of(population)
    lengths, weights = np.log(np.maximum(people.by_person(people.lengths), 1)), people.person_weights
    groups = mixture.tastes.predict(people)[people.person_offsets[:-1]]
    means = np.bincount(groups, weights * lengths) / np.maximum(np.bincount(groups, weights), 1e-300)
    within, whole = (dot(weights, (lengths - mean) ** 2) for mean in (means[groups], np.average(lengths, 0, weights)))
    degrees_of_freedom = len(groups) - len(mixture.tastes)
    if whole < 1e-9 * weights.sum() or degrees_of_freedom <= 0:
        return 0.0
    return round(max(1 - within / whole * (len(groups) - 1) / degrees_of_freedom, 0.0), 3)


def mixture_groups(
    population: Population, shape: Tree, mixture: MixtureFit, n_covered: int, solve: MedianSolver
) -> tuple[Groups, dict[Cell, ItemCounts], MixtureFit]:
    """Count the members of each taste, over its own leading items. A taste that has too few is dropped.

    Returns the groups, the item counts of the leaves, and the mixture with its tastes in the groups' order.
    """
    covered = [_most_chosen(sums, n_covered) for sums in mixture.estimate.sums]
    place = partial(mixture.tastes.place, mixture.temperature)
    leaves, members = SegmentStats(shape, place, dict(enumerate(covered))).collect(population)
    weights = {taste: float(f"{stats.item_counts.weight:.10e}") for taste, stats in members.items()}
    kept = sorted(members, key=lambda taste: -weights[taste])
    least = mixture.wanted.least_share * population.weight
    if mixture.influence.damping and not mixture.wanted.count:  # a taste that it made much like another keeps few
        least = max(least, SETTINGS.min_group_people * population.unit)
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
        damping=mixture.influence.damping,
        temperature=mixture.temperature,
        halves=Halves.of(mixture.tastes, mixture.folded) if mixture.folded else None,
        firm_weights=[float(f"{members[taste].firm_weight:.10e}") for taste in kept],
        length_explained=_length_explained(mixture, population),
    )
    return groups, leaves, mixture
