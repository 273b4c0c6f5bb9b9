"""How stable each taste is: each half of the people takes a few steps of EM from the fitted tastes.

A segment scores those whom the fit and both halves put in it, over those whom either half does. That comes near the
Jaccard index of a whole refit on half of the people (docs/quality.md), at the cost of a few E steps.

Each fold is judged by the other fold of its half. Under plain EM a taste remembers its members and keeps them, so that
even an arbitrary border would hold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from .damping import NO_DAMPING
from .folds import FoldedSums
from .plackett_luce import PlackettLuceMixture

_OTHER_FOLD_OF_HALF = (2, 3, 0, 1)  # for each of four folds
WEAK_STABILITY = 0.6
"""A segment with less is *weak*, and any other *firm*: Hennig's bound for a cluster that is to be trusted."""


@dataclass(frozen=True, eq=False)
class Halves:
    """Where the fit and each half's model put the people of the sample. A *case* is one such triple of tastes."""

    tastes: Array  # [the fit or a half, case]
    people: Array  # how many of the sample each case has

    @classmethod
    def of(cls, mixture: PlackettLuceMixture, folded: FoldedSums) -> Halves:
        """`folded` is an E step under the mixture, and so the halves' first."""
        scope, folds = folded.source.scope, folded.source.folds
        settings = scope.settings
        undamped = folded.source.with_damping(NO_DAMPING)
        affordable = int(settings.half_work / scope.cost(len(mixture))) if folds.count == 4 else 0
        for _ in range(min(affordable, settings.max_half_steps)):
            folded = undamped.e_step([folded.estimate([other]) for other in _OTHER_FOLD_OF_HALF])
        lists = scope.population.sample("lists").block
        mixtures = [mixture, *(half.mixture for half in folded.halves)]
        tastes = np.stack([each.predict(lists)[lists.person_offsets[:-1]] for each in mixtures])
        cases, of_people = np.unique(tastes, axis=1, return_inverse=True)
        people = np.bincount(of_people.ravel(), lists.person_weights / np.median(lists.person_weights))
        return cls(cases, np.round(people, 2).astype(np.float32).astype(float))

    def stabilities(self, segment_of_taste: Array) -> Array:
        """The stability of each segment, given the position of each taste's. They are in the order of positions."""
        count = int(segment_of_taste.max()) + 1
        own, first, second = segment_of_taste[self.tastes]
        in_all = np.bincount(own, self.people * ((own == first) & (own == second)), count)
        in_either = np.bincount(first, self.people, count)
        in_either += np.bincount(second, self.people * (first != second), count)
        in_any = np.maximum(in_either, np.bincount(own, self.people, count))
        # One typical person is added, for a segment that is too small to show in the sample.
        return np.round((in_all + in_all.sum() / max(in_any.sum(), 1)) / (in_any + 1), 3)
