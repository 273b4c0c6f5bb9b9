"""A model as a probability law on strict orders, in two ways: the paper's depth density, and a Mallows mixture."""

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

# The Mallows law under Kendall's tau: P(order) is proportional to phi ** distance(order, centre).
#
# The distance is a sum of independent terms, one for each j from 1 to n, that take k < j with odds phi ** k (Fligner
# and Verducci, "Distance based ranking models", 1986). Everything here follows from that.


def _powers(phi: float, n_items: int) -> Array:
    return phi ** np.arange(n_items)


def log_normaliser(phi: float, n_items: int) -> float:
    """The sum over j of log(1 + phi + ... + phi ** (j - 1))."""
    return float(np.log(np.cumsum(_powers(phi, n_items))).sum())


def mean_distance(phi: float, n_items: int) -> float:
    """The sum over j of the mean of its term."""
    powers = _powers(phi, n_items)
    return float((np.cumsum(powers * np.arange(n_items)) / np.cumsum(powers)).sum())


def dispersion(distance: float, n_items: int) -> float:
    """The phi with this mean distance, which is its maximum-likelihood estimate; 1 at or past the uniform law's."""
    from scipy.optimize import brentq

    if distance >= mean_distance(1.0, n_items):
        return 1.0
    return float(brentq(lambda phi: mean_distance(phi, n_items) - distance, 0.0, 1.0, xtol=1e-14))


def draw_places(phi: float, n_items: int, rows: int, rng: np.random.Generator) -> Array:
    """Item-major places around the identity, by repeated insertion: an item passes k others with odds phi ** k."""
    places = np.zeros((n_items, rows), place_type(n_items))
    reach = np.cumsum(_powers(phi, n_items))
    for item in range(1, n_items):
        jumps = np.searchsorted(reach[:item], rng.random(rows) * reach[item], side="right")
        places[item] = item - jumps
        places[:item] += places[:item] >= places[item]
    return places


def draw_top(phi: float, n_items: int, length: int, rows: int, rng: np.random.Generator) -> Array:
    """The first places of rankings around the identity: each takes the kth of the items left with odds phi ** k."""
    reach, items = np.cumsum(_powers(phi, n_items)), np.empty((rows, length), np.int32)
    for place in range(length - 1, -1, -1):
        left = n_items - place
        items[:, place] = np.searchsorted(reach[: left - 1], rng.random(rows) * reach[left - 1], side="right")
        items[:, place + 1 :] += items[:, place + 1 :] >= items[:, place, None]
    return items


# The smoothed model

_MOST_STATES = 300_000  # down-sets of one part, which bound the time and the memory of counting its orders


# The uniform law on the strict orders of a cell: how many there are, their pair probabilities, and draws.
#
# A cell's questions link its items into small connected parts. The orders of a part are the paths through
# its down-sets, and the parts interleave freely.


class _LinkedItems:
    """Items linked by constraints (a, b), meaning a before b."""

    def __init__(self, items: list[int], constraints: list[tuple[int, int]]) -> None:
        self.items, size = items, len(items)
        self.needs = [sum({1 << items.index(a) for a, b in constraints if b == item}) for item in items]
        layers: list[dict[int, float]] = [{0: 1.0}]  # down-set -> ways to reach it
        for _ in range(size):
            layers.append(defaultdict(float))
            for state, ways in layers[-2].items():
                for item_placed in self.next(state):
                    layers[-1][state | 1 << item_placed] += ways
            if sum(map(len, layers)) > _MOST_STATES:
                raise CoastError(f"A leaf ties {size} items together, too many to count its orders. Prune the tree.")
        self.count = layers[-1].get((1 << size) - 1, 0.0)
        self.onward = defaultdict(float, {(1 << size) - 1: 1.0})  # down-set -> ways to finish
        self.at_place, self.ahead = np.zeros((size, size)), np.zeros((size, size))
        for place in range(size - 1, -1, -1):
            for state, ways in layers[place].items():
                placed = [other for other in range(size) if state >> other & 1]
                for item_placed in self.next(state):
                    self.onward[state] += self.onward[state | 1 << item_placed]
                    probability = ways * self.onward[state | 1 << item_placed] / (self.count or 1)
                    self.at_place[item_placed, place] += probability
                    self.ahead[placed, item_placed] += probability

    def next(self, state: int) -> list[int]:
        return [item for item, need in enumerate(self.needs) if not state >> item & 1 and need & state == need]

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        orders, waiting = np.zeros((rows, len(self.items)), int), {0: [np.arange(rows)]}
        for place in range(len(self.items)):
            current, waiting = waiting, defaultdict(list)
            for state, parts in current.items():
                members, options = np.concatenate(parts), self.next(state)
                odds = np.array([self.onward[state | 1 << item] for item in options])
                orders[members, place] = chosen = rng.choice(options, len(members), p=odds / odds.sum())
                for next_item in np.unique(chosen).tolist():
                    waiting[state | 1 << next_item].append(members[chosen == next_item])
        return np.array(self.items)[orders]


def _interleaved(first: int, second: int) -> Array:
    """[a, b]: the probability that place a of one list comes before place b of another, in a uniform shuffle."""
    ways = [
        [math.comb(a + k, a) * math.comb(first - a - 1 + second - k, second - k) for k in range(second)]
        for a in range(first)
    ]
    return np.cumsum(np.array(ways, float), axis=1) / math.comb(first + second, first)


class UniformOnCell:
    def __init__(self, cell: Cell, n_items: int) -> None:
        constraints = [(i, j) if answer else (j, i) for i, j, answer in cell]
        linked: list[set[int]] = []
        for pair in map(set, constraints):
            linked = [group for group in linked if not group & pair] + [pair.union(*(g for g in linked if g & pair))]
        self.n_items, self.parts = n_items, [_LinkedItems(sorted(group), constraints) for group in linked]

    @property
    def empty(self) -> bool:
        """True for a cell that only rankings with ties can reach."""
        return any(part.count == 0 for part in self.parts)

    @property
    def log_size(self) -> float:
        return math.lgamma(self.n_items + 1) + sum(
            math.log(p.count) - math.lgamma(len(p.items) + 1) for p in self.parts
        )

    def probabilities(self) -> Array:
        """[i, j]: the share of the cell's orders that have i before j."""
        ahead = np.full((self.n_items, self.n_items), 0.5)
        for part in self.parts:
            before_a_free_item = part.at_place @ _interleaved(len(part.items), 1)
            ahead[part.items, :], ahead[:, part.items] = before_a_free_item, 1 - before_a_free_item.T
        for part in self.parts:
            for other in self.parts:
                across = part.at_place @ _interleaved(len(part.items), len(other.items)) @ other.at_place.T
                ahead[np.ix_(part.items, other.items)] = part.ahead if other is part else across
        np.fill_diagonal(ahead, 0)
        return ahead

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Rows of item positions, best first."""
        keys = rng.random((rows, self.n_items))
        for part in self.parts:
            np.put_along_axis(keys, part.draw(rows, rng), np.sort(keys[:, part.items], axis=1), axis=1)
        return np.argsort(keys, axis=1)


# The law of a leaf, and of the model


class LeafLaw(Protocol):
    def __init__(self, fitted: Fitted, leaf: Cell) -> None: ...

    def log_density(self, block: Block) -> Array: ...

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Rows of item positions, best first."""


class DepthLaw:
    """In proportion to local depth on the leaf's cell, with Z = |C| * sum of (p u + (1 - p)(1 - u))."""

    def __init__(self, fitted: Fitted, leaf: Cell) -> None:
        counts = fitted.tree.counts[leaf]
        self.uniform = UniformOnCell(leaf := pair_steps(leaf), counts.n_items)
        while self.uniform.empty:  # a leaf of ties has no strict order, so it spreads over the nearest cell that has
            leaf = leaf[:-1]
            self.uniform = UniformOnCell(leaf, counts.n_items)
        self.cell, self.agreement, self.deepest = leaf, counts.probabilities, counts.n_pairs - counts.minority
        self.log_normaliser = self.uniform.log_size + math.log((self.agreement * self.uniform.probabilities()).sum())

    def _depths(self, block: Block) -> Array:
        return sum_over_pairs(block, self.agreement[None])[0]

    def log_density(self, block: Block) -> Array:
        inside, log_densities = rows_in(block, self.cell), np.full(len(block), -np.inf)
        with np.errstate(divide="ignore"):
            log_densities[inside] = np.log(self._depths(block.take(inside)).clip(min=0)) - self.log_normaliser
        return log_densities

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, len(self.agreement)), int)
        while len(kept) < rows:
            orders = self.uniform.draw(2 * (rows - len(kept)), rng)
            accepted = rng.random(len(orders)) * self.deepest < self._depths(Dense.from_orders(orders))
            kept = np.concatenate([kept, orders[accepted]])
        return kept[:rows]


def leaf_dispersion(counts: Counts, order: Array, unit: float) -> float:
    """Mallows' phi from the decided pairs. Half an observed swap keeps a unanimous leaf from ruling out all else."""
    against = np.tril(counts.before[np.ix_(order, order)]).sum()
    decided = counts.before.sum()
    return dispersion(counts.n_pairs * (against + unit / 2) / (decided + unit), counts.n_items)


class MallowsLaw:
    """Around the leaf's median, over all orders."""

    def __init__(self, fitted: Fitted, leaf: Cell) -> None:
        self.order = fitted.medians[leaf].order
        self.phi = leaf_dispersion(fitted.tree.counts[leaf], self.order, fitted.unit)

    def log_density(self, block: Block) -> Array:
        return distances(block, self.order[None])[0] * math.log(self.phi) - log_normaliser(self.phi, len(self.order))

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return self.order[np.argsort(draw_places(self.phi, len(self.order), rows, rng).T, axis=1)]


LAWS: dict[str, type[LeafLaw]] = {"depth": DepthLaw, "mallows": MallowsLaw}


class Smoothed:
    """The leaves' laws, mixed by their shares."""

    def __init__(self, fitted: Fitted, kind: str) -> None:
        if kind not in LAWS:
            raise CoastError(f"smoothing={kind!r} is not known. {suggestion(kind, LAWS)}")
        self.shares, self.n_items = fitted.tree.shares, len(fitted.items)
        self._fitted, self._law = fitted, LAWS[kind]

    @cached_property
    def laws(self) -> list[LeafLaw]:
        """Made only once a complete ranking needs them: counting a deep leaf's orders is dear."""
        return [self._law(self._fitted, leaf) for leaf in self._fitted.tree.leaves]

    def log_density(self, block: Block) -> Array:
        """NaN for a ranking that is not a strict order of all the items."""
        strict, log_densities = block.take(block.complete), np.full(len(block), np.nan)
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
            for part in slices(len(members), 2**21 // self.n_items):
                orders[members[part]] = law.draw(len(members[part]), rng)
        return leaves, orders
