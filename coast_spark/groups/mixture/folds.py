"""Deal the people into folds, and keep each fold's sums apart, so that tastes can be made from any of the folds.

One pass then serves three ends. Damped EM judges each fold by the others, `half_lists.py` tests the tastes on people
whom they have not seen, and `halves.py` fits each half of the people.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...data.block import PERSON_SHIFT, Block, gathered, joined
from ...data.sample import sample_hashes
from ...engine.base import fold as fold_by_key
from ...engine.population import Population
from ...runtime.arrays import Array
from ...runtime.caching import cached_property
from ...runtime.threads import map_all, map_in_order
from .choices import Choices
from .damping import Damping
from .e_step import GATHERED_WORK, Estimate, memberships, sums_of_members
from .people import Influence
from .scopes import PopulationScope
from .sums import TasteSums


@dataclass(frozen=True, eq=False)
class Folds:
    """The rule that deals people into folds, by a hash of their rankings or their id.

    That would put all the copies of a ranking in one fold. So those that the sample knows of are dealt at random.
    """

    count: int  # even, so that the folds make two halves
    keys: pa.Array
    seed: int
    copied: Array  # the hashes of the rankings that have copies, ascending
    dealt: Array  # [such ranking, fold]: the share of its copies

    @classmethod
    def of(cls, population: Population, count: int) -> Folds:
        keys, seed = population.items.keys, population.seed + 2  # independent of the samples and of the stages
        sample = population.sample("lists").block
        copies = np.zeros(len(sample), np.int64) if population.survey else np.round(sample.row_weights).astype(np.int64)
        hashes = sample_hashes(sample, keys, seed)[copies > 1]
        ascending = np.argsort(hashes)
        copies = copies[copies > 1][ascending]
        dealt = np.random.default_rng(seed).multinomial(copies, np.full(count, 1 / count)) / copies[:, None]
        return cls(count, keys, seed, hashes[ascending], dealt)

    def _by_hash(self, hashes: Array) -> Array:
        return ((hashes >> PERSON_SHIFT) % np.uint64(self.count)).astype(np.intp)

    def of_people(self, block: Block) -> Array:
        """The fold of each person, or for a ranking with copies one of its folds."""
        return self._by_hash(sample_hashes(block, self.keys, self.seed))[block.person_offsets[:-1]]

    def parts(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Yield each fold that has some of the block's rankings, with those."""
        hashes = sample_hashes(block, self.keys, self.seed)
        shares = np.eye(self.count)[self._by_hash(hashes)]
        has_copies = np.isin(hashes, self.copied)
        shares[has_copies] = self.dealt[np.searchsorted(self.copied, hashes[has_copies])]
        for fold, of_fold in enumerate(shares.T):
            if of_fold.any():
                yield fold, block.weighted(block.row_weights * of_fold).take(of_fold > 0)


@dataclass(frozen=True, eq=False)
class _FoldStep:
    """An E step as a task, in which each fold has its own estimate. Its keys number the pairs of fold and taste."""

    estimates: Sequence[Estimate]
    influence: Influence
    folds: Folds

    def __call__(self, blocks: Iterator[Block]) -> Iterable[tuple[int, TasteSums]]:
        parts = (part for block in gathered(blocks, GATHERED_WORK) for part in self.folds.parts(block))
        return self.of_folds((fold, Choices(lists)) for fold, lists in parts).items()

    def of_folds(self, parts: Iterable[tuple[int, Choices]]) -> dict[int, TasteSums]:
        by_fold = map_in_order(lambda part: list(self._of_fold(*part)), parts)
        return fold_by_key((keyed for of_fold in by_fold for keyed in of_fold), operator.add)

    def _of_fold(self, fold: int, choices: Choices) -> Iterator[tuple[int, TasteSums]]:
        estimate = self.estimates[fold % len(self.estimates)]
        members = memberships(estimate.mixture, self.influence, choices)
        for taste, sums in sums_of_members(estimate, self.influence, choices, members):
            yield fold * len(estimate) + taste, sums


@dataclass(frozen=True, eq=False)
class FoldedScope:
    """All the people, in folds."""

    scope: PopulationScope
    folds: Folds

    @classmethod
    def of(cls, scope: PopulationScope) -> FoldedScope:
        is_large = scope.rows * scope.mean_length > scope.settings.max_entries_for_four_folds
        return cls(scope, Folds.of(scope.population, 2 if is_large else 4))

    def with_damping(self, damping: Damping) -> FoldedScope:
        scope = self.scope
        if damping == scope.influence.damping:
            return self
        influence = replace(scope.influence, damping=damping)
        return FoldedScope(PopulationScope(scope.settings, scope.population, influence), self.folds)

    @cached_property
    def _on_driver(self) -> list[tuple[int, Choices]] | None:
        """Each fold's lists, laid out once for all the steps, if they are in this process and not too many."""
        population = self.scope.population
        sample = population.sample("lists", representative=False)
        if sample.is_everything:
            everyone = sample.block
        elif population.engine.name == "local" and self.folds.count == 4:
            everyone = joined(population.total(lambda block: [block]))
        else:
            return None
        return [(fold, Choices(lists)) for fold, lists in self.folds.parts(everyone)]

    def e_step(self, estimates: Sequence[Estimate]) -> FoldedSums:
        """Give each fold's people to the tastes of its own estimate, in one pass. Fewer estimates repeat in turn."""
        step = _FoldStep(estimates, self.scope.influence, self.folds)
        n_tastes, n_items = len(estimates[0]), len(self.scope.keys)
        if self._on_driver is None:
            sent_bytes = 18 * self.folds.count * sum(len(sums.items) for sums in estimates[0].sums)
            found = self.scope.population.reduce(step, operator.add, sent_bytes, self.folds.count * n_tastes, n_tastes)
        else:
            found = step.of_folds(self._on_driver)
        nobody = TasteSums.of_dense(np.zeros((n_items + 1, 2)), 0.0)
        sums = [
            [found.get(fold * n_tastes + taste, nobody).quantised() for fold in range(self.folds.count)]
            for taste in range(n_tastes)
        ]
        return FoldedSums(self, sums, estimates[0].prior.strength)


@dataclass(frozen=True, eq=False)
class FoldedSums:
    """The result of an E step in folds."""

    source: FoldedScope
    sums: list[list[TasteSums]]  # [taste][fold]
    strength: float  # of the prior

    def with_strength(self, strength: float) -> FoldedSums:
        return replace(self, strength=strength)

    def only(self, tastes: list[int]) -> FoldedSums:
        return replace(self, sums=[self.sums[taste] for taste in tastes])

    def estimate(self, folds: Sequence[int]) -> Estimate:
        """The M step on the people of some folds. It keeps every taste, even one that none of them has."""
        sums = [TasteSums.total([of_taste[fold] for fold in folds]).quantised() for of_taste in self.sums]
        return self.source.scope.m_step(sums, self.strength)

    @cached_property
    def of_everyone(self) -> Estimate:
        return self.estimate(range(self.source.folds.count))

    @cached_property
    def without_each(self) -> list[Estimate]:
        """For each fold, the estimate of all the others."""
        folds = range(self.source.folds.count)
        if len(folds) == 2:
            return self.halves[::-1]
        return map_all(self.estimate, [[other for other in folds if other != fold] for fold in folds])

    @cached_property
    def halves(self) -> list[Estimate]:
        """The estimates of the even folds, and of the odd ones."""
        return [self.estimate(range(first, self.source.folds.count, 2)) for first in (0, 1)]
