"""Find a mixture on lists that the driver holds.

EM from a random start often sticks, so tastes are added one at a time: a group is cut across the main axis of its
surprises, and EM then settles all the groups. While a group still
looks mixed a few more than wanted are grown, and then the least useful are dropped.

A list with many entries would vouch for whichever group it was first put in. So the lists are dealt into folds, and
each fold is judged by worths fitted to the others, which also makes every likelihood here a held-out one.
With `user`, what is dealt, drawn and counted here is a person with all their lists.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..rankings.forms import Ragged
from ..runtime.arrays import Array, dot
from .luce import Choices, Evidence, Prior, Tastes
from .spread import Axis, main_axis, twin_variance

_FOLDS = 4
_ROUNDS = 12
_SETTLED = 5e-4  # of the likelihood, for a round of EM to be worth another
_SPARE = 2  # groups grown beyond those wanted
_MARGIN = 1.3  # over a twin's variance: no real population is exactly Plackett-Luce
_NARROW_MARGIN, _LARGE_GAIN = 1.12, 0.02  # is enough for a split that raises the log-likelihood by this share
_FEWER_REVERSED, _PAIRS = 0.004, 2**16  # of the stated pairs, and how many are drawn to tell
_BORNE_OUT = 3.0  # standard errors of held-out likelihood
_FEWEST, _LEAST_SHARE = 5, 0.01  # lists, and share of them, in a group that `auto` keeps
ONE_TASTE = (
    "Chose 1 group: these rankings look like one taste, since no split stands out from what one taste would give. "
    "A number for groups still gives a finer summary."
)
ONE_CHOICE = "no ranking makes more than one choice, and that cannot tell one taste from several."
_STRENGTHS = (1.0, 4.0, 16.0, 64.0)


@dataclass(frozen=True, eq=False)
class Fit:
    tastes: Tastes
    log_likelihoods: Array  # [list, taste], held out

    @cached_property
    def chances(self) -> Array:
        return self.tastes.posteriors(self.log_likelihoods)[0]

    @property
    def mixed(self) -> Array:
        """Each list's log-likelihood under the mixture."""
        return self.tastes.posteriors(self.log_likelihoods)[1]


@dataclass(frozen=True, eq=False)
class Cut:
    """A way to split one group."""

    group: int
    members: Array
    choices: Choices  # of the members
    axis: Axis

    @property
    def promise(self) -> float:
        """Under one taste the variance is about 1."""
        return len(self.members) * max(self.axis.variance - 1, 0.01)


class MixtureSearch:
    def __init__(self, lists: Ragged, prior: Prior, seed: int) -> None:
        self.lists, self.prior, self.rng = lists, prior, np.random.default_rng(seed)
        self.rows = [np.arange(first, lists.n_people, _FOLDS) for first in range(min(_FOLDS, lists.n_people))]
        self.folds = [Choices(lists.take_people(rows)) for rows in self.rows]

    def settle(self, tastes: Tastes, chances: Array, rounds: int = _ROUNDS) -> Fit:
        """EM from each list's `chances`, with `tastes` as the worths so far."""
        parts = [fold.weigh(tastes, chances[rows])[0] for fold, rows in zip(self.folds, self.rows)]
        log_likelihoods, score = np.zeros(chances.shape), -np.inf
        for _ in range(rounds):
            for index, (fold, rows) in enumerate(zip(self.folds, self.rows)):
                parts[index], log_likelihoods[rows] = fold.weigh(self.prior.update(_others(parts, index)))
            previous, score = score, sum(part.log_likelihood for part in parts) / float(self.lists.person_weights.sum())
            if abs(score - previous) < _SETTLED * min(abs(score), 20):
                break
        return Fit(self.prior.update(reduce(operator.add, parts)), log_likelihoods)

    def one_taste(self) -> Fit:
        return self.settle(Tastes.even(self.lists.n_items), np.ones((self.lists.n_people, 1)), 3 * _ROUNDS)

    def cuts(self, fit: Fit) -> list[Cut]:
        """The most promising first. Each list is drawn into a group by its chances, so that a group's members are a
        fair sample of its taste."""
        drawn = (np.cumsum(fit.chances, axis=1)[:, :-1] < self.rng.random((self.lists.n_people, 1))).sum(axis=1)
        proposals = []
        for group in range(len(fit.tastes)):
            if len(members := np.flatnonzero(drawn == group)) > 1:
                choices = Choices(self.lists.take_people(members))
                proposals.append(Cut(group, members, choices, main_axis(choices, fit.tastes.only([group]), self.rng)))
        return sorted((cut for cut in proposals if cut.axis.variance > 0), key=lambda cut: -cut.promise)

    def split(self, fit: Fit, cut: Cut) -> Fit:
        chances = np.column_stack([fit.chances, np.zeros(self.lists.n_people)])
        chances[cut.members] = 0
        chances[cut.members, np.where(cut.axis.positions > 0, -1, cut.group)] = 1
        others = np.setdiff1d(np.arange(self.lists.n_people), cut.members)
        chances[others, -1] = chances[others, cut.group] = chances[others, cut.group] / 2
        return self.settle(fit.tastes.only([*range(len(fit.tastes)), cut.group]), chances)

    def without_least_useful(self, fit: Fit) -> Fit:
        groups, weights = np.arange(len(fit.tastes)), self.lists.person_weights
        options = [np.delete(groups, group) for group in groups]
        kept = max(
            options, key=lambda kept: dot(weights, fit.tastes.only(kept).posteriors(fit.log_likelihoods[:, kept])[1])
        )
        tastes = fit.tastes.only(kept)
        return self.settle(tastes, tastes.posteriors(fit.log_likelihoods[:, kept])[0])

    def with_groups(self, count: int) -> tuple[Fit, None]:
        fit = self.one_taste()
        while count > 1 and len(fit.tastes) < count + _SPARE and (cuts := self.cuts(fit)):
            if len(fit.tastes) >= count and self._excess(fit, cuts[0]) <= _NARROW_MARGIN:
                break
            fit = self.split(fit, cuts[0])
        while len(fit.tastes) > count:
            fit = self.without_least_useful(fit)
        return fit, None

    def _excess(self, fit: Fit, cut: Cut) -> float:
        """How many times as much as a twin a group varies along its main axis. Few lists need several twins."""
        twins = 1 if len(cut.members) >= 1000 else 2 if len(cut.members) >= 200 else 4
        noise = [twin_variance(cut.choices, fit.tastes.only([cut.group]), self.rng) for _ in range(twins)]
        return cut.axis.variance / max(1.0, *noise)

    def _reversed_share(self, fit: Fit, cut: Cut, pairs: tuple[Array, Array, Array]) -> float:
        """Of some pairs that the members state, the share that their likeliest taste has the other way round."""
        rows, above, below = pairs
        tastes, worths = cut.choices.lists.to_rankings(fit.chances.argmax(axis=1)[cut.members])[rows], fit.tastes.worths
        return float(np.mean(worths[above, tastes] < worths[below, tastes])) if len(rows) else 0.0

    def _is_real(self, smaller: Fit, cut: Cut, excess: float, larger: Fit) -> bool:
        """Whether the group that `larger` has as two is more than one taste.

        It must vary more than a twin; held-out lists must bear the split out; and the two halves must disagree on
        the order of items, since likelihood alone would also split people who are only more or less decided.
        """
        weights, gains = self.lists.person_weights, larger.mixed - smaller.mixed
        gain = dot(weights, gains)
        error = np.sqrt(dot(weights**2, (gains - gain / weights.sum()) ** 2))
        large = gain > -_LARGE_GAIN * dot(weights[cut.members], smaller.mixed[cut.members])
        if excess <= (_NARROW_MARGIN if large else _MARGIN) or gain <= _BORNE_OUT * error:
            return False
        pairs = cut.choices.lists.random_pairs(min(_PAIRS, 20 * cut.choices.lists.size), self.rng)
        before, after = (self._reversed_share(fit, cut, pairs) for fit in (smaller, larger))
        return before - after > _FEWER_REVERSED

    def _real_split(self, fit: Fit) -> Fit | None:
        least = max(_FEWEST / self.lists.n_people, _LEAST_SHARE)
        for cut in self.cuts(fit):
            if (excess := self._excess(fit, cut)) > _NARROW_MARGIN:
                larger = self.split(fit, cut)
                if larger.tastes.shares.min() >= least and self._is_real(fit, cut, excess, larger):
                    return larger
        return None

    def _without_a_double(self, fit: Fit) -> Fit | None:
        """The fit with its two most confused groups as one, if together they pass for one taste."""
        chances = fit.chances
        shared = chances.T @ chances / np.sqrt(np.outer(chances.sum(axis=0), chances.sum(axis=0)) + 1e-300)
        first, second = np.unravel_index(np.triu(shared + 1, 1).argmax(), shared.shape)
        merged = chances.copy()
        merged[:, first] += merged[:, second]
        smaller = self.settle(fit.tastes.only(np.delete(np.arange(len(shared)), second)), np.delete(merged, second, 1))
        doubts = self.cuts(smaller)[:2]  # EM may have passed the union's members on to another group
        return None if any(self._is_real(smaller, cut, self._excess(smaller, cut), fit) for cut in doubts) else smaller

    def with_real_groups(self, most: int) -> tuple[Fit, str]:
        """As many groups as the lists show, and why."""
        fit = self.one_taste()
        if max(fold.person_counts.max(initial=0) for fold in self.folds) <= 1:
            return fit, f"Chose 1 group: {ONE_CHOICE}"
        while len(fit.tastes) < most and (larger := self._real_split(fit)):
            fit = larger
        while len(fit.tastes) > 2 and (smaller := self._without_a_double(fit)):
            fit = smaller
        if len(fit.tastes) == 1:
            return fit, ONE_TASTE
        if len(fit.tastes) == most:
            return fit, f"Chose {most} groups: that is the most auto takes. Give groups for another number."
        return fit, (
            f"Chose {len(fit.tastes)} groups: each split stood out from what one taste would give and held on "
            "rankings set aside, and no further split does."
        )

    def best_strength(self, fit: Fit) -> float:
        """The pull towards everyone's worths under which held-out lists are likeliest."""
        parts = [fold.weigh(fit.tastes, fit.chances[rows])[0] for fold, rows in zip(self.folds, self.rows)]

        def score(strength: float) -> float:
            prior = replace(self.prior, to_everyone=strength)
            return sum(
                fold.weigh(prior.update(_others(parts, index)))[0].log_likelihood
                for index, fold in enumerate(self.folds)
            )

        return max(_STRENGTHS, key=score) if len(fit.tastes) > 1 else _STRENGTHS[0]


def _others(parts: list[Evidence], fold: int) -> Evidence:
    return reduce(operator.add, parts[:fold] + parts[fold + 1 :] or parts)
