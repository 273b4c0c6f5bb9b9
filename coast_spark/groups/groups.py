"""The groups of a fitted model, and the pass that sums each leaf's and each group's statistics."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..count.cells import Cell
from ..count.item_counts import ItemCounts
from ..count.kernels import count_block, distances
from ..count.pairs import Counts, Pairs
from ..data.block import Block, gathered
from ..engine.base import fold
from ..engine.population import PASS_BYTES, Population
from ..median import Median
from ..runtime.arrays import Array, rows_by_label, slices
from ..runtime.messages import progress
from ..runtime.stages import stage
from ..tree.size import SizeReason
from ..tree.tree import Tree
from .kinds import GroupKind
from .mixture.damping import FIRM_PROBABILITY, NO_DAMPING, UNCALIBRATED, Damping, Temperature
from .mixture.halves import Halves
from .mixture.plackett_luce import Placement, PlackettLuceMixture

GroupMethod = Literal["nearest", "mixture"]
MedianSolver = Callable[[list[Counts]], list[Median]]

_WORK_PER_GROUP = 2**19  # blocks are joined to this size for each group, since a group has a fixed cost in each block
_MAX_GATHERED_GROUPS = 32  # past this many groups, the joined blocks grow no larger


def nearest_of(orders: Array, block: Block) -> Array:
    """The index of the order that is nearest to each ranking."""
    return distances(block, orders).argmin(axis=0)


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of a fitted model, by either method. Its lists have an entry for each group."""

    ids: list[int]
    covered: list[Array]  # for each group, the catalogue's items that its counts and its median are over
    counts: list[Counts]
    medians: list[Median]
    overlap: dict[Cell, Array]  # for each leaf, its weight in each group
    reason: SizeReason | None = None
    tastes: PlackettLuceMixture | None = None  # of a mixture; without them a ranking goes to the nearest median
    item_counts: list[ItemCounts] | None = None  # None in a model of format version 1
    kinds: list[GroupKind] | None = None  # None in a model of format version 1 or 2
    is_continuum: bool = False  # the groups are cuts of it, and not clusters with gaps between them
    families: list[int] | None = None  # the id of each group's family, where a fit found many groups
    has_own_families: bool = False  # a user gathered them, for any number of groups
    # The rest are of a mixture. A model of format version 3 or earlier has their defaults.
    damping: Damping = NO_DAMPING  # of the fit's last stage, which an update keeps to
    temperature: Temperature = UNCALIBRATED
    halves: Halves | None = None  # from which the stability of groups and of families follows
    firm_weights: list[float] | None = None  # of each group's members who are placed firmly
    length_explained: float | None = None  # the share of the variance of people's log numbers of items

    @property
    def method(self) -> GroupMethod:
        return "nearest" if self.tastes is None else "mixture"

    @property
    def shares(self) -> Array:
        weights = np.array([counts.weight for counts in self.counts])
        return weights / weights.sum()

    @property
    def firm_share(self) -> float | None:
        """The share of the weight that is placed firmly, if the fit counted it."""
        if not self.firm_weights:
            return None
        return min(sum(self.firm_weights) / sum(counts.weight for counts in self.counts), 1.0)

    @property
    def distortion(self) -> float:
        return float(self.shares @ [median.distortion for median in self.medians])

    def within(self, cell: Cell) -> Array:
        """The weight of a cell in each group."""
        return np.sum([weights for leaf, weights in self.overlap.items() if leaf[: len(cell)] == cell], axis=0)

    def route(self, block: Block) -> Array:
        """Each ranking's index among the groups; the first of them wins a tie."""
        if self.tastes is not None:
            return self.tastes.predict(block)
        orders = np.stack([median.order for median in self.medians])
        return nearest_of(orders, block.only(self.covered[0]))

    def router(self) -> Groups:
        """A copy with only what `route` needs, to send to a task."""
        return replace(self, counts=[], overlap={}, item_counts=None, halves=None)

    def distances_to_own(self, block: Block) -> Array:
        """The distance from each ranking to its group's median."""
        to_own = np.zeros(len(block))
        for group, rows in rows_by_label(self.route(block)):
            to_own[rows] = distances(block.take(rows).only(self.covered[group]), self.medians[group].order[None])[0]
        return to_own


# One pass that sorts every ranking into its leaf and its group, and sums what each of them holds.


@dataclass(frozen=True, eq=False)
class GroupStats:
    """Sums over the members of one group."""

    item_counts: ItemCounts
    by_leaf: Array  # their weight in each leaf
    counts: Counts | None = None
    firm_weight: float = 0.0  # of those who are placed firmly

    def __add__(self, other: GroupStats) -> GroupStats:
        counts = self.counts + other.counts if self.counts and other.counts else None
        firm_weight = self.firm_weight + other.firm_weight
        return GroupStats(self.item_counts + other.item_counts, self.by_leaf + other.by_leaf, counts, firm_weight)


class CollectedStats(NamedTuple):
    """The sums of the leaves and of the groups that have members."""

    leaves: dict[Cell, ItemCounts]
    groups: dict[int, GroupStats]


@dataclass(frozen=True, eq=False)
class SegmentStats:
    """The task that sums each segment's statistics. Its keys are the leaves in their order, and then the groups."""

    shape: Tree  # routes rankings of the whole catalogue
    route: Callable[[Block], Array | Placement] | None = None
    covered: dict[int, Array | None] | None = None  # the groups to sum, each with the items to count pairs of, if any
    with_leaves: bool = True

    def _of_block(self, block: Block) -> Iterator[tuple[int, GroupStats]]:
        leaves = self.shape.route(block)
        n_leaves = len(self.shape.leaves)
        if self.with_leaves:
            for leaf, item_counts in ItemCounts.by_label(block, leaves):
                yield leaf, GroupStats(item_counts, np.zeros(0))
        if self.route and self.covered:
            routed = self.route(block)
            groups, probabilities = routed if isinstance(routed, Placement) else (routed, np.ones(len(block)))
            for group, rows in rows_by_label(groups):
                if group in self.covered:
                    part = block.take(rows)
                    covered = self.covered[group]
                    by_leaf = np.bincount(leaves[rows], part.weights, n_leaves).astype(float)
                    counts = None if covered is None else count_block(part.only(covered), Pairs(len(covered), False))
                    firm_weight = float(part.row_weights[probabilities[rows] >= FIRM_PROBABILITY].sum())
                    yield n_leaves + group, GroupStats(ItemCounts.of(part), by_leaf, counts, firm_weight)

    def __call__(self, blocks: Iterator[Block]) -> Iterator[tuple[int, GroupStats]]:
        blocks = gathered(blocks, _WORK_PER_GROUP * min(len(self.covered or ()), _MAX_GATHERED_GROUPS))
        return iter(fold((keyed for block in blocks for keyed in self._of_block(block)), operator.add).items())

    @stage("counts")
    def collect(self, population: Population) -> CollectedStats:
        """Run the pass. Pair counts past the memory budget take further passes."""
        groups = list((self.covered or {}).items())
        leaves = self.shape.leaves
        pair_bytes = max((8 * len(covered) ** 2 for _, covered in groups if covered is not None), default=1)
        by_key: dict[int, GroupStats] = {}
        for part in slices(len(groups) or 1, PASS_BYTES // pair_bytes):
            task = replace(self, covered=dict(groups[part]), with_leaves=part.start == 0)
            keys = len(leaves) + len(groups[part])
            size = 8 * len(population.items) * (min(keys, 16) + keys // 4) + pair_bytes // 8 * len(groups[part])
            with progress("Counting each segment's items"):
                by_key |= population.in_process_if_small.reduce(task, operator.add, size, keys, len(groups))
        stats = {key: replace(summed, item_counts=summed.item_counts.quantised()) for key, summed in by_key.items()}
        return CollectedStats(
            leaves={leaf: stats[key].item_counts for key, leaf in enumerate(leaves) if key in stats},
            groups={key - len(leaves): stats[key] for key in sorted(stats) if key >= len(leaves)},
        )
