"""What a split gains, from the margins of a cell and of its yes side.

A margin is the weight with i before j less the weight with j before i. Gains are in total weight:
the cell's weight times the fall in its criterion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..count.joint import Joint
from ..count.pairs import Pairs
from ..runtime.arrays import Array

TIE = 1e-11
"""Gains this close, relatively, are equal; and a side this small is what rounding left of an empty one."""


def _variability_gain(side: Array, side_weight: Array, whole: Array, weight: float) -> Array:
    """The between-sides sum of squares of the pair vectors, as in CART's regression trees.

    For a cell of weight W and margins M, whose yes side has w and m, it is |W m - w M|^2 / (4 W w (W - w)). In that
    form nothing large is subtracted after squaring.
    """
    excess = side * weight
    excess -= side_weight[:, None] * whole
    return np.einsum("ap,ap->a", excess, excess) / (4 * weight * side_weight * (weight - side_weight))


def _minority_gain(side: Array, side_weight: Array, whole: Array, weight: float) -> Array:
    """A pair's minority weighs (W - |M|) / 2, so the split gains (|m| + |M - m| - |M|) / 2 on it."""
    return (np.abs(side) + np.abs(whole - side) - np.abs(whole)).sum(axis=1) / 2


@dataclass(frozen=True)
class Criterion:
    gain: Callable[[Array, Array, Array, float], Array]
    value: Callable[[Any], float]  # of a cell's counts


CRITERIA = {
    "variability": Criterion(_variability_gain, lambda counts: counts.variability),
    "minority": Criterion(_minority_gain, lambda counts: counts.minority),
}


def allowed(side_weight: Array, weight: float, least: float) -> Array:
    """Both sides are non-empty and heavy enough."""
    smaller = np.minimum(side_weight, weight - side_weight)
    return (smaller > TIE * weight) & (smaller >= least * (1 - TIE))


def gains(joint: Joint, pairs: Pairs, asked: Array, criterion: Criterion, least: float) -> Array:
    """The gain of each question asked; minus infinity where the split is not allowed."""
    side_weight, by_question = joint.yes[0, asked], np.full(len(asked), -np.inf)
    whole, usable = pairs.margins(joint.yes[0], joint.weight), np.flatnonzero(allowed(side_weight, joint.weight, least))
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


def balance(yes: Array, weight: float, least: float) -> Array:
    """The merit of the paper's cheap rule: the weight of the smaller side."""
    return np.where(allowed(yes, weight, least), np.minimum(yes, weight - yes), -np.inf)
