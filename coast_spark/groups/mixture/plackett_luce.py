"""A mixture of Plackett-Luce models: its likelihood, the E and M steps of its EM, and draws from it.

A component is called a *taste*. Under a taste each item has a *worth*. A list is a run of choices, and each goes to an
item with probability its worth over the worths still available: the whole catalogue less the earlier choices for
`last`, and the rest of that list for `unknown`. Tied items share a denominator (Breslow). A last tier with nothing
below it is no choice at all.

An item's *exposure* is the sum of 1 / denominator over the choices that it was available for. Wins over exposure
is the next estimate of its worth (Hunter's minorise-maximise step), and both add up over blocks.

A person with several lists has one taste, so the log-likelihoods of their lists add up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.block import Block, Ragged
from ...runtime.arrays import Array, Summable, dot, order_within, rounded, slices
from ...runtime.interrupts import stop_if_interrupted

LEAST_WORTH = 2.0**-40  # of a total of 1: below it, what is left after a list's own items would be rounding
_SHEET_ENTRIES = 2**13  # times the tastes, a few such arrays fit the processor's cache
_FACTORS = 24  # probabilities multiplied before one logarithm: LEAST_WORTH ** 24 is 2 ** -960, which does not underflow
# Heuristic: with this many times the prior's wins, a worth keeps at least half of what its own data say.
_OUTWEIGHED = 9
_KEPT_BITS = 24  # of float64's 53, so that the rounding errors of sums lie far below the last one
_GRID = 2.0**28  # multiples of 1 / _GRID add exactly, up to 2 ** 25
_DRAWN_CELLS = 2**21  # random numbers in memory at once


@dataclass(frozen=True, eq=False)
class PlackettLuceMixture:
    shares: Array
    worths: Array  # [item, taste]; each taste's add up to 1

    @classmethod
    def of(cls, shares: Array, worths: Array) -> PlackettLuceMixture:
        """From shares and worths on any scale."""
        return cls(shares / shares.sum(), np.maximum(worths / np.einsum("it->t", worths), LEAST_WORTH))

    @classmethod
    def even(cls, n_items: int) -> PlackettLuceMixture:
        return cls(np.ones(1), np.full((n_items, 1), 1 / n_items))

    def __len__(self) -> int:
        return len(self.shares)

    def __getstate__(self) -> dict[str, Array]:
        return {"shares": self.shares, "worths": self.worths}

    def of_taste(self, taste: int) -> Array:
        """The worth of every item."""
        return self.worths[:, taste]

    def of_items(self, items: Array) -> Array:
        """[item, taste]"""
        return self.worths[items]

    def only(self, tastes: Array | list[int]) -> PlackettLuceMixture:
        return PlackettLuceMixture(
            self.shares[tastes] / self.shares[tastes].sum(), np.ascontiguousarray(self.worths[:, tastes])
        )

    def quantised(self) -> PlackettLuceMixture:
        """Without the last bits, which depend on the order in which partitions were added."""
        return PlackettLuceMixture(rounded(self.shares, _KEPT_BITS), rounded(self.worths, _KEPT_BITS))

    @cached_property
    def padded(self) -> Array:
        """With a last item of no worth, which fills the sheets."""
        return np.vstack([self.worths, np.zeros(len(self))])

    @cached_property
    def totals(self) -> Array:
        return np.array([column.sum() for column in self.worths.T])

    def posteriors(self, log_likelihoods: Array) -> tuple[Array, Array]:
        """From log-likelihoods as [list, taste]: the responsibilities, and the mixture's log-likelihoods."""
        joint = log_likelihoods + np.log(self.shares)
        best = joint.max(axis=1, keepdims=True)
        odds = np.exp(joint - best)
        total = odds.sum(axis=1, keepdims=True)
        return odds / total, (best + np.log(total))[:, 0]

    def responsibilities(self, block: Block) -> Array:
        """[ranking, taste]: the posterior of its person."""
        return block.to_rankings(self.posteriors(Choices(block).log_likelihoods(self))[0])

    def predict(self, block: Block) -> Array:
        """Each ranking's likeliest taste."""
        return self.responsibilities(block).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class SufficientStats(Summable):
    """The result of an E step: sums over lists for each taste, weighted by its responsibility for them."""

    weights: Array
    wins: Array  # [item, taste]
    exposure: Array
    log_likelihood: float

    def scaled(self, factor: float) -> SufficientStats:
        return SufficientStats(
            self.weights * factor, self.wins * factor, self.exposure * factor, self.log_likelihood * factor
        )

    def only(self, tastes: list[int]) -> SufficientStats:
        return SufficientStats(
            self.weights[tastes], self.wins[:, tastes], self.exposure[:, tastes], self.log_likelihood
        )


@dataclass(frozen=True, eq=False)
class _Sheet:
    """Lists of like length side by side: a row for each place, and a column for each list."""

    rows: Array  # of the block
    items: Array
    no_choice: tuple[Array, ...]  # the cells of padding, and of items that won nothing
    tier_starts: Array | None  # the row whose denominator each cell shares; None without ties
    choices: Array  # how many choices are made with this entry and all the later ones available
    unlisted: Array  # how many items are available although not on the list


def _running_sums(values: Array) -> Array:
    """Down the first axis, in place. Adding whole rows is several times quicker than `cumsum` when they are long."""
    if values[0].size < 64:
        return np.cumsum(values, axis=0, out=values)
    for above, row in zip(values, values[1:]):
        row += above
    return values


class Choices:
    """A block laid out for the arithmetic. A list's results do not depend on the other lists."""

    def __init__(self, block: Block) -> None:
        self.lists = lists = block.ragged().in_item_order()
        self.unlisted = np.zeros(len(lists), int) if lists.unknown else lists.n_items - lists.lengths
        self.won = np.ones(lists.size, bool)
        if not self.unlisted.all():
            in_last_tier = lists.places + lists.tier_sizes == lists.lengths[lists.rows]
            self.won = ~in_last_tier | (self.unlisted > 0)[lists.rows]
        self.sheets = list(self._sheets(lists))

    def _sheets(self, lists: Ragged) -> Iterator[_Sheet]:
        step = 2 ** np.maximum(np.frexp(lists.lengths)[1] - 4, 0)  # so padding adds at most an eighth
        heights, padding = -(-lists.lengths // step) * step, lists.n_items
        items = np.append(lists.items, np.int32(padding))
        no_choice, has_ties = np.append(~self.won, True), not lists.opens_tier.all()
        choices = np.append(lists.tier_sizes * (lists.opens_tier & self.won), 0).astype(float)
        for height in np.unique(heights[heights > 0]).tolist():
            alike, places = np.flatnonzero(heights == height), np.arange(height)[:, None]
            for part in slices(len(alike), _SHEET_ENTRIES // height):
                rows = alike[part]
                entries = np.where(places < lists.lengths[rows], lists.offsets[rows] + places, -1)
                yield _Sheet(
                    rows=rows,
                    items=items[entries],
                    no_choice=np.nonzero(no_choice[entries]),
                    tier_starts=np.where(entries < 0, 0, lists.places[entries]) if has_ties else None,
                    choices=choices[entries][..., None],
                    unlisted=self.unlisted[rows],
                )

    @cached_property
    def counts(self) -> Array:
        """How many choices each list makes."""
        return self.lists.row_sums(self.won.astype(np.int64))

    @property
    def person_counts(self) -> Array:
        return self.lists.by_person(self.counts)

    @cached_property
    def log_likelihoods_at_random(self) -> Array:
        """Of each list, if all items had one worth."""
        lists = self.lists
        available = (lists.lengths + self.unlisted)[lists.rows] - lists.places
        return -lists.row_sums(np.log(available.astype(float)) * self.won)

    @staticmethod
    def _choose(sheet: _Sheet, tastes: PlackettLuceMixture) -> tuple[Array, Array]:
        """The denominators, as [place, list, taste]; and each list's log-likelihood under each taste."""
        stop_if_interrupted()
        worths = tastes.padded.take(sheet.items, axis=0)
        available = worths.copy()
        _running_sums(available[::-1])
        least = sheet.unlisted[:, None] * LEAST_WORTH
        # The smallest float keeps the padding's denominators above 0, and changes no other.
        available += np.where(least > 0, np.maximum(tastes.totals - available[0], least), 1e-300)

        probabilities = worths
        probabilities /= (
            available if sheet.tier_starts is None else available[sheet.tier_starts, np.arange(len(sheet.rows))]
        )
        probabilities[sheet.no_choice] = 1
        log_likelihoods = np.zeros(probabilities.shape[1:])
        for places in slices(len(probabilities), _FACTORS):
            log_likelihoods += np.log(probabilities[places].prod(axis=0))
        return available, log_likelihoods

    def log_likelihoods(self, tastes: PlackettLuceMixture) -> Array:
        """[person, taste]. Without `user`, each list is a person."""
        return self.pooled(self.list_log_likelihoods(tastes))

    def pooled(self, log_likelihoods: Array) -> Array:
        """On a grid where addition is exact, so that the order of a person's rows does not matter."""
        if self.lists.marks is None:
            return log_likelihoods
        return self.lists.by_person(np.round(log_likelihoods * _GRID) / _GRID)

    def list_log_likelihoods(self, tastes: PlackettLuceMixture) -> Array:
        """[list, taste]."""
        by_list = np.zeros((len(self.lists), len(tastes)))
        for sheet in self.sheets:
            by_list[sheet.rows] = self._choose(sheet, tastes)[1]
        return by_list

    @cached_property
    def _by_item(self) -> Any:
        """Adds up the sheets' cells, laid end to end, by their item."""
        from scipy.sparse import csc_matrix

        items = np.concatenate([np.zeros(0, np.int32), *(sheet.items.ravel() for sheet in self.sheets)])
        shape = self.lists.n_items + 1, len(items)
        return csc_matrix((np.ones(len(items)), items, np.arange(len(items) + 1, dtype=np.int32)), shape=shape)

    @cached_property
    def wins(self) -> Any:
        """Sparse [item, list]: 1 where the item won a choice."""
        from scipy.sparse import csc_matrix

        lists = self.lists
        return csc_matrix((self.won.astype(float), lists.items, lists.offsets), shape=(lists.n_items, len(lists)))

    def _exposures(self, sheet: _Sheet, available: Array) -> tuple[Array, Array]:
        """The exposure of every unlisted item, and what each listed item's is above that. Uses up `available`."""
        exposures = _running_sums(np.divide(sheet.choices, available, out=available))
        of_unlisted = exposures[-1] * (sheet.unlisted > 0)[:, None]
        exposures -= of_unlisted
        return of_unlisted, exposures

    def e_step(
        self, tastes: PlackettLuceMixture, responsibilities: Array | None = None
    ) -> tuple[SufficientStats, Array]:
        """The sufficient statistics, and each person's log-likelihood under each taste.

        A person counts for a taste by their posterior, or by their row of `responsibilities` if they are given.
        """
        if self.lists.marks is None:
            return self._e_step_of_lists(tastes, responsibilities)
        pooled, weights = self.log_likelihoods(tastes), self.lists.person_weights
        posteriors, mixed = tastes.posteriors(pooled)
        responsibilities = posteriors if responsibilities is None else responsibilities
        stats = self._e_step_of_lists(tastes, self.lists.to_rankings(responsibilities))[0]
        return SufficientStats(weights @ responsibilities, stats.wins, stats.exposure, dot(weights, mixed)), pooled

    def _e_step_of_lists(
        self, tastes: PlackettLuceMixture, responsibilities: Array | None
    ) -> tuple[SufficientStats, Array]:
        weights = self.lists.row_weights[:, None]
        by_list = np.zeros((len(self.lists), len(tastes)))
        counted = weights * (tastes.shares if responsibilities is None else responsibilities)
        cells, everywhere, start = np.empty((self._by_item.shape[1], len(tastes))), np.zeros(len(tastes)), 0
        total = 0.0
        for sheet in self.sheets:
            available, log_likelihoods = self._choose(sheet, tastes)
            by_list[sheet.rows] = log_likelihoods
            posteriors, mixed = tastes.posteriors(log_likelihoods)
            total += dot(weights[sheet.rows, 0], mixed)
            if responsibilities is None:
                counted[sheet.rows] = weights[sheet.rows] * posteriors
            of_unlisted, exposures = self._exposures(sheet, available)
            everywhere += (of_unlisted * counted[sheet.rows]).sum(axis=0)
            np.multiply(
                exposures, counted[sheet.rows], out=cells[start : start + sheet.items.size].reshape(exposures.shape)
            )
            start += sheet.items.size
        exposure = (self._by_item @ cells)[:-1] + everywhere
        return SufficientStats(counted.sum(axis=0), self.wins @ counted, exposure, total), by_list

    def gradients(self, taste: PlackettLuceMixture) -> tuple[Any, Array]:
        """Each person's wins less those expected under one taste: a sparse [person, item], less the outer product of
        a number for each person with the worths. This is the gradient of their likelihood in the log-worths."""
        from scipy.sparse import csr_matrix

        of_unlisted, expected, rows = np.zeros(len(self.lists)), [np.zeros(0)], [np.zeros(0, int)]
        for sheet in self.sheets:
            unlisted, exposures = self._exposures(sheet, self._choose(sheet, taste)[0])
            of_unlisted[sheet.rows] = unlisted[:, 0]
            expected.append((exposures[..., 0] * taste.padded[sheet.items, 0]).ravel())
            rows.append(np.broadcast_to(sheet.rows, sheet.items.shape).ravel())
        shape = len(self.lists), self.lists.n_items + 1
        matrix = csr_matrix((np.concatenate(expected), (np.concatenate(rows), self._by_item.indices)), shape=shape)
        by_list, lists = (self.wins.T - matrix[:, :-1]).tocsr(), self.lists
        if lists.marks is None:
            return by_list, of_unlisted
        whose = csr_matrix((np.ones(len(lists)), np.arange(len(lists)), lists.person_offsets))
        return (whose @ by_list).tocsr(), lists.by_person(of_unlisted)


@dataclass(frozen=True, eq=False)
class Prior:
    """Shrinks the worths of seldom-seen items. Both strengths are in wins."""

    to_everyone: float  # pulls a taste's worth towards the item's worth for everyone
    to_even: Array | float  # pulls that, in turn, towards an equal share

    def m_step(self, stats: SufficientStats) -> PlackettLuceMixture:
        """worth = (wins + a) / (exposure + a / b), where b is the same estimate from all the tastes together."""
        wins, exposure = np.maximum(stats.wins, 0), np.maximum(stats.exposure, 0)
        all_wins, all_exposure = np.einsum("it->i", wins), np.einsum("it->i", exposure)  # quicker than sum(axis=1)
        over_everyone = (all_exposure + self.to_even * len(wins)) / (all_wins + self.to_even)  # 1 / b
        shrunk = (wins + self.to_everyone) / (exposure + self.to_everyone * over_everyone[:, None])
        # One taste may put an item a million times lower than another does. Then b is tiny too, and must not
        # outweigh the other taste's many wins.
        least = wins**2 / ((wins + _OUTWEIGHED * self.to_everyone) * (exposure + 1e-9))
        return PlackettLuceMixture.of(np.maximum(stats.weights, 1e-6), np.maximum(shrunk, least))


# Drawing lists


def top_items(worths: Array, length: int, rows: int, rng: np.random.Generator) -> Array:
    """The first `length` finishers of each of `rows` races, at a cost that follows the length and not the catalogue.

    In a race each item finishes at an exponential time with its worth as the rate, which gives a Plackett-Luce ranking.
    The worthiest items are timed one by one. The others finish as one Poisson stream, in which an item's first
    arrival counts. The stream is cut where repeats would have to outnumber the list for it to matter.
    """
    n_head = 2 * length + 8
    if len(worths) <= 3 * n_head:
        head, tail = np.arange(len(worths)), np.zeros(0, int)
    else:
        tail, head = np.split(np.argsort(worths, kind="stable"), [-n_head])
    reach, tops = np.cumsum(worths[tail]), np.empty((rows, length), np.int32)
    for part in slices(rows, _DRAWN_CELLS // (len(head) + n_head)):
        count = part.stop - part.start
        times, items = rng.exponential(size=(count, len(head))) / worths[head], np.tile(head, (count, 1))
        if len(tail):
            arrivals = np.cumsum(rng.exponential(size=(count, n_head)), axis=1) / reach[-1]
            drawn = np.searchsorted(reach[:-1], rng.random((count, n_head)) * reach[-1], side="right")
            drawn, turn = np.divmod(np.sort(drawn * n_head + np.arange(n_head), axis=1), n_head)
            arrivals = np.take_along_axis(arrivals, turn, axis=1)
            arrivals[:, 1:][drawn[:, 1:] == drawn[:, :-1]] = np.inf
            times, items = np.hstack([times, arrivals]), np.hstack([items, tail[drawn]])
        tops[part] = np.take_along_axis(items, np.argsort(times, axis=1)[:, :length], axis=1)
    return tops


def null_replicate(lists: Ragged, worths: Array, rng: np.random.Generator) -> Ragged:
    """Lists with the same lengths, ties and weights, and with `unknown` the same items, all from one taste."""
    if lists.unknown:
        times = rng.exponential(size=lists.size) / worths[lists.items]
        return replace(lists, items=lists.items[order_within(lists.lengths, times)])
    items, classes = np.empty_like(lists.items), np.frexp(lists.lengths)[1]
    for size_class in np.unique(classes[lists.lengths > 0]):
        rows = classes == size_class
        lengths = lists.lengths[rows]
        drawn = top_items(worths, int(lengths.max()), len(lengths), rng)
        items[rows[lists.rows]] = drawn[np.arange(drawn.shape[1]) < lengths[:, None]]
    return replace(lists, items=items)
