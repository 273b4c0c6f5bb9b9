"""What the driver knows about cells: samples of their rankings, guesses made on those, and splits settled by counts.

It outlasts each draft of the tree, so nothing is guessed or counted twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..count.cells import Cell, rows_in
from ..engine.population import Population
from ..runtime.arrays import Array
from .criteria import TIE
from .rules import Guess, Rule, Split, Sums, View

_FAIR_SAMPLE = 200  # rankings; a cell with fewer in its parent's sample gets a sample of its own
_ALIKE = 0.05  # how far apart two views' sizes may be, for their cells to share a guess
_TWINS = 0.002  # and for them to share a decision


@dataclass
class _SharedGuess:
    """A guess that cells of one likeness may have in common."""

    guess: Guess
    rankings: int  # in the view that it was made on
    counted: bool = False  # its split is from the counts of one of those cells


class Evidence:
    def __init__(self, population: Population, rule: Rule) -> None:
        self.population, self.rule = population, rule
        self.everyone = rule.sample_of(population)
        self.root: Sums | None = rule.estimate(self.everyone) if rule.settles(self.everyone) else None
        """The true sums of the whole population, once they are known."""
        self.decided: dict[Cell, Split | None] = {}
        """The true split of a cell, or None if it has none."""
        self._samples: dict[Cell, View] = {(): self.everyone}
        self._guesses: dict[Cell, _SharedGuess] = {}  # by cell, and by likeness
        self._second_try: dict[Cell, Array] = {}  # the questions to count where the first ones all failed

    def view(self, cell: Cell) -> View:
        """The cell's part of the nearest sample above it."""
        depth = next(depth for depth in range(len(cell), -1, -1) if cell[:depth] in self._samples)
        outer = self._samples[cell[:depth]]
        return replace(outer, block=outer.block.take(rows_in(outer.block, cell[depth:])))

    def lacks_sample(self, cell: Cell, view: View) -> bool:
        is_thin = not view.complete and len(view.block) < _FAIR_SAMPLE
        return self.rule.needs_sample and is_thin and cell not in self._samples

    def guess(self, cell: Cell, view: View) -> Guess:
        """The cell's own guess, or that of a cell like it."""
        if cell not in self._guesses:
            size, likeness = len(view.block), self.rule.likeness(cell)
            alike = self._guesses.get(likeness)
            if alike and not view.complete and abs(alike.rankings - size) <= _ALIKE * size:
                self._guesses[cell] = alike
            else:
                self._guesses[cell] = self._guesses[likeness] = _SharedGuess(self.rule.guess(view), size)
        return self._guesses[cell].guess

    def decide_if_sure(self, cell: Cell, view: View) -> None:
        """Take the cell's guess as its split, where counting could not change it."""
        if self.rule.settles(view) or self._was_counted_in_a_twin(cell, view):
            self.decided.setdefault(cell, self._guesses[cell].guess.split)

    def _was_counted_in_a_twin(self, cell: Cell, view: View) -> bool:
        """Counts often change the rare second item of a question above, which moves a few rankings in a thousand.
        Counting every cell below it again would cost a pass for each level of the tree."""
        shared, size = self._guesses[cell], len(view.block)
        if not shared.counted or not shared.guess.split or abs(shared.rankings - size) > _TWINS * size + 2:
            return False
        return self.rule.carries_over(view, shared.guess.split)

    def to_count(self, cell: Cell, view: View) -> Guess:
        """The cell's guess, with the questions that the next pass should count."""
        guess = self._guesses[cell].guess
        return replace(guess, asked=self._second_try.get(cell, self.rule.to_count(view, guess.asked)))

    def take_guesses_from(self, other: Evidence) -> None:
        """Guess that each split is the one that another rule decided on."""
        self.root = other.root
        for cell, split in other.decided.items():
            if split:
                self._guesses[cell] = _SharedGuess(Guess(np.array([split.question]), split), 0)

    def draw_samples(self, weights: Mapping[Cell, float]) -> None:
        """One pass, for cells of these weights."""
        for cell, sample in self.population.samples(weights).items():
            self._samples[cell] = View.of(sample, weights[cell])

    def count(self, wanted: Mapping[Cell, Guess]) -> None:
        """One pass, which decides these cells."""
        best: dict[Cell, Split] = {}
        fallbacks: dict[Cell, Array] = {}
        for counted in self.rule.count(self.population, wanted):
            if not counted.cell:
                self.root = counted.sums
            if counted.split and (counted.cell not in best or self._beats(counted.split, best[counted.cell])):
                best[counted.cell] = counted.split
            fallbacks[counted.cell] = counted.fallback
        for cell in wanted:
            if cell in best:
                self._decide(cell, best[cell])
            elif len(fallbacks[cell]) and cell not in self._second_try:
                # The sample missed every question that the rule can take. The cell's own counts show them.
                self._second_try[cell] = fallbacks[cell]
            else:
                self.decided[cell] = None

    def _decide(self, cell: Cell, split: Split) -> None:
        self.decided[cell] = split
        if self.rule.likeness(cell) != cell:  # it is the best guess there is for the cells like this one
            shared = self._guesses[cell]
            shared.guess, shared.counted = replace(shared.guess, split=split), True

    def _beats(self, split: Split, other: Split) -> bool:
        is_tie = abs(split.gain - other.gain) <= TIE * other.gain
        return self.rule.precedence(split) < self.rule.precedence(other) if is_tie else split.gain > other.gain
