"""How strange a ranking is, on one scale for tight and loose segments and for short and long ballots.

A ranking has a *residual* to each reference segment (see `residuals.py`). It is judged against the segment that it
fits best, as a z-score among the training rankings of like length that fit that segment best. The p-value is the share
of the training rankings of that length, of all segments, with as high a z. Short ballots have skewed z-scores, so the
score is the normal deviate of the p-value, continued in a straight line past the highest z seen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..data.block import Block, joined
from ..runtime.arrays import Array

# Heuristics, with no record of tuning.
# Observations of a length, below which longer rankings are cut short and used too. With n of them no p-value is
# below 1 / (n + 1), so this is about the fewest that can flag at 1%.
_MIN_OBSERVATIONS = 100
_PRIOR_OBSERVATIONS = 5  # of pull from a segment's variance to the pooled one: steadier, and more biased
# Items in a ranking, for gross outliers to be trimmed. Shorter real ballots have long tails by nature, and trimming
# would flag them.
_MIN_LENGTH_TO_TRIM = 5
_KNOTS = 120  # of a band's curve of p-values. More would follow it closer, in a larger model file


@dataclass(frozen=True, eq=False)
class Band:
    """The calibration for rankings of `shortest` items or more, up to the next band."""

    shortest: int
    centres: Array  # of the residual, for each reference segment
    scales: Array
    knots: Array  # z-scores, ascending
    tails: Array  # tails[k]: the p-value of a z-score above k of the knots

    def p_values(self, z: Array) -> Array:
        return self.tails[np.searchsorted(self.knots, z - 1e-9)]

    @cached_property
    def _deviates_at_knots(self) -> Array:
        middles = np.minimum((self.tails[:-1] + self.tails[1:]) / 2, 1 - 1e-9)
        return np.array([-NormalDist().inv_cdf(middle) for middle in middles.tolist()])

    def deviates(self, z: Array) -> Array:
        at_knots = self._deviates_at_knots
        slope = min(1.0, max(at_knots[-1], 1.0) / max(self.knots[-1], 1.0))
        past_the_knots = z - np.minimum(np.maximum(z, self.knots[0]), self.knots[-1])
        return np.interp(z, self.knots, at_knots) + slope * past_the_knots


@dataclass(frozen=True, eq=False)
class ResidualMeasure:
    """How residuals to the reference segments are measured, for calibration."""

    # Rankings, and the rows of the sample that they are from -> [segment, ranking], with those rows left out.
    held_out: Callable[[Block, Array], Array]
    least_scale: Callable[[Block], float]
    at_random: float  # the residual of a random ranking
    is_small: Array  # for each segment


@dataclass(frozen=True, eq=False)
class AnomalyScores:
    scores: Array
    p_values: Array
    nearest: Array  # which row of the residuals each ranking is judged against


class Nearest(NamedTuple):
    """For each ranking, the reference segment that it fits best, and its residual to that."""

    references: Array
    residuals: Array

    @classmethod
    def of(cls, residuals: Array) -> Nearest:
        """Pick the least of residuals given as [reference, ranking]."""
        return cls(residuals.argmin(axis=0), residuals.min(axis=0))


def score_anomalies(bands: list[Band], block: Block, fits: Nearest) -> AnomalyScores:
    scores = np.zeros(len(block))
    p_values = np.ones(len(block))
    nearest, least = fits
    band_of = np.array([band.shortest for band in bands[1:]], int).searchsorted(_lengths(block), side="right")
    states_a_pair = block.stated > 0
    for index, (band, count) in enumerate(zip(bands, np.bincount(band_of[states_a_pair]).tolist())):
        if count:
            (rows,) = ((band_of == index) & states_a_pair).nonzero()
            z = (least[rows] - band.centres[nearest[rows]]) / band.scales[nearest[rows]]
            scores[rows], p_values[rows] = band.deviates(z), band.p_values(z)
    return AnomalyScores(scores, p_values, nearest)


def _lengths(block: Block) -> Array:
    return np.where(block.complete, block.n_items, block.lengths)


def _quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, np.multiply(levels, reached[-1] * (1 - 1e-9)))]]


def _ordinary(values: Array, weights: Array, shortest: int) -> Array:
    """A mask of all but gross outliers, which would hide one another: for a normal law, within 6.4 deviations."""
    if shortest < _MIN_LENGTH_TO_TRIM:
        return np.ones(len(values), bool)
    middle, high = _quantiles(values, weights, [0.5, 0.9])
    return values <= (middle + 5 * (high - middle) if high > middle + 1e-9 else np.inf)


def strays(residuals: Array, weights: Array, at_random: float) -> Array:
    """The rankings in the far tail (past 2.6 deviations, for a normal law) whose least residual is also nearer to that
    of a random ranking than to the usual one. They scatter over all the segments, and may swamp a small one."""
    usual, high = _quantiles(residuals, weights, [0.5, 0.9])
    return residuals > max(usual + 2 * (high - usual), (usual + at_random) / 2)


def _centres_and_scales(
    residuals: Array, nearest: Array, weights: Array, observations: Array, n_segments: int
) -> tuple[Array, Array]:
    """The mean and the standard deviation of the residuals in each segment.

    A variance v from k observations is pulled to the pooled one, u: (k v + 5 u) / (k + 5). With fewer than 5, the
    mean is that of all the segments.
    """
    mass = np.bincount(nearest, weights, n_segments)
    seen = np.bincount(nearest, observations, n_segments)
    means = np.bincount(nearest, weights * residuals, n_segments) / np.maximum(mass, 1e-300)
    centres = np.where(seen >= _PRIOR_OBSERVATIONS, means, np.average(residuals, weights=weights))
    squares = np.bincount(nearest, weights * (residuals - centres[nearest]) ** 2, n_segments)
    own = seen * squares / np.maximum(mass, 1e-300)
    pooled = _PRIOR_OBSERVATIONS * squares.sum() / mass.sum()
    variances = (own + pooled) / (seen + _PRIOR_OBSERVATIONS)
    return centres, np.sqrt(variances)


def _knots_and_tails(scores: Array, weights: Array, observations: float) -> tuple[Array, Array]:
    """The conformal p-value (k + 1) / (n + 1), for k higher scores of n, at knots that crowd towards the far tail."""
    distinct, which = np.unique(scores, return_inverse=True)
    share_above = 1 - np.cumsum(np.bincount(which, weights)) / weights.sum()
    tails = (share_above.clip(min=0) * observations + 1) / (observations + 1)
    body = np.linspace(1, 0.2, _KNOTS // 3)
    far_tail = np.geomspace(0.2, 1 / (observations + 1), _KNOTS * 2 // 3)
    chosen = np.unique(np.minimum(np.searchsorted(-tails, -np.concatenate([body, far_tail])), len(tails) - 1))
    return distinct[chosen], np.concatenate([[1.0], tails[chosen]])


def _band(shortest: int, block: Block, residuals: Array, observations: Array, measure: ResidualMeasure) -> Band:
    """Calibrate one band of lengths, from the residuals as [segment, ranking]."""
    nearest, least = Nearest.of(residuals)
    weights = block.row_weights
    belongs = np.ones(len(block), bool)
    kept = np.zeros(len(block), bool)
    if shortest >= _MIN_LENGTH_TO_TRIM and measure.is_small.any():
        belongs = ~(measure.is_small[nearest] & strays(least, weights, measure.at_random))
    for segment in np.unique(nearest[belongs]):
        rows = np.flatnonzero(belongs & (nearest == segment))
        kept[rows] = _ordinary(least[rows], weights[rows], shortest)
    centres, scales = _centres_and_scales(least[kept], nearest[kept], weights[kept], observations[kept], len(residuals))
    scales = np.maximum(scales, measure.least_scale(block))

    scores = np.round((least - centres[nearest]) / scales[nearest], 10)
    kept = belongs & _ordinary(scores, weights, shortest)
    return Band(shortest, centres, scales, *_knots_and_tails(scores[kept], weights[kept], observations[kept].sum()))


def _band_edges(n_items: int) -> list[int]:
    edges = [1]
    while (edge := max(edges[-1] + 1, int(edges[-1] * (1.35 if n_items <= 128 else 2)))) < n_items:
        edges.append(edge)
    return [*edges, n_items]


def calibrate(sample: Block, people: Array, measure: ResidualMeasure, borrowed: int) -> list[Band]:
    """Calibrate every band, from a sample of the training rankings, each of which stands for so many `people`.

    A length with too few rankings has up to `borrowed` longer ones, cut short.
    """
    lengths = _lengths(sample)
    edges = _band_edges(sample.n_items)
    blocks: dict[int, Block] = {}
    sources: list[Array] = []
    for shortest, beyond in zip(edges, [*edges[1:], sample.n_items + 1]):
        rows = np.flatnonzero((lengths >= shortest) & (lengths < beyond))
        block = sample.take(rows)
        if people[rows].sum() < _MIN_OBSERVATIONS:
            longer = np.flatnonzero(lengths >= beyond)[: max(_MIN_OBSERVATIONS, borrowed)]
            cut = sample.take(longer).top((shortest + beyond - 1) // 2)
            block = joined([block, cut]) if len(rows) else cut  # a join may change the form, which is costly
            rows = np.concatenate([rows, longer])
        if (states_a_pair := block.stated > 0).any():
            blocks[shortest] = block.take(states_a_pair)
            sources.append(rows[states_a_pair])
    if not blocks:
        return []
    residuals = measure.held_out(joined(list(blocks.values())), np.concatenate(sources))
    by_band = np.split(residuals, np.cumsum([len(rows) for rows in sources])[:-1], axis=1)
    return [
        _band(shortest, block, band_residuals, people[rows], measure)
        for (shortest, block), band_residuals, rows in zip(blocks.items(), by_band, sources)
    ]
