"""A group while the search runs: its sums, what the last pass found of it, and the trials that it has had."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, dot
from .e_step import Estimate
from .sums import Prior, TasteSums
from .trial import TrialSplit, Verdict


class Rivalry(NamedTuple):
    """Sums over the members of a group who have one other group as their second likeliest."""

    weight: float = 0.0
    lead: float = 0.0  # the weighted sum of their own group's lead, in log-likelihood per choice


@dataclass(eq=False)
class Component:
    """A component of the mixture. It hashes by identity, and lasts until it is split, merged or dropped."""

    sums: TasteSums
    coverage: float = 1.0  # the share of its people that the sums are of
    tried: tuple[Array, ...] = ()  # a sketch of each sample that it or its ancestors were tried on
    split: TrialSplit | None = None  # the result of the last trial
    is_catch_all: bool = False
    # From the last pass:
    people: Ragged | None = None  # a sample of its members
    sketch: Array = field(default_factory=lambda: np.zeros(0, np.uint64))  # the lowest hashes of that sample
    rivals: dict[Component, Rivalry] = field(default_factory=dict)  # its members' commonest second choices

    @property
    def weight(self) -> float:
        return self.sums.weight / self.coverage

    @property
    def has_real_split(self) -> bool:
        return self.split is not None and self.split.verdict is Verdict.REAL

    @property
    def sampled_share(self) -> float:
        """The share of its people who were in the sample that `split` was found on."""
        assert self.split
        return min(1.0, sum(half.sums.weight for half in self.split.halves) / self.weight)

    def halves(self) -> list[Component]:
        """The two components that its split makes."""
        assert self.split
        return [Component(half.sums, self.sampled_share, self.tried, half.split) for half in self.split.halves]

    def was_tried_on(self, sketch: Array, min_jaccard: float) -> bool:
        """Whether it had a trial on nearly the same people."""
        return any(_jaccard(sketch, earlier) >= min_jaccard for earlier in self.tried)


ComponentPair = tuple[Component, Component]


def components_of(estimate: Estimate) -> list[Component]:
    return [Component(sums, coverage) for sums, coverage in zip(estimate.sums, estimate.coverages.tolist())]


def _jaccard(first: Array, second: Array) -> float:
    """The Jaccard index of two samples, estimated from their sketches."""
    if not len(first) or not len(second):
        return 1.0 if len(first) == len(second) else 0.0
    highest = min(first[-1], second[-1])
    ours, theirs = (set(hashes[hashes <= highest].tolist()) for hashes in (first, second))
    return len(ours & theirs) / len(ours | theirs)


def sketch_of_both(first: Component, second: Component, sketch_size: int) -> Array:
    return np.union1d(first.sketch, second.sketch)[:sketch_size]


def pooled(first: Component, second: Component) -> Component:
    """A component with the sums of both, scaled to the lower coverage, and with no history."""
    coverage = min(first.coverage, second.coverage)
    sums = TasteSums.total([first.sums, second.sums], [coverage / first.coverage, coverage / second.coverage])
    return Component(sums.quantised(), coverage)


def merged(first: Component, second: Component, sketch_size: int) -> Component:
    """The component that takes the place of both. It is not tried for a split until its members change."""
    tried = (*first.tried, *second.tried, sketch_of_both(first, second, sketch_size))
    return replace(pooled(first, second), tried=tried, rivals=first.rivals | second.rivals)


def lead_between(first: Component, second: Component) -> float:
    """The mean log-likelihood per choice by which members prefer their own group, where the other is their second."""
    forth = first.rivals.get(second, Rivalry())
    back = second.rivals.get(first, Rivalry())
    weight = forth.weight + back.weight
    return (forth.lead + back.lead) / weight if weight else np.inf


def _held_out_log_likelihood(sums: TasteSums, prior: Prior) -> float:
    """About the held-out log-likelihood of a taste's own lists, up to a constant, taking its wins as Poisson counts."""
    wins = sums.wins.astype(float)
    others_wins = np.maximum(wins - 1, 0) + prior.strength
    worths = others_wins / (sums.exposures + prior.rarities[sums.items]) * prior.taste(sums).scale / prior.strength
    return dot(wins, np.log(worths))


def loss_of_merging(first: Component, second: Component, prior: Prior) -> float:
    """The held-out log-likelihood that a merge of the two would lose."""
    both = pooled(first, second)
    apart = sum(_held_out_log_likelihood(group.sums, prior) / group.coverage for group in (first, second))
    return float(np.float32(apart - _held_out_log_likelihood(both.sums, prior) / both.coverage))
