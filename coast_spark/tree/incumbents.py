"""Update a tree: an earlier question stays while its gain is near the best, and the tree is regrown below others.

One pass counts the earlier tree's cells. Any splitter then only has to say whether it could do far better in them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..count.cells import Cell, Question
from ..runtime.options import FitOptions
from .gains import CRITERIA, CellSums, allowed
from .grow import Draft, QueuedLeaf, Splitter, StoppingRule
from .tree import Tree, summed_up

# Heuristics. Many questions divide the same tastes about equally well, and chance decides which is best on a day. One
# that gains less than this share of the best often cuts through a taste, which then needs two leaves.
_MIN_SHARE_OF_BEST = 0.9
_MIN_SHARE_OF_EARLIER = 0.6  # the least share of what a question explained, for its cell to stay split


@dataclass(frozen=True, eq=False)
class EarlierTree:
    """An earlier tree's questions, as far as today's rankings can answer them, and over today's items."""

    questions: dict[Cell, Question]
    explained: dict[Cell, float]  # by each, as a share of the whole variability


def explained_by(tree: Tree, cell: Cell) -> float:
    """The share of the whole variability that a cell's question explains."""
    if not all(tree.counts[child].weight > 0 for child in tree.children(cell)):
        return 0.0
    return max(tree.gain(cell), 0.0) / (tree.root.variability or 1.0)


class Incumbents(Splitter):
    """A splitter that keeps the earlier questions that are good enough, and asks a challenger for the others."""

    def __init__(self, challenger: Splitter, earlier: EarlierTree, options: FitOptions) -> None:
        self.population = challenger.population
        self.name = challenger.name
        self._challenger = challenger
        self._earlier = earlier
        self._criterion = CRITERIA[options.criterion]
        leaves = self.population.in_process_if_small.count_cells(Tree({}, earlier.questions).leaves)
        self.today = summed_up(earlier.questions, leaves)  # the earlier tree, with today's counts
        self._min_weight = 0.0

    @property
    def still_explaining(self) -> set[Cell]:
        """The cells whose earlier question explains nearly as much as it did."""
        earlier = self._earlier.explained
        return {
            cell
            for cell, explained in earlier.items()
            if explained_by(self.today, cell) > _MIN_SHARE_OF_EARLIER * explained
        }

    def prepare(self, stopping: StoppingRule, max_leaves: float) -> None:
        self._min_weight = stopping.min_weight
        self._challenger.prepare(stopping, max_leaves)

    def root(self, draft: Draft) -> CellSums:
        return self._challenger.adopt((), self.today.root)

    def _gain(self, cell: Cell) -> float | None:
        """The gain of the cell's earlier question; None if it has none, or if that leaves a side too small."""
        if cell not in self._earlier.questions:
            return None
        whole, yes, no = (self.today.counts[each] for each in (cell, *self.today.children(cell)))
        if not allowed(np.array(yes.weight), whole.weight, self._min_weight):
            return None
        whole_value, yes_value, no_value = (each.weight * self._criterion.value(each) for each in (whole, yes, no))
        return whole_value - yes_value - no_value

    def search(self, cell: Cell, draft: Draft) -> Iterator[QueuedLeaf]:
        challenges = self._challenger.search(cell, draft)
        if (gain := self._gain(cell)) is None:
            yield from challenges
            return
        for challenge in challenges:
            if gain >= _MIN_SHARE_OF_BEST * challenge.gain:
                break
            if challenge.question:
                yield challenge
                return
        else:  # no question at all is worth asking, unless this one is as good as it was
            if cell not in self.still_explaining:
                return
        yes, no = self.today.children(cell)
        self._challenger.adopt(no, self.today.counts[no])
        yes_sums = self._challenger.adopt(yes, self.today.counts[yes])
        # Its gain is raised, so that it also keeps its place among a given number of leaves.
        yield QueuedLeaf(gain / _MIN_SHARE_OF_BEST, question=self.today.questions[cell], yes=yes_sums)

    def run_pass(self, draft: Draft) -> None:
        self._challenger.run_pass(draft)

    def tree(self, draft: Draft) -> Tree:
        return self._challenger.tree(draft)
