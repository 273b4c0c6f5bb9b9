"""Grow a population's tree, and choose its size.

On strict, complete rankings the tree's own hurdle (`tree.size`) tells a real split from the scatter around one
consensus. With gaps or ties, questions also gain by sorting long lists from short ones, or by who saw what. There a
split is kept only if it separates tastes that stand out from a one-taste twin of the data.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..count.cells import Cell, rows_in
from ..engine.population import Population
from ..groups.mixture import RealTastes, real_tastes
from ..groups.mixture_search import ONE_CHOICE
from ..runtime.errors import counted
from ..runtime.messages import progress
from ..runtime.options import FitOptions
from ..tree.attributes.grow import AttributeGrower, bins_for
from ..tree.grow import Grower
from ..tree.prune import by_value
from ..tree.size import ONE_LEAF, Sizing, grow_to_plateau
from ..tree.tree import Tree
from .fitted import Fitted
from .misfit import Calibration

_MOST_TASTES, _JUDGED_ENTRIES = 16, 2**15
_LEAST_SEPARATION = 0.02  # of the variance of the tastes' chances


def sizes_itself(options: FitOptions) -> bool:
    rules = (options.max_leaves, options.max_depth, options.epsilon, options.min_leaf_size)
    return options.max_leaves == "auto" or all(rule is None for rule in rules)


def _separating(tree: Tree, tastes: RealTastes) -> Tree:
    """The subtree whose splits each tell the tastes apart by more than a little, and more than chance would."""
    weights, chances = tastes.lists.row_weights, tastes.chances

    def scatter(cell: Cell) -> float:
        rows = rows_in(tastes.lists, cell)
        if not rows.any():
            return 0.0
        return float(weights[rows] @ ((chances[rows] - np.average(chances[rows], 0, weights[rows])) ** 2).sum(axis=1))

    scatters = {cell: scatter(cell) / max(scatter(()), 1e-300) for cell in tree.cells}
    hurdle = _LEAST_SEPARATION + 4 / len(weights)
    return by_value(tree, lambda cell: scatters[cell] - sum(scatters[below] for below in tree.children(cell)) - hurdle)


def _sized(grower: Grower, against_twin: bool) -> Sizing:
    population = grower.population
    if population.strict or not against_twin:
        return grow_to_plateau(grower)
    with progress("Counting tastes"):
        tastes = real_tastes(population, _MOST_TASTES, _JUDGED_ENTRIES)
    if len(tastes) == 1:
        grown = grower.grow(2)
        reason = f"Chose 1 leaf: {ONE_CHOICE}" if ONE_CHOICE in tastes.reason else ONE_LEAF
        return Sizing(grown, grown.keeping(()), reason)
    grown, tree, _ = grow_to_plateau(grower, lambda tree: _separating(tree, tastes))
    if not tree.questions:
        return Sizing(
            grown, tree, "Chose 1 leaf: there are several tastes, but no question tells them apart. Groups do."
        )
    size = counted(len(tree.leaves), "leaf", "leaves")
    reason = (
        f"Chose {size}: their questions tell apart tastes that stand out from what one taste would give "
        "with the same gaps and ties, and further questions add little."
    )
    return Sizing(grown, tree, reason)


def _attribute_reason(tree: Tree) -> str:
    if not tree.questions:
        return "Chose 1 leaf: no attribute divides the rankings better than chance would, allowing for the search."
    return (
        f"Chose {len(tree.leaves)} leaves: each question divides the rankings better than chance would, allowing for "
        "the search, and further ones do not or add little."
    )


def fit_tree(population: Population, options: FitOptions, against_twin: bool = True) -> Fitted:
    """The tree alone: no medians yet, no groups, no sums for each item, and no anomaly scores."""
    covered = population.leading_items(options.tree_items)
    narrow, reason = population.over(population.items.only(covered)), None
    max_leaves = options.max_leaves if isinstance(options.max_leaves, int) else math.inf
    doubtful: list[Cell] = []
    grower: Grower | AttributeGrower
    if options.split_on:
        grower = AttributeGrower(narrow, bins_for(narrow), options, only_real=sizes_itself(options))
        grown = tree = grower.grow(max_leaves)
        reason = _attribute_reason(tree) if sizes_itself(options) else None
        doubtful = grower.doubtful(tree)
    elif sizes_itself(options):
        grower = Grower(narrow, options)
        grown, tree, reason = _sized(grower, against_twin)
    else:
        grower = Grower(narrow, options)
        grown = tree = grower.grow(max_leaves)
    return Fitted(
        catalogue=population.items,
        covered=covered,
        reading=population.reading,
        options=replace(options, labels=None),
        seed=population.seed,
        split=grower.split,
        engine=population.engine.name,
        unit=population.unit,
        fingerprint=population.fingerprint,
        account=population.account,
        grown=grown,
        tree=tree,
        ids={leaf: number for number, leaf in enumerate(tree.leaves)},
        medians={},
        calibration=Calibration([], []),
        mean_length=population.mean_length,
        size_reason=reason,
        doubtful=tuple(doubtful),
    )
