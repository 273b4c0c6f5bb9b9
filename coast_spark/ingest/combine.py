"""From a person's rows to their list: one value for each item, by the rule of `combine`, and then `keep_top`.

Entries stay where they are. One that is merged into another, or cut, loses its item.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.items import item_keys
from ..data.sample import key_hashes, mixed
from ..runtime.arrays import Array, Summable, offsets_of, order_within
from .cells import Entries
from .events import PERIOD
from .spec import InputSpec

_FARTHEST_PERIODS = (-3, 2)  # from an item's own, that a float can hold. Rows beyond them cannot change its value
_SMALLEST_EXPONENT = -1100  # of 2, below that of any float
# A total's rounding error, as a share of the sum of its terms' sizes. Each addition adds at most 2**-53, and the
# least allowance covers the powers of the decay, whose exponents go up to PERIOD.
_ERROR_OF_A_TERM = 2.0**-53
_LEAST_ERROR = 2.0**-42


@dataclass(frozen=True, eq=False)
class Returns(Summable):
    """What summing took off the lists."""

    rows: int = 0  # with a negative value
    items: int = 0  # of a person, whose total was 0 or less
    people: int = 0  # who had nothing left


class Combined(NamedTuple):
    entries: Entries
    is_empty: Array  # for each ranking: it has nothing on its list, and so is nobody's
    repeated: int  # rankings in which an item had several entries
    returns: Returns


class _Runs(NamedTuple):
    """Entries sorted so that those of one ranking and item are adjacent."""

    entries: Array
    starts: Array
    rankings: Array  # of each run

    @classmethod
    def of(cls, lengths: Array, items: Array, is_used: Array) -> _Runs:
        used = np.flatnonzero(is_used)
        rankings = np.repeat(np.arange(len(lengths)), lengths)[used]
        cells = rankings * (int(items.max(initial=0)) + 1) + items[used]
        order = np.argsort(cells)
        starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
        return cls(used[order], starts, rankings[starts])

    def reduced(self, operation: np.ufunc, values: Array) -> Array:
        """One value for each run, from `values` that are in the order of `entries`."""
        return values if len(self.starts) == len(values) else operation.reduceat(values, self.starts)

    def spread(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.starts, append=len(self.entries)))


def _field(source: pa.StructArray, name: str) -> Array | None:
    return source.field(name).to_numpy(zero_copy_only=False) if source.type.get_field_index(name) >= 0 else None


def _row_values(entries: Entries, source: pa.StructArray) -> Array:
    """The entries' values times their factors. With decay, each is on the scale of its own period."""
    assert entries.values is not None
    values, factors = entries.values.astype(float), _field(source, "factor")
    return values if factors is None else values * factors


def _deciding_periods(runs: _Runs, values: Array, periods: Array, rule: str) -> Array:
    """The period of decay of the rows that decide each run's value."""
    first = runs.reduced(np.minimum, periods)
    if rule == "earliest":
        return first
    if rule == "latest":
        return runs.reduced(np.maximum, periods)
    can_decide = values > 0 if rule == "max" else values != 0  # of negative values, the oldest is the highest
    return runs.reduced(np.maximum, np.where(can_decide, periods, runs.spread(first)))


def _as_logarithms(runs: _Runs, totals: Array, errors: Array, periods: Array) -> tuple[Array, Array]:
    """Numbers in the order of the decayed totals, which may be too far apart for floats; and their errors."""
    starts = np.flatnonzero(np.diff(runs.rankings, prepend=-1))
    oldest = np.repeat(np.minimum.reduceat(periods, starts), np.diff(starts, append=len(periods)))
    is_zero = np.abs(totals) <= errors
    sizes = np.where(is_zero, 1.0, np.abs(totals))
    exponents = np.log2(sizes) + PERIOD * (periods - oldest) - _SMALLEST_EXPONENT
    errors = errors / sizes / np.log(2) + 2 * np.spacing(exponents)
    return np.where(is_zero, 0.0, np.sign(totals) * exponents), np.where(is_zero, 0.0, errors)


def _by_time(runs: _Runs, values: Array, moments: Array, spec: InputSpec) -> Array:
    """The value of each run's latest or earliest row. Of rows with the same time, the best stands."""
    moments = moments if spec.rules.combine == "latest" else -moments
    ends = runs.reduced(np.maximum, moments)
    if not spec.value_column:
        return ends
    best = np.fmin if spec.numbers == "ranks" else np.fmax
    return runs.reduced(best, np.where(moments == runs.spread(ends), values, np.nan))


def _with_ties(totals: Array, errors: Array, lengths: Array) -> Array:
    """Totals that differ by no more than their rounding errors become equal, so no order of addition breaks a tie."""
    if not (totals % 1).any() and errors.max(initial=0) < 0.5:
        return totals
    order = order_within(lengths, totals)
    ascending, errors = totals[order], errors[order]
    opens_tier = np.append(True, np.diff(ascending) > errors[1:] + errors[:-1])
    opens_tier[offsets_of(lengths)[:-1][lengths > 0]] = True
    tied = np.empty_like(totals)
    tied[order] = ascending[opens_tier][np.cumsum(opens_tier) - 1]
    return tied


def _first_spellings(runs: _Runs, entries: Entries) -> Array:
    """The label of each run that sorts first, since the order of the rows must not decide."""
    assert entries.codes is not None
    by_spelling = pc.sort_indices(entries.labels).to_numpy().astype(np.int64)
    return by_spelling[runs.reduced(np.minimum, np.argsort(by_spelling)[entries.codes[runs.entries]])]


def combined(entries: Entries, source: pa.StructArray, spec: InputSpec) -> Combined:
    """The entries with one value for each person and item.

    `source` has the fields of `long_tables.as_rankings` for each entry.
    """
    assert entries.codes is not None and entries.values is not None
    rule, n_rankings, values = spec.rules.combine or "max", len(entries.lengths), _row_values(entries, source)
    items = np.append(item_keys(entries.labels, spec.match_case).dictionary_encode().indices.to_numpy(), -1)
    is_valid = np.ones(n_rankings, bool)
    is_valid[list(entries.problems)] = False
    is_used = (entries.codes >= 0) & ~np.isnan(values) & np.repeat(is_valid, entries.lengths)
    runs = _Runs.of(entries.lengths, items[entries.codes], is_used)
    values, rows, moments = values[runs.entries], _field(source, "rows"), _field(source, "moment")
    rows = np.ones(len(values)) if rows is None else rows[runs.entries]
    periods = _field(source, "period")
    if periods is not None:
        of_rows = periods[runs.entries]
        periods = _deciding_periods(runs, values, of_rows, rule)
        values = values * np.exp2(PERIOD * np.clip(of_rows - runs.spread(periods), *_FARTHEST_PERIODS))

    if rule in ("sum", "mean"):
        terms = runs.reduced(np.add, rows)
        totals, sizes = runs.reduced(np.add, values), runs.reduced(np.add, np.abs(values))
        errors = sizes * np.maximum(terms * _ERROR_OF_A_TERM, _LEAST_ERROR)
        totals, errors = (totals / terms, errors / terms) if rule == "mean" else (totals, errors)
    elif rule == "max":
        totals = runs.reduced(np.maximum, values)
        errors = np.abs(totals) * _LEAST_ERROR
    else:
        assert moments is not None
        totals = _by_time(runs, values, moments[runs.entries], spec)
        errors = np.abs(totals) * (_LEAST_ERROR if spec.value_column else 0.0)

    is_listed = totals > errors if rule == "sum" else np.ones(len(totals), bool)
    are_moments = spec.rules.is_by_time and not spec.value_column
    if periods is not None and not are_moments:
        totals, errors = _as_logarithms(runs, totals, errors, periods)
    lengths, kept = np.bincount(runs.rankings[is_listed], minlength=n_rankings), runs.entries[runs.starts][is_listed]
    is_log = spec.layout.is_log
    codes, values_left = np.where(is_used | is_log, -1, entries.codes), entries.values.astype(float)
    codes[kept] = _first_spellings(runs, entries)[is_listed]
    values_left[kept] = _with_ties(totals[is_listed], errors[is_listed], lengths)

    had_any = np.bincount(runs.rankings, minlength=n_rankings) > 0
    is_empty = (lengths == 0) & (is_valid if is_log else had_any)
    returns = Returns(int(rows[values < 0].sum()), int((~is_listed).sum()), int(is_empty.sum()))
    repeated = 0 if is_log else len(np.unique(runs.rankings[np.diff(runs.starts, append=len(values)) > 1]))
    entries = replace(entries, codes=codes.astype(np.int32), values=values_left)
    return Combined(entries, is_empty, repeated, returns if rule == "sum" else Returns(people=returns.people))


def within_top(lengths: Array, codes: Array, values: Array | None, keys: pa.Array, most: int) -> Array:
    """The codes, with -1 for the items after each ranking's best so many. Lower `values` are better.

    Among items that tie at the cut, a hash of the item and of all the ranking's items decides. By name, every long
    list would keep the same early items, and they would look like a taste.
    """
    if lengths.max(initial=0) <= most:
        return codes
    values = np.arange(len(codes), dtype=float) if values is None else values
    items = np.append(keys.dictionary_encode().indices.to_numpy(), -1)[codes]
    runs = _Runs.of(lengths, items, (codes >= 0) & ~np.isnan(values) & np.repeat(lengths > most, lengths))
    labels = codes[runs.entries[runs.starts]]
    needed, of_labels = np.flatnonzero(np.bincount(labels)), np.zeros(len(keys), np.uint64)
    of_labels[needed] = key_hashes(keys.take(needed), 0)  # which is slow, and most of a long tail is in short lists
    hashes = of_labels[labels]
    offsets = offsets_of(np.bincount(runs.rankings, minlength=len(lengths)))
    of_rankings = np.diff(np.append(np.uint64(0), np.cumsum(hashes))[offsets])
    lots = mixed(hashes + mixed(of_rankings)[runs.rankings])
    order = np.lexsort((lots, runs.reduced(np.minimum, values[runs.entries]), runs.rankings))
    is_cut = np.empty(len(order), bool)
    is_cut[order] = np.arange(len(order)) - offsets[runs.rankings] >= most
    codes = codes.copy()
    codes[runs.entries[runs.spread(is_cut)]] = -1
    return codes
