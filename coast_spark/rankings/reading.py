"""The settled answer to 'how is this table to be read?'. A model keeps it, to score new rows alike."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from ..runtime.errors import listed
from .items import item_keys, texts


@dataclass(frozen=True)
class Reading:
    layout: str
    columns: tuple[str, ...]
    container: (
        str  # list, groups (a list of tied lists), map, pairs (a list of item and value), struct, text, columns or long
    )
    weight: str | None = None
    others: tuple[str, ...] = ()  # the table's remaining columns, so that a new one stands out later
    values: str | None = None  # ranks or scores, for a long table
    names: tuple[str, ...] | None = None  # the item at each position of an array, or of each column
    declared: tuple[str, ...] | None = None  # all the items there are, when the user or the file says so
    fields: tuple[str, ...] | None = None  # the names of the item and of the value, in a list of pairs
    separator: str | None = None
    decimal: str | None = None
    zero: str | None = None  # rank or unranked; None when the data had no 0 to decide by
    match_case: bool = False
    unranked: str = "last"
    weight_kind: str | None = None  # people or survey; None to go by whether the weights are whole

    @property
    def numbers(self) -> str | None:
        """'ranks' or 'scores', or None for orders."""
        return self.values if self.layout == "long" else None if self.layout == "orders" else self.layout

    @cached_property
    def declared_keys(self) -> pa.Array:
        return item_keys(texts(self.declared or ()), self.match_case)

    @property
    def inputs(self) -> list[str]:
        return [*self.columns, *([self.weight] if self.weight else [])]

    def describe(self) -> str:
        meaning = {
            None: "orders (best first)",
            "ranks": "ranks (lower is better)",
            "scores": "scores (higher is better)",
        }
        if self.layout == "long":
            user, item, value = self.columns
            text = f"a long table, where each {user!r} gives each {item!r} its {value!r}, as {meaning[self.numbers]}"
        else:
            text = f"{meaning[self.numbers]} in the column{'s' * (len(self.columns) > 1)} {listed(self.columns, 12)}"
        if self.weight:
            kind = {None: "", "people": " (counts of people)", "survey": " (survey weights)"}[self.weight_kind]
            text += f", weighted by {self.weight!r}{kind}"
        if self.zero and self.numbers != "scores":
            text += ", with 0 as the first rank" if self.zero == "rank" else ", with 0 for unranked"
        return text
