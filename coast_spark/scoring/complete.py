"""From someone's top few items, the likely order of the rest.

What they stated gives each segment's responsibility for them. The other items are then ordered by the segments' own
views, weighted by those: worths where the model has tastes, and pair probabilities where it has not. `prediction.py`
says how the probabilities of pairs are calibrated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.block import Block, Ragged, suits_ragged
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..model.fitted import Fitted
from ..model.prediction import CellPairModel, log_odds
from ..runtime.arrays import Array, offsets_of, runs, slices
from ..runtime.options import MAX_TREE_ITEMS

_CELLS = 2**22  # of the largest matrix that is built at once, which bounds the memory
_ROWS_AT_ONCE = 512  # rankings whose leading items are searched together
_LIKELY = 0.5  # over the number of leaders: the responsibility past which a taste's own leaders are looked at
NEXT_ITEMS = 10
"""How many are listed by default, where the catalogue is too large to be ordered for each row."""


@dataclass(frozen=True, eq=False)
class Completion:
    responsibilities: Array  # [ranking, segment]
    stated: Array  # each ranking's own items, with its ties broken, end to end
    following: Array  # the items that come next, end to end
    counts: Array  # of those, for each ranking


class Completer(ABC):
    stated_come_first = True  # even if the model was fitted with `unknown`

    def __init__(self, fitted: Fitted, pairs: Sequence[tuple[int, int]], most: int | None) -> None:
        self.names, self.pairs, n = fitted.catalogue.names, list(pairs), len(fitted.catalogue)
        self.labels = [fitted.label(name) for name in self.names] if fitted.labels else None
        self.pair_columns = [f"p_{self.names[i]}_before_{self.names[j]}" for i, j in pairs]
        self.most = min(most or (n if n <= MAX_TREE_ITEMS else NEXT_ITEMS), n)
        self.depth = n if n <= MAX_TREE_ITEMS else self.most  # of `completed`, past the stated items
        self.pair_model, self.predictor = fitted.pair_model(), fitted.predictor
        self.row_cost = self.depth // 4
        self.renamed_on_conflict = ["next_labels"]

    @abstractmethod
    def completion(self, lists: Ragged) -> Completion: ...

    @property
    def schema(self) -> pa.Schema:
        order = pa.list_(pa.int64() if isinstance(self.names[0], int) else pa.string())
        titles = [("next_labels", pa.list_(pa.string()))] if self.labels else []
        probabilities = [(name, pa.float64()) for name in self.pair_columns]
        return pa.schema([("completed", order), ("next_items", order), *titles, *probabilities])

    def __call__(self, block: Block) -> dict[str, Any]:
        lists, names = block.ragged().in_item_order(), pa.array(self.names)
        predicted, lengths = self.completion(lists), lists.lengths
        starts = offsets_of(lengths + predicted.counts)[:-1]
        completed = np.empty(lists.size + len(predicted.following), np.int32)
        completed[runs(starts, lengths)], completed[runs(starts + lengths, predicted.counts)] = (
            predicted.stated,
            predicted.following,
        )
        counts = np.minimum(predicted.counts, self.most)
        following = completed[runs(starts + lengths, counts)]
        columns = {
            "completed": _lists(names, completed, lengths + predicted.counts),
            "next_items": _lists(names, following, counts),
        }
        if self.labels:
            columns["next_labels"] = _lists(pa.array(self.labels), following, counts)
        stated = replace(lists, unknown=lists.unknown and not self.stated_come_first)
        blend, item_scores = self.predictor.blend_of(lists), self.predictor.item_scores(lists) if self.pairs else None
        for name, (i, j) in zip(self.pair_columns, self.pairs):
            by_segment = self.pair_model.before(np.array([i]), np.array([j]))[0]
            odds = blend[:, 0] * log_odds(predicted.responsibilities @ by_segment)
            likely = _sigmoid(
                odds if item_scores is None else odds + blend[:, 1] * (item_scores[:, i] - item_scores[:, j])
            )
            columns[name] = np.select([stated.before(i, j), stated.before(j, i)], [1.0, 0.0], likely)
        return columns


def _sigmoid(odds: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(odds / 2)


def _lists(names: pa.Array, items: Array, lengths: Array) -> pa.Array:
    return pa.ListArray.from_arrays(offsets_of(lengths).astype(np.int32), names.take(items))


class ByPairs(Completer):
    """The other items follow by their expected wins over one another."""

    def _merits(self, lists: Ragged, responsibilities: Array) -> Array:
        """[ranking, item]."""
        from scipy.sparse import csr_matrix

        assert isinstance(self.pair_model, CellPairModel)
        # A listed item still counts a little, so that the items that the user tied are ordered too.
        listed = csr_matrix((np.full(lists.size, 1 - 1e-6), lists.items, lists.offsets), (len(lists), lists.n_items))
        listed = listed if suits_ragged(lists.lengths, lists.n_items) else listed.toarray()
        if (item_scores := self.predictor.item_scores(lists)) is None:
            each = (ahead.sum(axis=1) - listed @ ahead.T for ahead in self.pair_model.ahead)
            return reduce(np.add, (share[:, None] * wins for share, wins in zip(responsibilities.T, each)))
        odds = log_odds(np.tensordot(responsibilities, self.pair_model.ahead, 1))
        blend = self.predictor.blend_of(lists)[:, :, None, None]
        ahead = _sigmoid(blend[:, 0] * odds + blend[:, 1] * (item_scores[:, :, None] - item_scores[:, None, :]))
        return np.einsum("rij,rj->ri", ahead, np.where(lists.dense().ranked.T, 1e-6, 1.0))

    def completion(self, lists: Ragged) -> Completion:
        n, responsibilities = lists.n_items, self.pair_model.responsibilities(lists)
        orders = np.empty((len(lists), n), np.int32)
        for rows in slices(len(lists), _CELLS // (n if self.predictor.slopes is None else 16 * n * n)):
            part = lists.take(rows)
            merits = np.round(self._merits(part, responsibilities[rows]), 9)
            orders[rows] = np.lexsort((-merits, part.dense().places.T), axis=1)
        own = np.arange(n) < lists.lengths[:, None]
        return Completion(responsibilities, orders[own], orders[~own], n - lists.lengths)


class ByTastes(Completer):
    """The other items follow by their probability of being chosen first."""

    stated_come_first = False

    def __init__(
        self, fitted: Fitted, tastes: PlackettLuceMixture, pairs: Sequence[tuple[int, int]], most: int | None
    ) -> None:
        super().__init__(fitted, pairs, most)
        self.tastes, self._leaders = tastes, dict[tuple[int, int], tuple[Array, float]]()
        self.row_cost += len(tastes) // 4

    def leaders(self, taste: int, count: int) -> tuple[Array, float]:
        """So many of a taste's worthiest items, and the highest worth among the others."""
        if (taste, count) not in self._leaders:
            worths = self.tastes.of_taste(taste)
            best = np.argpartition(-worths, count)[: count + 1].copy()
            self._leaders[taste, count] = best[:-1], worths[best[-1]]
        return self._leaders[taste, count]

    def _next_among_leaders(self, lists: Ragged, responsibilities: Array, leaders: int) -> tuple[Array, Array]:
        """The best unlisted items among the `leaders` of each taste that is likely for some list, -1 past the last;
        and for which rankings no other item could do as well (Fagin's threshold)."""
        n, is_likely = lists.n_items, responsibilities.max(axis=0) > min(_LIKELY / leaders, 0.5 / len(self.tastes))
        known = [
            self.leaders(taste, leaders * likely) for taste, likely in enumerate(is_likely.tolist()) if leaders < n
        ]
        candidates = np.unique(np.concatenate([items for items, _ in known])) if known else np.arange(n)
        depth, numbers = min(self.depth, len(candidates)), np.full(n, -1)
        numbers[candidates] = np.arange(len(candidates))
        merits = np.hstack(
            [
                _merits(responsibilities, self.tastes.of_items(candidates[part]))
                for part in slices(len(candidates), _CELLS // len(self.tastes))
            ]
        )
        listed = numbers[lists.items] >= 0
        merits[lists.rows[listed], numbers[lists.items[listed]]] = -1
        best = highest(merits, depth)
        of_best, next_items = np.take_along_axis(merits, best, axis=1), np.full((len(lists), self.depth), -1, np.int32)
        next_items[:, :depth] = np.where(of_best >= 0, candidates[best], -1)
        if not known:
            return next_items, np.ones(len(lists), bool)
        beyond = responsibilities @ [worth for _, worth in known]
        return next_items, (of_best[:, -1] > beyond * (1 + 1e-6)) & (depth == self.depth)

    def completion(self, lists: Ragged) -> Completion:
        responsibilities, n = self.pair_model.responsibilities(lists), lists.n_items
        following = np.full((len(lists), self.depth), -1, np.int32)
        # Lists of one taste are taken together, so that few tastes are likely among them.
        waiting, leaders = np.argsort(responsibilities.argmax(axis=1), kind="stable"), 2 * self.depth + 16
        while len(waiting):
            is_final = np.zeros(len(waiting), bool)
            for part in slices(len(waiting), min(_ROWS_AT_ONCE, _CELLS // min(n, leaders * len(self.tastes)))):
                rows = waiting[part]
                found = self._next_among_leaders(lists.take(rows), responsibilities[rows], leaders)
                following[rows], is_final[part] = found
            waiting, leaders = waiting[~is_final], 4 * leaders
        stated = lists.items
        if not lists.opens_tier.all():
            merits = np.concatenate(
                [
                    np.einsum("et,et->e", responsibilities[lists.rows[part]], self.tastes.of_items(lists.items[part]))
                    for part in slices(lists.size, _CELLS // len(self.tastes))
                ]
            )
            stated = stated[np.lexsort((-merits.astype(np.float32), np.cumsum(lists.opens_tier)))]
        return Completion(responsibilities, stated, following[following >= 0], (following >= 0).sum(axis=1))


def _merits(responsibilities: Array, worths: Array) -> Array:
    """The expected worth of each item, in float32 so that equal worths tie however the product was computed."""
    return (responsibilities @ worths.T).astype(np.float32)


def highest(merits: Array, count: int) -> Array:
    """The columns of each row's `count` highest merits, in order; the earlier column wins a tie."""
    keys = merits.view(np.int32).astype(np.int64) * -merits.shape[1] + np.arange(merits.shape[1])
    if count < merits.shape[1]:
        keys = np.partition(keys, count - 1, axis=1)[:, :count]
    return np.sort(keys, axis=1) % merits.shape[1]


def completer(fitted: Fitted, pairs: Sequence[tuple[int, int]], most: int | None) -> Completer:
    return ByTastes(fitted, fitted.tastes, pairs, most) if fitted.tastes else ByPairs(fitted, pairs, most)
