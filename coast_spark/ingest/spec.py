"""How a table is to be read. A model keeps its spec, to score new rows alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from ..data.attributes import Attribute
from ..data.items import item_keys, texts
from ..runtime.errors import listed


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
        """As words to follow 'rows'."""
        ends = "".join(f" {word} {day}" for word, day in (("from", self.since), ("to", self.until)) if day)
        return ends and f" with {self.time!r}{ends}"

    def describe(self) -> str:
        """All but `combine`, as clauses to follow a spec's description."""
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
    layout: str
    columns: tuple[str, ...]
    # list, groups (a list of tied lists), map, pairs (a list of records), struct, text, columns, long (a row for each
    # entry, as in a log too), or marks (a column for each item and place)
    container: str
    weight: str | None = None
    others: tuple[str, ...] = ()  # the table's remaining columns, so that a new one stands out later
    values: str | None = None  # ranks or scores, for a long table or a log
    names: tuple[str, ...] | None = None  # the item at each position of an array, or of each column
    declared: tuple[str, ...] | None = None  # all the items there are, when the user or the file says so
    # A record's item and value; a task's picks; each mark's place; or `worst_flag`.
    fields: tuple[str, ...] | None = None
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

    @property
    def is_long(self) -> bool:
        return self.container == "long"

    @property
    def lists_items(self) -> bool:
        """Whether a row names its items, and gives them no numbers."""
        return self.layout in ("orders", "baskets")

    @property
    def key_columns(self) -> tuple[str, ...]:
        """Of a long table or a log: those that say which ranking a row is in."""
        return self.columns[: 1 if self.layout == "events" else -2] if self.is_long else ()

    @property
    def item_column(self) -> str:
        return self.columns[len(self.key_columns)]

    @property
    def value_column(self) -> str | None:
        """A log may have none."""
        return next(iter(self.columns[len(self.key_columns) + 1 :]), None)

    @property
    def has_row_rules(self) -> bool:
        """Whether a row may be left out or weighted, before it joins its ranking."""
        return self.layout == "events" or bool(self.rules.time or self.rules.event)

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
        """'ranks' or 'scores', or None for orders."""
        return self.values if self.is_long else self.layout if self.layout in ("ranks", "scores") else None

    @property
    def worst_flag(self) -> str | None:
        """In a long table of best-worst tasks, the column that flags the worst. Its value column flags the best."""
        return self.fields[0] if self.layout == "long" and self.fields else None

    @cached_property
    def declared_keys(self) -> pa.Array:
        return item_keys(texts(self.declared or ()), self.match_case)

    @property
    def inputs(self) -> list[str]:
        others = self.worst_flag, self.weight, self.user, self.rules.time, self.rules.event
        return list(dict.fromkeys([*self.columns, *filter(None, others), *self.attribute_names]))

    @property
    def id_columns(self) -> list[str]:
        """Those that say which rows belong together: first the person, and then a long table's ranking."""
        return [*filter(None, [self.user]), *self.key_columns]

    @property
    def person_columns(self) -> list[str]:
        """Those that say whose a row is. There are none where each row is a person of its own."""
        return [self.user] if self.user else list(self.key_columns)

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

    def _log(self) -> str:
        amount, time = self.value_column, self.rules.time
        of_amounts = {"sum": "total", "max": "highest"}.get(self.rules.combine or "", self.rules.combine)
        of_rows = {
            "sum": "their number of rows",
            "latest": f"their latest {time!r}",
            "earliest": f"their earliest {time!r}",
        }.get(self.rules.combine or "", f"the {of_amounts} weight of their rows")
        measure = f"their {of_amounts} {amount!r}" if amount else of_rows
        return f"a log, in which each {self.columns[0]!r} ranks the items in {self.item_column!r} by {measure}"

    def describe(self) -> str:
        meaning = {
            None: "baskets (in no order)" if self.layout == "baskets" else "orders (best first)",
            "ranks": "ranks (lower is better)",
            "scores": "scores (higher is better)",
        }
        if self.worst_flag:
            task, item, best = self.columns
            text = f"tasks, where each {task!r} has a row for each {item!r} shown, "
            text += f"with the best flagged in {best!r} and the worst in {self.worst_flag!r}"
        elif self.layout == "long":
            key, (item, value) = " and ".join(map(repr, self.key_columns)), self.columns[-2:]
            text = f"a long table, where each {key} gives each {item!r} its {value!r}, as {meaning[self.numbers]}"
            text += f", taking the {self.rules.combine} of repeats" if self.rules.combine else ""
        elif self.layout == "events":
            text = self._log()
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
        text += self.rules.describe()
        if self.weight:
            kind = {None: "", "people": " (counts of people)", "survey": " (survey weights)"}[self.weight_kind]
            text += f", weighted by {self.weight!r}{kind}"
        if self.user:
            text += f", by the people in {self.user!r}"
        if self.zero and self.numbers != "scores":
            text += ", with 0 as the first rank" if self.zero == "rank" else ", with 0 for unranked"
        return text
