"""The splitter for questions about people's attributes. A pass sums histograms by cell, attribute and bin.

It guesses no split, so a round adds one level to the tree. But the first pass also takes the cells of a pilot tree,
grown on the sample, so clear rules cost one pass in all.

Where a number for each bin and pair would be too much (`screened`), the histograms are of the items' ranks, and a
second pass counts the pairs on the yes sides of each cell's best few questions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...count.cells import Cell, Question, rows_in
from ...count.pairs import Counts
from ...engine.population import PASS_BYTES, Population
from ...runtime.arrays import Array
from ...runtime.errors import CoastError, counted
from ...runtime.messages import progress
from ...runtime.options import FitOptions
from ..gains import CRITERIA, TIE, comparable
from ..grow import Draft, QueuedLeaf, Splitter
from ..tree import Tree, children
from .bins import Bins, Categories, best_bin_split
from .histograms import Histogram, PairSpace, RankSpace, Space, histograms
from .significance import BinSums, Covariance, covariance_of_people, significance_of

SIGNIFICANCE_LEVEL = 0.05  # the conventional one, for each cell; shared among the attributes by Bonferroni's rule
# Heuristics that trade the size of a pass against the risk of missing the best question.
_MAX_EXACT_SIZE = 2**21  # bins times pairs, up to which `auto` is `exact`
_MAX_EXACT_SIZE_IN_PROCESS = 2**24  # the same, where the driver has every ranking
_SHORTLIST = 3  # the attributes whose best question `screened` counts exactly


@dataclass(frozen=True, eq=False)
class _AttributeSplit:
    question: Question
    gain: float
    is_significant: bool
    signal_share: float
    yes: Counts | None = None


def _rule_name(population: Population, bins: list[Bins], asked: str) -> str:
    sizes = [len(attribute_bins) * len(population.pairs) for attribute_bins in bins]
    if asked == "exact" and 8 * max(sizes) > 4 * PASS_BYTES:
        raise CoastError(
            f"split='exact' would count {len(population.pairs):,} pairs for each of {max(map(len, bins)):,} values of "
            "an attribute. Give split='screened', or fewer tree_items."
        )
    most = (
        _MAX_EXACT_SIZE_IN_PROCESS
        if population.sample("lists", representative=False).is_everything
        else _MAX_EXACT_SIZE
    )
    if asked != "auto":
        return asked
    return "exact" if sum(sizes) <= most else "screened"


class AttributeSplitter(Splitter):
    def __init__(
        self,
        population: Population,
        bins: list[Bins],
        options: FitOptions,
        min_weight: float,
        significant_only: bool,
        level: float,
    ) -> None:
        self.population = population
        self.name = _rule_name(population, bins, options.split)
        self._bins = bins
        self._min_weight = min_weight
        self._significant_only = significant_only
        self._level = level
        self._is_exact = self.name == "exact"
        self._criterion = CRITERIA[options.criterion]
        self._space: Space = PairSpace(population.pairs) if self._is_exact else RankSpace(len(population.items))
        self._first_cells: list[Cell] = [()]
        self._counts: dict[Cell, Counts] = {}
        self._decided: dict[Cell, _AttributeSplit | None] = {}  # None for a cell that cannot be split

    def pilot_population(self) -> Population | None:
        """The sample to grow a pilot tree on, or None where passes are too cheap for that to pay."""
        whole = self.population
        sample = whole.sample()
        if sample.is_everything or whole.engine.name == "local":
            return None
        block = sample.block.weighted(sample.block.row_weights / sample.block.row_weights.mean())
        return Population.of_block(block, whole.items, whole.spec, whole.seed)

    def expect(self, tree: Tree, pilot: AttributeSplitter) -> None:
        """Add to the first pass the cells that a pilot searched. That changes the passes, and never the tree."""
        self._first_cells = [cell for cell in tree.cells if cell in pilot._decided]

    def root(self, draft: Draft) -> Counts | None:
        if () not in self._decided:
            draft.to_count |= dict.fromkeys(self._first_cells)
        return self._counts.get(())

    def search(self, cell: Cell, draft: Draft) -> Iterator[QueuedLeaf]:
        if cell not in self._decided:
            self._counts[cell] = cast(Counts, draft.sums[cell])
            draft.to_count[cell] = None
        elif split := self._decided[cell]:
            yield QueuedLeaf(split.gain, question=split.question, yes=split.yes)

    def run_pass(self, draft: Draft) -> None:
        cells = list(draft.to_count)
        with progress(f"Counting by attribute in {counted(len(cells), 'cell')}"):
            shortlists = self._shortlists(cells)
            if not self._is_exact:
                shortlists = self._counted_exactly(shortlists)
        for cell in cells:
            best = next(iter(shortlists[cell]), None)
            self._decided[cell] = best if best and best.gain > TIE * self.population.weight else None

    def tree(self, draft: Draft) -> Tree:
        return Tree(cast(dict[Cell, Counts], draft.sums), draft.questions).keeping(draft.questions)

    def not_significant(self, tree: Tree) -> tuple[Cell, ...]:
        splits = {cell: self._decided[cell] for cell in tree.cells if cell in tree.questions}
        return tuple(cell for cell, split in splits.items() if split and not split.is_significant)

    def _shortlists(self, cells: list[Cell]) -> dict[Cell, list[_AttributeSplit]]:
        """Each cell's best splits by its histograms, best first, and at most one for an attribute."""
        population = self.population
        kept = 1 if self._is_exact else _SHORTLIST
        sample = population.sample().block
        shortlists: dict[Cell, list[_AttributeSplit]] = {cell: [] for cell in cells}
        by_user = bool(population.by_user)
        covariances = {
            cell: covariance_of_people(sample.take(rows_in(sample, cell)), sample, self._space, by_user)
            for cell in cells
        }
        for cell, attribute, histogram in histograms(population.in_process_if_small, self._space, self._bins, cells):
            if not cell and self._is_exact:
                self._counts[()] = self._counts_in(histogram, histogram.weights > 0)
            if split := self._split_by(attribute, histogram, *covariances[cell]):
                shortlists[cell] = self._best_first([*shortlists[cell], split])[:kept]
        return shortlists

    def _split_by(
        self, attribute: int, histogram: Histogram, covariance: Covariance, correlation: float
    ) -> _AttributeSplit | None:
        """An attribute's best split, with its test. `correlation` is that between two rankings of one person."""
        bins = self._bins[attribute]
        weights = histogram.weights
        vectors = self._space.vectors_of(histogram)
        criterion = self._criterion if self._is_exact else CRITERIA["variability"]
        if (best := best_bin_split(bins, weights, vectors, criterion, self._min_weight)) is None:
            return None
        norm = float(histogram.norms.sum())
        unordered = isinstance(bins, Categories)
        if_independent = weights * self.population.ranking_unit
        sums = BinSums(weights, correlation * histogram.squares + (1 - correlation) * if_independent, vectors)
        test = significance_of(best, sums, norm, covariance, self._space.kept, unordered)
        is_significant = test.log_p_value < math.log(self._level / len(self._bins))
        yes = self._counts_in(histogram, best.yes) if self._is_exact else None
        return _AttributeSplit((attribute, best.condition), best.gain, is_significant, test.signal_share, yes)

    def _counts_in(self, histogram: Histogram, bins: Array) -> Counts:
        yes = histogram.sums[bins].sum(axis=0, dtype=float)
        weight = histogram.weights[bins].sum()
        return self.population.pairs.counts(yes, weight)

    def _best_first(self, splits: list[_AttributeSplit]) -> list[_AttributeSplit]:
        """The usable splits, best first. Equal merits go to the earlier attribute.

        The more values an attribute has, the more of its gain is noise.
        """

        def merit(split: _AttributeSplit) -> float:
            return comparable(split.gain * (split.signal_share if self._significant_only else 1))

        usable = [split for split in splits if split.is_significant or not self._significant_only]
        return sorted(usable, key=lambda split: (-merit(split), split.question[0]))

    def _counted_exactly(self, shortlists: dict[Cell, list[_AttributeSplit]]) -> dict[Cell, list[_AttributeSplit]]:
        """The same splits with their true gains, from a pass that counts pairs."""
        yes_sides = [children(cell, split.question)[0] for cell, splits in shortlists.items() for split in splits]
        unknown = [cell for cell, splits in shortlists.items() if cell not in self._counts and (splits or not cell)]
        counts = self.population.in_process_if_small.count_cells(list(dict.fromkeys(unknown + yes_sides)))
        self._counts |= {cell: counts[cell] for cell in unknown}
        upper = np.triu_indices(len(self.population.items), 1)

        def exactly(cell: Cell, split: _AttributeSplit) -> _AttributeSplit:
            whole, yes = self._counts[cell], counts[children(cell, split.question)[0]]
            gain = self._criterion.gain(
                yes.margins[upper][None], np.array([yes.weight]), whole.margins[upper], whole.weight
            )
            return replace(split, gain=float(gain[0]), yes=yes)

        return {
            cell: self._best_first([exactly(cell, split) for split in splits]) for cell, splits in shortlists.items()
        }
