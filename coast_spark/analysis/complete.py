"""From someone's top few items, the likely order of the rest.

The stated pairs say how likely each leaf (or group) is to be theirs; the other pairs are then the
leaves' own probabilities, mixed by those chances.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.kernels import sum_over_pairs
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..runtime.arrays import Array

_PRIOR = 4.0  # observations' worth of pull towards everyone's probabilities, for pairs that a leaf seldom decides


class Completer:
    def __init__(self, fitted: Fitted, pairs: Sequence[tuple[int, int]], most: int | None) -> None:
        cells = fitted.groups.counts if fitted.groups else [fitted.tree.counts[leaf] for leaf in fitted.tree.leaves]
        root, prior = fitted.tree.root, _PRIOR * fitted.unit
        overall = (root.before + fitted.unit / 2) / (root.decided + fitted.unit)
        self.ahead = np.stack([(cell.before + prior * overall) / (cell.decided + prior) for cell in cells])
        self.log_shares = np.log([cell.weight for cell in cells])[:, None]
        self.names, self.pairs, self.most = fitted.items.names, list(pairs), most
        self.pair_columns = [f"p_{self.names[i]}_before_{self.names[j]}" for i, j in pairs]

    @property
    def schema(self) -> pa.Schema:
        order = pa.list_(pa.int64() if isinstance(self.names[0], int) else pa.string())
        return pa.schema(
            [("completed", order), ("next_items", order), *((name, pa.float64()) for name in self.pair_columns)]
        )

    def chances(self, block: Block) -> Array:
        """[k, r]: the chance that ranking r belongs to cell k."""
        # Placing one item states up to n - 1 pairs at once, so they are far from independent: temper them.
        evidence = self.log_shares + sum_over_pairs(block, np.log(self.ahead)) * min(1.0, 3 / (block.n_items + 1))
        odds = np.exp(evidence - evidence.max(axis=0))
        return odds / odds.sum(axis=0)

    def __call__(self, block: Block) -> dict[str, Any]:
        block = replace(block, unknown=False)  # the stated items are the top ones, whatever the training data were
        chances, open_items = self.chances(block), (~block.ranked).astype(float)
        everyone = open_items + (1 - open_items) * 1e-6  # also orders the items that the user tied
        wins = sum(chance * (ahead @ everyone) for chance, ahead in zip(chances, self.ahead))
        orders = np.lexsort((-np.round(wins, 9).T, block.places.T), axis=1)
        columns = np.arange(block.n_items)
        following = (columns >= block.lengths[:, None]) & (
            columns < block.lengths[:, None] + (self.most or block.n_items)
        )
        found = {
            "completed": self._lists(orders, np.ones_like(following)),
            "next_items": self._lists(orders, following),
        }
        for name, (i, j) in zip(self.pair_columns, self.pairs):
            found[name] = np.select([block.before(i, j), block.before(j, i)], [1.0, 0.0], self.ahead[:, i, j] @ chances)
        return found

    def _lists(self, orders: Array, kept: Array) -> pa.Array:
        offsets = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
        return pa.ListArray.from_arrays(offsets, pa.array(self.names).take(orders[kept]))
