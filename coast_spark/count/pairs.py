"""The ordered pairs that are counted, a cell's counts, and numbers to sum over the pairs that a ranking states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..runtime.arrays import Array


@dataclass(frozen=True)
class Pairs:
    """The questions 'first strictly before second?' in a fixed order: every i < j, then, unless all
    rankings are strict and complete so that they would add nothing, the same pairs reversed."""

    n_items: int
    strict: bool

    @property
    def m(self) -> int:
        """The number of unordered pairs."""
        return self.n_items * (self.n_items - 1) // 2

    def __len__(self) -> int:
        return self.m if self.strict else 2 * self.m

    @property
    def first(self) -> Array:
        return _ends(self.n_items, self.strict)[0]

    @property
    def second(self) -> Array:
        return _ends(self.n_items, self.strict)[1]

    @property
    def cells(self) -> Array:
        """Where each question is in a flattened n x n matrix."""
        return _cells(self.n_items, self.strict)

    def questions(self, first: int | Array, second: int | Array) -> Array:
        """The number of each question 'first before second?', where not all rankings are strict."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        return low * (2 * self.n_items - low - 1) // 2 + high - low - 1 + self.m * np.greater(first, second)

    def precedence(self, questions: Array) -> Array:
        """A number that is lower for the question that wins a tie: the lowest pair, and i before j ahead of the
        reverse."""
        return 2 * (questions % self.m) + questions // self.m

    def margins(self, yes: Array, weight: Array | float) -> Array:
        """For each i < j, the weight with i before j less the weight with j before i."""
        return 2 * yes - np.asarray(weight)[..., None] if self.strict else yes[..., : self.m] - yes[..., self.m :]

    def counts(self, yes: Array, weight: float) -> Counts:
        before = np.zeros((self.n_items, self.n_items))
        before.ravel()[self.cells] = yes
        if self.strict:
            before[self.second, self.first] = weight - yes
        return Counts(float(weight), np.clip(before, 0, weight))


@lru_cache(maxsize=4)
def _ends(n_items: int, strict: bool) -> tuple[Array, Array]:
    first, second = (ends.astype(np.int32) for ends in np.triu_indices(n_items, 1))
    return (first, second) if strict else (np.concatenate([first, second]), np.concatenate([second, first]))


@lru_cache(maxsize=4)
def _cells(n_items: int, strict: bool) -> Array:
    first, second = _ends(n_items, strict)
    return first.astype(np.intp) * n_items + second


@dataclass(frozen=True, eq=False)
class Counts:
    """All that a cell's statistics need. Whole weights give whole numbers, which float64 holds exactly."""

    weight: float
    before: Array  # before[i, j]: the weight of the rankings with i strictly before j

    def __add__(self, other: Counts) -> Counts:
        return Counts(self.weight + other.weight, self.before + other.before)

    def __sub__(self, other: Counts) -> Counts:
        return Counts(self.weight - other.weight, np.maximum(self.before - other.before, 0))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle whole counts in the narrowest type that holds them."""
        if self.before.size > 2**12 and self.weight < 2**32:
            narrow = self.before.astype(np.min_scalar_type(int(self.before.max())))
            if np.array_equal(narrow, self.before):
                return _widened, (self.weight, narrow)
        return Counts, (self.weight, self.before)

    @classmethod
    def empty(cls, n_items: int) -> Counts:
        return cls(0.0, np.zeros((n_items, n_items)))

    def among(self, items: Array) -> Counts:
        """The counts over some of the items, which are given in ascending order."""
        return self if len(items) == self.n_items else Counts(self.weight, self.before[np.ix_(items, items)])

    @property
    def n_items(self) -> int:
        return len(self.before)

    @property
    def n_pairs(self) -> int:
        return self.n_items * (self.n_items - 1) // 2

    @property
    def margins(self) -> Array:
        return self.before - self.before.T

    @property
    def decided(self) -> Array:
        return self.before + self.before.T

    @property
    def probabilities(self) -> Array:
        """The mean of the pair vectors: p[i, j] + p[j, i] = 1, an undecided pair counting half."""
        return 0.5 + self.margins / (2 * self.weight)

    @property
    def mean_ranks(self) -> Array:
        return (self.n_items + 1) / 2 - self.margins.sum(axis=1) / (2 * self.weight)

    @cached_property
    def variability(self) -> float:
        """V': the sum over pairs of the variance of the pair vector."""
        return max(float((self.decided * self.weight - self.margins**2).sum() / (8 * self.weight**2)), 0.0)

    @property
    def minority(self) -> float:
        """V'': the sum over pairs of min(p, 1 - p). No order has a lower mean distance."""
        return self.n_pairs / 2 - float(np.abs(self.margins).sum() / (4 * self.weight))

    @property
    def stated_pairs(self) -> float:
        """How many pairs a ranking puts in a strict order, on average."""
        return float(self.before.sum() / self.weight)

    def reversed_pairs(self, distortion: float) -> float:
        """How many pairs a ranking has the other way round from an order with this distortion, on average.

        The rest of the distortion is half of each undecided pair.
        """
        return max(distortion - (self.n_pairs - self.stated_pairs) / 2, 0.0)

    def distortion(self, order: Array) -> float:
        """The mean distance from a strict order to the cell's rankings."""
        agreement = np.triu(self.margins[np.ix_(order, order)]).sum()
        return max(float((self.n_pairs * self.weight - agreement) / (2 * self.weight)), 0.0)


def _widened(weight: float, before: Array) -> Counts:
    return Counts(weight, before.astype(float))


# A number for each ordered pair of items, made ready to be summed over the pairs that a ranking states.


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms rounded to a grid so fine that it costs about as much as one float addition, and on which every sum
    is exact. A ranking then has one result, whatever the route, the batch or the machine."""

    grid: Array  # (k, n, n), whole numbers
    scale: Array  # (k, 1): the grid over this is the terms

    @classmethod
    def of(cls, terms: Array) -> Terms:
        scale = 2.0 ** (51 - np.frexp(np.abs(terms).sum(axis=(1, 2)))[1])[:, None]
        return cls(np.round(terms * scale[:, :, None], out=np.empty(terms.shape)), scale)

    @cached_property
    def over_all_others(self) -> Array:
        """For each [k, i], the sum for item i before every other item."""
        return self.grid.sum(axis=2) - self.grid.diagonal(axis1=1, axis2=2)


def order_terms(order: Array) -> Array:
    """Terms whose sum, plus half the number of pairs, is the distance to a strict order."""
    ranks = np.argsort(order)
    return np.sign(ranks[:, None] - ranks[None, :]) / 2
