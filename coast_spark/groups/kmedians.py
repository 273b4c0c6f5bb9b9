"""Groups by k-medians under Kendall's tau: each ranking joins the nearest of K consensus orders.

The driver searches a sample (`KMediansSearch`). It starts from the tree's leaves and from k-means on ranks, runs
Lloyd's alternation of assignment and medians, and then keeps trying to move the least useful median to where another
group would split. `fit_kmedians` goes on with Lloyd's steps over all the rankings: in a pass the executors assign
rankings and count each group's pairs, and the medians are solved from those counts.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..count.cells import Cell
from ..count.item_counts import ItemCounts
from ..count.kernels import distances, sum_over_rankings, yes_counts
from ..count.pairs import Counts, Pairs
from ..data.block import Block
from ..engine.population import Population
from ..median import Median
from ..median.heuristics import borda, improve
from ..runtime.arrays import Array
from ..runtime.errors import counted
from ..runtime.messages import progress
from ..runtime.stages import stage
from ..tree.size import SizeReason
from ..tree.tree import Tree
from .groups import Groups, MedianSolver, SegmentStats, nearest_of
from .mixture.fit import Wanted, real_tastes

# Bounds on cost, all heuristic: higher ones would find a slightly lower distortion, more slowly.
_MAX_LLOYD_ITER = 50  # Lloyd's steps on the sample
_MAX_PASSES = 21  # Lloyd's steps over all the rankings
_SEARCH_WORK = 6e8  # rankings times pairs times trials, for the search of the sample
_SEARCH_ROWS = 4096  # the rankings that are searched, unless the sample has them all
_SEARCH_ANSWERS = 2**27  # the most rankings times pairs that are searched
_MAX_AUTO_GROUPS = 24  # the most that `auto` takes
_AUTO_ENTRIES = 2**18  # `auto` counts tastes on so many entries of the sample
_MIN_AUTO_SHARE = 0.01  # of a taste that `auto` counts
# Heuristic: the share of the distortion that better medians must save to be worth another pass over the data.
_PASS_TOL = 1e-4
# Heuristic: the share of the distortion that an update must save to add or move a median, and may lose to drop one.
_UPDATE_GAIN = 0.03


@dataclass(frozen=True, eq=False)
class Solution:
    """Some medians, with the sampled rankings assigned to them."""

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


class KMediansSearch:
    """A local search for medians, on rankings that the driver holds."""

    def __init__(self, block: Block, seed: int) -> None:
        self.block = block
        self.weights = block.row_weights
        self.ranks = block.mean_ranks()
        self.pairs = Pairs(block.n_items, bool(block.complete.all()))
        self.rng = np.random.default_rng(seed)
        self.effort = _SEARCH_WORK / (len(block) * len(self.pairs))

    def _margins(self, rows: Array, membership: Array) -> Array:
        """The margins of these rows, as [group, pair], each row counted by its `membership` of the group."""
        factors = membership * self.weights[rows]
        exact_in_float32 = self.block.weights is None
        yes = sum_over_rankings(
            self.block.take(rows), self.pairs, factors.astype(np.float32 if exact_in_float32 else float)
        )
        return self.pairs.margins(yes, factors.sum(axis=1))

    def _square(self, margins: Array) -> Array:
        """The margins as an antisymmetric matrix over the items."""
        square = np.zeros((self.block.n_items,) * 2)
        square[self.pairs.first[: self.pairs.m], self.pairs.second[: self.pairs.m]] = margins
        return square - square.T

    def lloyd(self, orders: Array, near: Solution | None = None) -> Solution:
        """Alternate assignment and medians. Only what differs from a `near` solution is computed again."""
        orders = orders.copy()
        groups = np.arange(len(orders))[:, None]
        to_orders = np.zeros((len(orders), len(self.block)))
        margins = np.zeros((len(orders), self.pairs.m))
        labels = np.full(len(self.block), -1)
        moved = np.ones(len(orders), bool)  # the medians whose distances are out of date
        if near is not None:
            known = len(near.orders)
            to_orders[:known] = near.distances
            margins[:known] = near.margins
            labels = near.labels
            moved[:known] = (orders[:known] != near.orders).any(axis=1)
        for rounds_left in range(_MAX_LLOYD_ITER, -1, -1):
            if not moved.any():
                break
            to_orders[moved] = distances(self.block, orders[moved])
            previous, labels = labels, to_orders.argmin(axis=0)
            rows = np.flatnonzero(labels != previous)
            change = (labels[rows] == groups).astype(float) - (previous[rows] == groups)
            touched = np.flatnonzero(change.any(axis=1))
            if len(rows):
                margins[touched] += self._margins(rows, change[touched])
            if not rounds_left:
                break
            stale = np.union1d(touched, np.flatnonzero(moved))
            moved = np.zeros(len(orders), bool)
            for group in stale:
                better = improve(self._square(margins[group]), orders[group])
                moved[group] = (better != orders[group]).any()
                orders[group] = better
        return Solution(orders, to_orders, labels, margins, float(to_orders.min(axis=0) @ self.weights))

    def _draw(self, odds: Array, size: int | None = None) -> Array:
        return np.asarray(self.rng.choice(len(odds), size, p=odds / odds.sum()))

    def _by_ranks(self, rows: Array) -> Array:
        """The order of the items by their mean rank in these rows."""
        return np.argsort(self.weights[rows] @ self.ranks[rows], kind="stable")

    def _relocated(self, solution: Solution, slot: int, worst: bool = False) -> Array:
        """The orders with a new median in `slot`: half of a group, cut near its main axis, or one ranking."""
        orders = np.resize(solution.orders, (max(slot + 1, len(solution.orders)), self.block.n_items))
        others = np.delete(solution.distances, slot, axis=0) if slot < len(solution.orders) else solution.distances
        costs = self.weights * solution.distances.min(axis=0)
        by_group = np.bincount(solution.labels, costs, len(orders)) * (np.arange(len(orders)) != slot)
        if not by_group.any() or (not worst and self.rng.random() < 0.4):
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
        """The best of a few solutions with one more median. The first try splits the costliest group."""
        slot = len(solution.orders)
        grown = (self.lloyd(self._relocated(solution, slot, worst=attempt == 0), solution) for attempt in range(tries))
        return min(grown, key=lambda solution: solution.cost)

    def from_cells(self, cells: list[Counts], count: int) -> Solution:
        """A solution that starts from a tree's cells, merged or added to until there are `count`."""
        solution = self.lloyd(np.stack([borda(cell.margins) for cell in ward(cells, count)]))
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
        return self.lloyd(np.argsort(centres, axis=1, kind="stable"))

    def _losses(self, solution: Solution) -> Array:
        """What the cost would rise by without each median."""
        two_nearest = np.partition(solution.distances, 1, axis=0)
        return np.bincount(solution.labels, self.weights * (two_nearest[1] - two_nearest[0]), len(solution.orders))

    def refine(self, best: Solution, patience: int) -> Solution:
        """Local search: relocate a median that would be little missed, until `patience` trials in a row fail."""
        failures = 0
        for _ in range(4 * patience):
            if failures >= patience or len(best.orders) < 2:
                break
            loss = self._losses(best)
            slot = int(loss.argmin() if not failures else self._draw(1 / (loss + 1e-9 + loss.mean() / 4)))
            trial = self.lloyd(self._relocated(best, slot), best)
            if trial.cost < best.cost * (1 - 1e-9):
                best = trial
                failures = 0
            else:
                failures += 1
        return best

    def updated(self, orders: Array, count: int, is_given: bool) -> Solution:
        """The solution from earlier medians. Unless their number `is_given`, it changes only where that clearly
        pays."""
        best = self.lloyd(orders)
        while len(best.orders) != count:
            if len(best.orders) < count:
                other = self.one_more(best)
                pays = other.cost < (1 - _UPDATE_GAIN) * best.cost
            else:
                other = self.lloyd(np.delete(best.orders, self._losses(best).argmin(), axis=0))
                pays = best.cost > (1 - _UPDATE_GAIN / 2) * other.cost
            if not (is_given or pays):
                break
            best = other
        moved = self.refine(best, 3)
        return moved if moved.cost < (1 - _UPDATE_GAIN) * best.cost else best

    def best(self, leaves: list[Counts], count: int, thorough: bool) -> Solution:
        """The best solution from several starts, refined.

        `thorough` is for when these are all the rankings; on a sample, the last fraction of a percent is noise.
        """
        effort = self.effort if thorough else self.effort / 24
        starts = [self.from_cells(leaves, count)]
        starts += [self._from_kmeans(count) for _ in range(int(np.clip(effort / 10, 1, 6)))]
        return self.refine(min(starts, key=lambda solution: solution.cost), int(np.clip(effort, 3, 30 + 3 * count)))


def _group_counts(orders: Array, shape: Tree, pairs: Pairs, block: Block) -> Array:
    """For each group, its weight in each leaf and then its counts."""
    labels = nearest_of(orders, block)
    leaves = shape.route(block)
    n_leaves = len(shape.leaves)
    totals = np.zeros((len(orders), n_leaves + len(pairs)))
    for group in np.unique(labels):
        part = block.take(labels == group)
        totals[group, :n_leaves] = np.bincount(leaves[labels == group], part.weights, n_leaves)
        totals[group, n_leaves:] = yes_counts(part, pairs)
    return totals


def _search_of(population: Population) -> tuple[KMediansSearch, bool]:
    """A search of the population's sample, and whether it has all the rankings."""
    sample = population.sample()
    wanted_rows = len(sample.block) if sample.is_everything else _SEARCH_ROWS
    rows = min(wanted_rows, max(500, _SEARCH_ANSWERS // len(population.pairs)))
    block = sample.block.at_most(rows)
    return KMediansSearch(block, population.seed), block is sample.block and sample.is_everything


def search_orders(population: Population, leaves: list[Counts], count: int) -> Array:
    """The best medians that a search of the sample finds, as [group, place]."""
    search, thorough = _search_of(population)
    return search.best(leaves, min(count, len(search.block)), thorough).orders


def _group_count(population: Population, wanted: Wanted) -> tuple[int, SizeReason | None]:
    if wanted.count:
        return wanted.count, None
    least_share = max(wanted.least_share, _MIN_AUTO_SHARE)
    tastes = real_tastes(population, Wanted(None, least_share, _MAX_AUTO_GROUPS), _AUTO_ENTRIES)
    return len(tastes), tastes.reason


def _lloyd_passes(
    population: Population, covered: Array, tree: Tree, orders: Array, solve: MedianSolver
) -> tuple[Groups, bool, int]:
    """The groups, whether they converged, and after how many passes. `population` is over the `covered` items."""
    pairs = population.pairs
    n_leaves = len(tree.leaves)
    shape = tree.shape()
    tol = 1e-12 if population.sample().is_everything else _PASS_TOL
    converged = False
    n_iter = 0
    while not converged and n_iter < _MAX_PASSES:
        with progress("Counting pairs in each group"):
            totals = population.total(partial(_group_counts, orders, shape, pairs), 8 * len(orders) * len(pairs))
        weights = totals[:, :n_leaves].sum(axis=1)
        orders, totals, weights = orders[weights > 0], totals[weights > 0], weights[weights > 0]
        counts = [pairs.counts(row[n_leaves:], weight) for row, weight in zip(totals, weights)]
        solved = solve(counts)
        # The groups keep the orders that their members were assigned by, so that the counts stay theirs.
        medians = [Median.of(order, counted, best.lower_bound) for order, counted, best in zip(orders, counts, solved)]
        current, improved = (np.array([median.distortion for median in each]) for each in (medians, solved))
        converged = bool(weights @ (current - improved).clip(min=0) <= tol * (weights @ current))
        n_iter += 1
        orders = np.where((improved < current)[:, None], np.stack([median.order for median in solved]), orders)
    overlap = dict(zip(tree.leaves, totals[:, :n_leaves].T))
    return Groups(list(range(len(orders))), [covered] * len(orders), counts, medians, overlap), converged, n_iter


@dataclass(frozen=True, eq=False)
class KMediansFit:
    groups: Groups
    leaf_item_counts: dict[Cell, ItemCounts]  # taken in the same pass as the groups'
    converged: bool
    n_iter: int  # Lloyd's passes over all the rankings


@stage("groups")
def fit_kmedians(
    population: Population,
    covered: Array,
    tree: Tree,
    wanted: Wanted,
    solve: MedianSolver,
    earlier: Array | None = None,
) -> KMediansFit:
    """Fit the groups. Distances are over the tree's items, which are the `covered` ones of the catalogue.

    An update starts from the `earlier` medians.
    """
    narrow = population.over(population.items.only(covered))
    with progress("Searching for groups"):
        count, reason = _group_count(narrow, wanted)
        if earlier is None:
            orders = search_orders(narrow, [tree.counts[leaf] for leaf in tree.leaves], count)
        else:
            search = _search_of(narrow)[0]
            orders = search.updated(earlier, min(count, len(search.block)), bool(wanted.count)).orders
            if len(orders) != count and reason:
                groups_text = counted(len(orders), "group")
                reason = SizeReason(f"Kept {groups_text}: an update adds or drops one only where that clearly pays.")
    groups, converged, n_iter = _lloyd_passes(narrow, covered, tree, orders, solve)
    while len(groups.ids) > 1 and groups.shares.min() < wanted.least_share:
        orders = np.delete([median.order for median in groups.medians], groups.shares.argmin(), axis=0)
        groups, converged, n_iter = _lloyd_passes(narrow, covered, tree, orders, solve)
        reason = SizeReason(f"Chose {counted(len(groups.ids), 'group')}: others would be below min_group_size.")
    stats = SegmentStats(tree.shape(covered), groups.router().route, dict.fromkeys(groups.ids)).collect(population)
    groups = replace(groups, reason=reason, item_counts=[stats.groups[group].item_counts for group in groups.ids])
    return KMediansFit(groups, stats.leaves, converged, n_iter)
