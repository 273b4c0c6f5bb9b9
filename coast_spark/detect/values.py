"""What numbers say of themselves, given a row for each ranking."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array

_CODES = (-9999, -999, -99, -98, -97, -88, -77, -66, -9, -8, -7, -2, -1, 9, 77, 88, 97, 98, 99, 997, 998, 999, 9999)
_USUAL_CODES = (-999, -99, 99, 999)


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
    """'ranks' or 'scores', when the numbers can only be one of them."""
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
    far = [code for code in present.tolist() if code in _CODES and (code < 0 or code > width + 1)]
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
