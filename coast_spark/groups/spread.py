"""Do some lists differ among themselves more than one taste would make them?

Under one taste, the lists' surprises (wins less expected wins) are noise. Where two tastes are mixed, they are
long in the direction from one to the other. So the measure is the variance along their main axis, with each item
scaled to a variance of 1: the score test for heterogeneity, in its best direction. What noise alone gives depends
on the lengths, the ties and who saw what, so it is measured on a twin of the lists, drawn from one taste.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array, dot
from .draw import twin
from .luce import Choices, Tastes

_SELDOM = 4.0  # wins' worth of variance added to each item's, so that a few rare items cannot make an axis
_STEPS = 12
_POWERS = (1.0, 1.15, 1.3, 1.5, 1.8, 2.2, 3.0, 4.0, 6.0)


@dataclass(frozen=True, eq=False)
class Axis:
    variance: float
    positions: Array  # of each list along it


def main_axis(choices: Choices, taste: Tastes, rng: np.random.Generator) -> Axis:
    """By Lanczos's method, from a random start."""
    surprises, of_unlisted = choices.surprises(taste)
    worths, weights = taste.worths[:, 0], choices.lists.person_weights
    # A long list says more, but it is still one person.
    row_scale = np.sqrt(weights / weights.mean() / np.maximum(choices.person_counts, 1))
    squares = row_scale**2
    means = (surprises.T @ squares - worths * dot(of_unlisted, squares)) / squares.sum()
    rows, items = np.repeat(np.arange(len(weights)), np.diff(surprises.indptr)), surprises.indices
    where_listed = np.bincount(
        items, squares[rows] * (surprises.data - worths[items] * of_unlisted[rows]) ** 2, len(worths)
    )
    where_not = dot(squares, of_unlisted**2) - np.bincount(items, (squares * of_unlisted**2)[rows], len(worths))
    variances = where_listed + worths**2 * where_not.clip(min=0) - means**2 * squares.sum()
    column_scale = 1 / np.sqrt(variances.clip(min=0) + _SELDOM * squares.mean())

    def positions_along(direction: Array) -> Array:
        scaled = direction * column_scale
        return (surprises @ scaled - of_unlisted * dot(worths, scaled) - dot(means, scaled)) * row_scale

    def direction_of(positions: Array) -> Array:
        scaled = positions * row_scale
        return (surprises.T @ scaled - worths * dot(of_unlisted, scaled) - means * scaled.sum()) * column_scale

    basis, images = list[Array](), list[Array]()
    positions = positions_along(direction_of(rng.normal(size=len(weights))))
    for _ in range(min(_STEPS, len(weights))):
        size = np.sqrt(dot(positions, positions))
        for earlier in basis * 2:  # twice, or rounding brings back the axes already found
            positions = positions - dot(earlier, positions) * earlier
        if (left := np.sqrt(dot(positions, positions))) <= 1e-8 * size:
            break
        basis.append(positions / left)
        images.append(positions := positions_along(direction_of(basis[-1])))
    if not basis:
        return Axis(0.0, np.zeros(len(weights)))
    values, vectors = np.linalg.eigh(np.einsum("ai,bi->ab", basis, images))
    axis = np.einsum("a,ai->i", vectors[:, -1], basis)
    return Axis(float(values[-1]), axis * np.sign(axis[np.abs(axis).argmax()]))


def twin_variance(choices: Choices, taste: Tastes, rng: np.random.Generator) -> float:
    """The variance along the main axis of a twin of the lists.

    Worths fitted to ties are too flat, so a twin with ties is drawn from a power of them: the first that fits the
    taste as well as the lists do.
    """
    lists = choices.lists
    powers = (1.0,) if lists.opens_tier.all() else _POWERS
    own = choices.log_likelihoods(taste).sum()
    for power in powers:
        drawn = Choices(twin(lists, np.maximum(taste.worths[:, 0] ** power, 1e-300), rng))
        if len(powers) == 1 or drawn.log_likelihoods(taste).sum() >= own:
            break
    return main_axis(drawn, taste, rng).variance
