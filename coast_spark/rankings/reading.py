"""The settled answer to 'how is this table to be read?'. A model keeps it, to score new rows alike."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from ..runtime.errors import listed
from .attributes import Attribute
from .items import item_keys, texts


@dataclass(frozen=True)
class Reading:
    layout: str
    columns: tuple[str, ...]
    # list, groups (a list of tied lists), map, pairs (a list of item and value), struct, text, columns, long, or
    # marks (a column for each item and place)
    container: str
    weight: str | None = None
    others: tuple[str, ...] = ()  # the table's remaining columns, so that a new one stands out later
    values: str | None = None  # ranks or scores, for a long table
    names: tuple[str, ...] | None = None  # the item at each position of an array, or of each column
    declared: tuple[str, ...] | None = None  # all the items there are, when the user or the file says so
    fields: tuple[str, ...] | None = None  # a record's item and value; a task's picks; or each mark's place
    separator: str | None = None
    decimal: str | None = None
    zero: str | None = None  # rank or unranked; None when the data had no 0 to decide by
    match_case: bool = False
    unranked: str = "last"
    weight_kind: str | None = None  # people or survey; None to go by whether the weights are whole
    user: str | None = None  # the column that says whose each ranking is
    missing: tuple[str, ...] = ()  # values that mean 'not ranked'
    codes: tuple[tuple[str, float], ...] = ()  # what some words stand for: a rank, an outcome or a position
    worded: bool = False  # some numbers are written as '1st choice' or '1 (best)', or a string's items as '1. tea'
    tie_separator: str | None = None  # between two names in one choice
    attributes: tuple[Attribute, ...] = ()  # the columns of `split_on`

    @property
    def numbers(self) -> str | None:
        """'ranks' or 'scores', or None for orders."""
        return self.values if self.layout == "long" else self.layout if self.layout in ("ranks", "scores") else None

    @cached_property
    def declared_keys(self) -> pa.Array:
        return item_keys(texts(self.declared or ()), self.match_case)

    @property
    def inputs(self) -> list[str]:
        return [*self.columns, *filter(None, (self.weight, self.user)), *self.attribute_names]

    @property
    def attribute_names(self) -> list[str]:
        return [attribute.name for attribute in self.attributes]

    def _comparisons(self) -> str:
        first, second, *outcome = self.columns
        if not outcome:
            return f"comparisons, which {first!r} wins over {second!r}"
        if dict(self.codes).get("") is not None:
            return f"comparisons, which {first!r} wins over {second!r} unless {outcome[0]!r} says that they tied"
        decided = f"{outcome[0]!r} says who won" if len(outcome) == 1 else f"the higher of {listed(outcome)} wins"
        return f"comparisons of {first!r} and {second!r}, where {decided}"

    def describe(self) -> str:
        meaning = {
            None: "orders (best first)",
            "ranks": "ranks (lower is better)",
            "scores": "scores (higher is better)",
        }
        if self.layout == "long":
            user, item, value = self.columns
            text = f"a long table, where each {user!r} gives each {item!r} its {value!r}, as {meaning[self.numbers]}"
        elif self.layout == "pairs":
            text = self._comparisons()
        elif self.layout == "best_worst":
            picks = self.fields or ("best", "worst")
            picked = " and ".join(f"the {pick} in {name!r}" for pick, name in zip(picks, self.columns[-len(picks) :]))
            text = f"tasks, with the items shown in {listed(self.columns[: -len(picks)])} and {picked}"
        elif self.container == "marks":
            text = f"ballots with a column for each item and place, such as {self.columns[0]!r}"
        else:
            text = f"{meaning[self.numbers]} in the column{'s' * (len(self.columns) > 1)} {listed(self.columns, 12)}"
        if self.weight:
            kind = {None: "", "people": " (counts of people)", "survey": " (survey weights)"}[self.weight_kind]
            text += f", weighted by {self.weight!r}{kind}"
        if self.user:
            text += f", by the people in {self.user!r}"
        if self.zero and self.numbers != "scores":
            text += ", with 0 as the first rank" if self.zero == "rank" else ", with 0 for unranked"
        return text
