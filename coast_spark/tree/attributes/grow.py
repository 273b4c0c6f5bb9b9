"""Best-first growth over attributes. The engine sums histograms; the driver picks.

A round grows the tree as far as the cells that have been summed allow, and one pass then sums all the cells that it
reached. The first pass also takes every cell of a tree grown on the sample, so clear rules cost one pass in all.

Where a number for each bin and pair would be too much (`screened`), the histograms are of the items' ranks, and a
second pass counts the pairs on the yes sides of each cell's best few questions.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ...count.cells import Cell, Question, rows_in
from ...count.pairs import Counts
from ...engine.population import PASS_BYTES, Population
from ...rankings.attributes import SeenValues
from ...rankings.items import texts
from ...runtime.arrays import Array, rounded
from ...runtime.errors import CoastError, counted
from ...runtime.messages import progress
from ...runtime.options import FitOptions
from ..criteria import CRITERIA, TIE
from ..limits import check_size, may_split
from ..tree import Tree, children
from .bins import Bins, Categories, bins_of
from .chance import SPREAD_ROWS, BinSums, Spread, evidence_for, likeness_within_people
from .histograms import Histogram, PairSpace, RankSpace, Space, histograms
from .search import best_division

_EXACT_NUMBERS, _EXACT_IN_PROCESS = 2**21, 2**24  # bins times pairs
_SHORTLIST = 3
_SPREAD_NUMBERS = 2**23
_LEVEL = 0.05  # of the test in each cell, shared among the attributes
_MOST_LEAVES, _LEAST_PEOPLE = 32, 10  # where the tree sizes itself
_LEAST_GAIN = 0.03  # of the largest gain: among millions of people, even a trifle is beyond chance


@dataclass(frozen=True, eq=False)
class _Split:
    question: Question
    gain: float
    is_real: bool
    real_share: float
    yes: Counts | None = None


@dataclass(frozen=True, eq=False)
class _Scatter:
    spread: Spread
    likeness: float  # of one person's rankings; 1 where each has only one


def bins_for(population: Population) -> list[Bins]:
    sample = population.sample.block
    assert sample.attributes is not None
    bins = []
    for attribute, values in zip(population.reading.attributes, sample.attributes):
        seen = population.seen_values.get(attribute.name)
        if seen is None:  # a resample, or a part drawn for a test: its questions are never shown
            seen = SeenValues.of(attribute, values, sample.row_weights, texts([]))
            seen.names = dict.fromkeys(seen.weights, "")
        bins.append(bins_of(attribute, seen, values, sample.row_weights))
    return bins


def _split_rule(population: Population, bins: list[Bins], asked: str) -> str:
    sizes = [len(attribute_bins) * len(population.pairs) for attribute_bins in bins]
    if asked == "exact" and 8 * max(sizes) > 4 * PASS_BYTES:
        raise CoastError(
            f"split='exact' would count {len(population.pairs):,} pairs for each of {max(map(len, bins)):,} values of "
            "an attribute. Give split='screened', or fewer tree_items."
        )
    most = _EXACT_IN_PROCESS if population.lowest_hashes.complete else _EXACT_NUMBERS
    return asked if asked != "auto" else "exact" if sum(sizes) <= most else "screened"


class AttributeGrower:
    def __init__(self, population: Population, bins: list[Bins], options: FitOptions, only_real: bool) -> None:
        """With `only_real`, a question must stand out from chance."""
        self.population, self.bins, self.options, self.only_real = population, bins, options, only_real
        self.split = _split_rule(population, bins, options.split)
        self.space: Space = PairSpace(population.pairs) if self.split == "exact" else RankSpace(len(population.items))
        self.criterion = CRITERIA[options.criterion]
        self.least = max(options.min_leaf_size or 0.0, _LEAST_PEOPLE * population.unit if only_real else 0.0)
        self._counts: dict[Cell, Counts] = {}
        self._best: dict[Cell, _Split | None] = {}

    def grow(self, max_leaves: float) -> Tree:
        max_leaves = min(max_leaves, _MOST_LEAVES) if self.only_real else max_leaves
        wanted = self._foreseen(max_leaves)
        while wanted:
            with progress(f"Counting by attribute in {counted(len(wanted), 'cell')}"):
                self._decide(wanted)
            questions, wanted = self._attempt(max_leaves)
        self.population.check_unchanged(self._counts[()].weight)
        return Tree(self._counts, questions).keeping(questions)

    def doubtful(self, tree: Tree) -> list[Cell]:
        """The cells whose question may be chance."""
        splits = {cell: self._best[cell] for cell in tree.cells if cell in tree.questions}
        return [cell for cell, split in splits.items() if split and not split.is_real]

    def _foreseen(self, max_leaves: float) -> list[Cell]:
        """The cells of the clear questions in the sample. They change the number of passes, and never the tree."""
        whole, sample = self.population, self.population.sample
        if sample.complete or whole.engine.name == "local":
            return [()]
        block = sample.block.weighted(sample.block.row_weights / sample.block.row_weights.mean())
        part = Population.of_block(block, whole.items, whole.reading, whole.seed)
        options = FitOptions(split="screened", max_depth=self.options.max_depth)
        scout = AttributeGrower(part, self.bins, options, only_real=True)
        return [cell for cell in scout.grow(max_leaves).cells if not cell or cell in scout._best]

    def _attempt(self, max_leaves: float) -> tuple[dict[Cell, Question], list[Cell]]:
        """The questions so far, and the cells that must be summed before they are sure."""
        questions: dict[Cell, Question] = {}
        wanted: list[Cell] = []
        queue: list[tuple[float, int, Cell]] = []
        arrivals = count()

        def add_leaf(cell: Cell) -> None:
            if not may_split(cell, self._counts[cell], self.options, self.least):
                return
            if cell not in self._best:
                wanted.append(cell)
            elif split := self._best[cell]:
                heapq.heappush(queue, (-float(f"{split.gain:.10e}"), next(arrivals), cell))

        add_leaf(())
        largest_gain = 0.0
        while queue and len(questions) + 1 < max_leaves:
            split = self._best[cell := heapq.heappop(queue)[2]]
            assert split and split.yes
            largest_gain = max(largest_gain, split.gain)
            if self.only_real and split.gain < _LEAST_GAIN * largest_gain:
                break
            questions[cell] = split.question
            check_size(len(questions) + 1, len(self.population.items))
            yes, no = children(cell, split.question)
            self._counts[yes], self._counts[no] = split.yes, self._counts[cell] - split.yes
            if len(questions) + 1 < max_leaves:
                add_leaf(yes)
                add_leaf(no)
        return questions, wanted

    def _scatter(self, cell: Cell) -> _Scatter:
        sample = self.population.sample.block
        inside = sample.take(rows_in(sample, cell))
        people = inside if inside.n_people >= 3 * _LEAST_PEOPLE else sample
        if not self.population.by_user:
            few = people.at_most(SPREAD_ROWS)
            return _Scatter(Spread.of(self.space.each_vector(few), rounded(few.row_weights, 24)), 1.0)
        few = people.take_people(slice(SPREAD_ROWS)).at_most(_SPREAD_NUMBERS // len(self.space.kept))
        vectors, weights = self.space.each_vector(few), rounded(few.row_weights, 24)
        terms = (vectors - weights @ vectors / weights.sum()) * weights[:, None]
        sums, totals = few.by_person(terms), few.by_person(weights)
        own_norms = few.by_person(np.einsum("rp,rp->r", terms, terms))
        likeness = likeness_within_people(sums, own_norms, totals, few.by_person(weights**2))
        return _Scatter(Spread.of(sums / totals[:, None], totals), likeness if few.n_people >= _LEAST_PEOPLE else 1.0)

    def _split_by(self, attribute: int, histogram: Histogram, scatter: _Scatter) -> _Split | None:
        bins, weights, vectors = self.bins[attribute], histogram.weights, self.space.vectors_of(histogram)
        criterion = self.criterion if self.split == "exact" else CRITERIA["variability"]
        if (division := best_division(bins, weights, vectors, criterion, self.least)) is None:
            return None
        norm, unordered = float(histogram.norms.sum()), isinstance(bins, Categories)
        as_if_apart = weights * self.population.ranking_unit
        squares = scatter.likeness * histogram.squares + (1 - scatter.likeness) * as_if_apart
        sums = BinSums(weights, squares, vectors)
        evidence = evidence_for(division, sums, norm, scatter.spread, self.space.kept, unordered)
        is_real = evidence.log_chance < math.log(_LEVEL / len(self.bins))
        split = _Split((attribute, division.condition), division.gain, is_real, evidence.real_share)
        return replace(split, yes=self._counts_in(histogram, division.yes)) if self.split == "exact" else split

    def _counts_in(self, histogram: Histogram, bins: Array) -> Counts:
        return self.population.pairs.counts(
            histogram.sums[bins].sum(axis=0, dtype=float), histogram.weights[bins].sum()
        )

    def _best_first(self, splits: list[_Split]) -> list[_Split]:
        """Equal merits go to the earlier attribute. The more values one has, the more of its gain is chance."""

        def merit(split: _Split) -> float:
            return float(f"{split.gain * (split.real_share if self.only_real else 1):.10e}")

        usable = [split for split in splits if split.is_real or not self.only_real]
        return sorted(usable, key=lambda split: (-merit(split), split.question[0]))

    def _decide(self, cells: list[Cell]) -> None:
        scatters, splits = {cell: self._scatter(cell) for cell in cells}, defaultdict[Cell, list[_Split]](list)
        kept = 1 if self.split == "exact" else _SHORTLIST
        for cell, attribute, histogram in histograms(self.population.nearby, self.space, self.bins, cells):
            if not cell and self.split == "exact":
                self._counts[()] = self._counts_in(histogram, histogram.weights > 0)
            if split := self._split_by(attribute, histogram, scatters[cell]):
                splits[cell] = self._best_first([*splits[cell], split])[:kept]
        if self.split != "exact":
            self._count_exactly(cells, splits)
        for cell in cells:
            best = next(iter(splits[cell]), None)
            self._best[cell] = best if best and best.gain > TIE * self.population.weight else None

    def _count_exactly(self, cells: list[Cell], splits: dict[Cell, list[_Split]]) -> None:
        yes_sides = [children(cell, split.question)[0] for cell in cells for split in splits[cell]]
        unknown = [cell for cell in cells if cell not in self._counts and (splits[cell] or not cell)]
        counts = self.population.nearby.count_cells(list(dict.fromkeys(unknown + yes_sides)))
        self._counts |= {cell: counts[cell] for cell in unknown}
        upper = np.triu_indices(len(self.population.items), 1)

        def exactly(cell: Cell, split: _Split) -> _Split:
            whole, yes = self._counts[cell], counts[children(cell, split.question)[0]]
            gain = self.criterion.gain(
                yes.margins[upper][None], np.array([yes.weight]), whole.margins[upper], whole.weight
            )
            return replace(split, gain=float(gain[0]), yes=yes)

        for cell in cells:
            splits[cell] = self._best_first([exactly(cell, split) for split in splits[cell]])
