"""How firm a model's segments are, by a Poisson bootstrap over people.

A replicate counts each person a Poisson(1) number of times. The driver draws replicates of its sample, so the cost is
one pass, for the segments' own counts, however many there are. Where the sample holds only some of the rankings, a
replicate's departure from it is shrunk to what the whole population's would be.

- Stability is Hennig's: the model is fitted again, and a segment scores its best Jaccard overlap with a new one.
- The intervals keep the segment's definition fixed, and ask how its share and its consensus would vary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..count.kernels import sum_over_rankings
from ..count.pairs import Counts, Pairs
from ..engine.population import Population
from ..groups.census import Census, Members
from ..groups.mixture import search_sample
from ..groups.nearest import search_orders
from ..groups.partition import chances_of, nearest_of
from ..median.heuristics import improve
from ..rankings.block import Block
from ..runtime.arrays import Array, rounded, slices
from ..runtime.messages import progress, quiet
from ..runtime.summaries import Of
from ..tree.attributes.grow import AttributeGrower, bins_for
from .fit_tree import fit_tree, sizes_itself
from .fitted import Firmness, Fitted
from .segment import Segment, segments_of

REFITS = 30
_SHARE_REPLICATES, _ORDER_REPLICATES, _FEWEST_ORDERS = 4000, 400, 60
_ORDER_EFFORT = 2e7  # replicates times pairs


def _jolts(block: Block, unit: float, replicates: int, rng: np.random.Generator) -> Array:
    """[replicate, ranking]: how its weight changes when each person is counted a Poisson number of times."""
    weights = block.row_weights
    if block.marks is None:
        return rng.poisson(weights / unit, (replicates, len(block))) * unit - weights
    return block.to_rankings(rng.poisson(1.0, (block.n_people, replicates)) - 1.0).T * weights


@dataclass(frozen=True, eq=False)
class _Sample:
    block: Block
    unit: float  # the weight that stands for one person in it
    reach: float  # its people over the population's

    @classmethod
    def of(cls, population: Population) -> _Sample:
        sample = population.list_sample
        block = sample.block.ragged().in_item_order().in_best_form()
        block = block.weighted(rounded(block.row_weights, 30))
        if population.by_user:
            return cls(block, float(block.row_weights.mean()), min(1.0, block.n_people / population.people))
        if sample.complete:
            return cls(block, float(rounded(np.array(population.unit), 30)), 1.0)
        unit = (
            float(np.median(block.row_weights))
            if not population.survey
            else float(rounded(np.array(population.unit), 30))
        )
        return cls(block, unit, min(1.0, block.total / unit / (population.weight / population.unit)))

    def replicate(self, rng: np.random.Generator) -> Block:
        weights = self.block.row_weights
        drawn = weights + math.sqrt(self.reach) * _jolts(self.block, self.unit, 1, rng)[0]
        return self.block.weighted(drawn).take(drawn > 0) if drawn.any() else self.block


class _Refits(NamedTuple):
    """As [refit, segment]."""

    overlaps: Array
    moved_shares: Array  # the share of the most alike new segment, less its own


def _refit(fitted: Fitted, of: str, replicate: Block, everyone: Block, unit: float, seed: int) -> Array:
    """Where a model of the same size, fitted to the replicate, puts each ranking of the sample."""
    population = Population.of_block(
        replicate.weighted(replicate.row_weights / unit), fitted.catalogue, fitted.reading, seed
    )
    narrow, least = population.over(fitted.items), fitted.options.min_leaf_size
    if of == "leaf":
        options = replace(
            fitted.options, max_leaves=len(fitted.tree.leaves), tree_items=len(fitted.covered), epsilon=None
        )
        options = replace(options, min_leaf_size=least and least / unit)
        if not fitted.by_attributes:
            return fit_tree(narrow, options).tree.shape(fitted.covered).route(everyone)
        tree = AttributeGrower(narrow, bins_for(narrow), options, sizes_itself(fitted.options)).grow(len(fitted.ids))
        return tree.shape(fitted.covered).route(everyone)
    assert fitted.groups
    if fitted.groups.tastes:
        return chances_of(search_sample(population, len(fitted.groups.ids)).tastes, everyone).argmax(axis=1)
    return nearest_of(search_orders(narrow, [fitted.tree.root], len(fitted.groups.ids)), everyone.only(fitted.covered))


def _overlaps(own: Array, other: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Each segment's best Jaccard overlap with one of the others, and which that is."""
    width = int(other.max()) + 1
    shared = np.bincount(own * width + other, weights, count * width).reshape(count, width)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    jaccard = shared / np.maximum(either, 1e-300)
    return jaccard.max(axis=1), jaccard.argmax(axis=1)


def _share_replicates(members: list[Members | None], survey: bool, rng: np.random.Generator) -> Array:
    """Each segment's people are Poisson in number, and weigh what its people do."""
    weights = np.array([segment.listings.weight if segment else 0.0 for segment in members])
    squares = np.array([segment.listings.squared_weight if segment else 0.0 for segment in members])
    units = np.divide(squares, weights, out=np.ones(len(members)), where=(weights > 0) & survey)
    units = rounded(units, 20)
    drawn = rng.poisson(rounded(weights / units, 20), (_SHARE_REPLICATES, len(weights))) * units
    return drawn / np.maximum(drawn.sum(axis=1, keepdims=True), 1e-300)


def _shares_by_person(
    sample: _Sample, own: Array, members: list[Members | None], total: float, rng: np.random.Generator
) -> Array:
    weights, count = sample.block.row_weights, len(members)
    seen = np.bincount(own, weights, count) / weights.sum()
    moves = []
    for _ in range(_ORDER_REPLICATES):
        drawn = weights + _jolts(sample.block, sample.unit, 1, rng)[0]
        moves.append(np.bincount(own, drawn, count) / max(drawn.sum(), 1e-300) - seen)
    shares = np.array([segment.listings.weight / total if segment else 0.0 for segment in members])
    return (shares + math.sqrt(sample.reach) * np.array(moves)).clip(0, 1)


def _place_intervals(
    order: Array, counts: Counts, people: Block, unit: float, levels: list[float], rng: np.random.Generator
) -> Array:
    """[low or high, item of the order], from 0. The margins are jolted as in the bootstrap, and the order mended."""
    n = counts.n_items
    pairs, places = Pairs(n, False), [np.argsort(order)]
    replicates = int(np.clip(_ORDER_EFFORT / len(pairs), _FEWEST_ORDERS, _ORDER_REPLICATES))
    scale = math.sqrt(counts.weight / people.total)  # from the sample's noise to that of all the segment's people
    for part in slices(replicates, 2**22 // max(len(pairs), len(people))):
        jolts = np.ascontiguousarray(_jolts(people, unit, part.stop - part.start, rng))
        for jolt in sum_over_rankings(people, pairs, jolts):
            before = counts.before.copy()
            before.ravel()[pairs.cells] += scale * jolt
            margins = np.round((before - before.T) / counts.weight, 9)
            noise = np.triu(rng.normal(size=(n, n)), 1) * 1e-10  # a tied pair may go either way
            places.append(np.argsort(improve(margins + noise - noise.T, order)))
    low, high = np.quantile(places, levels, axis=0, method="nearest")[:, order]
    return np.stack([np.minimum(low, np.arange(n)), np.maximum(high, np.arange(n))])


def _members(fitted: Fitted, of: str, segments: list[Segment], population: Population) -> list[Members | None]:
    shape = fitted.tree.shape(fitted.covered)
    route = fitted.groups.router().route if fitted.groups and of == "group" else shape.route
    census = Census(shape, route, {index: segment.covered for index, segment in enumerate(segments)})
    _, by_index = census.take(population)
    return [by_index.get(index) for index in range(len(segments))]


def _refits(fitted: Fitted, of: str, sample: _Sample, own: Array, seeds: range, rng: np.random.Generator) -> _Refits:
    """`own` is the segment of each ranking of the sample."""
    weights, count = sample.block.row_weights, len(segments_of(fitted, of))
    refits = _Refits(np.ones((len(seeds), count)), np.zeros((len(seeds), count)))
    for refit, seed in enumerate(seeds if count > 1 else ()):
        with quiet():
            other = _refit(fitted, of, sample.replicate(rng), sample.block, sample.unit, seed)
        refits.overlaps[refit], matches = _overlaps(own, other, weights, count)
        moved = np.bincount(other, weights)[matches] - np.bincount(own, weights, count)
        refits.moved_shares[refit] = moved / weights.sum()
    return refits


def _places(
    segment: Segment,
    members: Members | None,
    people: Block,
    survey: bool,
    levels: list[float],
    rng: np.random.Generator,
) -> list[list[int]]:
    """The best and the worst likely place of each item of the segment's median, from 1. Any, if it has no members."""
    assert segment.order is not None
    if not members or not members.counts or not len(people):
        return [[1, len(segment.order)] for _ in segment.order]
    kish_unit = float(rounded(np.array(members.listings.squared_weight / members.listings.weight), 20))
    unit = kish_unit if survey else 1.0
    places = _place_intervals(segment.order, members.counts, people.only(segment.covered), unit, levels, rng)
    return (places + 1).T.astype(int).tolist()


def _firmness(fitted: Fitted, of: str, population: Population, n_refits: int, confidence: float) -> list[Firmness]:
    segments, sample = segments_of(fitted, of), _Sample.of(population)
    members = _members(fitted, of, segments, population)
    rng = np.random.default_rng([population.seed, of == "group"])
    route = fitted.groups.route if fitted.groups and of == "group" else fitted.tree.shape(fitted.covered).route
    own = route(sample.block)
    refits = _refits(fitted, of, sample, own, range(population.seed, population.seed + n_refits), rng)

    shares = _share_replicates(members, population.survey, rng)
    if population.by_user and of == "leaf":  # one person's rankings fall in several leaves
        shares = _shares_by_person(sample, own, members, population.weight, rng)
    if of == "group":  # no rule defines a group, so its border moves with the fit
        shares = (shares + refits.moved_shares[rng.integers(n_refits, size=len(shares))]).clip(0, 1)
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    lows, highs = np.quantile(shares, levels, axis=0).tolist()

    measured = []
    for index, (segment, inside) in enumerate(zip(segments, members)):
        share = inside.listings.weight / population.weight if inside else 0.0
        low, high = (min(lows[index], share), max(highs[index], share)) if len(segments) > 1 else (1.0, 1.0)
        places = _places(segment, inside, sample.block.take(own == index), population.survey, levels, rng)
        measured.append(Firmness(float(refits.overlaps[:, index].mean()), share, low, high, places))
    return measured


def firmness(
    fitted: Fitted, population: Population, refits: int = REFITS, confidence: float = 0.95
) -> dict[Of, list[Firmness]]:
    """For the leaves and any groups, in their order."""
    with progress("Fitting again on resamples"):
        kinds: list[Of] = ["leaf", "group"] if fitted.groups else ["leaf"]
        return {of: _firmness(fitted, of, population, refits, confidence) for of in kinds}
