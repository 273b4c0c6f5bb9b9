"""The directions in which a group's lists vary most, and how much one taste would vary.

Under one taste, the lists' residuals (wins less expected wins) are noise. Where two tastes are mixed, they are long in
the direction from one to the other. So the measure is the variance along their main axis, with each item scaled to a
variance of 1: the score test for heterogeneity, in its best direction. What noise alone gives depends on the lengths,
the ties and who saw what, so it is measured on a null replicate: like lists drawn from one taste.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, dot
from .choices import Choices
from .draws import null_replicate
from .settings import SearchSettings

_POWERS = (1.0, 1.15, 1.3, 1.5, 1.8, 2.2, 3.0, 4.0, 6.0)  # the grid that `_power_for_ties` searches
_POWER_ENTRIES = 2**12  # about so many entries are compared in that search


@dataclass(frozen=True, eq=False)
class Axis:
    variance: float
    positions: Array  # of each person along it


def _residuals(choices: Choices, worths: Array) -> tuple[Any, Array]:
    """Each person's wins less those expected: a sparse [person, item], less the outer product of a number for each
    person with the worths. This is the gradient of their likelihood in the log-worths."""
    from scipy.sparse import csr_matrix

    lists, of_entries = choices.lists, worths[choices.items]
    terms = choices.under(of_entries)
    parts = choices.won - terms.extra_exposures * of_entries, lists.items.copy(), lists.offsets[lists.person_offsets]
    listed = csr_matrix(parts, shape=(lists.n_people, lists.n_items))
    if lists.ranking_keys is not None:
        listed.sum_duplicates()
    return listed, lists.by_person(terms.unlisted_exposures)


def main_axes(
    choices: Choices, weights: Array, worths: Array, count: int, rng: np.random.Generator, settings: SearchSettings
) -> list[Axis]:
    """The `count` main axes of the residuals, given each person's weight. Equal lists have none.

    They are found by Lanczos's method, from a random start.
    """
    listed, of_unlisted = _residuals(choices, worths)
    by_item = listed.T
    # A long list says more, but it is still one person.
    squares = weights / weights.mean() / np.maximum(choices.person_counts, 1)
    row_scale = np.sqrt(squares)
    lengths, items = np.diff(listed.indptr), listed.indices.astype(np.intp)
    means = (by_item @ squares - worths * dot(of_unlisted, squares)) / squares.sum()
    # The square of (listed - worth * unlisted), with the last term summed over all the people at once.
    cross = listed.data * (listed.data - 2 * worths[items] * np.repeat(of_unlisted, lengths))
    variances = np.bincount(items, np.repeat(squares, lengths) * cross, len(worths))
    variances += worths**2 * dot(squares, of_unlisted**2) - means**2 * squares.sum()
    precisions = 1 / (variances.clip(min=0) + settings.added_item_variance * squares.mean())

    def image(positions: Array) -> Array:
        """The product of the people's Gram matrix, centred and scaled, with a vector."""
        scaled = positions * row_scale
        direction = (by_item @ scaled - worths * dot(of_unlisted, scaled) - means * scaled.sum()) * precisions
        return (listed @ direction - of_unlisted * dot(worths, direction) - dot(means, direction)) * row_scale

    steps = min(settings.lanczos_steps, len(weights))
    basis, images = np.empty((2, steps, len(weights)))
    positions = image(rng.normal(size=len(weights)))
    for step in range(steps):
        size = np.sqrt(dot(positions, positions))
        for _ in range(2):  # twice, or rounding brings back the axes already found
            positions = positions - np.einsum("a,ai->i", np.einsum("ai,i->a", basis[:step], positions), basis[:step])
        if (left := np.sqrt(dot(positions, positions))) <= 1e-8 * size:
            basis, images = basis[:step], images[:step]
            break
        basis[step] = positions / left
        images[step] = positions = image(basis[step])
    if not len(basis):
        return []
    variances, vectors = np.linalg.eigh(np.einsum("ai,bi->ab", basis, images))
    axes = np.einsum("ak,ai->ki", vectors[:, ::-1][:, :count], basis)
    return [
        Axis(float(variance), axis * np.sign(axis[np.abs(axis).argmax()]))
        for variance, axis in zip(variances[::-1], axes)
        if variance > 1e-9
    ]


def _power_for_ties(choices: Choices, worths: Array, replicate: Callable[[Ragged, float], Ragged]) -> float:
    """The power of the worths to draw a replicate from: the first whose lists fit the taste as well as these do.

    Worths fitted to ties are too flat, so the power may be above 1.
    """
    lists = choices.lists
    if lists.opens_tier.all():
        return 1.0
    some = lists.take(slice(None, None, 1 + lists.size // _POWER_ENTRIES))

    def fit(these: Ragged) -> float:
        laid_out = Choices(these)
        return float(laid_out.under(worths[laid_out.items]).log_likelihoods.sum())

    own = fit(some)
    return _POWERS[bisect_left(_POWERS[:-1], True, key=lambda power: fit(replicate(some, power)) >= own)]


def _n_replicates(n_people: int) -> int:
    if n_people >= 1000:
        return 1
    return 2 if n_people >= 200 else 4


def null_variances(
    choices: Choices, weights: Array, worths: Array, rng: np.random.Generator, settings: SearchSettings
) -> Iterator[float]:
    """The variance along the main axis that one taste would give: of several replicates, where the people are few."""
    ascending = np.argsort(worths, kind="stable")

    def replicate(lists: Ragged, power: float) -> Ragged:
        return null_replicate(lists, np.maximum(worths**power, 1e-300), rng, ascending)

    power = _power_for_ties(choices, worths, replicate)
    for _ in range(_n_replicates(choices.lists.n_people)):
        axes = main_axes(Choices(replicate(choices.lists, power)), weights, worths, 1, rng, settings)
        yield max([1.0, *(axis.variance for axis in axes)])
