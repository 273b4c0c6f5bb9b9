"""What a column's values say of themselves: whether they are ranks, scores, codes or keys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations
from math import comb

import numpy as np

from ..ingest.remarks import CODES
from ..runtime.arrays import Array
from .head import Column, Head, matrix
from .words import MEASURE_WORDS, OCCASION_WORDS, PERSON_WORDS, THING_WORDS, describes_the_row, mentions, numbered

_USUAL_CODES = (-999, -99, 99, 999)

_ENOUGH_ROWS = 10  # fewer cannot show that a column counts the rows
_SEARCHED_KEYS = 12  # the first columns that are tried as the keys of a long table
_TELLING_REPEATS = 3  # where chance would give so many repeats, having none is no accident


# Numbers, with a row for each ranking


def rank_like(values: Array) -> float:
    """The share of rows that count up from the first rank with no gap but those that ties leave."""
    values = np.sort(np.where(values == 0, np.nan, values.astype(float)), axis=1)
    filled = ~np.isnan(values)
    if not filled.any():
        return 0.0
    places = np.arange(1, values.shape[1] + 1)
    opens_tie = np.ones(values.shape, bool)
    opens_tie[:, 1:] = values[:, 1:] != values[:, :-1]
    closes_tie = np.roll(opens_tie, -1, axis=1)

    # The ways in which people number ties: 1, 2, 2, 3; 1, 2, 2, 4; and 1, 2.5, 2.5, 4.
    dense = np.cumsum(opens_tie, axis=1)
    lowest = np.maximum.accumulate(opens_tie * places, axis=1)
    highest = np.minimum.accumulate(np.where(closes_tie, places, places[-1])[:, ::-1], axis=1)[:, ::-1]
    # A row may start later than 1 if its blanks could have held the ranks before.
    first = values[:, :1]
    starts_late = first <= (~filled).sum(axis=1, keepdims=True)
    shifted = np.where(starts_late & ~filled.all(axis=1, keepdims=True), lowest + first - 1, lowest)

    fits = np.zeros(len(values), bool)
    for pattern in (dense, lowest, (lowest + highest) / 2, shifted):
        fits |= ((values == pattern) | ~filled).all(axis=1)
    return float(fits[filled.any(axis=1)].mean())


def valued_direction(values: Array) -> str | None:
    """Whether the numbers are 'ranks' or 'scores', if they can only be one of them."""
    if rank_like(values) >= 0.9:
        return "ranks"
    numbers = values[np.isfinite(values)]
    return "scores" if numbers.size and ((numbers < 0) | (numbers * 2 % 1 != 0)).mean() > 0.2 else None


def tied_share(values: Array) -> float:
    """The share of rows in which a number other than 0 comes twice."""
    ascending = np.sort(values, axis=1)
    return float(((ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] > 0)).any(axis=1).mean())


def are_strict_ranks(values: Array) -> bool:
    return tied_share(values) <= 0.02 and rank_like(values) >= 0.95


def missing_codes(values: Array) -> list[float]:
    """Numbers such as -99 and 99 that stand far outside a small scale of whole numbers, and so mean 'not ranked'."""
    present, width = np.unique(values[np.isfinite(values)]), values.shape[1]
    far = [code for code in present.tolist() if code in CODES and (code < 0 or code > width + 1)]
    rest = np.setdiff1d(present, far)
    if not far or len(rest) < 2 or (rest * 2 % 1).any():
        return []
    lowest, highest = rest.min(), rest.max()
    if lowest >= 0 and highest >= 2 and rank_like(np.where(np.isin(values, far), np.nan, values)) >= 0.9:
        # Among ranks even -1 and 9 are codes, unless a 0 and a small negative number make it a scale of scores.
        is_scale = lowest == 0 and any(-10 < code < 0 for code in far)
        return [code for code in far if abs(code) > 10 or (highest < 7 if code == 9 else not is_scale)]
    far_below = [code for code in far if code < -50 and lowest >= -10 and highest <= 100]
    far_above = [code for code in far if code > 50 and np.abs(rest).max() <= 20]
    return far_below + far_above


def foreseen_codes(values: Array) -> list[float]:
    """Codes that cannot be ranks among so few items, should a later row have them."""
    return list(_USUAL_CODES) if values.shape[1] < 50 and rank_like(values) >= 0.9 else []


# Keys and items, told by how their values repeat


def distinct_share(*columns: Column) -> float:
    return len(set(zip(*(column.cells for column in columns)))) / len(columns[0].cells)


def determines(one: Column, other: Column) -> bool:
    """Whether rows that agree in one agree in the other."""
    return distinct_share(one, other) == distinct_share(one)


def _chance_alike(*columns: Column) -> float:
    """The probability that two rows agree in all these columns."""
    times = Counter(zip(*(column.cells for column in columns)))
    return sum(comb(count, 2) for count in times.values()) / max(comb(len(columns[0].cells), 2), 1)


def may_be_key(column: Column) -> bool:
    recurs = 1 < len(column.vocabulary) < len(column.cells)
    return recurs and not mentions(column.name, MEASURE_WORDS) and not (column.any_numbers % 1 > 0).any()


def may_be_item(column: Column) -> bool:
    return not describes_the_row(column.name) or mentions(column.name, {"id", "name", "country"})


def comes_in_runs(column: Column) -> bool:
    """Whether equal values stand together far more than by chance, as a ranker's do in a long table."""
    cells = column.cells
    changes = sum(cell != following for cell, following in zip(cells, cells[1:]))
    return 0 < changes <= min(0.5, 0.7 * (1 - _chance_alike(column))) * (len(cells) - 1)


def numbers_rows(column: Column, others: Sequence[Column]) -> bool:
    """Whether a column counts the rows or labels runs of them, in whole numbers that are off the others' scale."""
    values = column.any_numbers
    if len(values) < _ENOUGH_ROWS or not (values % 1 == 0).all():
        return False
    counts_up = bool((np.diff(values) == 1).mean() >= 0.9)
    shared = column.vocabulary & set().union(*(other.vocabulary for other in others))
    return counts_up or (comes_in_runs(column) and len(shared) * 2 <= len(column.vocabulary))


def are_serial(cells: Sequence[str]) -> bool:
    """Whether cells are whole numbers that rise from row to row, as the ids of rows do and no first item would."""
    if len(cells) < _ENOUGH_ROWS or not all(map(str.isdecimal, cells)):
        return False
    return all(int(cell) < int(following) for cell, following in zip(cells, cells[1:]))


def are_rankings(columns: Sequence[Column]) -> bool:
    """Whether most rows count 1, 2, 3 across the columns."""
    values = matrix(columns)
    values = np.where(np.isin(values, missing_codes(values)), np.nan, values)
    several = ((values > 0).sum(axis=1) > 1).mean() > 0.3
    return bool(several and (are_strict_ranks(values) or rank_like(values) >= 0.95))


def are_ids(columns: Sequence[Column]) -> bool:
    """Whether each row takes some whole numbers from one pool, and none twice though chance would have it so."""
    values = matrix(columns)
    values = np.where(np.isin(values, [0, *missing_codes(values)]), np.nan, values)
    pool, times = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(pool) <= len(columns) or (pool % 1).any() or pool[0] < 0 or rank_like(values) >= 0.5:
        return False
    lengths = np.isfinite(values).sum(axis=1)
    chance_alike = (times * (times - 1)).sum() / (times.sum() * (times.sum() - 1))
    by_chance = chance_alike * (lengths * (lengths - 1) / 2).sum()
    have_one_pool = all(
        len(column.vocabulary & columns[0].vocabulary) * 3 >= len(column.vocabulary) for column in columns
    )
    return bool(have_one_pool and by_chance >= 2 * _TELLING_REPEATS and tied_share(values) <= 0.02)


def _never_repeat(ranker: Sequence[Column], item: Column) -> bool:
    """Whether both columns' values come again and again; but not together, though chance would have it so."""
    pairs = comb(len(item.cells), 2)
    by_chance = pairs * _chance_alike(*ranker) * _chance_alike(item)
    return by_chance >= _TELLING_REPEATS and pairs * _chance_alike(*ranker, item) <= 0.05 * by_chance


def long_keys(head: Head, figures: Collection[str]) -> tuple[Column, ...] | None:
    """The columns of a ranker and then that of an item, if the table has just one row for each of their pairs."""
    if head.told_numbers or are_rankings(head.of(figures)):
        return None
    keys = [column for column in head.filled if column.name not in figures and may_be_key(column)][:_SEARCHED_KEYS]
    occasions = [column for column in keys if mentions(column.name, OCCASION_WORDS)]
    items = [
        column
        for column in keys
        if may_be_item(column) and column not in occasions and not mentions(column.name, PERSON_WORDS)
    ]
    items = [column for column in items if column.name != head.user and not numbered(column.name)]
    for size in (1, 2):
        for item in sorted(items, key=comes_in_runs):
            for ranker in combinations((column for column in keys if column is not item), size):
                # A row for each person and wave is a ranking, whatever the people's column is called.
                is_repeated_survey = size == 1 and _is_occasion(ranker[0]) and not mentions(item.name, THING_WORDS)
                if not is_repeated_survey and _never_repeat(ranker, item):
                    return (*ranker, item)
    return None


def _is_occasion(column: Column) -> bool:
    return mentions(column.name, OCCASION_WORDS | {"year", "month", "day", "date", "time"})
