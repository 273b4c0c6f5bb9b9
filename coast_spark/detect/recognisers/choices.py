"""A column for each place, or each candidate and place: ballots, survey grids and top-k recommendations."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...ingest.cells import worded_number
from ...ingest.layouts import ORDERS
from ...runtime.errors import listed
from ..head import Candidate, Column, Head, Priority, matrix
from ..values import are_ids, tied_share
from ..words import (
    CHOICE_WORDS,
    RANK_WORDS,
    SCORE_WORDS,
    THING_WORDS,
    describes_the_row,
    is_ordinal,
    is_unnamed,
    labelled_direction,
    mentions,
    numbered,
    says_a_place,
    titled_direction,
    without_remark,
    words,
)

_PERIODS = {"quarter", "half", "year", "month", "week", "day", "term", "semester"}

_HIGH_IS_BETTER = SCORE_WORDS | {"prob", "probability", "confidence", "conf", "similarity", "sim", "votes"}
_LOW_IS_BETTER = RANK_WORDS | {"distance", "dist"}
_ITEMS = THING_WORDS | {"rec", "recommendation", "recommended", "id", "name", "label", "neighbor", "neighbour"}
_SEARCHED_RUNS = 20

_MARK_HEADERS = [
    re.compile(r"(?i)Choice[_ ]\d+[_ ]\d+:(?P<contest>.*):(?P<place>\d+):[^:]*:(?P<item>[^:]+):[^:]*"),
    re.compile(r"(?P<contest>)(?P<item>.*[^\W\d].*?)\s*\((?P<place>\d{1,2})\)"),
    re.compile(r"(?P<contest>.*?)\s*\[(?P<item>.+)\]\s*\[(?P<place>\d{1,2})\]"),
    re.compile(r"(?P<contest>.+?) - (?P<item>.+) - (?P<place>\d{1,2})"),
]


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
    """The stem and the place of a numbered column.

    A label's place counts before a name's, and a remark such as '(optional)' not at all.
    """
    label = head.label(name)
    if (grid := re.fullmatch(r"(.*)\[(\d.*)\]", label)) and (worded := worded_number(grid[2])):
        stem = " ".join(words(grid[1])) + " choice" * mentions(grid[2], CHOICE_WORDS)
        return (stem, _Place(int(worded[0]), name, grid[2])) if worded[0].isdecimal() else None
    parts = numbered(without_remark(label)) if says_a_place(label.rpartition(" - ")[2]) else None
    parts = parts or numbered(name)
    return parts and (parts[0], _Place(parts[1], name))


def _with_first_choice(head: Head, names: list[str]) -> list[str]:
    """The run with its first choice, which is worded otherwise if the run starts at 2: 'Favourite', or 'Winner'."""
    every = list(head.columns)
    before = every[: every.index(names[0])][-1:]
    is_choice = bool(before) and head.columns[before[0]].is_plain and before[0] in sharing(head.of(before + names))
    return before + names if is_choice else names


def _join_remarked(head: Head, stems: dict[str, list[_Place]]) -> None:
    """Joins a column such as 'Option 4 (reserve)' to the run that ends in 'Option 3', if it holds the same things."""
    alone = [(places[0], stem) for stem, places in stems.items() if len(set(places)) == 1]
    for place, stem in sorted(alone):
        for shorter, run in stems.items():
            numbers = [other.number for other in run]
            if (
                not run
                or not stem.startswith(shorter + " ")
                or place.number not in (min(numbers) - 1, max(numbers) + 1)
            ):
                continue
            column, others = head.columns[place.column], head.of(other.column for other in run)
            is_a_remark = (numbered(without_remark(place.column)) or ("",))[0] == shorter
            if is_a_remark or place.column in sharing([*others, column]):
                run.append(stems[stem].pop())
                break


def numbered_runs(head: Head) -> dict[str, list[str]]:
    """The runs of columns such as 'choice 1', 'choice 2', each best first, by their stems."""
    stems: dict[str, list[_Place]] = defaultdict(list)
    for name, column in head.columns.items():
        if column.is_plain and (parts := _stem_and_place(head, name)) and parts[0] != "unnamed":
            stems[parts[0]].append(parts[1])
    _join_remarked(head, stems)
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
        ordinal = all(map(is_ordinal, labels)) or (says_choice and not counts_items)
        if not (ordinal or head.is_told(ORDERS) or (textual and len(sharing(columns)) > 1)):
            if not textual and not head.table.labels and not mentions(stem, SCORE_WORDS) and are_ids(filled):
                evidence, title = "the numbers never repeat in a row, as with the ids of items", title_of(head, names)
                yield Candidate(tuple(names), ORDERS, Priority.LISTED, evidence, title, asks_for={"layout": "orders"})
            continue
        placed = ordinal or all(map(says_a_place, labels))
        is_long_run = len(names) > 2 and (textual or head.table.labels)
        priority = Priority.RANKED if placed or is_long_run else Priority.LISTED
        evidence, is_proved_by_names = "the columns are numbered choices", ordinal and (textual or says_choice)
        yield Candidate(tuple(names), ORDERS, priority, evidence, title_of(head, names), is_proved_by_names)


def _unnumbered(head: Head, taken: set[str]) -> Iterator[Candidate]:
    names, allows_ids = list(head.columns), head.is_told(ORDERS)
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
        priority = Priority.RANKED if any(map(says_a_place, chosen)) else Priority.LISTED
        yield Candidate(tuple(chosen), ORDERS, priority, "the columns share their values", title_of(head, chosen))


def propose(head: Head) -> Iterator[Candidate]:
    candidates = list(_numbered(head))
    yield from candidates
    yield from _unnumbered(head, {name for candidate in candidates for name in candidate.columns})


# Numbered columns of items, each with its column of scores: rec1, rec2, rec3 and score1, score2, score3


def _hold_items(stem: str, columns: list[Column]) -> bool:
    """Whether the columns have different things in a row, and not the same thing all down a column."""
    if mentions(stem, _HIGH_IS_BETTER | _LOW_IS_BETTER) or (describes_the_row(stem) and not mentions(stem, _ITEMS)):
        return False
    if len(columns[0].cells) > 1 and all(len(column.vocabulary) < 2 for column in columns):
        return False
    if columns[0].is_numeric:
        values = matrix(columns)
        return mentions(stem, _ITEMS) and not (values % 1 > 0).any() and tied_share(values) <= 0.1
    rows = [list(filter(None, row)) for row in zip(*(column.cells for column in columns))]
    return sum(len(set(row)) < len(row) for row in rows) * 10 <= len(rows)


def _run_best_first(stem: str, columns: list[Column]) -> bool:
    steps = np.diff(matrix(columns), axis=1) * (1 if mentions(stem, _LOW_IS_BETTER) else -1)
    return bool((steps > 0).any() and not (steps < 0).any())


def _are_parallel(items: list[str], values: list[str]) -> bool:
    places = [[(numbered(name) or ("", None))[1] for name in names] for names in (items, values)]
    return len(items) > 2 and places[0] == places[1] and not all(map(says_a_place, items))


def propose_with_scores(head: Head) -> Iterator[Candidate]:
    runs = list(numbered_runs(head).items())[:_SEARCHED_RUNS]
    for (item_stem, items), (value_stem, values) in permutations(runs, 2):
        if not _are_parallel(items, values) or not all(column.is_numeric for column in head.of(values)):
            continue
        is_named = mentions(value_stem, _HIGH_IS_BETTER | _LOW_IS_BETTER)
        is_sorted = _run_best_first(value_stem, head.of(values))
        has_fractions = bool((matrix(head.of(values)) % 1 > 0).any())
        if not (is_named or (is_sorted and has_fractions)) or not _hold_items(item_stem, head.of(items)):
            continue
        title, shape = title_of(head, items), f"{listed(values, 2)} are the values of the items in {listed(items, 2)}"
        if is_sorted and (not head.layout or head.is_told(ORDERS)):
            evidence = f"{shape}, best first"
            yield Candidate(tuple(items), ORDERS, Priority.RANKED, evidence, title, True, explains=tuple(values))
        elif is_sorted or mentions(item_stem, _ITEMS) or sharing(head.of(items)):
            way_out = "Give layout='orders'" if is_sorted else "Make it a long table, with a row for each item"
            yield Candidate((*items, *values), None, Priority.RANKED, "", title, fault=f"{shape}. {way_out}")


# A column of 0 and 1 for each candidate and place, as ballot scanners and expanded survey grids have


def propose_marks(head: Head) -> Iterator[Candidate]:
    contests: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
    for name, column in head.columns.items():
        match = next(filter(None, (header.fullmatch(name) for header in _MARK_HEADERS)), None)
        if match and column.is_plain and column.vocabulary <= {"0", "1", match["place"]}:
            contests[match["contest"]].append((name, match["item"], match["place"]))
    for contest, marks in contests.items():
        columns, items, places = zip(*marks)
        if 1 < len(set(items)) < len(items) and len(set(places)) > 1:
            spec_fields = {"container": "marks", "names": items, "places": places}
            evidence = "each column marks one candidate in one place"
            yield Candidate(
                columns, ORDERS, Priority.RANKED, evidence, contest, is_proved_by_names=True, spec_fields=spec_fields
            )
