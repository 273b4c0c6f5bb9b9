"""Sums of the rankings in each cell, attribute and bin: the one distributed aggregation of this tree.

A ranking is summed as a vector. `PairSpace` has a number for each pair of items, which gives exact gains.
`RankSpace` has one for each item: the projection of the pair vector on the items' ranks, whose gains are lower
bounds that cost far less. Each ranking is counted once, in the deepest of the wanted cells that holds it.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...count.cells import Answers, Cell
from ...count.kernels import yes_counts
from ...count.pairs import Pairs
from ...data.block import Block, Ragged, gathered
from ...engine.base import fold
from ...engine.population import PASS_BYTES, Population
from ...runtime.arrays import Array, offsets_of, slices, slices_costing
from .bins import Bins

_SMALL_ANSWERS = 2**22  # rankings times pairs, up to which one matrix of them is quicker than a count for each bin
_COVARIANCE_PAIRS = 4096  # the pairs that a covariance is over; a heuristic: more are steadier, and slower
_BLOCK_CELLS = 2**25  # blocks are joined to this size, since a count for one bin has a fixed cost


@dataclass(frozen=True, eq=False)
class Histogram:
    """The sums of one cell's rankings, with a row for each bin of one attribute."""

    weights: Array
    squares: Array  # what its people add to the variance of a sum: their number, or their squared survey weights
    norms: Array  # the weighted sum of the vectors' squared lengths
    sums: Array

    def __add__(self, other: Histogram) -> Histogram:
        sums = np.add(self.sums, other.sums, dtype=float)
        return Histogram(self.weights + other.weights, self.squares + other.squares, self.norms + other.norms, sums)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle whole counts in the narrowest type that holds them."""
        fits = self.sums.min() >= 0 and self.sums.max() < 2**32
        narrow = self.sums.astype(np.min_scalar_type(int(self.sums.max()))) if fits else self.sums
        sums = narrow if np.array_equal(narrow, self.sums) else self.sums
        return Histogram, (self.weights, self.squares, self.norms, sums)


def _summed_by(labels: Array, count: int, weights: Array, vectors: Any) -> Array:
    from scipy.sparse import csc_matrix, issparse

    sums = csc_matrix((weights, labels, np.arange(len(labels) + 1)), shape=(count, len(labels))) @ vectors
    return sums.toarray() if issparse(sums) else sums


@dataclass(frozen=True)
class PairSpace:
    """Rankings as vectors with a number for each pair of items."""

    pairs: Pairs

    @property
    def width(self) -> int:
        return len(self.pairs)

    def norms(self, block: Block) -> Array:
        return block.stated

    def sums(self, block: Block, labelings: Sequence[tuple[Array, int]]) -> Iterator[Array]:
        """For each (label of every ranking, number of labels), the weight that says yes to each pair."""
        if len(block) * self.width <= _SMALL_ANSWERS:
            answers = np.ascontiguousarray(block.dense().before(self.pairs.first, self.pairs.second).T, float)
            yield from (_summed_by(labels, count, block.row_weights, answers) for labels, count in labelings)
            return
        rankings = block.with_attributes(None).with_ranking_keys(None)
        for labels, count in labelings:
            in_order = rankings.take(np.argsort(labels.astype(np.uint16), kind="stable"))
            offsets = offsets_of(np.bincount(labels, minlength=count))
            sums = np.zeros((count, self.width))
            for label in np.flatnonzero(np.diff(offsets)).tolist():
                sums[label] = yes_counts(in_order.take(slice(offsets[label], offsets[label + 1])), self.pairs)
            yield sums

    def vectors_of(self, histogram: Histogram) -> Array:
        """Each bin's sum of y = 2x - 1."""
        return self.pairs.margins(np.asarray(histogram.sums, float), histogram.weights)

    @cached_property
    def kept(self) -> Array:
        """The coordinates of `each_vector`. Of very many pairs they are a random few, which stand for all."""
        return np.random.default_rng(0).permutation(self.pairs.m)[:_COVARIANCE_PAIRS].copy()

    def each_vector(self, block: Block) -> Array:
        first, second = self.pairs.first[self.kept], self.pairs.second[self.kept]
        dense = block.dense()
        return (dense.before(first, second).astype(float) - dense.before(second, first)).T


@dataclass(frozen=True)
class RankSpace:
    """Rankings as vectors with a number for each item: its wins less its losses, over the root of the item count."""

    width: int

    def _uncentred(self, block: Block) -> Any:
        """The wins less the losses, plus a constant for each list that leaves its unlisted items at 0."""
        from scipy.sparse import csr_matrix

        if not isinstance(block, Ragged) and block.complete.all():
            return np.ascontiguousarray(block.dense().places.T) * -2.0
        lists = block.ragged()
        within = np.repeat(lists.lengths, lists.lengths) - 2.0 * lists.places - lists.tier_sizes
        values = within if lists.unknown else within + self.width
        return csr_matrix((values, lists.items, lists.offsets), shape=(len(lists), self.width))

    def _parts(self, block: Block) -> Iterator[tuple[slice, Any]]:
        for rows in slices(len(block), 2**22 * len(block) // max(block.size, 1)):
            yield rows, self._uncentred(block.take(rows))

    def norms(self, block: Block) -> Array:
        norms = np.zeros(len(block))
        for rows, part in self._parts(block):
            squares = part * part if isinstance(part, np.ndarray) else part.multiply(part)
            norms[rows] = np.ravel(squares.sum(axis=1)) - np.ravel(part.sum(axis=1)) ** 2 / self.width
        return norms / self.width

    def sums(self, block: Block, labelings: Sequence[tuple[Array, int]]) -> Iterator[Array]:
        sums = [np.zeros((count, self.width)) for _, count in labelings]
        for rows, part in self._parts(block):
            for so_far, (labels, count) in zip(sums, labelings):
                so_far += _summed_by(labels[rows], count, block.row_weights[rows], part)
        return iter(sums)

    @property
    def kept(self) -> Array:
        return np.arange(self.width)

    def _centred(self, sums: Array) -> Array:
        return (sums - sums.mean(axis=1, keepdims=True)) / np.sqrt(self.width)

    def vectors_of(self, histogram: Histogram) -> Array:
        return self._centred(np.asarray(histogram.sums, float))

    def each_vector(self, block: Block) -> Array:
        rows = self._uncentred(block)
        return self._centred(rows if isinstance(rows, np.ndarray) else rows.toarray())


Space = PairSpace | RankSpace


@dataclass(frozen=True, eq=False)
class _HistogramTask:
    space: Space
    bins: dict[int, Bins]  # by the attribute's number
    cells: list[Cell]  # the deepest first
    survey: bool

    def key(self, cell: int, attribute: int) -> int:
        return attribute * len(self.cells) + cell

    def _of_block(self, block: Block) -> Iterator[tuple[int, Histogram]]:
        weights = block.row_weights
        answers = Answers(block, ())
        free = np.ones(len(block), bool)  # the rows that no deeper cell has taken
        squares = weights * block.to_rankings(block.by_person(weights)) if self.survey else weights
        for number, cell in enumerate(self.cells):
            rows = np.flatnonzero(answers.inside(cell) & free)
            if not len(rows):
                continue
            free[rows] = False
            part = block.take(rows)
            assert part.attributes is not None
            labelings = [(bins.of(part.attributes[attribute]), len(bins)) for attribute, bins in self.bins.items()]
            amounts = weights[rows], squares[rows], weights[rows] * self.space.norms(part)
            for key, (labels, count), sums in zip(self.bins, labelings, self.space.sums(part, labelings)):
                in_bins, squared, norms = (np.bincount(labels, amount, count) for amount in amounts)
                yield self.key(number, key), Histogram(in_bins, squared, norms, sums)

    def __call__(self, blocks: Iterator[Block]) -> Iterable[tuple[int, Histogram]]:
        parts = (keyed for block in gathered(blocks, _BLOCK_CELLS) for keyed in self._of_block(block))
        return fold(parts, operator.add).items()


def _is_within(cell: Cell, outer: Cell) -> bool:
    return cell[: len(outer)] == outer


def _one_pass(population: Population, task: _HistogramTask) -> Iterator[tuple[Cell, int, Histogram]]:
    size = 2 * task.space.width * sum(map(len, task.bins.values())) * len(task.cells)
    merged = population.reduce(task, operator.add, size, len(task.cells) * len(task.bins))
    for attribute in task.bins:
        own = {cell: merged.pop(task.key(number, attribute), None) for number, cell in enumerate(task.cells)}
        for cell in task.cells:
            parts = [own[inner] for inner in filter(partial(_is_within, outer=cell), task.cells)]
            if filled := [part for part in parts if part]:
                yield cell, attribute, sum(filled[1:], filled[0])


def histograms(
    population: Population, space: Space, bins: Sequence[Bins], cells: Iterable[Cell]
) -> Iterator[tuple[Cell, int, Histogram]]:
    """Yield the histogram of each cell and attribute, in as few passes as the memory budget allows."""
    cells = sorted(cells, key=len, reverse=True)
    sizes = np.array([8 * space.width * len(attribute_bins) for attribute_bins in bins])
    for attributes in slices_costing(sizes, PASS_BYTES):
        some_bins = dict(list(enumerate(bins))[attributes])
        for part in slices(len(cells), 2 * PASS_BYTES // int(sizes[attributes].sum())):  # a split cell has no rows left
            yield from _one_pass(population, _HistogramTask(space, some_bins, cells[part], population.survey))
