"""The table of how each segment ranks each item, or each value of an attribute of the items."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.items import Name, item_key
from ..model.fitted import Fitted
from ..model.item_table import ItemAttribute
from ..model.segment import Segment, segments_of
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, listed, suggestion
from ..runtime.messages import notice
from .baseline import Baseline, weight_outside
from .profile import ModelProfile

Columns = dict[str, Array]

# Past this many rows, a segment has rows only for what it ranks. 20 groups of 200,000 items are within it.
_MAX_ROWS = 4_000_000


def _attribute_named(fitted: Fitted, name: str) -> ItemAttribute:
    """The items' attribute with this name, or else the only one that matches but for case and a final s."""
    attributes = fitted.item_attributes
    if not attributes:
        raise CoastError(f"by={name!r} needs the items' attributes. Give item_attributes (--item-attributes) first.")
    near = [known for known in attributes if known.lower().removesuffix("s") == str(name).lower().removesuffix("s")]
    if name not in near and len(near) != 1:
        raise CoastError(f"The items have no attribute {name!r}. {suggestion(name, attributes)}")
    return attributes[name if name in near else near[0]]


def _position_among(texts: Mapping[int, str], sought: Name, what: str) -> int:
    """The position of the text that equals `sought`, or else of the only one that contains it."""
    key = item_key(str(sought), False)
    near = {position: text for position, text in texts.items() if key in text.casefold()}
    found = [position for position, text in near.items() if text.casefold() == key] or list(near)
    if len(found) > 1:
        raise CoastError(f"{sought!r} could be any of {listed(map(texts.get, found))}. Give one in full.")
    if not found:
        raise CoastError(f"The model has no {what} {sought!r}. {suggestion(sought, texts.values())}")
    return found[0]


def _lifts(shares: Array, outside: Array, other_total: float, segment: Segment) -> Array:
    """Each share in the segment over the same share outside it; NaN if nobody is outside."""
    has_others = segment.share < 1 - 1e-12
    other_shares = outside / (other_total if has_others else np.nan)
    return shares / other_shares


def _item_position(fitted: Fitted, item: Name) -> int:
    """An item's position in the catalogue, found by its id or else by its label."""
    catalogue, labels = fitted.catalogue, fitted.labels
    if not labels or catalogue.find(item) is not None:
        return catalogue.position(item)
    by_position = {position: labels[name] for position, name in enumerate(catalogue.names) if name in labels}
    return _position_among(by_position, item, "item")


@dataclass(frozen=True, eq=False)
class _ByItem:
    """Makes the table with a row for each item, or for the one that is `sought`."""

    baseline: Baseline
    sought: Name | None

    @cached_property
    def rows(self) -> Array:
        fitted = self.baseline.fitted
        if self.sought is None:
            return np.arange(len(fitted.catalogue))
        return np.array([_item_position(fitted, self.sought)])

    @cached_property
    def _worths_of_sought(self) -> Array:
        assert self.baseline.fitted.tastes
        return self.baseline.fitted.tastes.of_items(self.rows)

    def _worths(self, segment: Segment, rows: Array) -> Array:
        """The items' Plackett-Luce worths; NaN unless the segment is a single taste."""
        if not segment.tastes or len(segment.parts) > 1:
            return np.full(len(rows), np.nan)
        (taste,) = segment.parts
        return segment.tastes.of_taste(taste)[rows] if self.sought is None else self._worths_of_sought[:, taste]

    def sums(self, segment: Segment, rows: Array | None) -> tuple[Array, Array]:
        """The rows and the segment's sums for them. With no `rows`, they are those that the segment ranks."""
        assert segment.item_counts
        members = segment.item_counts
        return (members.items, members.sums) if rows is None else (rows, members.at(rows))

    @cached_property
    def _keys(self) -> Columns:
        """The columns that name each item of the catalogue."""
        fitted = self.baseline.fitted
        names = fitted.catalogue.names
        labels = {"label": np.array(list(map(fitted.label, names)), object)} if fitted.labels else {}
        return {"item": np.array(names, np.int64 if isinstance(names[0], int) else object), **labels}

    def columns(self, segment: Segment, rows: Array, sums: Array) -> Columns:
        ranked, firsts, places = sums
        weight = segment.counts.weight
        outside = weight_outside(self.baseline.ranked[rows], ranked)
        return {
            **{name: values[rows] for name, values in self._keys.items()},
            "share_ranked": np.minimum(ranked / weight, 1),
            "share_first": np.minimum(firsts / weight, 1),
            "mean_place": places / ranked,
            "lift": _lifts(ranked / weight, outside, self.baseline.fitted.tree.root.weight - weight, segment),
            "worth": self._worths(segment, rows),
        }


@dataclass(frozen=True, eq=False)
class _ByValue:
    """Makes the table with a row for each value of an attribute, or for the one that is `sought`."""

    baseline: Baseline
    attribute: ItemAttribute
    heading: str
    sought: Name | None

    @property
    def rows(self) -> Array:
        values = dict(enumerate(self.attribute.values))
        return np.array(list(values) if self.sought is None else [_position_among(values, self.sought, self.heading)])

    def sums(self, segment: Segment, rows: Array | None) -> tuple[Array, Array]:
        assert segment.item_counts
        sums = self.attribute.totals(segment.item_counts.items, segment.item_counts.sums)
        rows = np.flatnonzero(sums[0]) if rows is None else rows
        return rows, sums[:, rows]

    @cached_property
    def _values(self) -> Array:
        return np.array(self.attribute.values, object)

    def columns(self, segment: Segment, rows: Array, sums: Array) -> Columns:
        assert segment.item_counts
        ranked, firsts, places = sums
        entries, all_firsts, _ = segment.item_counts.sums.sum(axis=1)
        outside = weight_outside(self.baseline.ranked_by_value(self.attribute)[rows], ranked)
        measures = {
            "per_ranking": ranked / segment.counts.weight,
            "share_of_entries": np.minimum(ranked / entries, 1),
            "share_first": np.minimum(firsts / all_firsts, 1),
            "mean_place": places / ranked,
            "lift": _lifts(ranked / entries, outside, self.baseline.entries - entries, segment),
        }
        is_taken = self.heading in (*measures, "leaf", "group", "family", "name")
        heading = f"item_{self.heading}" if is_taken else self.heading
        return {heading: self._values[rows], **measures}


def _top_rows(sums: Array, weight: float, top: int | None) -> Array:
    """The indexes of a segment's `top` rows: the most ranked first, and among those the best placed."""
    ranked, _, places = sums
    shares = np.round(ranked / weight, 9)
    least = np.partition(shares, -top)[-top] if top and top < len(shares) else 0
    best = np.flatnonzero(shares >= least)
    return best[np.lexsort((places[best] / ranked[best], -shares[best]))[:top]]


def _concatenated(segments: Sequence[Segment], of: str, parts: Sequence[Columns]) -> Columns:
    """The segments' columns end to end, after a column of their ids."""
    lengths = [len(part["lift"]) for part in parts]
    ids = {} if of == "everyone" else {of: np.repeat([segment.id or 0 for segment in segments], lengths)}
    return ids | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def item_stats(profile: ModelProfile, of: Any, item: Name | None, by: str | None, top: int | None) -> Columns:
    """The table's columns, with each segment's most-ranked items first.

    For one `item`, the segments that rank it most come first.
    """
    baseline, fitted = profile.baseline, profile.fitted
    _ = baseline.item_counts  # which a model of format version 1 lacks
    table = _ByItem(baseline, item) if by is None else _ByValue(baseline, _attribute_named(fitted, by), by, item)
    segments = segments_of(fitted, of)
    wanted: Array | None = table.rows
    if len(segments) * len(table.rows) > _MAX_ROWS:
        wanted = None
        if top is None:
            notice(f"A row for every {of} and {by or 'item'} would be too many, so each has only those that it ranks.")

    parts = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for segment in segments:
            rows, sums = table.sums(segment, wanted)
            order = _top_rows(sums, segment.counts.weight, top)
            parts.append(table.columns(segment, rows[order], sums[:, order]))
    columns = _concatenated(segments, of, parts)
    if item is None or of == "everyone":
        return columns
    columns["name"] = np.array(list(profile.names(of).values()), object)
    shares = columns["share_ranked" if by is None else "share_of_entries"]
    order = np.lexsort((columns["mean_place"], -np.round(shares, 9)))[:top]
    return {name: values[order] for name, values in columns.items()}
