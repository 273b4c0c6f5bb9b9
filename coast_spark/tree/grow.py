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
from ..count.kernels import NOTHING, count_block, joint_counts
from ..count.pairs import Counts
from ..engine.population import PASS_BYTES, Joint, Population
from ..rankings.sample import Sample
from ..runtime.arrays import Array, slices
from ..runtime.messages import progress
from ..runtime.options import FitOptions
from .criteria import CRITERIA, TIE
from .rules import RULES, Split, View, rule_name
from .tree import Tree, children

_FAIR_SAMPLE = 200  # rankings; a cell with fewer in its parent's sample gets a sample of its own
_UNSEEN, _GUESSED, _DECIDED = range(3)


@dataclass
class _Round:
    """One attempt at the tree, and what it lacked."""

    counts: dict[Cell, Counts] = field(default_factory=dict)
    questions: dict[Cell, tuple[int, int]] = field(default_factory=dict)
    certain: set[Cell] = field(default_factory=set)  # cells reached through counted splits alone
    to_count: dict[Cell, Array] = field(default_factory=dict)
    to_sample: dict[Cell, float] = field(default_factory=dict)


class Grower:
    """Remembers what it has counted, so that growing a larger tree goes on from a smaller one."""

    def __init__(self, population: Population, options: FitOptions) -> None:
        self.population, self.options, self.pairs = population, options, population.pairs
        self.split = rule_name(options.split, population)
        self.rule = RULES[self.split](self.pairs, CRITERIA[options.criterion], options.min_leaf_size or 0.0)
        self._root: Counts | None = None
        self._samples: dict[Cell, tuple[Sample, float]] = {(): (population.sample, population.weight)}
        self._guesses: dict[Cell, tuple[Array, Split | None]] = {}
        self._decided: dict[Cell, Split | None] = {}
        self._second_try: dict[Cell, Array] = {}
        # Counting every pair of pairs is dear, so the screened tree, which is nearly always the same, is the guess.
        dear = self.split == "exact" and not population.sample.complete and rule_name("auto", population) == "screened"
        self._scout = Grower(population, replace(options, split="screened")) if dear else None

    def grow(self, max_leaves: float) -> Tree:
        if self._scout:
            self._scout.grow(max_leaves)
            self._root = self._scout._root
            for cell, split in self._scout._decided.items():
                if split:
                    self._guesses[cell] = np.array([split.question]), split
        while True:
            with progress("Choosing questions"):
                attempt = self._attempt(max_leaves)
            if self._root is None:
                attempt.to_count.setdefault((), NOTHING)
            if not attempt.to_count and not attempt.to_sample:
                return Tree(attempt.counts, attempt.questions)
            with progress(f"Counting pairs in {len(attempt.to_count) + len(attempt.to_sample)} cells"):
                self._count(attempt.to_count)
                if attempt.to_sample:
                    for cell, sample in self.population.samples(attempt.to_sample).items():
                        self._samples[cell] = sample, attempt.to_sample[cell]

    def _attempt(self, max_leaves: float) -> _Round:
        attempt = _Round(certain={()})
        queue: list[tuple[float, int, int, Cell, Split | None]] = []

        def enqueue(priority: float, stage: int, cell: Cell, split: Split | None = None) -> None:
            precedence = int(self.pairs.precedence(np.array(split.question))) if split else 0
            heapq.heappush(queue, (-float(f"{priority:.10e}"), stage, precedence, cell, split))

        def add(cell: Cell, counts: Counts) -> None:
            attempt.counts[cell] = counts
            if self._may_split(cell, counts):
                enqueue(counts.weight * self.rule.criterion.value(counts), _UNSEEN, cell)

        add((), self._root or self._estimated_root())
        while queue and len(attempt.questions) + 1 < max_leaves:
            negated, stage, _, cell, split = heapq.heappop(queue)
            if split is not None:
                question = int(self.pairs.first[split.question]), int(self.pairs.second[split.question])
                attempt.questions[cell] = question
                yes, no = children(cell, question)
                if cell in attempt.certain and cell in self._decided:
                    attempt.certain |= {yes, no}
                add(yes, split.yes)
                add(no, attempt.counts[cell] - split.yes)
                continue
            view = self._view(cell)
            if self.rule.needs_sample and self._thin(view) and cell not in self._samples:
                if cell in attempt.certain:
                    attempt.to_sample[cell] = attempt.counts[cell].weight
                continue
            ranked, guess = self._guess(cell, view)
            if stage == _UNSEEN and guess:
                enqueue(min(-negated, self.rule.ceiling(view, guess)), _GUESSED, cell)
                continue
            if cell not in self._decided and (guess or cell in attempt.certain and not view.complete):
                attempt.to_count[cell] = self._second_try.get(cell, self.rule.to_count(view, ranked))
            if split := self._decided.get(cell, guess):
                enqueue(split.gain, _DECIDED, cell, split)
        return attempt

    def _may_split(self, cell: Cell, counts: Counts) -> bool:
        options = self.options
        if options.max_depth is not None and len(cell) >= options.max_depth:
            return False
        heavy = counts.weight > 0 and counts.weight >= 2 * self.rule.least * (1 - TIE)
        return heavy and counts.variability > (options.epsilon or 0.0) * (1 + TIE)

    def _estimated_root(self) -> Counts:
        view = self._view(())
        counts = count_block(view.block, self.pairs)
        return Counts(counts.weight * view.scale, counts.before * view.scale)

    def _view(self, cell: Cell) -> View:
        depth = next(depth for depth in range(len(cell), -1, -1) if cell[:depth] in self._samples)
        sample, weight = self._samples[cell[:depth]]
        block = sample.block.take(rows_in(sample.block, cell[depth:]))
        return View(block, sample.complete, 1.0 if sample.complete else weight / sample.block.total)

    @staticmethod
    def _thin(view: View) -> bool:
        return not view.complete and len(view.block) < _FAIR_SAMPLE

    def _guess(self, cell: Cell, view: View) -> tuple[Array, Split | None]:
        if cell not in self._guesses:
            ranked = self.rule.ranked(view) if len(view.block) > 1 else NOTHING
            guess = None
            if len(ranked):
                joint = Joint(view.block.total, joint_counts(view.block, self.pairs, ranked[:1]))
                guess = self.rule.pick(joint, ranked[:1], view.scale)
            self._guesses[cell] = ranked, guess
        return self._guesses[cell]

    def _count(self, wanted: dict[Cell, Array]) -> None:
        step = PASS_BYTES // (8 * 3 * len(self.pairs))
        requests = [(cell, asked[part]) for cell, asked in wanted.items() for part in slices(len(asked) or 1, step)]
        best: dict[Cell, Split] = {}
        fallback: dict[Cell, Array] = {}
        for cell, asked, joint in self.population.count(requests):
            if not cell:
                self._root = self.pairs.counts(joint.yes[0], joint.weight)
            if (split := self.rule.pick(joint, asked)) and self._beats(split, best.get(cell)):
                best[cell] = split
            if cell not in best:
                fallback[cell] = self.rule.most_balanced(joint.yes[0], joint.weight)
        for cell in wanted:
            if cell in best or not len(fallback[cell]) or cell in self._second_try:
                self._decided[cell] = best.get(cell)
            else:  # the sample missed every question that the rule can take; the cell's own counts show them
                self._second_try[cell] = fallback[cell]

    def _beats(self, split: Split, other: Split | None) -> bool:
        if other is None or abs(split.gain - other.gain) > TIE * other.gain:
            return other is None or split.gain > other.gain
        return bool(np.diff(self.pairs.precedence(np.array([split.question, other.question])))[0] > 0)
