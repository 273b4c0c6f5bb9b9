"""Whether one group is several tastes, from a sample of its members. A trial needs nothing of the other groups.

The members are cut across the main axis of their residuals, and EM refits the two halves with each person held out.
The split is real if it passes three tests:

1. Held-out lists bear it out: their likelihood rises by several standard errors.
2. The members vary more than a null replicate does. No population is exactly Plackett-Luce, so likelihood alone would
   go on splitting one taste for as long as there are lists.
3. The halves disagree on the order of items, and are not only more and less sure of it. A huge gain needs no such
   test: copies of one list agree with everyone on the order of most items, and a scatter has no order.

Among a few items two blocs may vary no more than one loose taste does, so a split that is very sure and changes many
pairs needs no second test. Each half of a real split is tried in turn, a few levels deep.

Any two halves of a hundred equal tastes are nearly alike. So in a large catalogue, a large group is cut further if
its split is slight or it is much like everyone, and the split stands if one below it does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, dot
from .axes import main_axes, null_variances
from .choices import LEAST_WORTH, Choices
from .people import Influence
from .sums import DenseTaste, Prior, TasteSums, dense_sums

# The thresholds are checked together, on simulated tastes and on real ballots (docs/quality.md, "Size"). Raising one
# gives fewer false groups, and misses more real ones.
_LEAST_Z, _SURE_Z = 3.0, 5.0  # standard errors by which a split raises the held-out likelihood
_MARGIN = 1.3  # over a null replicate's variance
_NARROW_MARGIN, _LARGE_GAIN = 1.12, 0.02  # is enough in a large catalogue, or for this share of the log-likelihood
_FEWER_REVERSED, _FAR_FEWER_REVERSED = 0.004, 0.08  # of the stated pairs
_HUGE_GAIN = 0.5  # for each choice of the smaller half
_FEWEST_PEOPLE = 3  # in a half, or it has withered
_PAIRS = 2**14  # drawn to tell
_PLAIN_MARGIN = 1.7  # which further replicates would not bring under the others

_MAX_ITER, _TOL = 16, 2e-3  # of EM, which stops when a step adds less than this much to a person's log-likelihood
_MAX_PLAIN_ITER, _HOPE, _UNLIKELY = 60, 3, 0.01
_CROWD, _SPARSE, _MOST_UNEVEN = 6000, 100, 0.8  # people, and items for each entry of theirs, that may hide many tastes
_AXES, _STRONGER = 2, 4.0  # the other starts and prior to try, where the members plainly vary


class Verdict(Enum):
    REAL = auto()
    SLIGHT = auto()  # held-out lists bear it out, but one taste could give as much
    SMALL = auto()  # real, but a half is below the least size
    NONE = auto()


@dataclass(frozen=True, eq=False)
class TrialSplit:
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
class _Fit:
    tastes: list[DenseTaste]
    responsibilities: Array  # [taste, person]
    log_likelihoods: Array  # of each person, held out
    score: float  # their mean


class _Found(NamedTuple):
    verdict: Verdict
    gain: float
    z: float
    fit: _Fit


class _Members:
    """A sample over its own items, so that the work follows its size and not the catalogue's.

    The other items still hold some of each taste's worth. Those of like rarity stand together as one item.
    """

    def __init__(self, lists: Ragged, prior: Prior, influence: Influence, rng: np.random.Generator) -> None:
        is_listed = np.bincount(lists.items, minlength=lists.n_items) > 0
        self.items, self.n_items, self.rng = np.flatnonzero(is_listed), lists.n_items, rng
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
        self.weights = lists.row_weights * influence.damping(self.choices)
        self.person_weights, self.people = self.lists.weighted(self.weights).person_weights, np.arange(lists.n_people)

    def dense_sums(self, responsibilities: Array, worths: Array) -> Array:
        return dense_sums(self.choices, self.people, self.weights, responsibilities, worths)

    def sums(self, responsibilities: Array, worths: Array) -> TasteSums:
        """Over the whole catalogue."""
        counted = responsibilities * (responsibilities > _UNLIKELY)
        own = TasteSums.of_dense(self.dense_sums(counted, worths), dot(self.person_weights, counted))
        items = self.items[own.items].astype(np.min_scalar_type(self.n_items))
        return replace(own, n_items=self.n_items, items=items).quantised()

    def one_taste(self, start: TasteSums) -> DenseTaste:
        """By EM, from the worths that some other sums give."""
        of_others = np.zeros((len(self.multiples) - len(self.items), 2))
        sums = start.dense()
        taste = DenseTaste.of(np.vstack([sums[self.items], of_others, sums[-1:]]), self.prior, self.multiples)
        for step in range(_MAX_PLAIN_ITER):
            before, sums = taste.worths, self.dense_sums(np.ones(len(self.people)), taste.worths)
            taste = DenseTaste.of(sums, self.prior, self.multiples)
            gain = dot(np.log(taste.worths / before) ** 2, sums[:-1, 0]) / 2  # about, in log-likelihood
            if step and gain < _TOL / 2 * self.person_weights.sum():
                break
        return taste


class _Test:
    def __init__(self, members: _Members, start: TasteSums) -> None:
        self.members, self.choices, self.weights = members, members.choices, members.person_weights
        self.taste, self._is_like_everyone = members.one_taste(start), False
        # A null replicate would list an item that stands for many.
        self.worths = np.where(np.arange(len(members.multiples)) < len(members.items), self.taste.worths, LEAST_WORTH)
        self.worths /= self.worths.sum()
        self.axes = main_axes(self.choices, self.weights, self.worths, _AXES, members.rng)
        self._is_sparse = len(members.items) > _SPARSE * members.lists.size / len(self.weights)
        self._rarities = members.prior.held_out_rarities(self.choices, members.weights, self.taste.worths)

    def _held_out_em(self, responsibilities: Array, strength: float, max_iter: int, to_beat: float = -np.inf) -> _Fit:
        members, total = self.members, self.weights.sum()
        prior, rarities = members.prior.with_strength(strength), np.float32(strength) * self._rarities
        tastes, score = [self.taste] * len(responsibilities), -np.inf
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
            # EM's steps shrink, and a half that withers only closes the gap.
            is_hopeless = score + _HOPE * (score - previous) < to_beat
            if step and (abs(score - previous) < _TOL * max(1, 5 * (score - to_beat)) or is_hopeless):
                break
        return _Fit(tastes, responsibilities, log_likelihoods, score)

    def _one_taste(self, strength: float) -> _Fit:
        return self._held_out_em(np.ones((1, len(self.weights))), strength, 1)

    @cached_property
    def _excess(self) -> float:
        """The variance along the main axis, over a null replicate's."""
        excess = np.inf
        for null_variance in null_variances(self.choices, self.weights, self.worths, self.members.rng):
            excess = min(excess, self.axes[0].variance / null_variance)
            if not _NARROW_MARGIN < excess < _PLAIN_MARGIN:
                break
        return excess

    def _fewer_reversed(self, two: _Fit) -> float:
        """Of the stated pairs, how many fewer a person's own half has the other way round than one taste has."""
        lists = self.choices.lists
        rows, above, below = lists.random_pairs(min(_PAIRS, 8 * lists.size), self.members.rng, by_popularity=True)
        halves = lists.to_rankings(two.responsibilities[1] > 0.5)[rows].astype(np.intp)
        one, worths = self.taste.worths, np.stack([taste.worths for taste in two.tastes])
        mended = (one[above] < one[below]).astype(float) - (worths[halves, above] < worths[halves, below])
        return float(np.average(mended, weights=self.members.weights[rows])) if len(rows) else 0.0

    def _standard_errors(self, one: _Fit, two: _Fit) -> float:
        gains, gain = two.log_likelihoods - one.log_likelihoods, two.score - one.score
        return float(gain * self.weights.sum() / max(np.sqrt(dot(self.weights**2, (gains - gain) ** 2)), 1e-9))

    def _verdict(self, one: _Fit, two: _Fit, least_weight: float) -> Verdict:
        weights, gain, z = self.weights, two.score - one.score, self._standard_errors(one, two)
        smaller = min(dot(weights, half) for half in two.responsibilities)
        if z <= _LEAST_Z or smaller < _FEWEST_PEOPLE * np.median(weights):
            return Verdict.NONE
        fewer_reversed, smaller_share = self._fewer_reversed(two), smaller / weights.sum()
        is_plain = z > _SURE_Z and fewer_reversed > _FAR_FEWER_REVERSED
        # A small half can mend only its own pairs.
        disagree = fewer_reversed > _FEWER_REVERSED * min(1, 4 * smaller_share)
        disagree |= gain > _HUGE_GAIN * smaller_share * np.average(self.choices.person_counts, weights=weights)
        is_large = self._is_sparse or gain > -_LARGE_GAIN * one.score
        if is_plain or disagree and self._excess > (_NARROW_MARGIN if is_large else _MARGIN):
            return Verdict.REAL if smaller >= least_weight else Verdict.SMALL
        return Verdict.SLIGHT

    def _split(self, sides: Array, strength: float, one: _Fit, least_weight: float) -> _Found:
        start = np.stack([sides, ~sides]).astype(float)
        two = self._held_out_em(start, strength, _MAX_ITER, one.score)
        verdict = self._verdict(one, two, least_weight)
        if verdict is Verdict.NONE:  # EM may have let a half wither. If a split must be made, this one is even
            two = replace(two, responsibilities=start)
        return _Found(verdict, (two.score - one.score) * self.weights.sum(), self._standard_errors(one, two), two)

    def splits(self, sides: Array | None, least_weight: float) -> Iterator[_Found]:
        """From one start after another."""
        strength = self.members.prior.strength
        one = self._one_taste(strength)
        if sides is not None:
            yield self._split(sides, strength, one, least_weight)
        yield (first := self._split(self.axes[0].positions > 0, strength, one, least_weight))
        # A group of many tastes may fail its first split, since it and its halves are all nearly like everyone.
        stronger = self._one_taste(_STRONGER * strength)
        if is_like_everyone := stronger.score >= one.score - _TOL:
            self._is_like_everyone = True
            yield self._split(self.axes[0].positions > 0, _STRONGER * strength, stronger, least_weight)
        if is_like_everyone or first.verdict is Verdict.SMALL:
            yield from (self._split(axis.positions > 0, strength, one, least_weight) for axis in self.axes[1:])

    def may_hide_many(self, verdict: Verdict) -> bool:
        """Whether to look below a split that failed."""
        if verdict is Verdict.SLIGHT:
            return self._is_sparse and len(self.weights) >= _CROWD // 8
        return self._is_sparse and self._is_like_everyone and len(self.weights) >= _CROWD

    def best_split(self, sides: Array | None, least_weight: float) -> _Found | None:
        found = []
        for each in self.splits(sides, least_weight) if self.axes else ():
            if each.verdict is Verdict.REAL:
                return each
            found.append(each)
        return min(found, key=lambda each: each.verdict.value, default=None)


def best_split(prior: Prior, influence: Influence, trial: SplitTrial) -> TrialSplit | None:
    """None if the members are all alike."""
    if trial.lists.n_people < 2:
        return None
    members = _Members(trial.lists, prior, influence, np.random.default_rng(trial.seed))
    test = _Test(members, trial.start)
    if not (found := test.best_split(trial.sides, trial.least_weight)):
        return None
    verdict, gain, z, fit = found
    levels = trial.levels - 1 if verdict is Verdict.REAL else trial.levels * test.may_hide_many(verdict)
    # Each person is drawn into a half by their responsibilities, so that its members are a fair sample of its taste.
    is_first, halves = members.rng.random(trial.lists.n_people) < fit.responsibilities[0], []
    for half, is_inside in enumerate((is_first, ~is_first)):
        sums, below = members.sums(fit.responsibilities[half], fit.tastes[half].worths), None
        if levels and (verdict is Verdict.REAL or is_inside.mean() < _MOST_UNEVEN):
            lists = trial.lists.take_people(np.flatnonzero(is_inside))
            below = best_split(
                prior, influence, SplitTrial(lists, sums, trial.least_weight, levels, (*trial.seed, half))
            )
        halves.append(FittedPart(sums, below))
    is_borne_out = any(half.split and half.split.verdict is Verdict.REAL for half in halves)
    return TrialSplit(Verdict.REAL if is_borne_out else verdict, gain, z, (halves[0], halves[1]))
