"""How stable a model's segments are, by a Poisson bootstrap over people.

A replicate counts each person a Poisson(1) number of times. The driver draws replicates of its sample, so the cost is
one pass, for the segments' own counts, however many there are. Where the sample holds only some of the rankings, a
replicate's departure from it is shrunk to what the whole population's would be.

- Stability is Hennig's: the model is fitted again, and a segment scores its best Jaccard overlap with a new one.
- The intervals keep the segment's definition fixed, and ask how its share and its consensus would vary.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..count.kernels import sum_over_rankings
from ..count.pairs import Counts, Pairs
from ..data.block import Block
from ..engine.population import Population
from ..groups.groups import GroupStats, SegmentStats, nearest_of
from ..groups.kmedians import search_orders
from ..groups.mixture.fit import refit_sample
from ..median.heuristics import improve
from ..model.fitted import Fitted, StabilityEstimate
from ..model.segment import KMediansGroups, Leaves, MixtureGroups, Segment, Segmentation, segmentations
from ..runtime.arrays import Array, rounded, slices
from ..runtime.messages import progress, quiet
from ..runtime.results import Of
from ..runtime.stages import stage
from ..tree.size import grow_significant, grow_to_given_size
from .grow_tree import sizes_itself

# Numbers of replicates, all heuristic: more would lower the Monte Carlo error, and take longer.
REFITS = 30  # that the model is fitted to again
_SHARE_REPLICATES = 4000  # for the intervals of the shares
_MAX_ORDER_REPLICATES = 400  # for the intervals of a median's places, and of shares that are drawn by person
_MIN_ORDER_REPLICATES = 60  # for those of a median's places, however many pairs it has
_ORDER_EFFORT = 2e7  # replicates times pairs, which sets their number between those two


def _weight_changes(block: Block, unit: float, replicates: int, rng: np.random.Generator) -> Array:
    """How weights change when each person is counted a Poisson number of times, as [replicate, ranking]."""
    weights = block.row_weights
    if block.ranking_keys is None:
        return rng.poisson(weights / unit, (replicates, len(block))) * unit - weights
    return block.to_rankings(rng.poisson(1.0, (block.n_people, replicates)) - 1.0).T * weights


@dataclass(frozen=True, eq=False)
class _BootstrapSample:
    block: Block
    unit: float  # the weight that stands for one person in it
    fraction: float  # the sampling fraction: its people over the population's

    @classmethod
    def of(cls, population: Population) -> _BootstrapSample:
        sample = population.sample("lists")
        block = sample.block.ragged().in_item_order().in_best_form()
        block = block.weighted(rounded(block.row_weights, 30))
        if population.by_user:
            return cls(block, float(block.row_weights.mean()), min(1.0, block.n_people / population.people))
        if sample.is_everything:
            return cls(block, float(rounded(np.array(population.unit), 30)), 1.0)
        unit = (
            float(np.median(block.row_weights))
            if not population.survey
            else float(rounded(np.array(population.unit), 30))
        )
        return cls(block, unit, min(1.0, block.total / unit / (population.weight / population.unit)))

    def replicate(self, rng: np.random.Generator) -> Block:
        weights = self.block.row_weights
        drawn = weights + math.sqrt(self.fraction) * _weight_changes(self.block, self.unit, 1, rng)[0]
        return self.block.weighted(drawn).take(drawn > 0) if drawn.any() else self.block


class _Refits(NamedTuple):
    """How each segment fared in each refit. Both arrays are [refit, segment]."""

    overlaps: Array
    moved_shares: Array  # the share of the most alike new segment, less its own


# Each `_refit_` function fits `count` segments to a replicate, and routes the whole sample through them. One unit of
# weight in the replicate is `unit` in the model's data.


def _refit_leaves(fitted: Fitted, replicate: Population, unit: float, count: int, sample: Block) -> Array:
    narrow = replicate.over(fitted.items)
    least = fitted.options.min_leaf_size
    options = replace(fitted.options, max_leaves=count, epsilon=None, min_leaf_size=least and least / unit)
    if fitted.by_attributes and sizes_itself(fitted.options):  # it asked only significant questions, as must its refit
        refit = grow_significant(narrow, options, count)
    else:
        refit = grow_to_given_size(narrow, options)
    return refit.chosen.shape(fitted.covered).route(sample)


def _refit_kmedians(fitted: Fitted, replicate: Population, unit: float, count: int, sample: Block) -> Array:
    orders = search_orders(replicate.over(fitted.items), [fitted.tree.root], count)
    return nearest_of(orders, sample.only(fitted.covered))


def _refit_mixture(fitted: Fitted, replicate: Population, unit: float, count: int, sample: Block) -> Array:
    assert fitted.groups
    return refit_sample(replicate, count, fitted.groups.damping).predict(sample)


_REFIT: dict[type[Segmentation], Callable[[Fitted, Population, float, int, Block], Array]] = {
    Leaves: _refit_leaves,
    KMediansGroups: _refit_kmedians,
    MixtureGroups: _refit_mixture,
}


def _overlaps(own: Array, other: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Each segment's best Jaccard overlap with one of the others, and which that is."""
    width = int(other.max()) + 1
    shared = np.bincount(own * width + other, weights, count * width).reshape(count, width)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    jaccard = shared / np.maximum(either, 1e-300)
    return jaccard.max(axis=1), jaccard.argmax(axis=1)


def _share_replicates(members: list[GroupStats | None], survey: bool, rng: np.random.Generator) -> Array:
    """Replicates of the shares, in which each segment's people are Poisson in number and weigh what its people do."""
    weights = np.array([segment.item_counts.weight if segment else 0.0 for segment in members])
    squares = np.array([segment.item_counts.squared_weight if segment else 0.0 for segment in members])
    units = np.divide(squares, weights, out=np.ones(len(members)), where=(weights > 0) & survey)
    units = rounded(units, 20)
    drawn = rng.poisson(rounded(weights / units, 20), (_SHARE_REPLICATES, len(weights))) * units
    return drawn / np.maximum(drawn.sum(axis=1, keepdims=True), 1e-300)


def _shares_by_person(
    sample: _BootstrapSample, own: Array, members: list[GroupStats | None], total: float, rng: np.random.Generator
) -> Array:
    weights = sample.block.row_weights
    count = len(members)
    seen = np.bincount(own, weights, count) / weights.sum()
    moves = []
    for _ in range(_MAX_ORDER_REPLICATES):
        drawn = weights + _weight_changes(sample.block, sample.unit, 1, rng)[0]
        moves.append(np.bincount(own, drawn, count) / max(drawn.sum(), 1e-300) - seen)
    shares = np.array([segment.item_counts.weight / total if segment else 0.0 for segment in members])
    return (shares + math.sqrt(sample.fraction) * np.array(moves)).clip(0, 1)


def _place_intervals(
    order: Array, counts: Counts, people: Block, unit: float, levels: list[float], rng: np.random.Generator
) -> Array:
    """The interval of each item's place, from 0, as [low or high, item of the order].

    Each replicate moves the margins, and local search mends the order.
    """
    n = counts.n_items
    pairs = Pairs(n, False)
    places = [np.argsort(order)]
    replicates = int(np.clip(_ORDER_EFFORT / len(pairs), _MIN_ORDER_REPLICATES, _MAX_ORDER_REPLICATES))
    scale = math.sqrt(counts.weight / people.total)  # from the sample's noise to that of all the segment's people
    for part in slices(replicates, 2**22 // max(len(pairs), len(people))):
        changes = np.ascontiguousarray(_weight_changes(people, unit, part.stop - part.start, rng))
        for change in sum_over_rankings(people, pairs, changes):
            before = counts.before.copy()
            before.ravel()[pairs.cells] += scale * change
            margins = np.round((before - before.T) / counts.weight, 9)
            noise = np.triu(rng.normal(size=(n, n)), 1) * 1e-10  # a tied pair may go either way
            places.append(np.argsort(improve(margins + noise - noise.T, order)))
    low, high = np.quantile(places, levels, axis=0, method="nearest")[:, order]
    return np.stack([np.minimum(low, np.arange(n)), np.maximum(high, np.arange(n))])


def _members(fitted: Fitted, segmentation: Segmentation, population: Population) -> list[GroupStats | None]:
    covered: dict[int, Array | None] = {index: each.covered for index, each in enumerate(segmentation.segments())}
    stats = SegmentStats(fitted.tree.shape(fitted.covered), segmentation.router(), covered).collect(population)
    return [stats.groups.get(index) for index in covered]


def _refits(
    fitted: Fitted,
    segmentation: Segmentation,
    sample: _BootstrapSample,
    own: Array,
    seeds: range,
    rng: np.random.Generator,
) -> _Refits:
    """Fit again to a replicate for each seed, and compare with `own`, the segment of each ranking of the sample."""
    weights = sample.block.row_weights
    count = len(segmentation.ids)
    refits = _Refits(np.ones((len(seeds), count)), np.zeros((len(seeds), count)))
    for refit, seed in enumerate(seeds if count > 1 else ()):
        drawn = sample.replicate(rng)
        replicate = Population.of_block(
            drawn.weighted(drawn.row_weights / sample.unit), fitted.catalogue, fitted.spec, seed
        )
        with quiet():
            other = _REFIT[type(segmentation)](fitted, replicate, sample.unit, count, sample.block)
        refits.overlaps[refit], matches = _overlaps(own, other, weights, count)
        moved = np.bincount(other, weights)[matches] - np.bincount(own, weights, count)
        refits.moved_shares[refit] = moved / weights.sum()
    return refits


def _places(
    segment: Segment,
    members: GroupStats | None,
    people: Block,
    survey: bool,
    levels: list[float],
    rng: np.random.Generator,
) -> list[list[int]]:
    """The best and the worst likely place of each item of the segment's median, from 1. Any, if it has no members."""
    assert segment.order is not None
    if not members or not members.counts or not len(people):
        return [[1, len(segment.order)] for _ in segment.order]
    kish_unit = float(rounded(np.array(members.item_counts.squared_weight / members.item_counts.weight), 20))
    unit = kish_unit if survey else 1.0
    places = _place_intervals(segment.order, members.counts, people.only(segment.covered), unit, levels, rng)
    return (places + 1).T.astype(int).tolist()


def _estimates(
    fitted: Fitted, segmentation: Segmentation, population: Population, n_refits: int, confidence: float
) -> list[StabilityEstimate]:
    of = segmentation.of
    segments = segmentation.segments()
    sample = _BootstrapSample.of(population)
    members = _members(fitted, segmentation, population)
    stream = 1 if of == "group" else 0
    rng = np.random.default_rng([population.seed, stream])
    own = segmentation.router()(sample.block)
    refits = _refits(fitted, segmentation, sample, own, range(population.seed, population.seed + n_refits), rng)

    shares = _share_replicates(members, population.survey, rng)
    if population.by_user and of == "leaf":  # one person's rankings fall in several leaves
        shares = _shares_by_person(sample, own, members, population.weight, rng)
    if of == "group":  # no rule defines a group, so its border moves with the fit
        shares = (shares + refits.moved_shares[rng.integers(n_refits, size=len(shares))]).clip(0, 1)
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    lows, highs = np.quantile(shares, levels, axis=0).tolist()

    measured = []
    for index, (segment, inside) in enumerate(zip(segments, members)):
        share = inside.item_counts.weight / population.weight if inside else 0.0
        low, high = (min(lows[index], share), max(highs[index], share)) if len(segments) > 1 else (1.0, 1.0)
        places = _places(segment, inside, sample.block.take(own == index), population.survey, levels, rng)
        measured.append(StabilityEstimate(float(refits.overlaps[:, index].mean()), share, low, high, places))
    return measured


@stage("stability")
def bootstrap_stability(
    fitted: Fitted, population: Population, refits: int = REFITS, confidence: float = 0.95
) -> dict[Of, list[StabilityEstimate]]:
    """The stability estimates of the leaves and of any groups, in their order."""
    with progress("Fitting again on resamples"):
        return {
            segmentation.of: _estimates(fitted, segmentation, population, refits, confidence)
            for segmentation in segmentations(fitted).values()
        }
