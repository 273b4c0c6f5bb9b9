"""A mixture of Plackett-Luce models, as data, and what it says of lists.

A component is called a *taste*. It gives every item a worth, but stores only those of the items that its members list.
The prior gives the others, from one number for each item and two for each taste. So a mixture's size follows what
people chose, and not items times tastes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...data.block import Block
from ...data.items import most_ranked
from ...runtime.arrays import Array, offsets_of, rounded, slices_costing
from ...runtime.caching import cached_property
from .choices import LEAST_WORTH, Choices, WorthTable, unchosen_worths
from .damping import Temperature, softmax

_KEPT_BITS = 24  # as in float32, so that the rounding errors of sums lie far below the last one
_TABLE_CELLS = 2**23  # the most items times tastes in the full rows of a `WorthTable`
_PART_CELLS = 2**18  # lists times tastes that are scored at once, to fit the processor's cache


@dataclass(frozen=True, eq=False)
class Taste:
    """One component's worths, in float32, which drops the bits that depend on the order in which partitions were
    added."""

    items: Array  # that have a worth of their own, ascending
    worths: Array
    scale: float  # these two give the other items' worths; see `unchosen_worths`
    exposure: float
    total: float  # of all its worths: about 1

    @classmethod
    def of(cls, items: Array, worths: Array, scale: float, exposure: float, rarities: Array) -> Taste:
        items = items.astype(np.min_scalar_type(len(rarities)), copy=False)
        worths = np.maximum(worths, LEAST_WORTH).astype(np.float32)
        taste = cls(items, worths, float(np.float32(scale)), float(np.float32(exposure)), 1.0)
        return replace(taste, total=float(taste.for_every_item(rarities).sum()))

    def for_every_item(self, rarities: Array) -> Array:
        return self.stored_for_every_item(rarities).astype(float)

    def stored_for_every_item(self, rarities: Array) -> Array:
        """The worths in float32, as they are stored."""
        worths = unchosen_worths(np.float32(self.scale), np.float32(self.exposure), rarities)
        worths[self.items.astype(np.intp)] = self.worths
        return worths


class Placement(NamedTuple):
    """Each ranking's likeliest taste, and the probability of that."""

    tastes: Array
    probabilities: Array


@dataclass(frozen=True, eq=False)
class PlackettLuceMixture:
    shares: Array
    tastes: Sequence[Taste]
    rarities: Array  # of each item: the prior's strength over the item's worth for everyone
    strength: float = 1.0  # which only an update needs

    @classmethod
    def of(cls, weights: Array, tastes: Sequence[Taste], rarities: Array, strength: float = 1.0) -> PlackettLuceMixture:
        weights = np.maximum(weights, 1e-9 * weights.sum() or 1.0)
        return cls(rounded(weights / weights.sum(), _KEPT_BITS), tastes, rarities, strength)

    @classmethod
    def of_worths(cls, shares: Array, worths: Array) -> PlackettLuceMixture:
        """The mixture with every worth given, as [taste, item]."""
        items, rarities = np.arange(worths.shape[1]), np.ones(worths.shape[1], np.float32)
        return cls(shares, [Taste.of(items, row, 1.0, 0.0, rarities) for row in worths], rarities)

    def __len__(self) -> int:
        return len(self.shares)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def only(self, tastes: Sequence[int]) -> PlackettLuceMixture:
        return self.of(
            self.shares[list(tastes)], [self.tastes[taste] for taste in tastes], self.rarities, self.strength
        )

    def of_taste(self, taste: int) -> Array:
        """The worth of every item under one taste."""
        return self.tastes[taste].for_every_item(self.rarities)

    def of_items(self, items: Array) -> Array:
        """The worths of these items, as [item, taste]."""
        return self.table.rows(items).astype(float)

    @cached_property
    def table(self) -> WorthTable:
        n_items, tastes = len(self.rarities), self.tastes
        scales, exposures = np.array([(taste.scale, taste.exposure) for taste in tastes], np.float32).T.copy()
        totals = np.array([taste.total for taste in tastes])
        choosers = np.zeros(n_items, np.int64)
        if n_items * len(tastes) <= _TABLE_CELLS:  # as in most models, every item can have a full row
            full = np.stack([taste.stored_for_every_item(self.rarities) for taste in tastes]).T.copy()
            no_cells = offsets_of(choosers), np.empty(0, np.int32), np.empty(0, np.float32)
            slots = np.arange(n_items, dtype=np.int32)
            return WorthTable(slots, full, *no_cells, self.rarities.copy(), scales, exposures, totals)
        for taste in tastes:
            choosers[taste.items] += 1
        leading = most_ranked(choosers, _TABLE_CELLS // len(tastes))
        slots = np.full(n_items, -1, np.int32)
        slots[leading] = np.arange(len(leading))
        choosers[leading] = 0
        full = unchosen_worths(scales, exposures, self.rarities[leading, None])
        starts = offsets_of(choosers)
        whose = np.empty(starts[-1], np.int32)
        worths = np.empty(starts[-1], np.float32)
        ends = starts[:-1].copy()  # of each item's cells so far
        for number, taste in enumerate(tastes):
            rows = slots.take(taste.items)
            full[rows[rows >= 0], number] = taste.worths[rows >= 0]
            others = taste.items[rows < 0]
            whose[ends[others]], worths[ends[others]] = number, taste.worths[rows < 0]
            ends[others] += 1
        return WorthTable(slots, full, starts, whose, worths, self.rarities.copy(), scales, exposures, totals)

    def posteriors(self, log_likelihoods: Array) -> tuple[Array, Array]:
        """The responsibilities and the mixture's log-likelihoods, from log-likelihoods as [person, taste]."""
        joints = log_likelihoods + np.log(self.shares)
        best = joints.max(axis=1, keepdims=True)
        odds = np.exp(joints - best)
        total = odds.sum(axis=1, keepdims=True)
        return odds / total, (best + np.log(total))[:, 0]

    def probabilities(self, log_likelihoods: Array, n_choices: Array, temperature: Temperature) -> Array:
        """The calibrated posteriors of people who make so many choices, from log-likelihoods as [person, taste]."""
        return softmax((log_likelihoods + np.log(self.shares)) / temperature.of(n_choices)[:, None])

    def parts_of(self, block: Block) -> Iterator[Choices]:
        """Yield so few people at a time that their likelihoods under every taste fit the processor's cache."""
        lists = block.ragged()
        for people in slices_costing(lists.by_person(1 + lists.lengths // 16) * (len(self) + 8), _PART_CELLS):
            yield Choices(lists.take_people(people))

    def _log_likelihoods(self, block: Block) -> Iterator[Array]:
        """Yield the log-likelihoods in parts, as [person, taste]."""
        return (choices.pooled(choices.log_likelihoods(self.table)) for choices in self.parts_of(block))

    def responsibilities(self, block: Block) -> Array:
        """The posterior of each ranking's person, as [ranking, taste]."""
        parts = [self.posteriors(log_likelihoods)[0] for log_likelihoods in self._log_likelihoods(block)]
        return block.to_rankings(np.concatenate([np.zeros((0, len(self))), *parts]))

    def log_likelihoods(self, block: Block) -> Array:
        """The log-likelihood of each person under the whole mixture."""
        return np.concatenate([np.zeros(0), *(self.posteriors(part)[1] for part in self._log_likelihoods(block))])

    def predict(self, block: Block) -> Array:
        """Each ranking's likeliest taste."""
        parts = [self.likeliest(log_likelihoods) for log_likelihoods in self._log_likelihoods(block)]
        return block.to_rankings(np.concatenate([np.zeros(0, np.intp), *parts]))

    def place(self, temperature: Temperature, block: Block) -> Placement:
        parts = [(np.zeros(0, np.intp), np.zeros(0))]
        for choices in self.parts_of(block):
            log_likelihoods = choices.pooled(choices.log_likelihoods(self.table))
            probabilities = self.probabilities(log_likelihoods, choices.person_counts, temperature)
            parts.append((self.likeliest(log_likelihoods), probabilities.max(axis=1)))
        return Placement(*(block.to_rankings(np.concatenate(each)) for each in zip(*parts)))

    def likeliest(self, log_likelihoods: Array) -> Array:
        return (log_likelihoods + np.log(self.shares)).argmax(axis=1)
