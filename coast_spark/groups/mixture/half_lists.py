"""Cut the lists of people whom the worths do not remember in two, and see how well one half foretells the other.

That chooses whether the last stage damps long lists, and the temperature of the reported probabilities (`damping.py`).
It runs on the driver's sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, order_within, rows_by_label
from .choices import Choices
from .damping import NO_DAMPING, Damping, Temperature
from .folds import FoldedSums, Folds
from .people import spread_over
from .plackett_luce import PlackettLuceMixture
from .settings import SearchSettings

_MAX_CELLS = 2**22  # entries times tastes, which bounds the number of people
_ENOUGH_PEOPLE = 1000  # so many are taken in any case
_MAX_PEOPLE = 8192  # more would hardly change two parameters
_MIN_PEOPLE = 40  # with fewer there is nothing to choose by
_MIN_ITEMS_PER_ENTRY = 20  # in a catalogue where a list's other half is too small a part of the items to matter
_MIN_Z = 2.0  # the standard errors by which a temperature that grows with length must beat a constant one
# For a probability that users take for certainty, the share of halves that may disagree although both are above it.
# Calibrated ones would do so about half as often.
_MAX_DISAGREEMENT = {0.95: 0.03, 0.99: 0.01}
_LOG_BASE_DEVIATION = 0.3  # of a normal prior, which keeps the temperature near 1 where halves always agree
_BASES = 2.0 ** (np.arange(-9, 16) / 6)  # the temperatures that are tried, from about 1/3 to 6
_CORRELATIONS = 2.0 ** (np.arange(-18, 1) / 2)  # and the correlations, from 1/512 to 1


def _first_halves(people: Ragged, rng: np.random.Generator) -> tuple[Array, tuple[Array, Array] | None]:
    """Which entries are in the first half; and each half's items, if it is the items that were divided.

    Among a few items with `last`, half of a list would say that the other half's items were passed over.
    """
    if people.n_people < len(people):  # every other ranking
        return people.rows % 2 == 0, None
    if people.unknown or people.lengths.mean() * _MIN_ITEMS_PER_ENTRY < people.n_items:
        turns = np.empty(people.size, np.int64)
        turns[order_within(people.lengths, rng.random(people.size))] = np.arange(people.size)
        return turns % 2 == 0, None
    is_first = rng.permutation(people.n_items) % 2 == 0
    return is_first[people.items], (np.flatnonzero(is_first), np.flatnonzero(~is_first))


@dataclass(frozen=True, eq=False)
class HalfLists:
    """The two half-lists of some people of the sample, by fold. Each person makes a choice in both."""

    by_fold: dict[int, tuple[Choices, Choices]]
    items: tuple[Array, Array] | None  # those that each half could have; None for all of them

    @classmethod
    def of(cls, people: Ragged, folds: Folds, n_tastes: int) -> HalfLists | None:
        """None if too few people make two choices."""
        affordable = _MAX_CELLS * people.n_people // max(people.size * n_tastes, 1)
        people = spread_over(people, int(np.clip(affordable, _ENOUGH_PEOPLE, _MAX_PEOPLE)))
        is_first, items = _first_halves(people, np.random.default_rng(folds.seed))
        first, second = people.keeping(is_first), people.keeping(~is_first)
        usable = np.flatnonzero(np.minimum(Choices(first).person_counts, Choices(second).person_counts) > 0)
        by_fold = {
            fold: (Choices(first.take_people(usable[rows])), Choices(second.take_people(usable[rows])))
            for fold, rows in rows_by_label(folds.of_people(people)[usable])
        }
        return cls(by_fold, items) if len(usable) >= _MIN_PEOPLE else None

    def _log_joints(self, mixture: PlackettLuceMixture, fold: int, half: int) -> Array:
        choices, table = self.by_fold[fold][half], mixture.table
        if self.items:
            table = table._replace(totals=mixture.of_items(self.items[half]).sum(axis=0))
        return choices.pooled(choices.log_likelihoods(table)) + np.log(mixture.shares)

    def judged_by(self, folded: FoldedSums) -> HalfAgreement:
        """What the tastes of the other folds say of each half."""
        mixtures = [estimate.mixture for estimate in folded.without_each]
        log_joints = np.stack(
            [np.concatenate([self._log_joints(mixtures[fold], fold, half) for fold in self.by_fold]) for half in (0, 1)]
        )
        counts = np.hstack([[half.person_counts for half in halves] for halves in self.by_fold.values()])
        return HalfAgreement((log_joints - log_joints.max(axis=2, keepdims=True)).astype(np.float32), counts)

    def temperature_to_report(self, folded: FoldedSums) -> Temperature:
        """Halves with different items can be sure of different tastes only, so it is no fault if sure ones differ."""
        agreement = self.judged_by(folded)
        return agreement.best_temperature if self.items else agreement.cautious_temperature()


def _z_score(gains: Array) -> float:
    """The people's mean gain, in standard errors."""
    return float(np.float32(gains.mean() * np.sqrt(len(gains)) / max(gains.std(), 1e-9)))


def _sure_halves_disagree(probabilities: Array) -> bool:
    """Whether halves that are both nearly certain differ too often, from probabilities as [half, person, taste].

    The score follows the many who are unsure, and real lists are wrongly sure more often than it leads one to expect.
    """
    lower = probabilities.max(axis=2).min(axis=0)
    first, second = probabilities.argmax(axis=2)
    return any(
        np.count_nonzero((first != second)[lower > sure]) > 1 + share * np.count_nonzero(lower > sure)
        for sure, share in _MAX_DISAGREEMENT.items()
    )


@dataclass(frozen=True, eq=False)
class HalfAgreement:
    """How well people's two half-lists agree on their taste.

    Nobody's true group is known. But if the halves' probabilities p and q are right, then the two are
    sum(p q / share) times as likely to be one person's as two people's. The mean log of that ratio is a proper score.
    """

    log_joints: Array  # [half, person, taste], less each half's highest
    n_choices: Array  # [half, person]

    def _probabilities(self, temperature: Temperature) -> Array:
        odds = np.exp(self.log_joints / temperature.of(self.n_choices).astype(np.float32)[..., None])
        return odds / np.einsum("hpt->hp", odds)[..., None]  # `sum` is slow along a short last axis

    def _scores(self, temperature: Temperature) -> Array:
        first, second = self._probabilities(temperature)
        shares = np.einsum("pt->t", first + second, dtype=float) / (2 * len(first))
        return np.log(np.einsum("pt,pt,t->p", first, second, 1 / np.maximum(shares, 1e-30)) + 1e-30)

    def _best_of(self, bases: Array, correlations: Array) -> Temperature:
        def log_posterior(temperature: Temperature) -> float:
            log_prior = -((math.log(temperature.base) / _LOG_BASE_DEVIATION) ** 2) / 2
            return round(float(self._scores(temperature).sum()) + log_prior, 2)

        return max((Temperature(*map(float, pair)) for pair in product(bases, correlations)), key=log_posterior)

    @cached_property
    def best_temperature(self) -> Temperature:
        """The temperature with the highest score."""
        constant = self._best_of(_BASES, np.zeros(1))
        shorter, longer = np.quantile(self.n_choices, [0.1, 0.9])
        if longer < 2 * shorter:  # growth could not be told from a constant
            return constant
        growing = self._best_of(_BASES, np.array([self._best_of(_BASES[3:16:3], _CORRELATIONS).correlation]))
        return growing if _z_score(self._scores(growing) - self._scores(constant)) > _MIN_Z else constant

    def cautious_temperature(self) -> Temperature:
        """The best temperature, raised for as long as halves that are nearly certain disagree too often."""
        temperature = self.best_temperature
        while _sure_halves_disagree(self._probabilities(temperature)) and temperature.base < _BASES[-1]:
            temperature = replace(temperature, base=float(_BASES[temperature.base < _BASES][0]))
        return temperature

    def information(self, correlation: float) -> float:
        """What one half says of the other through the tastes, in nats: the score at the best base temperature."""
        return round(float(self._scores(self._best_of(_BASES[::2], np.array([correlation]))).mean()), 4)


def damping_for(people: Ragged, settings: SearchSettings) -> Damping:
    """The damping for lists of these lengths; none if they are short."""
    counts = Choices(people).person_counts
    counts = counts[counts >= settings.min_counted_choices]
    if not len(counts) or (usual := float(np.median(counts))) < settings.min_damped_choices:
        return NO_DAMPING
    return Damping(float(np.float32(settings.damping_strength / math.sqrt(usual))), usual)
