"""The first rows of a table, which is all that recognisers see."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.ids import ids_of
from ..data.items import item_key, texts, word_key
from ..data.missing import BLANKS, NO_CHOICE
from ..data.values import flat, is_number, is_text, parse_number
from ..formats.table import PROBLEM, Table
from ..ingest.cells import Wording, container_of
from ..ingest.layouts import LAYOUTS, RowLayout
from ..ingest.tasks import TICKED, UNTICKED
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, EmptyInputError, suggestion
from ..runtime.options import ReadOptions
from .words import PERSON_WORDS, end_of, words

HEAD_ROWS = 500
_OWN_COLUMNS = (
    "leaf|distance|local_depth|global_depth|anomaly_score|anomaly_p_value|is_anomaly|(coast_)?group|"
    "(coast_)?(group_name|leaf_name)|group_probabilities|"
    "(coast_)?group_probability|unknown_items|invalid_reason|completed|next_items|next_labels|p_.+_before_.+|log_density"
)
_TOOL_COLUMNS = re.compile(
    r"(start|end|recorded|submission) ?(date|time)?|status|response (type|id|set)|ip ?address|progress|finished|"
    r"duration in seconds|recipient .*|external .*reference|location .*|distribution channel|user language|"
    r"(respondent|collector|device|instance) id|custom data \d+|(completion|last modified) time|uuid|today|"
    r"attachments .*|edits|form version|q (total duration|recaptcha score|relevant id .*)"
)
_TOOL_EXTRAS = re.compile(r".*_DO(_.*)?|.*_TEXT|.*_(First Click|Last Click|Page Submit|Click Count)|_[a-z_]+")


@dataclass(eq=False)
class Column:
    name: str
    values: pa.Array
    decimal: str | None = None
    missing: tuple[str, ...] = ()

    @property
    def is_plain(self) -> bool:
        return container_of(self.values.type) in (None, "text") and not pa.types.is_nested(self.values.type)

    @cached_property
    def cells(self) -> list[str]:
        """Each row's cell as an item's key, which is empty where the cell is blank."""
        if not any(test(self.values.type) for test in (is_text, is_number, pa.types.is_boolean)):
            return [""] * len(self.values)
        blanks = BLANKS | NO_CHOICE | {word_key(text) for text in self.missing}
        keys = (word_key("" if cell is None else str(cell)) for cell in self.values.to_pylist())
        return ["" if key in blanks else key for key in keys]

    @cached_property
    def texts(self) -> list[str]:
        """The cells that are not blank, as they are written."""
        return [str(cell).strip() for cell, key in zip(self.values.to_pylist(), self.cells) if key]

    @cached_property
    def vocabulary(self) -> set[str]:
        return set(self.cells) - {""}

    @cached_property
    def _read(self) -> tuple[Array, dict[int, str]]:
        """The cells as plain numbers, and why the others are not.

        A price, a time of day or a flag beside some ranks is no sign of another item.
        """
        if not is_text(self.values.type) and not is_number(self.values.type):
            return np.full(len(self.values), np.nan), dict.fromkeys(range(len(self.values)), "")
        values, causes = Wording(self.decimal or ".", self.missing, parse=parse_number).numbers(self.values)
        if causes and not self.decimal:
            with_comma = Wording(",", self.missing, parse=parse_number).numbers(self.values)
            values, causes = with_comma if len(with_comma[1]) < len(causes) else (values, causes)
        return values.astype(float), causes

    @property
    def any_numbers(self) -> Array:
        """The cells as numbers, with NaN where one is blank or a word."""
        return self._read[0]

    @cached_property
    def ends(self) -> dict[int, str]:
        """The rows that have a word for the best or the worst, in the place of a number."""
        short = (row for row in self._read[1] if len(words(self.cells[row])) <= 3)
        return {row: end for row in short if (end := end_of(self.cells[row]))}

    @cached_property
    def stray_words(self) -> set[str]:
        return {self.cells[row] for row in self._read[1] if row not in self.ends} - {""}

    @cached_property
    def numbers(self) -> Array | None:
        """The values, if most cells that are not blank are numbers."""
        values, causes = self._read
        readable = np.isfinite(values).sum()
        return values if (len(causes) - len(self.ends)) * 2 <= readable and (readable or not causes) else None

    @property
    def is_numeric(self) -> bool:
        return self.numbers is not None

    @cached_property
    def has_amounts(self) -> bool:
        """Whether most cells are numbers, prices, durations or flags."""
        if self.is_numeric or pa.types.is_duration(self.values.type):
            return True
        unread = (Wording(mark, self.missing).numbers(texts(self.texts))[1] for mark in ".,")
        return self.is_plain and min(map(len, unread)) * 2 < len(self.texts)

    @property
    def is_ticks(self) -> bool:
        """Whether it only says yes or no."""
        return self.is_plain and bool(self.vocabulary) and self.vocabulary <= (TICKED | UNTICKED) - {"-1"}

    @property
    def blank(self) -> bool:
        return self.numbers is not None and bool(np.isnan(self.numbers).all())


def matrix(columns: Sequence[Column]) -> Array:
    """The columns' numbers, a row for each row.

    A word for the best counts as 1, and one for the worst as the number of columns.
    """
    values = np.stack([column.any_numbers for column in columns], axis=1)
    for index, column in enumerate(columns):
        for row, end in column.ends.items():
            values[row, index] = 1 if end == "best" else len(columns)
    return values


def _set_aside(names: Sequence[str]) -> dict[str, str]:
    """The columns that are never items, and why."""
    # Scores may carry a prefix, which their two least common names give away.
    telltales = ("anomaly_p_value", "unknown_items")
    prefixes = {name.removesuffix(end) for name in names for end in telltales if name.endswith(end)}
    patterns = [f"{re.escape(prefix)}({_OWN_COLUMNS})|prediction" for prefix in prefixes]
    scores = [name for name in names if any(re.fullmatch(pattern, name) for pattern in patterns)]
    # 'family' may also be a thing to rank, so it is a score only where it follows one.
    scores += [name for before, name in pairwise(names) if before in scores and re.search("family(_name)?$", name)]

    # 'Status' or 'Progress' alone may be a thing to rank. Several such names together show an export.
    metadata = [name for name in names if _TOOL_COLUMNS.fullmatch(" ".join(words(name)))]
    extras = [name for name in names if _TOOL_EXTRAS.fullmatch(name)]
    is_export = len(metadata) + sum(name.startswith("_") for name in extras) >= 4
    records = metadata + extras if is_export else [name for name in extras if re.match(r"Q.*\d_", name)]
    indexes = [name for name in names if re.fullmatch(r"__index_level_\d+__", name)]
    return {
        **dict.fromkeys(scores, "coast_spark's own score"),
        **dict.fromkeys(records, "the survey tool's own record"),
        **dict.fromkeys(indexes, "pandas' index"),
    }


def _values_of(name: str, column: pa.ChunkedArray) -> pa.Array:
    """A column's cells. A struct that is named for a person is their id, and not a number for each item."""
    is_record = pa.types.is_struct(column.type) or pa.types.is_map(column.type)
    is_named_so = bool(words(name)) and set(words(name)) <= PERSON_WORDS | {"id", "key"}
    return ids_of(column) if is_record and is_named_so else flat(column)


class Head:
    """The first rows of a table, by column, with the user's options."""

    def __init__(self, table: Table, options: ReadOptions, whole: bool = True) -> None:
        """Reads no row yet.

        `whole` allows a look at all of a long table, whose first rows may not hold anyone's whole ranking.
        """
        self.table, self.options, self.whole = table, options, whole
        self.names = dict.fromkeys(table.columns)  # in order, and quick to search among thousands
        self.weight = self.resolve(options.weight) if options.weight else None
        self.user = self.resolve(options.user) if options.user else None
        self.aside = _set_aside(table.columns)

    @property
    def layout(self) -> RowLayout | None:
        """The layout that the user named, if any."""
        return LAYOUTS[self.options.layout] if self.options.layout else None

    @property
    def told_numbers(self) -> str | None:
        """What the user's layout says that the numbers are: 'ranks', 'scores' or None."""
        return self.layout.numbers if self.layout else None

    def is_told(self, layout: RowLayout) -> bool:
        """Whether the user named this layout, so that its recogniser needs less evidence."""
        return self.options.layout == layout.name

    def resolve(self, name: str) -> str:
        if name in self.names:
            return name
        matches = [other for other in self.names if item_key(other, False) == item_key(name, False)]
        if len(matches) != 1:
            raise CoastError(f"{self.table.name} has no column {name!r}. {suggestion(name, self.names)}")
        return matches[0]

    @cached_property
    def rows(self) -> pa.Table:
        rows = self.table.head(HEAD_ROWS)
        if not len(rows):
            raise EmptyInputError(f"{self.table.name} has no rows.")
        sound = rows.filter(rows[PROBLEM].is_null()) if PROBLEM in rows.column_names else rows
        return sound if len(sound) * 2 > len(rows) else rows

    @cached_property
    def all_columns(self) -> dict[str, Column]:
        decimal, missing = self.options.decimal, self.options.missing or ()
        return {name: Column(name, _values_of(name, self.rows[name]), decimal, missing) for name in self.names}

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The columns that may hold rankings."""
        return {
            name: column for name, column in self.all_columns.items() if name not in self.aside and name != self.weight
        }

    @property
    def filled(self) -> list[Column]:
        """The columns that may hold rankings, have one value in a cell, and are not all blank."""
        return [column for column in self.columns.values() if column.is_plain and column.vocabulary]

    def of(self, names: Iterable[str]) -> list[Column]:
        return [self.all_columns[name] for name in names]

    def only(self, names: Iterable[str]) -> Head:
        narrow = copy.copy(self)
        narrow.columns = {name: self.all_columns[name] for name in names}
        return narrow

    def with_options(self, options: ReadOptions) -> Head:
        other = Head(self.table, options, self.whole)
        other.rows = self.rows
        return other

    def label(self, name: str) -> str:
        """What a column is about, with the plain dash that an editor may have lengthened."""
        return re.sub(r" [\u2013\u2014] ", " - ", self.table.labels.get(name, name))


# What a recogniser proposes

Codes = tuple[tuple[str, float], ...]
"""Words that cells may hold, each with the number that it stands for."""


class Priority(IntEnum):
    """How strong a candidate's evidence is.

    The sound one of highest priority is read, and two that are level are a question.
    """

    SUGGESTED = -1  # never read unasked, and only offered beside a refusal
    LAST_RESORT = 0
    NUMBERS = 1  # some numeric columns
    LOGGED = 2  # columns named as a person and an item
    RATED = 3  # a question of ratings, or columns named as scores
    LISTED = 4  # lists of things
    RANKED = 5  # the names or the values show a ranking
    NAMED = 6  # the names, or the user, say outright that these columns are the ranking


@dataclass(frozen=True)
class Candidate:
    """Some columns that a recogniser proposes to read as rankings."""

    columns: tuple[str, ...]
    layout: RowLayout | None  # None where that is for the values to say
    priority: Priority
    evidence: str
    title: str = ""  # of its question
    is_proved_by_names: bool = False  # its names say that it is a ranking, so its few first rows need not prove it
    spec_fields: dict[str, Any] = field(default_factory=dict)  # those of its InputSpec that the shape fixes
    asks_for: dict[str, Any] = field(default_factory=dict)  # options without which it is not read
    explains: tuple[str, ...] = ()  # columns that are not read, but belong to this ranking and to no other
    fault: str | None = None  # why this shape, though recognised, cannot be read

    @property
    def is_long_table(self) -> bool:
        return self.layout is not None and self.layout.is_long_table

    @property
    def is_called_the_ranking(self) -> bool:
        """Whether the names are so sure that the judge skips nearly all its checks."""
        return self.priority == Priority.NAMED and self.is_proved_by_names
