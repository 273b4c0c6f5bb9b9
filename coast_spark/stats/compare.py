"""Do two populations rank alike?

One test compares the items' mean ranks, on all the rows; and where lists leave items out, two more compare each item's
share of them and the order within them (`lists`). The others look through a model: Wilcoxon's on local depths, and
chi-squared on the segments' shares. Those may not see the rows that the model was fitted to. Without an independent
model, a bounded random part of each side is drawn to fit a tree, and its tallies are subtracted from the tallies of
all the rows.

Where the sides are paired, each of these is a test of a mean that counts a person once (`two_sample`).

With `unknown`, depths and shares also change with what people were shown. Where that differs, only the pairs that
they stated are compared. The shares of a tree over attributes tell who came, so they too are no test of taste.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..count.cells import Cell
from ..count.kernels import count_block
from ..count.pairs import Counts, Pairs
from ..data.block import Block, joined
from ..data.items import Items, Name
from ..data.sample import SAMPLE_ROWS, sample_size
from ..describe.contrasts import moved_items, moved_pairs
from ..describe.profile import ModelProfile
from ..engine.population import Population
from ..fitting.fit import fit_tree
from ..fitting.labels import LabelTable
from ..ingest.sides import Both, Keyed, Sides
from ..model.fitted import Fitted
from ..model.segment import MixtureGroups, Router, segmentations
from ..runtime.arrays import Array, Summable
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import FitOptions
from ..runtime.results import ComparisonSummary, GroupShift, ItemChange, ItemShift, LeafShift, PairShift, Shifts
from ..scoring.score import depths
from ..tree.tree import Tree
from . import lists
from .agreement import Agreement
from .two_sample import (
    MOMENT_BYTES,
    Recoding,
    TwoSamples,
    ValueWeights,
    Vectors,
    mean_ranks,
    person_means,
    rank_sum,
    share_test,
    simes,
    stated_pair_test,
    sums_of,
    tested_items,
    weighted_rank_sum,
    weighted_share_test,
    what_was_shown,
)

_MOST = 10  # pairs, and items, that are reported as having moved
# Heuristics, with no record of tuning. The tests' levels under them are measured in docs/quality.md, "Homogeneity".
_FITTED_SHARE = 0.2  # of each side, at most, to fit a tree on. More gives a better tree, and leaves less to test
LEAST_OBSERVATIONS = 10  # a side, since the tests are asymptotic
_MOST_SEGMENTS = 100  # that are told apart, in the test of people's shares of them
_LEVEL = 0.05  # the conventional one: for whether the sides were shown the same items, and for naming a changed item
_THROUGH_A_MODEL = ("depth_p_value", "share_p_value", "group_p_value")
# The tests that the overall p-value may combine, by their keys in the summary.
_TESTS = (*_THROUGH_A_MODEL, "rank_p_value", "listed_p_value", "order_p_value")


class TooFewToSetApartError(CoastError):
    """The part that was drawn to fit a tree on is empty, or is a whole side."""


# What moved


@dataclass(frozen=True, eq=False)
class SideCounts(Summable):
    """One side through the model that is reported on."""

    leaves: Array  # the weight in each
    groups: Array
    counts: Counts


def _compared_groups(shown: Fitted) -> MixtureGroups | None:
    """The groups whose shares are tested and reported: only a mixture's are."""
    groups = segmentations(shown).get("group")
    return groups if isinstance(groups, MixtureGroups) else None


def _listed_shifts(sides: list[Population]) -> list[ItemShift]:
    """The items whose share of lists moved most, over the whole catalogue."""
    a, b = (side.ranked / side.weight for side in sides)
    moves = np.round(np.abs(a - b), 9)
    largest = [item for item in np.argsort(-moves, kind="stable")[:_MOST].tolist() if moves[item] > 0]
    return [ItemShift(item=sides[0].items.names[item], a=float(a[item]), b=float(b[item])) for item in largest]


def _leaf_shifts(shown: Fitted, in_a: Array, in_b: Array, has_medians: bool) -> list[LeafShift]:
    """A tree that was fitted only for the tests has no medians to name its leaves by."""
    rules = [shown.rule(leaf) for leaf in shown.tree.leaves]
    names = ModelProfile(shown).names("leaf").values() if has_medians else rules
    rows = [
        LeafShift(leaf=shown.ids[leaf], rule=rule, a=a, b=b, name=name)
        for leaf, rule, a, b, name in zip(shown.tree.leaves, rules, in_a.tolist(), in_b.tolist(), names)
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _group_shifts(shown: Fitted, in_a: Array, in_b: Array) -> list[GroupShift]:
    names = ModelProfile(shown).names("group")
    rows = [
        GroupShift(group=group_id, a=a, b=b, name=name)
        for (group_id, name), a, b in zip(names.items(), in_a.tolist(), in_b.tolist())
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _pair_shifts(a: Counts, b: Counts, items: Items, unknown: bool) -> list[PairShift]:
    rows = []
    for moved in moved_pairs(b, a, items, _MOST, among_stated=unknown):
        row = PairShift(first=moved["first"], second=moved["second"], a=moved["other_share"], b=moved["share"])
        if unknown:
            row["a_of_stated"], row["b_of_stated"] = moved["other_share_of_stated"], moved["share_of_stated"]
        rows.append(row)
    return rows


def _total_variation(shares: Array, other_shares: Array) -> float:
    return float(np.abs(shares - other_shares).sum() / 2)


def _changed_items(tests: lists.ItemTests, items: Items) -> list[ItemChange]:
    """Those that moved beyond chance, the largest move first."""
    adjusted = tests.adjusted
    changed = np.flatnonzero(adjusted < _LEVEL)
    largest = changed[np.argsort(-np.round(np.abs(tests.a - tests.b)[changed], 9), kind="stable")[:_MOST]]
    return [
        ItemChange(
            item=items.names[tests.items[at]], a=float(tests.a[at]), b=float(tests.b[at]), p_value=float(adjusted[at])
        )
        for at in largest
    ]


def shifts(shown: Fitted, wholes: list[SideCounts], sides: list[Population], is_users: bool) -> Shifts:
    """What moved, over all the rows. `is_users` says that the model is the user's own."""
    a, b = (whole.counts for whole in wholes)
    leaves_a, leaves_b = (whole.leaves / side.weight for whole, side in zip(wholes, sides))
    unknown = sides[0].spec.unranked == "unknown"
    moved = Shifts(
        share_effect=_total_variation(leaves_a, leaves_b),
        pair_effect=float(np.abs(a.probabilities - b.probabilities).max()),
        leaves=_leaf_shifts(shown, leaves_a, leaves_b, is_users),
        pairs=_pair_shifts(a, b, shown.items, unknown),
        items=[
            ItemShift(item=row["item"], a=row["other_rank"], b=row["rank"])
            for row in moved_items(b, a, shown.items, _MOST)
        ],
    )
    if unknown:
        moved["shown"] = _listed_shifts(sides)
        moved["stated_pair_effect"] = max(
            (row["b_of_stated"] - row["a_of_stated"] for row in moved["pairs"]), default=0.0
        )
    elif shown.wide or all(side.short for side in sides):
        moved["listed"] = _listed_shifts(sides)
    if _compared_groups(shown):
        groups_a, groups_b = (whole.groups / side.weight for whole, side in zip(wholes, sides))
        moved["groups"] = _group_shifts(shown, groups_a, groups_b)
        moved["group_effect"] = _total_variation(groups_a, groups_b)
    return moved


def _named_items(summary: ComparisonSummary) -> list[Name]:
    in_pairs = [name for row in summary["pairs"] for name in (row["first"], row["second"])]
    rows = [*summary["items"], *summary.get("listed", []), *summary.get("shown", [])]
    rows += [*summary.get("changed", []), *summary.get("reordered", [])]
    return in_pairs + [row["item"] for row in rows]


# Whether anything did


@dataclass(frozen=True, eq=False)
class _Tallies(Summable):
    """What the tests through a model need, under one weight for each row."""

    depths: ValueWeights
    leaves: Array
    groups: Array


@dataclass(frozen=True, eq=False)
class _SideStats(Summable):
    weights: _Tallies
    squares: _Tallies  # what each person adds to a variance: the squares of survey weights


@dataclass(frozen=True, eq=False)
class _ComparisonSums(Summable):
    """All that the pass sums. The first two leave out the rows that a tree was fitted to."""

    tallies: Keyed[int, _SideStats]  # by side
    of_people: Keyed[str, TwoSamples]  # by p-value: what stands in for the tallies, where rankings are not independent
    reported: Keyed[int, SideCounts]
    vectors: Keyed[str, TwoSamples]


@dataclass(frozen=True, eq=False)
class _Yardstick:
    """The tree that the tests use, the counts that depth is taken in, and the model whose segments are reported."""

    tested: Tree
    to_tested: Recoding
    references: dict[Cell, Counts]
    shown: Tree
    to_shown: Recoding
    route_to_groups: Router | None
    to_catalogue: Recoding
    n_groups: int  # 1 without a router
    surveys: list[bool]
    of_people: tuple[str, ...]  # the tests through the model that need each person's vector
    vectors: dict[str, Vectors]  # for the other tests
    width: int  # see `sums_of`

    @classmethod
    def of(
        cls, sides: Sides, tested: Fitted, shown: Fitted, part: Both | None, of_people: tuple[str, ...]
    ) -> _Yardstick:
        populations, items = sides.populations, sides.populations[0].items
        references, to_tested = (
            {leaf: tested.tree.counts[leaf] for leaf in tested.tree.leaves},
            Recoding.of(items, tested.items),
        )
        if part:  # as in the paper, depth is taken among the rankings of the first population
            first = to_tested(part.blocks[0])
            references |= {leaf: count_block(first.take(rows)) for leaf, rows in tested.tree.rows_by_leaf(first)}
        groups = _compared_groups(shown)
        return cls(
            tested=tested.tree.shape(),
            to_tested=to_tested,
            references=references,
            shown=shown.tree.shape(),
            to_shown=Recoding.of(items, shown.items),
            route_to_groups=groups.router() if groups else None,
            to_catalogue=Recoding.of(items, shown.catalogue),
            n_groups=len(groups.ids) if groups else 1,
            surveys=[side.survey for side in populations],
            of_people=of_people,
            vectors=_vectors(populations, shown.items),
            width=max(len(shown.items), _MOST_SEGMENTS, *(int(side.mean_length) for side in populations)),
        )

    def _groups(self, block: Block) -> Array:
        return self.route_to_groups(self.to_catalogue(block)) if self.route_to_groups else np.zeros(len(block), int)

    def _in_leaves(self, block: Block) -> Array:
        return _indicators(self.tested.route(self.to_tested(block)), len(self.tested.leaves))

    def _in_groups(self, block: Block) -> Array:
        return _indicators(self._groups(block), self.n_groups)

    def _depths(self, block: Block) -> Array:
        """A column of local depths, as shares of the pairs."""
        tested, local_depths = self.to_tested(block), np.zeros(len(block))
        for leaf, rows in self.tested.rows_by_leaf(tested):
            local_depths[rows] = depths(tested.take(rows), self.references[leaf])
        return local_depths[:, None] / self.references[self.tested.leaves[0]].n_pairs

    def _centred_depths(self, block: Block) -> Array:
        """On short lists all depths are nearly equal, and their squares would lose the variance to rounding."""
        counts = self.references[self.tested.leaves[0]]
        return self._depths(block) - (1 - 2 * counts.variability / counts.n_pairs)

    def _tallies(self, survey: bool, block: Block) -> _SideStats:
        means, totals = person_means(block, self._depths(block))
        levels = np.round(means[:, 0] * 2**40).astype(np.int64)  # on a grid, so that equal depths tie
        leaves, groups, weights = self.tested.route(self.to_tested(block)), self._groups(block), block.row_weights

        def tallies(of_rankings: Array, of_people: Array) -> _Tallies:
            by_leaf = np.bincount(leaves, of_rankings, len(self.tested.leaves))
            by_group = np.bincount(groups, of_rankings, self.n_groups)
            return _Tallies(ValueWeights.of(levels, of_people), by_leaf, by_group)

        plain = tallies(weights, totals)
        is_squared = survey and (totals != 1).any()
        return _SideStats(plain, tallies(weights * block.to_rankings(totals), totals**2) if is_squared else plain)

    def _reported(self, block: Block, by_group: Array) -> SideCounts:
        shown = self.to_shown(block)
        by_leaf = np.bincount(self.shown.route(shown), block.row_weights, len(self.shown.leaves))
        return SideCounts(by_leaf, by_group, count_block(shown, Pairs(shown.n_items, bool(shown.complete.all()))))

    def _sums_of(self, vectors: dict[str, Vectors], both: Both) -> Keyed[str, TwoSamples]:
        tests = {name: (each, each) for name, each in vectors.items()}
        return sums_of(tests, self.surveys, self.width, both) if tests else Keyed()

    def through_the_model(self, both: Both) -> _ComparisonSums:
        vectors = dict(zip(_THROUGH_A_MODEL, (self._centred_depths, self._in_leaves, self._in_groups)))
        tallies = Keyed({side: self._tallies(self.surveys[side], block) for side, block in both})
        return _ComparisonSums(
            tallies, self._sums_of({name: vectors[name] for name in self.of_people}, both), Keyed(), Keyed()
        )

    def __call__(self, both: Both) -> _ComparisonSums:
        sums = self.through_the_model(both)
        reported = Keyed({side: self._reported(block, sums.tallies[side].weights.groups) for side, block in both})
        vectors = self._sums_of(self.vectors, both)
        if "popular_first" in self.vectors:  # a part of the block would cost as much as the whole, in a catalogue
            for name, each in (("listed", lists.listings), ("heights", lists.heights)):
                vectors[name] = TwoSamples.of(both, (each, each), self.surveys)
        return replace(sums, reported=reported, vectors=vectors)


def _indicators(segments: Array, count: int) -> Array:
    count = min(count, _MOST_SEGMENTS)
    return np.eye(count)[segments % count]


def _vectors(sides: list[Population], covered: Items) -> dict[str, Vectors]:
    """For the tests that need no segments."""
    if sides[0].spec.unranked == "unknown":
        return {"shown": partial(what_was_shown, tested_items(sides))}
    ranks = partial(mean_ranks, Recoding.of(sides[0].items, covered), tested_items(sides, covered))
    if not lists.leave_items_out(sides):
        return {"ranks": ranks}
    order = lists.OrderTest.of(sides)
    return {"ranks": ranks, "leading_heights": order.leading_heights, "popular_first": order.popular_first}


def comparable(population: Population) -> bool:
    return population.weight / population.unit >= LEAST_OBSERVATIONS


def _check_sizes(sides: list[Population]) -> None:
    for side, name in zip(sides, "AB"):
        if not comparable(side):
            kind = ", in effect, given its survey weights," if side.survey and side.spec.weight else ""
            raise CoastError(
                f"Side {name} has{kind} {int(side.weight / side.unit)} {'people' if side.by_user else 'rankings'}; "
                f"a comparison needs at least {LEAST_OBSERVATIONS}."
            )


def _part_set_apart(sides: Sides) -> Both:
    """A bounded random part of each side, to fit the tree of the tests on."""
    rates = []
    for side in sides.populations:
        wanted = (SAMPLE_ROWS if side.short else sample_size(len(side.items))) / 4
        rates.append(min(_FITTED_SHARE, wanted / (side.rankings if side.by_user else side.people)))
    part = sides.thinned(rates)
    if not list(part) or any(block.total >= side.weight for block, side in zip(part.blocks, sides.populations)):
        raise TooFewToSetApartError(
            "There are too few rankings to set some apart for a tree. Give a model, or another seed."
        )
    return part


def _fresh_tree(sides: list[Population], part: Both, model: Fitted | None, options: FitOptions) -> Fitted:
    parts = part.blocks
    if model and model.by_attributes and len(parts[0]):  # on one side alone: pooled, a swap of tastes would cancel
        parts, options = parts[:1], replace(options, split_on=model.options.split_on)
    first = sides[0]
    pooled = joined([part.weighted(part.row_weights / side.ranking_unit) for part, side in zip(parts, sides)])
    with quiet():
        population = Population.of_block(pooled, first.items, first.spec, first.seed)
        fitted = fit_tree(population, replace(options, median="borda"), against_null=False)
    if fitted.size_reason and not fitted.tree.questions:  # one leaf has no shares to test
        return fitted.cut_to(fitted.grown.keeping({()}))
    return fitted


def compare(
    sides: Sides, model: Fitted | None, options: FitOptions, seen: bool = False, new_tree: bool = True
) -> ComparisonSummary:
    """The sides' items need not be the model's.

    `seen` says that the model may have been fitted on some of these rows. The tests through a model then use a new
    tree; or, without `new_tree`, they do not count.
    """
    populations = sides.populations
    _check_sizes(populations)
    part, tested = None, model
    if tested is None or seen and new_tree:
        part = _part_set_apart(sides)
        tested = _fresh_tree(populations, part, model, options)
    shown = model or tested
    if options.labels is not None:
        shown = replace(shown, labels=LabelTable.read(options.labels).names_for(populations[0].items))

    groups = _compared_groups(shown)
    through_model = _THROUGH_A_MODEL[: 3 if groups and len(groups.ids) > 1 and not part else 2]
    uncounted = through_model if seen and not part else ("share_p_value",) if model and model.by_attributes else ()
    of_people = through_model if sides.is_paired else ("share_p_value",) if sides.by_user else ()
    measure = _Yardstick.of(sides, tested, shown, part, () if seen and not part else of_people)
    with progress("Comparing"):
        result_bytes = 2**22 + 8 * len(shown.items) ** 2 + 3 * MOMENT_BYTES + 64 * len(populations[0].items)
        sums = sides.total(measure, result_bytes)
        sums = sums - measure.through_the_model(part) if part else sums
        reported = [sums.reported[side] for side in range(2)]
        found = _through_the_model(sums, any(measure.surveys), "group_p_value" in through_model)
        if "shown" in sums.vectors:
            found["rank_p_value"] = stated_pair_test(sides, shown.items, [each.counts for each in reported])
            found["shown_p_value"] = sums.vectors["shown"].p_value()
        else:
            found["rank_p_value"] = sums.vectors["ranks"].p_value()
        if "listed" in sums.vectors:
            found |= _of_lists(sums.vectors, populations[0].items)

    tests = [name for name in _TESTS if name in found and name not in uncounted]
    tests = ["rank_p_value"] if shown_differs(cast(ComparisonSummary, found)) else tests
    summary = cast(
        ComparisonSummary,
        {
            "p_value": simes([found[name] for name in tests]),
            **found,
            "tests": tests,
            "n_rankings": [side.weight for side in populations],
            "n_tested": [float(sums.tallies[side].weights.leaves.sum()) for side in range(2)],
            **shifts(shown, reported, populations, model is not None),
        },
    )
    if shown.labels:
        summary["labels"] = shown.labels_of(_named_items(summary))
    return summary


def _through_the_model(sums: _ComparisonSums, survey: bool, tests_groups: bool) -> dict[str, Any]:
    """Entries of the summary."""
    a, b = sums.tallies[0], sums.tallies[1]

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
    found = {"depth_p_value": depth_p_value, "share_p_value": shares_p_value(lambda tallies: tallies.leaves)}
    if tests_groups:
        found["group_p_value"] = shares_p_value(lambda tallies: tallies.groups)
    return (
        found
        | {name: each.p_value() for name, each in sums.of_people.items()}
        | {"depth_effect": float(2 * deeper - 1)}
    )


def _of_lists(vectors: Keyed[str, TwoSamples], items: Items) -> dict[str, Any]:
    """Entries of the summary, for lists that leave items out."""
    listed = vectors["listed"]
    each_item = lists.ItemTests.of(listed)
    return {
        "listed_p_value": float(each_item.adjusted.min(initial=1.0)),
        "listed_effect": float(np.abs(listed.difference).max()),
        "changed": _changed_items(each_item, items),
        "order_p_value": lists.OrderTest.p_value(vectors["leading_heights"], vectors["popular_first"]),
        "order_effect": lists.order_effect(listed, vectors["heights"]),
        "reordered": _changed_items(lists.height_tests(listed, vectors["heights"]), items),
    }


def with_agreement(summary: ComparisonSummary, sides: Sides) -> ComparisonSummary:
    """For sides that have the same people: how alike each one's two lists are, which takes a pass."""
    sums, summary = sides.total(Agreement.of), summary.copy()
    summary["n_paired"] = sums.people + sums.others
    if sums.others:
        notice(
            f"{counted(sums.others, 'person', 'people')} had several rankings on one side. The tests count each "
            "person once, and the overlap and the distance leave these people out."
        )
    if sums.people:
        summary["overlap"], summary["distance"] = sums.overlap / sums.weight, sums.distance / sums.weight
    return summary


def shown_differs(result: ComparisonSummary) -> bool:
    """Whether the two sides were shown different items, so that only the order of stated pairs was tested."""
    return result.get("shown_p_value", 1.0) < _LEVEL
