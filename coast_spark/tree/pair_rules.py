"""The rules that choose questions from pair counts, `screened`, `exact` and `balanced`, and which one a fit runs.

A new rule is a class here and an entry in `RULES`; the option `split` must then allow its name.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..count.cells import Cell
from ..count.kernels import NOTHING, Joint, Request, count_block, joint_counts, yes_counts
from ..count.pairs import Counts
from ..data.block import Block
from ..engine.population import PASS_BYTES, Population
from ..runtime.arrays import Array, slices
from ..runtime.options import FitOptions
from .gains import CRITERIA, CellSums, all_gains, balance, best_first, exhaustive_work, gains, gains_of, sketched_gains
from .grow import Draft
from .list_rule import ListRule, gains_within_lists, suits_list_rule
from .pair_splitter import CellSample, CountedCell, Guess, PairSplit, PairSplitter, Rule
from .tree import Tree

# With the row of totals, a shortlist of either length fills the kernels' tiles.
_SHORTLIST = 31  # the questions that a pass counts in a cell
_EXACT_SHORTLIST = 7  # the same, where the sample has all of the cell's rankings
# The rest are heuristics that trade time against the risk of missing the best question; the benchmark `screening`
# measures the loss.
_SKETCH_SHORTLIST = 160  # the questions that go on from the sketch to have their gains computed on the sample
_CHEAP_WORK = 10**10  # `auto` is `exact` up to this `exhaustive_work`, if the sample has every ranking
_CHEAP_QUESTIONS = 400  # and up to so many questions in any case
_HASTE = 4  # shortlists are so many times shorter in a tree beside groups
_MANY_QUESTIONS = 2**17  # past which shortlists shrink
_MAX_PAIRS_WITHIN_LISTS = 10**7  # of all the sampled lists, up to which they are searched one by one


class Screened(Rule):
    """Shortlist on the sample, then take the best of the shortlist by exact counts."""

    def estimate(self, sample: CellSample) -> CellSums:
        counts = count_block(sample.block, self.pairs)
        return Counts(counts.weight * sample.scale, counts.before * sample.scale)

    def guess(self, sample: CellSample) -> Guess:
        shortlist = self.shortlist(sample) if len(sample.block) > 1 else NOTHING
        if not len(shortlist):
            return Guess(shortlist, None)
        best = shortlist[:1]
        joint = Joint(sample.block.total, joint_counts(sample.block, self.pairs, best))
        return Guess(shortlist, self.pick(joint, best, sample.scale))

    def count(
        self, population: Population, guesses: Mapping[Cell, Guess], likely_leaves: Sequence[Cell]
    ) -> Iterator[CountedCell]:
        step = PASS_BYTES // (8 * 3 * len(self.pairs))
        requests = [
            Request(cell, guess.asked[part])
            for cell, guess in guesses.items()
            for part in slices(len(guess.asked) or 1, step)
        ]
        for (cell, asked), joint in population.count(requests):
            split = self.pick(joint, asked)
            fallback = NOTHING if split else self.most_balanced(joint.yes[0], joint.weight)
            yield CountedCell(cell, self.pairs.counts(joint.yes[0], joint.weight), split, fallback)

    def tree(self, population: Population, draft: Draft) -> Tree:
        return Tree(cast(dict[Cell, Counts], draft.sums), draft.questions)

    def at_most(self, count: int) -> int:
        """The number of candidates to keep: `count`, or fewer where so many pairs' counts would not fit a pass."""
        return max(3, min(count, count * _MANY_QUESTIONS // len(self.pairs)))

    def shortlist(self, sample: CellSample) -> Array:
        """The most promising questions on the sample, best first."""
        block = sample.block
        min_weight = self.min_weight / sample.scale
        everything = np.arange(len(self.pairs))
        if self.tries_every_question(sample):
            asked, merits = everything, all_gains(block, self.pairs, self.criterion, min_weight)
        elif self._within_lists(block):
            asked, merits = gains_within_lists(block.ragged(), self.pairs, min_weight)
        else:
            sketch = sketched_gains(block, self.pairs, min_weight)
            asked = best_first(everything, sketch, self.pairs)[: self.at_most(_SKETCH_SHORTLIST)]
            merits = gains_of(block, self.pairs, asked, self.criterion, min_weight)
        ranked = best_first(asked, merits, self.pairs, 1e-9)
        # On all the rankings of a cell the gains are already the true ones, up to rounding.
        return asked[ranked[: self.at_most(_EXACT_SHORTLIST if sample.is_everything else _SHORTLIST)]]

    def _within_lists(self, block: Block) -> bool:
        """Whether there are so many questions that only those which the lists answer should be looked at."""
        many = len(self.pairs) > _MANY_QUESTIONS and self.criterion is CRITERIA["variability"]
        return many and block.unknown and np.square(block.lengths, dtype=float).sum() <= _MAX_PAIRS_WITHIN_LISTS

    def tries_every_question(self, sample: CellSample) -> bool:
        return exhaustive_work(len(sample.block), self.pairs) <= _CHEAP_WORK / (1 if sample.is_everything else 20)

    def most_balanced(self, yes: Array, weight: float, scale: float = 1.0) -> Array:
        """A shortlist of the questions whose answers are closest to even, best first."""
        everything = np.arange(len(self.pairs))
        ranked = best_first(everything, balance(yes, weight, self.min_weight / scale), self.pairs)
        return ranked[: self.at_most(_SHORTLIST)]

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> PairSplit | None:
        """The best allowed split among the questions asked, with its counts multiplied by `scale`."""
        merits = gains(joint, self.pairs, asked, self.criterion, self.min_weight / scale)
        best = best_first(asked, merits, self.pairs)
        return self.split(joint, asked, best[0], merits[best[0]], scale) if len(best) else None

    def split(self, joint: Joint, asked: Array, index: int, gain: float, scale: float) -> PairSplit:
        yes = self.pairs.counts(joint.yes[1 + index] * scale, joint.yes[0, asked[index]] * scale)
        return PairSplit(int(asked[index]), float(gain) * scale, yes)


class Hasty(Screened):
    """`Screened` with a shorter search, for a tree that only stands beside the groups of a catalogue."""

    def at_most(self, count: int) -> int:
        return super().at_most(count // _HASTE)

    def tries_every_question(self, sample: CellSample) -> bool:
        return exhaustive_work(len(sample.block), self.pairs) <= _CHEAP_WORK / 20


class Exact(Screened):
    """The rule that finds the true best question."""

    needs_sample = False

    def tries_every_question(self, sample: CellSample) -> bool:
        return sample.is_everything or super().tries_every_question(sample)

    def to_count(self, sample: CellSample, shortlist: Array) -> Array:
        return shortlist if sample.is_everything else np.arange(len(self.pairs))

    def gain_bound(self, sample: CellSample, guess: PairSplit) -> float:
        return super().gain_bound(sample, guess) if sample.is_everything else np.inf


class Balanced(Screened):
    """The rule that asks the question whose answers are closest to even."""

    needs_sample = False

    def shortlist(self, sample: CellSample) -> Array:
        yes = yes_counts(sample.block, self.pairs)
        ranked = self.most_balanced(yes, sample.block.total, sample.scale)
        return ranked[:1] if sample.is_everything else ranked

    def gain_bound(self, sample: CellSample, guess: PairSplit) -> float:
        return super().gain_bound(sample, guess) if sample.is_everything else np.inf

    def pick(self, joint: Joint, asked: Array, scale: float = 1.0) -> PairSplit | None:
        chosen = np.flatnonzero(np.isin(asked, self.most_balanced(joint.yes[0], joint.weight, scale)[:1]))
        if not len(chosen):
            return None
        merits = gains(Joint(joint.weight, joint.yes[[0, 1 + chosen[0]]]), self.pairs, asked[chosen], self.criterion, 0)
        return self.split(joint, asked, chosen[0], merits[0], scale)


RULES: dict[str, type[Screened]] = {"exact": Exact, "screened": Screened, "balanced": Balanced}


def _rule_name(split: str, population: Population) -> str:
    """What `auto` means for this population: `exact` where it is cheap."""
    if split != "auto":
        return split
    pairs = population.pairs
    sample = population.sample(representative=False)
    few_rankings = sample.is_everything and exhaustive_work(len(sample.block), pairs) <= _CHEAP_WORK
    return "exact" if few_rankings or len(pairs) <= _CHEAP_QUESTIONS else "screened"


def pair_splitter(population: Population, options: FitOptions, is_beside_groups: bool = False) -> PairSplitter:
    name = _rule_name(options.split, population)
    pairs = population.pairs
    criterion = CRITERIA[options.criterion]
    min_weight = options.min_leaf_size or 0.0
    is_hasty = is_beside_groups and options.split == "auto" and name == "screened"
    if suits_list_rule(population, options, name):
        shares = population.ranked / population.weight
        list_rule = ListRule(pairs, criterion, min_weight, name == "exact", shares, "pairs" if is_hasty else "lists")
        return PairSplitter(population, name, list_rule)
    # Where counting every pair of pairs is costly, the screened tree is the guess. It is nearly always right.
    needs_pilot = (
        name == "exact"
        and not population.sample().is_everything
        and _rule_name("auto", population) == "screened"
        and not suits_list_rule(population, options, "screened")
    )
    pilot = pair_splitter(population, replace(options, split="screened")) if needs_pilot else None
    rule = Hasty if is_hasty else RULES[name]
    return PairSplitter(population, name, rule(pairs, criterion, min_weight), pilot)
