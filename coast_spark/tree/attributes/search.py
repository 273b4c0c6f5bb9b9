"""The best question about one attribute, from the sums of its bins.

Numbers are cut between every two bins, with missing values on either side. Up to 12 categories are divided in every
possible way. With more, they are ordered along the main axes of their mean rankings, and the best cut of each order
is improved by moving one category at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...count.cells import Condition
from ...runtime.arrays import Array, rounded
from ..criteria import TIE, Criterion, allowed
from .bins import Bins, Categories

_EVERY_SUBSET, _AXES, _KEPT_SUBSETS = 12, 3, 64


@dataclass(frozen=True, eq=False)
class Division:
    """A question, as the bins that answer yes."""

    yes: Array  # a flag for each bin
    gain: float
    condition: Condition
    tried: float  # the logarithm of the number of questions like it


@dataclass(frozen=True, eq=False)
class _Filled:
    """The bins that are not empty."""

    weights: Array
    vectors: Array
    least: float
    criterion: Criterion

    def gains(self, sides: Array, side_weights: Array) -> Array:
        weight, by_side = float(self.weights.sum()), np.full(len(sides), -np.inf)
        usable = allowed(side_weights, weight, self.least)
        by_side[usable] = self.criterion.gain(sides[usable], side_weights[usable], self.vectors.sum(axis=0), weight)
        return by_side


def _first_best(gains: Array) -> int:
    return int(np.argmax(gains >= gains.max() - abs(gains.max()) * TIE)) if gains.max() > -np.inf else 0


def _best_cut(filled: _Filled, has_missing: bool) -> tuple[Array, float, int]:
    """The yes side, its gain, and the number of cuts."""
    count = len(filled.weights) - has_missing
    sides, weights = np.cumsum(filled.vectors[: count - 1], axis=0), np.cumsum(filled.weights[: count - 1])
    flags = np.tri(count - 1, len(filled.weights), dtype=bool)
    if has_missing:  # they may also join any yes side, or be one of their own
        is_missing = np.arange(count + 1) == count
        flags = np.vstack([flags, flags | is_missing, is_missing])
        sides = np.vstack([sides, sides + filled.vectors[-1], filled.vectors[-1]])
        weights = np.concatenate([weights, weights + filled.weights[-1], filled.weights[-1:]])
    gains = filled.gains(sides, weights)
    best = _first_best(gains)
    return flags[best], float(gains[best]), len(gains)


class _Subsets:
    """Between-sides sums of squares from the Gram matrix G of the centred bins: s'Gs / (w_yes w_no), for flags s."""

    def __init__(self, filled: _Filled) -> None:
        self.weights, self.least, self.weight = filled.weights, filled.least, float(filled.weights.sum())
        centred = filled.vectors - np.outer(filled.weights, filled.vectors.sum(axis=0) / self.weight)
        self.gram = rounded(centred @ centred.T, 32)  # the last bits depend on the order of the rows

    def _merits(self, squares: Array, side_weights: Array) -> Array:
        usable = allowed(side_weights, self.weight, self.least)
        return np.where(usable, squares / np.where(usable, side_weights * (self.weight - side_weights), 1), -np.inf)

    def merits(self, flags: Array) -> Array:
        return self._merits(((flags @ self.gram) * flags).sum(axis=1), flags @ self.weights)

    def every(self) -> Array:
        count = len(self.weights)
        flags = (np.arange(1, 2 ** (count - 1))[:, None] >> np.arange(count) & 1).astype(bool)
        return flags[np.argsort(-self.merits(flags), kind="stable")[:_KEPT_SUBSETS]]

    def _improved(self, flags: Array) -> Array:
        flags, merit = flags.copy(), self.merits(flags[None])[0]
        for _ in range(2 * len(flags)):
            signs, pulls = 1.0 - 2 * flags, self.gram @ flags
            squares = pulls @ flags + 2 * signs * pulls + self.gram.diagonal()
            moved = self._merits(squares, self.weights @ flags + signs * self.weights)
            best = _first_best(moved)
            if moved[best] <= merit * (1 + 1e-9):
                break
            flags[best], merit = not flags[best], moved[best]
        return flags

    def searched(self) -> Array:
        roots, count = np.sqrt(self.weights), len(self.weights)
        axes = np.linalg.eigh(self.gram / np.outer(roots, roots))[1][:, : -_AXES - 1 : -1]
        starts = [np.eye(count, dtype=bool)]
        starts += [np.tri(count - 1, count, dtype=bool)[:, np.argsort(np.argsort(axis / roots))] for axis in axes.T]
        return np.stack([self._improved(flags[_first_best(self.merits(flags))]) for flags in starts])


def _best_subset(filled: _Filled) -> tuple[Array, float]:
    subsets = _Subsets(filled)
    flags = subsets.every() if len(filled.weights) <= _EVERY_SUBSET else subsets.searched()
    gains = filled.gains(flags @ filled.vectors, flags @ filled.weights)
    best = _first_best(gains)
    return flags[best], float(gains[best])


def _named_side(bins: Categories, yes: Array, no: Array, weights: Array) -> Array:
    """The side that the question lists: the one with fewer categories, and never the one with the unnamed ones."""

    def unsuitability(side: Array) -> tuple[bool, int, bool, float, int]:
        named = np.flatnonzero(side[: bins.others]).tolist()
        is_false = [bins.names[index].casefold() for index in named] in (["false"], ["no"])
        weight = float(rounded(weights[side].sum(), 32))
        return bool(side[bins.others]), len(named), is_false, weight, int(side.argmax())

    return min(yes, no, key=unsuitability)


def _log_subsets(count: int, size: int) -> float:
    """Of the subsets of this size, times the sizes that there are."""
    from scipy.special import gammaln

    return float(gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1) + np.log(count / 2))


def best_division(bins: Bins, weights: Array, vectors: Array, criterion: Criterion, least: float) -> Division | None:
    is_filled = weights > 0
    if is_filled.sum() < 2:
        return None
    filled, has_missing = _Filled(weights[is_filled], vectors[is_filled], least, criterion), bool(is_filled[-1])
    yes = np.zeros(len(weights), bool)
    if isinstance(bins, Categories):
        yes[is_filled], gain = _best_subset(filled)
        yes = _named_side(bins, yes, is_filled & ~yes, weights)
        tried = _log_subsets(int(is_filled.sum()), int(yes.sum()))
    else:
        yes[is_filled], gain, cuts = _best_cut(filled, has_missing)
        tried = float(np.log(cuts))
    if gain == -np.inf:
        return None
    no = is_filled & ~yes
    if_missing = bool(yes[-1] if has_missing else weights[yes].sum() > weights[no].sum() * (1 + 1e-9))
    condition = bins.condition(np.flatnonzero(yes[:-1]), np.flatnonzero(no[:-1]), if_missing, has_missing)
    return Division(yes, gain, condition, tried)
