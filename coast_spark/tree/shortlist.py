"""Rank the questions of a cell on rankings that the driver holds: all of them, or a sample."""

from __future__ import annotations

import numpy as np

from ..count.joint import Joint
from ..count.kernels import joint_counts, sum_over_rankings
from ..count.pairs import Pairs
from ..rankings.block import Block
from ..runtime.arrays import Array, slices
from .criteria import CRITERIA, Criterion, allowed, gains

_CHUNK = 2**22  # numbers in the largest temporary
_SKETCH_ROWS, _SKETCH_AXES = 2048, 12


def exhaustive_work(rows: int, pairs: Pairs) -> int:
    return rows * len(pairs) * min(rows, len(pairs))


def gains_of(block: Block, pairs: Pairs, asked: Array, criterion: Criterion, least: float) -> Array:
    parts = [asked[part] for part in slices(len(asked), _CHUNK // len(pairs))]
    by_part = [
        gains(Joint(block.total, joint_counts(block, pairs, part)), pairs, part, criterion, least) for part in parts
    ]
    return np.concatenate([np.empty(0), *by_part])


def all_gains(block: Block, pairs: Pairs, criterion: Criterion, least: float) -> Array:
    """Every question's gain, through pairs of pairs or, when there are far fewer rankings, pairs of rankings."""
    if criterion is CRITERIA["variability"] and len(block) < min(len(pairs) / 3, 5000):
        return _gram_gains(block, pairs, least)
    return gains_of(block, pairs, np.arange(len(pairs)), criterion, least)


def _gram_gains(block: Block, pairs: Pairs, least: float) -> Array:
    """With G the centred, weighted Gram matrix of the pair vectors, a yes side b gains b'Gb (1/yes + 1/no)."""
    weights, least, step = block.row_weights / block.total, least / block.total, _CHUNK // len(block)
    gram = np.zeros((len(block), len(block)))
    for part in slices(pairs.m, step):
        first, second = pairs.first[part], pairs.second[part]
        signs = block.before(first, second).astype(np.float32) - block.before(second, first)
        gram += signs.T @ signs
    means = gram @ weights
    gram += means @ weights - means[:, None] - means
    gram *= np.outer(weights, weights) / 4

    def forms(asked: Array, matrix: Array) -> tuple[Array, Array]:
        """The gains, and a bound on their rounding error."""
        estimates, error = np.full(len(asked), -np.inf), np.zeros(len(asked))
        for part in slices(len(asked), step):
            yes = block.before(pairs.first[asked[part]], pairs.second[asked[part]])
            side = yes @ weights
            usable = np.flatnonzero(allowed(side, 1.0, least))
            sides, factor = yes[usable].astype(matrix.dtype), 1 / (side * (1 - side))[usable]
            estimates[part.start + usable] = np.einsum("ar,ar->a", sides @ matrix, sides) * factor
            error[part.start + usable] = (sides @ lengths) ** 2 * factor * 2 * len(block) * np.finfo(matrix.dtype).eps
        return estimates, error

    # float32 is twice as fast, and rules out all but the few questions that its rounding cannot tell from the best.
    lengths = np.sqrt(gram.diagonal().clip(min=0)).astype(np.float32)
    by_question, error = forms(np.arange(len(pairs)), gram.astype(np.float32))
    close = np.flatnonzero((by_question + error >= (by_question - error).max()) & (by_question > -np.inf))
    by_question[close] = forms(close, gram)[0]
    return by_question * block.total


def sketched_gains(block: Block, pairs: Pairs, least: float) -> Array:
    """Numbers that rise with the gain, at a cost linear in the pairs.

    Most of what a question explains of the pair vectors, it explains of their row sums, the ranks. So
    this measures each question against the leading principal axes of the ranks alone.
    """
    part = block.at_most(_SKETCH_ROWS)
    weights = part.row_weights / part.total
    ranks = part.mean_ranks()
    ranks -= weights @ ranks
    axes = np.linalg.eigh((ranks.T * weights) @ ranks)[1][:, -_SKETCH_AXES:]
    sums = sum_over_rankings(
        part, pairs, (np.vstack([np.ones(len(part)), (ranks @ axes).T]) * weights).astype(np.float32)
    )
    side = np.clip(sums[0], 1e-5, 1 - 1e-5)
    usable = (side == sums[0]) & allowed(side, 1.0, least / block.total)
    return np.where(usable, (sums[1:] ** 2).sum(axis=0) / (side * (1 - side)), -np.inf)
