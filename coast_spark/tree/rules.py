"""The split rules. A rule says which questions to count over all the rows, and picks among the counts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

from ..count.cells import Cell
from ..count.kernels import NOTHING, count_block, joint_counts, yes_counts
from ..count.pairs import Counts, Pairs
from ..engine.population import PASS_BYTES, Joint, Population
from ..rankings.block import Block
from ..rankings.sample import Sample
from ..runtime.arrays import Array, slices
from .criteria import CRITERIA, Criterion, balance, best_first, gains
from .list_gains import gains_within_lists
from .shortlist import all_gains, exhaustive_work, gains_of, sketched_gains
from .tree import Tree

_SHORTLIST, _LONG_LIST = 31, 160  # with the row of totals, the shortlist fills the kernels' tiles
_CHEAP_WORK, _CHEAP_QUESTIONS = 10**10, 400
_MANY_QUESTIONS, _PAIRS_WITHIN = 2**17, 10**7


class Sums(Protocol):
    """What a rule keeps of a cell while the tree grows: usually its `Counts`."""

    @property
    def weight(self) -> float: ...

    @property
    def variability(self) -> float: ...

    def __sub__(self, other: Any) -> Sums: ...


@dataclass(frozen=True, eq=False)
class Split:
    question: int
    gain: float
    yes: Sums


@dataclass(frozen=True, eq=False)
class View:
    """The part of a sample that lies in one cell."""

    block: Block
    complete: bool
    scale: float  # from the sample's weights to the population's

    @classmethod
    def of(cls, sample: Sample, weight: float) -> View:
        return cls(sample.block, sample.complete, 1.0 if sample.complete else weight / sample.block.total)


@dataclass(frozen=True, eq=False)
class Guess:
    """The questions to count in a cell, and the split that its view suggests."""

    asked: Array
    split: Split | None


@dataclass(frozen=True, eq=False)
class Counted:
    """What all the rows of a cell say of some questions."""

    cell: Cell
    sums: Sums
    split: Split | None
    fallback: Array  # other questions to try, if none of these can split the cell


@dataclass(frozen=True)
class Rule:
    """`screened`: shortlist on the sample, then take the best of the shortlist by exact counts."""

    pairs: Pairs
    criterion: Criterion
    least: float

    needs_sample = True  # the result depends on the sample, so a cell must have a fair one

    def sample_of(self, population: Population) -> View:
        return View.of(population.sample, population.weight)

    def likeness(self, cell: Cell) -> Cell:
        """Cells with one likeness hold so nearly the same rankings that they can share a guess."""
        return cell

    def carries_over(self, view: View, split: Split) -> bool:
        """Whether a split that was counted in one cell may stand in its near twin, whose view this is."""
        return False

    def estimate(self, view: View) -> Sums:
        counts = count_block(view.block, self.pairs)
        return Counts(counts.weight * view.scale, counts.before * view.scale)

    def guess(self, view: View) -> Guess:
        ranked = self.ranked(view) if len(view.block) > 1 else NOTHING
        if not len(ranked):
            return Guess(ranked, None)
        joint = Joint(view.block.total, joint_counts(view.block, self.pairs, ranked[:1]))
        return Guess(ranked, self.pick(joint, ranked[:1], view.scale))

    def settles(self, view: View) -> bool:
        """Whether the guess on this view is certain, with no count."""
        return False

    def count(self, population: Population, wanted: Mapping[Cell, Guess]) -> Iterator[Counted]:
        """A cell with many questions comes back in several parts."""
        step = PASS_BYTES // (8 * 3 * len(self.pairs))
        requests = [
            (cell, its.asked[part]) for cell, its in wanted.items() for part in slices(len(its.asked) or 1, step)
        ]
        for cell, asked, joint in population.count(requests):
            split = self.pick(joint, asked)
            fallback = NOTHING if split else self.most_balanced(joint.yes[0], joint.weight)
            yield Counted(cell, self.pairs.counts(joint.yes[0], joint.weight), split, fallback)

    def tree(self, population: Population, sums: dict[Cell, Sums], questions: dict[Cell, tuple[int, int]]) -> Tree:
        return Tree(cast(dict[Cell, Counts], sums), questions)

    def at_most(self, count: int) -> int:
        """Fewer candidates where there are so many pairs that their counts would not fit a pass."""
        return max(3, min(count, count * _MANY_QUESTIONS // len(self.pairs)))

    def ranked(self, view: View) -> Array:
        """The most promising questions on the sample, best first."""
        block, least, everything = view.block, self.least / view.scale, np.arange(len(self.pairs))
        if self.exhausts(view):
            asked, found = everything, all_gains(block, self.pairs, self.criterion, least)
        elif self._within_lists(block):
            asked, found = gains_within_lists(block.ragged(), self.pairs, least)
        else:
            sketch = sketched_gains(block, self.pairs, least)
            asked = best_first(everything, sketch, self.pairs)[: self.at_most(_LONG_LIST)]
            found = gains_of(block, self.pairs, asked, self.criterion, least)
        ranked = best_first(asked, found, self.pairs, 1e-9)
        # On all the rankings of a cell the gains are already the true ones, up to rounding.
        return asked[ranked[: self.at_most(7 if view.complete else _SHORTLIST)]]

    def _within_lists(self, block: Block) -> bool:
        """Whether there are so many questions that only those which the lists answer should be looked at."""
        many = len(self.pairs) > _MANY_QUESTIONS and self.criterion is CRITERIA["variability"]
        return many and block.unknown and np.square(block.lengths, dtype=float).sum() <= _PAIRS_WITHIN

    def exhausts(self, view: View) -> bool:
        return exhaustive_work(len(view.block), self.pairs) <= _CHEAP_WORK / (1 if view.complete else 20)

    def to_count(self, view: View, ranked: Array) -> Array:
        return ranked

    def ceiling(self, view: View, guess: Split) -> float:
        """A gain that the cell will not exceed, so that hopeless leaves need no counting."""
        return guess.gain * (1 + 1e-6 if view.complete else 1.5)

    def most_balanced(self, yes: Array, weight: float, scale: float = 1.0) -> Array:
        everything = np.arange(len(self.pairs))
        return best_first(everything, balance(yes, weight, self.least / scale), self.pairs)[: self.at_most(_SHORTLIST)]

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> Split | None:
        found = gains(joint, self.pairs, asked, self.criterion, self.least / scale)
        best = best_first(asked, found, self.pairs)
        return self.split(joint, asked, best[0], found[best[0]], scale) if len(best) else None

    def split(self, joint: Joint, asked: Array, at: int, gain: float, scale: float) -> Split:
        yes = self.pairs.counts(joint.yes[1 + at] * scale, joint.yes[0, asked[at]] * scale)
        return Split(int(asked[at]), float(gain) * scale, yes)


class Exact(Rule):
    """`exact`: the true best question."""

    needs_sample = False

    def exhausts(self, view: View) -> bool:
        return view.complete or super().exhausts(view)

    def to_count(self, view: View, ranked: Array) -> Array:
        return ranked if view.complete else np.arange(len(self.pairs))

    def ceiling(self, view: View, guess: Split) -> float:
        return super().ceiling(view, guess) if view.complete else np.inf


class Balanced(Rule):
    """`balanced`: the question whose answers are closest to even."""

    needs_sample = False

    def ranked(self, view: View) -> Array:
        yes = yes_counts(view.block, self.pairs)
        return self.most_balanced(yes, view.block.total, view.scale)[: 1 if view.complete else None]

    def ceiling(self, view: View, guess: Split) -> float:
        return super().ceiling(view, guess) if view.complete else np.inf

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> Split | None:
        at = np.flatnonzero(np.isin(asked, self.most_balanced(joint.yes[0], joint.weight, scale)[:1]))
        if not len(at):
            return None
        found = gains(Joint(joint.weight, joint.yes[[0, 1 + at[0]]]), self.pairs, asked[at], self.criterion, 0)
        return self.split(joint, asked, at[0], found[0], scale)


RULES = {"exact": Exact, "screened": Rule, "balanced": Balanced}


def rule_name(split: str, population: Population) -> str:
    """What `auto` means for this population: `exact` where it is cheap."""
    if split != "auto":
        return split
    pairs, sample = population.pairs, population.first_sample
    few_rankings = sample.complete and exhaustive_work(len(sample.block), pairs) <= _CHEAP_WORK
    return "exact" if few_rankings or len(pairs) <= _CHEAP_QUESTIONS else "screened"
