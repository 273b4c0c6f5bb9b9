"""Two products of the yes/no matrix of a block: sums over its rankings, and sums over its pairs.

`dense` and `ragged` each compute them for one form of block, with the same results.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.block import Block, Dense, Ragged
from ..runtime.arrays import Array, slices
from . import dense, ragged
from .cells import Cell, rows_in
from .pairs import Counts, Pairs, Terms, order_terms

NOTHING = np.empty(0, np.int64)
"""No questions asked: only a cell's own counts are wanted."""
_MANY_QUESTIONS = 256  # past which bits are quicker than taking each yes side apart
_UNCACHED_QUESTIONS = 512  # past which the joint counts of every two, at 2 MB, outgrow the processor's cache
_DENSE_CELLS = 2**24  # the most rankings times items that are made dense at once; bounds the memory


def _dense_parts(block: Block) -> Iterator[Dense]:
    if isinstance(block, Dense):
        yield block
    else:
        yield from (block.take(rows).dense() for rows in slices(len(block), _DENSE_CELLS // block.n_items))


def sum_over_rankings(block: Block, pairs: Pairs, factors: Array) -> Array:
    """Return out[k, q], the sum of factors[k, r] over the rankings r that say yes to question q."""
    if isinstance(block, Ragged):
        return ragged.sum_over_rankings(block, pairs, factors)
    return dense.sum_over_rankings(block.dense(), pairs, factors)


def joint_counts(block: Block, pairs: Pairs, asked: Array, out: Array | None = None) -> Array:
    """The weight that says yes to each question: in row 0 among all, and in row 1 + a among the yeses to asked[a].

    The counts are added to `out`, if given.
    """
    out = np.zeros((len(asked) + 1, len(pairs))) if out is None else out
    if isinstance(block, Ragged) and len(asked) <= _MANY_QUESTIONS:
        ragged.add_joint_counts(block, pairs, asked, out)
    else:
        for part in _dense_parts(block):
            dense.add_joint_counts(part, pairs, asked, out)
    return out


def squared_covariances(block: Block, pairs: Pairs) -> tuple[Array, Array] | None:
    """For each question, the rankings that say yes, and the sum of the squares of its answer's covariances with all
    the answers, each times the squared number of rankings.

    A compiled shortcut for many questions on strict, unweighted rankings. Where it is None, use `joint_counts`.
    """
    is_plain = isinstance(block, Dense) and pairs.strict and block.weights is None
    if not is_plain or len(pairs) <= _UNCACHED_QUESTIONS:
        return None
    return dense.compiled_squared_covariances(block.dense(), pairs)


def yes_counts(block: Block, pairs: Pairs) -> Array:
    """The weight that says yes to each question."""
    return joint_counts(block, pairs, NOTHING)[0]


def count_block(block: Block, pairs: Pairs | None = None) -> Counts:
    if isinstance(block, Ragged):
        return Counts(block.total, ragged.before_counts(block))
    pairs = pairs or Pairs(block.n_items, False)
    return pairs.counts(yes_counts(block, pairs), block.total)


def sum_over_pairs(block: Block, terms: Array | Terms) -> Array:
    """Return out[k, r], the sum of terms[k, i, j] over the pairs that ranking r has as i strictly before j."""
    terms = terms if isinstance(terms, Terms) else Terms.of(terms)
    if len(block) == 1:
        return ragged.sum_over_pairs_of_one(block.ragged(), terms) / terms.scale
    if isinstance(block, Ragged):
        return ragged.sum_over_pairs(block, terms) / terms.scale
    return dense.sum_over_pairs(block.dense(), terms.grid) / terms.scale


def distances(block: Block, orders: Array) -> Array:
    """Return out[k, r], the distance from ranking r to the strict order orders[k]."""
    if isinstance(block, Ragged) or len(block) == 1:
        return ragged.distances(block.ragged(), orders)
    if (compiled := dense.compiled_distances(block.dense(), orders)) is not None:
        return compiled
    half = block.n_items * (block.n_items - 1) / 4
    parts = slices(len(orders), 2**22 // block.n_items**2)
    return np.concatenate(
        [half + sum_over_pairs(block, np.stack(list(map(order_terms, orders[part])))) for part in parts]
    )


# The counts that a split is chosen from: for a cell, and for the yes side of each of a few questions in it.


class Request(NamedTuple):
    cell: Cell
    asked: Array  # the questions whose yes sides are to be counted in it


@dataclass(frozen=True, eq=False)
class Joint:
    """A cell's weight and `joint_counts`."""

    weight: float
    yes: Array

    @classmethod
    def empty(cls, pairs: Pairs, asked: Array) -> Joint:
        return cls(0.0, np.zeros((len(asked) + 1, len(pairs))))

    def __add__(self, other: Joint) -> Joint:
        return Joint(self.weight + other.weight, np.add(self.yes, other.yes, dtype=float))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle whole counts in half the bytes."""
        small = self.yes.astype(np.uint32) if self.weight < 2**32 else self.yes
        return Joint, (self.weight, small if np.array_equal(small, self.yes) else self.yes)


class JointCounter:
    """The task of a pass of growth. Its keys are the positions of the requests.

    Where a cell lies within another that asks the same questions, its rankings are counted for the inner one alone,
    and `whole` adds them to the outer one.
    """

    def __init__(self, pairs: Pairs, requests: Sequence[Request]) -> None:
        self._pairs, self._requests = pairs, requests
        self._inner: list[list[int]] = [[] for _ in requests]
        keys = {(cell, asked.tobytes()): key for key, (cell, asked) in enumerate(requests)}
        for (cell, asked), key in keys.items():
            for depth in reversed(range(len(cell))):
                if (nearest_outer := keys.get((cell[:depth], asked))) is not None:
                    self._inner[nearest_outer].append(key)
                    break

    def __call__(self, blocks: Iterator[Block]) -> Iterable[tuple[int, Joint]]:
        partials: dict[int, Joint] = {}
        for block in blocks:
            for key, (cell, asked) in enumerate(self._requests):
                is_own = rows_in(block, cell)
                for inner in self._inner[key]:
                    is_own &= ~rows_in(block, self._requests[inner].cell)
                if is_own.any():
                    own = block if is_own.all() else block.take(is_own)
                    so_far = partials.get(key) or Joint.empty(self._pairs, asked)
                    partials[key] = Joint(so_far.weight + own.total, joint_counts(own, self._pairs, asked, so_far.yes))
        return partials.items()

    def whole(self, merged: Mapping[int, Joint]) -> Iterator[tuple[Request, Joint]]:
        """Each request's counts, from the merged results of the task. Inner cells come first."""
        joints = dict(merged)
        for key, request in sorted(enumerate(self._requests), key=lambda keyed: -len(keyed[1].cell)):
            parts = [joints[part] for part in (key, *self._inner[key]) if part in joints]
            joints[key] = sum(parts, Joint.empty(self._pairs, request.asked))
            yield request, joints[key]
