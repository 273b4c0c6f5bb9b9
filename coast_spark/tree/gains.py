"""What a split gains: from the counts of a pass, or for every question at once on rankings that the driver holds.

A margin is the weight with i before j less the weight with j before i. Gains are in total weight:
the cell's weight times the fall in its criterion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..count.kernels import Joint, joint_counts, squared_covariances, sum_over_rankings
from ..count.pairs import Pairs
from ..data.block import Block
from ..runtime.arrays import Array, slices

TIE = 1e-11
"""Gains this close, relatively, are equal; and a side this small is what rounding left of an empty one."""
_MAX_TEMPORARY_SIZE = 2**22  # numbers in the largest temporary array
# Heuristics: more of either gives a better shortlist and a slower driver. The benchmark `screening` measures the loss.
_SKETCH_ROWS = 2048  # the rankings that `sketched_gains` reads
_SKETCH_AXES = 12  # the principal axes that it measures questions against


class CellSums(Protocol):
    """What a splitter keeps of a cell while the tree grows: usually its `Counts`."""

    @property
    def weight(self) -> float: ...

    @property
    def variability(self) -> float: ...

    def __sub__(self, other: Any) -> CellSums: ...


def comparable(gain: float) -> float:
    """The gain without its last digits, which depend on the order of the additions."""
    return float(f"{gain:.10e}")


def _variability_gain(side: Array, side_weight: Array, whole: Array, weight: float) -> Array:
    """The between-sides sum of squares of the pair vectors, as in CART's regression trees.

    For a cell of weight W and margins M, whose yes side has w and m, it is |W m - w M|^2 / (4 W w (W - w)). In that
    form nothing large is subtracted after squaring.
    """
    excess = side * weight
    excess -= side_weight[:, None] * whole
    return np.einsum("ap,ap->a", excess, excess) / (4 * weight * side_weight * (weight - side_weight))


def _minority_gain(side: Array, side_weight: Array, whole: Array, weight: float) -> Array:
    """The fall in the pairs' minorities. One weighs (W - |M|) / 2, so a split gains (|m| + |M - m| - |M|) / 2 on it."""
    return (np.abs(side) + np.abs(whole - side) - np.abs(whole)).sum(axis=1) / 2


@dataclass(frozen=True)
class Criterion:
    """What a tree minimises: a cell's value, and what a split takes off it."""

    gain: Callable[[Array, Array, Array, float], Array]
    value: Callable[[Any], float]  # of a cell's counts


CRITERIA = {
    "variability": Criterion(_variability_gain, lambda counts: counts.variability),
    "minority": Criterion(_minority_gain, lambda counts: counts.minority),
}


def allowed(side_weight: Array, weight: float, min_weight: float) -> Array:
    """Whether both sides of each split are non-empty and heavy enough."""
    smaller = np.minimum(side_weight, weight - side_weight)
    return (smaller > TIE * weight) & (smaller >= min_weight * (1 - TIE))


def gains(joint: Joint, pairs: Pairs, asked: Array, criterion: Criterion, min_weight: float) -> Array:
    """The gain of each question asked; minus infinity where the split is not allowed."""
    side_weight = joint.yes[0, asked]
    by_question = np.full(len(asked), -np.inf)
    whole = pairs.margins(joint.yes[0], joint.weight)
    usable = np.flatnonzero(allowed(side_weight, joint.weight, min_weight))
    for part in np.array_split(usable, 1 + len(usable) * len(pairs) // 2**17):
        side = pairs.margins(joint.yes[1 + part], side_weight[part])
        by_question[part] = criterion.gain(side, side_weight[part], whole, joint.weight)
    return by_question


def best_first(questions: Array, merits: Array, pairs: Pairs, tolerance: float = TIE) -> Array:
    """Positions of the allowed questions, by falling merit; those tied for the best go by lowest pair."""
    usable = np.flatnonzero(merits > -np.inf)
    if not len(usable):
        return usable
    top = merits[usable].max()
    levelled = np.minimum(merits[usable], top - abs(top) * tolerance)
    return usable[np.lexsort((pairs.precedence(questions[usable]), -levelled))]


def balance(yes: Array, weight: float, min_weight: float) -> Array:
    """The merit of the paper's cheap rule: the weight of the smaller side."""
    return np.where(allowed(yes, weight, min_weight), np.minimum(yes, weight - yes), -np.inf)


# Gains on rankings that the driver holds: all of a cell's, or a sample.


def exhaustive_work(rows: int, pairs: Pairs) -> int:
    """About the number of operations that `all_gains` takes on so many rankings."""
    return rows * len(pairs) * min(rows, len(pairs))


def gains_of(block: Block, pairs: Pairs, asked: Array, criterion: Criterion, min_weight: float) -> Array:
    """The gain of each question asked, counted on these rankings."""
    parts = [asked[part] for part in slices(len(asked), _MAX_TEMPORARY_SIZE // len(pairs))]
    by_part = [
        gains(Joint(block.total, joint_counts(block, pairs, part)), pairs, part, criterion, min_weight)
        for part in parts
    ]
    return np.concatenate([np.empty(0), *by_part])


def all_gains(block: Block, pairs: Pairs, criterion: Criterion, min_weight: float) -> Array:
    """Every question's gain, through pairs of pairs or, when there are far fewer rankings, pairs of rankings."""
    if criterion is CRITERIA["variability"]:
        if len(block) < min(len(pairs) / 3, 5000):
            return _gram_gains(block, pairs, min_weight)
        if found := squared_covariances(block, pairs):
            # On strict rankings, the W m - w M of `_variability_gain` is twice the question's row of covariances.
            yes, squares = found
            weight = block.total
            usable = allowed(yes, weight, min_weight)
            return np.divide(squares, weight * yes * (weight - yes), out=np.full(len(pairs), -np.inf), where=usable)
    return gains_of(block, pairs, np.arange(len(pairs)), criterion, min_weight)


def _gram_gains(block: Block, pairs: Pairs, min_weight: float) -> Array:
    """Every question's gain, from pairs of rankings.

    With G the centred, weighted Gram matrix of the pair vectors, a yes side b gains b'Gb (1/yes + 1/no).
    """
    weights = block.row_weights / block.total
    min_weight = min_weight / block.total
    step = _MAX_TEMPORARY_SIZE // len(block)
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
        estimates = np.full(len(asked), -np.inf)
        error = np.zeros(len(asked))
        for part in slices(len(asked), step):
            yes = block.before(pairs.first[asked[part]], pairs.second[asked[part]])
            side = yes @ weights
            usable = np.flatnonzero(allowed(side, 1.0, min_weight))
            sides = yes[usable].astype(matrix.dtype)
            factor = 1 / (side * (1 - side))[usable]
            estimates[part.start + usable] = np.einsum("ar,ar->a", sides @ matrix, sides) * factor
            error[part.start + usable] = (sides @ lengths) ** 2 * factor * 2 * len(block) * np.finfo(matrix.dtype).eps
        return estimates, error

    # float32 is twice as fast, and rules out all but the few questions that its rounding cannot tell from the best.
    lengths = np.sqrt(gram.diagonal().clip(min=0)).astype(np.float32)
    by_question, error = forms(np.arange(len(pairs)), gram.astype(np.float32))
    close = np.flatnonzero((by_question + error >= (by_question - error).max()) & (by_question > -np.inf))
    by_question[close] = forms(close, gram)[0]
    return by_question * block.total


def sketched_gains(block: Block, pairs: Pairs, min_weight: float) -> Array:
    """Numbers that rise with the gain, at a cost linear in the pairs.

    Most of what a question explains of the pair vectors, it explains of their row sums, the ranks. So
    this measures each question against the leading principal axes of the ranks alone.
    """
    part = block.at_most(_SKETCH_ROWS)
    weights = part.row_weights / part.total
    ranks = part.mean_ranks()
    ranks -= weights @ ranks
    axes = np.linalg.eigh((ranks.T * weights) @ ranks)[1][:, -_SKETCH_AXES:]
    factors = np.vstack([np.ones(len(part)), (ranks @ axes).T]) * weights
    sums = sum_over_rankings(part, pairs, factors.astype(np.float32))
    side = np.clip(sums[0], 1e-5, 1 - 1e-5)
    usable = (side == sums[0]) & allowed(side, 1.0, min_weight / block.total)
    return np.where(usable, (sums[1:] ** 2).sum(axis=0) / (side * (1 - side)), -np.inf)
