"""Two products of the yes/no matrix of a block: sums over its rankings, and sums over its pairs.

Each has three routes with the same result: item by item for short ballots, which touches only what is
ranked; bit-packed, once there has been enough work to repay loading Numba; and BLAS on tiles otherwise.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cache
from types import ModuleType

import numpy as np

from ..rankings.block import Block
from ..runtime.arrays import Array, slices
from .pairs import Counts, Pairs

_TILE = 2**18  # yes/no answers in a tile, sized for the processor's cache
_WORTH_COMPILING = 2e8  # answers handled by this process
_work_done = 0.0
NOTHING = np.empty(0, np.int64)
"""No questions asked: only a cell's own counts are wanted."""


@cache
def _load_compiled() -> ModuleType | None:
    try:
        from . import compiled
    except ImportError:
        return None
    return compiled


def _compiled(answers: float) -> ModuleType | None:
    global _work_done
    _work_done += answers
    setting = os.environ.get("COAST_NUMBA")
    return _load_compiled() if setting == "1" or setting != "0" and _work_done > _WORTH_COMPILING else None


def _is_sparse(block: Block, pairs: Pairs) -> bool:
    return not pairs.strict and int(block.lengths.sum()) * 25 < block.places.size


def _tiles(block: Block, pairs: Pairs, kind: type) -> Iterator[tuple[slice, slice, Array]]:
    for rows in slices(len(block), 2048):
        places, behind = block.places[:, rows], block.behind[:, rows]
        for questions in slices(len(pairs), _TILE // places.shape[1]):
            yield questions, rows, (places[pairs.first[questions]] < behind[pairs.second[questions]]).astype(kind)


def _by_item(block: Block) -> Iterator[tuple[int, Array, Array]]:
    """For each item, the rows that rank it and, in each of them, which items it is before."""
    behind = np.ascontiguousarray(block.behind.T)
    for item in np.flatnonzero(block.ranked.any(axis=1)).tolist():
        ranking = np.flatnonzero(block.ranked[item])
        for part in slices(len(ranking), _TILE // block.n_items):
            rows = ranking[part]
            yield item, rows, (block.places[item, rows, None] < behind[rows]).astype(float)


def _padded(block: Block, multiple: int) -> tuple[Array, Array]:
    rows = -(-len(block) // multiple) * multiple

    def pad(places: Array) -> Array:
        if rows == len(block) and places.flags.writeable:  # Numba would compile again for a read-only array
            return np.ascontiguousarray(places)
        out = np.zeros((block.n_items, rows), places.dtype)
        out[:, : len(block)] = places
        return out

    places = pad(block.places)
    return places, pad(block.behind) if block.unknown else places


def _padded_questions(pairs: Pairs, multiple: int) -> tuple[Array, Array]:
    extra = np.zeros(-len(pairs) % multiple, np.int32)
    return np.concatenate([pairs.first, extra]), np.concatenate([pairs.second, extra])


def sum_over_rankings(block: Block, pairs: Pairs, factors: Array) -> Array:
    """out[k, q]: the sum of factors[k, r] over the rankings r that say yes to question q."""
    if _is_sparse(block, pairs):
        square = np.zeros((len(factors), block.n_items, block.n_items))
        for item, rows, yes in _by_item(block):
            square[:, item] += factors[:, rows] @ yes
        return square[:, pairs.first, pairs.second]
    out = np.zeros((len(factors), len(pairs)))
    for questions, part, yes in _tiles(block, pairs, factors.dtype.type):
        out[:, questions] += factors[:, part] @ yes.T
    return out


def joint_counts(block: Block, pairs: Pairs, asked: Array, out: Array | None = None) -> Array:
    """Row 0: the weight that says yes to each question. Row 1 + a: the same among those that say yes to asked[a].

    The counts are added to `out`, if given.
    """
    out = np.zeros((len(asked) + 1, len(pairs))) if out is None else out
    compiled = None if _is_sparse(block, pairs) else _compiled(len(block) * len(pairs) * (1 + len(asked) / 32))
    if compiled:
        places, behind = _padded(block, compiled.ROW_MULTIPLE)
        if block.weights is None:
            compiled.count_unweighted(places, behind, pairs.first, pairs.second, asked, out)
        else:
            weights, parts = np.zeros(places.shape[1]), np.zeros((len(asked) // 8 + 1, len(pairs), 8))
            weights[: len(block)] = block.weights
            compiled.count_weighted(places, behind, pairs.first, pairs.second, asked, weights, parts)
            out += _from_parts(parts, len(out))
        return out
    for rows in slices(len(block), max(2048, 2**21 // (len(asked) + 1))):
        part = block.take(rows)
        # float32 is exact for the counts of one tile, which are then added as float64.
        factors = np.ones((len(asked) + 1, len(part)), np.float32 if block.weights is None else float)
        factors[1:] = part.before(pairs.first[asked], pairs.second[asked])
        if part.weights is not None:
            factors *= part.weights
        out += sum_over_rankings(part, pairs, factors)
    return out


def _in_parts(matrix: Array, width: int, length: int) -> Array:
    """(k, n) to (parts, length, width), padded with zeros."""
    padded = np.zeros((-(-len(matrix) // width) * width, length))
    padded[: len(matrix), : matrix.shape[1]] = matrix
    return np.ascontiguousarray(padded.reshape(-1, width, length).transpose(0, 2, 1))


def _from_parts(parts: Array, count: int) -> Array:
    return parts.transpose(0, 2, 1).reshape(-1, parts.shape[1])[:count]


def yes_counts(block: Block, pairs: Pairs) -> Array:
    """The weight that says yes to each question."""
    return joint_counts(block, pairs, NOTHING)[0]


def count_block(block: Block, pairs: Pairs | None = None) -> Counts:
    pairs = pairs or Pairs(block.n_items, False)
    return pairs.counts(yes_counts(block, pairs), block.total)


def sum_over_pairs(block: Block, terms: Array) -> Array:
    """out[k, r]: the sum of terms[k, i, j] over the pairs that ranking r has as i strictly before j.

    Terms are first rounded to a grid so fine that it costs about as much as one float addition, and on
    which every sum is exact. A ranking then has one result, whatever the route, the batch or the machine.
    """
    scale = 2.0 ** (51 - np.frexp(np.abs(terms).sum(axis=(1, 2)))[1])[:, None]
    terms = np.round(terms * scale[:, :, None])
    pairs = Pairs(block.n_items, bool(block.complete.all()))
    out = np.zeros((len(terms), len(block)))
    if _is_sparse(block, pairs):
        for item, rows, yes in _by_item(block):
            out[:, rows] += terms[:, item] @ yes.T
        return out / scale
    forward = terms[:, pairs.first, pairs.second]
    if pairs.strict:
        backward = terms[:, pairs.second, pairs.first]
        out += backward.sum(axis=1, keepdims=True)
        forward = forward - backward
    if len(block) >= 64 and (compiled := _compiled(len(block) * len(pairs))):
        first, second = _padded_questions(pairs, compiled.QUESTION_MULTIPLE)
        parts = _in_parts(forward, 4, len(first))
        sums = np.zeros((len(parts), len(block), 4))
        compiled.sum_forms(*_padded(block, 1), first, second, parts, sums)
        out += _from_parts(sums, len(terms))
    else:
        for questions, part, yes in _tiles(block, pairs, float):
            out[:, part] += forward[:, questions] @ yes
    return out / scale


def order_terms(order: Array) -> Array:
    """Terms whose sum, plus half the number of pairs, is the distance to a strict order."""
    ranks = np.argsort(order)
    return np.sign(ranks[:, None] - ranks[None, :]) / 2


def distances(block: Block, orders: Array) -> Array:
    """out[k, r]: the distance from ranking r to the strict order orders[k]."""
    pairs = Pairs(block.n_items, bool(block.complete.all()))
    if not _is_sparse(block, pairs) and (compiled := _compiled(len(block) * len(pairs))):
        first, second = _padded_questions(pairs, compiled.QUESTION_MULTIPLE)
        ranks, out = np.argsort(orders, axis=1), np.zeros((len(orders), len(block)), np.int32)
        answers = np.ascontiguousarray(np.packbits(ranks[:, first] < ranks[:, second], axis=1, bitorder="little"))
        compiled.count_differences(*_padded(block, 1), first, second, answers, out)
        return out / (1 if pairs.strict else 2)
    half = block.n_items * (block.n_items - 1) / 4
    parts = slices(len(orders), 2**22 // block.n_items**2)
    return np.concatenate(
        [half + sum_over_pairs(block, np.stack(list(map(order_terms, orders[part])))) for part in parts]
    )
