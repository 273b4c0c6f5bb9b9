"""Which items go together: EASE (Steck 2019), a ridge regression of each item on all the others.

One pass counts how often each two of the most-ranked items share a list. The driver inverts that matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..data.block import Block, Ragged
from ..data.items import most_ranked
from ..engine.population import Population
from ..runtime.arrays import Array, offsets_of, rounded

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MODELLED_ITEMS = 2000
"""The most items that it covers. The inverse takes the cube of this, and each task sends the square."""
_KEPT_WEIGHTS = 300  # of each item, the largest in magnitude; the rest change few lists, and would fill the file
_FULL_LIST = 500  # a list with more of the items counts for less, in proportion


def _listed(lists: Ragged, items: Array) -> csr_matrix:
    """Which of the `items` each list has, as [list, item]."""
    from scipy.sparse import csr_matrix

    numbers = np.full(lists.n_items, -1, np.int32)
    numbers[items] = np.arange(len(items))
    columns = numbers[lists.items]
    offsets = offsets_of(np.bincount(lists.rows[columns >= 0], minlength=len(lists)))
    return csr_matrix((np.ones(offsets[-1]), columns[columns >= 0], offsets), (len(lists), len(items)))


def _shared_lists(items: Array, unit: float, block: Block) -> Array:
    """The weight of the lists that have both of each two items."""
    listed = _listed(block.ragged(), items)
    lengths = np.diff(listed.indptr)
    weighted = listed.copy()
    weighted.data *= np.repeat(block.row_weights / unit * _FULL_LIST / np.maximum(lengths, _FULL_LIST), lengths)
    return (listed.T.tocsr() @ weighted).toarray()


@dataclass(frozen=True, eq=False)
class ItemModel:
    """What having each of some items says of having each other."""

    items: Array  # their positions in the catalogue, ascending
    weights: csr_matrix  # [item that a list has, item that it speaks for]

    @classmethod
    def of_dense(cls, items: Array, weights: Array) -> ItemModel:
        from scipy.sparse import csr_matrix

        return cls(items, csr_matrix(weights))

    @classmethod
    def fitted_to(cls, population: Population) -> ItemModel:
        items = most_ranked(rounded(population.ranked, 36), MODELLED_ITEMS)
        shared = rounded(
            population.total(partial(_shared_lists, items, population.ranking_unit), 8 * len(items) ** 2), 32
        )
        penalty = math.sqrt(population.ranked.sum() / population.ranking_unit)
        precision = np.linalg.inv(shared + penalty * np.eye(len(items)))
        weights = (-precision / precision.diagonal()).astype(np.float16).astype(float)  # so that the file is small
        np.fill_diagonal(weights, 0)
        if len(items) > _KEPT_WEIGHTS:
            least = np.partition(np.abs(weights), -_KEPT_WEIGHTS, axis=1)[:, -_KEPT_WEIGHTS, None]
            weights[np.abs(weights) < least] = 0
        return cls.of_dense(items, weights)

    def scores(self, lists: Ragged, items: Array) -> Array:
        """The sum of each list's weights for some of the items, as [list, item]. Those that it lacks get 0."""
        scores = np.zeros((len(lists), len(items)))
        is_modelled = np.isin(items, self.items)
        weights = self.weights[:, np.searchsorted(self.items, items[is_modelled])]
        scores[:, is_modelled] = (_listed(lists, self.items) @ weights).toarray()
        return scores
