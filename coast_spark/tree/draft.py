"""One draft of the tree, grown best first from the evidence so far. It makes no pass, and notes what it lacked.

A leaf goes through the queue up to three times, each time with a tighter bound on what splitting it would gain. So
a leaf is guessed at, and then counted, only while it could still be the next to split.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from enum import IntEnum

from ..count.cells import Cell
from ..count.kernels import NOTHING
from ..runtime.options import FitOptions
from .evidence import Evidence
from .limits import check_size, may_split
from .rules import Guess, Split, Sums, View
from .tree import children


class _Bound(IntEnum):
    WHOLE_LEAF = 0  # no split gains more than all of the leaf's variability
    CEILING = 1  # the rule's ceiling over the gain on the sample
    SPLIT = 2  # the gain of the split itself, counted or guessed


@dataclass(frozen=True, order=True)
class _Waiting:
    """A leaf in the queue, which gives the least first."""

    negated_gain: float
    bound: _Bound
    precedence: int  # of its question, among equal gains
    cell: Cell
    view: View | None = field(compare=False)
    split: Split | None = field(compare=False)


class Draft:
    def __init__(self, evidence: Evidence, options: FitOptions, max_leaves: float) -> None:
        self.sums: dict[Cell, Sums] = {}
        self.questions: dict[Cell, tuple[int, int]] = {}
        self.to_count: dict[Cell, Guess] = {}
        self.to_sample: dict[Cell, float] = {}  # with each cell's weight
        self._evidence, self._rule, self._options = evidence, evidence.rule, options
        self._queue: list[_Waiting] = []
        self._certain: set[Cell] = {()}  # the cells reached through decided splits alone
        self._grow(max_leaves)

    @property
    def is_final(self) -> bool:
        """Whether it needed no guess."""
        return not self.to_count and not self.to_sample

    def _grow(self, max_leaves: float) -> None:
        self._add_leaf((), self._evidence.root or self._rule.estimate(self._evidence.everyone))
        while self._queue and len(self.questions) + 1 < max_leaves:
            leaf = heapq.heappop(self._queue)
            if leaf.split:
                self._split(leaf.cell, leaf.split)
            elif leaf.view:
                self._queue_split(leaf.cell, leaf.view)
            else:
                self._queue_ceiling(leaf.cell, -leaf.negated_gain)
        if self._evidence.root is None:
            self.to_count.setdefault((), Guess(NOTHING, None))

    def _add_leaf(self, cell: Cell, sums: Sums) -> None:
        self.sums[cell] = sums
        if may_split(cell, sums, self._options, self._rule.least):
            self._enqueue(cell, sums.weight * self._rule.criterion.value(sums), _Bound.WHOLE_LEAF)

    def _queue_ceiling(self, cell: Cell, bound_so_far: float) -> None:
        view = self._evidence.view(cell)
        if self._evidence.lacks_sample(cell, view):
            if cell in self._certain:  # a cell that is only guessed may not be there in the next draft
                self.to_sample[cell] = self.sums[cell].weight
        elif guessed := self._evidence.guess(cell, view).split:
            self._enqueue(cell, min(bound_so_far, self._rule.ceiling(view, guessed)), _Bound.CEILING, view=view)
        else:
            self._queue_split(cell, view)

    def _queue_split(self, cell: Cell, view: View) -> None:
        evidence = self._evidence
        guessed = evidence.guess(cell, view).split
        evidence.decide_if_sure(cell, view)
        sample_may_miss_a_split = cell in self._certain and not view.complete
        if cell not in evidence.decided and (guessed or sample_may_miss_a_split):
            self.to_count[cell] = evidence.to_count(cell, view)
        if split := evidence.decided.get(cell, guessed):
            self._enqueue(cell, split.gain, _Bound.SPLIT, split=split)

    def _split(self, cell: Cell, split: Split) -> None:
        self.questions[cell] = self._rule.items_of(split)
        check_size(len(self.questions) + 1, self._rule.pairs.n_items)
        yes, no = children(cell, self.questions[cell])
        if cell in self._certain and cell in self._evidence.decided:
            self._certain |= {yes, no}
        self._add_leaf(yes, split.yes)
        self._add_leaf(no, self.sums[cell] - split.yes)

    def _enqueue(
        self, cell: Cell, gain: float, bound: _Bound, view: View | None = None, split: Split | None = None
    ) -> None:
        rounded_gain = float(f"{gain:.10e}")  # its last bits depend on the order of the additions
        precedence = self._rule.precedence(split) if split else 0
        heapq.heappush(self._queue, _Waiting(-rounded_gain, bound, precedence, cell, view, split))
