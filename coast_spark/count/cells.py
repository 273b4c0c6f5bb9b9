"""A cell is the answers that lead to it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ..rankings.block import Block
from ..runtime.arrays import Array

Cell = tuple[tuple[int, int, bool], ...]
"""(i, j, answer to 'i strictly before j?') from the root down; the root is ()."""


class Answers:
    """A block's answers to questions about a few items, whose places are looked up once."""

    def __init__(self, block: Block, items: Iterable[int], positions: Array | None = None) -> None:
        """With `positions`, item i is `positions[i]` in the block."""
        about = np.array(sorted(set(items)), np.intp)
        self._asked = block.dense_in(about if positions is None else positions[about])
        self._number = {item: at for at, item in enumerate(about.tolist())}

    def listed(self, item: int) -> Array:
        return self._asked.places[self._number[item]] != self._asked.unranked

    def before(self, first: int, second: int, rows: Array | slice = slice(None)) -> Array:
        return self._asked.places[self._number[first], rows] < self._asked.behind[self._number[second], rows]

    def inside(self, cell: Cell) -> Array:
        inside = np.ones(len(self._asked), bool)
        for first, second, answer in cell:
            inside &= self.before(first, second) == answer
        return inside


def items_in(cells: Iterable[Cell]) -> list[int]:
    return [item for cell in cells for step in cell for item in step[:2]]


def rows_in(block: Block, cell: Cell) -> Array:
    return Answers(block, items_in([cell])).inside(cell)


def blocks_in(block: Block, cells: Collection[Cell]) -> Iterator[tuple[Cell, Block]]:
    """The rankings of each cell that has any."""
    answers = Answers(block, items_in(cells))
    for cell in cells:
        if (inside := answers.inside(cell)).any():
            yield cell, block if inside.all() else block.take(inside)
