"""What a row holds, with one class for each layout. Past detection, the package asks the class how to read.

A layout says how rows become `Entries`, how to describe that, and which general rules hold for it. How the cells are
typed (a list, a map, a string, a column each) is apart from it: that is the spec's `container`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pyarrow as pa

from ..data.values import flat
from ..runtime.errors import listed
from .cells import Entries, Lists, Wording
from .entries import ENTRIES, choice_entries, item_column_entries, named_entries, one_column_entries
from .tasks import DEFAULT_PICKS, best_worst_entries, flagged_entries, mark_entries, pair_entries

if TYPE_CHECKING:
    from .spec import InputSpec

_ANY_NUMBER = 10**6  # of columns
_MEANING_OF_NUMBERS = {"ranks": "ranks (lower is better)", "scores": "scores (higher is better)"}


@dataclass(frozen=True)
class RowLayout:
    """A subclass needs `name`, `summary`, `entries` and `describe`. The defaults suit a row with a whole ranking."""

    name: ClassVar[str]
    """The word of the option `layout`, which a model file stores too."""
    summary: ClassVar[str]
    """How a message that lists the layouts offers this one."""
    column_counts: ClassVar[Sequence[int]] = range(1, _ANY_NUMBER)
    """How many names the option `column` may have."""
    column_roles: ClassVar[str | None] = None
    """What those columns are, in order, if each has a role. `predict` then takes a tuple of that length for a row."""

    lists_items: ClassVar[bool] = False
    """A row is one list of items, in a cell or across its columns. Names may then be split, or taken for padding."""
    is_ordered: ClassVar[bool] = False
    """An item's position in that list is its place."""
    ties_all_items: ClassVar[bool] = False
    """The items of that list share one place."""
    numbers: ClassVar[str | None] = None
    """'ranks' or 'scores', if the layout itself says which its numbers are."""
    is_long: ClassVar[bool] = False
    """A ranking is spread over several rows, each of one item. Its first columns say which ranking a row is in."""
    is_log: ClassVar[bool] = False
    """Those rows are events: each is valid or not by itself, may be a guest's, and adds to an item's amount."""
    is_task: ClassVar[bool] = False
    """A row is one question about a few items, and a person may have many.

    It takes no `keep_top`, `predict` takes a list of lists for several rows, and columns that the user names without a
    layout are tried as tasks only if one is named as an outcome.
    """
    expects_every_item: ClassVar[bool] = True
    """It is worth a notice if a ranking leaves items out."""
    default_unranked: ClassVar[str] = "last"
    """What that means, unless the user says."""
    has_sql: ClassVar[bool] = False
    """`report/sql.py` can find an item's place in such rows."""

    @property
    def is_long_table(self) -> bool:
        """Whether a ranking's rows each give an item its rank or score, and stand or fall together."""
        return self.is_long and not self.is_log

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        """The items that each row mentions, with their values. Long rows have been grouped into rankings by now.

        The values are read as `spec.numbers` says. If that is None, lower values come first. Equal values tie.
        """
        raise NotImplementedError

    def describe(self, spec: InputSpec) -> str:
        """Words that follow 'Read the table as'."""
        raise NotImplementedError

    def key_columns(self, spec: InputSpec) -> tuple[str, ...]:
        """The columns that say which ranking a row is in. There are none where each row is a ranking."""
        return ()

    def number_columns(self, spec: InputSpec) -> tuple[str, ...]:
        """The columns with one number in each cell, whose text shows the table's decimal mark."""
        return ()

    def repeat_rule(self, spec: InputSpec) -> str:
        """The end of the notice about rankings that name an item twice."""
        return "its highest score was kept." if spec.numbers == "scores" else "its first place was kept."


def _columns_of(batch: pa.RecordBatch | pa.Table, spec: InputSpec) -> list[pa.Array]:
    return [flat(batch.column(name)) for name in spec.columns]


def _in_columns(meaning: str, spec: InputSpec) -> str:
    columns = "columns" if len(spec.columns) > 1 else "column"
    return f"{meaning} in the {columns} {listed(spec.columns, 12)}"


# A row for each ranking, which names its items


class _ItemLists(RowLayout):
    meaning: ClassVar[str]
    lists_items = True
    has_sql = True

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        columns = _columns_of(batch, spec)
        if spec.container == "columns":
            return choice_entries(columns, spec, wording)
        if spec.container == "marks":
            return mark_entries(columns, spec, wording)
        return one_column_entries(columns[0], spec, wording)

    def describe(self, spec: InputSpec) -> str:
        if spec.container == "marks":
            return f"ballots with a column for each item and place, such as {spec.columns[0]!r}"
        return _in_columns(self.meaning, spec)


class Orders(_ItemLists):
    """Items, best first."""

    name = "orders"
    summary = "orders (names, best first)"
    meaning = "orders (best first)"
    is_ordered = True


class Baskets(_ItemLists):
    """Items in no order, which all tie above the others."""

    name = "baskets"
    summary = "baskets (names in no order)"
    meaning = "baskets (in no order)"
    ties_all_items = True
    expects_every_item = False

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        entries = super().entries(batch, spec, wording)
        assert entries.codes is not None
        entries.values = np.zeros(len(entries.codes))
        return entries

    def repeat_rule(self, spec: InputSpec) -> str:
        return "it counts once."


# A row for each ranking, with a number for each item


class _ItemNumbers(RowLayout):
    has_sql = True

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        columns = _columns_of(batch, spec)
        if spec.container == "columns":
            return item_column_entries(columns, spec, wording)
        return one_column_entries(columns[0], spec, wording)

    def describe(self, spec: InputSpec) -> str:
        return _in_columns(_MEANING_OF_NUMBERS[self.name], spec)

    def number_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns if spec.container == "columns" else ()


class ItemRanks(_ItemNumbers):
    """A number for each item, where lower is better."""

    name = summary = numbers = "ranks"


class ItemScores(_ItemNumbers):
    """A number for each item, where higher is better."""

    name = summary = numbers = "scores"


# Several rows for each ranking. The spec's `values` says whether their numbers are ranks or scores.


class LongTable(RowLayout):
    """A row for each item of a ranking: its keys, the item, and the item's rank or score."""

    name = "long"
    summary = "long (user, item, value)"
    column_counts = range(3, 1000)
    column_roles = "three names: the user, the item and the rank or score; or several keys for the user"
    is_long = True
    has_sql = True

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        return named_entries(flat(batch.column(ENTRIES)), spec, wording)

    def describe(self, spec: InputSpec) -> str:
        key, meaning = " and ".join(map(repr, spec.key_columns)), _MEANING_OF_NUMBERS[spec.numbers or "ranks"]
        text = f"a long table, where each {key} gives each {spec.item_column!r} its {spec.value_column!r}, as {meaning}"
        return f"{text}, taking the {spec.rules.combine} of repeats" if spec.rules.combine else text

    def key_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns[:-2]

    def number_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns[-1:]

    def repeat_rule(self, spec: InputSpec) -> str:
        value, rule = repr(spec.value_column), spec.rules.combine
        if rule in ("sum", "mean"):
            return f"the {rule} of its rows' {value} was taken."
        if spec.rules.is_by_time:
            return f"the row with the {rule} {spec.rules.time!r} stood."
        stood = f"the row with the {'lowest' if spec.numbers == 'ranks' else 'highest'} {value} stood."
        others = "'latest' with time, or 'sum'" if spec.numbers == "scores" else "'latest' with time"
        return stood if rule else f"{stood} For another rule give combine, such as {others}."


class FlaggedTasks(LongTable):
    """Best-worst tasks as a long table. The value column flags the best item, and the spec's `worst_flag` the worst."""

    has_sql = False

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        return flagged_entries(Lists.of(flat(batch.column(ENTRIES))), spec)

    def describe(self, spec: InputSpec) -> str:
        task, item, best = spec.columns
        return (
            f"tasks, where each {task!r} has a row for each {item!r} shown, "
            f"with the best flagged in {best!r} and the worst in {spec.worst_flag!r}"
        )

    def repeat_rule(self, spec: InputSpec) -> str:
        return "its highest score was kept."


class EventLog(RowLayout):
    """A log: a row for each thing that a person did with an item, and perhaps its amount."""

    name = "events"
    summary = "events (person, item and any amount)"
    column_counts = (2, 3)
    column_roles = "the person and the item, and then any amount"
    is_long = True
    is_log = True
    expects_every_item = False
    has_sql = True

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        # The amounts have been read already, and a total may well equal a code in `missing`.
        return named_entries(flat(batch.column(ENTRIES)), spec, Wording())

    def describe(self, spec: InputSpec) -> str:
        rule, time = spec.rules.combine or "", spec.rules.time
        of_amounts = {"sum": "total", "max": "highest"}.get(rule, spec.rules.combine)
        if spec.value_column:
            measure = f"their {of_amounts} {spec.value_column!r}"
        elif rule == "sum":
            measure = "their number of rows"
        elif spec.rules.is_by_time:
            measure = f"their {rule} {time!r}"
        else:
            measure = f"the {of_amounts} weight of their rows"
        return f"a log, in which each {spec.columns[0]!r} ranks the items in {spec.item_column!r} by {measure}"

    def key_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns[:1]

    def number_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns[2:]


# A row for each task


class _Tasks(RowLayout):
    is_task = True
    expects_every_item = False
    default_unranked = "unknown"


class Comparisons(_Tasks):
    """Two items, and which of them won."""

    name = "pairs"
    summary = "pairs (winner, loser; or two sides and who won)"
    column_counts = (2, 3, 4)
    column_roles = "the winner and the loser; or two sides, and then who won or their two scores"

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        return pair_entries(_columns_of(batch, spec), spec, wording)

    def describe(self, spec: InputSpec) -> str:
        first, second, *outcome = spec.columns
        if not outcome:
            return f"comparisons, which {first!r} wins over {second!r}"
        if dict(spec.codes).get("") is not None:
            return f"comparisons, which {first!r} wins over {second!r} unless {outcome[0]!r} says that they tied"
        decided = f"{outcome[0]!r} says who won" if len(outcome) == 1 else f"the higher of {listed(outcome)} wins"
        return f"comparisons of {first!r} and {second!r}, where {decided}"

    def number_columns(self, spec: InputSpec) -> tuple[str, ...]:
        return spec.columns[2:] if len(spec.columns) == 4 else ()


class BestWorst(_Tasks):
    """The items that were shown, and the best or the worst of them, or both."""

    name = "best_worst"
    summary = "best_worst (those shown, best, worst)"
    column_counts = range(2, 1000)
    column_roles = "the items shown, then the best, then the worst"

    def entries(self, batch: pa.RecordBatch | pa.Table, spec: InputSpec, wording: Wording) -> Entries:
        return best_worst_entries(_columns_of(batch, spec), spec, wording)

    def describe(self, spec: InputSpec) -> str:
        picks = spec.picks or DEFAULT_PICKS
        shown, pick_columns = spec.columns[: -len(picks)], spec.columns[-len(picks) :]
        picked = " and ".join(f"the {pick} in {name!r}" for pick, name in zip(picks, pick_columns))
        return f"tasks, with the items shown in {listed(shown)} and {picked}"


ORDERS = Orders()
BASKETS = Baskets()
RANKS = ItemRanks()
SCORES = ItemScores()
EVENTS = EventLog()
LONG = LongTable()
FLAGGED_TASKS = FlaggedTasks()  # goes by the name of LONG
PAIRS = Comparisons()
BEST_WORST = BestWorst()

LAYOUTS: dict[str, RowLayout] = {
    layout.name: layout for layout in (ORDERS, BASKETS, RANKS, SCORES, EVENTS, LONG, PAIRS, BEST_WORST)
}
"""The layouts that the option can name, in the order in which messages offer them."""
