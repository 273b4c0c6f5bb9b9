"""Several blocks as one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..runtime.arrays import Array
from .block import Block
from .forms import Dense, Ragged, suits_ragged


def _end_to_end(arrays: list[Array | None]) -> Array | None:
    """None unless every block has the same kind."""
    present = [array for array in arrays if array is not None]
    is_whole = len(present) == len(arrays) and len({array.shape[:-1] for array in present}) == 1
    return np.concatenate(present, axis=-1) if is_whole else None


def joined(blocks: Sequence[Block]) -> Block:
    """Blocks over the same items as one."""
    if len(blocks) == 1:
        return blocks[0]
    n_items, unknown = blocks[0].n_items, blocks[0].unknown
    plain = all(block.weights is None for block in blocks)
    weights = None if plain else np.concatenate([block.row_weights for block in blocks])
    marks = _end_to_end([block.marks for block in blocks])
    attributes = _end_to_end([block.attributes for block in blocks])
    lengths = np.concatenate([block.lengths for block in blocks])
    if suits_ragged(lengths, n_items):
        lists = [block.ragged() for block in blocks]
        items, places = np.concatenate([each.items for each in lists]), np.concatenate([each.places for each in lists])
        return Ragged(n_items, lengths, items, places, weights, unknown, marks, attributes)
    dense = [block.dense() for block in blocks]
    kind = np.result_type(*(each.places.dtype for each in dense))
    return Dense(np.concatenate([each.widened(kind) for each in dense], axis=1), weights, unknown, marks, attributes)


def gathered(blocks: Iterable[Block], cells: int = 2**22) -> Iterator[Block]:
    """Small blocks joined, so that the fixed cost of a kernel call is paid seldom."""
    waiting: list[Block] = []
    held = 0
    for block in blocks:
        waiting.append(block)
        held += block.work
        if held >= cells:
            yield joined(waiting)
            waiting, held = [], 0
    if waiting:
        yield joined(waiting)
