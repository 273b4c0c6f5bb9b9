"""The splitter for questions "a before b?": it guesses on a sample, and a pass counts the likely questions.

Which questions are likely, and which is the best of those counted, is left to a `Rule`. See `pair_rules`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np

from ..count.cells import Cell, Question, Step, rows_in
from ..count.kernels import NOTHING
from ..count.pairs import Counts, Pairs
from ..data.block import Block
from ..data.sample import Sample
from ..engine.population import Population
from ..runtime.arrays import Array
from ..runtime.errors import counted
from ..runtime.messages import progress
from .gains import TIE, CellSums, Criterion
from .grow import Draft, Grower, QueuedLeaf, Splitter, StoppingRule, check_size, most_leaves
from .tree import Tree

# These four are heuristics, with no record of tuning.
_MIN_SAMPLE = 200
"""A cell with fewer sampled rankings gets a sample of its own: a better shortlist, for the price of a pass."""
_GAIN_MARGIN = 1.5
"""A true gain is taken to be at most this many times its estimate. Less counts fewer leaves, and may miss the best."""
_SIMILAR_SIZE = 0.05
"""How far two cells' sample sizes may differ, relatively, if they share a guess. More saves the driver's time."""
_PROBES = 5
"""Rankings followed to their leaves to foresee the size of a tree. Each costs a guess at every level."""


@dataclass(frozen=True, eq=False)
class CellSample:
    """The part of a sample that lies in one cell."""

    block: Block
    is_everything: bool  # it has every ranking of the cell
    scale: float  # from the sample's weights to the population's

    @classmethod
    def of(cls, sample: Sample, weight: float) -> CellSample:
        return cls(sample.block, sample.is_everything, 1.0 if sample.is_everything else weight / sample.block.total)

    def within(self, steps: Cell) -> CellSample:
        return replace(self, block=self.block.take(rows_in(self.block, steps)))


@dataclass(frozen=True, eq=False)
class PairSplit:
    question: int  # its number in `Pairs`
    gain: float
    yes: CellSums


@dataclass(frozen=True, eq=False)
class Guess:
    """The questions to count in a cell, and the split that is expected to win."""

    asked: Array
    split: PairSplit | None


@dataclass(frozen=True, eq=False)
class CountedCell:
    """What all the rows of a cell say of some questions."""

    cell: Cell
    sums: CellSums
    split: PairSplit | None
    fallback: Array  # other questions to try, if none of these can split the cell


@dataclass(frozen=True)
class Rule(ABC):
    """Says which questions to count over all the rows, and picks among the counts."""

    pairs: Pairs
    criterion: Criterion
    min_weight: float  # of each side of a split

    needs_sample = True  # the result depends on the sample, so a cell must have a large enough one

    @abstractmethod
    def estimate(self, sample: CellSample) -> CellSums:
        """The cell's sums, scaled up from its sample."""

    @abstractmethod
    def guess(self, sample: CellSample) -> Guess: ...

    @abstractmethod
    def count(
        self, population: Population, guesses: Mapping[Cell, Guess], likely_leaves: Sequence[Cell]
    ) -> Iterator[CountedCell]:
        """Count the guesses' questions over all the rows. A cell with many may come back in several parts.

        `likely_leaves` are given when this pass is expected to be the last, for a rule whose `tree` needs a pass.
        """

    @abstractmethod
    def tree(self, population: Population, draft: Draft) -> Tree:
        """The finished tree, with the pair counts of every cell."""

    def adopt(self, cell: Cell, counts: Counts) -> CellSums:
        """Take note of a cell that is in the tree without this rule's doing. Returns its sums."""
        return counts

    def sample_of(self, population: Population) -> CellSample:
        return CellSample.of(population.sample(), population.weight)

    def to_count(self, sample: CellSample, shortlist: Array) -> Array:
        """The questions that a pass must count in a cell, given the sample's shortlist."""
        return shortlist

    def gain_bound(self, sample: CellSample, guess: PairSplit) -> float:
        """A gain that the cell is not expected to exceed, so that hopeless leaves need no counting."""
        return guess.gain * (1 + 1e-6 if sample.is_everything else _GAIN_MARGIN)

    def is_exact_on(self, sample: CellSample) -> bool:
        """Whether a guess on this sample is already a count of the whole cell."""
        return False

    def sharing_key(self, cell: Cell) -> Cell:
        """A key that is equal for cells which hold so nearly the same rankings that they can share a guess."""
        return cell

    def items_of(self, split: PairSplit) -> tuple[int, int]:
        return int(self.pairs.first[split.question]), int(self.pairs.second[split.question])

    def precedence(self, split: PairSplit) -> int:
        """A number that breaks ties: of splits that gain the same, the lowest wins."""
        return int(self.pairs.precedence(np.array(split.question)))


class _SearchStage(IntEnum):
    """How far a leaf's search has come. Among equal gains a bound goes first, since it may hide a better split."""

    WHOLE_LEAF = 0  # no split gains more than the leaf's whole criterion
    SAMPLE_BOUND = 1
    SPLIT = 2


@dataclass
class _SharedGuess:
    """A guess that cells with one sharing key may have in common. It only ever decides what is counted."""

    guess: Guess
    sample_size: int
    is_counted: bool = False  # its split won on all the rows of one of those cells


class PairSplitter(Splitter):
    def __init__(self, population: Population, name: str, rule: Rule, pilot: PairSplitter | None = None) -> None:
        """The tree of a `pilot`, which has a cheaper rule, is grown first and serves as the guess."""
        self.population = population
        self.name = name
        self._rule = rule
        self._pilot = pilot
        sample = rule.sample_of(population)
        self._root: CellSums | None = rule.estimate(sample) if rule.is_exact_on(sample) else None  # once it is counted
        self._decided: dict[Cell, PairSplit | None] = {}  # None for a cell that cannot be split
        self._samples: dict[Cell, CellSample] = {(): sample}
        self._guesses: dict[Cell, _SharedGuess] = {}  # by cell, and by sharing key
        self._fallbacks: dict[Cell, Array] = {}  # the questions to count where the first ones all failed
        self._adopted: set[Cell] = set()

    def adopt(self, cell: Cell, counts: Counts) -> CellSums:
        self._adopted.add(cell)
        return self._rule.adopt(cell, counts)

    def prepare(self, stopping: StoppingRule, max_leaves: float) -> None:
        _refuse_runaway(self._rule, self._samples[()], stopping, max_leaves)
        if self._pilot:
            Grower(self._pilot, stopping).grow(max_leaves)
            self._root = self._pilot._root
            for cell, split in self._pilot._decided.items():
                if split:
                    self._guesses[cell] = _SharedGuess(Guess(np.array([split.question]), split), 0)

    def root(self, draft: Draft) -> CellSums:
        if self._root:
            return self._root
        draft.to_count[()] = Guess(NOTHING, None)  # its own sums are needed even if it is never searched
        return self._rule.estimate(self._samples[()])

    def search(self, cell: Cell, draft: Draft) -> Iterator[QueuedLeaf]:
        rule = self._rule
        sums = draft.sums[cell]
        whole_leaf = sums.weight * rule.criterion.value(sums)
        yield QueuedLeaf(whole_leaf, (_SearchStage.WHOLE_LEAF, cell))

        sample = self._sample_in(cell)
        # A cell below a guess may not be there in the next draft, so it is not worth a pass of its own.
        is_certain = all(
            cell[:depth] in self._decided or cell[: depth + 1] in self._adopted for depth in range(len(cell))
        )
        if self._lacks_sample(cell, sample):
            if is_certain:
                draft.to_sample[cell] = sums.weight
            return
        guess = self._guess(cell, sample)
        if guess.split:
            yield QueuedLeaf(min(whole_leaf, rule.gain_bound(sample, guess.split)), (_SearchStage.SAMPLE_BOUND, cell))

        if rule.is_exact_on(sample):
            self._decided.setdefault(cell, guess.split)
        sample_may_miss_a_split = is_certain and not sample.is_everything
        if cell not in self._decided and (guess.split or sample_may_miss_a_split):
            draft.to_count[cell] = replace(guess, asked=self._fallbacks.get(cell, rule.to_count(sample, guess.asked)))
        if split := self._decided.get(cell, guess.split):
            yield QueuedLeaf(
                split.gain, (_SearchStage.SPLIT, rule.precedence(split), cell), rule.items_of(split), split.yes
            )

    def run_pass(self, draft: Draft) -> None:
        with progress(f"Counting in {counted(len(draft.to_count) + len(draft.to_sample), 'cell')}"):
            if draft.to_count:
                self._count(draft)
            if draft.to_sample:
                for cell, sample in self.population.samples_of_cells(draft.to_sample).items():
                    self._samples[cell] = CellSample.of(sample, draft.to_sample[cell])

    def tree(self, draft: Draft) -> Tree:
        with progress("Counting pairs in the leaves"):
            return self._rule.tree(self.population, draft)

    def _sample_in(self, cell: Cell) -> CellSample:
        """The cell's part of the nearest sample above it."""
        depth = next(depth for depth in range(len(cell), -1, -1) if cell[:depth] in self._samples)
        return self._samples[cell[:depth]].within(cell[depth:])

    def _lacks_sample(self, cell: Cell, sample: CellSample) -> bool:
        is_thin = not sample.is_everything and len(sample.block) < _MIN_SAMPLE
        return self._rule.needs_sample and is_thin and cell not in self._samples

    def _guess(self, cell: Cell, sample: CellSample) -> Guess:
        """The cell's own guess, or that of a cell like it."""
        if cell not in self._guesses:
            size = len(sample.block)
            key = cell if sample.is_everything else self._rule.sharing_key(cell)  # an exact guess is never shared
            similar = self._guesses.get(key)
            if similar and abs(similar.sample_size - size) <= _SIMILAR_SIZE * size:
                self._guesses[cell] = similar
            else:
                self._guesses[cell] = self._guesses[key] = _SharedGuess(self._rule.guess(sample), size)
        return self._guesses[cell].guess

    def _count(self, draft: Draft) -> None:
        """Run one pass, which decides the cells that the draft noted."""
        best: dict[Cell, PairSplit] = {}
        fallbacks: dict[Cell, Array] = {}
        for result in self._rule.count(self.population, draft.to_count, self._likely_leaves(draft)):
            if not result.cell:
                self._root = result.sums
            if result.split and (result.cell not in best or self._beats(result.split, best[result.cell])):
                best[result.cell] = result.split
            fallbacks[result.cell] = result.fallback
        for cell in draft.to_count:
            if cell in best:
                self._decide(cell, best[cell])
            elif len(fallbacks[cell]) and cell not in self._fallbacks:
                # The sample missed every question that the rule can take. The cell's own counts show them.
                self._fallbacks[cell] = fallbacks[cell]
            else:
                self._decided[cell] = None

    def _likely_leaves(self, draft: Draft) -> list[Cell]:
        """The draft's leaves, if the pass has only to confirm splits that won in similar cells, or to decide a last
        few; otherwise none."""
        only_confirms = all(cell in self._guesses and self._guesses[cell].is_counted for cell in draft.to_count)
        are_last = 4 * len(draft.to_count) <= len(draft.questions)
        return Tree({}, draft.questions).leaves if (only_confirms or are_last) and not draft.to_sample else []

    def _decide(self, cell: Cell, split: PairSplit) -> None:
        self._decided[cell] = split
        if self._rule.sharing_key(cell) != cell:  # it is the best guess there is for the cells like this one
            shared = self._guesses[cell]
            shared.guess = replace(shared.guess, split=split)
            shared.is_counted = True

    def _beats(self, split: PairSplit, other: PairSplit) -> bool:
        is_tie = abs(split.gain - other.gain) <= TIE * other.gain
        return self._rule.precedence(split) < self._rule.precedence(other) if is_tie else split.gain > other.gain


def _refuse_runaway(rule: Rule, sample: CellSample, stopping: StoppingRule, max_leaves: float) -> None:
    """Refuse a tree that would pass the limit of leaves, before the work of growing it.

    A few sampled rankings are followed down to their leaves. If most end among 1 / k of the sample, there are at
    least about k / 2 leaves.
    """
    n_items = rule.pairs.n_items
    n_sampled = len(sample.block)
    most = most_leaves(n_items)
    by_depth = np.inf if stopping.max_depth is None else 2.0 ** min(stopping.max_depth, 64)
    if min(max_leaves, n_sampled / 2, by_depth) <= most:
        return

    @cache
    def question_in(cell: Cell) -> Question | None:
        inside = sample.within(cell)
        if len(inside.block) <= n_sampled / (4 * most) or not stopping.may_split(cell, rule.estimate(inside)):
            return None
        split = rule.guess(inside).split
        return rule.items_of(split) if split else None

    estimates = []
    for row in np.linspace(0, n_sampled - 1, _PROBES).astype(int).tolist():
        followed = sample.block.take(slice(row, row + 1))
        cell: Cell = ()
        while question := question_in(cell):
            cell = (*cell, Step(*question, bool(followed.before(*question)[0])))
        estimates.append(n_sampled / len(sample.within(cell).block) / 2)
    check_size(min(max_leaves, float(np.median(estimates))), n_items)
