"""The groups of a fitted model, as data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..count.cells import Cell
from ..count.kernels import distances
from ..count.listings import Listings
from ..count.pairs import Counts
from ..median import Median
from ..rankings.block import Block
from ..runtime.arrays import Array
from .luce import Choices, Tastes


def chances_of(tastes: Tastes, block: Block) -> Array:
    """[ranking, taste]: the posterior of its person."""
    return block.to_rankings(tastes.posteriors(Choices(block).log_likelihoods(tastes))[0])


def nearest_of(orders: Array, block: Block) -> Array:
    return distances(block, orders).argmin(axis=0)


@dataclass(frozen=True, eq=False)
class Groups:
    ids: list[int]
    covered: list[Array]  # for each group, the catalogue's items that its counts and its median are over
    counts: list[Counts]
    medians: list[Median]
    overlap: dict[Cell, Array]  # for each leaf, its weight in each group
    reason: str | None = None
    tastes: Tastes | None = None  # of a mixture; without them a ranking goes to the nearest median
    listings: list[Listings] | None = None  # None in a model of format version 1

    @property
    def method(self) -> str:
        return "nearest" if self.tastes is None else "mixture"

    @property
    def shares(self) -> Array:
        weights = np.array([counts.weight for counts in self.counts])
        return weights / weights.sum()

    @property
    def distortion(self) -> float:
        return float(self.shares @ [median.distortion for median in self.medians])

    def within(self, cell: Cell) -> Array:
        """The weight of a cell in each group."""
        return np.sum([weights for leaf, weights in self.overlap.items() if leaf[: len(cell)] == cell], axis=0)

    def route(self, block: Block) -> Array:
        """Each ranking's index among the groups; the first of them wins a tie."""
        if self.tastes is not None:
            return chances_of(self.tastes, block).argmax(axis=1)
        orders = np.stack([median.order for median in self.medians])
        return nearest_of(orders, block.only(self.covered[0]))

    def router(self) -> Groups:
        """Only what `route` needs, to send to a task."""
        return replace(self, counts=[], overlap={}, listings=None)

    def distances_to_own(self, block: Block) -> Array:
        """From each ranking to its group's median."""
        groups, to_own = self.route(block), np.zeros(len(block))
        for group, (covered, median) in enumerate(zip(self.covered, self.medians)):
            to_own[groups == group] = distances(block.take(groups == group).only(covered), median.order[None])[0]
        return to_own
