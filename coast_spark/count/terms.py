"""A number for each ordered pair of items, made ready to be summed over the pairs that a ranking states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms rounded to a grid so fine that it costs about as much as one float addition, and on which every sum
    is exact. A ranking then has one result, whatever the route, the batch or the machine."""

    grid: Array  # (k, n, n), whole numbers
    scale: Array  # (k, 1): the grid over this is the terms

    @classmethod
    def of(cls, terms: Array) -> Terms:
        scale = 2.0 ** (51 - np.frexp(np.abs(terms).sum(axis=(1, 2)))[1])[:, None]
        return cls(np.round(terms * scale[:, :, None], out=np.empty(terms.shape)), scale)

    @cached_property
    def over_all_others(self) -> Array:
        """[k, i]: the sum for item i before every other item."""
        return self.grid.sum(axis=2) - self.grid.diagonal(axis1=1, axis2=2)


def order_terms(order: Array) -> Array:
    """Terms whose sum, plus half the number of pairs, is the distance to a strict order."""
    ranks = np.argsort(order)
    return np.sign(ranks[:, None] - ranks[None, :]) / 2
