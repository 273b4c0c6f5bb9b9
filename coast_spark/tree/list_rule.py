"""The split rule for short lists. Questions are chosen from a number for each item (see `list_gains`), and pairs are
counted only once, in the leaves of the finished tree.

Where the sample holds all of a cell's rankings, its gains are exact. Otherwise the sample shortlists a few anchors,
each with a few second items; a pass sums their ranks over all the rows; and only the small remainder of each gain,
which ranks do not explain, is taken from the sample.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..count.cells import Answers, Cell, items_in
from ..count.pairs import Counts
from ..count.ragged import sum_by_item
from ..engine.base import fold
from ..engine.population import Population
from ..rankings.block import Block
from ..rankings.forms import SPARSE, Ragged
from ..runtime.arrays import Array
from ..runtime.options import FitOptions
from .criteria import allowed, best_first
from .list_gains import (
    Features,
    ceilings,
    gains_from,
    gains_of_having,
    listed_weights,
    rank_norms,
    rank_values,
)
from .rules import Counted, Guess, Rule, Split, Sums, View
from .tree import Tree, summed_up

_LONGEST = 30  # the root mean square length past which the pairs within lists are too many
_LOOKED_AT, _ANCHORS, _SECONDS = 64, 6, 8  # items screened as anchors; anchors shortlisted; second items of each
_CLOSE = 0.8  # of the best gain on the sample, for an anchor to be shortlisted
_REST_ROWS = 2048
_REST_NEGLIGIBLE = 50  # items for each entry of a list, past which the rest is under a thousandth of a gain
_COMMON = 0.3  # of the lists
_CHEAP_PAIRS_OF_PAIRS = 10**7
_RARE = 0.02  # of the lists, for a second item to make next to no difference to a question


def suits_list_rule(population: Population, options: FitOptions, split: str) -> bool:
    sample = population.lowest_hashes
    if population.reading.unranked != "last" or options.criterion != "variability" or options.epsilon:
        return False
    if split == "balanced" or split == "exact" and not sample.complete:
        return False
    length = np.sqrt(np.square(sample.block.lengths, dtype=float).mean())
    return bool(length <= min(_LONGEST, len(population.items) / SPARSE))


@dataclass(frozen=True, eq=False)
class RankSums:
    """What the rule keeps of a cell in place of its pair counts."""

    weight: float
    stated: float  # the sum of |y|^2
    ranks: Array  # the sum of u

    def __sub__(self, other: RankSums) -> RankSums:
        return RankSums(self.weight - other.weight, self.stated - other.stated, self.ranks - other.ranks)

    @property
    def variability(self) -> float:
        """From above, which is all that the grower needs."""
        return max(float(self.stated / self.weight - rank_norms(self.ranks) / self.weight**2) / 4, 0.0)

    @classmethod
    def of_row(cls, row: Array) -> RankSums:
        return cls(float(row[0]), float(row[1]), row[2:])


class Asked(NamedTuple):
    """A cell, with the first and the second item of each question asked in it."""

    cell: Cell
    firsts: Array
    seconds: Array


def _sum_ranks(requests: list[Asked], block: Block) -> Iterator[tuple[int, Array]]:
    """For each request, rows of `RankSums`: its cell less the requested cells within it, then each yes side.

    Outer cells must come before inner ones.
    """
    lists = block.ragged()
    cells = [request.cell for request in requests]
    asked_about = [item for request in requests for item in (*request.firsts.tolist(), *request.seconds.tolist())]
    answers = Answers(lists, items_in(cells) + asked_about)
    insides = [answers.inside(cell) for cell in cells]
    innermost = np.full(len(lists), -1, np.int32)
    for key, inside in enumerate(insides):
        innermost[inside] = key

    weights, values = lists.row_weights, rank_values(lists)
    stated = lists.stated * weights

    def sums_of(row_sets: list[Array]) -> Array:
        scalars = np.array([[weights[rows].sum(), stated[rows].sum()] for rows in row_sets])
        return np.hstack([scalars, sum_by_item(lists, values, row_sets)])

    for key, (_, firsts, seconds) in enumerate(requests):
        anchors, anchor_of = np.unique(firsts, return_inverse=True)
        having = [np.flatnonzero(insides[key] & answers.listed(anchor)) for anchor in anchors.tolist()]
        losing = [
            having[anchor][~answers.before(first, second, having[anchor])]
            for anchor, first, second in zip(anchor_of, firsts.tolist(), seconds.tolist())
        ]
        own, of_anchors, lost = np.split(
            sums_of([np.flatnonzero(innermost == key), *having, *losing]), [1, 1 + len(having)]
        )
        yield key, np.vstack([own, of_anchors[anchor_of] - lost])


def _task(requests: list[Asked], blocks: Iterator[Block]) -> Iterator[tuple[int, Array]]:
    return iter(fold((keyed for block in blocks for keyed in _sum_ranks(requests, block)), operator.add).items())


@dataclass(frozen=True, eq=False)
class ListGuess(Guess):
    rest: Array  # for each question, the part of its gain that ranks do not explain


@dataclass(frozen=True)
class ListRule(Rule):
    exact: bool = False
    shares: Array = field(default_factory=lambda: np.zeros(0))  # of all the lists that have each item
    _leaves: dict[Cell, Counts] = field(default_factory=dict)

    def sample_of(self, population: Population) -> View:
        return View.of(population.list_sample, population.weight)

    def likeness(self, cell: Cell) -> Cell:
        return tuple(step._replace(against=-1) if self.shares[step.against] < _RARE else step for step in cell)

    def carries_over(self, view: View, split: Split) -> bool:
        yes = view.block.before(self.pairs.first[split.question], self.pairs.second[split.question])
        return not self.least and bool(yes.any() and not yes.all())

    def estimate(self, view: View) -> Sums:
        return RankSums.of_row(self._sums_on(view, np.zeros(0, int))[0])

    def _sums_on(self, view: View, asked: Array) -> Array:
        request = Asked((), self.pairs.first[asked], self.pairs.second[asked])
        return next(_sum_ranks([request], view.block))[1] * view.scale

    def guess(self, view: View) -> Guess:
        lists = view.block.ragged()
        if len(lists) < 2 or not lists.size:
            return ListGuess(np.zeros(0, int), None, np.zeros(0))
        ranks = Features.of_ranks(lists)
        asked, rest_gains = self._shortlist(view, ranks)
        sums = self._sums_on(view, asked)
        return ListGuess(asked, self._pick(sums, asked, rest_gains * view.scale), rest_gains * view.scale)

    def _shortlist(self, view: View, ranks: Features) -> tuple[Array, Array]:
        """Questions, and what the rest adds to their gains."""
        lists, least = ranks.lists, self.least / view.scale
        pairs_of_pairs = float((lists.lengths.astype(float) ** 4).sum()) / 4
        exhaustive = view.complete and (self.exact or pairs_of_pairs <= _CHEAP_PAIRS_OF_PAIRS)
        rest = None
        if view.complete or lists.n_items < _REST_NEGLIGIBLE * lists.size / len(lists) or _mostly_alike(lists):
            rest = Features.of_the_rest(lists if view.complete else lists.at_most(_REST_ROWS))
        ceiling = ceilings(ranks, rest) if rest and exhaustive else _hopes(ranks)
        anchors = np.argsort(-ceiling, kind="stable")[: np.count_nonzero(ceiling)]

        best, kept = 0.0, list[tuple[Array, Array, Array]]()
        for anchor in anchors.tolist():
            if ceiling[anchor] < best * (1 - 1e-6):
                break
            excess, yes_weights = ranks.excess_of_anchor(anchor)
            rest_gains = np.zeros(lists.n_items)
            if rest:
                rest_gains = (
                    gains_from(*rest.excess_of_anchor(anchor), rest.lists.total) * lists.total / rest.lists.total
                )
            gains = gains_from(excess, yes_weights, lists.total) + rest_gains
            gains[~allowed(yes_weights, lists.total, least)] = gains[anchor] = -np.inf
            questions = self.pairs.questions(anchor, np.arange(lists.n_items))
            seconds = self._seconds(questions, gains, view.complete)
            if len(seconds):
                best = max(best, gains[seconds].max())
                kept.append((questions[seconds], gains[seconds], rest_gains[seconds]))
                if len(kept) == _ANCHORS and not exhaustive:
                    break
        close = [each for each in kept if each[1].max() >= best * (1 - 1e-6 if view.complete else _CLOSE)]
        if not close:
            return np.zeros(0, int), np.zeros(0)
        questions, gains, rest_gains = map(np.concatenate, zip(*close))
        chosen = best_first(questions, gains, self.pairs, 1e-9)[: _ANCHORS * _SECONDS]
        return questions[chosen], rest_gains[chosen]

    def _seconds(self, questions: Array, gains: Array, complete: bool) -> Array:
        """The best second items of one anchor. A sample cannot tell the rare ones apart, so the rarest join them."""
        best = best_first(questions, gains, self.pairs, 1e-9)
        if complete:
            return best[:_SECONDS]
        rarest = best[np.lexsort((best, self.shares[best]))]
        return np.union1d(best[: _SECONDS // 2], rarest[: _SECONDS // 2])

    def _pick(self, sums: Array, asked: Array, rest_gains: Array) -> Split | None:
        """From the rows of `RankSums` of a cell and of each yes side."""
        whole, yes_weights = RankSums.of_row(sums[0]), sums[1:, 0]
        excess = rank_norms(sums[1:, 2:] * whole.weight - yes_weights[:, None] * whole.ranks)
        gains = gains_from(excess / (whole.weight or 1) ** 2, yes_weights, whole.weight) + rest_gains
        best = best_first(asked, np.where(allowed(yes_weights, whole.weight, self.least), gains, -np.inf), self.pairs)
        if not len(best):
            return None
        return Split(int(asked[best[0]]), float(gains[best[0]]), RankSums.of_row(sums[1 + best[0]]))

    def settles(self, view: View) -> bool:
        return view.complete

    def count(self, population: Population, wanted: Mapping[Cell, Guess]) -> Iterator[Counted]:
        cells, n = sorted(wanted, key=len), self.pairs.n_items
        asked = [wanted[cell].asked for cell in cells]
        requests = [
            Asked(cell, self.pairs.first[questions], self.pairs.second[questions])
            for cell, questions in zip(cells, asked)
        ]
        size = 8 * n * sum(1 + len(questions) for questions in asked)
        merged = population.reduce(partial(_task, requests), operator.add, size // 8, len(cells))
        for key, cell in enumerate(cells):
            sums, guess = merged[key].copy(), wanted[cell]
            sums[0] = sum(merged[key][0] for key, inner in enumerate(cells) if inner[: len(cell)] == cell)
            if not cell:
                population.check_unchanged(sums[0, 0])
            rest_gains = guess.rest if isinstance(guess, ListGuess) else np.zeros(0)
            yield Counted(cell, RankSums.of_row(sums[0]), self._pick(sums, guess.asked, rest_gains), np.zeros(0, int))

    def tree(self, population: Population, sums: dict[Cell, Sums], questions: dict[Cell, tuple[int, int]]) -> Tree:
        leaves = Tree({}, questions).leaves
        self._leaves.update(population.nearby.count_cells([leaf for leaf in leaves if leaf not in self._leaves]))
        return summed_up(questions, self._leaves)


def _mostly_alike(lists: Ragged) -> bool:
    """Whether two items are so common that their order may matter as much as their presence."""
    return bool(np.count_nonzero(listed_weights(lists) > _COMMON * lists.total) > 1)


def _hopes(ranks: Features) -> Array:
    """For the commonly listed anchors, a gain that their questions seldom exceed; 0 for the others.

    It is a little over what asking for the anchor gains, plus the most that one pair's order can, which is all that
    there is to gain where every list has the same items.
    """
    listed = listed_weights(ranks.lists)
    common = np.argsort(-listed, kind="stable")[: min(_LOOKED_AT, np.count_nonzero(listed))]
    hopes, shares = np.zeros(len(listed)), listed[common] / ranks.lists.total
    # An anchor that most lists have may split far better against a second item that many have too.
    by_second = listed[common] * ranks.lists.n_items * shares**2
    hopes[common] = gains_of_having(ranks, common) / _CLOSE + listed[common] + np.where(shares > _COMMON, by_second, 0)
    return hopes
