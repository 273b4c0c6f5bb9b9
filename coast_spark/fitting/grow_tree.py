"""Grow a population's tree over its most-ranked items. `tree.size` chooses the size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..count.cells import Cell
from ..engine.population import Population
from ..groups.mixture.fit import FoundTastes, Wanted, real_tastes
from ..runtime.arrays import Array
from ..runtime.messages import progress
from ..runtime.options import FitOptions
from ..runtime.stages import stage
from ..tree.size import SizeReason, Tastes, grow_to_auto_size, grow_to_given_size
from ..tree.tree import Tree
from .start import Start

# Heuristics that bound the driver's time in the search for tastes. More would show smaller tastes.
_WANTED_TASTES = Wanted(least_share=0.01, limit=16)  # the smallest taste to look for, and the most tastes
_SAMPLED_ENTRIES = 2**15  # listed items in the sample that is searched


@dataclass(frozen=True, eq=False)
class GrownTree:
    covered: Array  # the positions in the catalogue of the items that the tree covers
    grown: Tree
    tree: Tree  # the subtree that was chosen
    split: str  # the rule that ran
    reason: SizeReason | None  # None where the user gave the size
    doubtful: tuple[Cell, ...]  # the cells whose question about an attribute is not significant
    earlier_today: Tree | None  # after an update: the earlier tree, with today's counts


def sizes_itself(options: FitOptions) -> bool:
    """Whether the options leave the tree's size to be chosen."""
    rules = (options.max_leaves, options.max_depth, options.epsilon, options.min_leaf_size)
    return options.max_leaves == "auto" or all(rule is None for rule in rules)


def _find_tastes(population: Population) -> Tastes:
    with progress("Counting tastes"):
        return real_tastes(population, _WANTED_TASTES, _SAMPLED_ENTRIES)


def _tastes_of_groups(
    groups: Callable[[], FoundTastes], population: Population, covered: Array, narrow: Population
) -> Tastes:
    found = groups()
    return found.in_sample(population, covered) if found.are_real else _find_tastes(narrow)


@stage("tree")
def grow_tree(
    population: Population,
    options: FitOptions,
    against_null: bool = True,
    start: Start | None = None,
    groups: Callable[[], FoundTastes] | None = None,
) -> GrownTree:
    """Grow the tree, and choose its size. `against_null` allows the test of a size against a simulated single taste.

    `groups` waits for the search for a catalogue's groups, whose tastes spare that test a search of its own.
    """
    covered = start.covered(options.tree_items) if start else population.leading_items(options.tree_items)
    earlier = start.tree(covered) if start else None
    narrow = population.over(population.items.only(covered))
    if sizes_itself(options):
        find_tastes = partial(_tastes_of_groups, groups, population, covered) if groups else _find_tastes
        sized = grow_to_auto_size(narrow, options, find_tastes if against_null else None, earlier, bool(groups))
    else:
        sized = grow_to_given_size(narrow, options, earlier)
    return GrownTree(covered, sized.grown, sized.chosen, sized.split, sized.reason, sized.doubtful, sized.earlier_today)
