"""Do two populations rank alike?

Hotelling's test compares the items' mean ranks, on all the rows; and where lists leave items out, two more compare each
item's share of them and the order within them (`lists`). The others look through a model: Mann and Whitney's on local
depths, and chi-squared on the segments' shares. Those may not see the rows that the model was fitted to. Without an
independent model, the sample is split: a bounded random part of each side trains a tree, and its tallies are
subtracted from the tallies of all the rows.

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
    chi_squared_test,
    exposure_vectors,
    mann_whitney_test,
    mantel_haenszel_test,
    mean_ranks,
    person_means,
    simes,
    survey_chi_squared_test,
    survey_mann_whitney_test,
    tested_items,
    two_sample_sums,
)

_MAX_MOVES = 10  # pairs, and items, that are reported as having moved
_ALPHA = 0.05  # the conventional level: for whether the sides were shown the same items, and for naming a changed item
_DEPTH_GRID = 2**40  # depths are rounded to so many steps, so that equal ones tie

# Heuristics, with no record of tuning. The tests' levels under them are measured in docs/quality.md, "Homogeneity".
_TRAINING_SHARE = 0.2  # of each side, at most, to fit a tree on. More gives a better tree, and leaves less to test
MIN_OBSERVATIONS = 10  # on each side, since the tests are asymptotic
_MAX_SEGMENTS = 100  # that are told apart, in the test of people's shares of them

# The tests that look through a model, by their keys in the summary.
_MODEL_TESTS = ("depth_p_value", "share_p_value", "group_p_value")
# The tests that the overall p-value may combine, by their keys in the summary.
_TESTS = (*_MODEL_TESTS, "rank_p_value", "listed_p_value", "order_p_value")


class TooFewToSplitError(CoastError):
    """The part that was drawn to fit a tree on is empty, or is a whole side."""


# What moved


@dataclass(frozen=True, eq=False)
class SideCounts(Summable):
    """One side's weight in each segment of the model that is reported on, and its counts of pairs."""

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
    largest = [item for item in np.argsort(-moves, kind="stable")[:_MAX_MOVES].tolist() if moves[item] > 0]
    return [ItemShift(item=sides[0].items.names[item], a=float(a[item]), b=float(b[item])) for item in largest]


def _leaf_shifts(shown: Fitted, in_a: Array, in_b: Array, has_medians: bool) -> list[LeafShift]:
    """Each leaf's share of both sides, the largest change first.

    A tree that was fitted only for the tests has no medians, so its leaves are named by their rules.
    """
    rules = [shown.rule(leaf) for leaf in shown.tree.leaves]
    names = ModelProfile(shown).names("leaf").values() if has_medians else rules
    rows = [
        LeafShift(leaf=shown.ids[leaf], rule=rule, a=a, b=b, name=name)
        for leaf, rule, a, b, name in zip(shown.tree.leaves, rules, in_a.tolist(), in_b.tolist(), names)
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _group_shifts(shown: Fitted, in_a: Array, in_b: Array) -> list[GroupShift]:
    """Each group's share of both sides, the largest change first."""
    names = ModelProfile(shown).names("group")
    rows = [
        GroupShift(group=group_id, a=a, b=b, name=name)
        for (group_id, name), a, b in zip(names.items(), in_a.tolist(), in_b.tolist())
    ]
    return sorted(rows, key=lambda row: -abs(row["a"] - row["b"]))


def _pair_shifts(a: Counts, b: Counts, items: Items, unknown: bool) -> list[PairShift]:
    """The pairs whose order changed most from `a` to `b`."""
    rows = []
    for moved in moved_pairs(b, a, items, _MAX_MOVES, among_stated=unknown):
        row = PairShift(first=moved["first"], second=moved["second"], a=moved["other_share"], b=moved["share"])
        if unknown:
            row["a_of_stated"] = moved["other_share_of_stated"]
            row["b_of_stated"] = moved["share_of_stated"]
        rows.append(row)
    return rows


def _total_variation_distance(shares: Array, other_shares: Array) -> float:
    return float(np.abs(shares - other_shares).sum() / 2)


def _changed_items(tests: lists.ItemTests, items: Items) -> list[ItemChange]:
    """The items that moved significantly after Bonferroni's correction, the largest move first."""
    adjusted = tests.adjusted
    changed = np.flatnonzero(adjusted < _ALPHA)
    largest = changed[np.argsort(-np.round(np.abs(tests.a - tests.b)[changed], 9), kind="stable")[:_MAX_MOVES]]
    return [
        ItemChange(
            item=items.names[tests.items[at]], a=float(tests.a[at]), b=float(tests.b[at]), p_value=float(adjusted[at])
        )
        for at in largest
    ]


def shifts(shown: Fitted, wholes: list[SideCounts], sides: list[Population], is_users_model: bool) -> Shifts:
    """The effect sizes, and what moved most, over all the rows. `is_users_model` says that the user gave the model."""
    a, b = (whole.counts for whole in wholes)
    leaves_a, leaves_b = (whole.leaves / side.weight for whole, side in zip(wholes, sides))
    unknown = sides[0].spec.unranked == "unknown"
    moved = Shifts(
        share_effect=_total_variation_distance(leaves_a, leaves_b),
        pair_effect=float(np.abs(a.probabilities - b.probabilities).max()),
        leaves=_leaf_shifts(shown, leaves_a, leaves_b, is_users_model),
        pairs=_pair_shifts(a, b, shown.items, unknown),
        items=[
            ItemShift(item=row["item"], a=row["other_rank"], b=row["rank"])
            for row in moved_items(b, a, shown.items, _MAX_MOVES)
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
        moved["group_effect"] = _total_variation_distance(groups_a, groups_b)
    return moved


def _named_items(summary: ComparisonSummary) -> list[Name]:
    """Every item that the summary mentions."""
    in_pairs = [name for row in summary["pairs"] for name in (row["first"], row["second"])]
    rows = [*summary["items"], *summary.get("listed", []), *summary.get("shown", [])]
    rows += [*summary.get("changed", []), *summary.get("reordered", [])]
    return in_pairs + [row["item"] for row in rows]


# Whether anything did


@dataclass(frozen=True, eq=False)
class _Tallies(Summable):
    """What the tests through a model need, under one weight for each row."""

    depths: ValueWeights
    leaves: Array  # the weight in each
    groups: Array


@dataclass(frozen=True, eq=False)
class _SideStats(Summable):
    """One side's tallies under its weights, and under their squares."""

    weights: _Tallies
    squares: _Tallies  # what each person adds to a variance: the squares of survey weights


@dataclass(frozen=True, eq=False)
class _ComparisonSums(Summable):
    """All that the pass sums. The rows that a tree was fitted to are later taken out of the first two."""

    tallies: Keyed[int, _SideStats]  # by side
    of_people: Keyed[str, TwoSamples]  # by test; these replace the tallies where rankings are not independent
    reported: Keyed[int, SideCounts]  # by side
    vectors: Keyed[str, TwoSamples]  # for the tests that need no model


@dataclass(frozen=True, eq=False)
class _ComparisonMeasure:
    """The task of the pass: it makes the `_ComparisonSums` of a block from each side."""

    tested: Tree  # the tree that the tests use
    to_tested: Recoding
    references: dict[Cell, Counts]  # by leaf: the counts that depth is taken in
    shown: Tree  # the tree whose leaves are reported
    to_shown: Recoding
    route_to_groups: Router | None
    to_catalogue: Recoding
    n_groups: int  # 1 without a router
    surveys: list[bool]  # whether each side has survey weights
    of_people: tuple[str, ...]  # the tests through the model that need each person's vector
    vectors: dict[str, Vectors]  # for the other tests
    width: int  # see `two_sample_sums`

    @classmethod
    def of(
        cls, sides: Sides, tested: Fitted, shown: Fitted, part: Both | None, of_people: tuple[str, ...]
    ) -> _ComparisonMeasure:
        populations = sides.populations
        items = populations[0].items
        references = {leaf: tested.tree.counts[leaf] for leaf in tested.tree.leaves}
        to_tested = Recoding.of(items, tested.items)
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
            vectors=_model_free_vectors(populations, shown.items),
            width=max(len(shown.items), _MAX_SEGMENTS, *(int(side.mean_length) for side in populations)),
        )

    def _groups(self, block: Block) -> Array:
        return self.route_to_groups(self.to_catalogue(block)) if self.route_to_groups else np.zeros(len(block), int)

    def _in_leaves(self, block: Block) -> Array:
        return _one_hot(self.tested.route(self.to_tested(block)), len(self.tested.leaves))

    def _in_groups(self, block: Block) -> Array:
        return _one_hot(self._groups(block), self.n_groups)

    def _depths(self, block: Block) -> Array:
        """A column of local depths, as shares of the pairs."""
        tested = self.to_tested(block)
        local_depths = np.zeros(len(block))
        for leaf, rows in self.tested.rows_by_leaf(tested):
            local_depths[rows] = depths(tested.take(rows), self.references[leaf])
        return local_depths[:, None] / self.references[self.tested.leaves[0]].n_pairs

    def _centred_depths(self, block: Block) -> Array:
        """The depths less about their mean.

        On short lists all depths are nearly equal, and their squares would lose the variance to rounding.
        """
        counts = self.references[self.tested.leaves[0]]
        return self._depths(block) - (1 - 2 * counts.variability / counts.n_pairs)

    def _tallies(self, survey: bool, block: Block) -> _SideStats:
        means, totals = person_means(block, self._depths(block))
        levels = np.round(means[:, 0] * _DEPTH_GRID).astype(np.int64)
        leaves = self.tested.route(self.to_tested(block))
        groups = self._groups(block)
        weights = block.row_weights

        def tallies(of_rankings: Array, of_people: Array) -> _Tallies:
            by_leaf = np.bincount(leaves, of_rankings, len(self.tested.leaves))
            by_group = np.bincount(groups, of_rankings, self.n_groups)
            return _Tallies(ValueWeights.of(levels, of_people), by_leaf, by_group)

        plain = tallies(weights, totals)
        if survey and (totals != 1).any():
            return _SideStats(plain, tallies(weights * block.to_rankings(totals), totals**2))
        return _SideStats(plain, plain)

    def _reported(self, block: Block, by_group: Array) -> SideCounts:
        shown = self.to_shown(block)
        by_leaf = np.bincount(self.shown.route(shown), block.row_weights, len(self.shown.leaves))
        pairs = Pairs(shown.n_items, bool(shown.complete.all()))
        return SideCounts(by_leaf, by_group, count_block(shown, pairs))

    def _sums_of(self, vectors: dict[str, Vectors], both: Both) -> Keyed[str, TwoSamples]:
        tests = {name: (each, each) for name, each in vectors.items()}
        return two_sample_sums(tests, self.surveys, self.width, both) if tests else Keyed()

    def through_the_model(self, both: Both) -> _ComparisonSums:
        """The sums for only the tests that look through the model."""
        vectors = dict(zip(_MODEL_TESTS, (self._centred_depths, self._in_leaves, self._in_groups)))
        tallies = Keyed({side: self._tallies(self.surveys[side], block) for side, block in both})
        of_people = self._sums_of({name: vectors[name] for name in self.of_people}, both)
        return _ComparisonSums(tallies, of_people, reported=Keyed(), vectors=Keyed())

    def __call__(self, both: Both) -> _ComparisonSums:
        sums = self.through_the_model(both)
        reported = Keyed({side: self._reported(block, sums.tallies[side].weights.groups) for side, block in both})
        vectors = self._sums_of(self.vectors, both)
        if "popular_first" in self.vectors:  # a part of the block would cost as much as the whole, in a catalogue
            for name, each in (("listed", lists.listings), ("heights", lists.heights)):
                vectors[name] = TwoSamples.of(both, (each, each), self.surveys)
        return replace(sums, reported=reported, vectors=vectors)


def _one_hot(segments: Array, count: int) -> Array:
    """A row for each ranking with 1 in its segment's column. Past `_MAX_SEGMENTS`, segments share columns."""
    count = min(count, _MAX_SEGMENTS)
    return np.eye(count)[segments % count]


def _model_free_vectors(sides: list[Population], covered: Items) -> dict[str, Vectors]:
    """The functions that make a block's vectors, for the tests that need no segments."""
    if sides[0].spec.unranked == "unknown":
        return {"shown": partial(exposure_vectors, tested_items(sides))}
    ranks = partial(mean_ranks, Recoding.of(sides[0].items, covered), tested_items(sides, covered))
    if not lists.leave_items_out(sides):
        return {"ranks": ranks}
    order = lists.OrderTest.of(sides)
    return {"ranks": ranks, "leading_heights": order.leading_heights, "popular_first": order.popular_first}


def comparable(population: Population) -> bool:
    """Whether a population has enough observations to be a side."""
    return population.weight / population.unit >= MIN_OBSERVATIONS


def _check_sizes(sides: list[Population]) -> None:
    for side, name in zip(sides, "AB"):
        if not comparable(side):
            kind = ", in effect, given its survey weights," if side.survey and side.spec.weight else ""
            noun = "people" if side.by_user else "rankings"
            raise CoastError(
                f"Side {name} has{kind} {int(side.weight / side.unit)} {noun}; "
                f"a comparison needs at least {MIN_OBSERVATIONS}."
            )


def _training_split(sides: Sides) -> Both:
    """A bounded random part of each side, to fit the tree of the tests on."""
    rates = []
    for side in sides.populations:
        wanted = (SAMPLE_ROWS if side.short else sample_size(len(side.items))) / 4
        rates.append(min(_TRAINING_SHARE, wanted / (side.rankings if side.by_user else side.people)))
    part = sides.thinned(rates)
    if not list(part) or any(block.total >= side.weight for block, side in zip(part.blocks, sides.populations)):
        raise TooFewToSplitError(
            "There are too few rankings to set some apart for a tree. Give a model, or another seed."
        )
    return part


def _fresh_tree(sides: list[Population], part: Both, model: Fitted | None, options: FitOptions) -> Fitted:
    """A tree for the tests, fitted on the training split."""
    parts = part.blocks
    if model and model.by_attributes and len(parts[0]):  # on one side alone: pooled, a swap of tastes would cancel
        parts = parts[:1]
        options = replace(options, split_on=model.options.split_on)
    first = sides[0]
    pooled = joined([part.weighted(part.row_weights / side.ranking_unit) for part, side in zip(parts, sides)])
    with quiet():
        population = Population.of_block(pooled, first.items, first.spec, first.seed)
        fitted = fit_tree(population, replace(options, median="borda"), against_null=False)
    if fitted.size_reason and not fitted.tree.questions:  # one leaf has no shares to test
        return fitted.cut_to(fitted.grown.keeping({()}))
    return fitted


def _model_tests(shown: Fitted, has_new_tree: bool) -> tuple[str, ...]:
    """The keys of the tests through a model that are made. A new tree has no groups to test."""
    groups = _compared_groups(shown)
    if groups and len(groups.ids) > 1 and not has_new_tree:
        return _MODEL_TESTS
    return ("depth_p_value", "share_p_value")


def _tests_by_person(sides: Sides, model_tests: tuple[str, ...]) -> tuple[str, ...]:
    """The tests through a model that need each person's mean vector, because rankings are not independent."""
    if sides.is_paired:
        return model_tests
    return ("share_p_value",) if sides.by_user else ()


def _combined_tests(found: dict[str, Any], model: Fitted | None, is_in_sample: bool) -> list[str]:
    """The keys of the tests that the overall p-value combines.

    `is_in_sample` says that the tests' model was fitted on some of the rows that they saw.
    """
    if shown_differs(cast(ComparisonSummary, found)):
        return ["rank_p_value"]
    uncounted: tuple[str, ...] = ()
    if is_in_sample:
        uncounted = _MODEL_TESTS
    elif model and model.by_attributes:  # its shares tell who came, and not what they like
        uncounted = ("share_p_value",)
    return [name for name in _TESTS if name in found and name not in uncounted]


def compare(
    sides: Sides, model: Fitted | None, options: FitOptions, seen: bool = False, new_tree: bool = True
) -> ComparisonSummary:
    """The tests of whether two sides rank alike, and what moved. Their items need not be the model's.

    `seen` says that the model may have been fitted on some of these rows. The tests through a model then use a new
    tree; or, without `new_tree`, they do not count.
    """
    populations = sides.populations
    _check_sizes(populations)
    part, tested = None, model
    if tested is None or (seen and new_tree):
        part = _training_split(sides)
        tested = _fresh_tree(populations, part, model, options)
    shown = model or tested
    if options.labels is not None:
        shown = shown.with_labels(LabelTable.read(options.labels).names_for(populations[0].items))

    is_in_sample = seen and not part
    model_tests = _model_tests(shown, has_new_tree=bool(part))
    of_people = () if is_in_sample else _tests_by_person(sides, model_tests)
    measure = _ComparisonMeasure.of(sides, tested, shown, part, of_people)
    with progress("Comparing"):
        result_bytes = 2**22 + 8 * len(shown.items) ** 2 + 3 * MOMENT_BYTES + 64 * len(populations[0].items)
        sums = sides.total(measure, result_bytes)
        if part:
            sums = sums - measure.through_the_model(part)
        reported = [sums.reported[side] for side in range(2)]
        found = _model_test_results(sums, any(measure.surveys), "group_p_value" in model_tests)
        if "shown" in sums.vectors:
            found["rank_p_value"] = mantel_haenszel_test(sides, shown.items, [each.counts for each in reported])
            found["shown_p_value"] = sums.vectors["shown"].hotelling_p_value()
        else:
            found["rank_p_value"] = sums.vectors["ranks"].hotelling_p_value()
        if "listed" in sums.vectors:
            found |= _list_test_results(sums.vectors, populations[0].items)

    tests = _combined_tests(found, model, is_in_sample)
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


def _model_test_results(sums: _ComparisonSums, survey: bool, tests_groups: bool) -> dict[str, Any]:
    """The summary's entries for the tests of depths and of the segments' shares."""
    a, b = sums.tallies[0], sums.tallies[1]

    def shares_p_value(shares_in: Callable[[_Tallies], Array]) -> float:
        weights = [shares_in(a.weights), shares_in(b.weights)]
        if survey:
            return survey_chi_squared_test(weights, [shares_in(a.squares), shares_in(b.squares)])
        return chi_squared_test(*weights)

    depth_p_value, deeper = mann_whitney_test(a.weights.depths, b.weights.depths)
    if survey:
        depth_p_value = survey_mann_whitney_test(
            [a.weights.depths, b.weights.depths], [a.squares.depths, b.squares.depths]
        )
    found = {"depth_p_value": depth_p_value, "share_p_value": shares_p_value(lambda tallies: tallies.leaves)}
    if tests_groups:
        found["group_p_value"] = shares_p_value(lambda tallies: tallies.groups)
    found |= {name: each.hotelling_p_value() for name, each in sums.of_people.items()}
    found["depth_effect"] = float(2 * deeper - 1)  # the rank-biserial correlation
    return found


def _list_test_results(vectors: Keyed[str, TwoSamples], items: Items) -> dict[str, Any]:
    """The summary's entries for the tests of lists that leave items out."""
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
    """A copy of the summary, with how alike each person's two lists are. It takes a pass over paired sides."""
    sums = sides.total(Agreement.of)
    summary = summary.copy()
    summary["n_paired"] = sums.people + sums.others
    if sums.others:
        notice(
            f"{counted(sums.others, 'person', 'people')} had several rankings on one side. The tests count each "
            "person once, and the overlap and the distance leave these people out."
        )
    if sums.people:
        summary["overlap"] = sums.overlap / sums.weight
        summary["distance"] = sums.distance / sums.weight
    return summary


def shown_differs(result: ComparisonSummary) -> bool:
    """Whether the two sides were shown different items, so that only the order of stated pairs was tested."""
    return result.get("shown_p_value", 1.0) < _ALPHA
