"""A cell is the answers that lead to it."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ..rankings.block import Block
from ..runtime.arrays import Array

Cell = tuple[tuple[int, int, bool], ...]
"""(i, j, answer to 'i strictly before j?') from the root down; the root is ()."""


def rows_in(block: Block, cell: Cell) -> Array:
    if not cell:
        return np.ones(len(block), bool)
    first, second, answers = np.array(cell).T
    return (block.before(first, second) == answers.astype(bool)[:, None]).all(axis=0)


def blocks_in(block: Block, cells: Collection[Cell]) -> Iterator[tuple[Cell, Block]]:
    """The rankings of each cell that has any."""
    for cell in cells:
        part = block.take(rows_in(block, cell)) if cell else block
        if len(part):
            yield cell, part
