"""A group while the search runs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...data.block import Ragged
from ...runtime.arrays import Array, dot
from .sums import Prior, TasteSums
from .trial import TrialSplit

_LEVELS = 4
_SKETCH, _SAME_MEMBERS = 256, 0.8  # the lowest hashes of two samples, and the Jaccard index at which they count as one


@dataclass(eq=False)
class Component:
    sums: TasteSums
    coverage: float = 1.0  # as in `Estimate`
    tried: tuple[Array, ...] = ()  # a sketch of each sample that it or its forebears were tried on
    split: TrialSplit | None = None  # of the last trial
    levels: int = _LEVELS  # that a trial may go down
    # From the last pass:
    people: Ragged | None = None
    sketch: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    rivals: dict[Component, tuple[float, float]] = field(
        default_factory=dict
    )  # as in `TasteTotals`, for the commonest few

    @property
    def weight(self) -> float:
        return self.sums.weight / self.coverage

    @property
    def sampled_share(self) -> float:
        """Of its people, in the sample that `split` was found on."""
        assert self.split
        return min(1.0, sum(half.sums.weight for half in self.split.halves) / self.weight)

    def was_tried_on(self, sketch: Array) -> bool:
        return any(_jaccard(sketch, earlier) >= _SAME_MEMBERS for earlier in self.tried)

    def with_other(self, other: Component) -> Component:
        coverage = min(self.coverage, other.coverage)
        sums = TasteSums.total([self.sums, other.sums], [coverage / self.coverage, coverage / other.coverage])
        tried = (*self.tried, *other.tried, _sketch_of_both(self, other))
        return Component(sums.quantised(), coverage, tried, rivals=self.rivals | other.rivals)


def _jaccard(first: Array, second: Array) -> float:
    if not len(first) or not len(second):
        return float(len(first) == len(second))
    ours, theirs = (set(hashes[hashes <= min(first[-1], second[-1])].tolist()) for hashes in (first, second))
    return len(ours & theirs) / len(ours | theirs)


def lead_between(first: Component, second: Component) -> float:
    """In log-likelihood for each choice, by which those whose second likeliest is the other group prefer their own."""
    (weight, lead), (weight_back, lead_back) = (
        first.rivals.get(second, (0.0, 0.0)),
        second.rivals.get(first, (0.0, 0.0)),
    )
    return (lead + lead_back) / (weight + weight_back) if weight + weight_back else np.inf


def _sketch_of_both(first: Component, second: Component) -> Array:
    return np.union1d(first.sketch, second.sketch)[:_SKETCH]


def _fit_of(sums: TasteSums, prior: Prior) -> float:
    """About the held-out log-likelihood of a taste's own lists, up to a constant, taking its wins as Poisson counts."""
    wins, exposures, rarities = sums.wins.astype(float), sums.exposures, prior.rarities[sums.items]
    others = np.maximum(wins - 1, 0) + prior.strength
    taste = prior.taste(sums)
    return dot(wins, np.log(others / (exposures + rarities) * taste.scale / prior.strength))


def loss_of_merging(first: Component, second: Component, prior: Prior) -> float:
    both = first.with_other(second)
    apart = sum(_fit_of(group.sums, prior) / group.coverage for group in (first, second))
    return float(np.float32(apart - _fit_of(both.sums, prior) / both.coverage))
