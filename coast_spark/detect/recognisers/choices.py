"""Columns of first choice, second choice, ...: ballots, and grids with the places in their headers."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...rankings.wording import worded_number
from ..candidate import Candidate, Standing
from ..direction import labelled_direction, titled_direction
from ..head import Column, Head
from ..words import CHOICE_WORDS, describes_the_row, is_ordinal, is_unnamed, mentions, numbered, says_a_place, words

_REMARK = re.compile(r"\s*(\([^\d()]*\)|\*)$")
_PERIODS = {"quarter", "half", "year", "month", "week", "day", "term", "semester"}


def sharing(columns: Sequence[Column]) -> list[str]:
    """The columns that draw on one list of values, and seldom repeat one within a row."""
    uses = Counter(value for column in columns for value in column.vocabulary)
    shared = {value for value, count in uses.items() if count > 1}
    linked = [column for column in columns if len(column.vocabulary & shared) * 2 >= max(len(column.vocabulary), 1)]
    rows = [list(filter(None, row)) for row in zip(*(column.cells for column in linked))]
    return [column.name for column in linked] if sum(len(set(row)) < len(row) for row in rows) * 2 <= len(rows) else []


@dataclass(eq=False)
class _Family:
    values: set[str]
    members: list[Column]

    def is_kin_to(self, values: set[str]) -> bool:
        return len(self.values & values) * 2 >= max(min(len(values), len(self.values)), 1)


def families(columns: Sequence[Column]) -> list[list[Column]]:
    """The columns, in sets that have values in common."""
    by_stem: list[_Family] = []
    for column in columns:
        joined = _Family(set(column.vocabulary), [column])
        for kin in [family for family in by_stem if family.is_kin_to(column.vocabulary)]:
            joined.values |= kin.values
            joined.members += kin.members
            by_stem.remove(kin)
        by_stem.append(joined)
    return [sorted(family.members, key=columns.index) for family in by_stem if len(family.members) > 1]


class _Place(NamedTuple):
    number: int
    column: str
    wording: str = ""  # such as '3 points' or '1 (best)'


def _stem_and_place(head: Head, name: str) -> tuple[str, _Place] | None:
    """A label's place counts before a name's, and a remark such as '(optional)' not at all."""
    label = head.label(name)
    if (grid := re.fullmatch(r"(.*)\[(\d.*)\]", label)) and (worded := worded_number(grid[2])):
        stem = " ".join(words(grid[1])) + " choice" * mentions(grid[2], CHOICE_WORDS)
        return (stem, _Place(int(worded[0]), name, grid[2])) if worded[0].isdecimal() else None
    parts = numbered(_REMARK.sub("", label)) if says_a_place(label.rpartition(" - ")[2]) else None
    parts = parts or numbered(name)
    return parts and (parts[0], _Place(parts[1], name))


def _with_first_choice(head: Head, names: list[str]) -> list[str]:
    """A run that starts at 2 follows a first choice that is worded otherwise: 'Favourite', or 'Winner'."""
    every = list(head.columns)
    before = every[: every.index(names[0])][-1:]
    is_choice = bool(before) and head.columns[before[0]].is_plain and before[0] in sharing(head.of(before + names))
    return before + names if is_choice else names


def numbered_runs(head: Head) -> dict[str, list[str]]:
    """Each run of columns such as 'choice 1', 'choice 2', best first, by its stem."""
    stems: dict[str, list[_Place]] = defaultdict(list)
    for name, column in head.columns.items():
        if column.is_plain and (parts := _stem_and_place(head, name)) and parts[0] != "unnamed":
            stems[parts[0]].append(parts[1])
    runs = {}
    for stem, places in stems.items():
        if len(places) < 2:
            continue
        names = [place.column for place in sorted(places)]
        said = labelled_direction(place.wording for place in places) or titled_direction(title_of(head, names))
        if said == "scores":
            runs[stem] = names[::-1]
        else:
            runs[stem] = _with_first_choice(head, names) if min(places).number == 2 else names
    return runs


def title_of(head: Head, names: Sequence[str]) -> str:
    """What the columns' labels start with."""
    start = os.path.commonprefix([head.label(name) for name in names])
    start = re.sub(r"(?<=[\W_])[^\W_]*$", "", start) if start not in map(head.label, names) else start
    return re.sub(r"(?i)[\s_.:#/\[(-]*(\bchoice)?[\s_.:#/\[(-]*$", "", start)


def _numbered(head: Head) -> Iterator[Candidate]:
    for stem, names in numbered_runs(head).items():
        columns, labels = head.of(names), list(map(head.label, names))
        filled = [column for column in columns if not column.blank]
        textual = sum(not column.is_numeric for column in filled) * 2 >= len(filled)
        are_periods = mentions(stem, _PERIODS) and not textual
        is_unanswered = not filled and len(head.columns) > len(names)
        if stem == "column" or are_periods or is_unanswered:
            continue

        # In 'Rank your choices - 1' or 'Your choice [Plan 1]', the numbers count items and not places.
        counts_items = not textual and re.search(r" - |\[", labels[0])
        says_choice = mentions(stem, CHOICE_WORDS)
        ordinal = all(map(is_ordinal, labels)) or says_choice and not counts_items
        if not (ordinal or head.options.layout == "orders" or textual and len(sharing(columns)) > 1):
            continue
        placed = ordinal or all(map(says_a_place, labels))
        is_long_run = len(names) > 2 and (textual or head.table.labels)
        standing = Standing.RANKED if placed or is_long_run else Standing.LISTED
        evidence, vouched = "the columns are numbered choices", ordinal and (textual or says_choice)
        yield Candidate(tuple(names), "orders", standing, evidence, title_of(head, names), vouched)


def _unnumbered(head: Head, taken: set[str]) -> Iterator[Candidate]:
    names, allows_ids = list(head.columns), head.options.layout == "orders"
    free = head.of(name for name in names if name not in taken and name != head.user and not describes_the_row(name))
    columns = [column for column in free if column.is_plain and (allows_ids or not column.is_numeric)]
    headerless = all(map(is_unnamed, names))
    for family in [columns] if headerless else families(columns):
        if len(shared := sharing(family)) < 2:
            continue
        first, last = names.index(shared[0]), names.index(shared[-1])
        if headerless:  # ragged rows: every later field is a choice
            chosen = names[first:]
        else:
            chosen = [name for name in names[first : last + 1] if name in shared or head.columns[name].blank]
        standing = Standing.RANKED if any(map(says_a_place, chosen)) else Standing.LISTED
        yield Candidate(tuple(chosen), "orders", standing, "the columns share their values", title_of(head, chosen))


def propose(head: Head) -> Iterator[Candidate]:
    candidates = list(_numbered(head))
    yield from candidates
    yield from _unnumbered(head, {name for candidate in candidates for name in candidate.columns})
