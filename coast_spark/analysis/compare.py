"""Do two populations rank alike?

One test compares the items' mean ranks, on all the rows. The others look through a model: Wilcoxon's on local depths,
and chi-squared on the segments' shares. Those may not see the rows that the model was fitted to. Without an
independent model, a bounded random part of each side is drawn to fit a tree, and its tallies are subtracted from the
tallies of all the rows.

With `unknown`, depths and shares also change with what people were shown. Where that differs, only the pairs that
they stated are compared. The shares of a tree over attributes tell who came, so they too are no test of taste.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.kernels import count_block
from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.partition import Groups
from ..model.fit_tree import fit_tree
from ..model.fitted import Fitted
from ..model.labels import LabelTable
from ..model.score import depths
from ..rankings.block import Block
from ..rankings.joining import joined
from ..rankings.sample import SAMPLE_ROWS, sample_size
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions
from ..tree.tree import Tree
from .rank_test import Moments, mean_rank_test, mean_test, moments_of, person_means, shown_test, stated_pair_test
from .shifts import Seen, shifts
from .two_sample import Tally, rank_sum, share_test, weighted_rank_sum, weighted_share_test

_FITTED_SHARE, _LEAST_OBSERVATIONS = 0.2, 10
_MOST_LEAVES = 100  # that are told apart, in the test of people's shares of them
_SHOWN_DIFFERS = 0.05


@dataclass(frozen=True, eq=False)
class _Tallies:
    """What the tests through a model need, under one weight for each row."""

    depths: Tally
    leaves: Array
    groups: Array

    def __add__(self, other: _Tallies) -> _Tallies:
        return _Tallies(self.depths + other.depths, self.leaves + other.leaves, self.groups + other.groups)

    def scaled(self, factor: float) -> _Tallies:
        return _Tallies(self.depths.scaled(factor), self.leaves * factor, self.groups * factor)


@dataclass(frozen=True, eq=False)
class _Side:
    weights: _Tallies
    squares: _Tallies  # what each person adds to a variance: the squares of survey weights
    seen: Seen
    leaves: Moments | None  # of each person's shares of the leaves, where a person may be in several

    def __add__(self, other: _Side) -> _Side:
        leaves = self.leaves + other.leaves if self.leaves and other.leaves else None
        return _Side(self.weights + other.weights, self.squares + other.squares, self.seen + other.seen, leaves)

    def without(self, part: _Side) -> _Side:
        leaves = self.leaves - part.leaves if self.leaves and part.leaves else None
        return _Side(self.weights + part.weights.scaled(-1), self.squares + part.squares.scaled(-1), self.seen, leaves)


@dataclass(frozen=True, eq=False)
class _Lens:
    """The tree that the tests use, the counts that depth is taken in, and the model whose segments are reported."""

    tested: Tree
    tested_items: Array
    references: dict[Cell, Counts]
    shown: Tree
    shown_items: Array
    groups: Groups | None
    by_user: bool

    def _in_leaves(self, block: Block) -> Array:
        count = min(len(self.tested.leaves), _MOST_LEAVES)
        return np.eye(count)[self.tested.route(block.only(self.tested_items)) % count]

    def look(self, survey: bool, block: Block) -> _Side:
        tested, shown, weights = block.only(self.tested_items), block.only(self.shown_items), block.row_weights
        found = np.zeros(len(block))
        for leaf, rows in self.tested.rows_by_leaf(tested):
            found[rows] = depths(tested.take(rows), self.references[leaf])
        n_pairs = self.references[self.tested.leaves[0]].n_pairs
        means, totals = person_means(block, found[:, None])
        values, leaves = np.round(means[:, 0] * (2**40 / n_pairs)).astype(np.int64), self.tested.route(tested)
        groups = self.groups.route(block) if self.groups else np.zeros(len(block), int)

        def tallies(amounts: Array, of_people: Array) -> _Tallies:
            by_group = np.bincount(groups, amounts, len(self.groups.ids) if self.groups else 1)
            return _Tallies(
                Tally.of(values, of_people), np.bincount(leaves, amounts, len(self.tested.leaves)), by_group
            )

        plain = tallies(weights, totals)
        seen = Seen(
            np.bincount(self.shown.route(shown), weights, len(self.shown.leaves)), plain.groups, count_block(shown)
        )
        squares = tallies(weights * block.to_rankings(totals), totals**2) if survey else plain
        return _Side(plain, squares, seen, moments_of(self._in_leaves, survey, block) if self.by_user else None)


def _draw_part(population: Population, side: int) -> Block:
    wanted = (SAMPLE_ROWS if population.short else sample_size(len(population.items))) / 4
    return population.thinned(
        min(_FITTED_SHARE, wanted / (population.rankings if population.by_user else population.people)), side
    )


def _fresh_tree(sides: list[Population], parts: list[Block], options: FitOptions) -> Fitted:
    first = sides[0]
    pooled = joined([part.weighted(part.row_weights / side.ranking_unit) for part, side in zip(parts, sides)])
    with quiet():
        population = Population.of_block(pooled, first.items, first.reading, first.seed)
        fitted = fit_tree(population, replace(options, median="borda"), against_twin=False)
    if fitted.size_reason and not fitted.tree.questions:  # one leaf has no shares to test
        return fitted.cut_to(fitted.grown.keeping({()}))
    return fitted


def comparable(population: Population) -> bool:
    return population.weight / population.unit >= _LEAST_OBSERVATIONS


def compare(sides: list[Population], model: Fitted | None, options: FitOptions, seen: bool = False) -> dict[str, Any]:
    """`seen` says that the model was fitted on some of these rows; an identical side is recognised anyway."""
    for side, name in zip(sides, "AB"):
        if not comparable(side):
            kind = ", in effect, given its survey weights," if side.survey and side.reading.weight else ""
            raise CoastError(
                f"Side {name} has{kind} {int(side.weight / side.unit)} {'people' if side.by_user else 'rankings'}; "
                f"a comparison needs at least {_LEAST_OBSERVATIONS}."
            )
    by_attributes = bool(model and model.by_attributes)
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
        if model and by_attributes and len(parts[0]):  # on one side alone: pooled, a swap of tastes would cancel
            tested = _fresh_tree(sides[:1], parts[:1], replace(options, split_on=model.options.split_on))
        else:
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
    by_user = any(side.by_user for side in sides)
    lens = _Lens(tested.tree.shape(), tested.covered, references, shown.tree.shape(), shown.covered, groups, by_user)
    with progress("Comparing"):
        looks = [side.total(partial(lens.look, side.survey), 2**22 + 16 * shown.items.n_pairs) for side in sides]
        for at, part in enumerate(parts):
            looks[at] = looks[at].without(lens.look(sides[at].survey, part)) if len(part) else looks[at]
        with_groups = bool(groups and len(groups.ids) > 1 and not parts)
        p_values, deeper = _through_the_model(looks, any(side.survey for side in sides), with_groups)
        p_values |= _on_ranks(sides, shown, looks)
    not_of_taste = ("shown_p_value", "share_p_value") if by_attributes else ("shown_p_value",)
    of_taste = [name for name in p_values if name not in not_of_taste]
    if p_values.get("shown_p_value", 1) < _SHOWN_DIFFERS:
        of_taste = ["rank_p_value"]
    return {
        "p_value": min(1.0, len(of_taste) * min(p_values[name] for name in of_taste)),  # Bonferroni's
        **p_values,
        "tests": of_taste,
        "depth_effect": 2 * deeper - 1,
        "n_rankings": [side.weight for side in sides],
        "n_tested": [float(look.weights.leaves.sum()) for look in looks],
        **shifts(shown, [look.seen for look in looks], sides, model is not None),
    }


def _through_the_model(looks: list[_Side], survey: bool, with_groups: bool) -> tuple[dict[str, float], float]:
    """The p-values, and the chance that a ranking of A is deeper than one of B."""
    a, b = (look.weights for look in looks)
    depth_p, deeper = rank_sum(a.depths, b.depths)
    if survey:
        depth_p = weighted_rank_sum([a.depths, b.depths], [look.squares.depths for look in looks])
    p_values = {"depth_p_value": depth_p}
    for name, kind in [("share_p_value", "leaves"), ("group_p_value", "groups")][: 1 + with_groups]:
        weights, squares = ([getattr(getattr(look, of), kind) for look in looks] for of in ("weights", "squares"))
        p_values[name] = weighted_share_test(weights, squares) if survey else share_test(*weights)
    if looks[0].leaves and looks[1].leaves:
        p_values["share_p_value"] = mean_test(looks[0].leaves, looks[1].leaves)
    return p_values, deeper


def _on_ranks(sides: list[Population], shown: Fitted, looks: list[_Side]) -> dict[str, float]:
    covered = [side.over(shown.items) for side in sides]
    if sides[0].reading.unranked == "last":
        return {"rank_p_value": mean_rank_test(covered)}
    counts = [look.seen.counts for look in looks]
    return {"rank_p_value": stated_pair_test(covered, counts), "shown_p_value": shown_test(sides)}
