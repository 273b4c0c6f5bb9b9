"""Two products of the yes/no matrix of a block: sums over its rankings, and sums over its pairs.

`dense` and `ragged` each compute them for one form of block, with the same results.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..rankings.block import Block
from ..rankings.forms import Dense, Ragged
from ..runtime.arrays import Array, slices
from . import dense, ragged
from .pairs import Counts, Pairs
from .terms import Terms, order_terms

NOTHING = np.empty(0, np.int64)
"""No questions asked: only a cell's own counts are wanted."""
_MANY_QUESTIONS = 256  # past which bits are quicker than taking each yes side apart
_DENSE_CELLS = 2**24


def _dense_parts(block: Block) -> Iterator[Dense]:
    if isinstance(block, Dense):
        yield block
    else:
        yield from (block.take(rows).dense() for rows in slices(len(block), _DENSE_CELLS // block.n_items))


def sum_over_rankings(block: Block, pairs: Pairs, factors: Array) -> Array:
    """out[k, q]: the sum of factors[k, r] over the rankings r that say yes to question q."""
    if isinstance(block, Ragged):
        return ragged.sum_over_rankings(block, pairs, factors)
    return dense.sum_over_rankings(block.dense(), pairs, factors)


def joint_counts(block: Block, pairs: Pairs, asked: Array, out: Array | None = None) -> Array:
    """Row 0: the weight that says yes to each question. Row 1 + a: the same among those that say yes to asked[a].

    The counts are added to `out`, if given.
    """
    out = np.zeros((len(asked) + 1, len(pairs))) if out is None else out
    if isinstance(block, Ragged) and len(asked) <= _MANY_QUESTIONS:
        ragged.add_joint_counts(block, pairs, asked, out)
    else:
        for part in _dense_parts(block):
            dense.add_joint_counts(part, pairs, asked, out)
    return out


def yes_counts(block: Block, pairs: Pairs) -> Array:
    """The weight that says yes to each question."""
    return joint_counts(block, pairs, NOTHING)[0]


def count_block(block: Block, pairs: Pairs | None = None) -> Counts:
    if isinstance(block, Ragged):
        return Counts(block.total, ragged.before_counts(block))
    pairs = pairs or Pairs(block.n_items, False)
    return pairs.counts(yes_counts(block, pairs), block.total)


def sum_over_pairs(block: Block, terms: Array | Terms) -> Array:
    """out[k, r]: the sum of terms[k, i, j] over the pairs that ranking r has as i strictly before j."""
    terms = terms if isinstance(terms, Terms) else Terms.of(terms)
    if isinstance(block, Ragged):
        return ragged.sum_over_pairs(block, terms) / terms.scale
    return dense.sum_over_pairs(block.dense(), terms.grid) / terms.scale


def distances(block: Block, orders: Array) -> Array:
    """out[k, r]: the distance from ranking r to the strict order orders[k]."""
    if isinstance(block, Ragged):
        return ragged.distances(block, orders)
    if (compiled := dense.compiled_distances(block.dense(), orders)) is not None:
        return compiled
    half = block.n_items * (block.n_items - 1) / 4
    parts = slices(len(orders), 2**22 // block.n_items**2)
    return np.concatenate(
        [half + sum_over_pairs(block, np.stack(list(map(order_terms, orders[part])))) for part in parts]
    )
