"""The uniform law on the strict orders of a cell: how many there are, their pair probabilities, and draws.

A cell's questions link its items into small connected parts. The orders of a part are the paths through
its down-sets, and the parts interleave freely.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from ..count.cells import Cell
from ..runtime.arrays import Array
from ..runtime.errors import CoastError

_MOST_STATES = 300_000


class _Part:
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
                    chance = ways * self.onward[state | 1 << item_placed] / (self.count or 1)
                    self.at_place[item_placed, place] += chance
                    self.ahead[placed, item_placed] += chance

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
    """[a, b]: the chance that place a of one list comes before place b of another, in a uniform shuffle."""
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
        self.n_items, self.parts = n_items, [_Part(sorted(group), constraints) for group in linked]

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
