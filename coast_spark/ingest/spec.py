"""How a table is to be read. A model keeps its spec, to score new rows alike."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from ..data.attributes import Attribute
from ..data.items import item_keys, texts
from .item_map import ItemMap
from .layouts import BEST_WORST, FLAGGED_TASKS, LAYOUTS, RowLayout

_STORED_AS_FIELDS = ("record_fields", "picks", "places", "worst_flag")
# The first release of the format did not have these.
_STORED_ONLY_IF_SET = ("ids_are_codes", "rules", "are_amounts", "item_map")


@dataclass(frozen=True)
class Rules:
    """How a person's rows become their list. Each but the last is the option of its name."""

    combine: str | None = None
    time: str | None = None
    since: str | None = None
    until: str | None = None
    half_life_days: float | None = None
    event: str | None = None
    event_weights: tuple[tuple[str, float], ...] = ()
    keep_top: int | None = None
    date_order: str | None = None  # day_first or month_first, for dates such as 3/1/2025

    @property
    def has_window(self) -> bool:
        return bool(self.since or self.until)

    @property
    def needs_days(self) -> bool:
        return self.has_window or bool(self.half_life_days)

    @property
    def is_by_time(self) -> bool:
        return self.combine in ("latest", "earliest")

    def window(self) -> str:
        """The window of dates, as words to follow 'rows'."""
        ends = "".join(f" {word} {day}" for word, day in (("from", self.since), ("to", self.until)) if day)
        return ends and f" with {self.time!r}{ends}"

    def describe(self) -> str:
        """All the rules but `combine`, as clauses to follow a spec's description."""
        weights = ", ".join(f"{kind!r} {weight:g}" for kind, weight in self.event_weights)
        clauses = [
            self.event and f"counting each {self.event!r} as {weights}",
            self.window().strip(),
            self.half_life_days and f"halving every {self.half_life_days:g} days of {self.time!r}",
            self.time and self.date_order and f"in dates with the {self.date_order.replace('_', ' ')}",
            self.keep_top and f"keeping the best {self.keep_top:,}",
        ]
        return "".join(f", {clause}" for clause in clauses if clause)


@dataclass(frozen=True)
class InputSpec:
    """A layout, the columns that it is in, and how their cells are written."""

    layout: RowLayout
    columns: tuple[str, ...]
    # list, groups (a list of tied lists), map, pairs (a list of records), struct, text, columns, long (a row for each
    # entry, as in a log too), or marks (a column for each item and place)
    container: str
    weight: str | None = None
    others: tuple[str, ...] = ()  # the table's remaining columns, so that a new one stands out later
    values: str | None = None  # ranks or scores, for a long table or a log
    names: tuple[str, ...] | None = None  # the item at each position of an array, or of each column
    declared: tuple[str, ...] | None = None  # all the items there are, when the user or the file says so
    record_fields: tuple[str, ...] | None = None  # in a list of records: the item's field, and then any value's
    picks: tuple[str, ...] | None = None  # in a best-worst task: 'best' or 'worst', for each of the last columns
    places: tuple[str, ...] | None = None  # in columns of marks: the place that each one stands for
    worst_flag: str | None = None  # in best-worst tasks with a row for each item: the column that flags the worst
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
    ids_are_codes: bool = False  # people are named like 'EU' and 'APAC', so that 'NA' is one of them
    rules: Rules = Rules()
    are_amounts: bool = False  # the scores are plays, purchases or the like, and not ratings
    item_map: ItemMap | None = None  # from the options `exclude` and `roll_up`
    titles: ItemMap | None = None  # from labels to their items, where rows may have those. It is not stored

    @property
    def is_long(self) -> bool:
        return self.layout.is_long

    @property
    def lists_items(self) -> bool:
        """Whether a row names its items, and gives them no numbers."""
        return self.layout.lists_items

    @property
    def key_columns(self) -> tuple[str, ...]:
        """The columns of a long table or a log that say which ranking a row is in."""
        return self.layout.key_columns(self)

    @property
    def item_column(self) -> str:
        return self.columns[len(self.key_columns)]

    @property
    def value_column(self) -> str | None:
        """The column of a long table's ranks or scores, or of a log's amounts if it has any."""
        return next(iter(self.columns[len(self.key_columns) + 1 :]), None)

    @property
    def has_row_rules(self) -> bool:
        """Whether a row may be left out or weighted, before it joins its ranking."""
        return self.layout.is_log or bool(self.rules.time or self.rules.event)

    @property
    def is_combined(self) -> bool:
        """Whether repeats take more than the rule of every layout, that an item's best place stands."""
        return bool(self.rules.combine or self.rules.event or self.rules.half_life_days)

    @property
    def are_ratings(self) -> bool:
        return self.numbers == "scores" and not self.are_amounts

    def without_dates(self) -> InputSpec:
        return replace(self, rules=replace(self.rules, since=None, until=None))

    @property
    def numbers(self) -> str | None:
        """What the rows' numbers are: 'ranks' or 'scores', or None where they have none."""
        return self.values if self.is_long else self.layout.numbers

    @cached_property
    def declared_keys(self) -> pa.Array:
        return item_keys(texts(self.declared or ()), self.match_case)

    @property
    def declared_items(self) -> pa.Array:
        """The names of the items that are there even if nobody ranks them."""
        declared = self.declared or ()
        return texts(self.item_map.names_for(declared, self.match_case) if self.item_map else declared)

    @property
    def inputs(self) -> list[str]:
        """All the columns that are read."""
        others = self.worst_flag, self.weight, self.user, self.rules.time, self.rules.event
        return list(dict.fromkeys([*self.columns, *filter(None, others), *self.attribute_names]))

    @property
    def id_columns(self) -> list[str]:
        """The columns that say which rows belong together: first the person, and then a long table's ranking."""
        return [*filter(None, [self.user]), *self.key_columns]

    @property
    def person_columns(self) -> list[str]:
        """The columns that say whose a row is. There are none where each row is a person of its own."""
        return [self.user] if self.user else list(self.key_columns)

    @property
    def attribute_names(self) -> list[str]:
        return [attribute.name for attribute in self.attributes]

    def describe(self) -> str:
        """Words that follow 'Read the table as'."""
        text = self.layout.describe(self) + self.rules.describe()
        if self.item_map and self.item_map.roll_up:
            text += f", rolled up by {self.item_map.roll_up!r}"
        if self.weight:
            kind = {None: "", "people": " (counts of people)", "survey": " (survey weights)"}[self.weight_kind]
            text += f", weighted by {self.weight!r}{kind}"
        if self.user:
            text += f", by the people in {self.user!r}"
        if self.zero and self.numbers != "scores":
            text += ", with 0 as the first rank" if self.zero == "rank" else ", with 0 for unranked"
        return text

    # As a model file has it. There the four kinds of further detail share one key, and the layout says which it is.

    def record(self) -> dict[str, Any]:
        stored: dict[str, Any] = {}
        for name, value in asdict(replace(self, item_map=None, titles=None)).items():
            if name in _STORED_AS_FIELDS:
                stored["fields"] = stored.get("fields") or value
            else:
                stored[name] = value
        del stored["titles"]
        stored["item_map"] = self.item_map and self.item_map.record()
        stored["layout"] = self.layout.name
        stored["rules"] = {name: value for name, value in stored["rules"].items() if value}
        if self.worst_flag:
            stored["fields"] = (self.worst_flag,)
        return {name: value for name, value in stored.items() if value or name not in _STORED_ONLY_IF_SET}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> InputSpec:
        given, rules = _with_tuples(record), record.get("rules", {})
        given["layout"] = layout = LAYOUTS[record["layout"]]
        given["codes"] = tuple(map(tuple, given.get("codes", ())))
        given["attributes"] = tuple(Attribute(**_with_tuples(attribute)) for attribute in given.get("attributes", ()))
        given["rules"] = Rules(**rules | {"event_weights": tuple(map(tuple, rules.get("event_weights", ())))})
        given["item_map"] = ItemMap.from_record(record["item_map"]) if "item_map" in record else None
        fields = given.pop("fields")
        if fields and layout.is_long_table:
            given |= {"layout": FLAGGED_TASKS, "worst_flag": fields[0]}
        elif layout == BEST_WORST:
            given["picks"] = fields
        else:
            given["places" if record["container"] == "marks" else "record_fields"] = fields
        return cls(**given)


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in record.items()}
