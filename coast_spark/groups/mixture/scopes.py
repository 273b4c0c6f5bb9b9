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
from ...runtime.threads import map_all
from .choices import Choices
from .e_step import TO_UNIT, EStep, Estimate, Sampling, TasteTotals
from .people import Influence, independent_people
from .settings import SearchSettings
from .sums import Prior, TasteSums

T = TypeVar("T")
U = TypeVar("U")

_MANY_TASTES = 64  # past this many, the sums are large to send, and their negligible entries are dropped
# With `unknown`, an item in fewer lists than this is shrunk towards an equal worth: less variance, for some bias.
_WELL_SEEN_LISTS = 20
_MIN_EVEN_WINS = 1e-4  # added to every item's wins for everyone, to keep its worth above 0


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
    """Run an E step on a share of the people. Another hash than the samples' draws them, so the two are independent."""
    return step(block.take(sample_hashes(block, keys, seed + 1) >> PERSON_SHIFT < share / TO_UNIT) for block in blocks)


class Scope(ABC):
    """Some lists, with the steps of EM over them, and the settings of their search."""

    influence: Influence
    weight: float  # of its people, in the unit of the sums
    rows: float  # the distinct rankings that a sample is drawn from
    rows_per_person: float
    mean_length: float
    even_wins: Array | float  # as in `Prior.of`
    has_catch_all: bool  # whether a search of it is worth one
    max_sample_entries: int  # of a group's sample

    def __init__(self, settings: SearchSettings, keys: pa.Array, seed: int, unknown: bool, listings: Array) -> None:
        """`listings` has the number of lists that each item is on."""
        self.settings = settings
        self.keys = keys
        self.seed = seed
        # With `last` every list says something of every item, so no item lacks exposure.
        self.even_wins = np.maximum((_WELL_SEEN_LISTS - listings) / 5, _MIN_EVEN_WINS) if unknown else _MIN_EVEN_WINS

    @abstractmethod
    def _run_e_step(self, step: EStep) -> dict[int, TasteTotals]: ...

    @abstractmethod
    def _sum_over_lists(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums: ...

    @abstractmethod
    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
        """Apply a function to each input: on the executors, if the scope has any."""

    @abstractmethod
    def people(self, sample: Sample) -> Ragged:
        """A group's sample, with each row's weight as so many independent people."""

    def cost(self, n_tastes: int) -> float:
        """The work of an E step, in entries under one taste."""
        return self.rows * self.mean_length * (1 + n_tastes / 64) + n_tastes * (len(self.keys) / 16 + 4096)

    def e_step(
        self, estimate: Estimate, sampled: bool = False, held_out: bool = True, has_catch_all: bool = False
    ) -> dict[int, TasteTotals]:
        """Give people to their likely tastes, and return each taste's totals; with `sampled`, its sample and rivals
        too.

        A taste that nobody is likely to have is left out. A catch-all is the last taste.
        """
        influence = self.influence if held_out else replace(self.influence, most_own=0.0)
        found = self._run_e_step(
            EStep(estimate, influence, self._sampling(estimate, has_catch_all) if sampled else None)
        )
        sums = {taste: found[taste].sums.quantised() for taste in sorted(found)}
        if len(estimate) > _MANY_TASTES:
            sums = {taste: each.without_negligible() for taste, each in sums.items()}
        return {taste: replace(found[taste], sums=each) for taste, each in sums.items()}

    def one_taste_e_step(self, worths: Array) -> tuple[TasteSums, float]:
        """The sums and the log-likelihood of all the lists under one taste, where there is nothing to assign."""
        total = self._sum_over_lists(partial(_OneTasteSums.of, worths, self.influence))
        return total.sums.quantised(), float(np.float32(total.log_likelihood))

    def m_step(self, sums: list[TasteSums], strength: float) -> Estimate:
        """The estimate that these sums give, with a prior of this strength fitted to their total."""
        return Estimate.of(sums, Prior.of(TasteSums.total(sums), strength, self.even_wins))

    def _sampling(self, estimate: Estimate, has_catch_all: bool) -> Sampling:
        """Size each taste's sample, and choose the share of its members that would fill it."""
        settings, n_tastes = self.settings, len(estimate)
        entries = np.clip(
            settings.round_sample_entries / n_tastes, settings.min_sample_entries, self.max_sample_entries
        )
        for_enough_people = settings.min_sample_people * self.rows_per_person * self.mean_length
        entries = max(entries, min(for_enough_people, settings.driver_memory_entries / n_tastes))
        sizes = np.full(n_tastes, entries)
        shares = estimate.mixture.shares.copy()
        if has_catch_all:
            sizes[-1] = max(entries, settings.max_sample_entries)
            shares[-1] /= 4  # it draws fewer people than its share
        rows = sizes / max(self.mean_length, 2)
        rates = rounded(np.minimum(rows / (shares * self.rows), 1), 8)
        budgets = [Budget(2, int(1.5 * most) + 2, int(1.5 * size)) for most, size in zip(rows, sizes)]
        return Sampling(self.keys, self.seed, rates, budgets)


class SampleScope(Scope):
    """Lists that the driver holds, each of one person."""

    has_catch_all = False

    def __init__(
        self, settings: SearchSettings, lists: Ragged, keys: pa.Array, seed: int, influence: Influence
    ) -> None:
        super().__init__(settings, keys, seed, lists.unknown, np.bincount(lists.items, minlength=lists.n_items))
        self.max_sample_entries = settings.max_driver_sample_entries
        self.influence = replace(influence, unit=1.0, most_own=np.inf)
        self.weight = float(lists.person_weights.sum())
        self.rows = len(lists)
        self.mean_length = lists.size / len(lists)
        self.rows_per_person = len(lists) / lists.n_people
        self._choices = Choices(lists)
        by_row = mixed(np.arange(1, len(lists) + 1, dtype=np.uint64))
        self._hashes = by_row if lists.ranking_keys is None else sample_hashes(lists, keys, seed + 1)

    def _run_e_step(self, step: EStep) -> dict[int, TasteTotals]:
        return dict(step.of_choices(self._choices, self._hashes))

    def _sum_over_lists(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums:
        return measure(self._choices)

    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
        return map_all(function, inputs)

    def people(self, sample: Sample) -> Ragged:
        return sample.block.ragged()


class PopulationScope(Scope):
    """A share of the people, at their full weights. An E step is a pass, unless the driver's sample has them all."""

    has_catch_all = True

    def __init__(
        self, settings: SearchSettings, population: Population, influence: Influence, share: float = 1.0
    ) -> None:
        listings = rounded(population.ranked * share / population.ranking_unit, 30)
        unknown = population.spec.unranked == "unknown"
        super().__init__(settings, population.items.keys, population.seed, unknown, listings)
        self.max_sample_entries = settings.max_sample_entries
        self.population = population
        self.influence = influence
        self.share = share
        sample = population.sample("lists", representative=False)
        self._everything = Choices(sample.block) if sample.is_everything else None
        self.rows = share * len(sample.hashes) * (1.0 if sample.is_everything else 2.0**64 / float(sample.hashes[-1]))
        self.mean_length = float(sample.block.lengths.mean())
        self.rows_per_person = len(sample.block) / sample.block.n_people
        people = population.people / population.rankings if population.by_user else 1.0
        weight = population.weight / influence.unit * people * share
        if np.isfinite(influence.most_weight):  # a heavy respondent may hold most of that, and counts for less
            weight = self.rows * np.minimum(sample.block.row_weights / influence.unit, influence.most_weight).mean()
        self.weight = float(np.float32(weight))

    def _run_e_step(self, step: EStep) -> dict[int, TasteTotals]:
        if self._everything is not None:
            return dict(step.of_choices(self._everything))
        # A taste's items grow about as the root of its people.
        items = np.array([len(sums.items) for sums in step.estimate.sums]) / np.sqrt(step.estimate.coverages)
        sampled = step.sampling.rates @ step.estimate.mixture.shares * self.rows if step.sampling else 0.0
        sent_bytes = 18 * items.clip(max=len(self.keys)).sum() + sampled * (6 * self.mean_length + 20)
        task = partial(_of_some_people, step, self.keys, self.seed, self.share) if self.share < 1 else step
        return self.population.reduce(
            task, operator.add, int(sent_bytes), keys=len(step.estimate), groups=len(step.estimate)
        )

    def stages(self) -> list[PopulationScope]:
        """Scopes with ever more of the people, ending with this one. The early rounds of a search need only some."""
        sizes = (self.settings.first_stage_rows * self.settings.stage_factor**stage for stage in count())
        shares = takewhile(
            lambda share: share < self.settings.max_stage_share, (float(np.float32(size / self.rows)) for size in sizes)
        )
        return [*(PopulationScope(self.settings, self.population, self.influence, share) for share in shares), self]

    def _sum_over_lists(self, measure: Callable[[Choices], _OneTasteSums]) -> _OneTasteSums:
        if self._everything is not None:
            return measure(self._everything)
        return self.population.total(partial(_of_block, measure), 20 * len(self.keys))

    def map(self, function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
        return self.population.engine.map(function, inputs)

    def people(self, sample: Sample) -> Ragged:
        """A group's sample, in which a distinct ranking stays one row, since its copies were drawn with it."""
        lists = sample.block.ragged()
        people = rounded(lists.row_weights / self.influence.unit, 24)
        return lists.weighted(
            people if self.population.by_user else independent_people(lists, people, self.population.survey)
        )
