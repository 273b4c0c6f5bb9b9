"""Best-first growth in few passes, for every kind of tree. A `Splitter` finds splits; a `StoppingRule` ends growth.

Who computes what. Executors only add up: a pass returns sums for a batch of cells, and no ranking ever moves. The
driver holds those sums, a bounded sample and the queue of leaves, and makes every decision. Each round:

1. The driver drafts the whole tree. Where a cell has not been counted, the splitter notes that in the draft, and may
   guess the cell's split from the sample so that the draft can go on below it.
2. One pass counts all the cells that were noted, and the counts decide their splits.

Where the counts overturn a guess, the cells below it are new, and the next round counts only those. Growth ends with
a draft that noted nothing, so every split of the tree was counted in its own cell.

What bounds the cost. A pass costs far more than arithmetic on the sample, so what matters is the number of rounds:
one if the guesses hold, and about one for each level of the tree if none does. A pass returns at most `PASS_BYTES`,
whatever the number of rows; a round that needs more takes several. `most_leaves` caps the leaves that the driver holds.
"""

from __future__ import annotations

import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

from ..count.cells import Cell, Question
from ..count.pairs import Counts
from ..engine.population import Population
from ..runtime.errors import CoastError
from ..runtime.messages import progress
from ..runtime.options import MAX_LEAVES, FitOptions
from .gains import TIE, CellSums, comparable
from .tree import Tree, children

# When a tree stops growing: the stopping rule, and the most leaves that the driver can hold.

_MAX_COUNT_BYTES = 4 * 10**9  # of the driver's memory, for the pair counts of all the cells of a tree


@dataclass(frozen=True)
class StoppingRule:
    max_depth: int | None
    epsilon: float  # a leaf at or below this variability is not split
    min_weight: float  # of each side of a split
    min_relative_gain: float | None = None  # as a share of the largest gain so far

    @classmethod
    def of(cls, options: FitOptions) -> StoppingRule:
        return cls(options.max_depth, options.epsilon or 0.0, options.min_leaf_size or 0.0)

    def may_split(self, cell: Cell, sums: CellSums) -> bool:
        if self.max_depth is not None and len(cell) >= self.max_depth:
            return False
        is_heavy = sums.weight > 0 and sums.weight >= 2 * self.min_weight * (1 - TIE)
        return is_heavy and sums.variability > self.epsilon * (1 + TIE)

    def is_negligible(self, gain: float, largest_gain: float) -> bool:
        return self.min_relative_gain is not None and gain < self.min_relative_gain * largest_gain


def most_leaves(n_items: int) -> int:
    """The most leaves that a tree may have. It has two cells for each leaf, and a cell 8 bytes for each ordered
    pair."""
    return min(MAX_LEAVES, _MAX_COUNT_BYTES // (16 * n_items**2))


def check_size(leaves: float, n_items: int) -> None:
    if leaves > (most := most_leaves(n_items)):
        raise CoastError(
            f"The tree would pass the limit of {most:,} leaves for {n_items:,} items. "
            "Give a lower max_leaves or max_depth, or a higher min_leaf_size or epsilon."
        )


# The grower


@dataclass
class Draft:
    """The tree as far as it can be told without another pass, and what that pass must bring."""

    sums: dict[Cell, CellSums] = field(default_factory=dict)
    questions: dict[Cell, Question] = field(default_factory=dict)
    to_count: dict[Cell, Any] = field(default_factory=dict)  # with the splitter's own note of what to count there
    to_sample: dict[Cell, float] = field(default_factory=dict)  # with each cell's weight

    @property
    def is_final(self) -> bool:
        return not self.to_count and not self.to_sample

    @property
    def n_leaves(self) -> int:
        return len(self.questions) + 1


class QueuedLeaf(NamedTuple):
    """A leaf's entry in the queue: its split or, with no question yet, an upper bound on what its split gains."""

    gain: float
    precedence: tuple[Any, ...] = ()  # of equal gains the lowest goes first, and then the earliest queued
    question: Question | None = None
    yes: CellSums | None = None


class Splitter(ABC):
    """Finds the best split of a cell. It remembers what it has counted, so no draft asks for anything twice."""

    population: Population
    name: str  # of the split rule that runs

    def prepare(self, stopping: StoppingRule, max_leaves: float) -> None:  # noqa: B027
        """Get ready for a tree, before its first draft."""

    def adopt(self, cell: Cell, counts: Counts) -> CellSums:
        """Take note of a cell that is in the tree without this splitter's doing. Returns its sums."""
        return counts

    @abstractmethod
    def root(self, draft: Draft) -> CellSums | None:
        """The sums of the whole population, counted or estimated. None if nothing is known before a pass."""

    @abstractmethod
    def search(self, cell: Cell, draft: Draft) -> Iterator[QueuedLeaf]:
        """Any number of ever tighter bounds, then the leaf's split if it has one. Notes in the draft what it lacks.

        The search is resumed only when its last bound heads the queue, so a leaf that cannot win costs little.
        """

    @abstractmethod
    def run_pass(self, draft: Draft) -> None:
        """Count and sample the cells that the draft noted."""

    @abstractmethod
    def tree(self, draft: Draft) -> Tree:
        """The tree of a final draft, with the pair counts of every cell."""


@dataclass(frozen=True)
class Grower:
    """Grows trees best first. A larger tree goes on from the counts of a smaller one."""

    splitter: Splitter
    stopping: StoppingRule

    def grow(self, max_leaves: float) -> Tree:
        self.splitter.prepare(self.stopping, max_leaves)
        while not (draft := self.draft(max_leaves)).is_final:
            self.splitter.run_pass(draft)
        return self.splitter.tree(draft)

    def draft(self, max_leaves: float) -> Draft:
        """Split the leaf of largest gain until a limit stops it. Makes no pass."""
        draft = Draft()
        arrivals = count()
        largest_gain = 0.0
        queue: list[tuple[float, tuple[Any, ...], int, Cell, QueuedLeaf, Iterator[QueuedLeaf]]] = []

        def queue_next(cell: Cell, search: Iterator[QueuedLeaf]) -> None:
            if candidate := next(search, None):
                priority = (-comparable(candidate.gain), candidate.precedence, next(arrivals))
                heapq.heappush(queue, (*priority, cell, candidate, search))

        def add_leaf(cell: Cell, sums: CellSums) -> None:
            draft.sums[cell] = sums
            if draft.n_leaves < max_leaves and self.stopping.may_split(cell, sums):
                queue_next(cell, self.splitter.search(cell, draft))

        with progress("Choosing questions"):
            if root := self.splitter.root(draft):
                add_leaf((), root)
            while queue and draft.n_leaves < max_leaves:
                *_, cell, best, search = heapq.heappop(queue)
                if best.question is None or best.yes is None:
                    queue_next(cell, search)
                    continue
                largest_gain = max(largest_gain, best.gain)
                if self.stopping.is_negligible(best.gain, largest_gain):
                    break
                draft.questions[cell] = best.question
                check_size(draft.n_leaves, len(self.splitter.population.items))
                yes, no = children(cell, best.question)
                add_leaf(yes, best.yes)
                add_leaf(no, draft.sums[cell] - best.yes)
        return draft
