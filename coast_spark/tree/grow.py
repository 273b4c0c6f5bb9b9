"""Best-first growth, in few passes.

The engine counts; the driver decides. A pass over the data costs far more than arithmetic on a sample,
so the driver grows the whole tree each round, guessing from the sample wherever a cell has not been
counted yet. One pass then counts every guessed cell. Where the counts overturn a guess, the next round
redoes only that subtree. Growth ends with a round that needed no guess, so guesses change the number of
passes and never the tree.

A leaf is counted only when a ceiling on its gain says that it could be the next to split.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field, replace

import numpy as np

from ..count.cells import Cell, rows_in
from ..count.kernels import NOTHING
from ..engine.population import Population
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.messages import progress
from ..runtime.options import MAX_LEAVES, FitOptions
from .criteria import CRITERIA, TIE
from .list_rule import ListRule, suits_list_rule
from .rules import RULES, Guess, Split, Sums, View, rule_name
from .tree import Tree, children

_FAIR_SAMPLE = 200  # rankings; a cell with fewer in its parent's sample gets a sample of its own
_COUNT_BYTES = 4 * 10**9  # of all the cells of a tree
_PROBES = 5
_ALIKE = 0.05  # how far apart two views' sizes may be, for their cells to share a guess
_TWINS = 0.002  # and for them to share a decision

# A leaf goes through the queue three times, each time with a tighter bound on its gain.
_UNSEEN, _GUESSED, _DECIDED = range(3)


@dataclass(frozen=True, order=True)
class _Waiting:
    """A leaf in the queue, which gives the least first."""

    negated_gain: float
    stage: int
    precedence: int
    cell: Cell
    split: Split | None = field(compare=False)


@dataclass
class _Round:
    """One attempt at the tree, and what it lacked."""

    sums: dict[Cell, Sums] = field(default_factory=dict)
    questions: dict[Cell, tuple[int, int]] = field(default_factory=dict)
    queue: list[_Waiting] = field(default_factory=list)
    views: dict[Cell, View] = field(default_factory=dict)  # of the leaves in the queue
    certain: set[Cell] = field(default_factory=set)  # cells reached through counted splits alone
    to_count: dict[Cell, Guess] = field(default_factory=dict)
    to_sample: dict[Cell, float] = field(default_factory=dict)


@dataclass
class _Hunch:
    """A guess, and the number of rankings that it was made on."""

    guess: Guess
    rankings: int
    counted: bool = False  # its split is from the counts of such a cell


def _most_leaves(n_items: int) -> int:
    return min(MAX_LEAVES, _COUNT_BYTES // (16 * n_items**2))


def check_size(leaves: float, n_items: int) -> None:
    if leaves > (most := _most_leaves(n_items)):
        raise CoastError(
            f"The tree would pass the limit of {most:,} leaves for {n_items:,} items. "
            "Give a lower max_leaves or max_depth, or a higher min_leaf_size or epsilon."
        )


def may_split(cell: Cell, sums: Sums, options: FitOptions, least: float) -> bool:
    """Whether no stopping rule holds. `least` is the weight that each side needs."""
    if options.max_depth is not None and len(cell) >= options.max_depth:
        return False
    heavy = sums.weight > 0 and sums.weight >= 2 * least * (1 - TIE)
    return heavy and sums.variability > (options.epsilon or 0.0) * (1 + TIE)


class Grower:
    """Remembers what it has counted, so that growing a larger tree goes on from a smaller one."""

    def __init__(self, population: Population, options: FitOptions) -> None:
        self.population, self.options, self.pairs = population, options, population.pairs
        self.split = rule_name(options.split, population)
        self.rule = RULES[self.split](self.pairs, CRITERIA[options.criterion], options.min_leaf_size or 0.0)
        if suits_list_rule(population, options, self.split):
            self.rule = ListRule.instead_of(self.rule, population, self.split == "exact")
        everyone = self.rule.sample_of(population)
        self._samples: dict[Cell, View] = {(): everyone}
        self._root = self.rule.estimate(everyone) if self.rule.settles(everyone) else None
        self._hunches: dict[Cell, _Hunch] = {}  # by cell, and by likeness
        self._decided: dict[Cell, Split | None] = {}
        self._second_try: dict[Cell, Array] = {}
        # Counting every pair of pairs is dear, so the screened tree, which is nearly always the same, is the guess.
        scouts = self.split == "exact" and not everyone.complete and rule_name("auto", population) == "screened"
        screened = replace(options, split="screened")
        scouts = scouts and not suits_list_rule(population, screened, "screened")
        self._scout = Grower(population, screened) if scouts else None

    def grow(self, max_leaves: float) -> Tree:
        check_size(min(max_leaves, self._foreseen_leaves(max_leaves)), self.pairs.n_items)
        if self._scout:
            self._follow(self._scout, max_leaves)
        while True:
            with progress("Choosing questions"):
                attempt = self._attempt(max_leaves)
            if self._root is None:
                attempt.to_count.setdefault((), Guess(NOTHING, None))
            if not attempt.to_count and not attempt.to_sample:
                with progress("Counting pairs in the leaves"):
                    return self.rule.tree(self.population, attempt.sums, attempt.questions)
            with progress(f"Counting in {len(attempt.to_count) + len(attempt.to_sample)} cells"):
                if attempt.to_count:
                    self._count(attempt.to_count)
                if attempt.to_sample:
                    for cell, sample in self.population.samples(attempt.to_sample).items():
                        self._samples[cell] = View.of(sample, attempt.to_sample[cell])

    def _follow(self, scout: Grower, max_leaves: float) -> None:
        scout.grow(max_leaves)
        self._root = scout._root
        for cell, split in scout._decided.items():
            if split:
                self._hunches[cell] = _Hunch(Guess(np.array([split.question]), split), 0)

    def _attempt(self, max_leaves: float) -> _Round:
        attempt = _Round(certain={()})
        self._add_leaf(attempt, (), self._root or self.rule.estimate(self._samples[()]))
        while attempt.queue and len(attempt.questions) + 1 < max_leaves:
            leaf = heapq.heappop(attempt.queue)
            if leaf.split is None:
                self._look_closer(attempt, leaf)
            else:
                self._split_leaf(attempt, leaf.cell, leaf.split)
                check_size(len(attempt.questions) + 1, self.pairs.n_items)
        return attempt

    @property
    def _most_leaves(self) -> int:
        return _most_leaves(self.pairs.n_items)

    def _foreseen_leaves(self, max_leaves: float) -> float:
        """A low estimate of the tree's size where it may run away, so that it is refused before the work.

        A few sampled rankings are followed down to their leaves. If most end among 1 / k of the sample, there are at
        least about k / 2 leaves.
        """
        everyone, depth = self._samples[()], self.options.max_depth
        size = len(everyone.block)
        if min(max_leaves, size / 2, np.inf if depth is None else 2.0 ** min(depth, 64)) <= self._most_leaves:
            return 1
        splits, estimates = dict[Cell, Split | None](), []
        for row in np.linspace(0, size - 1, _PROBES).astype(int).tolist():
            cell: Cell = ()
            view, followed = everyone, everyone.block.take(slice(row, row + 1))
            while len(view.block) > size / (4 * self._most_leaves) and self._may_split(cell, self.rule.estimate(view)):
                if cell not in splits:
                    splits[cell] = self.rule.guess(view).split
                if (split := splits[cell]) is None:
                    break
                first, second = int(self.pairs.first[split.question]), int(self.pairs.second[split.question])
                cell = (*cell, (first, second, bool(followed.before(first, second)[0])))
                view = replace(view, block=view.block.take(rows_in(view.block, cell[-1:])))
            estimates.append(size / len(view.block) / 2)
        return float(np.median(estimates))

    def _enqueue(self, attempt: _Round, gain: float, stage: int, cell: Cell, split: Split | None = None) -> None:
        precedence = int(self.pairs.precedence(np.array(split.question))) if split else 0
        heapq.heappush(attempt.queue, _Waiting(-float(f"{gain:.10e}"), stage, precedence, cell, split))

    def _add_leaf(self, attempt: _Round, cell: Cell, sums: Sums) -> None:
        attempt.sums[cell] = sums
        if self._may_split(cell, sums):
            self._enqueue(attempt, sums.weight * self.rule.criterion.value(sums), _UNSEEN, cell)

    def _split_leaf(self, attempt: _Round, cell: Cell, split: Split) -> None:
        question = int(self.pairs.first[split.question]), int(self.pairs.second[split.question])
        attempt.questions[cell] = question
        yes, no = children(cell, question)
        if cell in attempt.certain and cell in self._decided:
            attempt.certain |= {yes, no}
        self._add_leaf(attempt, yes, split.yes)
        self._add_leaf(attempt, no, attempt.sums[cell] - split.yes)

    def _look_closer(self, attempt: _Round, leaf: _Waiting) -> None:
        """Put a leaf back in the queue at its next stage, and note what must be sampled or counted for it."""
        cell = leaf.cell
        view, certain = attempt.views.pop(cell, None) or self._view(cell), cell in attempt.certain
        if self.rule.needs_sample and self._thin(view) and cell not in self._samples:
            if certain:
                attempt.to_sample[cell] = attempt.sums[cell].weight
            return
        guess = self._guess(cell, view)
        if leaf.stage == _UNSEEN and guess.split:
            attempt.views[cell] = view
            self._enqueue(attempt, min(-leaf.negated_gain, self.rule.ceiling(view, guess.split)), _GUESSED, cell)
            return
        if self.rule.settles(view) or self._decided_in_a_twin(cell, view):
            self._decided.setdefault(cell, guess.split)
        if cell not in self._decided and (guess.split or certain and not view.complete):
            asked = self._second_try.get(cell, self.rule.to_count(view, guess.asked))
            attempt.to_count[cell] = replace(guess, asked=asked)
        if split := self._decided.get(cell, guess.split):
            self._enqueue(attempt, split.gain, _DECIDED, cell, split)

    def _may_split(self, cell: Cell, sums: Sums) -> bool:
        return may_split(cell, sums, self.options, self.rule.least)

    def _view(self, cell: Cell) -> View:
        depth = next(depth for depth in range(len(cell), -1, -1) if cell[:depth] in self._samples)
        outer = self._samples[cell[:depth]]
        return replace(outer, block=outer.block.take(rows_in(outer.block, cell[depth:])))

    @staticmethod
    def _thin(view: View) -> bool:
        return not view.complete and len(view.block) < _FAIR_SAMPLE

    def _guess(self, cell: Cell, view: View) -> Guess:
        """The cell's own guess, or that of a cell like it."""
        size, likeness = len(view.block), self.rule.likeness(cell)
        if cell not in self._hunches:
            alike = self._hunches.get(likeness)
            if alike and not view.complete and abs(alike.rankings - size) <= _ALIKE * size:
                self._hunches[cell] = alike
            else:
                self._hunches[cell] = self._hunches[likeness] = _Hunch(self.rule.guess(view), size)
        return self._hunches[cell].guess

    def _decided_in_a_twin(self, cell: Cell, view: View) -> bool:
        """Counts often change the rare second item of a question above, which moves a few rankings in a thousand.
        Counting every cell below it again would cost a pass for each level of the tree."""
        hunch, size = self._hunches[cell], len(view.block)
        if not hunch.counted or not hunch.guess.split or abs(hunch.rankings - size) > _TWINS * size + 2:
            return False
        return self.rule.carries_over(view, hunch.guess.split)

    def _count(self, wanted: dict[Cell, Guess]) -> None:
        best: dict[Cell, Split] = {}
        fallback: dict[Cell, Array] = {}
        for found in self.rule.count(self.population, wanted):
            if not found.cell:
                self._root = found.sums
            if found.split and self._beats(found.split, best.get(found.cell)):
                best[found.cell] = found.split
            fallback[found.cell] = found.fallback
        for cell in wanted:
            if cell in best or not len(fallback[cell]) or cell in self._second_try:
                self._decided[cell] = best.get(cell)
            else:  # the sample missed every question that the rule can take; the cell's own counts show them
                self._second_try[cell] = fallback[cell]
            if cell in best and self.rule.likeness(cell) != cell:  # the best guess there is for the cells like it
                hunch = self._hunches[cell]
                hunch.guess, hunch.counted = replace(hunch.guess, split=best[cell]), True

    def _beats(self, split: Split, other: Split | None) -> bool:
        if other is None or abs(split.gain - other.gain) > TIE * other.gain:
            return other is None or split.gain > other.gain
        return bool(np.diff(self.pairs.precedence(np.array([split.question, other.question])))[0] > 0)
