"""Quick orders from a cell's margins, where margins[i, j] > 0 if a majority has i before j."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..runtime.arrays import Array


def disagreement(margins: Array, order: Array) -> float:
    """The sum of the majorities that the order overrules."""
    return float(np.tril(margins[np.ix_(order, order)]).clip(min=0).sum())


def borda(margins: Array) -> Array:
    """The order by mean rank."""
    return np.argsort(-margins.sum(axis=1), kind="stable")


def copeland(margins: Array) -> Array:
    """The order by majorities won less majorities lost, and then by mean rank."""
    return np.lexsort((-margins.sum(axis=1), -np.sign(margins).sum(axis=1)))


def improve(margins: Array, order: Array) -> Array:
    """Move one item at a time to its best place, until no move helps."""
    order = order.copy()
    tolerance = 1e-12 * np.abs(margins).max(initial=0)
    passed = np.zeros((len(order), len(order) + 1))  # [a, s]: the margins of item a over the first s items
    while True:
        np.cumsum(margins[order][:, order], axis=1, out=passed[:, 1:])
        movable = order[passed.diagonal() - passed.min(axis=1) > tolerance]
        if not len(movable):
            return order
        row = np.zeros(len(order) + 1)
        for item in movable.tolist():
            np.cumsum(margins[item, order], out=row[1:])
            here = int((order == item).argmax())
            slot = int(row.argmin())
            if row[here] - row[slot] > tolerance:
                if slot > here:
                    order[here : slot - 1] = order[here + 1 : slot]
                    order[slot - 1] = item
                else:
                    order[slot + 1 : here + 1] = order[slot:here]
                    order[slot] = item


def local_search(margins: Array, rng: np.random.Generator, kicks: int = 20) -> Array:
    """The best local optimum from Borda's and Copeland's orders, and from shuffling a stretch of the best so far."""
    best = min(
        (improve(margins, start(margins)) for start in (borda, copeland)), key=lambda o: disagreement(margins, o)
    )
    cost = disagreement(margins, best)
    for _ in range(kicks if len(best) <= 200 else 0):
        if cost == 0:
            break
        trial = best.copy()
        start = rng.integers(max(1, len(best) - 8))
        rng.shuffle(trial[start : start + 16])
        trial = improve(margins, trial)
        if (trial_cost := disagreement(margins, trial)) < cost:
            best, cost = trial, trial_cost
    return best


def climb(margins: Array, order: Array) -> Iterator[Array]:
    """The paper's chain: swap the two neighbours that add most depth. Yields one array, changed in place."""
    order = order.copy()
    while True:
        yield order
        rises = margins[order[1:], order[:-1]]
        place = int(rises.argmax())
        if rises[place] <= 0:
            return
        order[place], order[place + 1] = order[place + 1], order[place]


def depth_climb(margins: Array, rng: np.random.Generator, chains: int = 5) -> Array:
    """The deepest end of a few chains from random orders."""
    ends = []
    for _ in range(chains):
        *_, end = climb(margins, rng.permutation(len(margins)))
        ends.append(end)
    return min(ends, key=lambda order: disagreement(margins, order))
