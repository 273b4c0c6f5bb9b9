"""How badly a ranking fits each sizeable segment: the raw material of anomaly scores.

Against a leaf it is local depth, turned round and kept to the pairs that the ranking states: the share of the leaf
that would order those pairs the other way. Against a taste it is the surprise of the ranking's average choice, above
that of a choice at random. Tastes are used where a model has them, since they see the whole catalogue.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..count.cells import Cell, rows_in
from ..count.kernels import sum_over_pairs
from ..count.terms import Terms
from ..engine.population import Population
from ..groups.luce import Choices, Tastes
from ..groups.mixture import Mixture
from ..rankings.block import Block
from ..runtime.arrays import Array, slices
from ..tree.tree import Tree
from .anomaly import Band, calibrate

_BORROWED_ANSWERS = 2**21  # rankings times pairs
_TASTE_ROWS, _TASTE_FOLDS, _TASTE_BORROWED = 8192, 16, 1000
_LEAST_SURPRISE = 1e-3


@dataclass(frozen=True, eq=False)
class Calibration:
    references: list[Cell]  # the leaves that rankings are judged against; none if it is tastes
    bands: list[Band]


def sizeable(shares: Array) -> Array:
    """The segments large enough to vouch for a ranking."""
    return np.flatnonzero(shares >= min(0.05, 1 / (3 * len(shares))))


def reversal_terms(tree: Tree, cells: list[Cell]) -> Iterator[Terms]:
    for part in slices(len(cells), 2**22 // tree.root.n_items**2):
        yield Terms.of(np.stack([tree.counts[cell].probabilities.T for cell in cells[part]]))


def misfits_to_leaves(block: Block, reversals: Iterable[Terms]) -> Array:
    return np.concatenate([sum_over_pairs(block, terms) for terms in reversals]) / np.maximum(block.stated, 1)


def misfits_to_tastes(choices: Choices, tastes: Tastes, log_likelihoods: Array) -> Array:
    surprises = choices.log_likelihoods_at_random[:, None] - log_likelihoods[:, sizeable(tastes.shares)]
    return surprises.T / np.maximum(choices.counts, 1)


def _people(sample: Block, complete: bool, unit: float) -> Array:
    return sample.row_weights if complete and unit == 1 else np.ones(len(sample))


def calibrate_leaves(tree: Tree, population: Population) -> Calibration:
    sample, unit = population.sample, population.ranking_unit
    references = [tree.leaves[index] for index in sizeable(tree.shares)]
    # A training ranking never disagrees with itself, which flatters its own leaf.
    without_itself = np.ones((len(references), len(sample.block)))
    for row, leaf in enumerate(references):
        weight = tree.counts[leaf].weight
        without_itself[row, rows_in(sample.block, leaf)] = weight / max(weight - unit, weight / 2)

    def misfits_of(block: Block, rows: Array) -> Array:
        return misfits_to_leaves(block, reversal_terms(tree, references)) * without_itself[:, rows]

    def half_a_pair(block: Block) -> float:
        return 0.5 / float(np.average(block.stated, weights=block.row_weights))

    people, borrowed = _people(sample.block, sample.complete, unit), min(2000, _BORROWED_ANSWERS // tree.root.n_pairs)
    return Calibration(references, calibrate(sample.block, people, misfits_of, half_a_pair, borrowed))


def calibrate_tastes(mixture: Mixture, population: Population) -> Calibration:
    """Each sampled list is judged as a new one would be: by worths made without it, and without the items that
    nobody else ranks."""
    sample, tastes = population.list_sample, mixture.tastes
    if len(sample.block) > _TASTE_ROWS:
        sample = sample.heaviest(_TASTE_ROWS).reweighted()
    lists = sample.block.ragged().marked(None)
    one_each = lists.weighted(np.minimum(lists.row_weights / population.ranking_unit, 1))
    own = one_each.row_weights[lists.rows] * population.ranking_unit
    shared = lists.keeping(population.ranked[lists.items] > own * (1 + 1e-6))

    def misfits_of(block: Block, rows: Array) -> Array:
        misfits = np.zeros((len(sizeable(tastes.shares)), len(block)))
        for fold in range(min(_TASTE_FOLDS, len(lists))):
            left_out = Choices(one_each.take(slice(fold, None, _TASTE_FOLDS))).weigh(tastes)[0]
            without = mixture.prior.update(mixture.evidence + left_out.scaled(-1)).settled()
            choices = Choices(block.take(rows % _TASTE_FOLDS == fold))
            misfits[:, rows % _TASTE_FOLDS == fold] = misfits_to_tastes(
                choices, tastes, choices.list_log_likelihoods(without)
            )
        return misfits

    people = _people(lists, sample.complete, population.ranking_unit)
    return Calibration([], calibrate(shared, people, misfits_of, lambda _: _LEAST_SURPRISE, _TASTE_BORROWED))
