"""Subtrees from the stored counts alone (Breiman, Friedman, Olshen and Stone's cost-complexity pruning)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..count.cells import Cell
from ..runtime.arrays import Array
from .tree import Tree


def by_value(tree: Tree, value: Callable[[Cell], float]) -> Tree:
    """The smallest subtree whose splits have the greatest total value."""
    worth: dict[Cell, float] = {}
    for cell in reversed(tree.cells):
        below = tree.children(cell)
        worth[cell] = max(0.0, value(cell) + sum(worth[child] for child in below)) if below else 0.0
    return tree.keeping({cell for cell, total in worth.items() if total > 1e-12 * tree.root.variability})


def by_penalty(tree: Tree, penalty: float) -> Tree:
    """The smallest subtree that minimises variability + penalty * leaves."""
    return by_value(tree, lambda cell: tree.gain(cell) - penalty)


class BestSubtrees:
    """For each number of leaves, the subtree of least variability."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._yes_leaves: dict[Cell, Array] = {}
        least: dict[Cell, Array] = {}
        for cell in reversed(tree.cells):
            least[cell] = np.array([tree.spread(cell)])
            if cell in tree.questions:
                yes, no = (least.pop(child) for child in tree.children(cell))
                costs, choice = np.full(len(yes) + len(no), np.inf), np.zeros(len(yes) + len(no), int)
                costs[0] = tree.spread(cell)
                for count, cost in enumerate(yes, 1):
                    sizes = np.flatnonzero(cost + no < costs[count : count + len(no)])
                    costs[count + sizes], choice[count + sizes] = cost + no[sizes], count
                least[cell], self._yes_leaves[cell] = costs, choice
        self.variability = least[()]  # at index k - 1 for k leaves

    def with_leaves(self, count: int) -> Tree:
        split, waiting = set[Cell](), list[tuple[Cell, int]]([((), min(count, len(self.variability)))])
        while waiting:
            cell, count = waiting.pop()
            if count > 1:
                split.add(cell)
                on_yes = int(self._yes_leaves[cell][count - 1])
                waiting.extend(zip(self._tree.children(cell), (on_yes, count - on_yes)))
        return self._tree.keeping(split)

    def weakest_links(self) -> list[tuple[int, float]]:
        """(leaves, the least penalty that selects them), from the whole tree to the root: the lower convex hull."""
        size, steps = len(self.variability), [(len(self.variability), 0.0)]
        while size > 1:
            slopes = (self.variability[: size - 1] - self.variability[size - 1]) / np.arange(size - 1, 0, -1)
            size = int(np.argmax(slopes <= slopes.min() + 1e-12 * self.variability[0])) + 1
            steps.append((size, float(slopes.min())))
        return steps
