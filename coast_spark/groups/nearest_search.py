"""The best K consensus rankings that a search on rankings in memory can find: K-medians under Kendall's tau.

The search starts from the tree's leaves and from k-means on ranks, alternates assignment and medians, and
then keeps trying to move the least useful median to where another group would split.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ..count.kernels import distances, sum_over_rankings
from ..count.pairs import Counts, Pairs
from ..median.heuristics import borda, improve
from ..rankings.block import Block
from ..runtime.arrays import Array

_ROUNDS = 50
_EFFORT = 6e8  # rankings times pairs times trials


@dataclass(frozen=True, eq=False)
class Solution:
    orders: Array  # (K, n)
    distances: Array  # (K, rankings)
    labels: Array
    margins: Array  # (K, pairs) of the rankings with each label
    cost: float


def ward(cells: list[Counts], count: int) -> list[Counts]:
    """Merge the two cells whose union adds least variability, until `count` are left."""
    cells = list(cells)
    while len(cells) > count:
        weights = np.array([cell.weight for cell in cells])
        means = np.stack([cell.probabilities.ravel() for cell in cells])
        inner = means @ means.T
        added = (inner.diagonal()[:, None] + inner.diagonal() - 2 * inner) / (1 / weights[:, None] + 1 / weights)
        added[np.tril_indices(len(cells))] = np.inf
        first, second = np.unravel_index(added.argmin(), added.shape)
        cells[first] += cells.pop(second)
    return cells


class Search:
    def __init__(self, block: Block, seed: int) -> None:
        self.block, self.weights, self.ranks = block, block.row_weights, block.mean_ranks()
        self.pairs = Pairs(block.n_items, bool(block.complete.all()))
        self.rng = np.random.default_rng(seed)
        self.effort = _EFFORT / (len(block) * len(self.pairs))

    def _margins(self, rows: Array, membership: Array) -> Array:
        factors = membership * self.weights[rows]
        exact_in_float32 = self.block.weights is None
        yes = sum_over_rankings(
            self.block.take(rows), self.pairs, factors.astype(np.float32 if exact_in_float32 else float)
        )
        return self.pairs.margins(yes, factors.sum(axis=1))

    def _square(self, margins: Array) -> Array:
        square = np.zeros((self.block.n_items,) * 2)
        square[self.pairs.first[: self.pairs.m], self.pairs.second[: self.pairs.m]] = margins
        return square - square.T

    def settle(self, orders: Array, near: Solution | None = None) -> Solution:
        """Alternate assignment and medians. Only what differs from a `near` solution is computed again."""
        orders, groups = orders.copy(), np.arange(len(orders))[:, None]
        to_orders, margins = np.zeros((len(orders), len(self.block))), np.zeros((len(orders), self.pairs.m))
        labels, moved = np.full(len(self.block), -1), np.ones(len(orders), bool)
        if near is not None:
            known = len(near.orders)
            to_orders[:known], margins[:known], labels = near.distances, near.margins, near.labels
            moved[:known] = (orders[:known] != near.orders).any(axis=1)
        for rounds_left in range(_ROUNDS, -1, -1):
            if not moved.any():
                break
            to_orders[moved] = distances(self.block, orders[moved])
            previous, labels = labels, to_orders.argmin(axis=0)
            rows = np.flatnonzero(labels != previous)
            change = (labels[rows] == groups).astype(float) - (previous[rows] == groups)
            touched = np.flatnonzero(change.any(axis=1))
            if len(rows):
                margins[touched] += self._margins(rows, change[touched])
            stale, moved = np.union1d(touched, np.flatnonzero(moved)), np.zeros(len(orders), bool)
            for group in stale if rounds_left else ():
                better = improve(self._square(margins[group]), orders[group])
                moved[group], orders[group] = (better != orders[group]).any(), better
        return Solution(orders, to_orders, labels, margins, float(to_orders.min(axis=0) @ self.weights))

    def _draw(self, chances: Array, size: int | None = None) -> Array:
        return np.asarray(self.rng.choice(len(chances), size, p=chances / chances.sum()))

    def _by_ranks(self, rows: Array) -> Array:
        return np.argsort(self.weights[rows] @ self.ranks[rows], kind="stable")

    def _moved(self, solution: Solution, slot: int, worst: bool = False) -> Array:
        """The orders with a new median in `slot`: half of a group, cut near its main axis, or one ranking."""
        orders = np.resize(solution.orders, (max(slot + 1, len(solution.orders)), self.block.n_items))
        others = np.delete(solution.distances, slot, axis=0) if slot < len(solution.orders) else solution.distances
        costs = self.weights * solution.distances.min(axis=0)
        by_group = np.bincount(solution.labels, costs, len(orders)) * (np.arange(len(orders)) != slot)
        if not by_group.any() or not worst and self.rng.random() < 0.4:
            nearest = others.min(axis=0)
            candidates = np.argsort(self.ranks[self._draw(self.weights * (nearest + 1e-9), 8)], axis=1, kind="stable")
            orders[slot] = candidates[(np.minimum(distances(self.block, candidates), nearest) @ self.weights).argmin()]
            return orders
        group = int(by_group.argmax() if worst else self._draw(by_group**2))
        rows = np.flatnonzero(solution.labels == group)
        weights = self.weights[rows]
        centred = self.ranks[rows] - weights @ self.ranks[rows] / weights.sum()
        axis = self.rng.normal(size=self.block.n_items)
        for _ in range(8 if worst else self.rng.integers(1, 6)):
            axis = (weights * (centred @ axis)) @ centred
            axis /= np.abs(axis).max() or 1
        side = centred @ axis > 0
        if side.any() and not side.all():
            orders[group], orders[slot] = self._by_ranks(rows[side]), self._by_ranks(rows[~side])
        else:
            orders[slot] = self._by_ranks(rows[:1])
        return orders

    def one_more(self, solution: Solution, tries: int = 3) -> Solution:
        grown = (
            self.settle(self._moved(solution, len(solution.orders), not attempt), solution) for attempt in range(tries)
        )
        return min(grown, key=lambda solution: solution.cost)

    def from_cells(self, cells: list[Counts], count: int) -> Solution:
        solution = self.settle(np.stack([borda(cell.margins) for cell in ward(cells, count)]))
        while len(solution.orders) < count:
            solution = self.one_more(solution, 1)
        return solution

    def _from_kmeans(self, count: int) -> Solution:
        from scipy.cluster.vq import kmeans2

        points = self.ranks if self.block.weights is None else self.ranks[self._draw(self.weights, 4096)]
        starts = [points[self.rng.integers(len(points))]]
        gaps = ((points - starts[0]) ** 2).sum(axis=1)
        for _ in range(count - 1):  # k-means++, which SciPy's own takes quadratic time over
            starts.append(points[self._draw(gaps + 1e-9)])
            gaps = np.minimum(gaps, ((points - starts[-1]) ** 2).sum(axis=1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an emptied cluster keeps its start, and the search moves it later
            centres = kmeans2(points, np.stack(starts), iter=20, minit="matrix")[0]
        return self.settle(np.argsort(centres, axis=1, kind="stable"))

    def refine(self, best: Solution, patience: int) -> Solution:
        failures = 0
        for _ in range(4 * patience):
            if failures >= patience or len(best.orders) < 2:
                break
            two_nearest = np.partition(best.distances, 1, axis=0)
            loss = np.bincount(best.labels, self.weights * (two_nearest[1] - two_nearest[0]), len(best.orders))
            slot = int(loss.argmin() if not failures else self._draw(1 / (loss + 1e-9 + loss.mean() / 4)))
            trial = self.settle(self._moved(best, slot), best)
            best, failures = (trial, 0) if trial.cost < best.cost * (1 - 1e-9) else (best, failures + 1)
        return best

    def best(self, leaves: list[Counts], count: int, thorough: bool) -> Solution:
        """`thorough` when these are all the rankings; on a sample, the last fraction of a percent is noise."""
        effort = self.effort if thorough else self.effort / 24
        starts = [self.from_cells(leaves, count)]
        starts += [self._from_kmeans(count) for _ in range(int(np.clip(effort / 10, 1, 6)))]
        return self.refine(min(starts, key=lambda solution: solution.cost), int(np.clip(effort, 3, 30 + 3 * count)))
