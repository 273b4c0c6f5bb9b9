"""Columns of first choice, second choice, ...: ballots, and grids with the places in their headers."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from ..candidate import Candidate, Standing
from ..head import Column, Head
from ..words import CHOICE_WORDS, ORDINALS, describes_the_row, is_ordinal, is_unnamed, mentions, numbered, says_a_place

_PERIODS = {"quarter", "half", "year", "month", "week", "day", "term", "semester"}


def sharing(columns: Sequence[Column]) -> list[str]:
    """The columns that draw on one list of values, and seldom repeat one within a row."""
    uses = Counter(value for column in columns for value in column.vocabulary)
    linked = [
        its for its in columns if sum(uses[value] > 1 for value in its.vocabulary) * 2 >= max(len(its.vocabulary), 1)
    ]
    rows = [list(filter(None, row)) for row in zip(*(column.cells for column in linked))]
    return [column.name for column in linked] if sum(len(set(row)) < len(row) for row in rows) * 2 <= len(rows) else []


def families(columns: Sequence[Column]) -> list[list[Column]]:
    """The columns, in sets that have values in common."""
    found: list[tuple[set[str], list[Column]]] = []
    for column in columns:
        own = column.vocabulary
        related = [its for its in found if len(its[0] & own) * 2 >= max(min(len(own), len(its[0])), 1)]
        found = [its for its in found if its not in related]
        found.append(
            (own.union(*(values for values, _ in related)), [*(each for _, its in related for each in its), column])
        )
    return [sorted(members, key=columns.index) for _, members in found if len(members) > 1]


def numbered_runs(head: Head) -> dict[str, list[str]]:
    """Each run of columns such as 'choice 1', 'choice 2', by its stem. A label's place counts before a name's."""
    stems: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name, column in head.columns.items():
        by_label = numbered(head.label(name)) if says_a_place(head.label(name).rpartition(" - ")[2]) else None
        if (found := by_label or numbered(name)) and found[0] != "unnamed" and column.is_plain:
            stems[found[0]].append((found[1], name))
    return {stem: [name for _, name in sorted(members)] for stem, members in stems.items() if len(members) > 1}


def title_of(head: Head, names: Sequence[str]) -> str:
    """What the columns' labels start with."""
    start = os.path.commonprefix([head.label(name) for name in names])
    start = re.sub(r"(?<=[\W_])[^\W_]*$", "", start) if start not in map(head.label, names) else start
    return re.sub(r"(?i)[\s_.:#/\[(-]*(\bchoice)?[\s_.:#/\[(-]*$", "", start)


def _numbered(head: Head) -> Iterator[Candidate]:
    for stem, names in numbered_runs(head).items():
        columns = head.of(names)
        filled = [column for column in columns if not column.blank]
        textual = sum(column.numbers is None for column in filled) * 2 >= len(filled)
        labels = list(map(head.label, names))
        # In 'Rank your choices - 1' or 'Your choice [Plan 1]', the numbers count items and not places.
        ordinal = (
            all(map(is_ordinal, labels))
            or mentions(stem, CHOICE_WORDS)
            and (textual or not re.search(r" - |\[", labels[0]))
        )
        if (
            stem == "column"
            or mentions(stem, _PERIODS)
            and not textual
            or not filled
            and len(head.columns) > len(names)
        ):
            continue
        if ordinal or head.options.layout == "orders" or textual and len(sharing(columns)) > 1:
            placed = ordinal or all(map(says_a_place, labels)) or head.table.labels and len(names) > 2
            standing = Standing.RANKED if placed or len(names) > 2 and textual else Standing.LISTED
            yield Candidate(
                tuple(names),
                "orders",
                standing,
                "the columns are numbered choices",
                title_of(head, names),
                bool(ordinal and (textual or mentions(stem, CHOICE_WORDS))),
            )


def _unnumbered(head: Head, taken: set[str]) -> Iterator[Candidate]:
    every, names = head.options.layout == "orders", list(head.columns)
    free = [
        its
        for name, its in head.columns.items()
        if name not in taken and name != head.user and not describes_the_row(name)
    ]
    columns = [column for column in free if column.is_plain and (every or column.numbers is None)]
    headerless = all(map(is_unnamed, names))
    for family in [columns] if headerless else families(columns):
        if len(shared := sharing(family)) < 2:
            continue
        first, last = names.index(shared[0]), names.index(shared[-1])
        if headerless:  # ragged rows: every later field is a choice
            chosen = names[first:]
        else:
            chosen = [name for name in names[first : last + 1] if name in shared or head.columns[name].blank]
        placed = any(mentions(name, ORDINALS) or says_a_place(name) for name in chosen)
        yield Candidate(
            tuple(chosen),
            "orders",
            Standing.RANKED if placed else Standing.LISTED,
            "the columns share their values",
            title_of(head, chosen),
        )


def propose(head: Head) -> Iterator[Candidate]:
    found = list(_numbered(head))
    yield from found
    yield from _unnumbered(head, {name for candidate in found for name in candidate.columns})
