"""How badly a ranking fits each reference segment: the raw material of anomaly scores.

Against a leaf it is local depth, turned round and kept to the pairs that the ranking states: the share of the leaf
that would order those pairs the other way. Against a taste it is the surprise of the ranking's average choice, above
that of a choice at random. Tastes are used where a model has them, since they see the whole catalogue.

Every sizeable leaf or taste is a reference. Another segment is one only if it is real (see `_references`), so that
the members of a small group are not odd, and yet a handful of outliers cannot make one another look ordinary.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..count.cells import Cell
from ..count.kernels import sum_over_pairs
from ..count.pairs import Counts, Terms
from ..data.block import Block, Ragged
from ..engine.population import Population
from ..groups.groups import Groups
from ..groups.kinds import GroupKind
from ..groups.mixture.choices import Choices
from ..groups.mixture.e_step import EStep
from ..groups.mixture.fit import MixtureFit
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..groups.mixture.sums import TasteSums
from ..runtime.arrays import Array, slices
from ..runtime.threads import map_all
from ..tree.tree import Tree
from .anomaly import Band, Nearest, ResidualMeasure, calibrate, strays

# Bounds on cost. More rows would reach smaller p-values, and with more folds each fit would lack fewer lists.
_MAX_CELL_BORROWED = 2000  # longer rankings that are cut short for a length with too few, against cells
_MAX_BORROWED_ANSWERS = 2**21  # those rankings times pairs
_MAX_TASTE_BORROWED = 1000  # such rankings, against tastes
_TASTE_ROWS = 8192  # lists that calibrate the scores against tastes
_ROWS_PER_TASTE = 128  # raises that number where the tastes are many
_MAX_TASTE_CELLS = 2**23  # lists times tastes, which caps it
_MAX_TASTE_FOLDS = 16  # into which those lists are dealt, to be held out

_LEAST_SURPRISE = 1e-3  # a floor under the scale of residuals, for lists that are all alike
_RANDOM_TO_CELL = 0.5  # the residual of a random ranking to a leaf, or to a group by k-medians
_RANDOM_TO_TASTE = 0.0  # the residual of a random ranking to a taste
_LEAST_LEAF_SHARE = 0.02  # twice the default anomaly rate: a smaller clique may be the very anomaly that is sought
_FEWEST_MEMBERS = 5  # as many as `auto` asks of a group
# Of the usual cohesion. Tuned on simulations: segments of uniform outliers had under a fifth, and real ones over half.
_LEAST_COHESION = 1 / 3
# In standard deviations. With less to gain, a normal law puts under 3.4% of the members past the 1% threshold.
_LEAST_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The reference segments that rankings are judged against: first the leaves, and then the groups."""

    leaves: list[Cell]  # none where the model has tastes
    groups: list[int]  # the positions of tastes, or else of groups by the nearest median
    bands: list[Band]

    def counts(self, tree: Tree, groups: Groups | None) -> list[Counts]:
        """The pair counts of each reference, in a model without tastes."""
        of_groups = [groups.counts[group] for group in self.groups] if groups else []
        return [tree.counts[leaf] for leaf in self.leaves] + of_groups


def sizeable(shares: Array) -> Array:
    """The segments that are references by their size alone.

    The bar is a heuristic that saved models rely on. A lower one would let a cluster of outliers pass as ordinary.
    """
    return np.flatnonzero(shares >= min(0.05, 1 / (3 * len(shares))))


def reversal_terms(cells: Sequence[Counts]) -> Iterator[Terms]:
    for part in slices(len(cells), 2**22 // cells[0].n_items ** 2):
        yield Terms.of(np.stack([counts.probabilities.T for counts in cells[part]]))


def residuals_to_cells(block: Block, reversals: Iterable[Terms]) -> Array:
    return np.concatenate([sum_over_pairs(block, terms) for terms in reversals]) / np.maximum(block.stated, 1)


def residuals_to_tastes(choices: Choices, log_likelihoods: Array) -> Array:
    """The residuals as [taste, list], from log-likelihoods as [list, taste]."""
    return (choices.log_likelihoods_at_random - log_likelihoods.T) / np.maximum(choices.counts, 1)


def _people(sample: Block, complete: bool, unit: float) -> Array:
    return sample.row_weights if complete and unit == 1 else np.ones(len(sample))


def _references(residuals: Array, sizeable_segments: Array, people: Array, at_random: float) -> list[int]:
    """The sizeable segments, and those of the others that are real, from held-out residuals as [segment, ranking].

    A segment's members are the rankings that fit it best. It is real if it has a few, if they fit it much better than
    a random ranking would (its *cohesion*), and if they fit it clearly better than they fit any sizeable segment.
    """
    nearest, least = Nearest.of(residuals)
    without = residuals[sizeable_segments].min(axis=0)
    people = people * ~strays(least, people, at_random)

    def is_real(segment: int) -> bool:
        members = people * (nearest == segment)
        if members.sum() < _FEWEST_MEMBERS:
            return False
        own = np.average(least, weights=members)
        deviation = np.sqrt(np.average((least - own) ** 2, weights=members))
        is_cohesive = at_random - own > _LEAST_COHESION * abs(at_random - np.average(least, weights=people))
        return bool(is_cohesive and np.average(without, weights=members) - own > _LEAST_GAIN * deviation)

    return [segment for segment in range(len(residuals)) if segment in sizeable_segments or is_real(segment)]


def calibrate_cells(tree: Tree, is_auto_sized: bool, groups: Groups | None, population: Population) -> Calibration:
    """Calibrate anomaly scores against the leaves, and any groups by the nearest median.

    A tree that was told its size spends spare leaves on outliers, so its smallest leaves are never references.
    """
    sample = population.sample()
    unit = population.ranking_unit
    people = _people(sample.block, sample.is_everything, unit)
    n_leaves = len(tree.leaves)
    cells = [tree.counts[leaf] for leaf in tree.leaves] + (groups.counts if groups else [])
    own_cells = [tree.route(sample.block)]
    if groups:
        own_cells.append(n_leaves + groups.route(sample.block))

    def held_out_residuals(segments: list[int], block: Block, rows: Array) -> Array:
        """Residuals without each ranking itself, which would flatter its own leaf and group."""
        weights = np.array([[cells[segment].weight] for segment in segments])
        is_own = np.any([own[rows] == np.array(segments)[:, None] for own in own_cells], axis=0)
        without_itself = np.where(is_own, weights / np.maximum(weights - unit, weights / 2), 1.0)
        return residuals_to_cells(block, reversal_terms([cells[segment] for segment in segments])) * without_itself

    references = sizeable(tree.shares).tolist()
    populous = np.flatnonzero(_members(own_cells, people) >= _FEWEST_MEMBERS).tolist()
    too_small = [] if is_auto_sized else np.flatnonzero(tree.shares < _LEAST_LEAF_SHARE).tolist()
    candidates = sorted({*references, *(set(populous) - set(too_small))})
    stating_rows = np.flatnonzero(sample.block.stated > 0)
    if candidates != references and len(stating_rows):
        residuals = held_out_residuals(candidates, sample.block.take(stating_rows), stating_rows)
        real = _references(residuals, np.searchsorted(candidates, references), people[stating_rows], _RANDOM_TO_CELL)
        references = [candidates[index] for index in real]

    def half_a_pair(block: Block) -> float:
        return 0.5 / float(np.average(block.stated, weights=block.row_weights))

    is_small = ~np.isin(references, sizeable(tree.shares))
    measure = ResidualMeasure(partial(held_out_residuals, references), half_a_pair, _RANDOM_TO_CELL, is_small)
    borrowed = min(_MAX_CELL_BORROWED, _MAX_BORROWED_ANSWERS // tree.root.n_pairs)
    return Calibration(
        leaves=[tree.leaves[segment] for segment in references if segment < n_leaves],
        groups=[segment - n_leaves for segment in references if segment >= n_leaves],
        bands=calibrate(sample.block, people, measure, borrowed),
    )


def _members(own_cells: list[Array], people: Array) -> Array:
    return np.bincount(np.concatenate(own_cells), np.tile(people, len(own_cells)))


def _without(mixture: MixtureFit, lists: Ragged) -> PlackettLuceMixture:
    """The tastes as they would be had these lists not been there."""
    estimate, prior = mixture.estimate, mixture.estimate.prior
    theirs = {taste: tally.sums for taste, tally in EStep(estimate, mixture.influence).of_choices(Choices(lists))}
    sums = [(each - theirs[taste]).quantised() if taste in theirs else each for taste, each in enumerate(estimate.sums)]
    return prior.without(TasteSums.total(list(theirs.values()))).mixture(sums)


def calibrate_tastes(mixture: MixtureFit, kinds: Sequence[GroupKind] | None, population: Population) -> Calibration:
    """Calibrate anomaly scores against a mixture's tastes.

    Each sampled list is judged as a new one would be: by worths made without it, and without the items that nobody else
    ranks. Copies and scatters are never references, and their members do not count as usual.
    """
    sample = population.sample("lists")
    tastes = mixture.tastes
    unit = population.ranking_unit
    rows = min(max(_TASTE_ROWS, _ROWS_PER_TASTE * len(tastes)), _MAX_TASTE_CELLS // len(tastes))
    sample = sample.heaviest(rows).reweighted() if len(sample.block) > rows else sample
    lists = sample.block.ragged()
    is_taste = np.array(kinds or ["taste"] * len(tastes)) == "taste"
    if not is_taste.all() and (is_usual := is_taste[tastes.predict(lists)]).any():
        lists = lists.take(is_usual)
    lists = lists.with_ranking_keys(None)
    candidates = np.flatnonzero(is_taste)
    one_each = lists.weighted(np.minimum(lists.row_weights, unit))
    shared = lists.keeping(population.ranked[lists.items] > one_each.row_weights[lists.rows] * (1 + 1e-6))
    n_folds = min(math.ceil(_MAX_TASTE_FOLDS * round(one_each.total / population.weight, 6)), len(lists)) or 1
    folds = map_all(lambda fold: _without(mixture, one_each.take(slice(fold, None, n_folds))), range(n_folds))

    def held_out_residuals(segments: Array, block: Block, rows: Array) -> Array:
        residuals = np.zeros((len(segments), len(block)))
        for fold, without in enumerate(folds):
            waiting = np.flatnonzero(rows % n_folds == fold)
            for choices in without.parts_of(block.take(waiting)):
                done, waiting = np.split(waiting, [len(choices.lists)])
                residuals[:, done] = residuals_to_tastes(choices, choices.log_likelihoods(without.table)[:, segments])
        return residuals

    shares = tastes.shares[candidates]
    stating_rows = np.flatnonzero(shared.stated > 0)
    # The sample has too few members of a small taste among very many to judge it by. The search did that.
    is_unseen = (shares * len(lists) < 4 * _FEWEST_MEMBERS) & (shares * population.weight / unit > 8 * _FEWEST_MEMBERS)
    references = np.union1d(sizeable(shares), np.flatnonzero(is_unseen))
    if len(references) < len(candidates) and len(stating_rows):
        residuals = held_out_residuals(candidates, shared.take(stating_rows), stating_rows)
        # Copies of one list count once, or a bot would be its own reference.
        references = np.array(_references(residuals, references, np.ones(len(stating_rows)), _RANDOM_TO_TASTE))
    is_small = ~np.isin(references, sizeable(shares))
    measure = ResidualMeasure(
        partial(held_out_residuals, candidates[references]), lambda _: _LEAST_SURPRISE, _RANDOM_TO_TASTE, is_small
    )
    people = _people(lists, sample.is_everything, unit)
    return Calibration([], candidates[references].tolist(), calibrate(shared, people, measure, _MAX_TASTE_BORROWED))
