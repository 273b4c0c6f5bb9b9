"""Everything a fit found, as data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from .. import median as solvers
from ..count.cells import Cell
from ..groups.nearest import Groups
from ..median import Median
from ..rankings.items import Items
from ..rankings.reading import Reading
from ..runtime.errors import CoastError
from ..runtime.options import FitOptions
from ..tree.tree import Tree
from .anomaly import Calibration

CUSTOM = "custom"
"""What a saved model records in place of a user's median function."""


@dataclass(frozen=True, eq=False)
class Fitted:
    items: Items
    reading: Reading
    options: FitOptions
    seed: int
    split: str  # the rule that ran
    engine: str
    unit: float  # the weight of one observation
    fingerprint: str  # of the training rankings
    account: dict[str, Any]
    grown: Tree  # may go on past `tree`, after automatic sizing or pruning
    tree: Tree
    ids: dict[Cell, int]
    medians: dict[Cell, Median]  # of the leaves
    calibration: Calibration
    size_reason: str | None = None
    groups: Groups | None = None
    _solved: dict[Cell, Median] = field(default_factory=dict, repr=False)

    def median(self, cell: Cell) -> Median:
        """The median of any cell that was grown, solved from its counts when first needed."""
        if cell not in self.medians and cell not in self._solved:
            method = "exact" if self.options.median == CUSTOM else self.options.median
            self._solved[cell] = solvers.solve(
                self.grown.counts[cell], method, self.options.median_time_limit, self.seed
            )
        return self.medians.get(cell) or self._solved[cell]

    def distortion(self, tree: Tree) -> float:
        return sum(tree.share(leaf) * self.median(leaf).distortion for leaf in tree.leaves)

    def leaf(self, leaf_id: int) -> Cell:
        for cell, its_id in self.ids.items():
            if its_id == leaf_id:
                return cell
        raise CoastError(f"The model has no leaf {leaf_id!r}. Its leaves are {sorted(self.ids.values())}.")

    def cut_to(self, tree: Tree) -> Fitted:
        ids = {leaf: at for at, leaf in enumerate(tree.leaves)}
        return replace(self, tree=tree, ids=ids, medians={leaf: self.median(leaf) for leaf in ids}, size_reason=None)

    def answers(self, cell: Cell) -> list[str]:
        """The way to a cell, in words. Where rankings have ties, 'no' does not mean the reverse order."""
        words = []
        for depth, (first, second, answer) in enumerate(cell):
            a, b = self.items.names[first], self.items.names[second]
            counts = self.grown.counts[cell[: depth + 1]]
            reversed_ = counts.before[second, first] >= counts.weight * (1 - 1e-9)
            words.append(f"{a} before {b}" if answer else f"{b} before {a}" if reversed_ else f"{a} not before {b}")
        return words

    def rule(self, cell: Cell) -> str:
        return " and ".join(self.answers(cell)) or "everyone"
