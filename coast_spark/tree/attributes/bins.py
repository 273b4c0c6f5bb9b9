"""An attribute's values in a few hundred bins, and the condition that sends some of the bins to yes.

The last bin is always that of missing values.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass

import numpy as np

from ...count.cells import Condition
from ...rankings.attributes import EPOCH, EXACT_VALUES, MOST_CATEGORIES, Attribute, SeenValues
from ...runtime.arrays import Array, rounded
from ...runtime.errors import CoastError

_QUANTILES, _CATEGORIES = 128, 1000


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
    """Of numbers or dates. Bin b holds the values from lows[b] to highs[b]."""

    attribute: Attribute
    lows: Array
    highs: Array

    def __len__(self) -> int:
        return len(self.lows) + 1

    def of(self, values: Array) -> Array:
        return np.where(np.isnan(values), len(self.lows), np.searchsorted(self.lows[1:], values, side="right"))

    def condition(self, yes: Array, no: Array, if_missing: bool, saw_missing: bool) -> Condition:
        """`yes` and `no` are bins that are not empty, without that of missing values."""
        if not len(yes):  # the question is only whether the value is missing
            return Condition(None, (), (), if_missing, saw_missing)
        below = _roundest(self.attribute, float(self.highs[yes.max()]), float(self.lows[no.min()]))
        return Condition(below, (), (), if_missing, saw_missing)


@dataclass(frozen=True, eq=False)
class Categories:
    """A bin for each of the commonest, then one for all the others, which no question names."""

    attribute: Attribute
    codes: Array  # ascending
    names: list[str]

    def __len__(self) -> int:
        return len(self.codes) + 2

    @property
    def others(self) -> int:
        return len(self.codes)

    def of(self, values: Array) -> Array:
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
    commonest = codes[np.sort(np.argsort(-weights, kind="stable")[:_CATEGORIES])]
    return Categories(attribute, commonest, [seen.names[code] for code in commonest.tolist()])


def _quantiles(attribute: Attribute, values: Array, weights: Array) -> Ranges:
    """Bins of about equal weight. Each edge moves by up to half a bin, to a round number."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return Ranges(attribute, np.array([-np.inf]), np.array([np.inf]))
    order = known[np.argsort(values[known], kind="stable")]
    reached = np.cumsum(rounded(weights[order], 24))
    marks = np.unique(values[order[np.searchsorted(reached, reached[-1] * (np.arange(_QUANTILES) + 0.5) / _QUANTILES)]])
    edges = np.array([_roundest(attribute, low, high) for low, high in zip(marks[:-1].tolist(), marks[1:].tolist())])
    return Ranges(attribute, np.append(-np.inf, edges), np.append(np.nextafter(edges, -np.inf), np.inf))


def bins_of(attribute: Attribute, seen: SeenValues, sampled: Array, weights: Array) -> Bins:
    """From the values seen in all the rows or, where a number has too many, from those of a sample."""
    if attribute.is_category:
        return _categories(attribute, seen)
    if seen.too_many or not 0 < len(seen.weights) <= EXACT_VALUES:
        return _quantiles(attribute, sampled, weights)
    values = np.array(sorted(seen.weights))
    return Ranges(attribute, values, values)
