"""The bit-packed kernels, compiled by Numba. `kernels` has NumPy twins that give the same results.

Every kernel first turns comparisons of places into bits, eight to a byte, in loops that vectorise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from ..runtime.arrays import Array

ROW_MULTIPLE = 512  # callers pad the rows to this with places that are before nothing
_TILE_ROWS = 16_384
_TILE_PAIRS = 64


def _kernel(function: Callable[..., Any]) -> Any:
    try:
        return njit(nogil=True, cache=True)(function)
    except (RuntimeError, OSError):  # nowhere to keep compiled code, as when imported from a zip
        return njit(nogil=True)(function)


@intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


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
    """Two by four at a time, so that each word loaded is used more than once."""
    last_a, last_b = rows - 1, len(bits) - 1
    sums = np.empty((2, 4), np.int64)
    for a in range(0, rows, 2):
        a0, a1 = asked[a], asked[min(a + 1, last_a)]
        for b in range(0, len(bits), 4):
            b0, b1, b2, b3 = bits[b], bits[min(b + 1, last_b)], bits[min(b + 2, last_b)], bits[min(b + 3, last_b)]
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0
            for w in range(len(a0)):
                s00 += _popcount(a0[w] & b0[w])
                s01 += _popcount(a0[w] & b1[w])
                s02 += _popcount(a0[w] & b2[w])
                s03 += _popcount(a0[w] & b3[w])
                s10 += _popcount(a1[w] & b0[w])
                s11 += _popcount(a1[w] & b1[w])
                s12 += _popcount(a1[w] & b2[w])
                s13 += _popcount(a1[w] & b3[w])
            sums[0, 0], sums[0, 1], sums[0, 2], sums[0, 3] = s00, s01, s02, s03
            sums[1, 0], sums[1, 1], sums[1, 2], sums[1, 3] = s10, s11, s12, s13
            for i in range(min(2, rows - a)):
                for j in range(min(4, len(bits) - b)):
                    out[a + i, offset + b + j] += sums[i, j]


@_kernel
def count_unweighted(places: Array, behind: Array, first: Array, second: Array, asked: Array, out: Array) -> None:
    """out[0, q] += the rows that say yes to q; out[1 + a, q] += those that also say yes to asked[a].

    When every question is asked, in order, the result is symmetric, and only its upper half is counted.
    """
    square = len(asked) == len(first) and (asked == np.arange(len(asked))).all()
    for start in range(0, places.shape[1], _TILE_ROWS):
        width = min(_TILE_ROWS, places.shape[1] - start) // 8
        masks = np.full((len(asked) + 1, width), 255, np.uint8)
        _pack_rows(places, behind, first[asked], second[asked], start, masks[1:])
        tile = np.empty((_TILE_PAIRS, width), np.uint8)
        for low in range(0, len(first), _TILE_PAIRS):
            high = min(low + _TILE_PAIRS, len(first))
            _pack_rows(places, behind, first[low:high], second[low:high], start, tile)
            rows = high + 1 if square else len(masks)
            _and_count(masks.view(np.uint64), tile[: high - low].view(np.uint64), out, low, rows)
    if square:
        for a in range(len(asked)):
            for b in range(a):
                out[1 + a, b] = out[1 + b, a]


@_kernel
def sum_weighted(places: Array, behind: Array, first: Array, second: Array, factors: Array, out: Array) -> None:
    """out[q, :] += factors[r, :], eight wide, over the rows r that say yes to q.

    For each eight rows, a table holds the sum of every subset of them, so a byte costs one addition.
    """
    width = 16
    tables = np.zeros((width, 256, 8))
    bits = np.empty((len(first), 64), np.uint8)
    for start in range(0, places.shape[1], 512):
        _pack_rows(places, behind, first, second, start, bits)
        for part in range(len(factors)):
            for low in range(0, 64, width):
                for b in range(width):
                    _subset_sums(factors[part, start + low + b : start + 512 : 64], tables[b])
                for question in range(len(first)):
                    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
                    for b in range(width):
                        entry = tables[b, bits[question, low + b]]
                        s0, s1, s2, s3 = s0 + entry[0], s1 + entry[1], s2 + entry[2], s3 + entry[3]
                        s4, s5, s6, s7 = s4 + entry[4], s5 + entry[5], s6 + entry[6], s7 + entry[7]
                    sums = out[part, question]
                    sums[0], sums[1], sums[2], sums[3] = sums[0] + s0, sums[1] + s1, sums[2] + s2, sums[3] + s3
                    sums[4], sums[5], sums[6], sums[7] = sums[4] + s4, sums[5] + s5, sums[6] + s6, sums[7] + s7


@_kernel
def _subset_sums(terms: Array, table: Array) -> None:
    for k in range(8):
        for subset in range(1 << k):
            for column in range(table.shape[1]):
                table[subset + (1 << k), column] = table[subset, column] + terms[k, column]


@_kernel
def sum_forms(places: Array, behind: Array, first: Array, second: Array, terms: Array, out: Array) -> None:
    """out[p, r, :] += terms[p, q, :], four wide, over the questions q that row r says yes to.

    The questions come in multiples of 32. Here a byte holds eight questions of one row.
    """
    tables = np.zeros((4, 256, 4))
    bits = np.empty((4, 4096), np.uint8)
    for start in range(0, places.shape[1], 4096):
        rows = min(4096, places.shape[1] - start)
        for low in range(0, len(first), 32):
            bits[:, :rows] = 0
            for k in range(32):
                left, right = (
                    places[first[low + k], start : start + rows],
                    behind[second[low + k], start : start + rows],
                )
                byte, bit = bits[k // 8], np.uint8(1 << k % 8)
                for r in range(rows):
                    byte[r] |= bit if left[r] < right[r] else np.uint8(0)
            for part in range(len(terms)):
                for b in range(4):
                    _subset_sums(terms[part, low + 8 * b : low + 8 * b + 8], tables[b])
                sums = out[part, start : start + rows]
                for r in range(rows):
                    b0, b1, b2, b3 = bits[0, r], bits[1, r], bits[2, r], bits[3, r]
                    for f in range(4):
                        sums[r, f] += tables[0, b0, f] + tables[1, b1, f] + tables[2, b2, f] + tables[3, b3, f]
