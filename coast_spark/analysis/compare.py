"""Do two populations rank alike?

Two tests look through a tree: Wilcoxon's on local depths, and chi-squared on the leaves' shares. Neither
may see the rows that the tree was fitted to. Without an independent model, a bounded random part of each
side is drawn to fit one, and its tallies are subtracted from the tallies of all the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.cells import Cell
from ..count.kernels import count_block
from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.partition import Groups
from ..model.fit import fit_tree
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import depths
from ..rankings.block import Block, joined
from ..rankings.sample import SAMPLE_ROWS, content_hashes, sample_size
from ..read.table import partition_id
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions
from ..tree.tree import Tree
from .contrast import moved_items, moved_pairs
from .two_sample import Tally, rank_sum, share_test

_FITTED_SHARE, _LEAST_OBSERVATIONS = 0.2, 10


@dataclass(frozen=True, eq=False)
class _Side:
    depths: Tally
    tested_leaves: Array
    shown_leaves: Array
    groups: Array
    counts: Counts

    def __add__(self, other: _Side) -> _Side:
        return _Side(*(getattr(self, name) + getattr(other, name) for name in self.__dataclass_fields__))


@dataclass(frozen=True, eq=False)
class _Lens:
    """The tree that the tests use, the counts that depth is taken in, and the model whose segments are reported."""

    tested: Tree
    tested_items: Array
    references: dict[Cell, Counts]
    shown: Tree
    shown_items: Array
    groups: Groups | None

    def look(self, block: Block) -> _Side:
        tested, shown, weights = block.only(self.tested_items), block.only(self.shown_items), block.row_weights
        found = np.zeros(len(block))
        for leaf, rows in self.tested.rows_by_leaf(tested):
            found[rows] = depths(tested.take(rows), self.references[leaf])
        n_pairs = self.references[self.tested.leaves[0]].n_pairs
        return _Side(
            Tally.of(np.round(found * (2**40 / n_pairs)).astype(np.int64), weights),
            np.bincount(self.tested.route(tested), weights, len(self.tested.leaves)),
            np.bincount(self.shown.route(shown), weights, len(self.shown.leaves)),
            np.bincount(self.groups.route(block), weights, len(self.groups.ids)) if self.groups else np.zeros(0),
            count_block(shown),
        )


def _thinned(block: Block, rate: float, whole: bool, rng: np.random.Generator) -> Block:
    """Each person with probability `rate`: a whole weight is that many people, a fractional one is one."""
    weights = block.row_weights
    drawn = rng.binomial(weights.astype(np.int64), rate) if whole else weights * (rng.random(len(block)) < rate)
    return block.weighted(drawn).take(drawn > 0)


def _thin_task(
    keys: pa.Array, rate: float, whole: bool, seed: list[int], blocks: Iterator[Block]
) -> Iterator[tuple[int, Block]]:
    for at, block in enumerate(blocks):
        mark = int(content_hashes(block.take(slice(0, 1)), keys, 0)[0])
        yield 0, _thinned(block, rate, whole, np.random.default_rng([*seed, partition_id(), at, mark]))


def _draw_part(population: Population, side: int) -> Block:
    whole, sample, seed = population.unit == 1, population.first_sample, [population.seed, side]
    people = population.weight if whole else population.rankings
    rate = min(_FITTED_SHARE, (SAMPLE_ROWS if population.short else sample_size(len(population.items))) / 4 / people)
    if sample.complete and whole:
        return _thinned(sample.block, rate, whole, np.random.default_rng(seed))
    task = partial(_thin_task, population.items.keys, rate, whole, seed)
    return population.reduce(task, lambda first, second: joined([first, second]), 1024)[0]


def _fresh_tree(sides: list[Population], parts: list[Block], options: FitOptions) -> Fitted:
    first = sides[0]
    pooled = joined([part.weighted(part.row_weights / side.unit) for part, side in zip(parts, sides)])
    with quiet():
        population = Population.of_block(pooled, first.items, first.reading, first.seed)
        fitted = fit_tree(population, replace(options, median="borda"))
    if fitted.size_reason and not fitted.tree.questions:  # one leaf has no shares to test
        return fitted.cut_to(fitted.grown.keeping({()}))
    return fitted


def comparable(population: Population) -> bool:
    return population.weight / population.unit >= _LEAST_OBSERVATIONS


def compare(sides: list[Population], model: Fitted | None, options: FitOptions, seen: bool = False) -> dict[str, Any]:
    """`seen` says that the model was fitted on some of these rows; an identical side is recognised anyway."""
    for side, name in zip(sides, "AB"):
        if not comparable(side):
            raise CoastError(
                f"Side {name} has {side.weight / side.unit:.0f} rankings; "
                f"a comparison needs at least {_LEAST_OBSERVATIONS}."
            )
    if model and not seen and any(side.fingerprint == model.fingerprint for side in sides):
        seen = True
        notice(
            "The model was fitted on one of these populations, so the tests use a new tree, fitted on rows set apart."
        )
    parts: list[Block] = []
    if model and not seen:
        tested, references = model, model.tree.counts
    else:
        parts = [_draw_part(side, at) for at, side in enumerate(sides)]
        if not sum(map(len, parts)) or any(part.total >= side.weight for part, side in zip(parts, sides)):
            raise CoastError("There are too few rankings to set some apart for a tree. Give a model, or another seed.")
        tested = _fresh_tree(sides, parts, options)
        # As in the paper, depth is taken among the rankings of the first population.
        first = parts[0].only(tested.covered)
        own = {leaf: count_block(first.take(rows)) for leaf, rows in tested.tree.rows_by_leaf(first)}
        references = tested.tree.counts | own
    shown = model or tested
    if options.labels is not None:
        shown = replace(shown, labels=LabelTable.read(options.labels).names_for(shown.catalogue))
    groups = shown.groups.router() if shown.groups and shown.groups.tastes else None
    references = {leaf: references[leaf] for leaf in tested.tree.leaves}
    lens = _Lens(tested.tree.shape(), tested.covered, references, shown.tree.shape(), shown.covered, groups)
    with progress("Comparing"):
        wholes = [side.total(lens.look, 2**21 + 16 * shown.items.n_pairs) for side in sides]
    tallies, leaves = [whole.depths for whole in wholes], [whole.tested_leaves for whole in wholes]
    for at, part in enumerate(parts):
        if len(part):
            used = lens.look(part)
            tallies[at], leaves[at] = tallies[at] + used.depths.scaled(-1), leaves[at] - used.tested_leaves
    depth_p, deeper = rank_sum(*(tally.scaled(1 / side.unit) for tally, side in zip(tallies, sides)))
    share_p = share_test(*(weights / side.unit for weights, side in zip(leaves, sides)))
    p_values = {"depth_p_value": depth_p, "share_p_value": share_p}
    if groups and len(groups.ids) > 1 and not parts:
        p_values["group_p_value"] = share_test(*(whole.groups / side.unit for whole, side in zip(wholes, sides)))
    return {
        "p_value": min(1.0, len(p_values) * min(p_values.values())),  # Bonferroni holds however the tests depend
        **p_values,
        "depth_effect": 2 * deeper - 1,
        "n_rankings": [side.weight for side in sides],
        "n_tested": [float(weights.sum()) for weights in leaves],
        **_shifts(shown, wholes, sides),
    }


def _listed_shifts(sides: list[Population], most: int) -> list[dict[str, Any]]:
    """The items whose share of lists moved most, over the whole catalogue."""
    a, b = (side.ranked / side.weight for side in sides)
    moves = np.round(np.abs(a - b), 9)
    largest = [at for at in np.argsort(-moves, kind="stable")[:most].tolist() if moves[at] > 0]
    return [{"item": sides[0].items.names[at], "a": float(a[at]), "b": float(b[at])} for at in largest]


def _shifts(shown: Fitted, wholes: list[_Side], sides: list[Population]) -> dict[str, Any]:
    """What moved, over all the rows."""
    a, b = (whole.counts for whole in wholes)
    in_a, in_b = (whole.shown_leaves / side.weight for whole, side in zip(wholes, sides))
    leaves = [
        {"leaf": shown.ids[leaf], "rule": shown.rule(leaf), "a": float(in_a[at]), "b": float(in_b[at])}
        for at, leaf in sorted(enumerate(shown.tree.leaves), key=lambda found: -abs(in_b - in_a)[found[0]])
    ]
    pairs = [
        {"first": row["first"], "second": row["second"], "a": row["other_share"], "b": row["share"]}
        for row in moved_pairs(b, a, shown.items, 10)
    ]
    items = [
        {"item": row["item"], "a": row["other_rank"], "b": row["rank"]} for row in moved_items(b, a, shown.items, 10)
    ]
    found: dict[str, Any] = {
        "share_effect": float(np.abs(in_a - in_b).sum() / 2),
        "pair_effect": float(np.abs(a.probabilities - b.probabilities).max()),
        "leaves": leaves,
        "pairs": pairs,
        "items": items,
    }
    if sides[0].reading.unranked == "last" and (shown.wide or all(side.short for side in sides)):
        found["listed"] = _listed_shifts(sides, 10)
    if shown.groups and shown.groups.tastes:
        of_a, of_b = (whole.groups / side.weight for whole, side in zip(wholes, sides))
        rows = [{"group": its, "a": float(of_a[at]), "b": float(of_b[at])} for at, its in enumerate(shown.groups.ids)]
        found["groups"] = sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))
        found["group_effect"] = float(np.abs(of_a - of_b).sum() / 2)
    named = [row[end] for row in pairs for end in ("first", "second")]
    return found | shown.labels_record(named + [row["item"] for row in items + found.get("listed", [])])
