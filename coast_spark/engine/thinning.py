"""A random part of the people, as opposed to the sample of distinct rankings in `rankings.sample`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..rankings.block import Block
from ..rankings.sample import content_hashes
from ..read.table import partition_id


def thinned(block: Block, rate: float, whole: bool, rng: np.random.Generator) -> Block:
    """Each person with probability `rate`: a weight is that many people if `whole`, and else one."""
    weights = block.row_weights
    if not whole:
        drawn = weights * block.to_rankings(rng.random(block.n_people) < rate)
    elif (weights % 1).any():
        drawn = rng.binomial(weights.astype(np.int64), rate) + weights % 1 * (rng.random(len(block)) < rate)
    else:
        drawn = rng.binomial(weights.astype(np.int64), rate)
    return block.weighted(drawn).take(drawn > 0)


def thin_task(
    keys: pa.Array, rate: float, whole: bool, seed: list[int], blocks: Iterator[Block]
) -> Iterator[tuple[int, Block]]:
    for number, block in enumerate(blocks):
        mark = int(content_hashes(block.take(slice(0, 1)), keys, 0)[0])
        yield 0, thinned(block, rate, whole, np.random.default_rng([*seed, partition_id(), number, mark]))
