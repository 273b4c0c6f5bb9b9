"""Whom to offer what: how likely each person is to want an item, by their tastes and by any `ItemModel`.

The item model knows which items go together, and the tastes know the long tail that it does not cover. A score is the
sum of the two. It orders people and items, and is no probability.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.block import Block, Ragged
from ..data.items import Name, item_key
from ..data.values import flat
from ..formats.arrow_spark import spark_column
from ..formats.table import SparkTable, Table
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..ingest.item_map import ItemMap
from ..model.fitted import Fitted
from ..model.item_model import ItemModel
from ..runtime.arrays import Array, slices
from ..runtime.errors import CoastError, listed, suggestion
from .complete import Completer, Completion, completer, highest

# What the tastes' chance of an item counts for beside the item model. More lowers the precision on long lists, and
# none loses the tail (the benchmark `next_items`).
_TASTE_SHARE = 0.1
_ROWS_AT_ONCE = 512
SCORE = "score"


@dataclass(frozen=True, eq=False)
class Offers:
    tastes: PlackettLuceMixture | None
    item_model: ItemModel | None

    def scores(self, lists: Ragged, responsibilities: Array | None, items: Array) -> Array:
        """The score of each item for each list, as [list, item]."""
        scores = self.item_model.scores(lists, items) if self.item_model else np.zeros((len(lists), len(items)))
        if self.tastes and responsibilities is not None:
            expected = (responsibilities * np.maximum(lists.lengths, 1)[:, None]) @ self.tastes.of_items(items).T
            scores -= _TASTE_SHARE * np.expm1(-expected)
        return scores.astype(np.float32)  # so that equal scores tie however they were computed


class ByItems(Completer):
    """The other items follow by their scores. Past the item model's, those that the segments favour are tried."""

    def __init__(self, fitted: Fitted, pairs: Sequence[tuple[int, int]], most: int | None) -> None:
        super().__init__(fitted, pairs, most)
        self.by_segments, self.offers = completer(fitted, pairs, most), Offers(fitted.tastes, fitted.item_model)
        self.stated_come_first, self.row_cost = self.by_segments.stated_come_first, self.by_segments.row_cost

    def _next_items(self, lists: Ragged, responsibilities: Array, favoured: Array) -> Array:
        """The best items that each list lacks, as [list, place], and -1 past the last."""
        assert self.offers.item_model
        candidates = np.union1d(self.offers.item_model.items, favoured)
        scores = self.offers.scores(lists, responsibilities, candidates)
        scores -= scores.min(axis=1, keepdims=True).clip(max=0)  # `highest` orders no negative numbers
        is_candidate = np.isin(lists.items, candidates)
        scores[lists.rows[is_candidate], np.searchsorted(candidates, lists.items[is_candidate])] = -1
        best = highest(scores, min(self.depth, len(candidates)))
        return np.where(np.take_along_axis(scores, best, axis=1) >= 0, candidates[best], -1)

    def completion(self, lists: Ragged) -> Completion:
        first = self.by_segments.completion(lists)
        favoured = np.split(first.following, np.cumsum(first.counts)[:-1])
        parts = [np.zeros(0, np.intp)]
        counts = np.zeros(len(lists), np.intp)
        for rows in slices(len(lists), _ROWS_AT_ONCE):
            found = self._next_items(lists.take(rows), first.responsibilities[rows], np.concatenate(favoured[rows]))
            parts.append(found[found >= 0])
            counts[rows] = (found >= 0).sum(axis=1)
        return replace(first, following=np.concatenate(parts), counts=counts)


def taking_titles(fitted: Fitted) -> Fitted:
    """The model that also reads its labels as their items. An id goes before a label that is written like it."""
    match_case, ids = fitted.spec.match_case, set(fitted.catalogue.keys.to_pylist())
    items: dict[str, tuple[str, ...]] = {}
    for name, label in fitted.labels.items():
        if (key := item_key(label, match_case)) not in ids:
            items[key] = (*items.get(key, ()), str(name))
    return replace(fitted, spec=replace(fitted.spec, titles=ItemMap.of(items))) if items else fitted


# An item's audience


def offered_item(fitted: Fitted, item: Name) -> int:
    """An item's position in the catalogue, by its id or its whole label. A part of a label may be another item's id."""
    if (position := fitted.catalogue.find(item)) is not None:
        return position
    item_map, key = fitted.spec.item_map, item_key(str(item), fitted.spec.match_case)
    if item_map and key in item_map.by_key:
        values = item_map.by_key[key]
        fate = f"rolled up into {listed(values)}, which has an audience" if values else "left out of the model"
        raise CoastError(f"The item {item!r} is {fate}.")
    titled = [name for name, label in fitted.labels.items() if item_key(label, False) == item_key(str(item), False)]
    if len(titled) > 1:
        raise CoastError(f"{item!r} is the label of {listed(titled)}. Give one of those ids.")
    if not titled:
        known = [*fitted.labels.values(), *map(str, fitted.catalogue.names)]
        raise CoastError(f"The model has no item {item!r}. {suggestion(str(item), known)}")
    return fitted.catalogue.position(titled[0])


class Keenness:
    """The source of the column `score`, for one item. It is null for those who have the item."""

    schema = pa.schema([(SCORE, pa.float64())])
    renamed_on_conflict = (SCORE,)
    row_cost = 0

    def __init__(self, fitted: Fitted, item: int) -> None:
        if not fitted.tastes and not fitted.item_model:
            raise CoastError("An audience needs a model with recommend=True, or with groups by the mixture.")
        self.offers, self.item = Offers(fitted.tastes, fitted.item_model), item

    def __call__(self, block: Block) -> dict[str, Any]:
        lists, tastes = block.ragged().in_item_order(), self.offers.tastes
        scores = self.offers.scores(lists, tastes.responsibilities(lists) if tastes else None, np.array([self.item]))
        has_it = np.isin(np.arange(len(lists)), lists.rows[lists.items == self.item])
        return {SCORE: pa.array(scores[:, 0].astype(float), mask=has_it)}


def keenest_first(people: Table, added: Sequence[str], keys: Sequence[str], top: int | None) -> Table:
    """The people who have a score, which is the first of the `added` columns. Their keys break a tie."""
    score = added[0]
    people = people.where_not_null(score).drop(*(name for name in added if name.endswith("unknown_items")))
    if isinstance(people, SparkTable):
        people = people.with_data(people.data.orderBy(spark_column(score).desc(), *map(spark_column, keys)))
    else:
        columns = {name: flat(people.data[name]) for name in (score, *keys)}
        order = pc.sort_indices(pa.table(columns), [(score, "descending"), *((name, "ascending") for name in keys)])
        people = people.with_data(people.data.take(order))
    return replace(people if top is None else people.limit(top), reshaped=True)
