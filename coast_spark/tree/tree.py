"""The fitted tree as plain data: each cell's counts, and the question of each cell that is split."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..count.cells import Answers, Cell, Question, Step, items_asked
from ..count.pairs import Counts
from ..data.block import Block
from ..runtime.arrays import Array


def children(cell: Cell, question: Question) -> tuple[Cell, Cell]:
    return (*cell, Step(*question, True)), (*cell, Step(*question, False))


@dataclass(frozen=True, eq=False)
class Tree:
    counts: dict[Cell, Counts]
    questions: dict[Cell, Question]
    positions: Array | None = None  # see `shape`

    @cached_property
    def cells(self) -> list[Cell]:
        """All the cells, with parents before children and yes before no."""
        order: list[Cell] = []
        waiting: list[Cell] = [()]
        while waiting:
            cell = waiting.pop()
            order.append(cell)
            waiting.extend(reversed(self.children(cell)))
        return order

    @cached_property
    def leaves(self) -> list[Cell]:
        return [cell for cell in self.cells if cell not in self.questions]

    @property
    def root(self) -> Counts:
        return self.counts[()]

    def children(self, cell: Cell) -> tuple[Cell, ...]:
        return children(cell, self.questions[cell]) if cell in self.questions else ()

    def share(self, cell: Cell) -> float:
        return self.counts[cell].weight / self.root.weight

    @property
    def shares(self) -> Array:
        return np.array([self.share(leaf) for leaf in self.leaves])

    def spread(self, cell: Cell) -> float:
        """The cell's part in the variability of a model that has it as a leaf."""
        return self.share(cell) * self.counts[cell].variability

    def gain(self, cell: Cell) -> float:
        """How much the cell's split lowers the model's variability."""
        return self.spread(cell) - sum(map(self.spread, self.children(cell)))

    @property
    def variability(self) -> float:
        return sum(map(self.spread, self.leaves))

    def keeping(self, split: Collection[Cell]) -> Tree:
        """The subtree in which only these cells may be split."""
        shape = Tree(self.counts, {cell: asked for cell, asked in self.questions.items() if cell in split})
        reached = shape.cells
        return Tree(
            {c: self.counts[c] for c in reached}, {c: self.questions[c] for c in reached if c in shape.questions}
        )

    def shape(self, positions: Array | None = None) -> Tree:
        """The questions alone, to send to a task. With `positions`, they are about a catalogue where item i is
        `positions[i]`; the cells keep their names."""
        return Tree({}, self.questions, positions)

    def rows_by_leaf(self, block: Block) -> Iterator[tuple[Cell, Array]]:
        """The rows of each leaf that has any."""
        answers = Answers(block, items_asked(self.questions.values()), self.positions)
        waiting: list[tuple[Cell, Array]] = [((), np.arange(len(block)))]
        while waiting:
            cell, rows = waiting.pop()
            if len(rows) and cell in self.questions:
                yes = answers.to(self.questions[cell], rows)
                waiting.extend(zip(self.children(cell), (rows[yes], rows[~yes])))
            elif len(rows):
                yield cell, rows

    def route(self, block: Block) -> Array:
        """Each ranking's index in `leaves`."""
        index = {leaf: number for number, leaf in enumerate(self.leaves)}
        numbers = np.zeros(len(block), np.intp)
        for leaf, rows in self.rows_by_leaf(block):
            numbers[rows] = index[leaf]
        return numbers


def summed_up(questions: dict[Cell, Question], leaves: Mapping[Cell, Counts]) -> Tree:
    """The tree whose other cells have the sums of their leaves' counts."""
    tree = Tree({}, questions)
    for cell in reversed(tree.cells):
        below = [tree.counts[child] for child in tree.children(cell)]
        tree.counts[cell] = below[0] + below[1] if below else leaves[cell]
    return tree


# Subtrees from the stored counts alone (Breiman, Friedman, Olshen and Stone's cost-complexity pruning).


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
                costs = np.full(len(yes) + len(no), np.inf)
                choice = np.zeros(len(yes) + len(no), int)  # for each size, the leaves on the yes side
                costs[0] = tree.spread(cell)
                for count, cost in enumerate(yes, 1):
                    sizes = np.flatnonzero(cost + no < costs[count : count + len(no)])
                    costs[count + sizes] = cost + no[sizes]
                    choice[count + sizes] = count
                least[cell] = costs
                self._yes_leaves[cell] = choice
        self.variability = least[()]  # at index k - 1 for k leaves

    def with_leaves(self, count: int) -> Tree:
        split: set[Cell] = set()
        waiting: list[tuple[Cell, int]] = [((), min(count, len(self.variability)))]
        while waiting:
            cell, count = waiting.pop()
            if count > 1:
                split.add(cell)
                on_yes = int(self._yes_leaves[cell][count - 1])
                waiting.extend(zip(self._tree.children(cell), (on_yes, count - on_yes)))
        return self._tree.keeping(split)

    def weakest_links(self) -> list[tuple[int, float]]:
        """The lower convex hull, as (leaves, the least penalty that selects them), from the whole tree to the root."""
        size = len(self.variability)
        steps = [(size, 0.0)]
        while size > 1:
            slopes = (self.variability[: size - 1] - self.variability[size - 1]) / np.arange(size - 1, 0, -1)
            size = int(np.argmax(slopes <= slopes.min() + 1e-12 * self.variability[0])) + 1
            steps.append((size, float(slopes.min())))
        return steps
