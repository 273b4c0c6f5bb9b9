"""Whether tonight's rankings differ from the reference, by how much, and in which items.

One pass draws a sample of tonight as the reference's was drawn. The driver then runs `compare` on the two samples.
Windows overlap and people return, so where both have ids, those who are in both are paired. Without ids the sides
are taken as independent, which overstates the variance if they share people.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.kernels import count_block
from ..data.block import Block
from ..data.items import Items, Name
from ..data.packed import Packed
from ..engine.population import People, Population
from ..fitting.labels import LabelTable
from ..ingest.overlap import extended
from ..ingest.sides import Both, Sides
from ..model.fitted import Fitted
from ..runtime.arrays import Array
from ..runtime.messages import quiet
from ..runtime.options import FitOptions
from ..runtime.results import ComparisonSummary
from ..stats.compare import TooFewToSplitError, compare, shown_differs
from ..stats.lists import ItemTests
from ..stats.two_sample import Recoding, benjamini_hochberg
from .item_changes import ItemChanges
from .reference import Reference as Reference
from .reference import attribute_kinds

# An item's rise is a surge, and worth paging on, if it passes both of these. They are a judgement.
_SURGE_RATIO = 1.5  # it is on half as many lists again
_SURGE_POINTS = 0.02  # it is on one more list in 50

_HALVING_STREAM = 4  # the stream of random numbers that halves the samples


@dataclass(frozen=True, eq=False)
class Drift:
    """The result of testing tonight's rankings against the reference."""

    comparison: ComparisonSummary
    effect: float
    drifted: bool
    item_changes: pa.Table
    surges: list[dict[str, Any]]
    today: Reference  # tonight's sample, for when the reference moves


def _population(reference: Reference, block: Block, items: Items, today: Population) -> Population:
    population = Population.of_block(block, items, today.spec, today.seed)
    weights = block.row_weights
    by_user = None if block.ranking_keys is None else People(block.n_people, weights @ weights / block.total)
    return replace(population, survey=reference.survey, unit=reference.unit, by_user=by_user)


def _sides(nights: list[Reference], items: Items, today: Population, with_attributes: bool) -> Sides:
    unknown = today.spec.unranked == "unknown"
    blocks = [Packed(night.items.keys, replace(night.rankings, unknown=unknown)).over(items.keys) for night in nights]
    if not with_attributes:
        blocks = [block.with_attributes(None) for block in blocks]
    populations = [_population(night, block, items, today) for night, block in zip(nights, blocks)]
    a, b = populations
    if a.identified and b.identified and bool(a.by_user) == bool(b.by_user):
        return Sides.paired_in_process(populations, blocks)
    return Sides(populations)


# The effect


@dataclass(frozen=True, eq=False)
class _ShareChanges:
    """The changes between some rankings of each side, of every kind that an effect is the largest of."""

    leaves: Array
    listed: Array
    pairs: Array
    pair_scores: Array  # by which the largest is picked: with `stated_only`, a pair that few state counts for less


def _weights(model: Fitted | None, covered: Recoding, block: Block) -> list[Array]:
    """The weight in each leaf, on each item's lists, and with each pair in order."""
    shown = covered(block)
    lists = block.ragged()
    leaves = model.tree.route(shown) if model else np.zeros(len(block), np.intp)
    return [
        np.bincount(leaves, block.row_weights, len(model.tree.leaves) if model else 1),
        np.bincount(lists.items, lists.entry_weights, lists.n_items),
        count_block(shown).before,
    ]


def _share_changes(a: list[Array], b: list[Array], stated_only: bool) -> _ShareChanges:
    before, after = ([weights / max(side[0].sum(), 1e-300) for weights in side] for side in (a, b))
    leaves, listed, in_order = (later - earlier for earlier, later in zip(before, after))
    if not stated_only:
        pairs = ((in_order - in_order.T) / 2).ravel()
        return _ShareChanges(leaves, listed, pairs, pairs)
    first, second = before[2], after[2]
    answers = np.minimum(first + first.T, second + second.T).clip(min=0)
    pairs = (second / (second + second.T + 1e-300) - first / (first + first.T + 1e-300)) * (answers > 1e-12)
    return _ShareChanges(0 * leaves, 0 * listed, pairs.ravel(), (pairs * np.sqrt(answers)).ravel())


def _cross_fitted_effect(sides: Sides, both: Both, model: Fitted | None, comparison: ComparisonSummary) -> float:
    """The largest change in a share, which each half of the people picks and the other measures.

    Picked and measured on the same people, the largest of many noisy changes would be mostly noise.
    """
    first = sides.populations[0]
    covered = Recoding.of(first.items, model.items if model else first.items.only(first.leading_items(None)))
    whole, half = (
        [_weights(model, covered, block) for block in each.blocks]
        for each in (both, sides.thinned([0.5, 0.5], _HALVING_STREAM))
    )
    rest = [[all_of_it - part for all_of_it, part in zip(*side)] for side in zip(whole, half)]
    halves = [_share_changes(a, b, shown_differs(comparison)) for a, b in (half, rest)]
    effects = np.zeros(3)
    for picks, measures in (halves, halves[::-1]):
        item = np.abs(picks.listed).argmax()
        pair = picks.pair_scores.argmax()
        listed = np.sign(picks.listed[item]) * measures.listed[item] if "listed_effect" in comparison else 0.0
        effects += np.array([np.sign(picks.leaves) @ measures.leaves / 2, listed, measures.pairs[pair]]) / 2
    return float(effects.max(initial=0.0))


def _effect(comparison: ComparisonSummary, largest_share: float | None) -> float:
    """The largest change in taste, and not in what was shown. `largest_share` replaces the comparison's own."""
    if shown_differs(comparison):
        return abs(comparison["stated_pair_effect"]) if largest_share is None else largest_share
    if largest_share is None:
        largest_share = max(comparison["share_effect"], comparison["pair_effect"], comparison.get("listed_effect", 0))
    depth = abs(comparison["depth_effect"]) if "depth_p_value" in comparison["tests"] else 0.0
    return max(largest_share, depth, comparison.get("order_effect", 0.0))


def _are_surges(everyone: ItemTests, comparison: ComparisonSummary, alpha: float, least_effect: float) -> Array:
    """Which items surged. Each such rise is significant enough to make the whole comparison so."""
    if "listed_p_value" not in comparison["tests"]:
        return np.zeros(len(everyone.items), bool)
    is_large = everyone.b >= np.maximum(_SURGE_RATIO * everyone.a, everyone.a + max(_SURGE_POINTS, least_effect))
    return is_large & (everyone.adjusted * len(comparison["tests"]) < alpha)


def _labels(model: Fitted, options: FitOptions, items: Items) -> dict[Name, str]:
    """Tonight's labels, or else the model's. One night's item names may be numbers, where another's are text."""
    by_text = {str(name): label for name, label in model.labels.items()}
    labels = model.labels | {name: by_text[str(name)] for name in items.names if by_text and str(name) in by_text}
    if options.labels is None:
        return labels
    with quiet():
        return labels | LabelTable.read(options.labels).names_for(items)


def measure_drift(
    reference: Reference, today: Population, model: Fitted, options: FitOptions, alpha: float, least_effect: float
) -> Drift | None:
    """Test tonight against the reference. None if either is too small, or they have no two items in common.

    Args:
        today: Over its own items; `identified`, if people are to be paired.
        model: The segments in force, which may have been fitted on any of these rankings.
    """
    nights = [reference, Reference.of(today)]
    then, now = (night.popularity for night in nights)
    if not all(night.is_enough for night in nights) or then.items.match_case != now.items.match_case:
        return None
    items = extended(now.surely_comparable(then), then.surely_comparable(now))
    if (Recoding.of(then.items, now.items).positions >= 0).sum() < 2:
        return None
    can_answer = all(night.attributes == attribute_kinds(model.spec) for night in nights)
    segments = model if can_answer or not model.by_attributes else None
    sides = _sides(nights, items, today, with_attributes=can_answer)

    labels = _labels(model, options, items)
    # In a catalogue, a change of tastes shows in the items' shares, so the night saves itself a tree.
    new_tree = model.by_attributes or not model.open_ended or today.spec.unranked == "unknown"
    fresh = FitOptions(tree_items=options.tree_items, labels=None if segments else labels or None)
    try:
        with quiet():
            comparison = compare(sides, segments and segments.with_labels(labels), fresh, True, new_tree)
    except TooFewToSplitError:
        return None
    comparison["n_rankings"] = [then.weight, now.weight]

    both = sides.total(lambda all_of_them: all_of_them)
    changes = ItemChanges(sides, both, {str(name): label for name, label in labels.items()})
    everyone = changes.of_everyone()
    are_surges = _are_surges(everyone, comparison, alpha, least_effect)
    surges = changes.rows(everyone, benjamini_hochberg(everyone.p_values), are_surges, "everyone", None)

    is_sample = any(night.is_sample for night in nights)
    effect = _effect(comparison, _cross_fitted_effect(sides, both, segments, comparison) if is_sample else None)
    effect = max([effect, *(surge["after"] - surge["before"] for surge in surges)])
    drifted = bool(surges) or (comparison["p_value"] < alpha and effect >= least_effect)
    return Drift(
        comparison, float(effect), bool(drifted), changes.table(everyone, are_surges, segments), surges, nights[1]
    )
