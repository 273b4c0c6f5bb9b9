"""The probability that someone puts one item before another, given their top few.

The segments give a first answer: their own probabilities, mixed by how likely each is to be that person's. It is too
sure, and blind to what varies within a segment. So two things are learnt at fit time, from the sample cut short:

- *item scores*, a ridge regression from the stated items to how high each other item comes;
- for each number of stated items, a logistic regression of the hidden pairs on both answers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..count.kernels import sum_over_pairs
from ..count.pairs import Counts, Terms
from ..data.block import Ragged
from ..groups.groups import Groups
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..runtime.arrays import Array, rounded
from ..tree.tree import Tree

# Heuristics with no record of tuning, both in observations. Higher is steadier on few rankings, and more biased.
_PRIOR_OBSERVATIONS = 4.0  # of pull towards everyone's probabilities, for pairs that a leaf seldom decides
_RIDGE = 30.0  # the penalty on the slopes of the item scores

# Bounds on cost.
_MAX_SCORED_ITEMS = 64  # for item scores to be learnt, since each item solves a system of twice as many
_LEARNING_CELLS = 2**18  # lists times items, that item scores are learnt from
_MAX_JUDGED_ROWS = 16_384  # lists that the logistic regressions are fitted on
_MAX_JUDGED_CELLS = 2**22  # those lists, times the work of finding one's responsibilities
_MAX_HIDDEN_PAIRS = 2**17  # that are sampled from those lists
_MAX_PAIR_CELLS = 2**20  # those pairs times tastes

BANDS = (1, 2, 3, 5, 9)  # the fewest stated items of each band of lengths, which has a logistic regression of its own


class PairModel(Protocol):
    """The segments as a mixture, in which each has its own probabilities of pairs."""

    def responsibilities(self, lists: Ragged) -> Array:
        """The posterior of each segment given the stated items, as [ranking, segment]."""

    def before(self, first: Array, second: Array) -> Array:
        """The probability of `first` before `second`, as [pair, segment]."""


@dataclass(frozen=True, eq=False)
class CellPairModel:
    cells: list[Counts]
    root: Counts
    unit: float

    @cached_property
    def ahead(self) -> Array:
        prior = _PRIOR_OBSERVATIONS * self.unit
        overall = (self.root.before + self.unit / 2) / (self.root.decided + self.unit)
        return np.stack([(cell.before + prior * overall) / (cell.decided + prior) for cell in self.cells])

    @cached_property
    def _log_ahead(self) -> Terms:
        return Terms.of(np.log(self.ahead))

    def responsibilities(self, lists: Ragged) -> Array:
        as_top = replace(lists, unknown=False)  # the stated items are the top ones, whatever the training data were
        # Placing one item states up to n - 1 pairs at once, so they are far from independent: temper them.
        # The power is heuristic; the predictor's regression corrects the confidence that is left.
        log_joint = sum_over_pairs(as_top.in_best_form(), self._log_ahead) * min(1.0, 3 / (lists.n_items + 1))
        log_joint += np.log([cell.weight for cell in self.cells])[:, None]
        odds = np.exp(log_joint - log_joint.max(axis=0))
        return (odds / odds.sum(axis=0)).T

    def before(self, first: Array, second: Array) -> Array:
        return self.ahead[:, first, second].T


@dataclass(frozen=True, eq=False)
class MixturePairModel:
    tastes: PlackettLuceMixture

    def responsibilities(self, lists: Ragged) -> Array:
        return self.tastes.responsibilities(lists)

    def before(self, first: Array, second: Array) -> Array:
        of_first = self.tastes.of_items(first)
        return of_first / (of_first + self.tastes.of_items(second))


def pair_model(tastes: PlackettLuceMixture | None, groups: Groups | None, tree: Tree, unit: float) -> PairModel:
    """The pair model of any tastes, since they see the whole catalogue; else of the groups, or else of the leaves."""
    if tastes:
        return MixturePairModel(tastes)
    return CellPairModel(groups.counts if groups else [tree.counts[leaf] for leaf in tree.leaves], tree.root, unit)


def log_odds(probabilities: Array) -> Array:
    clipped = probabilities.clip(1e-9, 1 - 1e-9)
    return np.log(clipped / (1 - clipped))


def _stated_features(lists: Ragged) -> Array:
    """For each item, whether it is stated, and 1 over its place; and a constant."""
    features = np.zeros((len(lists), 2 * lists.n_items + 1))
    features[lists.rows, lists.items] = 1
    features[lists.rows, lists.n_items + lists.items] = 1 / (lists.places + 1.0)
    features[:, -1] = 1
    return features


@dataclass(frozen=True, eq=False)
class Predictor:
    """What a fit learnt, to correct the segments' own probabilities of pairs."""

    blends: Array  # [band]: the factors of the segments' log-odds, and of a difference in item scores
    slopes: Array | None = None  # [feature, item]

    @classmethod
    def plain(cls) -> Predictor:
        """The segments' own answer, for a model that has learnt nothing else."""
        return cls(np.tile([1.0, 0.0], (len(BANDS), 1)))

    def blend_of(self, lists: Ragged) -> Array:
        return self.blends[_bands(lists.lengths)]

    def item_scores(self, lists: Ragged) -> Array | None:
        """The item scores, as [ranking, item]: how high each item is expected to come. None if none were learnt."""
        return None if self.slopes is None else _stated_features(lists) @ self.slopes


def _bands(lengths: Array) -> Array:
    return np.maximum(np.searchsorted(BANDS, lengths, side="right") - 1, 0)


def _cut_short(lists: Ragged, rng: np.random.Generator) -> Ragged:
    """Cut each list to a random top, more often a short one."""
    longest = np.clip(lists.lengths - 1, 1, 2 * BANDS[-1])
    cuts = np.floor((longest + 1.0) ** rng.random(len(lists)))
    return lists.keeping(lists.places + lists.tier_sizes <= cuts[lists.rows])


def _slopes(lists: Ragged, tops: Ragged) -> Array:
    """For each item, on the lists that do not state it: a regression of its mean sign against the other hidden ones."""
    n = lists.n_items
    hidden = ~tops.dense().ranked.T
    ranks = lists.mean_ranks()
    if lists.unknown:
        hidden &= lists.dense().ranked.T
    n_hidden = hidden.sum(axis=1, keepdims=True)
    heights = 2 * ((ranks * hidden).sum(axis=1, keepdims=True) / np.maximum(n_hidden, 1) - ranks)
    heights /= np.maximum(n_hidden, 1)
    informative = (np.abs(heights * hidden).max(axis=1) > 1e-9) * lists.row_weights
    # With the root of its weight in each row, a Gram matrix is a symmetric product, which takes half the work.
    features = _stated_features(tops)
    roots = np.sqrt(informative)[:, None]
    features *= roots
    whole = features.T @ features + _RIDGE * np.diag(np.append(np.ones(2 * n), 1e-3))
    targets = features.T @ (heights * hidden * roots)
    slopes = np.zeros((2 * n + 1, n))
    for item in range(n):
        unused = features.compress(~hidden[:, item], axis=0)
        slopes[:, item] = np.linalg.solve(whole - unused.T @ unused, targets[:, item])
    return slopes


def _hidden_pairs(lists: Ragged, tops: Ragged, most: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """A random sample of the pairs that the lists state and their tops do not."""
    rest = lists.keeping(lists.places >= tops.lengths[lists.rows])
    rows, above, below = rest.random_pairs(min(most, 16 * rest.size), rng)
    stated = np.isin(
        rows.astype(np.int64) * lists.n_items + below, tops.rows.astype(np.int64) * lists.n_items + tops.items
    )
    return rows[~stated], above[~stated], below[~stated]


def _logistic_regression(features: Array, weights: Array, start: Array) -> Array:
    """The factors under which all of these outcomes, each a yes, are likeliest; pulled weakly to `start`.

    `features` is [feature, outcome], since NumPy is slow along a short last axis.
    """
    factors = np.zeros(len(start))
    for _ in range(20):  # Newton's method
        misses = 1 / (1 + np.exp((factors @ features).clip(-50, 50)))
        curvature = (features * (weights * misses * (1 - misses))) @ features.T + 2 * np.eye(len(start))
        step = np.linalg.solve(curvature, features @ (weights * misses) - 2 * (factors - start))
        factors += step
        if np.abs(step).max() < 1e-6:
            break
    return factors


def fit_predictor(people: Ragged, model: PairModel, seed: int) -> Predictor:
    """Fit the item scores and the logistic regressions, on a sample with a row for each observation."""
    rng = np.random.default_rng(seed)
    n = people.n_items
    people = people.with_ranking_keys(None).take(rng.permutation(np.flatnonzero(people.lengths > 1)))
    if len(people) < 20:
        return Predictor.plain()
    # The question is how someone would go on. A list that soon stops shows only their easiest pairs, so it counts less.
    # The power was chosen on the Dublin West ballots.
    people = people.weighted(people.row_weights * (people.lengths / people.lengths.mean()) ** 1.5)
    by_pairs = isinstance(model, CellPairModel)
    segments = len(model.tastes) if isinstance(model, MixturePairModel) else 1
    work = n * n if by_pairs else people.size / len(people) * segments
    judged = people.take(slice(min(_MAX_JUDGED_ROWS, max(200, int(_MAX_JUDGED_CELLS / work)))))
    tops = _cut_short(judged, rng)
    rows, above, below = _hidden_pairs(judged, tops, min(_MAX_HIDDEN_PAIRS, _MAX_PAIR_CELLS // segments), rng)
    features = np.zeros((2, len(rows)))
    features[0] = log_odds(np.einsum("ps,ps->p", model.responsibilities(tops)[rows], model.before(above, below)))

    slopes = None
    if by_pairs and n <= _MAX_SCORED_ITEMS:
        learners = people.take(slice(max(len(judged), _LEARNING_CELLS // n)))
        cut = _cut_short(learners, rng)
        halves = [_slopes(learners.take(slice(half, None, 2)), cut.take(slice(half, None, 2))) for half in (0, 1)]
        stated = _stated_features(tops)
        held_out = np.where(np.arange(len(tops))[:, None] % 2, stated @ halves[0], stated @ halves[1])
        features[1] = held_out[rows, above] - held_out[rows, below]
        slopes = rounded(np.round((halves[0] + halves[1]) / 2, 6), 20)

    # The pairs of one list are far from independent, so together they weigh as a few observations (a heuristic).
    weights = judged.row_weights[rows] * min(1.0, 4 * len(judged) / max(len(rows), 1))
    overall = _logistic_regression(features, weights, np.array([1.0, 0.0]))
    bands = _bands(tops.lengths)[rows]
    by_band = [np.flatnonzero(bands == band) for band in range(len(BANDS))]
    blends = [_logistic_regression(features.take(pairs, axis=1), weights[pairs], overall) for pairs in by_band]
    # With many items the segments partly remember these very lists, so calibration may only move towards 0.5.
    surest = np.inf if n <= _MAX_SCORED_ITEMS else 1.0
    return Predictor(np.round(np.clip(blends, [0.01, 0.0], [surest, np.inf]), 4), slopes)
