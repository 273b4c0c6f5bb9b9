"""The lists that a mixture is fitted to: the driver's sample, then ever more of the rankings, and then all of them."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile
from typing import TypeVar

import numpy as np
import pyarrow as pa

from ...data.block import PERSON_SHIFT, Block, Ragged
from ...data.sample import Budget, Sample, mixed, sample_hashes
from ...engine.population import Population
from ...runtime.arrays import Array, Summable, dot, rounded
from .choices import Choices
from .e_step import TO_UNIT, EStep, Estimate, Sampling, TasteTotals
from .people import Influence, independent_people
from .sums import Prior, TasteSums

T = TypeVar("T")
U = TypeVar("U")

# The entries of a round's samples: in all, and the bounds for one group. Larger samples would show closer tastes.
_SAMPLED_ENTRIES, _FEWEST_ENTRIES, _MOST_ENTRIES = 2**20, 2**15, 2**19
_FEWEST_PEOPLE, _MEMORY_ENTRIES = 1024, 2**25  # a sample of long lists is larger, while the driver can hold them all
_FIRST_STAGE_ROWS, _STAGE_GROWTH = 2**18, 8
_MANY_TASTES = 64  # whose sums are large to send
_WELL_SEEN = 20  # with `unknown`, an item in fewer lists is shrunk to an equal worth: less variance, for some bias
_TINY = 1e-4  # wins, which keep a worth above 0


@dataclass(frozen=True, eq=False)
class _OneTasteSums(Summable):
    sums: TasteSums
    log_likelihood: float

    @classmethod
    def of(cls, worths: Array, influence: Influence, choices: Choices) -> _OneTasteSums:
        log_likelihoods = choices.under(worths[choices.items]).log_likelihoods
        return cls(TasteSums.of(choices, influence, worths), dot(influence.weights(choices), log_likelihoods))


def _of_block(measure: Callable[[Choices], T], block: Block) -> T:
    return measure(Choices(block))


def _of_some_people(
    step: EStep, keys: pa.Array, seed: int, share: float, blocks: Iterator[Block]
) -> Iterable[tuple[int, TasteTotals]]:
    """They are drawn by a hash of their own, so that the samples are not bound to it."""
    return step(block.take(sample_hashes(block, keys, seed + 1) >> PERSON_SHIFT < share / TO_UNIT) for block in blocks)


class Scope(ABC):
    influence: Influence
    weight: float  # in the unit of the sums
    rows: float  # that a sample is drawn from
    rows_a_person: float
    mean_length: float
    even_wins: Array | float
    has_catch_all = False  # a search of it is worth one
    most_entries = _MOST_ENTRIES // 4  # of a group's sample. The driver's trials are not shared out

    def __init__(self, keys: pa.Array, seed: int, unknown: bool, sightings: Array) -> None:
        self.keys, self.seed = keys, seed
        # With `last` every list says something of every item, so no item lacks exposure.
        self.even_wins = np.maximum((_WELL_SEEN - sightings) / 5, _TINY) if unknown else _TINY

    @abstractmethod
    def _tallies(self, step: EStep) -> dict[int, TasteTotals]: ...

    @abstractmethod
    def _total(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums: ...

    @abstractmethod
    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]: ...

    @abstractmethod
    def people(self, sample: Sample) -> Ragged:
        """A group's sample, with each row's weight as so many independent people."""

    def cost(self, n_tastes: int) -> float:
        """Of an E step, in entries under one taste."""
        return self.rows * self.mean_length * (1 + n_tastes / 64) + n_tastes * (len(self.keys) / 16 + 4096)

    def tallies(
        self, estimate: Estimate, sampled: bool = False, held_out: bool = True, has_catch_all: bool = False
    ) -> dict[int, TasteTotals]:
        """An E step. A taste that nobody is likely to have is left out. A catch-all is the last taste."""
        influence = self.influence if held_out else replace(self.influence, most_own=0.0)
        found = self._tallies(EStep(estimate, influence, self._sampling(estimate, has_catch_all) if sampled else None))
        sums = {taste: found[taste].sums.quantised() for taste in sorted(found)}
        if len(estimate) > _MANY_TASTES:
            sums = {taste: each.without_traces() for taste, each in sums.items()}
        return {taste: replace(found[taste], sums=each) for taste, each in sums.items()}

    def under_one_taste(self, worths: Array) -> tuple[TasteSums, float]:
        """An E step where there is nothing to assign: the sums, and the log-likelihood."""
        total = self._total(partial(_OneTasteSums.of, worths, self.influence))
        return total.sums.quantised(), float(np.float32(total.log_likelihood))

    def estimate(self, sums: list[TasteSums], strength: float) -> Estimate:
        """An M step."""
        return Estimate.of(sums, Prior.of(TasteSums.total(sums), strength, self.even_wins))

    def _sampling(self, estimate: Estimate, has_catch_all: bool) -> Sampling:
        entries = np.clip(_SAMPLED_ENTRIES / len(estimate), _FEWEST_ENTRIES, self.most_entries)
        entries = max(
            entries, min(_FEWEST_PEOPLE * self.rows_a_person * self.mean_length, _MEMORY_ENTRIES / len(estimate))
        )
        sizes, shares = np.full(len(estimate), entries), estimate.mixture.shares.copy()
        if has_catch_all:  # it draws fewer people than its share
            sizes[-1], shares[-1] = max(entries, _MOST_ENTRIES), shares[-1] / 4
        rows = sizes / max(self.mean_length, 2)
        rates = rounded(np.minimum(rows / (shares * self.rows), 1), 8)
        budgets = [Budget(2, int(1.5 * most) + 2, int(1.5 * size)) for most, size in zip(rows, sizes)]
        return Sampling(self.keys, self.seed, rates, budgets)


class SampleScope(Scope):
    """Lists that the driver holds, each of one person."""

    def __init__(self, lists: Ragged, keys: pa.Array, seed: int, influence: Influence) -> None:
        super().__init__(keys, seed, lists.unknown, np.bincount(lists.items, minlength=lists.n_items))
        self.lists, self.influence = lists, replace(influence, unit=1.0, most_own=np.inf)
        self.weight = float(lists.person_weights.sum())
        self.rows, self.mean_length = len(lists), lists.size / len(lists)
        self.rows_a_person, self._choices = len(lists) / lists.n_people, Choices(lists)
        by_row = mixed(np.arange(1, len(lists) + 1, dtype=np.uint64))
        self._hashes = by_row if lists.marks is None else sample_hashes(lists, keys, seed + 1)

    def _tallies(self, step: EStep) -> dict[int, TasteTotals]:
        return dict(step.of_choices(self._choices, self._hashes))

    def _total(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums:
        return measure(self._choices)

    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
        return list(map(function, inputs))

    def people(self, sample: Sample) -> Ragged:
        return sample.block.ragged()


class PopulationScope(Scope):
    """A share of the people, at their full weights. An E step is a pass, unless the driver's sample has them all."""

    has_catch_all, most_entries = True, _MOST_ENTRIES

    def __init__(self, population: Population, influence: Influence, share: float = 1.0) -> None:
        sightings = rounded(population.ranked * share / population.ranking_unit, 30)
        super().__init__(population.items.keys, population.seed, population.spec.unranked == "unknown", sightings)
        self.population, self.influence, self.share = population, influence, share
        sample = population.sample("lists", representative=False)
        self._everything = Choices(sample.block) if sample.is_everything else None
        self.rows = share * len(sample.hashes) * (1.0 if sample.is_everything else 2.0**64 / float(sample.hashes[-1]))
        self.mean_length = float(sample.block.lengths.mean())
        self.rows_a_person = len(sample.block) / sample.block.n_people
        people = population.people / population.rankings if population.by_user else 1.0
        weight = population.weight / influence.unit * people * share
        if np.isfinite(influence.most_weight):  # a heavy respondent may hold most of that, and counts for less
            weight = self.rows * np.minimum(sample.block.row_weights / influence.unit, influence.most_weight).mean()
        self.weight = float(np.float32(weight))

    def _tallies(self, step: EStep) -> dict[int, TasteTotals]:
        if self._everything is not None:
            return dict(step.of_choices(self._everything))
        # A taste's items grow about as the root of its people.
        items = np.array([len(sums.items) for sums in step.estimate.sums]) / np.sqrt(step.estimate.coverages)
        sampled = step.sampling.rates @ step.estimate.mixture.shares * self.rows if step.sampling else 0.0
        sent_bytes = 18 * items.clip(max=len(self.keys)).sum() + sampled * (6 * self.mean_length + 20)
        task = partial(_of_some_people, step, self.keys, self.seed, self.share) if self.share < 1 else step
        return self.population.reduce(task, operator.add, int(sent_bytes), len(step.estimate))

    def stages(self) -> list[PopulationScope]:
        """Ever more of the people, ending with these. The early rounds of a search need only some."""
        sizes = (_FIRST_STAGE_ROWS * _STAGE_GROWTH**stage for stage in count())
        shares = takewhile(lambda share: share < 1 / 3, (float(np.float32(size / self.rows)) for size in sizes))
        return [*(PopulationScope(self.population, self.influence, share) for share in shares), self]

    def _total(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums:
        if self._everything is not None:
            return measure(self._everything)
        return self.population.total(partial(_of_block, measure), 20 * len(self.keys))

    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
        return self.population.engine.map(function, inputs)

    def people(self, sample: Sample) -> Ragged:
        """A distinct ranking stays one row, since its copies were drawn with it."""
        lists = sample.block.ragged()
        people = rounded(lists.row_weights / self.influence.unit, 24)
        return lists.weighted(
            people if self.population.by_user else independent_people(lists, people, self.population.survey)
        )
