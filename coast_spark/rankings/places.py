"""From the items that rows mention, and their values, to places."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array, offsets_of, order_within
from .block import Block, place_type
from .forms import Dense, Ragged, places_from, suits_ragged


def permutation_places(values: Array) -> Array | None:
    """Item-major places, if every row is 0..n-1 or every row is 1..n."""
    rows, n = values.shape
    if not values.size or (low := values.min()) not in (0, 1) or values.max() != low + n - 1:
        return None
    small = values.astype(place_type(n + 1))
    if values.dtype.kind == "f" and (small != values).any():
        return None
    places = np.ascontiguousarray(small.T)
    places -= places.dtype.type(low)
    if n <= 64:
        seen = np.zeros(rows, np.uint64)
        for item in places:
            seen |= np.uint64(1) << item
        return places if (seen == np.uint64(2**n - 1)).all() else None
    filled = np.zeros((n, rows), bool)
    filled[places, np.arange(rows)] = True
    return places if filled.all() else None


def _scattered(codes: Array, values: Array | None, n_items: int) -> Array | None:
    """Item-major places from rows of one length with no blank; None if some row names an item twice."""
    rows, width = codes.shape
    kind = place_type(width)
    places = np.full((rows, n_items), np.iinfo(kind).max, kind)
    within = np.arange(width) if values is None else places_from(values.reshape(codes.shape))
    places[np.arange(rows)[:, None], codes] = within
    return np.ascontiguousarray(places.T) if np.count_nonzero(places != np.iinfo(kind).max) == codes.size else None


def _sorted_lists(lengths: Array, codes: Array, values: Array | None, n_items: int, unknown: bool) -> Ragged:
    starts = np.repeat(offsets_of(lengths)[:-1], lengths)
    tier_starts = np.arange(len(codes))
    if values is not None:
        order = order_within(lengths, values)
        codes, values = codes[order], values[order]
        tier_starts[1:][values[1:] == values[:-1]] = 0
        tier_starts = np.maximum(np.maximum.accumulate(tier_starts), starts)
    places = (tier_starts - starts).astype(place_type(int(lengths.max(initial=0))))
    return Ragged(n_items, lengths.astype(np.int32), codes.astype(np.int32, copy=False), places, None, unknown)


def _repeats(lists: Ragged) -> Array:
    """The entries whose item came earlier in their ranking."""
    kind: type = np.int32 if len(lists) * lists.n_items < 2**31 else np.int64
    cells = lists.rows.astype(kind) * kind(lists.n_items) + lists.items
    ascending = np.sort(cells)
    repeats = np.zeros(len(cells), bool)
    if (again := ascending[1:] == ascending[:-1]).any():
        repeats[np.argsort(cells, kind="stable")[1:][again]] = True
    return repeats


def block_of(lengths: Array, codes: Array, values: Array | None, n_items: int, unknown: bool) -> tuple[Block, int]:
    """The rankings, and how many of them named an item twice; its best place stands, and later places close up.

    `codes` are the rows' items end to end, -1 for none. Lower `values` come first, or without them earlier entries.
    """
    if not (present := codes >= 0).all():
        lengths = np.diff(offsets_of(present)[offsets_of(lengths)])
        codes, values = codes[present], None if values is None else values[present]
    if len(codes) and lengths.min() == lengths.max() and not suits_ragged(lengths, n_items):
        places = _scattered(codes.reshape(len(lengths), -1), values, n_items)
        if places is not None:
            return Dense(places, None, unknown), 0
    lists = _sorted_lists(lengths, codes, values, n_items, unknown)
    repeats = _repeats(lists)
    return lists.keeping(~repeats).in_best_form(), len(np.unique(lists.rows[repeats]))
