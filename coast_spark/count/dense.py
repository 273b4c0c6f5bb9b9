"""The kernels for dense blocks: bit-packed with Numba, or else BLAS on tiles of yes/no answers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.block import Dense
from ..runtime.arrays import Array, slices
from .accelerator import compiled_for, ran
from .pairs import Pairs

_TILE_ANSWERS = 2**18  # yes/no answers in a tile, sized for the processor's cache


def _tiles(block: Dense, pairs: Pairs, kind: type) -> Iterator[tuple[slice, slice, Array]]:
    """Yield the yes/no answers in tiles, each with its questions and its rows."""
    for rows in slices(len(block), 2048):
        places, behind = block.places[:, rows], block.behind[:, rows]
        for questions in slices(len(pairs), _TILE_ANSWERS // places.shape[1]):
            yield questions, rows, (places[pairs.first[questions]] < behind[pairs.second[questions]]).astype(kind)


def _padded(block: Dense, multiple: int) -> tuple[Array, Array]:
    """The block's `places` and `behind`, with the rows padded to a multiple, as the compiled kernels take them."""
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


def sum_over_rankings(block: Dense, pairs: Pairs, factors: Array) -> Array:
    out = np.zeros((len(factors), len(pairs)))
    for questions, part, yes in _tiles(block, pairs, factors.dtype.type):
        out[:, questions] += factors[:, part] @ yes.T
    return out


def _added_compiled(block: Dense, pairs: Pairs, asked: Array, out: Array) -> bool:
    """Add the joint counts to `out` by a compiled kernel. Returns False if none ran."""
    if not (compiled := compiled_for(len(block) * len(pairs) * (1 + len(asked) / 32))):
        return False
    places, behind = _padded(block, compiled.ROW_MULTIPLE)
    if block.weights is None:
        return ran(compiled.count_unweighted, places, behind, pairs.first, pairs.second, asked, out)
    weights = np.zeros(places.shape[1])
    parts = np.zeros((len(asked) // 8 + 1, len(pairs), 8))
    weights[: len(block)] = block.weights
    if not ran(compiled.count_weighted, places, behind, pairs.first, pairs.second, asked, weights, parts):
        return False
    out += _from_parts(parts, len(out))
    return True


def add_joint_counts(block: Dense, pairs: Pairs, asked: Array, out: Array) -> None:
    if _added_compiled(block, pairs, asked, out):
        return
    for rows in slices(len(block), max(2048, 2**21 // (len(asked) + 1))):
        part = block.take(rows)
        # float32 is exact for the counts of one tile, which are then added as float64.
        factors = np.ones((len(asked) + 1, len(part)), np.float32 if block.weights is None else float)
        factors[1:] = part.before(pairs.first[asked], pairs.second[asked])
        if part.weights is not None:
            factors *= part.weights
        out += sum_over_rankings(part, pairs, factors)


def compiled_squared_covariances(block: Dense, pairs: Pairs) -> tuple[Array, Array] | None:
    # No work is reported: the caller's fallback reports it, until there has been enough to load Numba.
    if not (compiled := compiled_for(0)):
        return None
    first, second = _padded_questions(pairs, compiled.QUESTION_MULTIPLE)
    places, behind = _padded(block, compiled.ROW_MULTIPLE)
    yes, squares = np.zeros((2, len(first)))
    if not ran(compiled.sum_squared_covariances, places, behind, first, second, len(block), yes, squares):
        return None
    return yes[: len(pairs)], squares[: len(pairs)]


def _in_parts(matrix: Array, width: int, length: int) -> Array:
    """Reshape a (k, n) matrix to (parts, length, width), padded with zeros."""
    padded = np.zeros((-(-len(matrix) // width) * width, length))
    padded[: len(matrix), : matrix.shape[1]] = matrix
    return np.ascontiguousarray(padded.reshape(-1, width, length).transpose(0, 2, 1))


def _from_parts(parts: Array, count: int) -> Array:
    """Undo `_in_parts`, keeping the first `count` rows."""
    return parts.transpose(0, 2, 1).reshape(-1, parts.shape[1])[:count]


def sum_over_pairs(block: Dense, terms: Array) -> Array:
    pairs = Pairs(block.n_items, bool(block.complete.all()))
    out = np.zeros((len(terms), len(block)))
    forward = terms[:, pairs.first, pairs.second]
    if pairs.strict:
        backward = terms[:, pairs.second, pairs.first]
        out += backward.sum(axis=1, keepdims=True)
        forward = forward - backward
    if len(block) >= 64 and (compiled := compiled_for(len(block) * len(pairs))):
        first, second = _padded_questions(pairs, compiled.QUESTION_MULTIPLE)
        parts = _in_parts(forward, 4, len(first))
        sums = np.zeros((len(parts), len(block), 4))
        if ran(compiled.sum_forms, *_padded(block, 1), first, second, parts, sums):
            out += _from_parts(sums, len(terms))
            return out
    for questions, part, yes in _tiles(block, pairs, float):
        out[:, part] += forward[:, questions] @ yes
    return out


def compiled_distances(block: Dense, orders: Array) -> Array | None:
    """The distances by counting bits, or None if the compiled kernels are not in use."""
    pairs = Pairs(block.n_items, bool(block.complete.all()))
    if not (compiled := compiled_for(len(block) * len(pairs))):
        return None
    first, second = _padded_questions(pairs, compiled.QUESTION_MULTIPLE)
    ranks = np.argsort(orders, axis=1)
    out = np.zeros((len(orders), len(block)), np.int32)
    answers = np.ascontiguousarray(np.packbits(ranks[:, first] < ranks[:, second], axis=1, bitorder="little"))
    if not ran(compiled.count_differences, *_padded(block, 1), first, second, answers, out):
        return None
    return out / (1 if pairs.strict else 2)
