"""The ordered pairs that are counted, and a cell's counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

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
        return self.n_items * (self.n_items - 1) // 2

    def __len__(self) -> int:
        return self.m if self.strict else 2 * self.m

    @property
    def first(self) -> Array:
        return _ends(self.n_items, self.strict)[0]

    @property
    def second(self) -> Array:
        return _ends(self.n_items, self.strict)[1]

    def precedence(self, questions: Array) -> Array:
        """Lower for the question that wins a tie: the lowest pair, and i before j ahead of j before i."""
        return 2 * (questions % self.m) + questions // self.m

    def margins(self, yes: Array, weight: Array | float) -> Array:
        """For each i < j, the weight with i before j less the weight with j before i."""
        return 2 * yes - np.asarray(weight)[..., None] if self.strict else yes[..., : self.m] - yes[..., self.m :]

    def counts(self, yes: Array, weight: float) -> Counts:
        before = np.zeros((self.n_items, self.n_items))
        before[self.first, self.second] = yes
        if self.strict:
            before[self.second, self.first] = weight - yes
        return Counts(float(weight), np.clip(before, 0, weight))


@lru_cache(maxsize=4)
def _ends(n_items: int, strict: bool) -> tuple[Array, Array]:
    first, second = (ends.astype(np.int32) for ends in np.triu_indices(n_items, 1))
    return (first, second) if strict else (np.concatenate([first, second]), np.concatenate([second, first]))


@dataclass(frozen=True, eq=False)
class Counts:
    """All that a cell's statistics need. Whole weights give whole numbers, which float64 holds exactly."""

    weight: float
    before: Array  # before[i, j]: the weight of the rankings with i strictly before j

    def __add__(self, other: Counts) -> Counts:
        return Counts(self.weight + other.weight, self.before + other.before)

    def __sub__(self, other: Counts) -> Counts:
        return Counts(self.weight - other.weight, np.maximum(self.before - other.before, 0))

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

    def distortion(self, order: Array) -> float:
        """The mean distance from a strict order to the cell's rankings."""
        agreement = np.triu(self.margins[np.ix_(order, order)]).sum()
        return max(float((self.n_pairs * self.weight - agreement) / (2 * self.weight)), 0.0)
