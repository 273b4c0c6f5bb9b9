"""A model as a probability distribution (a *law*) on strict orders: the paper's depth density, or a Mallows mixture."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from typing import Protocol

import numpy as np

from ..count.cells import Cell, pair_steps, rows_in
from ..count.kernels import distances, sum_over_pairs
from ..count.pairs import Counts
from ..data.block import Block, Dense, place_type
from ..model.fitted import Fitted
from ..runtime.arrays import Array, slices
from ..runtime.errors import CoastError, suggestion

_MAX_DOWN_SETS = 300_000  # of one connected part of a cell; this bounds the time and the memory of counting its orders
_BATCH_ENTRIES = 2**21  # rankings times items that are drawn at once

# The Mallows law under Kendall's tau: P(order) is proportional to phi ** distance(order, centre).
#
# The distance is a sum of independent terms, one for each j from 1 to n, that take k < j with odds phi ** k (Fligner
# and Verducci, "Distance based ranking models", 1986). Everything here follows from that.


def _powers(phi: float, n_items: int) -> Array:
    return phi ** np.arange(n_items)


def log_normaliser(phi: float, n_items: int) -> float:
    """The log of the Mallows normalising constant: the sum over j of log(1 + phi + ... + phi ** (j - 1))."""
    return float(np.log(np.cumsum(_powers(phi, n_items))).sum())


def mean_distance(phi: float, n_items: int) -> float:
    """The expected Kendall distance from the centre: the sum over j of the mean of its term."""
    powers = _powers(phi, n_items)
    return float((np.cumsum(powers * np.arange(n_items)) / np.cumsum(powers)).sum())


def dispersion(distance: float, n_items: int) -> float:
    """The maximum-likelihood estimate of phi, which has this mean distance; 1 at or past the uniform law's."""
    from scipy.optimize import brentq

    if distance >= mean_distance(1.0, n_items):
        return 1.0
    return float(brentq(lambda phi: mean_distance(phi, n_items) - distance, 0.0, 1.0, xtol=1e-14))


def draw_places(phi: float, n_items: int, rows: int, rng: np.random.Generator) -> Array:
    """Item-major places around the identity, by repeated insertion: an item passes k others with odds phi ** k."""
    places = np.zeros((n_items, rows), place_type(n_items))
    cumulative_odds = np.cumsum(_powers(phi, n_items))
    for item in range(1, n_items):
        thresholds = rng.random(rows) * cumulative_odds[item]
        jumps = np.searchsorted(cumulative_odds[:item], thresholds, side="right")
        places[item] = item - jumps
        places[:item] += places[:item] >= places[item]
    return places


def draw_top(phi: float, n_items: int, length: int, rows: int, rng: np.random.Generator) -> Array:
    """The first places of rankings around the identity: each takes the kth of the items left with odds phi ** k."""
    cumulative_odds = np.cumsum(_powers(phi, n_items))
    items = np.empty((rows, length), np.int32)
    for place in range(length - 1, -1, -1):
        left = n_items - place
        thresholds = rng.random(rows) * cumulative_odds[left - 1]
        items[:, place] = np.searchsorted(cumulative_odds[: left - 1], thresholds, side="right")
        items[:, place + 1 :] += items[:, place + 1 :] >= items[:, place, None]
    return items


# The uniform law on the strict orders of a cell: how many there are, their pair probabilities, and draws.
#
# A cell's questions make a partial order, whose linear extensions are those orders. It falls into small connected
# parts, which interleave freely. The orders of a part are the paths through its down-sets.


class _LinkedItems:
    """The linear extensions of items that are linked by constraints (a, b), meaning a before b.

    They are counted by dynamic programming over down-sets. A state is a bit mask of the items placed so far.
    """

    def __init__(self, items: list[int], constraints: list[tuple[int, int]]) -> None:
        self.items = items
        size = len(items)
        all_placed = (1 << size) - 1
        self.predecessors = [sum({1 << items.index(a) for a, b in constraints if b == item}) for item in items]
        layers = self._ways_to_reach()
        self.count = layers[-1].get(all_placed, 0.0)
        self.ways_to_finish = defaultdict(float, {all_placed: 1.0})  # by state
        self.at_place = np.zeros((size, size))  # [item, place]: the probability that it stands there
        self.ahead = np.zeros((size, size))  # [i, j]: the probability that i is before j
        for place in range(size - 1, -1, -1):
            for state, ways in layers[place].items():
                placed = [other for other in range(size) if (state >> other) & 1]
                for item in self._placeable(state):
                    onward = self.ways_to_finish[state | (1 << item)]
                    self.ways_to_finish[state] += onward
                    probability = ways * onward / (self.count or 1)
                    self.at_place[item, place] += probability
                    self.ahead[placed, item] += probability

    def _ways_to_reach(self) -> list[dict[int, float]]:
        """For each number of items placed, the number of ways to reach each state."""
        size = len(self.items)
        layers: list[dict[int, float]] = [{0: 1.0}]
        for _ in range(size):
            layer: dict[int, float] = defaultdict(float)
            for state, ways in layers[-1].items():
                for item in self._placeable(state):
                    layer[state | (1 << item)] += ways
            layers.append(layer)
            if sum(map(len, layers)) > _MAX_DOWN_SETS:
                raise CoastError(f"A leaf ties {size} items together, too many to count its orders. Prune the tree.")
        return layers

    def _placeable(self, state: int) -> list[int]:
        """The items that are not yet placed, and whose predecessors all are."""
        return [
            item
            for item, predecessors in enumerate(self.predecessors)
            if not (state >> item) & 1 and (predecessors & state) == predecessors
        ]

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Uniform random orders of the items, one in each row."""
        orders = np.zeros((rows, len(self.items)), int)
        rows_by_state = {0: [np.arange(rows)]}
        for place in range(len(self.items)):
            current, rows_by_state = rows_by_state, defaultdict(list)
            for state, parts in current.items():
                members = np.concatenate(parts)
                options = self._placeable(state)
                odds = np.array([self.ways_to_finish[state | (1 << item)] for item in options])
                chosen = rng.choice(options, len(members), p=odds / odds.sum())
                orders[members, place] = chosen
                for item in np.unique(chosen).tolist():
                    rows_by_state[state | (1 << item)].append(members[chosen == item])
        return np.array(self.items)[orders]


def _interleaved(first: int, second: int) -> Array:
    """For each [a, b], the probability that place a of one list is before place b of another, in a uniform shuffle."""
    ways = [
        [math.comb(a + k, a) * math.comb(first - a - 1 + second - k, second - k) for k in range(second)]
        for a in range(first)
    ]
    return np.cumsum(np.array(ways, float), axis=1) / math.comb(first + second, first)


class UniformOnCell:
    """The uniform distribution on the strict orders that give a cell's answers."""

    def __init__(self, cell: Cell, n_items: int) -> None:
        constraints = [(i, j) if answer else (j, i) for i, j, answer in cell]
        linked: list[set[int]] = []
        for pair in map(set, constraints):
            merged = pair.union(*(group for group in linked if group & pair))
            linked = [*(group for group in linked if not group & pair), merged]
        self.n_items = n_items
        self.parts = [_LinkedItems(sorted(group), constraints) for group in linked]

    @property
    def empty(self) -> bool:
        """Whether the cell has no strict order, so that only rankings with ties can reach it."""
        return any(part.count == 0 for part in self.parts)

    @property
    def log_size(self) -> float:
        """The log of the number of orders in the cell."""
        log_share = sum(math.log(part.count) - math.lgamma(len(part.items) + 1) for part in self.parts)
        return math.lgamma(self.n_items + 1) + log_share

    def probabilities(self) -> Array:
        """For each [i, j], the share of the cell's orders that have i before j."""
        ahead = np.full((self.n_items, self.n_items), 0.5)
        for part in self.parts:
            before_a_free_item = part.at_place @ _interleaved(len(part.items), 1)
            ahead[part.items, :] = before_a_free_item
            ahead[:, part.items] = 1 - before_a_free_item.T
        for part in self.parts:
            for other in self.parts:
                across = part.at_place @ _interleaved(len(part.items), len(other.items)) @ other.at_place.T
                ahead[np.ix_(part.items, other.items)] = part.ahead if other is part else across
        np.fill_diagonal(ahead, 0)
        return ahead

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Random orders, as rows of item positions, best first."""
        keys = rng.random((rows, self.n_items))
        for part in self.parts:
            np.put_along_axis(keys, part.draw(rows, rng), np.sort(keys[:, part.items], axis=1), axis=1)
        return np.argsort(keys, axis=1)


# The law of a leaf, and of the model


class LeafLaw(Protocol):
    """A distribution on strict orders, fitted to one leaf."""

    def __init__(self, fitted: Fitted, leaf: Cell) -> None: ...

    def log_density(self, block: Block) -> Array: ...

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Random orders, as rows of item positions, best first."""


class DepthLaw:
    """The distribution on a leaf's cell C whose density is proportional to local depth.

    Its normalising constant is |C| times the sum over pairs of p u + (1 - p)(1 - u), where p is the pair's probability
    in the leaf, and u that under the uniform law on C.
    """

    def __init__(self, fitted: Fitted, leaf: Cell) -> None:
        counts = fitted.tree.counts[leaf]
        self.cell = pair_steps(leaf)
        self.uniform = UniformOnCell(self.cell, counts.n_items)
        while self.uniform.empty:  # a leaf of ties has no strict order, so it spreads over the nearest cell that has
            self.cell = self.cell[:-1]
            self.uniform = UniformOnCell(self.cell, counts.n_items)
        self.agreement = counts.probabilities
        self.deepest = counts.n_pairs - counts.minority  # no order's depth is greater
        self.log_normaliser = self.uniform.log_size + math.log((self.agreement * self.uniform.probabilities()).sum())

    def _depths(self, block: Block) -> Array:
        return sum_over_pairs(block, self.agreement[None])[0]

    def log_density(self, block: Block) -> Array:
        inside = rows_in(block, self.cell)
        log_densities = np.full(len(block), -np.inf)
        with np.errstate(divide="ignore"):
            log_densities[inside] = np.log(self._depths(block.take(inside)).clip(min=0)) - self.log_normaliser
        return log_densities

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Random orders, by rejection sampling from the uniform law on the cell."""
        kept = np.empty((0, len(self.agreement)), int)
        while len(kept) < rows:
            orders = self.uniform.draw(2 * (rows - len(kept)), rng)
            accepted = rng.random(len(orders)) * self.deepest < self._depths(Dense.from_orders(orders))
            kept = np.concatenate([kept, orders[accepted]])
        return kept[:rows]


def leaf_dispersion(counts: Counts, order: Array, unit: float) -> float:
    """Mallows' phi, from the decided pairs. A pseudo-count of half a swap keeps it above 0 in a unanimous leaf."""
    against = np.tril(counts.before[np.ix_(order, order)]).sum()
    decided = counts.before.sum()
    return dispersion(counts.n_pairs * (against + unit / 2) / (decided + unit), counts.n_items)


class MallowsLaw:
    """The Mallows distribution on all orders, centred on a leaf's median."""

    def __init__(self, fitted: Fitted, leaf: Cell) -> None:
        self.order = fitted.medians[leaf].order
        self.phi = leaf_dispersion(fitted.tree.counts[leaf], self.order, fitted.unit)

    def log_density(self, block: Block) -> Array:
        return distances(block, self.order[None])[0] * math.log(self.phi) - log_normaliser(self.phi, len(self.order))

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return self.order[np.argsort(draw_places(self.phi, len(self.order), rows, rng).T, axis=1)]


LAWS: dict[str, type[LeafLaw]] = {"depth": DepthLaw, "mallows": MallowsLaw}


class Smoothed:
    """The mixture of the leaves' laws, weighted by their shares."""

    def __init__(self, fitted: Fitted, kind: str) -> None:
        if kind not in LAWS:
            raise CoastError(f"smoothing={kind!r} is not known. {suggestion(kind, LAWS)}")
        self.shares = fitted.tree.shares
        self.n_items = len(fitted.items)
        self._fitted = fitted
        self._law = LAWS[kind]

    @cached_property
    def laws(self) -> list[LeafLaw]:
        """Each leaf's law. They are made only when needed, since counting a deep leaf's orders is costly."""
        return [self._law(self._fitted, leaf) for leaf in self._fitted.tree.leaves]

    def log_density(self, block: Block) -> Array:
        """Each ranking's log-probability; NaN for one that is not a strict order of all the items."""
        strict = block.take(block.complete)
        log_densities = np.full(len(block), np.nan)
        if not len(strict):
            return log_densities
        each = [math.log(share) + law.log_density(strict) for share, law in zip(self.shares, self.laws)]
        log_densities[block.complete] = np.logaddexp.reduce(each, axis=0)
        return log_densities

    def draw(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The index of each draw's leaf, and the orders."""
        leaves = rng.choice(len(self.laws), rows, p=self.shares / self.shares.sum())
        orders = np.empty((rows, self.n_items), np.int32)
        for leaf, law in enumerate(self.laws):
            members = np.flatnonzero(leaves == leaf)
            for part in slices(len(members), _BATCH_ENTRIES // self.n_items):
                orders[members[part]] = law.draw(len(members[part]), rng)
        return leaves, orders
