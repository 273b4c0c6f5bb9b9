"""Do two populations rank alike?

One test compares the items' mean ranks, on all the rows. The others look through a model: Wilcoxon's on local depths,
and chi-squared on the segments' shares. Those may not see the rows that the model was fitted to. Without an
independent model, a bounded random part of each side is drawn to fit a tree, and its tallies are subtracted from the
tallies of all the rows.

With `unknown`, depths and shares also change with what people were shown. Where that differs, only the pairs that
they stated are compared. The shares of a tree over attributes tell who came, so they too are no test of taste.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ..count.cells import Cell
from ..count.kernels import count_block
from ..count.pairs import Counts, Pairs
from ..engine.population import Population, Total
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
from ..runtime.summaries import ComparisonSummary
from ..runtime.sums import Summable
from ..tree.tree import Tree
from .rank_test import Moments, mean_test, moments_of, person_means, rank_moments, shown_moments, stated_pair_test
from .shifts import Seen, shifts
from .two_sample import Tally, rank_sum, share_test, weighted_rank_sum, weighted_share_test

_FITTED_SHARE, _LEAST_OBSERVATIONS = 0.2, 10
_MOST_LEAVES = 100  # that are told apart, in the test of people's shares of them
_SHOWN_DIFFERS = 0.05


@dataclass(frozen=True, eq=False)
class _Tallies(Summable):
    """What the tests through a model need, under one weight for each row."""

    depths: Tally
    leaves: Array
    groups: Array


@dataclass(frozen=True, eq=False)
class _Look:
    """One side through the lens."""

    weights: _Tallies
    squares: _Tallies  # what each person adds to a variance: the squares of survey weights
    seen: Seen
    leaves: Moments | None  # of each person's shares of the leaves, where a person may be in several

    def __add__(self, other: _Look) -> _Look:
        leaves = self.leaves + other.leaves if self.leaves and other.leaves else None
        return _Look(self.weights + other.weights, self.squares + other.squares, self.seen + other.seen, leaves)

    def without(self, part: _Look) -> _Look:
        """The tests leave the part out. What is reported is still of all the rows."""
        leaves = self.leaves - part.leaves if self.leaves and part.leaves else None
        return _Look(self.weights - part.weights, self.squares - part.squares, self.seen, leaves)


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

    @classmethod
    def of(cls, tested: Fitted, shown: Fitted, parts: list[Block], by_user: bool) -> _Lens:
        references = {leaf: tested.tree.counts[leaf] for leaf in tested.tree.leaves}
        if parts:  # as in the paper, depth is taken among the rankings of the first population
            first = parts[0].only(tested.covered)
            references |= {leaf: count_block(first.take(rows)) for leaf, rows in tested.tree.rows_by_leaf(first)}
        groups = shown.groups.router() if shown.groups and shown.groups.tastes else None
        return cls(tested.tree.shape(), tested.covered, references, shown.tree.shape(), shown.covered, groups, by_user)

    def _in_leaves(self, block: Block) -> Array:
        count = min(len(self.tested.leaves), _MOST_LEAVES)
        return np.eye(count)[self.tested.route(block.only(self.tested_items)) % count]

    def _depth_levels(self, block: Block, tested: Block) -> tuple[Array, Array]:
        """Each person's mean local depth, on a grid so that equal depths tie; and their whole weight."""
        local_depths = np.zeros(len(block))
        for leaf, rows in self.tested.rows_by_leaf(tested):
            local_depths[rows] = depths(tested.take(rows), self.references[leaf])
        means, totals = person_means(block, local_depths[:, None])
        n_pairs = self.references[self.tested.leaves[0]].n_pairs
        return np.round(means[:, 0] * (2**40 / n_pairs)).astype(np.int64), totals

    def look(self, survey: bool, block: Block) -> _Look:
        tested, shown, weights = block.only(self.tested_items), block.only(self.shown_items), block.row_weights
        levels, totals = self._depth_levels(block, tested)
        leaves = self.tested.route(tested)
        groups = self.groups.route(block) if self.groups else np.zeros(len(block), int)

        def tallies(of_rankings: Array, of_people: Array) -> _Tallies:
            by_leaf = np.bincount(leaves, of_rankings, len(self.tested.leaves))
            by_group = np.bincount(groups, of_rankings, len(self.groups.ids) if self.groups else 1)
            return _Tallies(Tally.of(levels, of_people), by_leaf, by_group)

        plain = tallies(weights, totals)
        squares = tallies(weights * block.to_rankings(totals), totals**2) if survey else plain
        by_shown_leaf = np.bincount(self.shown.route(shown), weights, len(self.shown.leaves))
        seen = Seen(by_shown_leaf, plain.groups, count_block(shown, Pairs(shown.n_items, bool(shown.complete.all()))))
        return _Look(plain, squares, seen, moments_of(self._in_leaves, survey, block) if self.by_user else None)


def comparable(population: Population) -> bool:
    return population.weight / population.unit >= _LEAST_OBSERVATIONS


def _check_sizes(sides: list[Population]) -> None:
    for side, name in zip(sides, "AB"):
        if not comparable(side):
            kind = ", in effect, given its survey weights," if side.survey and side.reading.weight else ""
            raise CoastError(
                f"Side {name} has{kind} {int(side.weight / side.unit)} {'people' if side.by_user else 'rankings'}; "
                f"a comparison needs at least {_LEAST_OBSERVATIONS}."
            )


def _parts_set_apart(sides: list[Population]) -> list[Block]:
    """A bounded random part of each side, to fit the tree of the tests on."""
    parts = []
    for stream, side in enumerate(sides):
        wanted = (SAMPLE_ROWS if side.short else sample_size(len(side.items))) / 4
        parts.append(
            side.thinned(min(_FITTED_SHARE, wanted / (side.rankings if side.by_user else side.people)), stream)
        )
    if not sum(map(len, parts)) or any(part.total >= side.weight for part, side in zip(parts, sides)):
        raise CoastError("There are too few rankings to set some apart for a tree. Give a model, or another seed.")
    return parts


def _fresh_tree(sides: list[Population], parts: list[Block], model: Fitted | None, options: FitOptions) -> Fitted:
    if model and model.by_attributes and len(parts[0]):  # on one side alone: pooled, a swap of tastes would cancel
        parts, options = parts[:1], replace(options, split_on=model.options.split_on)
    first = sides[0]
    pooled = joined([part.weighted(part.row_weights / side.ranking_unit) for part, side in zip(parts, sides)])
    with quiet():
        population = Population.of_block(pooled, first.items, first.reading, first.seed)
        fitted = fit_tree(population, replace(options, median="borda"), against_twin=False)
    if fitted.size_reason and not fitted.tree.questions:  # one leaf has no shares to test
        return fitted.cut_to(fitted.grown.keeping({()}))
    return fitted


def compare(
    sides: list[Population], model: Fitted | None, options: FitOptions, seen: bool = False
) -> ComparisonSummary:
    """`seen` says that the model was fitted on some of these rows; an identical side is recognised anyway."""
    _check_sizes(sides)
    if model and not seen and any(side.fingerprint == model.fingerprint for side in sides):
        seen = True
        notice(
            "The model was fitted on one of these populations, so the tests use a new tree, fitted on rows set apart."
        )
    parts = [] if model and not seen else _parts_set_apart(sides)
    tested = model if model and not seen else _fresh_tree(sides, parts, model, options)
    shown = model or tested
    if options.labels is not None:
        shown = replace(shown, labels=LabelTable.read(options.labels).names_for(shown.catalogue))
    lens = _Lens.of(tested, shown, parts, by_user=any(side.by_user for side in sides))

    with progress("Comparing"):
        looks, vectors_p_value = _one_pass_each(sides, lens)
        for index, part in enumerate(parts):
            if len(part):
                looks[index] = looks[index].without(lens.look(sides[index].survey, part))
        tests_groups = bool(lens.groups and len(lens.groups.ids) > 1 and not parts)
        p_values, deeper = _through_the_model(looks, any(side.survey for side in sides), tests_groups)
        if sides[0].reading.unranked == "last":
            p_values["rank_p_value"] = vectors_p_value
        else:
            covered = [side.over(shown.items) for side in sides]
            p_values["rank_p_value"] = stated_pair_test(covered, [look.seen.counts for look in looks])
            p_values["shown_p_value"] = vectors_p_value

    of_taste = _tests_of_taste(p_values, by_attributes=bool(model and model.by_attributes))
    summary = {
        "p_value": min(1.0, len(of_taste) * min(p_values[name] for name in of_taste)),  # Bonferroni's
        **p_values,
        "tests": of_taste,
        "depth_effect": 2 * deeper - 1,
        "n_rankings": [side.weight for side in sides],
        "n_tested": [float(look.weights.leaves.sum()) for look in looks],
        **shifts(shown, [look.seen for look in looks], sides, model is not None),
    }
    return cast(ComparisonSummary, summary)


def _one_pass_each(sides: list[Population], lens: _Lens) -> tuple[list[_Look], float]:
    """Each side's look, and the p-value of their mean ranks; with `unknown`, of what they were shown."""
    is_last = sides[0].reading.unranked == "last"
    vectors = rank_moments(sides, lens.shown_items) if is_last else shown_moments(sides)
    look_bytes = 2**22 + 8 * len(lens.shown_items) ** 2
    (look_a, moments_a), (look_b, moments_b) = (
        side.totals(Total(partial(lens.look, side.survey), look_bytes), its_vectors)
        for side, its_vectors in zip(sides, vectors)
    )
    return [look_a, look_b], mean_test(moments_a, moments_b)


def _through_the_model(looks: list[_Look], survey: bool, tests_groups: bool) -> tuple[dict[str, float], float]:
    """The p-values by their names in the summary, and the chance that a ranking of A is deeper than one of B."""
    a, b = looks

    def shares_p_value(shares_in: Callable[[_Tallies], Array]) -> float:
        weights = [shares_in(a.weights), shares_in(b.weights)]
        return (
            weighted_share_test(weights, [shares_in(a.squares), shares_in(b.squares)])
            if survey
            else share_test(*weights)
        )

    depth_p_value, deeper = rank_sum(a.weights.depths, b.weights.depths)
    if survey:
        depth_p_value = weighted_rank_sum([a.weights.depths, b.weights.depths], [a.squares.depths, b.squares.depths])
    by_leaf = mean_test(a.leaves, b.leaves) if a.leaves and b.leaves else shares_p_value(lambda tallies: tallies.leaves)
    p_values = {"depth_p_value": depth_p_value, "share_p_value": by_leaf}
    if tests_groups:
        p_values["group_p_value"] = shares_p_value(lambda tallies: tallies.groups)
    return p_values, deeper


def _tests_of_taste(p_values: dict[str, float], by_attributes: bool) -> list[str]:
    if p_values.get("shown_p_value", 1) < _SHOWN_DIFFERS:
        return ["rank_p_value"]
    not_of_taste = ("shown_p_value", "share_p_value") if by_attributes else ("shown_p_value",)
    return [name for name in p_values if name not in not_of_taste]
