"""The kernels that are compiled by Numba. `dense` and `ragged` have NumPy fallbacks that give the same results.

Every dense kernel first turns comparisons of places into bits, eight to a byte, in loops that vectorise.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import config, njit

from ..runtime.arrays import Array
from .vectors import (
    LANES,
    add_rows_of_4,
    add_rows_of_8,
    common_bits,
    copy_lanes,
    in_every_lane,
    larger,
    load_lanes,
    minus,
    over,
    plus,
    popcount,
    prefetch,
    store_lanes,
    times,
)

ROW_MULTIPLE = 512  # callers pad the rows to this with places that are before nothing
QUESTION_MULTIPLE = 32  # and the questions to this, with an item against itself
_TILE_ROWS = 16_384  # the rankings whose answers are packed into bits at once
_TILE_PAIRS = 64  # the questions whose bits are counted together
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # a check for zero keeps a division from vectorising
}

if config.DISABLE_JIT:  # the kernels would run as plain Python
    raise ImportError("NUMBA_DISABLE_JIT is set")


def _kernel(function: Callable[..., Any]) -> Any:
    try:
        # For a module in a zip, Numba caches in the home folder, and finds that it cannot only when it has compiled.
        return njit(**_SETTINGS, cache=os.path.isfile(__file__))(function)
    except (RuntimeError, OSError):  # nowhere to keep compiled code
        return njit(**_SETTINGS)(function)


_inlined = njit(**_SETTINGS, inline="always")  # a call would count the references to each of its arrays


@_kernel
def _aligned(rows: int, width: int) -> Array:
    """Allocate bytes that start on a cache line, so that no vector straddles two."""
    space = np.empty(rows * width + 64, np.uint8)
    skip = (64 - np.int64(space.ctypes.data) % 64) % 64
    return space[skip : skip + rows * width].reshape(rows, width)


@_kernel
def _aligned_zeros(count: int) -> Array:
    zeros = _aligned(1, 8 * count).reshape(-1).view(np.float64)
    zeros[:] = 0
    return zeros


@_kernel
def _pack_rows(places: Array, behind: Array, first: Array, second: Array, start: int, out: Array) -> None:
    """Bit k of out[q, b] answers question q for the row start + k * width + b."""
    width = out.shape[1]
    for question in range(len(first)):
        bits = out[question]
        bits[:] = 0
        for k in range(8):
            low = start + k * width
            left, right = places[first[question], low : low + width], behind[second[question], low : low + width]
            bit = np.uint8(1 << k)
            for b in range(width):
                bits[b] |= bit if left[b] < right[b] else np.uint8(0)


@_kernel
def _and_count(asked: Array, bits: Array, out: Array, offset: int, rows: int) -> None:
    """Add to out[a, offset + b] the bits that row a of `asked` and row b of `bits` both have."""
    last_a, last_b = rows - 1, len(bits) - 1
    for a in range(0, rows, 4):
        these = (a, min(a + 1, last_a), min(a + 2, last_a), min(a + 3, last_a))
        for b in range(0, len(bits), 4):
            sums = common_bits(asked, these, bits, (b, min(b + 1, last_b), min(b + 2, last_b), min(b + 3, last_b)))
            for i in range(min(4, rows - a)):
                for j in range(min(4, len(bits) - b)):
                    out[a + i, offset + b + j] += sums[4 * i + j]


@_kernel
def count_unweighted(places: Array, behind: Array, first: Array, second: Array, asked: Array, out: Array) -> None:
    """out[0, q] += the rows that say yes to q; out[1 + a, q] += those that also say yes to asked[a].

    When every question is asked, in order, the result is symmetric, and only its upper half is counted.
    """
    square = len(asked) == len(first) and (asked == np.arange(len(asked))).all()
    for start in range(0, places.shape[1], _TILE_ROWS):
        width = min(_TILE_ROWS, places.shape[1] - start) // 8
        masks = _aligned(len(asked) + 1, width)
        masks[0] = 255
        _pack_rows(places, behind, first[asked], second[asked], start, masks[1:])
        tile = _aligned(_TILE_PAIRS, width)
        for low in range(0, len(first), _TILE_PAIRS):
            high = min(low + _TILE_PAIRS, len(first))
            _pack_rows(places, behind, first[low:high], second[low:high], start, tile)
            rows = high + 1 if square else len(masks)
            _and_count(masks, tile[: high - low], out, low, rows)
    if square:
        for low in range(0, len(asked), 16):  # in strips, to keep the columns that are read in the cache
            for a in range(low, len(asked)):
                for b in range(low, min(low + 16, a)):
                    out[1 + a, b] = out[1 + b, a]


@_kernel
def sum_squared_covariances(
    places: Array, behind: Array, first: Array, second: Array, rows: int, yes: Array, out: Array
) -> None:
    """yes[q] = the rows that say yes to q; out[q] = the sum over r of (rows * joint[q, r] - yes[q] * yes[r])^2.

    Each joint count is used as it is made, for both its questions, so the matrix of them is never stored.
    """
    bits = _aligned(len(first), places.shape[1] // 8)
    _pack_rows(places, behind, first, second, 0, bits)
    for a in range(0, len(first), 4):
        these = (a, a + 1, a + 2, a + 3)
        joint = common_bits(bits, these, bits, these)
        for i in range(4):
            yes[a + i] = joint[5 * i]
    for low in range(0, len(first), _TILE_PAIRS):
        for a in range(0, min(low + _TILE_PAIRS, len(first)), 4):
            for b in range(max(a, low), min(low + _TILE_PAIRS, len(first)), 4):
                joint = common_bits(bits, (a, a + 1, a + 2, a + 3), bits, (b, b + 1, b + 2, b + 3))
                for i in range(4):
                    total = 0.0
                    for j in range(4):
                        square = (rows * joint[4 * i + j] - yes[a + i] * yes[b + j]) ** 2
                        total += square
                        if a != b:
                            out[b + j] += square
                    out[a + i] += total


@_kernel
def count_weighted(
    places: Array, behind: Array, first: Array, second: Array, asked: Array, weights: Array, out: Array
) -> None:
    """Do what `count_unweighted` does, with weights; its row 8 p + f is out[p, :, f].

    For each four rows, a table holds the weights of every subset of them, so half a byte costs one addition. Sixteen
    such tables fit the nearest cache, where those of whole bytes would not.
    """
    tables, terms = _aligned_zeros(16 * 16 * 8), _aligned_zeros(4 * 8)
    step = ROW_MULTIPLE * (9 if len(first) <= 2**15 else 1)  # odd, or the rows of `bits` would evict one another
    for start in range(0, places.shape[1], step):
        width = min(step, places.shape[1] - start) // 8
        bits, masks = np.empty((len(first), width), np.uint8), np.full((8 * len(out), width), 255, np.uint8)
        _pack_rows(places, behind, first, second, start, bits)
        _pack_rows(places, behind, first[asked], second[asked], start, masks[1:])
        for part in range(len(out)):
            sums = out[part].reshape(-1)
            for low in range(0, width, 8):
                for table in range(16):
                    for k in range(4):
                        b, bit = low + table // 2, 4 * (table % 2) + k
                        for f in range(8):
                            terms[8 * k + f] = weights[start + bit * width + b] * (masks[8 * part + f, b] >> bit & 1)
                    for k in range(4):
                        for subset in range(16 * table, 16 * table + (1 << k)):
                            add_rows_of_8(tables, subset + (1 << k), tables, subset, terms, (k,))
                for q in range(len(first)):
                    rows = _entries(bits, q, low, 0) + _entries(bits, q, low, 2)
                    add_rows_of_8(
                        sums, q, sums, q, tables, rows + _entries(bits, q, low, 4) + _entries(bits, q, low, 6)
                    )


@njit(inline="always")
def _entries(bits: Array, question: int, low: int, b: int) -> Any:
    """The table entries of the four half-bytes in bytes b and b + 1."""
    row, entry = np.uint64(question), np.uint64(low + b)  # unsigned, or each index is checked for being negative
    one, two = np.int64(bits[row, entry]), np.int64(bits[row, entry + np.uint64(1)])
    return 32 * b + (one & 15), 32 * b + 16 + (one >> 4), 32 * b + 32 + (two & 15), 32 * b + 48 + (two >> 4)


@_kernel
def _pack_questions(
    places: Array, behind: Array, first: Array, second: Array, start: int, rows: int, out: Array
) -> None:
    """Bit k of out[b, r] answers question 8 b + k for the row start + r."""
    out[:] = 0
    for k in range(len(first)):
        left, right = places[first[k], start : start + rows], behind[second[k], start : start + rows]
        byte, bit = out[k // 8], np.uint8(1 << k % 8)
        for r in range(rows):
            byte[r] |= bit if left[r] < right[r] else np.uint8(0)


@_kernel
def sum_forms(places: Array, behind: Array, first: Array, second: Array, terms: Array, out: Array) -> None:
    """out[p, r, :] += terms[p, q, :], four wide, over the questions q that row r says yes to."""
    tables, bits = _aligned_zeros(4 * 256 * 4), np.empty((4, min(places.shape[1], 4096)), np.uint8)
    for start in range(0, places.shape[1], 4096):
        count = min(4096, places.shape[1] - start)
        for low in range(0, len(first), QUESTION_MULTIPLE):
            _pack_questions(places, behind, first[low : low + 32], second[low : low + 32], start, count, bits)
            for part in range(len(terms)):
                sums, each = out[part].reshape(-1), terms[part].reshape(-1)
                for b in range(4):
                    for k in range(8):
                        for subset in range(256 * b, 256 * b + (1 << k)):
                            add_rows_of_4(tables, subset + (1 << k), tables, subset, each, (low + 8 * b + k,))
                for r in range(count):
                    rows = (0 + bits[0, r], 256 + bits[1, r], 512 + bits[2, r], 768 + bits[3, r])
                    add_rows_of_4(sums, start + r, sums, start + r, tables, rows)


@_kernel
def count_differences(places: Array, behind: Array, first: Array, second: Array, answers: Array, out: Array) -> None:
    """out[k, r] += the questions that row r answers otherwise than the packed answers[k]."""
    bits = np.empty((4, min(places.shape[1], 4096)), np.uint8)
    for start in range(0, places.shape[1], 4096):
        count = min(4096, places.shape[1] - start)
        for low in range(0, len(first), QUESTION_MULTIPLE):
            _pack_questions(places, behind, first[low : low + 32], second[low : low + 32], start, count, bits)
            b0, b1, b2, b3 = bits[0], bits[1], bits[2], bits[3]
            for k in range(len(answers)):
                a0, a1, a2, a3 = answers[k, low // 8 : low // 8 + 4]
                sums = out[k, start : start + count]
                for r in range(count):
                    half = popcount(np.uint8(b0[r] ^ a0)) + popcount(np.uint8(b1[r] ^ a1))
                    sums[r] += np.uint8(half + popcount(np.uint8(b2[r] ^ a2)) + popcount(np.uint8(b3[r] ^ a3)))


@_kernel
def sum_places(places: Array, labels: Array, firsts: Array, sums: Array) -> None:
    """Over the rows with the label k: firsts[k, i] += those with item i first, and sums[k, i] += its places."""
    for start in range(0, places.shape[1], 8192):
        tile_labels = labels[start : start + 8192]
        for item in range(len(places)):
            tile = places[item, start : start + 8192]
            for label in range(len(sums)):
                wanted, n_first, total = np.uint8(label), np.uint16(0), np.uint32(0)
                for r in range(len(tile)):
                    has_label = tile_labels[r] == wanted
                    n_first = np.uint16(n_first + (has_label & (tile[r] == 0)))
                    total = np.uint32(total + tile[r] * has_label)
                firsts[label, item] += n_first
                sums[label, item] += total


@_kernel
def count_within_lists(
    offsets: Array, items: Array, places: Array, weights: Array, unknown: bool, n: int, out: Array
) -> None:
    """out[i * n + j] += the weight of the lists with both, where i is before j (`unknown`) or is not (`last`)."""
    for row in range(len(weights)):
        weight = weights[row]
        for earlier in range(offsets[row], offsets[row + 1]):
            upper = items[earlier]
            for later in range(earlier + 1, offsets[row + 1]):
                if not unknown:
                    out[items[later] * n + upper] += weight
                if (places[earlier] < places[later]) == unknown:
                    out[upper * n + items[later]] += weight


@_kernel
def sum_by_answer(
    offsets: Array,
    items: Array,
    places: Array,
    weights: Array,
    stated: Array,
    values: Array,
    insides: Array,
    owners: Array,
    anchor_starts: Array,
    anchor_cells: Array,
    questions: Array,
    sums: Array,
) -> None:
    """Do the sums of `ragged.sum_by_answer`: rows for the cells, for the anchors, and for what each question loses."""
    n_cells, n_anchors, targets = len(insides), len(anchor_cells), np.empty(len(sums) + 1, np.int64)
    for row in range(len(offsets) - 1):
        first, end, weight = offsets[row], offsets[row + 1], weights[row]
        targets[0], count = owners[row], 1 if owners[row] >= 0 else 0
        for entry in range(first, end):
            for anchor in range(anchor_starts[items[entry]], anchor_starts[items[entry] + 1]):
                if not insides[anchor_cells[anchor], row]:
                    continue
                targets[count], count = n_cells + anchor, count + 1
                for other in range(first, end):
                    if places[other] > places[entry]:
                        break
                    if questions[anchor, items[other]] >= 0:
                        targets[count], count = n_cells + n_anchors + questions[anchor, items[other]], count + 1
        for number in range(count):
            target = targets[number]
            sums[target, 0] += weight
            sums[target, 1] += weight * stated[row]
            for entry in range(first, end):
                sums[target, 2 + items[entry]] += weight * values[entry]


# Plackett-Luce choices. `groups.mixture.choices` describes the arguments, and has the same steps in NumPy.

# These three must equal their namesakes in `groups.mixture`, which this folder may not import.
_CHOICES_PER_PRODUCT = 24  # in `choices.py`: the choices that share one division and one logarithm
_LEAST_WORTH = np.float32(2.0**-40)  # in `choices.py`: the floor of a worth
_OUTWEIGHED = 9  # in `sums.py`: with so many times the prior's wins, a worth keeps half of what its data say
_PREFETCH_ENTRIES = 12  # a row of worths is seldom in the cache, and arrives in the time that these take


@_kernel
def choose_by_each_taste(
    offsets: Array,
    opens_tier: Array,
    won: Array,
    least_unlisted: Array,
    product_offsets: Array,
    items: Array,
    slots: Array,
    full: Array,
    starts: Array,
    tastes: Array,
    worths: Array,
    rarities: Array,
    scales: Array,
    exposures: Array,
    totals: Array,
    products: Array,
) -> None:
    """products[p, t] = the probability under taste t of a run of a list's choices, for `LANES` tastes at a time."""
    count, longest = len(totals), np.diff(offsets).max() if len(offsets) > 1 else 0
    width, table_address, row_bytes = -(-count // LANES) * LANES, np.int64(full.ctypes.data), 4 * count
    rows, listed = np.ones((longest, width), np.float32), np.zeros((longest + 1, width))  # from each place down
    padded_totals, of_run, tier_rows = np.ones(width), np.empty(width), np.empty(longest, np.int64)
    for t in range(count):
        padded_totals[t] = totals[t]
    for row in range(len(offsets) - 1):
        first, length, n_won = offsets[row], offsets[row + 1] - offsets[row], 0
        for place in range(length - 1, -1, -1):
            coming = table_address + slots[items[min(first + place + _PREFETCH_ENTRIES, len(items) - 1)]] * row_bytes
            for line in range(0, row_bytes + 63, 64):
                prefetch(coming + line)
            item = items[first + place]
            slot, own, below = slots[item], place * width, (length - 1 - place) * width
            if slot >= 0 and slot * count + width <= full.size:  # the lanes past the last taste are never used
                for low in range(0, width, LANES):
                    copy_lanes(rows, own + low, full, slot * count + low)
            elif slot >= 0:
                for t in range(count):
                    rows[place, t] = full[slot, t]
            else:
                rarity = rarities[item]
                for t in range(count):
                    rows[place, t] = max(scales[t] / (exposures[t] + rarity), _LEAST_WORTH)
                for cell in range(starts[item], starts[item + 1]):
                    rows[place, tastes[cell]] = worths[cell]
            for low in range(0, width, LANES):
                store_lanes(
                    listed, below + width + low, plus(load_lanes(listed, below + low), load_lanes(rows, own + low))
                )
        for place in range(length):
            tier_rows[place] = (length - place) * width if opens_tier[first + place] else tier_rows[place - 1]
            n_won += won[first + place]
        least = least_unlisted[row]
        for run in range(product_offsets[row + 1] - product_offsets[row]):
            for low in range(0, width, LANES):
                rest, above, under = in_every_lane(1e-300), in_every_lane(1.0), in_every_lane(1.0)
                if least > 0:
                    rest = minus(load_lanes(padded_totals, low), load_lanes(listed, length * width + low))
                    rest = larger(rest, in_every_lane(least))
                for place in range(
                    min(n_won, (run + 1) * _CHOICES_PER_PRODUCT) - 1, run * _CHOICES_PER_PRODUCT - 1, -1
                ):
                    above = times(above, load_lanes(rows, place * width + low))
                    under = times(under, plus(load_lanes(listed, tier_rows[np.uint64(place)] + low), rest))
                store_lanes(of_run, low, over(above, under))
            for t in range(count):
                products[product_offsets[row] + run, t] = of_run[t]


@_kernel
def choose_by_own_taste(
    offsets: Array,
    opens_tier: Array,
    won: Array,
    least_unlisted: Array,
    product_offsets: Array,
    worths: Array,
    totals: Array,
    products: Array,
    unlisted_exposures: Array,
    extra_exposures: Array,
) -> None:
    """Fill in the products of `choose_by_each_taste` for one taste a list, and the exposures."""
    below = np.ones(len(products))
    for row in range(len(offsets) - 1):
        first, end, listed = offsets[row], offsets[row + 1], 0.0
        for entry in range(end - 1, first - 1, -1):
            listed += worths[entry]
        least = least_unlisted[row]
        rest = max(totals[row] - listed, least) if least > 0 else 1e-300
        listed, tier_end = 0.0, end
        for entry in range(end - 1, first - 1, -1):
            listed += worths[entry]
            extra_exposures[entry] = 0.0
            if not opens_tier[entry]:
                continue
            if won[entry]:
                extra_exposures[entry] = (tier_end - entry) / (listed + rest)
                for tied in range(tier_end - 1, entry - 1, -1):
                    product = product_offsets[row] + (tied - first) // _CHOICES_PER_PRODUCT
                    products[product] *= worths[tied]
                    below[product] *= listed + rest
            tier_end = entry
        exposure = 0.0
        for entry in range(first, end):
            exposure += extra_exposures[entry]
            extra_exposures[entry] = exposure
        if least > 0:
            unlisted_exposures[row] = exposure
            for entry in range(first, end):
                extra_exposures[entry] -= exposure
    for product in range(len(products)):
        products[product] /= below[product]


@_kernel
def highest_keys(bits: Array, starts: Array, offsets: Array, shift: int, highest: Array) -> None:
    """The highest four of offsets[t] + (the sum over a person's products of the high half of bits[p, t]) << shift."""
    keys, lowest = np.empty(len(offsets), np.int64), np.iinfo(np.int64).min
    for person in range(len(starts) - 1):
        for t in range(len(keys)):
            keys[t] = offsets[t]
        for product in range(starts[person], starts[person + 1]):
            for t in range(len(keys)):
                keys[t] += bits[product, t] >> 32 << shift
        first = second = third = fourth = lowest
        for t in range(len(keys)):
            first, key = max(first, keys[t]), min(first, keys[t])
            second, key = max(second, key), min(second, key)
            third, key = max(third, key), min(third, key)
            fourth = max(fourth, key)
        highest[0, person], highest[1, person], highest[2, person], highest[3, person] = first, second, third, fourth


@_inlined
def _shrunk_worth(wins: float, exposure: float, strength: float, rarity: float) -> float:
    above, below = wins + strength, exposure + rarity
    least_above, least_below = wins * wins, (wins + _OUTWEIGHED * strength) * (exposure + 1e-9)
    is_least = above * least_below < least_above * below
    return (least_above if is_least else above) / (least_below if is_least else below)


@_inlined
def _expose(
    start: int, first: int, end: int, opens_tier: Array, won: Array, least: float, worths: Array, extra: Array
) -> float:
    """Fill in a list's extra exposures, and return that of an unlisted item. All the worths add up to 1.

    `worths` and `extra` are of the entries from `start` on, and `first` and `end` count from there.
    """
    listed = 0.0
    for entry in range(first, end):
        listed += worths[entry]
    available, tier_end = max(1 - listed, least) if least > 0 else 1e-300, end
    for entry in range(end - 1, first - 1, -1):
        available += worths[entry]
        extra[entry] = 0.0
        if opens_tier[start + entry]:
            if won[start + entry]:
                extra[entry] = (tier_end - entry) / available
            tier_end = entry
    exposure = 0.0
    for entry in range(first, end):
        exposure += extra[entry]
        extra[entry] = exposure
    of_unlisted = exposure if least > 0 else 0.0
    for entry in range(first, end):
        extra[entry] -= of_unlisted
    return of_unlisted


@_inlined
def _gather_rows(person_offsets: Array, offsets: Array, people: Array) -> tuple[Array, int]:
    """Each person's first row, end row, first entry and end entry; and the most entries of any. A loop that does
    nothing else can wait for many of these scattered places at once."""
    bounds, longest = np.empty((len(people), 4), np.int64), 0
    for member in range(len(people)):
        first, end = person_offsets[people[member]], person_offsets[people[member] + 1]
        bounds[member, 0], bounds[member, 1], bounds[member, 2], bounds[member, 3] = (
            first,
            end,
            offsets[first],
            offsets[end],
        )
        longest = max(longest, offsets[end] - offsets[first])
    return bounds, longest


@_inlined
def _prefetch_member(
    bounds: Array, member: int, items: Array, opens_tier: Array, won: Array, least_unlisted: Array, weights: Array
) -> None:
    row, entry = bounds[min(member, len(bounds) - 1), 0], bounds[min(member, len(bounds) - 1), 2]
    prefetch(np.int64(items.ctypes.data) + 4 * entry)
    prefetch(np.int64(items.ctypes.data) + 4 * entry + 40)
    prefetch(np.int64(opens_tier.ctypes.data) + entry)
    prefetch(np.int64(won.ctypes.data) + entry)
    prefetch(np.int64(least_unlisted.ctypes.data) + 8 * row)
    prefetch(np.int64(weights.ctypes.data) + 8 * row)


@_kernel
def sum_members(
    person_offsets: Array,
    offsets: Array,
    opens_tier: Array,
    won: Array,
    least_unlisted: Array,
    items: Array,
    people: Array,
    weights: Array,
    factors: Array,
    worths: Array,
    sums: Array,
) -> None:
    """sums[i] += the wins and the extra exposure of item i; the last row, the exposure of an unlisted item."""
    bounds, longest = _gather_rows(person_offsets, offsets, people)
    own, extra, of_unlisted = np.empty(longest), np.empty(longest), 0.0
    for member in range(len(people)):
        _prefetch_member(bounds, member + 3, items, opens_tier, won, least_unlisted, weights)
        for row in range(bounds[member, 0], bounds[member, 1]):
            start, length, weight = offsets[row], offsets[row + 1] - offsets[row], weights[row] * factors[member]
            for place in range(length):
                own[place] = worths[items[start + place]]
            of_unlisted += weight * _expose(start, 0, length, opens_tier, won, least_unlisted[row], own, extra)
            for place in range(length):
                item = items[start + place]
                sums[item, 0] += weight * won[start + place]
                sums[item, 1] += weight * extra[place]
    sums[-1, 1] += of_unlisted


@_kernel
def add_sums(items: Array, wins: Array, extra_exposures: Array, factor: float, sums: Array) -> None:
    """Add one taste's sparse sums to dense ones."""
    for entry in range(len(items)):
        sums[items[entry], 0] += factor * wins[entry]
        sums[items[entry], 1] += factor * extra_exposures[entry]


@_kernel
def judge_members(
    person_offsets: Array,
    offsets: Array,
    opens_tier: Array,
    won: Array,
    least_unlisted: Array,
    items: Array,
    people: Array,
    weights: Array,
    factors: Array,
    worths: Array,
    sums: Array,
    strength: float,
    rarities: Array,
    are_of_entries: bool,
    scale: float,
    log_likelihoods: Array,
) -> None:
    """Fill in each person's log-likelihood under the worths that the sums give without them."""
    bounds, longest = _gather_rows(person_offsets, offsets, people)
    own, extra, own_wins = np.empty(longest), np.empty(longest), np.empty(longest)
    has_several, of_unlisted = len(person_offsets) < len(offsets), sums[-1, 1]
    by_item = np.zeros((len(worths) if has_several else 0, 2))
    for member in range(len(people)):
        _prefetch_member(bounds, member + 3, items, opens_tier, won, least_unlisted, weights)
        first_row, end_row, start = bounds[member, 0], bounds[member, 1], bounds[member, 2]
        size = bounds[member, 3] - start
        for entry in range(size):
            own[entry] = worths[items[start + entry]]
        for row in range(first_row, end_row):
            first, end, weight = offsets[row] - start, offsets[row + 1] - start, weights[row] * factors[member]
            _expose(start, first, end, opens_tier, won, least_unlisted[row], own, extra)
            for entry in range(first, end):
                own_wins[entry], extra[entry] = weight * won[start + entry], weight * extra[entry]
        if has_several:  # a person may list an item more than once
            for entry in range(size):
                by_item[items[start + entry], 0] += own_wins[entry]
                by_item[items[start + entry], 1] += extra[entry]
            for entry in range(size):
                own_wins[entry], extra[entry] = by_item[items[start + entry], 0], by_item[items[start + entry], 1]
            for entry in range(size):
                by_item[items[start + entry], 0] = by_item[items[start + entry], 1] = 0.0
        total, product, factors_left = 0.0, 1.0, _CHOICES_PER_PRODUCT
        for row in range(first_row, end_row):
            first, end, listed, least = offsets[row] - start, offsets[row + 1] - start, 0.0, least_unlisted[row]
            for entry in range(first, end):
                item = items[start + entry]
                wins = max(sums[item, 0] - own_wins[entry], 0.0)
                exposure = max(sums[item, 1] + of_unlisted - extra[entry], wins)
                rarity = rarities[start + entry if are_of_entries else item]
                listed += own[entry]
                own[entry] = max(_shrunk_worth(wins, exposure, strength, rarity) * scale, _LEAST_WORTH)
            available, tier_end = max(1 - listed, least) if least > 0 else 1e-300, end
            for entry in range(end - 1, first - 1, -1):
                available += own[entry]
                if not opens_tier[start + entry]:
                    continue
                for tied in range(entry, tier_end if won[start + entry] else entry):
                    product, factors_left = product * (own[tied] / available), factors_left - 1
                    if not factors_left:
                        total, product, factors_left = total + np.log(product), 1.0, _CHOICES_PER_PRODUCT
                tier_end = entry
        log_likelihoods[member] = total + np.log(product)
