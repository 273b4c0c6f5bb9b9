"""A model as a probability law on strict orders, in two ways: the paper's depth density, and a Mallows mixture."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from ..count.cells import Cell, pair_steps, rows_in
from ..count.kernels import distances, sum_over_pairs
from ..count.pairs import Counts
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..rankings.forms import Dense
from ..runtime.arrays import Array, slices
from ..runtime.errors import CoastError, suggestion
from . import mallows
from .extensions import UniformOnCell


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
    return mallows.dispersion(counts.n_pairs * (against + unit / 2) / (decided + unit), counts.n_items)


class MallowsLaw:
    """Around the leaf's median, over all orders."""

    def __init__(self, fitted: Fitted, leaf: Cell) -> None:
        self.order = fitted.medians[leaf].order
        self.phi = leaf_dispersion(fitted.tree.counts[leaf], self.order, fitted.unit)

    def log_density(self, block: Block) -> Array:
        return distances(block, self.order[None])[0] * math.log(self.phi) - mallows.log_normaliser(
            self.phi, len(self.order)
        )

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return self.order[np.argsort(mallows.draw_places(self.phi, len(self.order), rows, rng).T, axis=1)]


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
