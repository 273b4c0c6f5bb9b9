"""An attribute's values in a few hundred bins, and its best question: the bins that answer yes.

The last bin is always that of missing values.

Numbers are cut between every two bins, with missing values on either side. Up to 12 categories are divided in every
possible way. With more, they are ordered along the main axes of their mean rankings, and the best cut of each order
is improved by moving one category at a time.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass

import numpy as np

from ...count.cells import Condition
from ...data.attributes import EXACT_VALUES, MOST_CATEGORIES, Attribute, SeenValues
from ...data.items import texts
from ...data.times import EPOCH
from ...engine.population import Population
from ...runtime.arrays import Array, rounded
from ...runtime.errors import CoastError
from ..gains import TIE, Criterion, allowed

# Heuristics, with no record of tuning. More of any gives a finer search, for larger histograms or a slower driver.
_QUANTILE_BINS = 128  # the bins of a number with many values
_MAX_NAMED_CATEGORIES = 1000  # the commonest categories, which a question may name
_MAX_EXHAUSTIVE_CATEGORIES = 12  # up to so many categories, every division is tried: 2,047 at most
_KEPT_SUBSETS = 64  # the best of those by variability, which are then judged by the criterion
_ORDERING_AXES = 3  # the principal axes that more categories are ordered along


def _roundest_number(above: float, at_most: float) -> float:
    """The number with the fewest digits in a range, and of those the nearest to its middle."""
    middle = above / 2 + at_most / 2
    magnitude = math.ceil(math.log10(max(abs(above), abs(at_most))))
    for digits in range(-magnitude - 1, 17 - magnitude):
        for number in (round(middle, digits), round(at_most, digits)):
            if above < number <= at_most:
                return number + 0.0
    return at_most


def _roundest_day(above: float, at_most: float) -> float:
    """The first of a year or of a month, if the range has one."""
    last = EPOCH + datetime.timedelta(math.floor(at_most))
    days = ((day - EPOCH).days for day in (last.replace(month=1, day=1), last.replace(day=1)))
    return float(next((day for day in days if day > above), math.floor(at_most)))


def _roundest(attribute: Attribute, above: float, at_most: float) -> float:
    return (_roundest_number if attribute.kind == "number" else _roundest_day)(above, at_most)


@dataclass(frozen=True, eq=False)
class Ranges:
    """The bins of a number or a date. Bin b holds the values from lows[b] to highs[b]."""

    attribute: Attribute
    lows: Array
    highs: Array

    def __len__(self) -> int:
        return len(self.lows) + 1

    def of(self, values: Array) -> Array:
        """The bin of each value."""
        return np.where(np.isnan(values), len(self.lows), np.searchsorted(self.lows[1:], values, side="right"))

    def condition(self, yes: Array, no: Array, if_missing: bool, saw_missing: bool) -> Condition:
        """The condition that tells two sides apart. `yes` and `no` are filled bins, without that of missing values."""
        if not len(yes):  # the question is only whether the value is missing
            return Condition(None, (), (), if_missing, saw_missing)
        below = _roundest(self.attribute, float(self.highs[yes.max()]), float(self.lows[no.min()]))
        return Condition(below, (), (), if_missing, saw_missing)


@dataclass(frozen=True, eq=False)
class Categories:
    """The bins of a category: one for each of the commonest, then one for all the others, which no question names."""

    attribute: Attribute
    codes: Array  # ascending
    names: list[str]

    def __len__(self) -> int:
        return len(self.codes) + 2

    @property
    def others(self) -> int:
        return len(self.codes)

    def of(self, values: Array) -> Array:
        """The bin of each value."""
        nearest = np.searchsorted(self.codes, values)
        is_named = np.append(self.codes, np.nan)[nearest] == values
        return np.where(is_named, nearest, self.others + np.isnan(values))

    def condition(self, yes: Array, no: Array, if_missing: bool, saw_missing: bool) -> Condition:
        named = sorted(yes.tolist(), key=lambda index: (self.names[index].casefold(), self.names[index]))
        names = tuple(self.names[index] for index in named)
        return Condition(None, tuple(self.codes[named].tolist()), names, if_missing, saw_missing)


Bins = Ranges | Categories


def _categories(attribute: Attribute, seen: SeenValues) -> Categories:
    if seen.too_many:
        raise CoastError(
            f"{attribute.name!r} has more than {MOST_CATEGORIES:,} different values, as an identifier or free text "
            "would. Leave it out of split_on, or make it coarser."
        )
    codes = np.array(sorted(seen.weights))
    weights = rounded(np.array([seen.weights[code] for code in codes.tolist()], float), 32)
    commonest = codes[np.sort(np.argsort(-weights, kind="stable")[:_MAX_NAMED_CATEGORIES])]
    return Categories(attribute, commonest, [seen.names[code] for code in commonest.tolist()])


def _quantiles(attribute: Attribute, values: Array, weights: Array) -> Ranges:
    """Bins of about equal weight. Each edge moves by up to half a bin, to a round number."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return Ranges(attribute, np.array([-np.inf]), np.array([np.inf]))
    order = known[np.argsort(values[known], kind="stable")]
    reached = np.cumsum(rounded(weights[order], 24))
    midpoints = np.unique(
        values[order[np.searchsorted(reached, reached[-1] * (np.arange(_QUANTILE_BINS) + 0.5) / _QUANTILE_BINS)]]
    )
    edges = np.array(
        [_roundest(attribute, low, high) for low, high in zip(midpoints[:-1].tolist(), midpoints[1:].tolist())]
    )
    return Ranges(attribute, np.append(-np.inf, edges), np.append(np.nextafter(edges, -np.inf), np.inf))


def _bins_of(attribute: Attribute, seen: SeenValues, sampled: Array, weights: Array) -> Bins:
    """An attribute's bins, from the values seen in all the rows or, where a number has too many, from a sample's."""
    if attribute.is_category:
        return _categories(attribute, seen)
    if seen.too_many or not 0 < len(seen.weights) <= EXACT_VALUES:
        return _quantiles(attribute, sampled, weights)
    values = np.array(sorted(seen.weights))
    return Ranges(attribute, values, values)


def bins_for(population: Population) -> list[Bins]:
    sample = population.sample().block
    assert sample.attributes is not None
    bins = []
    for attribute, values in zip(population.spec.attributes, sample.attributes):
        seen = population.seen_values.get(attribute.name)
        if seen is None:  # a resample, or a part drawn for a test: its questions are never shown
            seen = SeenValues.of(attribute, values, sample.row_weights, texts([]))
            seen.names = dict.fromkeys(seen.weights, "")
        bins.append(_bins_of(attribute, seen, values, sample.row_weights))
    return bins


# The best question about one attribute, from the sums of its bins.


@dataclass(frozen=True, eq=False)
class BinSplit:
    """A question, as the bins that answer yes."""

    yes: Array  # a flag for each bin
    gain: float
    condition: Condition
    log_n_tests: float  # the logarithm of the number of questions like it


@dataclass(frozen=True, eq=False)
class _FilledBins:
    """The bins that are not empty."""

    weights: Array
    vectors: Array
    min_weight: float
    criterion: Criterion

    def gains(self, sides: Array, side_weights: Array) -> Array:
        weight = float(self.weights.sum())
        by_side = np.full(len(sides), -np.inf)
        usable = allowed(side_weights, weight, self.min_weight)
        by_side[usable] = self.criterion.gain(sides[usable], side_weights[usable], self.vectors.sum(axis=0), weight)
        return by_side


def _first_best(gains: Array) -> int:
    """The position of the first gain that ties with the best, or 0 if no split is allowed."""
    return int(np.argmax(gains >= gains.max() - abs(gains.max()) * TIE)) if gains.max() > -np.inf else 0


def _best_cut(filled: _FilledBins, has_missing: bool) -> tuple[Array, float, int]:
    """The best cut of ordered bins: its yes side, its gain, and the number of cuts that there were."""
    count = len(filled.weights) - 1 if has_missing else len(filled.weights)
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

    def __init__(self, filled: _FilledBins) -> None:
        self.weights = filled.weights
        self.min_weight = filled.min_weight
        self.weight = float(filled.weights.sum())
        centred = filled.vectors - np.outer(filled.weights, filled.vectors.sum(axis=0) / self.weight)
        self.gram = rounded(centred @ centred.T, 32)  # the last bits depend on the order of the rows

    def _merits(self, squares: Array, side_weights: Array) -> Array:
        usable = allowed(side_weights, self.weight, self.min_weight)
        return np.where(usable, squares / np.where(usable, side_weights * (self.weight - side_weights), 1), -np.inf)

    def merits(self, flags: Array) -> Array:
        return self._merits(((flags @ self.gram) * flags).sum(axis=1), flags @ self.weights)

    def every(self) -> Array:
        """The best subsets of all that there are, as rows of flags."""
        count = len(self.weights)
        flags = (np.arange(1, 2 ** (count - 1))[:, None] >> np.arange(count) & 1).astype(bool)
        return flags[np.argsort(-self.merits(flags), kind="stable")[:_KEPT_SUBSETS]]

    def _improved(self, flags: Array) -> Array:
        """The subset after moving one category at a time, for as long as that helps."""
        flags = flags.copy()
        merit = self.merits(flags[None])[0]
        for _ in range(2 * len(flags)):
            signs = 1.0 - 2 * flags
            pulls = self.gram @ flags
            squares = pulls @ flags + 2 * signs * pulls + self.gram.diagonal()
            moved = self._merits(squares, self.weights @ flags + signs * self.weights)
            best = _first_best(moved)
            if moved[best] <= merit * (1 + 1e-9):
                break
            flags[best] = not flags[best]
            merit = moved[best]
        return flags

    def searched(self) -> Array:
        """The best subsets that local search finds, from single categories and from cuts along the main axes."""
        roots = np.sqrt(self.weights)
        count = len(self.weights)
        axes = np.linalg.eigh(self.gram / np.outer(roots, roots))[1][:, : -_ORDERING_AXES - 1 : -1]
        starts = [np.eye(count, dtype=bool)]
        starts += [np.tri(count - 1, count, dtype=bool)[:, np.argsort(np.argsort(axis / roots))] for axis in axes.T]
        return np.stack([self._improved(flags[_first_best(self.merits(flags))]) for flags in starts])


def _best_subset(filled: _FilledBins) -> tuple[Array, float]:
    subsets = _Subsets(filled)
    flags = subsets.every() if len(filled.weights) <= _MAX_EXHAUSTIVE_CATEGORIES else subsets.searched()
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
    """The logarithm of the number of subsets of this size, times the number of sizes that there are."""
    from scipy.special import gammaln

    return float(gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1) + np.log(count / 2))


def best_bin_split(
    bins: Bins, weights: Array, vectors: Array, criterion: Criterion, min_weight: float
) -> BinSplit | None:
    is_filled = weights > 0
    if is_filled.sum() < 2:
        return None
    filled = _FilledBins(weights[is_filled], vectors[is_filled], min_weight, criterion)
    has_missing = bool(is_filled[-1])
    yes = np.zeros(len(weights), bool)
    if isinstance(bins, Categories):
        yes[is_filled], gain = _best_subset(filled)
        yes = _named_side(bins, yes, is_filled & ~yes, weights)
        log_n_tests = _log_subsets(int(is_filled.sum()), int(yes.sum()))
    else:
        yes[is_filled], gain, cuts = _best_cut(filled, has_missing)
        log_n_tests = float(np.log(cuts))
    if gain == -np.inf:
        return None
    no = is_filled & ~yes
    if_missing = bool(yes[-1] if has_missing else weights[yes].sum() > weights[no].sum() * (1 + 1e-9))
    condition = bins.condition(np.flatnonzero(yes[:-1]), np.flatnonzero(no[:-1]), if_missing, has_missing)
    return BinSplit(yes, gain, condition, log_n_tests)
