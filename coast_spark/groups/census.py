"""One pass that sorts every ranking into its leaf and its group, and sums what each of them holds."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..count.cells import Cell
from ..count.kernels import count_block
from ..count.listings import Listings
from ..count.pairs import Counts, Pairs
from ..engine.base import fold
from ..engine.population import PASS_BYTES, Population
from ..rankings.block import Block
from ..runtime.arrays import Array, slices
from ..runtime.messages import progress
from ..tree.tree import Tree


@dataclass(frozen=True, eq=False)
class Members:
    listings: Listings
    by_leaf: Array  # their weight in each leaf
    counts: Counts | None = None

    def __add__(self, other: Members) -> Members:
        counts = self.counts + other.counts if self.counts and other.counts else None
        return Members(self.listings + other.listings, self.by_leaf + other.by_leaf, counts)


@dataclass(frozen=True, eq=False)
class Census:
    """The task. Its keys are the leaves in their order, and then the groups."""

    shape: Tree  # routes rankings of the whole catalogue
    route: Callable[[Block], Array] | None = None
    covered: dict[int, Array | None] | None = None  # the groups to sum, each with the items to count pairs of, if any
    with_leaves: bool = True

    def _of_block(self, block: Block) -> Iterator[tuple[int, Members]]:
        leaves, n_leaves = self.shape.route(block), len(self.shape.leaves)
        if self.with_leaves:
            for leaf, listings in Listings.by_label(block, leaves):
                yield leaf, Members(listings, np.zeros(0))
        if self.route and self.covered:
            groups = self.route(block)
            for group, covered in self.covered.items():
                if len(part := block.take(groups == group)):
                    by_leaf = np.bincount(leaves[groups == group], part.weights, n_leaves).astype(float)
                    counts = None if covered is None else count_block(part.only(covered), Pairs(len(covered), False))
                    yield n_leaves + group, Members(Listings.of(part), by_leaf, counts)

    def __call__(self, blocks: Iterator[Block]) -> Iterator[tuple[int, Members]]:
        return iter(fold((keyed for block in blocks for keyed in self._of_block(block)), operator.add).items())

    def take(self, population: Population) -> tuple[dict[Cell, Listings], dict[int, Members]]:
        """The leaves and the groups that have members. Pair counts past the memory budget take further passes."""
        groups, leaves = list((self.covered or {}).items()), self.shape.leaves
        pair_bytes = max((8 * len(covered) ** 2 for _, covered in groups if covered is not None), default=1)
        by_key: dict[int, Members] = {}
        for part in slices(len(groups) or 1, PASS_BYTES // pair_bytes):
            task = replace(self, covered=dict(groups[part]), with_leaves=part.start == 0)
            keys = len(leaves) + len(groups[part])
            size = 8 * len(population.items) * min(keys, 16) + pair_bytes // 8 * len(groups[part])
            with progress("Counting each segment's items"):
                by_key |= population.nearby.reduce(task, operator.add, size, keys)
        population.check_unchanged(sum(by_key[key].listings.weight for key in range(len(leaves)) if key in by_key))
        members = {key - len(leaves): summed for key, summed in sorted(by_key.items()) if key >= len(leaves)}
        settled = {group: replace(summed, listings=summed.listings.settled()) for group, summed in members.items()}
        return {leaf: by_key[key].listings.settled() for key, leaf in enumerate(leaves) if key in by_key}, settled
