"""Lists drawn from a taste: for simulations, and for the null replicates that tests are measured against."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, order_within, slices

_MAX_DRAWS_AT_ONCE = 2**21  # random numbers; bounds the memory


def _drawn_items(cumulative: Array, uniforms: Array) -> Array:
    """The item that each draw lands on, given cumulative worths. A guide table spares most of them a binary search."""
    steps = 1 << len(uniforms).bit_length()
    # For each step, how many items end before it. The cumulative worths are in order, so counting takes no search.
    ends = (cumulative[:-1] * (steps / cumulative[-1] * (1 + 1e-12))).astype(np.intp)
    guide = np.cumsum(np.bincount(ends + 1, minlength=steps + 1))
    items = guide[(uniforms * steps).astype(np.intp)]
    points = uniforms * cumulative[-1]
    further = np.flatnonzero(cumulative[items] <= points)
    items[further] = np.minimum(items[further] + 1, len(cumulative) - 1)
    further = further[cumulative[items[further]] <= points[further]]
    items[further] = np.searchsorted(cumulative[:-1], points[further], side="right")
    return items


def top_items(worths: Array, length: int, rows: int, rng: np.random.Generator, ascending: Array | None = None) -> Array:
    """The first `length` finishers of each of `rows` races, at a cost that follows the length and not the catalogue.

    In a race each item finishes at an exponential time with its worth as the rate, which gives a Plackett-Luce ranking.
    The worthiest items are timed one by one. The others finish as one Poisson stream, in which an item's first
    arrival counts. The stream is cut where repeats would have to outnumber the list for it to matter.

    A caller that draws again and again may give the items in `ascending` order of worth, to spare the sort.
    """
    n_head = 2 * length + 8
    if len(worths) <= 3 * n_head:
        head, tail = np.arange(len(worths)), np.zeros(0, int)
    else:
        tail, head = np.split(np.argsort(worths, kind="stable") if ascending is None else ascending, [-n_head])
    cumulative = np.cumsum(worths[tail])
    tops = np.empty((rows, length), np.int32)
    for part in slices(rows, _MAX_DRAWS_AT_ONCE // (len(head) + n_head)):
        count = part.stop - part.start
        times = rng.exponential(size=(count, len(head))) / worths[head]
        items = np.tile(head, (count, 1))
        if len(tail):
            arrivals = np.cumsum(rng.exponential(size=(count, n_head)), axis=1) / cumulative[-1]
            drawn = _drawn_items(cumulative, rng.random(count * n_head)).reshape(count, n_head)
            drawn, turn = np.divmod(np.sort(drawn * n_head + np.arange(n_head), axis=1), n_head)
            arrivals = np.take_along_axis(arrivals, turn, axis=1)
            arrivals[:, 1:][drawn[:, 1:] == drawn[:, :-1]] = np.inf
            times, items = np.hstack([times, arrivals]), np.hstack([items, tail[drawn]])
        tops[part] = np.take_along_axis(items, np.argsort(times, axis=1)[:, :length], axis=1)
    return tops


def null_replicate(lists: Ragged, worths: Array, rng: np.random.Generator, ascending: Array | None = None) -> Ragged:
    """Lists with the same lengths, ties and weights, and with `unknown` the same items, all from one taste."""
    if lists.unknown:
        times = rng.exponential(size=lists.size) / worths[lists.items]
        return replace(lists, items=lists.items[order_within(lists.lengths, times)])
    items = np.empty_like(lists.items)
    classes = np.frexp(lists.lengths)[1]  # lengths within a factor of two are drawn together
    for size_class in np.unique(classes[lists.lengths > 0]):
        rows = classes == size_class
        lengths = lists.lengths[rows]
        drawn = top_items(worths, int(lengths.max()), len(lengths), rng, ascending)
        items[rows[lists.rows]] = drawn[np.arange(drawn.shape[1]) < lengths[:, None]]
    return replace(lists, items=items)
