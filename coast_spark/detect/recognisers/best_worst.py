"""Best-worst tasks: a row for each, with the items shown and the two picks; or a row for each item shown."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from string import ascii_lowercase
from typing import Any

from ...data.items import item_key, word_key
from ...ingest.cells import container_of
from ...ingest.layouts import BEST_WORST, FLAGGED_TASKS
from ...ingest.tasks import TICKED, UNTICKED
from ...runtime.errors import listed
from ..head import Candidate, Codes, Column, Head, Priority
from ..values import distinct_share, may_be_item
from ..words import (
    BEST_WORDS,
    OCCASION_WORDS,
    PERSON_WORDS,
    RANK_WORDS,
    THING_WORDS,
    WORST_WORDS,
    describes_the_row,
    mentions,
    numbered,
    says_a_place,
    words,
)
from .choices import families
from .one_column import find_separator

_BEST = BEST_WORDS | {"pos"}
_WORST = WORST_WORDS | {"neg"}
_SHOWN = {"shown", "options", "set", "offered", "alternatives"}

_SEARCHED_COLUMNS = 12


def _shown_in(columns: Sequence[Column]) -> list[list[str]]:
    """The items that each row shows."""
    if len(columns) > 1:
        return [list(row) for row in zip(*(column.cells for column in columns))]
    if container_of(columns[0].values.type) == "list":
        return [[item_key(str(item), False) for item in cell or ()] for cell in columns[0].values.to_pylist()]
    separator = find_separator(columns[0].texts) or ","
    return [[word_key(part.strip(" []'\"")) for part in cell.split(separator)] for cell in columns[0].cells]


def _seldom_repeat(columns: Sequence[Column]) -> bool:
    rows = [list(filter(None, row)) for row in _shown_in(columns)]
    return sum(len(set(row)) < len(row) for row in rows) * 10 <= len(rows)


def _positions(shown: Sequence[Column], width: int, picks: Sequence[Column]) -> Codes | None:
    """The position that each pick stands for, where the picks are letters, numbers from 1, or the names of columns."""
    used = set().union(*(pick.vocabulary for pick in picks))
    names = [word_key(column.name) for column in shown]
    last_words = [(words(column.name) or ("",))[-1] for column in shown]
    for keys in (names, last_words, ascii_lowercase[:width], [str(position + 1) for position in range(width)]):
        if used <= set(keys) and len(set(keys)) == width:
            return tuple((key, float(position)) for position, key in enumerate(keys))
    return None


def of_columns(shown: Sequence[Column], picks: dict[str, Column]) -> Candidate:
    rows = _shown_in(shown)
    picked = [(cell, row) for pick in picks.values() for cell, row in zip(pick.cells, rows) if cell]
    by_name = sum(cell in row for cell, row in picked) >= 0.9 * len(picked)
    codes = () if by_name else _positions(shown, max(map(len, rows)), list(picks.values()))
    shown_names, pick_names = [column.name for column in shown], [pick.name for pick in picks.values()]
    fault = f"{listed(pick_names)} do not name items among {listed(shown_names)}" if codes is None else None
    spec_fields: dict[str, Any] = {"picks": tuple(picks), "codes": codes or ()}
    if len(shown) == 1 and shown[0].is_plain:
        spec_fields["separator"] = find_separator(shown[0].texts) or ","
    names, evidence = (*shown_names, *pick_names), "the picks are among the items shown"
    return Candidate(
        names, BEST_WORST, Priority.RANKED, evidence, is_proved_by_names=True, spec_fields=spec_fields, fault=fault
    )


def given(head: Head, names: Sequence[str]) -> Candidate:
    """The candidate for columns that the user named: those shown, the best and the worst.

    A last 'best' has no worst.
    """
    *shown, best, worst = columns = head.of(names)
    if mentions(best.name, WORST_WORDS) and not mentions(worst.name, WORST_WORDS):
        best, worst = worst, best
    elif len(names) == 2 or (mentions(worst.name, BEST_WORDS | {"choice"}) and not mentions(worst.name, WORST_WORDS)):
        return of_columns(columns[:-1], {"best": worst})
    return of_columns(shown, {"best": best, "worst": worst})


def _holds_lists(column: Column) -> bool:
    if container_of(column.values.type) == "list":
        return True
    return column.is_plain and not column.is_numeric and bool(find_separator(column.texts, False))


def _possible_sets(others: list[Column], has_worst: bool) -> list[list[Column]]:
    """The columns that may hold the items shown: several of the same things, or one of lists."""
    filled = [column for column in others if column.is_plain and column.vocabulary]
    in_columns = families([column for column in filled if not column.is_numeric])
    # Ids stand under names such as item1 or A. Under other names, numbers are the ranks of those items.
    slots = [column for column in filled if numbered(column.name) or len((words(column.name) or [""])[-1]) == 1]
    in_columns += families([column for column in slots if column.is_numeric])
    of_lists = list(filter(_holds_lists, others))
    if not has_worst:  # then two columns are a comparison, and a list may be a ranking beside its own first item
        in_columns = [family for family in in_columns if len(family) > 2]
        of_lists = [column for column in of_lists if mentions(column.name, _SHOWN)]
    return list(filter(_seldom_repeat, in_columns + [[column] for column in of_lists]))


def _topic(name: str, end_words: frozenset[str]) -> list[str]:
    """The other words of a pick's name, such as 'yield' of best_yield."""
    return [word for word in words(name) if word not in end_words]


def _task(head: Head, picks: dict[str, Column], others: list[Column]) -> Candidate | None:
    places, best = {name: position for position, name in enumerate(head.columns)}, picks["best"]

    def unsureness(candidate: Candidate) -> tuple[bool, int]:
        """A sort key.

        Names are surer than positions, and positions in the nearest columns surer than those in others.
        """
        last_shown = candidate.columns[-len(picks) - 1]
        return bool(candidate.spec_fields["codes"]), abs(places[last_shown] + 1 - places[best.name])

    possible = [of_columns(shown, picks) for shown in _possible_sets(others, "worst" in picks)]
    surest = min((candidate for candidate in possible if not candidate.fault), key=unsureness, default=None)
    if surest is None:
        return None
    rows = _shown_in(head.of(surest.columns[: -len(picks)]))
    repeats_the_first = all(cell == row[0] for cell, row in zip(best.cells, rows) if row)
    if repeats_the_first and not surest.spec_fields["codes"]:
        return None
    return replace(surest, title=" ".join(_topic(best.name, _BEST)))


def propose(head: Head) -> Iterator[Candidate]:
    worsts = [column for column in head.filled if mentions(column.name, _WORST)]
    bests = [column for column in head.filled if mentions(column.name, _BEST) or words(column.name) == ("choice",)]
    bests = [column for column in bests if column not in worsts]
    if not bests:
        return
    taken = {head.user, *(column.name for column in bests + worsts)}
    others = head.of(
        name for name in head.columns if not (name in taken or describes_the_row(name) or says_a_place(name))
    )
    for best in bests:
        # Of several pairs, such as best_yield and worst_yield, each is a question.
        partners = [worst for worst in worsts if set(_topic(worst.name, _WORST)) == set(_topic(best.name, _BEST))]
        if len(worsts) == len(bests) == 1:
            partners = worsts
        picks = {"best": best, "worst": partners[0]} if partners else {"best": best}
        if candidate := _task(head, picks, others):
            yield candidate


# A row for each item shown, with two columns of 0 and 1 for the best and the worst


def _is_flag(column: Column, end_words: frozenset[str]) -> bool:
    is_ticks = column.is_plain and column.vocabulary <= TICKED | UNTICKED and bool(column.vocabulary & TICKED)
    return is_ticks and mentions(column.name, end_words)


def _parts_tasks(keys: Sequence[Column], flags: Sequence[Column]) -> bool:
    """Whether the rows that agree in the keys are several, with one best and one worst among them."""
    tasks = list(zip(*(key.cells for key in keys)))
    for flag in flags:
        picks = Counter(task for task, cell in zip(tasks, flag.cells) if cell in TICKED)
        if sum(count == 1 for count in picks.values()) < 0.9 * len(picks) or len(picks) * 2 < len(set(tasks)):
            return False
    return len(set(tasks)) * 2 <= len(tasks) + 1


def _flagged_candidate(head: Head, task: Column, item: Column, best: Column, worst: Column) -> Candidate:
    evidence = f"each {task.name!r} has a row for each {item.name!r} shown, with one best and one worst"
    spec_fields = {"values": "scores", "worst_flag": worst.name, "unranked": head.options.unranked or "unknown"}
    return Candidate(
        (task.name, item.name, best.name),
        FLAGGED_TASKS,
        Priority.NAMED,
        evidence,
        is_proved_by_names=True,
        spec_fields=spec_fields,
    )


def given_flagged(head: Head, names: Sequence[str]) -> Candidate | None:
    """The candidate for columns that the user named, if they are the task, the item and the two flags."""
    if len(names) != 4:
        return None
    task, item, best, worst = head.of(names)
    is_flagged = _is_flag(best, BEST_WORDS) and _is_flag(worst, WORST_WORDS)
    return _flagged_candidate(head, task, item, best, worst) if is_flagged else None


def _person_and_task(head: Head, others: list[Column], flags: list[Column]) -> tuple[Column | None, Column] | None:
    """The columns that tell tasks apart. Tasks may be numbered through the whole table, or afresh for each person."""
    people = head.of([head.user] if head.user else [])
    others = sorted(others, key=lambda column: not mentions(column.name, OCCASION_WORDS))
    if task := next((task for task in others if _parts_tasks([*people, task], flags)), None):
        return None, task
    for keys in combinations(others, 2) if not people else ():
        if _parts_tasks(keys, flags):
            person, task = sorted(keys, key=_likeness_to_a_task)
            return person, task
    return None


def _likeness_to_a_task(column: Column) -> tuple[bool, bool, int]:
    changes = sum(cell != following for cell, following in zip(column.cells, column.cells[1:]))
    return not mentions(column.name, PERSON_WORDS), mentions(column.name, OCCASION_WORDS), changes


def _unlikeness_to_an_item(column: Column) -> tuple[bool, bool, int]:
    """A sort key. Names come before ids, and ids before the position in the task, which has fewer values."""
    return column.is_numeric, mentions(column.name, RANK_WORDS), -len(column.vocabulary)


def propose_flagged(head: Head) -> Iterator[Candidate]:
    worsts = [column for column in head.filled if _is_flag(column, WORST_WORDS)]
    bests = [column for column in head.filled if _is_flag(column, BEST_WORDS) and column not in worsts]
    if len(bests) != 1 or len(worsts) != 1:
        return
    flags = bests + worsts
    others = [column for column in head.filled if column not in flags and column.name != head.user][:_SEARCHED_COLUMNS]
    if not (found := _person_and_task(head, others, flags)):
        return
    person, task = found
    keys = [task, *filter(None, [person]), *head.of([head.user] if head.user else [])]
    items = [column for column in others if column not in keys and distinct_share(*keys, column) >= 0.98]
    items = [
        column
        for column in items
        if (may_be_item(column) and distinct_share(column) < 1) or mentions(column.name, THING_WORDS)
    ]
    if items:
        candidate = _flagged_candidate(head, task, min(items, key=_unlikeness_to_an_item), *flags)
        yield replace(candidate, asks_for={"layout": "best_worst", "user": person.name}) if person else candidate
