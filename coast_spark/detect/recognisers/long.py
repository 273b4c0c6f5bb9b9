"""A row for each ranker and item, with its rank or its score."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...ingest.layouts import LONG
from ..head import Candidate, Column, Head, Priority
from ..rules import holds_times
from ..values import determines, distinct_share, long_keys, may_be_item, may_be_key, rank_like, tied_share
from ..words import (
    AMOUNT_WORDS,
    CATALOGUE_WORDS,
    CUSTOMER_WORDS,
    ID_WORDS,
    ITEM_WORDS,
    MEASURE_WORDS,
    RANK_WORDS,
    SCORE_WORDS,
    TALLY_WORDS,
    USER_WORDS,
    describes_the_row,
    is_unnamed,
    mentions,
    numbered,
    words,
)

_VALUE_WORDS = RANK_WORDS | SCORE_WORDS | {"value", "ranking", "preference", "order"}
_PLACE_WORDS = RANK_WORDS | {"ranking", "finish", "finishing", "platz", "rang", "posicion", "standing"}
_SEARCHED_COLUMNS = 25


class _Roles(NamedTuple):
    user: Column
    item: Column
    value: Column


def _one(vocabulary: frozenset[str], among: Sequence[str]) -> str | None:
    """The one name that has such a word; or, of several, the one that has no other word."""
    matches = [name for name in among if mentions(name, vocabulary)]
    if len(matches) > 1:
        matches = [name for name in matches if set(words(name)) <= vocabulary | {"id"}]
    return matches[0] if len(matches) == 1 else None


def _is_of_a_purchase(head: Head, name: str) -> bool:
    """Whether a column is like 'order_id' and 'sales_value', which are no order of preference and no score."""
    if mentions(name, RANK_WORDS | SCORE_WORDS):
        return False
    if mentions(name, AMOUNT_WORDS | MEASURE_WORDS) and mentions(name, _VALUE_WORDS):
        return not (head.is_told(LONG) or head.options.values)
    if not mentions(name, {"order"}):
        return False
    # Everyone has a first place, but an order's number is one customer's alone.
    people = [column for column in head.filled if mentions(column.name, USER_WORDS | CUSTOMER_WORDS)]
    is_one_persons = any(len(each.vocabulary) > 2 and determines(head.columns[name], each) for each in people)
    is_too_large = np.fmin.reduce(head.columns[name].any_numbers) > len(head.rows)
    return mentions(name, ID_WORDS) or is_one_persons or bool(is_too_large)


def _by_names(head: Head, plain: list[str]) -> tuple[str, ...] | None:
    numeric = [name for name in plain if head.columns[name].is_numeric and not _is_of_a_purchase(head, name)]
    if len(plain) > 3:
        numeric = [name for name in numeric if not head.columns[name].blank]
    # A rank is what a score was turned into, so it stands for both.
    value = _one(_VALUE_WORDS, numeric) or _one(RANK_WORDS, numeric)
    if head.is_told(LONG) or head.options.values:  # or else a quantity shows a log
        value = value or _one(TALLY_WORDS, numeric)
    figures = {value, *(name for name in numeric if mentions(name, RANK_WORDS | SCORE_WORDS))}
    rest = [name for name in plain if name not in figures]
    item = _one(ITEM_WORDS, rest)
    rest = [name for name in rest if name != item]
    tasks = [name for name in rest if name != head.user]
    user = _one(USER_WORDS, tasks) or _one(USER_WORDS, rest) or _one(frozenset({"id"}), rest)
    others = [name for name in rest if name != user and not describes_the_row(name)]
    others = [name for name in others if not holds_times(head.columns[name])]
    if not item and len(others) == 1 and (head.is_told(LONG) or others[0] not in numeric):
        item = others[0]
    item = item or _one(CATALOGUE_WORDS, [name for name in rest if name != user])
    return (user, item, value) if user and item and value else None


def _is_crossed(user: Column, item: Column) -> bool:
    """Whether both columns' values come again and again, and seldom twice together."""
    return distinct_share(user) < 1 and distinct_share(item) < 1 and distinct_share(user, item) >= 0.95


def _counts_up(user: Column, value: Column) -> bool:
    """Whether each ranker's values are 1, 2, 3."""
    groups: dict[str, list[float]] = defaultdict(list)
    for key, number in zip(user.cells, value.any_numbers.tolist()):
        groups[key].append(number)
    if len(groups) * 2 > len(user.cells) or len(value.vocabulary) < 2:
        return False
    width = max(map(len, groups.values()))
    values = np.array([numbers + [np.nan] * (width - len(numbers)) for numbers in groups.values()])
    return rank_like(values) >= 0.9 and tied_share(values) <= 0.4


def _without_aliases(columns: list[Column]) -> list[Column]:
    """The columns, without an id that always goes together with a name."""

    def are_aliases(one: Column, other: Column) -> bool:
        return distinct_share(one) == distinct_share(one, other) == distinct_share(other)

    kept: list[Column] = []
    for column in sorted(columns, key=lambda column: column.is_numeric or describes_the_row(column.name)):
        if not any(are_aliases(column, other) for other in kept):
            kept.append(column)
    return sorted(kept, key=columns.index)


def _possible_roles(keys: list[Column], values: list[Column]) -> Iterator[_Roles]:
    for user, item in permutations(keys, 2):
        if not may_be_item(item) or not _is_crossed(user, item) or len(item.cells) < 1.5 * len(user.vocabulary):
            continue
        for value in values:
            # Places go with the rows of a sorted table whatever its columns, so an item must not fix its value.
            if value not in (user, item) and distinct_share(item, value) > distinct_share(item):
                yield _Roles(user, item, value)


def _with_several_values(head: Head, values: list[Column]) -> Iterator[Candidate]:
    """Offers of a long table with several columns of values, if other columns show a row for each ranker and item."""
    keys = long_keys(head, [value.name for value in values]) or ()
    for value in values[:4] if len(keys) == 2 else ():
        user, item, _ = names = (keys[0].name, keys[1].name, value.name)
        evidence = f"each {user!r} has a row for several of {item!r}"
        yield Candidate(names, LONG, Priority.RATED, evidence, asks_for={"layout": "long", "column": list(names)})


def _trec_run(head: Head) -> Candidate | None:
    """A TREC run: query, Q0, document, rank, score and the run's name.

    Where the ranks do not count up, the scores decide.
    """
    if len(head.filled) != 6 or not all(map(is_unnamed, head.columns)):
        return None
    query, constant, document, rank, score, run = head.filled
    if constant.vocabulary not in ({"q0"}, {"0"}) or not rank.is_numeric or not score.is_numeric or run.is_numeric:
        return None
    value, meaning = (rank, "ranks") if _counts_up(query, rank) else (score, "scores")
    names, evidence = (query.name, document.name, value.name), "the columns are those of a TREC run"
    return Candidate(names, LONG, Priority.RANKED, evidence, is_proved_by_names=True, spec_fields={"values": meaning})


def _by_shape(head: Head, plain: list[str]) -> Iterator[Candidate]:
    """Long tables whose names are unusual.

    Values that count up show who ranks; with scores, only a name or the user can.
    """
    headerless = all(map(is_unnamed, plain))
    columns = [column for column in head.of(plain) if column.vocabulary]
    values = [column for column in columns if column.is_numeric and not _is_of_a_purchase(head, column.name)]
    if not headerless:
        values = [column for column in values if mentions(column.name, _PLACE_WORDS | _VALUE_WORDS)]
        columns = [column for column in columns if column not in values]
        if len(values) > 2:
            yield from _with_several_values(head, values)
            return
    possible = list(_possible_roles(_without_aliases(list(filter(may_be_key, columns))), values))

    def is_ranked(roles: _Roles) -> bool:
        may_be_places = headerless or mentions(roles.value.name, _PLACE_WORDS | {"value", "preference"})
        return may_be_places and _counts_up(roles.user, roles.value)

    def is_named(roles: _Roles) -> bool:
        return mentions(roles.user.name, USER_WORDS) or mentions(roles.item.name, ITEM_WORDS)

    # Each kind of evidence narrows the choice, unless none has it.
    ranked = list(filter(is_ranked, possible))
    likely = ranked or possible
    likely = list(filter(is_named, likely)) or likely
    likely = [roles for roles in likely if not roles.item.is_numeric] or likely
    for roles in likely[:4]:
        user, item, value = names = tuple(column.name for column in roles)
        if ranked:
            evidence, spec_fields = (
                f"{value!r} counts 1, 2, 3 for each {user!r}",
                {"values": "ranks"} if headerless else {},
            )
            yield Candidate(names, LONG, Priority.RANKED, evidence, spec_fields=spec_fields)
        elif not headerless or names == tuple(plain[:3]):
            evidence = f"each {user!r} has a row for several of {item!r}"
            yield Candidate(names, LONG, Priority.RATED, evidence, asks_for={"layout": "long", "column": list(names)})


def _of_tasks(head: Head, candidate: Candidate) -> Iterator[Candidate]:
    """Offers to part each ranker's rankings by some other column, where one ranker has an item again and again."""
    user, item, value = head.of(candidate.columns)
    if head.options.combine or distinct_share(user, item, *head.of([head.user] if head.user else [])) >= 0.8:
        return
    others = [column for column in head.columns.values() if column.is_plain and column.name not in candidate.columns]
    tasks = [task for task in others if distinct_share(user, task, item) >= 0.98 and distinct_share(user, task) <= 0.6]
    for task in tasks[:2]:
        columns = (task.name, item.name, value.name)
        options = {"layout": "long", "column": list(columns), "user": user.name}
        if value.vocabulary == {"-1", "0", "1"}:  # the worst, those between, and the best
            options |= {"values": "scores", "unranked": head.options.unranked or "unknown"}
        evidence = f"each {user.name!r} has several rankings, one for each {task.name!r}"
        yield replace(candidate, columns=columns, evidence=evidence, asks_for={} if head.user == user.name else options)


def _of_three_columns(head: Head, roles: _Roles) -> Candidate | None:
    user, item, value = roles
    declared = head.is_told(LONG)
    looks_long = _is_crossed(user, item) and not item.is_numeric and not describes_the_row(value.name)
    if not value.is_numeric or not (declared or looks_long):
        return None
    if not _counts_up(user, value) and _counts_up(item, value):
        user, item = item, user
    is_shown = declared or mentions(value.name, _VALUE_WORDS | _PLACE_WORDS) or _counts_up(user, value)
    priority = Priority.RANKED if is_shown else Priority.RATED
    evidence = f"each {user.name!r} has a row for several of {item.name!r}"
    return Candidate((user.name, item.name, value.name), LONG, priority, evidence, is_proved_by_names=declared)


def _tasks_with_any_item(head: Head, plain: list[str]) -> Iterator[Candidate]:
    """Offers of tasks where the person and the value are named, and any column of words may be the item."""
    value, user = _one(_VALUE_WORDS, plain), _one(USER_WORDS | {"id"}, plain)
    if len(plain) < 4 or not value or not user or not head.columns[value].is_numeric:
        return
    for item in head.of(plain):
        if item.name not in (value, user) and not item.is_numeric:
            yield from _of_tasks(head, Candidate((user, item.name, value), LONG, Priority.RANKED, ""))


def propose(head: Head) -> list[Candidate]:
    if run := _trec_run(head):
        return [run]
    roles = head.options.time, head.options.event
    every = [name for name in head.columns if name.lower() != "weight" and name not in roles]
    plain = [name for name in every if head.columns[name].is_plain and (numbered(name) is None or is_unnamed(name))]
    if names := _by_names(head, plain):
        evidence = "the columns are named as a user, an item and a value"
        named = Candidate(names, LONG, Priority.RANKED, evidence, is_proved_by_names=True)
        return list(_of_tasks(head, named)) or [named]
    if len(every) == len(plain) == 3 and (candidate := _of_three_columns(head, _Roles(*head.of(plain)))):
        return [candidate]
    if 3 <= len(plain) <= _SEARCHED_COLUMNS:
        return list(_by_shape(head, plain)) or list(_tasks_with_any_item(head, plain))
    return []
