"""Arrays: their type, slices that bound memory, lists laid end to end, and records of them that add up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from operator import add, sub
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def slices(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` (and at least one) that cover `length`."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def slices_costing(costs: Array, budget: float) -> Iterator[slice]:
    """Consecutive slices whose costs add up to at most `budget`, or that have one element."""
    spent = offsets_of(costs)
    start = 0
    while start < len(costs):
        end = max(start + 1, int(np.searchsorted(spent, spent[start] + budget, side="right")) - 1)
        yield slice(start, end)
        start = end


def offsets_of(lengths: Array) -> Array:
    """The offset at which each list starts, followed by the offset at which the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def runs(starts: Array, lengths: Array) -> Array:
    """The ranges start, start + 1, ... of the given lengths, concatenated."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def rows_by_label(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label that some row has, with its rows in ascending order. Labels are small whole numbers."""
    order = np.argsort(labels.astype(np.min_scalar_type(labels.max(initial=0))), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    return ((label, rows) for label, rows in enumerate(parts) if len(rows))


def order_within(lengths: Array, values: Array) -> Array:
    """The permutation that sorts each list by its values and leaves the lists where they are."""
    if not len(values):
        return np.zeros(0, np.intp)
    if lengths.min() == lengths.max():
        within = np.argsort(values.reshape(len(lengths), -1), axis=1)
        return (within + offsets_of(lengths)[:-1, None]).ravel()
    distinct, ranks = np.unique(values, return_inverse=True)
    return np.argsort(np.repeat(np.arange(len(lengths)) * len(distinct), lengths) + ranks)


def dot(first: Array, second: Array) -> float:
    """The dot product of two vectors, computed without BLAS.

    BLAS's threads would spin beside Spark's tasks, and their number changes the sum.
    """
    return float(np.einsum("i,i->", first, second))


def rounded(values: Array, bits: int) -> Array:
    """The values rounded to `bits` significant bits."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 2.0**bits), exponents - bits)


S = TypeVar("S", bound="Summable")


@dataclass(frozen=True, eq=False)
class Summable:
    """A record that adds up field by field, as the partial results of batches and partitions do."""

    def _combined(self: S, other: S, combine: Callable[[Any, Any], Any]) -> S:
        return type(self)(*(combine(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)))

    def __add__(self: S, other: S) -> S:
        return self._combined(other, add)

    def __sub__(self: S, other: S) -> S:
        return self._combined(other, sub)
