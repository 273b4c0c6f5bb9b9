"""The rules that choose questions from pair counts: `screened`, `exact` and `balanced`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from ..count.cells import Cell
from ..count.joint import Joint, Request
from ..count.kernels import NOTHING, count_block, joint_counts, yes_counts
from ..count.pairs import Counts
from ..engine.population import PASS_BYTES, Population
from ..rankings.block import Block
from ..runtime.arrays import Array, slices
from .criteria import CRITERIA, balance, best_first, gains
from .list_gains import gains_within_lists
from .rules import Counted, Guess, Rule, Split, Sums, View
from .shortlist import all_gains, exhaustive_work, gains_of, sketched_gains
from .tree import Tree

_SHORTLIST, _LONG_LIST = 31, 160  # with the row of totals, the shortlist fills the kernels' tiles
_CHEAP_WORK, _CHEAP_QUESTIONS = 10**10, 400
_MANY_QUESTIONS, _PAIRS_WITHIN = 2**17, 10**7


class Screened(Rule):
    """Shortlist on the sample, then take the best of the shortlist by exact counts."""

    def estimate(self, view: View) -> Sums:
        counts = count_block(view.block, self.pairs)
        return Counts(counts.weight * view.scale, counts.before * view.scale)

    def guess(self, view: View) -> Guess:
        shortlist = self.shortlist(view) if len(view.block) > 1 else NOTHING
        if not len(shortlist):
            return Guess(shortlist, None)
        best = shortlist[:1]
        joint = Joint(view.block.total, joint_counts(view.block, self.pairs, best))
        return Guess(shortlist, self.pick(joint, best, view.scale))

    def count(self, population: Population, wanted: Mapping[Cell, Guess]) -> Iterator[Counted]:
        step = PASS_BYTES // (8 * 3 * len(self.pairs))
        requests = [
            Request(cell, guess.asked[part])
            for cell, guess in wanted.items()
            for part in slices(len(guess.asked) or 1, step)
        ]
        for (cell, asked), joint in population.count(requests):
            split = self.pick(joint, asked)
            fallback = NOTHING if split else self.most_balanced(joint.yes[0], joint.weight)
            yield Counted(cell, self.pairs.counts(joint.yes[0], joint.weight), split, fallback)

    def tree(self, population: Population, sums: dict[Cell, Sums], questions: dict[Cell, tuple[int, int]]) -> Tree:
        return Tree(cast(dict[Cell, Counts], sums), questions)

    def at_most(self, count: int) -> int:
        """Fewer candidates where there are so many pairs that their counts would not fit a pass."""
        return max(3, min(count, count * _MANY_QUESTIONS // len(self.pairs)))

    def shortlist(self, view: View) -> Array:
        """The most promising questions on the sample, best first."""
        block, least, everything = view.block, self.least / view.scale, np.arange(len(self.pairs))
        if self.exhausts(view):
            asked, merits = everything, all_gains(block, self.pairs, self.criterion, least)
        elif self._within_lists(block):
            asked, merits = gains_within_lists(block.ragged(), self.pairs, least)
        else:
            sketch = sketched_gains(block, self.pairs, least)
            asked = best_first(everything, sketch, self.pairs)[: self.at_most(_LONG_LIST)]
            merits = gains_of(block, self.pairs, asked, self.criterion, least)
        ranked = best_first(asked, merits, self.pairs, 1e-9)
        # On all the rankings of a cell the gains are already the true ones, up to rounding.
        return asked[ranked[: self.at_most(7 if view.complete else _SHORTLIST)]]

    def _within_lists(self, block: Block) -> bool:
        """Whether there are so many questions that only those which the lists answer should be looked at."""
        many = len(self.pairs) > _MANY_QUESTIONS and self.criterion is CRITERIA["variability"]
        return many and block.unknown and np.square(block.lengths, dtype=float).sum() <= _PAIRS_WITHIN

    def exhausts(self, view: View) -> bool:
        return exhaustive_work(len(view.block), self.pairs) <= _CHEAP_WORK / (1 if view.complete else 20)

    def most_balanced(self, yes: Array, weight: float, scale: float = 1.0) -> Array:
        everything = np.arange(len(self.pairs))
        return best_first(everything, balance(yes, weight, self.least / scale), self.pairs)[: self.at_most(_SHORTLIST)]

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> Split | None:
        merits = gains(joint, self.pairs, asked, self.criterion, self.least / scale)
        best = best_first(asked, merits, self.pairs)
        return self.split(joint, asked, best[0], merits[best[0]], scale) if len(best) else None

    def split(self, joint: Joint, asked: Array, index: int, gain: float, scale: float) -> Split:
        yes = self.pairs.counts(joint.yes[1 + index] * scale, joint.yes[0, asked[index]] * scale)
        return Split(int(asked[index]), float(gain) * scale, yes)


class Exact(Screened):
    """The true best question."""

    needs_sample = False

    def exhausts(self, view: View) -> bool:
        return view.complete or super().exhausts(view)

    def to_count(self, view: View, shortlist: Array) -> Array:
        return shortlist if view.complete else np.arange(len(self.pairs))

    def ceiling(self, view: View, guess: Split) -> float:
        return super().ceiling(view, guess) if view.complete else np.inf


class Balanced(Screened):
    """The question whose answers are closest to even."""

    needs_sample = False

    def shortlist(self, view: View) -> Array:
        yes = yes_counts(view.block, self.pairs)
        return self.most_balanced(yes, view.block.total, view.scale)[: 1 if view.complete else None]

    def ceiling(self, view: View, guess: Split) -> float:
        return super().ceiling(view, guess) if view.complete else np.inf

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> Split | None:
        chosen = np.flatnonzero(np.isin(asked, self.most_balanced(joint.yes[0], joint.weight, scale)[:1]))
        if not len(chosen):
            return None
        merits = gains(Joint(joint.weight, joint.yes[[0, 1 + chosen[0]]]), self.pairs, asked[chosen], self.criterion, 0)
        return self.split(joint, asked, chosen[0], merits[0], scale)


RULES: dict[str, type[Screened]] = {"exact": Exact, "screened": Screened, "balanced": Balanced}


def rule_name(split: str, population: Population) -> str:
    """What `auto` means for this population: `exact` where it is cheap."""
    if split != "auto":
        return split
    pairs, sample = population.pairs, population.first_sample
    few_rankings = sample.complete and exhaustive_work(len(sample.block), pairs) <= _CHEAP_WORK
    return "exact" if few_rankings or len(pairs) <= _CHEAP_QUESTIONS else "screened"
