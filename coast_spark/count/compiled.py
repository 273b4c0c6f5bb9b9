"""The bit-packed kernels, compiled by Numba. `kernels` has NumPy twins that give the same results.

Every kernel first turns comparisons of places into bits, eight to a byte, in loops that vectorise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from ..runtime.arrays import Array

ROW_MULTIPLE = 512  # callers pad the rows to this with places that are before nothing
QUESTION_MULTIPLE = 32  # and the questions to this, with an item against itself
_TILE_ROWS = 16_384
_TILE_PAIRS = 64


def _kernel(function: Callable[..., Any]) -> Any:
    try:
        return njit(nogil=True, cache=True)(function)
    except (RuntimeError, OSError):  # nowhere to keep compiled code, as when imported from a zip
        return njit(nogil=True)(function)


@intrinsic
def _popcount(context: Any, word: Any) -> Any:
    result = types.int64 if word == types.uint64 else word
    return result(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic(prefer_literal=True)
def _add(context: Any, width: Any, out: Any, to: Any, base: Any, at: Any, terms: Any, rows: Any) -> Any:
    """out[to] = base[at] + the sum of terms[row] over a tuple of rows, in flat arrays of rows `width` wide.

    Spelled out as vector instructions, because Numba does not vectorise short straight-line code.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), width.literal_value)

        def address(array: int, row: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            start = builder.gep(data, [builder.mul(row, row.type(width.literal_value))])
            return builder.bitcast(start, vector.as_pointer())

        total = builder.load(address(3, args[4]), align=8)
        for index in range(len(rows)):
            total = builder.fadd(total, builder.load(address(5, builder.extract_value(args[6], index)), align=8))
        builder.store(total, address(1, args[2]), align=8)

    return types.void(width, out, types.intp, base, types.intp, terms, types.UniTuple(types.intp, len(rows))), generate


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
    """out[p, q, :] += factors[p, r, :], eight wide, over the rows r that say yes to q.

    For each eight rows, a table holds the sum of every subset of them, so a byte costs one addition.
    """
    tables, bits = np.zeros(4 * 256 * 8), np.empty((len(first), 64), np.uint8)
    for start in range(0, places.shape[1], 512):
        _pack_rows(places, behind, first, second, start, bits)
        for part in range(len(factors)):
            sums, terms = out[part].reshape(-1), factors[part].reshape(-1)
            for low in range(0, 64, 4):
                for b in range(4):
                    for k in range(8):
                        for subset in range(256 * b, 256 * b + (1 << k)):
                            _add(8, tables, subset + (1 << k), tables, subset, terms, (start + 64 * k + low + b,))
                for q in range(len(first)):
                    rows = (0 + bits[q, low], 256 + bits[q, low + 1], 512 + bits[q, low + 2], 768 + bits[q, low + 3])
                    _add(8, sums, q, sums, q, tables, rows)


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
    tables, bits = np.zeros(4 * 256 * 4), np.empty((4, min(places.shape[1], 4096)), np.uint8)
    for start in range(0, places.shape[1], 4096):
        count = min(4096, places.shape[1] - start)
        for low in range(0, len(first), QUESTION_MULTIPLE):
            _pack_questions(places, behind, first[low : low + 32], second[low : low + 32], start, count, bits)
            for part in range(len(terms)):
                sums, each = out[part].reshape(-1), terms[part].reshape(-1)
                for b in range(4):
                    for k in range(8):
                        for subset in range(256 * b, 256 * b + (1 << k)):
                            _add(4, tables, subset + (1 << k), tables, subset, each, (low + 8 * b + k,))
                for r in range(count):
                    rows = (0 + bits[0, r], 256 + bits[1, r], 512 + bits[2, r], 768 + bits[3, r])
                    _add(4, sums, start + r, sums, start + r, tables, rows)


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
                    half = _popcount(np.uint8(b0[r] ^ a0)) + _popcount(np.uint8(b1[r] ^ a1))
                    sums[r] += np.uint8(half + _popcount(np.uint8(b2[r] ^ a2)) + _popcount(np.uint8(b3[r] ^ a3)))
