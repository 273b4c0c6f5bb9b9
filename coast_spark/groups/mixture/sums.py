"""A taste's sufficient statistics, and the M step that turns them into worths.

    worth = (wins + a) / (exposure + a / b)

Here b is the item's worth for everyone, and a is the prior's *strength*, in wins. a / b is called the item's *rarity*.

A list with many entries would favour whichever taste it was once counted in. So people are judged *held out*: by
worths made from the sums less their own part (leave-one-out).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...count.accelerator import compiled_for, ran
from ...data.block import Ragged
from ...runtime.arrays import Array, dot, runs
from ...runtime.caching import cached_property
from .choices import LEAST_WORTH, Choices, unchosen_worths
from .people import Influence
from .plackett_luce import PlackettLuceMixture, Taste

# Heuristic: with this many times the prior's wins, a worth keeps at least half of what its own data say.
OUTWEIGHED = 9
_WORK_PER_SUM = 10  # NumPy's time for adding an item's sums, in the unit of `compiled_for`
_NEGLIGIBLE_WINS = 0.11  # an item with no more wins, and about the usual exposure, may be left out of a taste's sums
_NEGLIGIBLE_CHANGE = 0.047  # a worth within this share of what the prior alone gives is not stored


@dataclass(frozen=True, eq=False)
class TasteSums:
    """Sums over the lists, each weighted by the taste's responsibility for it. Only listed items take room."""

    n_items: int
    weight: float  # of the people
    items: Array  # ascending
    wins: Array
    extra_exposures: Array  # above `exposure`
    exposure: float  # of an item that nobody listed

    @classmethod
    def of(cls, choices: Choices, influence: Influence, worths: Array) -> TasteSums:
        """The sums of all these lists, under these worths of every item."""
        weights = influence.weights(choices)
        people = np.arange(choices.lists.n_people)
        sums = dense_sums(choices, people, weights, np.ones(len(people)), worths)
        return cls.of_dense(sums, float(influence.person_weights(choices).sum()))

    @classmethod
    def of_dense(cls, sums: Array, weight: float) -> TasteSums:
        """The sums from an array that is laid out as `dense` returns it."""
        n_items = len(sums) - 1
        # A row's two flags are read as one number, which is quicker than any().
        is_present = (sums[:-1] != 0).view(np.uint16)[:, 0] != 0
        items = np.flatnonzero(is_present)
        wins, extra_exposures = sums.take(items, axis=0).T.copy()
        return cls(
            n_items, weight, items.astype(np.min_scalar_type(n_items)), wins, extra_exposures, float(sums[-1, 1])
        )

    def dense(self) -> Array:
        """A row of wins and extra exposure for each item, and a last one that ends in `exposure`."""
        sums = np.zeros((self.n_items + 1, 2))
        self._add_to(sums, 1.0)
        return sums

    def _add_to(self, sums: Array, factor: float) -> None:
        items, wins, extra = self.items.astype(np.intp), self.wins.astype(float), self.extra_exposures.astype(float)
        compiled = compiled_for(_WORK_PER_SUM * len(items))
        if not (compiled and ran(compiled.add_sums, items, wins, extra, float(factor), sums)):
            sums.ravel()[2 * items] += factor * wins
            sums.ravel()[2 * items + 1] += factor * extra
        sums[-1, 1] += factor * self.exposure

    @classmethod
    def total(cls, parts: Sequence[TasteSums], factors: Sequence[float] | None = None) -> TasteSums:
        sums = np.zeros((parts[0].n_items + 1, 2))
        factors = factors or [1.0] * len(parts)
        for part, factor in zip(parts, factors):
            part._add_to(sums, factor)
        return cls.of_dense(sums, sum(factor * part.weight for part, factor in zip(parts, factors)))

    def __add__(self, other: TasteSums) -> TasteSums:
        return self.total([self, other])

    def __sub__(self, other: TasteSums) -> TasteSums:
        left = self.total([self, other], [1.0, -1.0])
        return replace(left, wins=left.wins.clip(min=0), weight=max(left.weight, 0.0), exposure=max(left.exposure, 0.0))

    def only_of(self, lists: Ragged) -> TasteSums:
        """The sums of only the items that these lists have."""
        return self._keeping(np.bincount(lists.items, minlength=self.n_items)[self.items] > 0)

    def without_negligible(self) -> TasteSums:
        """The sums without the items that only people who are unlikely to have this taste listed."""
        return self._keeping(
            (self.wins > _NEGLIGIBLE_WINS) | (np.abs(self.extra_exposures) > _NEGLIGIBLE_WINS * (self.exposure + 1))
        )

    def _keeping(self, kept: Array) -> TasteSums:
        return replace(self, items=self.items[kept], wins=self.wins[kept], extra_exposures=self.extra_exposures[kept])

    def for_every_item(self) -> tuple[Array, Array]:
        """The wins and the exposures of every item of the catalogue."""
        wins = np.zeros(self.n_items)
        exposures = np.full(self.n_items, self.exposure)
        items = self.items.astype(np.intp)
        wins[items], exposures[items] = self.wins, self.exposures
        return wins, exposures

    @property
    def exposures(self) -> Array:
        """The exposures of `items`. No denominator is above 1, so only rounding could leave one below the wins."""
        return np.maximum(self.extra_exposures.astype(float) + self.exposure, self.wins)

    def quantised(self) -> TasteSums:
        """The sums without their last bits, which depend on the order in which partitions were added."""
        wins, extra_exposures = self.wins.astype(np.float32), self.extra_exposures.astype(np.float32)
        weight, exposure = float(np.float32(self.weight)), float(np.float32(self.exposure))
        return TasteSums(self.n_items, weight, self.items, wins, extra_exposures, exposure)


def shrunk_worths(wins: Array, exposures: Array, strength: float, rarities: Array) -> Array:
    """The M step's formula: worths that are shrunk towards everyone's, and not yet normalised."""
    # One taste may put an item a million times lower than another does. Then b is tiny too, and must not outweigh the
    # other taste's many wins.
    least = wins * wins / ((wins + OUTWEIGHED * strength) * (exposures + 1e-9))
    return np.maximum((wins + strength) / (exposures + rarities), least)


def exposures_for(worths: Array, wins: Array, strength: float, rarities: Array) -> Array:
    """The exposures at which `shrunk_worths` gives these worths."""
    return np.maximum((wins + strength) / worths - rarities, wins * wins / ((wins + OUTWEIGHED * strength) * worths))


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior that pulls a taste's worths towards everyone's, which are everyone's wins over their exposures."""

    strength: float
    wins: Array
    exposures: Array

    @classmethod
    def of(cls, everyone: TasteSums, strength: float, even_wins: Array | float) -> Prior:
        """The prior from everyone's sums. `even_wins` pull everyone's worths, in turn, towards an equal share."""
        wins, exposures = everyone.for_every_item()
        return cls(
            strength, (wins + even_wins).astype(np.float32), (exposures + even_wins * len(wins)).astype(np.float32)
        )

    @cached_property
    def rarities(self) -> Array:
        return np.float32(self.strength) * self.exposures / self.wins

    def held_out_rarities(self, choices: Choices, weights: Array, worths: Array) -> Array:
        """The rarity of each entry's item, for a strength of 1, without the entry's person.

        Otherwise a strong prior would win every comparison by remembering everyone's lists. `worths` are near those
        that the exposures were taken under.
        """
        each = np.repeat(weights, choices.lists.lengths)
        terms = choices.under(worths[choices.items])
        wins, exposures = self.wins[choices.items], self.exposures[choices.items]
        own_wins, own_exposures = (choices.of_same_person(each * part) for part in (choices.won, terms.extra_exposures))
        rarities = np.maximum(exposures - own_exposures, exposures / 64) / np.maximum(wins - own_wins, wins / 64)
        return rarities.astype(np.float32)

    def taste(self, sums: TasteSums) -> Taste:
        """The M step for one taste: its normalised worths, stored only where they differ from the prior's."""
        items = sums.items.astype(np.intp)
        wins, exposures, rarities = sums.wins.astype(float), sums.exposures, self.rarities[items]
        worths = shrunk_worths(wins, exposures, self.strength, rarities)
        everything = unchosen_worths(np.float32(self.strength), np.float32(sums.exposure), self.rarities)
        own = np.flatnonzero(np.abs(worths - everything[items]) > _NEGLIGIBLE_CHANGE * worths)
        if 2 * len(own) <= sums.n_items:  # or else little room would be saved
            items, worths = items[own], worths[own]
        everything[items] = 0
        total = float(everything.sum(dtype=float) + worths.sum())
        return Taste.of(items, worths / total, self.strength / total, sums.exposure, self.rarities)

    def mixture(self, sums: Sequence[TasteSums], weights: Array | None = None) -> PlackettLuceMixture:
        weights = np.array([each.weight for each in sums]) if weights is None else weights
        return PlackettLuceMixture.of(weights, list(map(self.taste, sums)), self.rarities, self.strength)

    def without(self, sums: TasteSums) -> Prior:
        """The prior of everyone else. An item that only these lists have keeps a trace of its worth."""
        pairs = zip((self.wins, self.exposures), sums.for_every_item())
        return Prior(
            self.strength, *(np.maximum(whole - part, whole / 2**13).astype(np.float32) for whole, part in pairs)
        )

    def with_strength(self, strength: float) -> Prior:
        return replace(self, strength=strength)


class DenseTaste:
    """One taste's sums and worths for every item: what an E step needs of it. It visits only the people who are given.

    Their lists weigh `weights`, which are of all the lists, times a `factor` for each of those people.
    """

    def __init__(self, sums: Array, prior: Prior, worths: Array, scale: float) -> None:
        """`sums` are as `TasteSums.dense` has them. The worths add up to 1, and are `scale` times the prior's."""
        self.sums, self.prior, self.worths, self.scale = sums, prior, worths, scale

    @classmethod
    def of(cls, sums: Array, prior: Prior, multiples: Array) -> DenseTaste:
        """The M step on dense sums. An item may stand for `multiples` like ones that nobody listed."""
        wins = sums[:-1, 0]
        worths = shrunk_worths(wins, np.maximum(sums[:-1, 1] + sums[-1, 1], wins), prior.strength, prior.rarities)
        scale = 1 / dot(worths, multiples)
        return cls(sums, prior, np.maximum(worths * multiples * scale, LEAST_WORTH), scale)

    def held_out(
        self, choices: Choices, people: Array, weights: Array, factors: Array, rarities: Array | None = None
    ) -> Array:
        """Each person's log-likelihood under the worths that the sums give without them.

        With `rarities`, one for each entry, they can be taken out of everyone's worths too.
        """
        strength = float(self.prior.strength)
        are_of_entries = rarities is not None
        if rarities is None:
            rarities = self.prior.rarities
        log_likelihoods = np.empty(len(people))
        compiled = compiled_for(3 * _work(choices, people))
        arguments = people, weights, factors, self.worths, self.sums, strength, rarities, are_of_entries, self.scale
        if compiled and ran(compiled.judge_members, *choices.by_people, *arguments, log_likelihoods):
            return log_likelihoods
        some = choices.of_people(people)
        rows = choices.lists.rows_of_people(people)
        lists = some.lists
        rarities = rarities[runs(choices.lists.offsets[rows], lists.lengths) if are_of_entries else some.items]
        worths = self.held_out_worths(some, weights[rows] * lists.to_rankings(factors), rarities)
        return lists.by_person(some.under(worths, 1 + lists.row_sums(worths - self.worths[some.items])).log_likelihoods)

    def held_out_worths(self, choices: Choices, weights: Array, rarities: Array) -> Array:
        """The worth of each entry's item without its person, whose lists have these weights in the sums."""
        items = choices.items
        each = np.repeat(weights, choices.lists.lengths)
        extra = choices.under(self.worths[items]).extra_exposures
        wins = np.maximum(self.sums[items, 0] - choices.of_same_person(each * choices.won), 0)
        exposures = np.maximum(self.sums[items, 1] + self.sums[-1, 1] - choices.of_same_person(each * extra), wins)
        return np.maximum(shrunk_worths(wins, exposures, self.prior.strength, rarities) * self.scale, LEAST_WORTH)


def _work(choices: Choices, people: Array) -> float:
    """NumPy's time for visiting these people once, in the unit of `compiled_for`."""
    return 40 * choices.lists.size * len(people) / max(choices.lists.n_people, 1) + 2e5


def dense_sums(choices: Choices, people: Array, weights: Array, factors: Array, worths: Array) -> Array:
    """The people's wins and exposures under these worths of every item, laid out as in `TasteSums.dense`.

    The other arguments are as in `DenseTaste`.
    """
    sums = np.zeros((len(worths) + 1, 2))
    compiled = compiled_for(_work(choices, people))
    if not (compiled and ran(compiled.sum_members, *choices.by_people, people, weights, factors, worths, sums)):
        some = choices.of_people(people)
        terms = some.under(worths[some.items])
        of_lists = weights[choices.lists.rows_of_people(people)] * some.lists.to_rankings(factors)
        each = np.repeat(of_lists, some.lists.lengths)
        for column, values in enumerate((some.won, terms.extra_exposures)):
            sums[:-1, column] = np.bincount(some.items, each * values, len(worths))
        sums[-1, 1] = dot(of_lists, terms.unlisted_exposures)
    return sums
