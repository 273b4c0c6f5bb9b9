"""Whether one group is several tastes, from a sample of its members. A trial needs nothing of the other groups.

The members are cut across the main axis of their residuals, and EM refits the two halves with each person held out.
The split is real if it passes three tests:

1. Held-out lists bear it out: their likelihood rises by several standard errors.
2. The members vary more than a null replicate does. No population is exactly Plackett-Luce, so likelihood alone would
   go on splitting one taste for as long as there are lists.
3. The halves disagree on the order of items, and are not only more and less sure of it.

Among a few items two blocs may vary no more than one loose taste does, so a split that is very sure and changes many
pairs needs no second test. Each half of a real split is tried in turn, a few levels deep.

Any two halves of a hundred equal tastes are nearly alike. So in a large catalogue, a large group is cut further if
its split is slight or it is much like everyone, and the split stands if one below it does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, dot
from ...runtime.caching import cached_property
from ...runtime.threads import map_all
from .axes import main_axes, null_variances
from .choices import LEAST_WORTH, Choices
from .people import Influence
from .settings import SearchSettings
from .sums import DenseTaste, Prior, TasteSums, dense_sums


class Verdict(Enum):
    """What a trial says of a split. Of the splits from several starts, the one with the earliest verdict is kept."""

    REAL = auto()
    SLIGHT = auto()  # held-out lists bear it out, but one taste could give as much
    SMALL = auto()  # real, but a half is below the least size
    NONE = auto()


@dataclass(frozen=True, eq=False)
class TrialSplit:
    """The best split that a trial found of a group."""

    verdict: Verdict
    gain: float  # in the sample's held-out log-likelihood
    z: float  # its standard errors
    halves: tuple[FittedPart, FittedPart]


@dataclass(frozen=True, eq=False)
class FittedPart:
    """A group, or a half of one."""

    sums: TasteSums  # of its people in the sample
    split: TrialSplit | None = None  # the best that was found, if it was tried


@dataclass(frozen=True, eq=False)
class SplitTrial:
    """What a task needs, beside the rules that all the trials of a round share."""

    lists: Ragged
    start: TasteSums  # of the group, whose worths EM starts from
    least_weight: float  # of a half, in the sample
    levels: int
    seed: tuple[int, ...]
    sides: Array | None = None  # of each person, where the lists are of two groups that may be one


@dataclass(frozen=True, eq=False)
class _HeldOutFit:
    """A mixture of one or two tastes, fitted to a sample."""

    tastes: list[DenseTaste]
    responsibilities: Array  # [taste, person]
    log_likelihoods: Array  # of each person, held out
    score: float  # their mean


class _JudgedSplit(NamedTuple):
    verdict: Verdict
    gain: float
    z: float
    fit: _HeldOutFit


class _Members:
    """A sample over its own items, so that the work follows its size and not the catalogue's.

    The other items still hold some of each taste's worth. Those of like rarity stand together as one item.
    """

    def __init__(self, settings: SearchSettings, lists: Ragged, prior: Prior, influence: Influence) -> None:
        self._settings = settings
        is_listed = np.bincount(lists.items, minlength=lists.n_items) > 0
        self.items = np.flatnonzero(is_listed)
        self.n_items = lists.n_items
        worths = prior.strength / prior.rarities[~is_listed].astype(float)
        classes = np.frexp(worths)[1]
        counts, totals = (np.bincount(classes - classes.min(initial=0), each) for each in (None, worths))
        counts, totals = counts[counts > 0], totals[counts > 0]
        self.multiples = np.append(np.ones(len(self.items)), counts)
        wins, exposures = np.append(prior.wins[self.items], totals), np.append(prior.exposures[self.items], counts)
        self.prior = Prior(prior.strength, wins, exposures)
        own_items = (np.cumsum(is_listed, dtype=np.int32) - 1)[lists.items]
        self.lists = replace(lists, n_items=len(self.multiples), items=own_items)
        self.choices = Choices(self.lists)
        self.weights = lists.row_weights * influence.length_factors(self.choices)
        self.person_weights = self.lists.weighted(self.weights).person_weights
        self.people = np.arange(lists.n_people)

    def dense_sums(self, responsibilities: Array, worths: Array) -> Array:
        return dense_sums(self.choices, self.people, self.weights, responsibilities, worths)

    def sums(self, responsibilities: Array, worths: Array) -> TasteSums:
        """A half's sums, over the whole catalogue."""
        counted = responsibilities * (responsibilities > self._settings.min_responsibility)
        own = TasteSums.of_dense(self.dense_sums(counted, worths), dot(self.person_weights, counted))
        items = self.items[own.items].astype(np.min_scalar_type(self.n_items))
        return replace(own, n_items=self.n_items, items=items).quantised()

    def one_taste(self, start: TasteSums) -> DenseTaste:
        """Fit one taste to all the members by EM, from the worths that some other sums give."""
        of_others = np.zeros((len(self.multiples) - len(self.items), 2))
        sums = start.dense()
        taste = DenseTaste.of(np.vstack([sums[self.items], of_others, sums[-1:]]), self.prior, self.multiples)
        for step in range(self._settings.trial_one_taste_max_iter):
            before, sums = taste.worths, self.dense_sums(np.ones(len(self.people)), taste.worths)
            taste = DenseTaste.of(sums, self.prior, self.multiples)
            gain = dot(np.log(taste.worths / before) ** 2, sums[:-1, 0]) / 2  # about, in log-likelihood
            if step > 0 and gain < self._settings.trial_tol / 2 * self.person_weights.sum():
                break
        return taste


class _SplitTest:
    """Finds splits of one sample, and gives each its verdict."""

    def __init__(self, settings: SearchSettings, members: _Members, start: TasteSums, rng: np.random.Generator) -> None:
        self._settings = settings
        self._rng = rng
        self.members = members
        self.choices = members.choices
        self.weights = members.person_weights
        self.taste = members.one_taste(start)
        self._is_like_everyone = False  # known once the first split has failed
        # A null replicate would list an item that stands for many.
        self.worths = np.where(np.arange(len(members.multiples)) < len(members.items), self.taste.worths, LEAST_WORTH)
        self.worths /= self.worths.sum()
        self.axes = main_axes(self.choices, self.weights, self.worths, settings.start_axes, rng, settings)
        many_items = settings.large_catalogue_ratio * members.lists.size / len(self.weights)
        self._is_large_catalogue = len(members.items) > many_items
        self._rarities = members.prior.held_out_rarities(self.choices, members.weights, self.taste.worths)

    def _held_out_em(
        self, responsibilities: Array, strength: float, max_iter: int, to_beat: float = -np.inf
    ) -> _HeldOutFit:
        """Run EM from these responsibilities, with each person held out. Give up early if it will not reach
        `to_beat`."""
        settings, members = self._settings, self.members
        total = self.weights.sum()
        prior = members.prior.with_strength(strength)
        rarities = np.float32(strength) * self._rarities
        tastes = [self.taste] * len(responsibilities)
        score = -np.inf
        for step in range(max_iter):
            sums = [members.dense_sums(counted, taste.worths) for taste, counted in zip(tastes, responsibilities)]
            tastes = [DenseTaste.of(each, prior, members.multiples) for each in sums]
            log_joints = [
                taste.held_out(self.choices, members.people, members.weights, counted, rarities)
                + np.log(max(dot(self.weights, counted) / total, 1e-9))
                for taste, counted in zip(tastes, responsibilities)
            ]
            log_likelihoods = reduce(np.logaddexp, log_joints)
            responsibilities = np.exp(np.stack(log_joints) - log_likelihoods)
            previous, score = score, dot(self.weights, log_likelihoods) / total
            # EM's steps shrink, and a half that is being emptied only closes the gap.
            is_hopeless = score + settings.early_stop_lookahead * (score - previous) < to_beat
            # A fit that is far ahead already needs fewer digits.
            has_converged = abs(score - previous) < settings.trial_tol * max(1, 5 * (score - to_beat))
            if step > 0 and (has_converged or is_hopeless):
                break
        return _HeldOutFit(tastes, responsibilities, log_likelihoods, score)

    def _one_taste_fit(self, strength: float) -> _HeldOutFit:
        return self._held_out_em(np.ones((1, len(self.weights))), strength, 1)

    @cached_property
    def _variance_ratio(self) -> float:
        """The variance along the main axis, over a null replicate's."""
        ratio = np.inf
        for null_variance in null_variances(self.choices, self.weights, self.worths, self._rng, self._settings):
            ratio = min(ratio, self.axes[0].variance / null_variance)
            if not self._settings.lenient_variance_ratio < ratio < self._settings.clear_variance_ratio:
                break
        return ratio

    def _corrected_share(self, two: _HeldOutFit) -> float:
        """The share of the stated pairs that one taste has the other way round, less that share for a person's own
        half."""
        lists = self.choices.lists
        n_pairs = min(self._settings.sampled_pairs, 8 * lists.size)
        rows, above, below = lists.random_pairs(n_pairs, self._rng, by_popularity=True)
        halves = lists.to_rankings(two.responsibilities[1] > 0.5)[rows].astype(np.intp)
        one, worths = self.taste.worths, np.stack([taste.worths for taste in two.tastes])
        corrected = (one[above] < one[below]).astype(float) - (worths[halves, above] < worths[halves, below])
        return float(np.average(corrected, weights=self.members.weights[rows])) if len(rows) else 0.0

    def _z_of_gain(self, one: _HeldOutFit, two: _HeldOutFit) -> float:
        """The gain of two tastes over one in held-out log-likelihood, in standard errors."""
        gains, gain = two.log_likelihoods - one.log_likelihoods, two.score - one.score
        return float(gain * self.weights.sum() / max(np.sqrt(dot(self.weights**2, (gains - gain) ** 2)), 1e-9))

    def _verdict(self, one: _HeldOutFit, two: _HeldOutFit, least_weight: float) -> Verdict:
        """Apply the three tests that the module's docstring lists."""
        settings, weights = self._settings, self.weights
        gain = two.score - one.score
        z = self._z_of_gain(one, two)
        smaller = min(dot(weights, half) for half in two.responsibilities)
        if z <= settings.min_split_z or smaller < settings.min_half_people * np.median(weights):
            return Verdict.NONE

        real = Verdict.REAL if smaller >= least_weight else Verdict.SMALL
        corrected = self._corrected_share(two)
        if z > settings.clear_split_z and corrected > settings.clear_corrected_pairs:
            return real

        smaller_share = smaller / weights.sum()
        # A small half can correct only its own pairs.
        if corrected <= settings.min_corrected_pairs * min(1, 4 * smaller_share):
            return Verdict.SLIGHT

        is_lenient = self._is_large_catalogue or gain > -settings.large_gain_share * one.score
        needed_ratio = settings.lenient_variance_ratio if is_lenient else settings.variance_ratio
        return real if self._variance_ratio > needed_ratio else Verdict.SLIGHT

    def _split_from(self, sides: Array, strength: float, one: _HeldOutFit, least_weight: float) -> _JudgedSplit:
        """Refit two halves from a side for each person, and judge them."""
        start = np.stack([sides, ~sides]).astype(float)
        two = self._held_out_em(start, strength, self._settings.trial_max_iter, one.score)
        verdict = self._verdict(one, two, least_weight)
        if verdict is Verdict.NONE:  # EM may have emptied a half. If a split must be made, this one is even
            two = replace(two, responsibilities=start)
        return _JudgedSplit(verdict, (two.score - one.score) * self.weights.sum(), self._z_of_gain(one, two), two)

    def splits(self, sides: Array | None, least_weight: float) -> Iterator[_JudgedSplit]:
        """Yield the split from one start after another: the given sides, the main axis, and then others."""
        strength = self.members.prior.strength
        one = self._one_taste_fit(strength)
        if sides is not None:
            yield self._split_from(sides, strength, one, least_weight)
        across_main_axis = self.axes[0].positions > 0
        first = self._split_from(across_main_axis, strength, one, least_weight)
        yield first
        # A group of many tastes may fail its first split, since it and its halves are all nearly like everyone.
        higher_strength = self._settings.retry_strength_factor * strength
        stronger = self._one_taste_fit(higher_strength)
        self._is_like_everyone = stronger.score >= one.score - self._settings.trial_tol
        if self._is_like_everyone:
            yield self._split_from(across_main_axis, higher_strength, stronger, least_weight)
        if self._is_like_everyone or first.verdict is Verdict.SMALL:
            yield from (self._split_from(axis.positions > 0, strength, one, least_weight) for axis in self.axes[1:])

    def may_hide_many(self, verdict: Verdict) -> bool:
        """Whether to look below a split that failed."""
        if not self._is_large_catalogue:
            return False
        if verdict is Verdict.SLIGHT:
            return len(self.weights) >= self._settings.slight_crowd_people
        return self._is_like_everyone and len(self.weights) >= self._settings.crowd_people

    def best_split(self, sides: Array | None, least_weight: float) -> _JudgedSplit | None:
        """The first real split, or else the first with the best verdict."""
        found = []
        for each in self.splits(sides, least_weight) if self.axes else ():
            if each.verdict is Verdict.REAL:
                return each
            found.append(each)
        return min(found, key=lambda each: each.verdict.value, default=None)


def best_split(settings: SearchSettings, prior: Prior, influence: Influence, trial: SplitTrial) -> TrialSplit | None:
    """Run a trial: the group's best split, with those of its halves below it. None if the members are all alike."""
    if trial.lists.n_people < 2:
        return None
    rng = np.random.default_rng(trial.seed)
    members = _Members(settings, trial.lists, prior, influence)
    test = _SplitTest(settings, members, trial.start, rng)
    if not (found := test.best_split(trial.sides, trial.least_weight)):
        return None
    verdict, gain, z, fit = found
    if verdict is Verdict.REAL:
        levels_below = trial.levels - 1
    elif test.may_hide_many(verdict):
        levels_below = trial.levels  # a failed split uses up no level
    else:
        levels_below = 0

    # Each person is drawn into a half by their responsibilities, so that its members are a fair sample of its taste.
    is_first = rng.random(trial.lists.n_people) < fit.responsibilities[0]

    def fitted_half(half: int) -> FittedPart:
        is_inside = ~is_first if half else is_first
        sums = members.sums(fit.responsibilities[half], fit.tastes[half].worths)
        if not levels_below or (verdict is not Verdict.REAL and is_inside.mean() >= settings.max_half_share):
            return FittedPart(sums)
        lists = trial.lists.take_people(np.flatnonzero(is_inside))
        of_half = SplitTrial(lists, sums, trial.least_weight, levels_below, (*trial.seed, half))
        return FittedPart(sums, best_split(settings, prior, influence, of_half))

    halves = map_all(fitted_half, (0, 1))
    is_borne_out = any(half.split and half.split.verdict is Verdict.REAL for half in halves)
    return TrialSplit(Verdict.REAL if is_borne_out else verdict, gain, z, (halves[0], halves[1]))
